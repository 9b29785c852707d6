"""Fast diffuse optical tomography."""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastdot import io
    from fastdot.errors import ConvergenceError, GridWarning, InputError
    from fastdot.forward.accuracy import grid_error
    from fastdot.forward.curves import simulate_curves
    from fastdot.forward.sensitivity import sensitivity
    from fastdot.forward.simulate import assemble, fluence, simulate
    from fastdot.imaging.heads import Head
    from fastdot.imaging.reconstruction import reconstruct
    from fastdot.imaging.registration import register
    from fastdot.imaging.series import Peak, Series
    from fastdot.inversion.background import Background, fit_background
    from fastdot.inversion.invert import invert
    from fastdot.inversion.least_squares import LeastSquares
    from fastdot.inversion.result import Result
    from fastdot.inversion.spectral import SpectralResults, invert_spectral
    from fastdot.loading import load
    from fastdot.problem import Curves, Grid, Measurements, Medium, Mesh, Probe, Recording
    from fastdot.solvers.factorized import factorized, separable_inverse
    from fastdot.spectra import absorption, unmix

__version__ = "0.1.0"

__all__ = [
    "Background",
    "ConvergenceError",
    "Curves",
    "Grid",
    "GridWarning",
    "Head",
    "InputError",
    "LeastSquares",
    "Measurements",
    "Medium",
    "Mesh",
    "Peak",
    "Probe",
    "Recording",
    "Result",
    "Series",
    "SpectralResults",
    "absorption",
    "assemble",
    "factorized",
    "fit_background",
    "fluence",
    "grid_error",
    "invert",
    "invert_spectral",
    "io",
    "load",
    "reconstruct",
    "register",
    "sensitivity",
    "separable_inverse",
    "simulate",
    "simulate_curves",
    "unmix",
]

# These load together when a name is first used, so that the command line is running before NumPy loads.
_MODULES = (
    "errors",
    "forward",
    "forward.accuracy",
    "forward.curves",
    "imaging.heads",
    "imaging.reconstruction",
    "imaging.registration",
    "imaging.series",
    "loading",  # before inversion.result, whose own load knows no recordings
    "inversion.background",
    "inversion.invert",
    "inversion.least_squares",
    "inversion.result",
    "inversion.spectral",
    "problem",
    "solvers.factorized",
    "spectra",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"fastdot.{name}"):
            return importlib.import_module(f"fastdot.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'fastdot' has no attribute {name!r}")
        for module in [importlib.import_module(f"fastdot.{module}") for module in _MODULES]:
            for public in (vars(module).keys() - {"io"}) & set(__all__):
                globals().setdefault(public, getattr(module, public))
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
