"""What a watcher hears of the solves, and of the time that is left."""

import numpy as np
import pytest
from scenes import scene, strip

import fastdot as fd
from fastdot.forward.solves import Block
from fastdot.inversion import meter


def test_a_watcher_hears_of_every_solve_from_before_the_first_step():
    case, heard = strip((24, 17, 6), spacing=0.2, optodes=40, frequencies=[100]), []
    result = fd.invert(case.medium, case.data(), mua_inside=0.03, progress=heard.append, watch=heard.append)
    works = [each for each in heard if isinstance(each, meter.Work)]
    assert heard[0] is works[0] and works[-1].solves == result.cost.large_solves + result.cost.background_solves
    left = [work.seconds_left for work in works if work.seconds_left is not None]
    assert left[0] > 0 and works[-1].seconds <= result.cost.seconds


def test_the_time_left_is_the_planned_solves_at_the_pace_of_the_largest_grid_so_far(monkeypatch):
    clock, heard = iter([0, 0, 0, 2, 3, 43]), []
    monkeypatch.setattr(meter.time, "perf_counter", lambda: next(clock))
    hear = meter.Meter(heard.append)
    hear.plan(1000, 20)
    hear.plan(1000, 30)
    for block in [(100, 0, 9, 0), (100, 1, 0, 10), (100, 1, 4, 6), (1000, 2, 0, 8), (1000, 2, 2, 6)]:
        hear(Block(*block))
    assert [work.seconds_left for work in heard] == [None, None, 6 * 0.5 + 50 * 5, 50 * 5, 46 * 10]


def test_the_count_goes_on_over_several_wavelengths():
    case, heard = strip((24, 17, 6)), []
    media, data = ({690: each, 830: each} for each in (case.medium, case.data()))
    results = fd.invert_spectral(media, data, watch=heard.append)
    counts = [work.solves for work in heard]
    assert counts == sorted(counts)
    assert counts[-1] == sum(each.cost.large_solves + each.cost.background_solves for each in results.values())


def test_a_fit_that_is_done_again_on_the_whole_grid_counts_both():
    grid, across, works, steps = fd.Grid((120, 50), 2.0), np.linspace(100, 140, 8), [], []
    probe = fd.Probe([(x, 0) for x in across], [(x + 2.5, 0) for x in across], [100, 200])
    data = scene(fd.Medium(grid, 0.004, 0.7), probe).data(0.005)
    result = fd.invert(fd.Medium(grid, 0.02, 1.5), data, watch=works.append, progress=steps.append)
    assert result.cost.large_solves + result.cost.background_solves == works[-1].solves
    assert result.history == tuple(steps)


def test_the_first_basis_is_known_to_come(monkeypatch):
    case, heard = strip((24, 17, 6)), []
    monkeypatch.setattr(meter.Meter, "_pace", lambda *_: 1.0)
    result = fd.invert(case.medium, case.data(), mua_inside=0.03, method="interpolatory", watch=heard.append)
    assert max(work.seconds_left or 0 for work in heard) >= result.cost.basis_solves > 0
    assert heard[-1].seconds_left is None


def test_a_watcher_must_be_a_function():
    case = strip()
    with pytest.raises(fd.InputError, match="watch must be a function of one Work"):
        fd.invert(case.medium, case.data(), watch=True)
