"""Meshes on voxels and back, against closed forms and finite differences."""

import pickle
from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from exact import rim
from redbird_data import ball_cfg, box_mesh
from scipy.spatial import Delaunay

import fastdot as fd

pytestmark = pytest.mark.filterwarnings("error", "ignore::fastdot.GridWarning")


def ball(radius=12):
    cfg = ball_cfg(radius, 6, 1.5, 1, 1, 0)
    return fd.Mesh(cfg["node"], cfg["elem"] - 1, 0.01, 1.0)


def disc(radius=12):
    nodes = np.concatenate([[(0, 0)], *(rim(r, round(5 * r), r) for r in np.arange(1.5, radius + 1, 1.5))])
    return fd.Mesh(nodes, Delaunay(nodes).simplices, 0.01, 1.0)


def box(sides=(16, 16, 16), element=2):
    nodes, elements = box_mesh(sides, element)
    return fd.Mesh(nodes, elements - 1, 0.01, 1.0)


def centres(mesh):
    return mesh.nodes[mesh.elements].mean(axis=1)


both = pytest.mark.parametrize("make", [disc, ball])


@both
def test_the_surface_is_the_faces_that_only_one_element_has(make):
    mesh = make()
    counts = Counter(face for row in np.sort(mesh.elements).tolist() for face in combinations(row, len(row) - 1))
    assert set(map(tuple, mesh.faces.tolist())) == {face for face, count in counts.items() if count == 1}


def test_a_box_fills_its_grid_and_needs_no_region():
    mesh = box((18, 9, 6), 1.5)
    medium = replace(mesh, nodes=mesh.nodes + np.array([5, -3, 1])).medium(1.5)
    assert (medium.grid.shape, medium.grid.origin, medium.region, medium.mua) == ((12, 6, 4), (5, -3, 1), None, 0.01)


@both
def test_the_region_of_a_round_body_is_its_signed_distance(make):
    medium = make().medium(1.0)
    exact = np.sqrt(sum(axis**2 for axis in medium.grid.centres())) - 12
    near = abs(exact) < 2.5
    assert abs(medium.region - exact)[near].max() < 0.1
    assert np.array_equal(medium.region[~near] < 0, exact[~near] < 0)


def test_a_cavity_is_outside_and_the_flat_sides_are_no_part_of_the_distance():
    mesh = box()
    medium = replace(mesh, elements=mesh.elements[abs(centres(mesh) - 8).max(axis=1) > 2]).medium(1.0)
    beyond = abs(medium.grid.positions(np.arange(medium.grid.size)) - 8) - 2
    exact = -np.linalg.norm(np.maximum(beyond, 0), axis=1) - np.minimum(beyond.max(axis=1), 0)
    np.testing.assert_allclose(medium.region.ravel(), np.maximum(exact, -3), atol=1e-12)


def test_on_a_larger_grid_the_flat_sides_are_a_surface_too():
    medium = box().medium(fd.Grid((20, 16, 16), 1.0))
    np.testing.assert_allclose(medium.region[13:19, 8, 8], np.arange(-2.5, 3))


@pytest.mark.parametrize(("make", "spacing"), [(disc, 1.3), (ball, 1.3), (box, 2), (box, 4 / 3)])
def test_a_linear_function_goes_to_the_voxels_and_back(make, spacing):
    mesh = make()
    slope = np.array([1.0, 2, -3])[: mesh.nodes.shape[1]] / 1e4
    medium = (mesh := replace(mesh, mua=0.01 + mesh.nodes @ slope)).medium(spacing)
    grid, deep = medium.grid, np.full(medium.grid.shape, True) if medium.region is None else medium.region < -1.2
    exact = 0.01 + (grid.positions(np.arange(grid.size)) @ slope).reshape(grid.shape)
    assert abs(medium.mua - exact)[deep].max() < 1e-11
    np.testing.assert_allclose(mesh.interpolation(grid) @ mesh.mua, medium.mua.ravel(), atol=1e-11)
    errors = abs(mesh.sample(medium.mua, grid) - mesh.mua)  # the air's zeros are not mixed in
    assert errors.max() < abs(slope).sum() * spacing and np.quantile(errors, 0.3) < 1e-11


