"""Every text reader gives the same values, however its files were saved."""

import re

import pytest

import fastdot as fd
from fastdot.io.cells import as_number
from fastdot.io.text import read_text

pytestmark = pytest.mark.filterwarnings("error")


def with_delimiter(text, delimiter):
    return re.sub("[ ,]", delimiter, text)


SAVED_AS = {
    "as it is": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252 title": lambda text: f"Fantôme à 20 °C, scan 2\n{text}".encode("cp1252"),
    "title that begins with a number": lambda text: f"830 nm\nplain phantom\n\n{text}".encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: with_delimiter(text, "\t").encode(),
    "commas": lambda text: with_delimiter(text, ",").encode(),
    "blanks": lambda text: with_delimiter(text, "   ").encode(),
    "semicolons and decimal commas": lambda text: with_delimiter(text, ";").replace(".", ",").encode(),
    "tabs and decimal commas": lambda text: with_delimiter(text, "\t").replace(".", ",").encode(),
    "capitals": lambda text: text.upper().encode(),
    "empty rows": lambda text: with_delimiter(text, ";").replace("\n", "\n\n;;;\n").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "typographic minus": lambda text: text.replace("-", "−").encode(),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_the_way_of_saving_changes_no_value(way, text_files, scan):
    for file in text_files.parent.iterdir():
        file.write_bytes(SAVED_AS[way](file.read_text()))
    toast_files = (f"{text_files}.{ending}" for ending in ("qm", "fmod", "farg"))
    scan.assert_read(fd.io.read_table(f"{text_files}.csv"))
    scan.assert_read(fd.io.read_nirfast(f"{text_files}.paa", text_files, frequency_mhz=100))
    scan.assert_read(fd.io.read_toast(*toast_files, frequency_mhz=100))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_text_comes_back_in_its_own_letters(encoding, tmp_path):
    (tmp_path / "a").write_bytes("µa = 0.01\r\nphase in °\r".encode(encoding))
    assert read_text(tmp_path / "a") == "µa = 0.01\nphase in °\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"PK\x03\x04rest", "Excel"),
        (b"\x89HDF\r\n", "HDF5"),
        (bytes(range(128)), "not a text file"),
        ("ab".encode("utf-16")[:-1], "truncated"),
    ],
)
def test_what_is_not_text_is_named(content, cause, tmp_path):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(fd.InputError, match=cause):
        read_text(tmp_path / "a")


def test_a_path_that_is_no_file_is_an_input_error(tmp_path):
    for path in (tmp_path, tmp_path / "absent", "a\0b", 3):
        with pytest.raises(fd.InputError):
            read_text(path)


def test_numbers_are_read_as_people_and_fortran_spell_them():
    spelt = {"1,5e-3": 0.0015, "1.5D+02": 150, "1,234.5": 1234.5, "1.234,5": 1234.5, "1 234 567": 1234567}
    spelt |= dict.fromkeys(["1_0", "inf", "1e999", "1,2,3", "0x10"])
    assert {cell: as_number(cell) for cell in spelt} == spelt
