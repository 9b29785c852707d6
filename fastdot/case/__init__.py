"""The TOML case file, which describes a job: resolved once, into one run for each wavelength."""

from fastdot.case.case import Case, read_case
from fastdot.case.run import Run

__all__ = ["Case", "Run", "read_case"]
