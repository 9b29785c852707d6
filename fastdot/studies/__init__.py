"""Phantoms, the demo, and the paper's table and figures."""
