import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data files, which are not part of the project."""
    folder = Path(os.environ.get("FASTDOT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"the public data is not in {folder}: set FASTDOT_DATA (see docs/formats.md)")
    return folder


@pytest.fixture
def unrendered(monkeypatch):
    """Figures are built, but saved as blanks. For commands whose pictures another test renders."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).write_text("blank"))


@pytest.fixture(autouse=True)
def _compiling_in_silence(monkeypatch):
    """What a command says must not depend on which test first needs a kernel."""
    monkeypatch.setattr("fastdot.cli.compiling.PATIENCE", float("inf"))
