"""A module imports only from its own folder and from the rows under its own, and never in a circle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import fastdot

ROWS = [
    {"__main__"},
    {"cli"},
    {"case", "studies"},
    {"__init__"},
    {"loading"},
    {"inversion", "imaging"},
    {"unknowns", "reduction", "interop"},
    {"forward", "io", "spectra"},
    {"problem"},
    {"solvers"},
    {"kernels", "tregs", "plot", "storage"},
    {"errors"},
]
ROOT = Path(fastdot.__file__).parent
FILES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}


def imported(module):
    """The package's modules that this one imports, inside its functions too."""
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{FILES[module]} has a relative import"
            for alias in node.names:
                top, *parts = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".").split(".")
                if top == "fastdot":
                    guesses = [(*stem, *last) for stem in (parts, parts[:-1]) for last in ([], ["__init__"])]
                    yield next(guess for guess in guesses if guess in FILES)


def row(module):
    return next(number for number, places in enumerate(ROWS) if module[0] in places)


def test_every_place_is_in_the_picture():
    assert {module[0] for module in FILES} == set().union(*ROWS)


def test_imports_run_one_way():
    pairs = [(module, other) for module in FILES for other in imported(module) if other[0] != module[0]]
    assert len(pairs) > 100
    assert [(module, other) for module, other in pairs if row(other) <= row(module)] == []


def test_no_imports_form_a_circle():
    assert len(list(TopologicalSorter({module: set(imported(module)) for module in FILES}).static_order())) == len(
        FILES
    )
