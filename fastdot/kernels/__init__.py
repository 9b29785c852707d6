"""Compiled loops. They take arrays only, run on one thread and release the GIL."""
