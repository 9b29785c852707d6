"""Fast diffuse optical tomography."""

from fastdot import io
from fastdot.errors import ConvergenceError, InputError
from fastdot.forward import assemble, simulate
from fastdot.inversion.background import Background, fit_background
from fastdot.inversion.invert import invert
from fastdot.inversion.least_squares import LeastSquares
from fastdot.inversion.result import Result, load
from fastdot.problem import Grid, Measurements, Medium, Probe
from fastdot.solvers.factorized import factorized, separable_inverse

__version__ = "0.1.0"

__all__ = [
    "Background",
    "ConvergenceError",
    "Grid",
    "InputError",
    "LeastSquares",
    "Measurements",
    "Medium",
    "Probe",
    "Result",
    "assemble",
    "factorized",
    "fit_background",
    "invert",
    "io",
    "load",
    "separable_inverse",
    "simulate",
]
