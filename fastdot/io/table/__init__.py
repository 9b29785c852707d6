"""Measurements in a CSV or TSV table, one to a row."""

from fastdot.io.table.reader import read_table, wavelengths
from fastdot.io.table.writer import spreadsheet_text, write_table

__all__ = ["read_table", "spreadsheet_text", "wavelengths", "write_table"]
