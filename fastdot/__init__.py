"""Fast diffuse optical tomography."""

from fastdot import io
from fastdot.errors import ConvergenceError, InputError
from fastdot.forward import assemble, simulate
from fastdot.inversion.result import Result, load
from fastdot.problem import Grid, Measurements, Medium, Probe
from fastdot.solvers.factorized import factorized, separable_inverse

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "Grid",
    "InputError",
    "Measurements",
    "Medium",
    "Probe",
    "Result",
    "assemble",
    "factorized",
    "io",
    "load",
    "separable_inverse",
    "simulate",
]
