import os
import signal
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from processes import exit_code_of_fork
from scenes import drifted, strip, times, uneven_strip

import fastdot as fd
from fastdot import storage
from fastdot.inversion.job import METHODS

CASE = strip((17, 17, 5), (43, 20, 5), optodes=8, spacing=2.0)
DATA = CASE.data()
STOP = 1  # the round in which a run is broken off


def run(path=None, case=CASE, **options):
    return fd.invert(**{"medium": case.medium, "data": case.data(), "checkpoint": path, "directions": 4} | options)


def interrupt(step, stop=STOP):
    if step.round >= stop:
        raise KeyboardInterrupt


def die(step):
    if step.round >= STOP:
        os.kill(os.getpid(), signal.SIGKILL)


def assert_resumes(path, **options):
    """It takes just those steps of the unbroken run that are left, to the same end."""
    unbroken, steps = run(**options), []
    resumed = run(path, progress=steps.append, **options)
    assert steps and [step.round for step in steps] == [step.round for step in unbroken.history if step.round >= STOP]
    np.testing.assert_allclose(resumed.parameters, unbroken.parameters, rtol=1e-6, atol=1e-9)
    assert resumed.success and np.array_equal(resumed.inclusion, unbroken.inclusion)
    assert len(resumed.history) == len(unbroken.history)
    assert resumed.cost.basis_solves == unbroken.cost.basis_solves


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "fit.ckpt"
    return path, run(path)


def test_a_killed_run_goes_on_without_repeating_a_round(tmp_path):
    path = tmp_path / "fit.ckpt"
    assert exit_code_of_fork(lambda: run(path, progress=die)) == -signal.SIGKILL
    assert_resumes(path)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method, "start": "lattice" if method == "full" else "auto"} for method in METHODS),
        {"reference": CASE.reference(), "start": "lattice", "mua_inside": 0.03},
        {"case": strip((17, 17, 5), (43, 20, 5), optodes=90, spacing=2.0)},
    ],
    ids=[*METHODS, "reference", "two levels"],
)
def test_ctrl_c_loses_only_the_round_that_it_breaks(tmp_path, options):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "fit.ckpt", progress=interrupt, **options)
    assert os.listdir(tmp_path) == ["fit.ckpt"]
    assert_resumes(tmp_path / "fit.ckpt", **options)


def test_a_run_in_uneven_tissue_that_is_broken_in_every_round_ends_as_an_unbroken_one(tmp_path):
    case, path, kinds = uneven_strip((17, 17, 6), (43, 20, 7)), tmp_path / "fit.ckpt", set()
    options = {"case": case, "data": drifted(case.data(), 0.2, np.random.default_rng(0))}
    unbroken = run(**options)
    for stop in sorted({step.round for step in unbroken.history})[1:]:
        with pytest.raises(KeyboardInterrupt):
            run(path, progress=partial(interrupt, stop=stop), **options)
        kinds.add(storage.read(path).fields["scales"].tobytes())
    assert len(kinds) > 1
    np.testing.assert_allclose(run(path, **options).parameters, unbroken.parameters, rtol=1e-6)


def test_a_finished_checkpoint_gives_its_result_without_a_step(finished):
    path, first = finished
    again = run(str(path), progress=pytest.fail)
    assert (again.message, again.misfit, again.cost) == (first.message, first.misfit, first.cost)
    np.testing.assert_array_equal(again.mua, first.mua)


def test_another_machines_rounding_makes_no_other_problem(finished):
    rounding = 1 + 1e-7 * np.random.default_rng(0).uniform(-1, 1, DATA.values.shape)
    medium = replace(CASE.medium, mua=np.nextafter(CASE.medium.mua, 1))
    assert run(finished[0], medium=medium, data=times(DATA, rounding), progress=pytest.fail).success


def test_a_checkpoint_that_knows_fewer_inputs_is_still_read(finished, tmp_path):
    kind, fields = storage.read(finished[0])
    del fields["fingerprint"]["samples"]
    storage.write(tmp_path / "older", kind, fields)
    assert run(tmp_path / "older", progress=pytest.fail).success


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"data": CASE.data(seed=5)}, "values"),
        ({"data": times(DATA, np.where(abs(DATA.values) == abs(DATA.values).min(), 1.001, 1))}, "values"),
        ({"data": times(DATA, np.where(np.eye(8), np.nan, 1))}, "values"),
        ({"data": fd.Measurements(DATA.probe, DATA.values.conj(), DATA.sigma)}, "values"),
        ({"data": fd.Measurements(DATA.probe, DATA.values, 2 * DATA.sigma)}, "sigma"),
        ({"data": fd.Measurements(DATA.probe, DATA.values)}, "sigma"),
        ({"reference": CASE.reference()}, "reference's values"),
        ({"medium": replace(CASE.medium, mua=0.0101)}, "mua"),
        ({"medium": replace(CASE.medium, zero_faces=["x-"])}, "zero_faces"),
        ({"medium": strip().medium}, "grid's shape"),
        ({"mua_inside": 0.03}, ".*mua_inside"),
        ({"unknown": ["shape"]}, "unknown"),
        ({"method": "full"}, "method"),
        ({"start": [1, 5, 0.3, 0.3]}, "start"),
        ({"seed": 1}, "seed"),
    ],
)
def test_another_problems_checkpoint_is_refused_by_what_differs_and_kept(finished, change, name):
    before = finished[0].read_bytes()
    with pytest.raises(fd.InputError, match=f"another problem, which differs in: {name}"):
        run(finished[0], **change)
    assert finished[0].read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:9000] + bytes(8) + b[9008:], lambda b: b"mua = 0.01"],
    ids=["empty", "truncated", "overwritten", "foreign"],
)
def test_a_damaged_checkpoint_is_refused_and_kept(finished, tmp_path, damage):
    path, content = tmp_path / "fit.ckpt", damage(finished[0].read_bytes())
    path.write_bytes(content)
    with pytest.raises(fd.InputError, match="damaged"):
        run(path)
    assert path.read_bytes() == content


def test_a_result_and_a_checkpoint_are_not_taken_for_each_other(finished, tmp_path):
    finished[1].save(tmp_path / "result.npz")
    with pytest.raises(fd.InputError, match="not a checkpoint"):
        run(tmp_path / "result.npz")
    with pytest.raises(fd.InputError, match="is a checkpoint"):
        fd.load(finished[0])
    with pytest.raises(fd.InputError, match="cannot write the checkpoint"):
        run(tmp_path / "result.npz" / "fit.ckpt")
