from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from fastdot.interop.mesh import Mesh
from redbird_data import ball_cfg, box_mesh


@pytest.fixture(scope="module")
def ball():
    cfg = ball_cfg(12, 6, 1.5, 1, 1, 0)
    return Mesh(cfg["node"], cfg["elem"] - 1)


def region_of(mesh, grid):
    return mesh.rasterize(grid, np.ones((1, 1)), np.zeros_like(mesh.elements))[1]


def test_the_surface_is_the_faces_that_only_one_element_has(ball):
    counts = Counter(face for element in ball.elements.tolist() for face in combinations(element, 3))
    assert set(map(tuple, ball.faces.tolist())) == {face for face, count in counts.items() if count == 1}
    assert all(set(face) < set(ball.elements[owner]) for face, owner in zip(ball.faces, ball.owners, strict=True))


def test_a_box_fills_its_grid_and_needs_no_region():
    node, elem = box_mesh((12, 9, 6), 1.5)
    mesh = Mesh(node + np.array([5, -3, 1]), elem - 1)
    grid = mesh.grid(mesh.element_size)
    assert (grid.shape, grid.origin) == ((8, 6, 4), (5, -3, 1))
    assert region_of(mesh, grid) is None


def test_the_region_of_a_ball_is_its_signed_distance(ball):
    grid = ball.grid(1.0)
    exact = np.sqrt(sum(axis**2 for axis in grid.centres())) - 12
    near = abs(exact) < 2.5
    region = region_of(ball, grid)
    assert abs(region - exact)[near].max() < 0.1
    assert np.array_equal(region[~near] < 0, exact[~near] < 0)


def test_a_cavity_is_outside_and_the_flat_sides_are_no_part_of_the_distance():
    node, elem = box_mesh((16, 16, 16), 2)
    mesh = Mesh(node, elem[abs(node[elem - 1].mean(axis=1) - 8).max(axis=1) > 2] - 1)
    grid = mesh.grid(1.0)
    beyond = abs(grid.positions(np.arange(grid.size)) - 8) - 2
    exact = -np.linalg.norm(np.maximum(beyond, 0), axis=1) - np.minimum(beyond.max(axis=1), 0)
    np.testing.assert_allclose(region_of(mesh, grid).ravel(), np.maximum(exact, -3), atol=1e-12)


def test_a_linear_function_on_the_nodes_has_its_value_at_each_centre(ball):
    grid = ball.grid(1.3)
    (image,), region = ball.rasterize(grid, (ball.nodes @ [1.0, 2.0, -3.0])[:, None], ball.elements)
    x, y, z = grid.centres()
    assert abs(image - (x + 2 * y - 3 * z))[region < -1.2].max() < 1e-9


def test_a_layer_thinner_than_a_voxel_keeps_its_share():
    node, elem = box_mesh((6, 6, 6), 1)
    mesh = Mesh(node, elem - 1)
    in_layer = node[mesh.elements, 2].mean(axis=1) < 1
    (image,), _ = mesh.rasterize(mesh.grid(3.0), np.array([[0.0], [1.0]]), np.tile(1 * in_layer[:, None], 4))
    np.testing.assert_allclose(image, np.broadcast_to([1 / 3, 0], image.shape))
