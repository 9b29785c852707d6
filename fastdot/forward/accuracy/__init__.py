"""The diffusion equation's own values, whatever the grid, and how far the grid's are from them."""

from fastdot.forward.accuracy.estimates import accurate, at_frequencies, checked_accuracy, grid_error

__all__ = ["accurate", "at_frequencies", "checked_accuracy", "grid_error"]
