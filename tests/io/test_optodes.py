"""Files of optodes, in a case file and in NIRFAST's meshes."""

import numpy as np
import pytest

import fastdot as fd
from fastdot.io.table import read_optodes

pytestmark = pytest.mark.filterwarnings("error")

POSITIONS = [[10, 2.5], [30, -5]]


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_optodes(tmp_path / "a.csv").positions.tolist()

    return read_text


@pytest.mark.parametrize(
    "text",
    [
        "10 2.5\n30 -5",
        "[10, 2.5]  # the first\n[30, -5]\nEnd of the list",
        "S1 10 2.5\nS2 30 -5",
        "x (cm),y (cm)\n1,0.25\n3,-0.5",
        "y_m;x_m\n0,0025;0,01\n-0,005;0,03",
        "x,y\ncm,mm\n1,2.5\n3,-5",
        "X in cm\tY in cm\n1\t.25\n3\t-.5",
        "label,Source X,Source Y\n#1,10,2.5\n#2,30,-5",
        ",pos_x,pos_y,note\n0,10,2.5,mean\n1,30,-5,",
        '"x" "y"\n"1" 10 2.5\n"2" 30 -5',
        "% num x y fwhm\n1 10 2.5 0\n2 30 -5 0  % moved",
        "# columns: x y in mm\n10, 2.5\n30, -5",
        "| x | y |\n|---|---|\n| 10 | 2.5 |\n| 30 | -5 |",
    ],
)
def test_every_way_of_listing_gives_the_same_positions(read, text):
    np.testing.assert_allclose(read(text), POSITIONS)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("a,b\n10,2.5\n30,-5", "'a,b' names no axes"),
        ("10 2.5\n# 20 0\n30 -5", "line 2: what looks like data"),
        ("Fibres, in cm\nx,y\n10,2.5\n30,-5", "mentions cm"),
        ("x,y,unit\n10,2.5,cm\n30,-5,cm", "'unit' is ignored"),
    ],
)
def test_what_is_not_taken_in_is_named(read, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert read(text) == POSITIONS


def test_numbers_that_may_be_taken_for_x_are_a_warning(read):
    with pytest.warns(UserWarning, match="looks like the optodes' numbers"):
        read("1 10 0\n2 20 0\n3 30 0")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#REF!,#REF!\n30,-5", "line 1: '#REF!' is not"),
        ("x,y\n10,2.5\n#VALUE!,-5", "line 3: '#VALUE!' is not"),
        ("10,2.5\n#N/A,#N/A", "line 2: a coordinate is missing"),
        ("x (cm),y\n1,2", "y has no unit"),
        ("x,y\n1,2\n,,,3,4", "line 3: it has 5 cells"),
        ("x,y,z-height\n1,2,3", "the third coordinate"),
        ("x,z\n1,2", "no column y"),
        ("1 2 3 4", "4 columns"),
    ],
)
def test_a_wrong_list_names_the_cause(read, text, cause):
    with pytest.raises(fd.InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "name\ttype\tx\ty\nA\tsource\t10\t2.5\nB\tdetector\t7\t7\nC\tSource\t30\t-5\nNz\tn/a\tn/a\tn/a",
        "x,y,label\n10,2.5,S1\n7,7,D1\n30,-5,S2\n0,0,Cz",
        "nz: 0 9\ns1: 10 2.5\ns2: 30 -5\nd1: 7 7",
    ],
)
def test_a_file_of_both_kinds_gives_each_its_own_rows(tmp_path, text):
    (tmp_path / "a.tsv").write_text(text)
    assert read_optodes(tmp_path / "a.tsv", kind="source").positions.tolist() == POSITIONS
    assert read_optodes(tmp_path / "a.tsv", kind="detector").positions.tolist() == [[7, 7]]


def test_a_bids_table_has_the_unit_of_its_coordinate_system_and_only_the_types_that_it_lists(tmp_path):
    (table := tmp_path / "sub-01_optodes.tsv").write_text("name\ttype\tx\ty\nS1\tsource\t1\t0.25\nS2\tsource\t3\t-0.5")
    (tmp_path / "sub-01_coordsystem.json").write_text('{"NIRSCoordinateUnits": "cm"}')
    assert read_optodes(table, kind="source").positions.tolist() == POSITIONS
    with pytest.raises(fd.InputError, match="has no detector"):
        read_optodes(table, kind="detector")