def test_fields_keep_their_leading_axes_and_a_stray_node_has_none():
    mesh = disc()
    mesh = fd.Mesh(np.r_[mesh.nodes, [(90, 0)]], mesh.elements, 0.01, 1.0)
    medium = mesh.medium(1.0)
    fields = mesh.sample(np.array([[1j, 2, 3]])[..., None, None] * medium.inside, medium.grid)
    np.testing.assert_allclose(fields[0, :, :-1].T, np.broadcast_to([1j, 2, 3], (len(mesh.nodes) - 1, 3)))
    assert np.isnan(fields[..., -1]).all() and medium.grid == disc().grid(1.0)


@both
@pytest.mark.parametrize("of", ["mua", "musp"])
def test_the_jacobian_by_nodes_is_the_difference_quotient(make, of):
    mesh = make()
    places = np.pad(rim(1, 5), [(0, 0), (0, mesh.nodes.shape[1] - 2)])
    probe, medium = fd.Probe(10.5 * places[:2], 12 * places[2:], 100), mesh.medium(1.0)
    rows = fd.sensitivity(medium, probe, of=of).matrix(onto=mesh.interpolation(medium.grid))
    for node in np.random.default_rng(0).integers(len(mesh.nodes), size=3):
        step = 0.2 * np.eye(1, len(mesh.nodes), node)[0] * getattr(mesh, of)
        more, less = (
            fd.simulate(replace(mesh, **{of: getattr(mesh, of) + sign * step}).medium(1.0), probe).values
            for sign in (1, -1)
        )
        quotient = np.log(more / less).ravel() / 2
        assert np.linalg.norm(rows @ step - quotient) < 0.03 * np.linalg.norm(quotient)


def test_a_layer_thinner_than_a_voxel_keeps_its_share_and_is_named():
    mesh = box((18, 18, 18), 1)
    skin = centres(mesh)[:, 2] < 1
    with pytest.warns(UserWarning, match="label 7 of the mesh .* thinner than the voxels of 3 mm"):
        medium = replace(mesh, mua=np.where(skin, 0.31, 0.01), labels=np.where(skin, 7, 2)).medium(3.0)
    np.testing.assert_allclose(medium.mua, np.broadcast_to([0.11, *[0.01] * 5], medium.grid.shape))


@pytest.mark.parametrize("by", ["node", "element"])
def test_labels_go_to_the_voxels_and_a_label_zero_is_not_air(by):
    mesh = disc()
    medium = replace(mesh, labels=3 * ((mesh.nodes if by == "node" else centres(mesh))[:, 0] > 0)).medium(1.0)
    x = np.broadcast_to(medium.grid.centres()[0], medium.grid.shape)
    assert (medium.labels == np.where(x > 0, 3, 4) * medium.inside)[abs(x) > 1.5].all()


def test_an_index_that_varies_is_named_and_the_surfaces_reflects():
    mesh = disc()
    with pytest.warns(UserWarning, match=r"refractive index n varies from 1\.33 to 1\.5"):
        medium = replace(mesh, n=np.where(np.linalg.norm(centres(mesh), axis=1) < 6, 1.5, 1.33)).medium(1.0)
    assert medium.n == pytest.approx(1.33 + 0.17 / 4, abs=0.003)
    assert medium.reflection == fd.Medium(medium.grid, 0.01, 1.0, 1.33).reflection


def untidy(mesh, kind):
    nodes, elements, rng = mesh.nodes, mesh.elements, np.random.default_rng(0)
    if kind == "inverted":
        return nodes, rng.permuted(elements, axis=1)
    if kind == "repeated":
        return nodes, np.r_[elements, elements[::3, ::-1]]
    if kind == "collapsed":
        return nodes, np.r_[elements, np.c_[elements[::5, :-1], elements[::5, 0]]]
    return nodes[elements].reshape(-1, nodes.shape[1]), np.arange(elements.size).reshape(elements.shape)


@both
@pytest.mark.parametrize("kind", ["inverted", "repeated", "collapsed", "unjoined"])
def test_an_untidy_mesh_gives_the_same_medium(make, kind):
    mesh = make()
    medium = fd.Mesh(*untidy(mesh, kind), 0.01, 1.0).medium(1.0)
    np.testing.assert_allclose(medium.region, mesh.medium(1.0).region, atol=1e-9)


