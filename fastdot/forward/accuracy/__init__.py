"""The diffusion equation's own values, whatever the grid, and how far the grid's are from them."""

from fastdot.forward.accuracy.estimates import accurate, checked_accuracy, grid_error
from fastdot.forward.accuracy.forecast import grid_doubt
from fastdot.forward.accuracy.quantity import at_frequencies, at_times, past_the_peaks
from fastdot.forward.accuracy.resampling import Body

__all__ = [
    "Body",
    "accurate",
    "at_frequencies",
    "at_times",
    "checked_accuracy",
    "grid_doubt",
    "grid_error",
    "past_the_peaks",
]
