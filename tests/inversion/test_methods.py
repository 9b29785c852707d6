"""The four methods side by side: what they find, what they cost, and that they repeat."""

import numpy as np
import pytest
from scenes import strip, true_misfit

import fastdot as fd
from fastdot.forward.solves import System
from fastdot.inversion.job import METHODS
from fastdot.solvers.modal import Modal
from fastdot.solvers.solver import Plan
from fastdot.studies.phantoms import dice, paper_case

CASE = strip((24, 17, 6), optodes=8, spacing=2.0)


@pytest.mark.parametrize(
    ("method", "basis_solves"), [("full", 0), ("interpolatory", 4 * 2 * (16 + 16)), ("randomized", 4 * 2 * (8 + 6))]
)
def test_the_papers_methods_succeed_from_the_lattice_with_the_papers_counts(method, basis_solves):
    case = paper_case("pieces", voxels=16, optodes=4, frequencies_mhz=[0, 100])
    result = fd.invert(
        case.medium, case.data, mua_inside=case.mua_inside, method=method, start="lattice", directions=(8, 6)
    )
    assert result.success and true_misfit(case.medium, case.data, result) <= 1.15
    assert dice(result.inclusion, case.truth) >= 0.8
    assert result.cost.basis_solves == basis_solves and "started over" not in result.message


@pytest.mark.parametrize("start", ["lattice", "auto"])
def test_algorithm_2_never_solves_for_every_optode_beside_a_piece(start, monkeypatch):
    case, counts, solve = paper_case("pieces", voxels=16, optodes=6), [], System.solve

    def counting(system, frequency, sources, reading, change=None, **options):
        counts.append(sources.shape[0] if change and change.sites.size and reading.voxels.size else 0)
        return solve(system, frequency, sources, reading, change, **options)

    monkeypatch.setattr(System, "solve", counting)
    result = fd.invert(
        case.medium, case.data, mua_inside=case.mua_inside, method="randomized", start=start, directions=12
    )
    assert result.success and dice(result.inclusion, case.truth) >= 0.8 and max(counts) == 12


@pytest.mark.parametrize("method", METHODS)
def test_the_counts_are_the_right_hand_sides_that_the_solver_saw(method, monkeypatch):
    seen, read = [], Plan.read

    def counting(plan, sources, *arguments):
        diagonal = plan.solver.stencil.diagonal.squeeze()[1:-1, 1:-1]
        seen.extend([np.ptp(diagonal.real) > 1e-15] * len(sources))
        return read(plan, sources, *arguments)

    monkeypatch.setattr(Plan, "read", counting)
    monkeypatch.setattr(Modal, "of", lambda *_: None)  # its sums count as the solves that they replace
    cost = fd.invert(CASE.medium, CASE.data(), method=method, directions=4).cost
    assert (cost.large_solves, cost.background_solves) == (sum(seen), len(seen) - sum(seen))
    assert (cost.order > 0) == (cost.small_solves > 0) == (method != "full")
    assert (cost.basis_solves > 0) == (method in ("interpolatory", "randomized"))


@pytest.mark.parametrize("method", ["adaptive", "randomized"])
def test_a_seed_fixes_the_result_and_numpys_global_generator_is_left_as_it_was(method):
    before = np.random.get_state()  # noqa: NPY002
    first, again, other = (
        fd.invert(CASE.medium, CASE.data(), method=method, directions=4, seed=seed).parameters for seed in (3, 3, 4)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_progress_hears_of_every_step():
    steps = []
    result = fd.invert(CASE.medium, CASE.data(), progress=steps.append)
    assert tuple(steps) == result.history and steps[-1].misfit < steps[0].misfit


def test_the_full_model_solves_little_more_than_once_a_step_for_each_optode():
    case = paper_case("cup", voxels=16, optodes=4, frequencies_mhz=[100])
    result = fd.invert(case.medium, case.data, mua_inside=case.mua_inside, method="full", start="lattice")
    assert result.success and result.cost.large_solves < 1.25 * 32 * (len(result.history) + 1)
