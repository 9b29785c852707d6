"""`simulate`, `fluence`, `sensitivity` and `assemble` describe one model, on any medium, probe and solver."""

from dataclasses import replace

import numpy as np
import pytest
from exact import refined_solve
from hypothesis import given, settings
from hypothesis import strategies as st

import fastdot as fd
from fastdot.solvers.solver import SOLVERS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@st.composite
def cases(draw):
    """A medium; a probe with its sources at voxels' centres, and detectors inside and on the surface; a solver."""
    generator, ndim = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.sampled_from([2, 3]))
    grid = fd.Grid(generator.integers(8, 13, ndim), generator.uniform(1.5, 3, ndim), generator.uniform(-9, 9, ndim))
    varies = draw(st.sampled_from([(1,) * ndim, (1,) * (ndim - 1) + grid.shape[-1:], grid.shape]))
    mua, musp = (np.broadcast_to(v * generator.uniform(1, 2, varies), grid.shape) for v in (0.007, 0.8))
    middle = grid.origin + grid.sides / 2
    distance = np.sqrt(sum((x - m) ** 2 for x, m in zip(grid.centres(), middle, strict=True))) - grid.sides.min() / 2
    region = draw(st.sampled_from([None, None, distance, distance < 0]))
    faces = draw(st.sampled_from([(), ("x-", "x+")]))
    medium = fd.Medium(grid, mua, musp, generator.uniform(1, 1.5), region=region, zero_faces=faces)

    deep = (distance < -4) & (np.indices(grid.shape)[-1] == grid.shape[-1] // 2)
    deep.flat[distance.argmin()] = True
    voxels = generator.choice(np.flatnonzero(deep), draw(st.sampled_from([1, 3, 4, 9])))
    outer = middle + generator.uniform(-0.25, 0.25, (draw(st.integers(1, 5)), ndim)) * grid.sides.min()
    outer[:, -1] = grid.origin[-1]
    if region is not None:
        outer = middle + (outer - middle) * grid.sides.min() / 2 / np.linalg.norm(outer - middle, axis=1)[:, None]
    read = generator.choice(np.flatnonzero(medium.inside & (distance < -3)), 2)
    probe = fd.Probe(
        grid.positions(voxels),
        np.vstack([grid.positions(read), outer]),
        draw(st.sampled_from([[0], [120], [0, 200]])),
        detector_width=np.r_[0, 0, draw(st.sampled_from([0, 1.5])) * generator.random(len(outer))],
    )
    return medium, probe, draw(st.sampled_from(SOLVERS)), voxels, read


@given(cases())
def test_fields_and_values_solve_the_assembled_matrix(case):
    medium, probe, solver, voxels, read = case
    fields = fd.fluence(medium, probe, solver=solver).reshape(*probe.shape[::2], -1)
    values = fd.simulate(medium, probe, solver=solver).values
    given = np.eye(medium.grid.size)[:, voxels] / medium.grid.voxel_volume
    exact = np.array([refined_solve(fd.assemble(medium, frequency), given) for frequency in probe.frequencies_mhz])
    np.testing.assert_allclose(fields, exact.swapaxes(1, 2) * medium.inside.ravel(), rtol=1e-5)
    np.testing.assert_allclose(values[:, :2], exact[:, read], rtol=2e-6)
    np.testing.assert_allclose(values, fd.simulate(medium, probe, solver="direct").values, rtol=2e-6)


@settings(max_examples=25)
@given(cases(), st.sampled_from(["mua", "musp"]))
def test_the_sensitivity_is_the_derivative_of_the_values_in_every_form(case, of):
    medium, probe, solver, *_ = case
    generator = np.random.default_rng(0)
    pairs = generator.random(probe.shape[1:]) < 0.8
    pairs[-1, -1] = True
    jacobian, step = fd.sensitivity(medium, probe, of=of, pairs=pairs, solver=solver), getattr(medium, of) * 1e-4
    step = step * generator.uniform(0.5, 1, medium.grid.shape)
    up, down = (
        fd.simulate(replace(medium, **{of: getattr(medium, of) + each}), probe, solver="direct").values[:, pairs]
        for each in (step, -step)
    )
    change, dense = np.log(up / down).ravel() / 2, jacobian.toarray()
    np.testing.assert_allclose(jacobian @ step.ravel(), change, atol=1e-4 * abs(change).max())
    np.testing.assert_allclose(dense @ step.ravel(), change, atol=1e-4 * abs(change).max())
    pull = np.exp(1j * np.arange(len(dense)))
    np.testing.assert_allclose(jacobian.H @ pull, dense.conj().T @ pull, atol=1e-9 * abs(dense).max())
    np.testing.assert_allclose(jacobian.image(-1, -1, -1).ravel(), dense[-1], atol=1e-9 * abs(dense).max())


def test_a_source_in_the_outer_half_voxel_has_the_sensitivity_of_a_detector_there():
    medium, ends = fd.Medium(fd.Grid((14, 8), 4.0), 0.01, 1.0), [[(21, 1.5)], [(40, 9)]]
    there, back = (fd.sensitivity(medium, fd.Probe(*each, 100), of="musp").toarray() for each in (ends, ends[::-1]))
    np.testing.assert_allclose(there, back, atol=1e-8 * abs(back).max())


@pytest.mark.parametrize("parked", [[(30, -80)], [(45, 0), (30, -80)]])
def test_the_fluence_does_not_mind_a_parked_detector(parked):
    medium, probe = fd.Medium(fd.Grid((20, 10), 3.0), 0.015, 0.8), fd.Probe([(20, 0)], [(45, 0)], 0)
    fields = fd.fluence(medium, replace(probe, detectors=parked))
    np.testing.assert_allclose(fields, fd.fluence(medium, probe), rtol=1e-5)
