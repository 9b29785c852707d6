"""One parser of units, and the spectra that lean on it."""

import numpy as np
import pytest

import fastdot as fd
from fastdot.io import units
from fastdot.io.extinction import read_spectrum

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("spelt", [str, str.lower, str.upper])
@pytest.mark.parametrize(
    ("unit", "standard", "ratio"),
    [
        ("kcps", "Mcps", 1e-3),
        ("MHz", "counts/s", 1e6),
        ("Mcounts", "photons", 1e6),
        ("mV", "volts", 1e-3),
        ("µW/mm^2", "mW/cm2", 0.1),
        ("mW", "mV", None),
        ("mW/cm2", "mW", None),
    ],
)
def test_signals_compare_in_any_letter_case(unit, standard, ratio, spelt):
    assert units.signal_ratio(spelt(unit), spelt(standard)) == pytest.approx(ratio)


def test_a_sigma_in_kilo_beside_amplitudes_in_mega_is_a_thousandth(tmp_path):
    (tmp_path / "a.csv").write_text("sx,sy,dx,dy,amplitude (Mcps),sigma (kcps)\n0,0,20,0,1.7,2\n0,0,30,0,0.2,2\n")
    assert fd.io.read_table(tmp_path / "a.csv").sigma == pytest.approx(0.002)


@pytest.fixture
def spectrum(tmp_path):
    def read(titles, amounts="uM"):
        (tmp_path / "a.txt").write_text(f"{titles}\n690 1\n830 2\n", encoding="utf-8")
        return read_spectrum(tmp_path / "a.txt", amounts)

    return read


@pytest.mark.parametrize(
    ("unit", "worth"),
    [
        ("1/(mM*cm)", 1e-4),
        ("1/(MM*CM)", 1e-4),
        ("1/(cm mm)", 1e-4),
        ("mM-1 cm-1", 1e-4),
        ("cm-1/M", 1e-7),
        ("cm^-1 M^-1", 1e-7),
        ("[cm-1/(moles/liter)]", 1e-7),
        ("L/(mol·cm)", 1e-7),
        ("L mmol⁻¹ cm⁻¹", 1e-4),
        ("1/mm/µM", 1),
        ("per mm per mM", 1e-3),
        ("1/(M*mm)", 1e-6),
        ("1/CM", 0.1),
        ("1/MM", 1),
    ],
)
def test_haemoglobin_is_brought_to_a_micromole_in_a_millimetre(spectrum, unit, worth):
    np.testing.assert_allclose(spectrum(f"natural logarithm\nwavelength/nm, {unit}"), [[690, 830], [worth, 2 * worth]])


def test_a_molar_tables_logarithm_is_used_or_asked_for(spectrum):
    assert spectrum("Decadic extinction in cm-1/M")[1, 0] == pytest.approx(2.302585e-7)
    with pytest.warns(UserWarning, match="does not settle its logarithm"):
        assert spectrum("nm, cm-1/M")[1, 0] == pytest.approx(1e-7)


def test_a_spectrums_columns_are_found_by_their_headings_with_their_units(tmp_path):
    (tmp_path / "a.csv").write_text("note;mua (1/cm);wavelength (um)\nred;1,5;0,69\n;2;0,83")
    np.testing.assert_allclose(read_spectrum(tmp_path / "a.csv"), [[690, 830], [0.15, 0.2]])


@pytest.mark.parametrize(
    ("titles", "amounts", "cause"),
    [("1/(cm M)", "share", "share of the volume"), ("cm2/mol", "uM", "per mole"), ("1/cm, 1/mm", None, "both")],
)
def test_a_unit_that_cannot_be_converted_is_refused(spectrum, titles, amounts, cause):
    with pytest.raises(fd.InputError, match=cause):
        spectrum(titles, amounts)
