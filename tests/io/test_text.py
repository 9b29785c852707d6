"""Every text reader gives the same values, however its files were saved."""

import re
import warnings
from operator import attrgetter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastdot as fd
from fastdot.case import read_case
from fastdot.io.cells import as_number
from fastdot.io.table import read_optodes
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
    "Windows-1250 title": lambda text: f"Šťáva\n{text}".encode("cp1250"),
    "footer": lambda text: f"{text}\nExported by the lab's script, version 2\n".encode(),
    "title that begins with a number": lambda text: f"830 nm\nplain phantom\n\n{text}".encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: with_delimiter(text, "\t").encode(),
    "commas": lambda text: with_delimiter(text, ",").encode(),
    "blanks": lambda text: with_delimiter(text, "   ").encode(),
    "semicolons and decimal commas": lambda text: with_delimiter(text, ";").replace(".", ",").encode(),
    "tabs and decimal commas": lambda text: with_delimiter(text, "\t").replace(".", ",").encode(),
    "a terminal's colours": lambda text: ("\x1b[1;32m" + text.replace("\n", "\x1b[0m\n", 1)).encode(),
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


def at_line(change):
    """A change of the one line that a number chooses."""

    def changed(text, number):
        lines = text.split("\n")
        lines[number % len(lines)] = change(lines[number % len(lines)])
        return "\n".join(lines)

    return changed


def of_decimals(spell):
    return lambda text, _: re.sub(r"-?[0-9]+\.[0-9]+(e-[0-9]+)?", lambda found: spell(found[0]), text)


CHANGES = [
    *(lambda text, _, mark=mark: with_delimiter(text, mark) for mark in ("\t", ";", ",", ", ", "  ", " | ")),
    lambda text, _: with_delimiter(text, ";").replace(".", ","),
    lambda text, _: text.upper(),
    lambda text, _: text.replace("-", "−"),
    lambda text, _: f"Phantom 3, scanned 2024-03-01\n\n{text}",
    lambda text, _: f"{text}\nEnd of file",
    lambda text, _: re.sub(r"[^\s,;|]+", r'"\g<0>"', text),
    lambda text, _: text.replace("\n", ",\n"),
    of_decimals(lambda number: f"{float(number):+.16E}"),
    of_decimals(lambda number: number.replace("0.", ".") if abs(float(number)) < 1 else number),
    at_line(lambda line: f"\n{line}"),
    at_line(lambda line: f"  {line}\t"),
    at_line(lambda line: f"# fibre cleaned\n{line}"),
    at_line(lambda line: f"{line}  # checked"),
]


def case_values(path):
    case = read_case(path).first
    return case.medium.mua, case.medium.grid.shape, case.probe.sources, case.probe.frequencies_mhz


def all_of(data):
    return data.values, *vars(data.probe).values()


CURVES = ("sources", "detectors", "times_ns", "counts", "response")
READERS = {
    "csv": lambda stem: all_of(fd.io.read_table(f"{stem}.csv")),
    "dtof": lambda stem: attrgetter(*CURVES)(fd.io.read_curves(f"{stem}.dtof")),
    "txt": lambda stem: [read_optodes(f"{stem}.txt").positions],
    "toml": lambda stem: case_values(f"{stem}.toml"),
}
READERS |= dict.fromkeys(
    ["paa", "source", "meas", "link"], lambda stem: all_of(fd.io.read_nirfast(f"{stem}.paa", stem, frequency_mhz=100))
)
READERS |= dict.fromkeys(
    ["qm", "fmod", "farg"],
    lambda stem: all_of(fd.io.read_toast(f"{stem}.qm", f"{stem}.fmod", f"{stem}.farg", frequency_mhz=100)),
)


@pytest.mark.parametrize("ending", READERS)
def test_ordinary_changes_together_give_the_same_values_or_an_input_error(ending, text_files):
    file = text_files.with_suffix(f".{ending}")
    clean, expected, outcomes = file.read_text(), READERS[ending](text_files), []

    @settings(max_examples=200)
    @given(
        st.lists(st.tuples(st.sampled_from(CHANGES), st.integers(0, 20)), max_size=3),
        st.sampled_from(["\n", "\r\n", "\r"]),
        st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    )
    def change_and_read(changes, line_end, encoding):
        text = clean
        for change, number in changes:
            text = change(text, number)
        file.write_bytes(text.replace("\n", line_end).encode(encoding))
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                found = READERS[ending](text_files)
        except fd.InputError:
            outcomes.append(False)
        else:
            outcomes.append(True)
            for ours, theirs in zip(found, expected, strict=True):
                assert np.shape(ours) == np.shape(theirs)
                np.testing.assert_allclose(ours, theirs, rtol=1e-12)

    change_and_read()
    assert np.mean(outcomes) > (0.1 if ending == "toml" else 0.75)  # TOML has only one delimiter


def test_a_file_past_the_limit_is_refused_by_name(tmp_path):
    with (tmp_path / "a.toml").open("wb") as file:
        file.truncate(2**21 + 1)
    with pytest.raises(fd.InputError, match=r"a.toml is too large: the limit .* is 2 MiB"):
        read_case(tmp_path / "a.toml")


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
    spelt |= {"－０．５": -0.5, "10²": None}
    spelt |= dict.fromkeys(["1_0", "inf", "1e999", "1,2,3", "0x10"])
    assert {cell: as_number(cell) for cell in spelt} == spelt


@pytest.mark.parametrize(
    ("heading", "mm"),
    [
        ("nm,mua", 1),
        ("in a 1 cm cuvette\nnm,mua (1/mm/mM)", 1),
        ("nm,mua_per_cm", 10),
        ("nm,mua\nnm,cm⁻¹", 10),
        ("# 1/(mM·cm)", 10),
        ("nm,mua [m^-1]", 1000),
        ("converted from 1/cm\nnm,mua (1/mm)", None),
    ],
)
def test_a_spectrum_is_read_in_the_unit_that_its_file_states(text_files, heading, mm):
    text_files.with_name("ink.csv").write_text(f"{heading}\n650,5\n1000,3\n", "utf-8")
    with text_files.with_suffix(".toml").open("a") as file:
        file.write("[[spectrum]]\nname = 'ink'\nmua = 'ink.csv'")
    case = read_case(f"{text_files}.toml").first
    if mm is None:
        with pytest.raises(fd.InputError, match="both 1/cm and 1/mm"):
            _ = case.case.spectra
    else:
        np.testing.assert_allclose(case.case.spectra["ink"], [(650, 1000), (5 / mm, 3 / mm)])
