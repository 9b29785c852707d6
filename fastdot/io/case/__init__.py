"""The TOML case file, which describes a job for the command line."""

from fastdot.io.case.case import Case, read_case

__all__ = ["Case", "read_case"]
