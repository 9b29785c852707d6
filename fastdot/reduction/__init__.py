"""Reduced models: the range finder, the paper's projected model, and the scattered one."""
