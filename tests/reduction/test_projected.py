"""The interpolation conditions of the paper's two algorithms."""

import copy

import numpy as np
import pytest

import fastdot as fd
from fastdot.forward.sites import Change
from fastdot.reduction import projected
from fastdot.reduction.projected import ProjectedModel

MATCHED, MISSED = 1e-4, 1e-2


@pytest.fixture(autouse=True)
def untruncated(monkeypatch):
    """The conditions hold for the candidates' whole range."""
    monkeypatch.setattr(projected, "TOLERANCE", 1e-7)


def built(exact, directions):
    """A model from two samples; and for each sample and frequency, the sources' and the detectors' mixing."""
    model, samples = ProjectedModel(exact.full, directions), [exact.ball(20, 15, 6), exact.ball(26, 20, 8)]
    mixings = []
    for seed, change in enumerate(samples):
        blocks = list(model.candidates(change, np.random.default_rng(seed)))
        sides = [np.eye(12) if block.mixing is None else block.mixing for block in blocks]
        mixings.append(list(zip(sides[::2], sides[1::2], strict=True)))
        model.extend(change, np.random.default_rng(seed))
    return model, samples, mixings


def reduced(model, change, frequency_mhz):
    shifted = copy.copy(model)
    shifted.full = copy.copy(model.full)
    shifted.full.frequencies = [frequency_mhz]
    return shifted.evaluate(change).values[0]


def jet(transfer, change, frequency_mhz):
    """Ψ, its derivative along a random change of the absorption, and its derivative by the frequency."""
    nudge = 1e-5 * np.random.default_rng(0).random(len(change.sites))
    up, down = (transfer(Change(change.sites, change.values + sign * nudge), frequency_mhz) for sign in (1, -1))
    higher, lower = (transfer(change, frequency_mhz + step) for step in (0.02, 0.0))
    return np.array([transfer(change, frequency_mhz), up - down, higher - lower])


def jets(exact, model, change, frequency_mhz):
    return jet(lambda *where: reduced(model, *where), change, frequency_mhz), jet(exact.transfer, change, frequency_mhz)


def errors(found, expected):
    return np.linalg.norm(found - expected, axis=(-2, -1)) / np.linalg.norm(expected, axis=(-2, -1))


def test_algorithm_1_matches_the_values_and_both_derivatives_at_its_samples_and_not_elsewhere(exact):
    model, samples, _ = built(exact, None)
    assert len(model.basis) < exact.full.system.medium.grid.size / 5
    for change in samples:
        for frequency in exact.full.frequencies:
            assert errors(*jets(exact, model, change, frequency)).max() < MATCHED
    assert errors(*jets(exact, model, exact.ball(45, 18, 6), 100)).max() > MISSED


def test_algorithm_2_matches_them_along_its_directions_and_not_along_others(exact):
    model, samples, mixings = built(exact, (2, 3))
    for change, mixing in zip(samples, mixings, strict=True):
        for frequency, (right, left) in zip(exact.full.frequencies, mixing, strict=True):
            assert (right.shape, left.shape) == ((2, 12), (3, 12)) and (abs(right) == 1).all()
            found, expected = jets(exact, model, change, frequency)
            assert errors(left @ found @ right.T, left @ expected @ right.T).max() < MATCHED
            assert errors(left @ found[0], left @ expected[0]) < MATCHED
            assert errors(found[0] @ right.T, expected[0] @ right.T) < MATCHED
            assert errors(found, expected).min() > MISSED


@pytest.mark.parametrize("directions", [None, (2, 3)])
def test_the_basis_is_real_and_orthonormal(exact, directions):
    vectors = built(exact, directions)[0].basis.vectors
    assert vectors.dtype == float
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(vectors)), atol=1e-12)


@pytest.mark.parametrize("ball", [(24, 17, 7), (22, 19, 7), (27, 15, 8), (40, 20, 5)])
def test_the_values_and_fields_are_those_of_the_projected_matrix(exact, monkeypatch, ball):
    monkeypatch.undo()
    model, change = built(exact, None)[0], exact.ball(*ball)
    vectors, response = model.basis.vectors, model.evaluate(change)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(vectors)), atol=1e-6)
    mua = np.full(exact.full.system.medium.grid.shape, 0.01)
    mua.reshape(-1)[change.sites] += change.values
    for k, frequency in enumerate(exact.full.frequencies):
        matrix = vectors @ (fd.assemble(exact.full.system.medium, frequency, mua=mua) @ vectors.T)
        field = vectors.T @ np.linalg.solve(matrix, (exact.full.sources @ vectors.T).T)
        np.testing.assert_allclose(response.values[k], exact.full.detectors @ field, rtol=1e-7)
        for sites in (change.sites[::2], change.sites[::-1]):
            np.testing.assert_allclose(response.fields(sites)(slice(None))[k][1], field[sites], rtol=1e-6)


def test_the_basis_is_orthonormal_after_many_samples(exact, monkeypatch):
    monkeypatch.setattr(projected, "TOLERANCE", 1e-4)
    model = ProjectedModel(exact.full, None)
    for step in range(8):
        model.extend(exact.ball(20 + 2 * step, 15, 6), np.random.default_rng(step))
    vectors = model.basis.vectors
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(vectors)), atol=1e-12)


def test_a_sample_at_the_highest_frequency_mends_the_others_too(exact):
    model, far = built(exact, None)[0], exact.ball(45, 18, 6)
    tally = exact.full.system.tally
    before, solves = errors(model.evaluate(far).values[0], exact.transfer(far, 0)), tally.large
    model.extend(far, np.random.default_rng(0), whole=False)
    assert tally.large - solves == 24
    assert errors(model.evaluate(far).values[0], exact.transfer(far, 0)) < before / 100
