"""Each value is right to 1e-6 of itself, however far under the peak it lies."""

from functools import cache

import numpy as np
import pytest
from exact import refined_solve

import fastdot as fd
from fastdot.solvers import refinement

KINDS = ("uniform", "absorber", "rough", "layered", "curved")


@cache
def case(kind, ndim, frequency):
    """A long medium, a source at a voxel's centre near one end, and its exact field."""
    grid = fd.Grid((90, 24) if ndim == 2 else (66, 9, 10), 2.0)
    x, *across = grid.centres()
    generator = np.random.default_rng(0)
    radius = np.sqrt(sum((axis - axis.mean()) ** 2 for axis in across)) + 0 * x
    mua, musp, region = 0.02, 1.0, None
    if kind == "absorber":
        mua = np.where(np.hypot(x - 50, radius) < 7, 0.1, mua)
    if kind == "rough":
        mua, musp = mua * generator.uniform(0.5, 1.5, grid.shape), generator.uniform(0.7, 1.5, grid.shape)
    if kind == "layered":
        musp = np.where(across[-1] + 0 * radius < 6, 2.0, 1.0)
    if kind == "curved":
        region = radius - 0.45 * grid.sides[1] * (0.9 + 0.1 * np.cos(x / 9))
    medium = fd.Medium(grid, mua, musp, region=region)
    source = np.ravel_multi_index((2, *(count // 2 for count in grid.shape[1:])), grid.shape)
    unit = (np.arange(grid.size) == source) / grid.voxel_volume
    return medium, grid.positions(source), refined_solve(fd.assemble(medium, frequency), unit)


@pytest.mark.parametrize("solver", ["auto", "separable", "multigrid", "amg", "direct"])
@pytest.mark.parametrize("frequency", [0, 200])
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_each_value_is_right_to_a_millionth_of_itself(kind, ndim, frequency, solver):
    medium, source, field = case(kind, ndim, frequency)
    share = abs(field) / abs(field).max()
    for floor in (1e-7, 1e-13):  # the weakest detector decides how far the solver goes
        voxels = np.flatnonzero((share >= floor) & medium.inside.ravel())
        voxels = voxels[np.argsort(share[voxels])][::17]
        assert share[voxels[0]] < 2 * floor
        probe = fd.Probe(source, medium.grid.positions(voxels), frequency)
        values = fd.simulate(medium, probe, solver=solver).values[0, :, 0]
        np.testing.assert_allclose(values, field[voxels], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*(light fades|diffusion|under the surface)")
@pytest.mark.parametrize("seed", range(12))
def test_so_it_is_beside_a_piece_of_any_contrast_wherever_that_lies(seed, monkeypatch):
    """The iteration is confined to the piece, and stops once the detectors could not tell."""
    monkeypatch.setattr(refinement, "SHELTERED_VOXELS", 0)
    grid, rng = fd.Grid((20, 18, 16), 2.0), np.random.default_rng(seed)
    centre = rng.uniform(0, 1, 3) * grid.sides
    piece = sum((axis - at) ** 2 for axis, at in zip(grid.centres(), centre, strict=True)) < rng.uniform(2, 11) ** 2
    mua, musp = 0.03 * [0, 3, 40][seed % 3], [1, 0.1, 1, 4][seed % 4]
    medium, frequency = fd.Medium(grid, np.where(piece, mua, 0.03), np.where(piece, musp, 1.0)), 400 * (seed % 2)
    source, *voxels = np.r_[rng.choice(grid.size, 40, replace=False), np.flatnonzero(piece)[0]]
    field = refined_solve(fd.assemble(medium, frequency), (np.arange(grid.size) == source) / grid.voxel_volume)
    probe = fd.Probe(grid.positions(source), grid.positions(np.array(voxels)), frequency)
    np.testing.assert_allclose(fd.simulate(medium, probe, solver="separable").values[0, :, 0], field[voxels], rtol=1e-6)
