"""A recording and a series in version 1 of their formats, which every later release must open."""

from pathlib import Path

import numpy as np
import pytest

import fastdot as fd


def test_the_recording_opens():
    found = fd.load(Path(__file__).with_name("recording-1.npz"))
    assert found.density[15, 1] == pytest.approx([0.00563295, 0.00706311, 0.00468514], abs=1e-8)
    assert found.trials.onsets == pytest.approx([25.0956935, 53.25398721, 79.5817754])
    assert found.dropped == {(1, 1): "dead at 760 nm"} and found.registration.scale == 1


def test_the_series_opens_and_gives_its_images():
    series = fd.load(Path(__file__).with_name("series-1.npz"))
    assert np.nansum(series.image("hbo", 5, 15)) == pytest.approx(873.773, rel=1e-5)
    assert series.course("hbr", series.brain)[15] == pytest.approx(-0.3244007, rel=1e-5)
    assert series.peaks()[0].position == (-3, 3, 15)
