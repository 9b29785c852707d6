"""Readers and writers, one module a format."""

from fastdot.io.nirfast import read_nirfast
from fastdot.io.toast import read_toast

__all__ = ["read_nirfast", "read_toast"]
