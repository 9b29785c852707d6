"""SNIRF, the Shared Near Infrared Spectroscopy Format."""

from fastdot.io.snirf.reader import read_gates, read_snirf, wavelengths
from fastdot.io.snirf.recording import content
from fastdot.io.snirf.writer import write_snirf

__all__ = ["content", "read_gates", "read_snirf", "wavelengths", "write_snirf"]