def test_parts_that_touch_without_sharing_nodes_are_one_body():
    fine, coarse = box((16, 16, 8), 2), box((16, 16, 8), 8 / 3)
    nodes = np.r_[fine.nodes, coarse.nodes + np.array([0, 0, 8])]
    assert fd.Mesh(nodes, np.r_[fine.elements, coarse.elements + len(fine.nodes)], 0.01, 1.0).medium(1.0).region is None


def test_a_mesh_is_immutable_and_can_be_pickled():
    mesh = replace(disc(), labels=1)
    copy = pickle.loads(pickle.dumps(mesh))
    np.testing.assert_array_equal(copy.medium(1).region, mesh.medium(1).region)
    assert not any(getattr(mesh, name).flags.writeable for name in ("nodes", "elements", "mua", "labels"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: {"elements": m.elements + 1}, "numbered from 1"),
        (lambda m: {"elements": m.elements - 1}, "a node's number, from 0"),
        (lambda m: {"elements": m.faces}, "a surface with no volume"),
        (lambda m: {"elements": np.c_[m.elements, m.elements[:, 0]]}, "column of labels"),
        (lambda m: {"nodes": m.nodes * [1, 1, 0]}, "no volume"),
        (lambda m: {"nodes": m.nodes * np.nan}, "NaN"),
        (lambda m: {"nodes": m.nodes / 1000}, "metres"),
        (lambda m: {"nodes": m.nodes * 1000}, "nodes are in mm"),
        (lambda m: {"mua": m.mua[1:]}, "one number for each"),
        (lambda m: {"musp": 0}, "musp is 0"),
        (lambda m: {"labels": 0.5}, "whole number"),
        (lambda m: {"mua": None}, "has no mua"),
    ],
)
def test_a_wrong_mesh_is_refused_by_name(change, cause):
    mesh = ball()
    with pytest.raises(fd.InputError, match=cause):
        replace(mesh, **change(mesh)).medium()


def test_a_wrong_grid_or_image_is_refused_and_centimetres_are_doubted():
    mesh = disc()
    for grid, cause in [(fd.Grid((4, 4, 4), 1), "3 axes"), (fd.Grid((4, 4), 1, 50), "no voxel's centre"), (2, "Grid")]:
        with pytest.raises(fd.InputError, match=cause):
            mesh.interpolation(grid)
    with pytest.raises(fd.InputError, match="image has shape"):
        mesh.sample(np.ones((3, 3)), mesh.grid(1))
    with pytest.warns(UserWarning, match="in cm"):
        replace(mesh, nodes=mesh.nodes / 3).medium()


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_lattice_has_no_holes_in_whatever_order_its_corners_come(ndim):
    nodes = 4.0 * np.array(list(np.ndindex((5,) * ndim)))
    elements = np.random.default_rng(0).permuted(Delaunay(nodes).simplices, axis=1)
    assert all(fd.Mesh(nodes, elements, 0.01, 1.0).medium(spacing).region is None for spacing in (4, 2, 0.5))


def test_a_clear_layer_that_lies_across_two_voxels_is_named():
    mesh = box((16, 16, 16), 1)
    with pytest.warns(UserWarning, match="thinner than the voxels"):
        replace(mesh, musp=np.where(abs(centres(mesh)[:, 2] - 8) < 1, 0.3, 1)).medium(2)


def test_what_the_grid_leaves_out_or_bridges_is_named():
    mesh = box((16, 16, 16), 1)
    x, _, z = centres(mesh).T
    for elements, grid, words in [
        (x > 0, fd.Grid((8, 8, 4), 2.0), "50% of the mesh's elements lie beyond the grid"),
        ((x < 8) | (z < 1), 4, "are in parts thinner than the voxels"),
        (abs(x - 8.5) > 0.5, 4, "borders on gaps thinner than the voxels"),
    ]:
        with pytest.warns(UserWarning, match=words):
            replace(mesh, elements=mesh.elements[elements], mua=0.01, musp=1).medium(grid)
