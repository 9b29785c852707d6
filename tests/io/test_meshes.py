"""Meshes from files: the toolboxes' own against series, and others that are written here."""

import itertools
from dataclasses import replace

import meshio
import numpy as np
import pytest
from exact import cylinder_series, round_series
from redbird_data import box_mesh

import fastdot as fd

pytestmark = pytest.mark.filterwarnings("error", "ignore::fastdot.GridWarning")

SQUARE = np.array([(0, 0), (20, 0), (20, 20), (0, 20), (10, 10)])
NIRFAST = {
    "a.node": "".join(f"{int(k < 4)}\t{x}\t{y}\t0\n" for k, (x, y) in enumerate(SQUARE)),
    "a.elem": "1 2 5\n2 3 5\n3 4 5\n4 1 5\n",
    "a.param": "stnd\n" + "0.01 0.330033 1.33\n" * 5,
    "a.region": "0\n0\n0\n0\n2\n",
}
SPECTRAL = {
    "a.param": "spec\nHbO\nWater\nS-Amplitude\nS-Power\n" + "0.02 0.5 1.1 0.8\n" * 5,
    "a.excoef": "Water\ndeoxyHb\nHbO\nS-Amplitude\nS-Power\n690 0.001 0.9 0.1\n830 0.003 0.2 0.25\n",
}
TOAST = (
    "MeshData 5.0\n\nNodeList 5 1\n"
    + "".join(f"{'BN'[k // 4]}[{x} {y}]R{k // 4}\n" for k, (x, y) in enumerate(SQUARE))
    + "\nElementList 4\no 1 2 5\no 2 3 5\na 3 4 5\no 4 1 5\n\n"
    + "[ParameterList]\nSize 5\nParam1 MUA\nParam2 KAPPA\nParam3 N\nData\n"
    + "0.01 0.330033 1.5\n" * 5
)


def written(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder / next(iter(files))


def volumes(mesh):
    edges = mesh.nodes[mesh.elements[:, 1:]] - mesh.nodes[mesh.elements[:, :1]]
    return abs(np.linalg.det(edges)) / (6 if edges.shape[1] == 3 else 2)


@pytest.mark.parametrize("name", ["circle2000_86_stnd", "cylinder_stnd"])
def test_nirfasts_own_meshes_are_within_three_percent_of_their_series(public_data, name):
    stem = public_data / "nirfast_formats" / name
    mesh, (probe, pairs) = fd.io.read_mesh(f"{stem}.node"), fd.io.read_probe(stem, 100)
    medium, height = mesh.medium(), np.ptp(mesh.nodes[:, 2:]) if mesh.nodes.shape[1] == 3 else 1
    radius = np.sqrt(volumes(mesh).sum() / height / np.pi)  # the polygon's is 0.02 mm under 43
    sources, detectors = (radius * at[:, :2] / np.hypot(*at.T[:2])[:, None] for at in (probe.sources, probe.detectors))
    tissue = {"mua": 0.01, "musp": 1.0, "n": medium.n, "reflection": medium.reflection}
    series = (
        round_series if height == 1 else lambda radius, *rest, **more: cylinder_series(radius, height, *rest, **more)
    )
    depths = radius - np.hypot(*probe.detectors.T[:2])  # the field rises from the surface as depth + ℓ
    exact = series(radius, sources, detectors, 100, **tissue) * np.c_[1 + depths * 3 * 1.01 / 2 / medium.reflection]
    errors = abs(fd.simulate(medium, probe, pairs=pairs).values[0] / exact - 1)[pairs]
    assert pairs.sum() == 240 and errors.max() < 0.03


def test_toasts_ten_node_triangles_keep_their_nodes_and_agree_with_its_images(public_data):
    folder = public_data / "toast_formats"
    mesh = fd.io.read_mesh(folder / "ellips_tri10.msh")
    assert (len(mesh.nodes), len(mesh.elements), len(np.unique(mesh.elements))) == (32971, 9 * 7261, 32971)
    assert volumes(mesh).sum() == pytest.approx(np.pi * 25**2, rel=0.002)
    assert np.hypot(*mesh.nodes[mesh.faces].T).min() > 24.8
    for values, name in ((mesh.mua, "mua"), (mesh.musp, "mus")):
        np.testing.assert_allclose(values, fd.io.read_nim(folder / f"tgt_{name}_ellips_tri10.nim"), rtol=1e-4)


@pytest.mark.parametrize("name", ["a", "a.node", "a.elem"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_nirfast_mesh_is_read_by_any_of_its_names_and_from_either_first_number(tmp_path, name, first):
    written(tmp_path, NIRFAST | ({} if first else {"a.elem": "0 1 4\n1 2 4\n2 3 4\n3 0 4\n"}))
    mesh = fd.io.read_mesh(tmp_path / name)
    assert (mesh.nodes == SQUARE).all() and mesh.elements[1].tolist() == [1, 2, 4]
    np.testing.assert_allclose([mesh.mua, mesh.musp, mesh.n], np.tile([[0.01], [1], [1.33]], 5), rtol=1e-6)
    assert mesh.labels.tolist() == [0, 0, 0, 0, 2]


def test_a_spectral_mesh_has_values_at_its_own_wavelengths(tmp_path):
    path = written(tmp_path, NIRFAST | SPECTRAL)
    mesh = fd.io.read_mesh(path, wavelength=830)
    np.testing.assert_allclose([mesh.mua[0], mesh.musp[0]], [0.02 * 0.25 + 0.5 * 0.003, 1.1 / 0.83**0.8])
    with pytest.raises(fd.InputError, match="wavelength="):
        fd.io.read_mesh(path).medium()
    with pytest.raises(fd.InputError, match="It has 690, 830 nm"):
        fd.io.read_mesh(path, wavelength=760)


@pytest.mark.parametrize(
    ("names", "row"),
    [("MUA MUS N", "0.01 1 1.5"), ("CMUA CKAPPA C", "0.002 0.0660066 0.2"), ("MUA CMUS N", "0.01 0.2 1.5")],
)
def test_toast_stores_its_values_in_several_ways(tmp_path, names, row):
    text = TOAST.replace("0.01 0.330033 1.5", row)
    for k, (old, new) in enumerate(zip(("MUA", "KAPPA", "N"), names.split(), strict=True), start=1):
        text = text.replace(f"Param{k} {old}", f"Param{k} {new}")
    mesh = fd.io.read_mesh(written(tmp_path, {"a.msh": text}))
    np.testing.assert_allclose([mesh.mua, mesh.musp, mesh.n], np.tile([[0.01], [1], [1.5]], 5), rtol=1e-5)
    assert volumes(mesh).tolist() == pytest.approx([100] * 4) and mesh.labels.tolist() == [0, 0, 0, 0, 1]


def bricks(counts):
    """Nodes in a random order, and each brick's corners with x running fastest."""
    lattice = np.array(list(np.ndindex(*np.add(counts, 1))))
    order = np.random.default_rng(0).permutation(len(lattice))
    numbers = np.argsort(order).reshape(np.add(counts, 1))
    corners = [step[::-1] for step in itertools.product((0, 1), repeat=len(counts))]
    return 8.0 * lattice[order], np.array(
        [[numbers[*np.add(at, step)] for step in corners] for at in np.ndindex(*counts)]
    )


@pytest.mark.parametrize(("letter", "counts"), [("e", (3, 2, 2)), ("n", (4, 3))])
def test_toasts_bricks_fill_their_box_and_keep_their_own_values(tmp_path, letter, counts):
    nodes, cells = bricks(counts)
    lines = ["MeshData 5.0", f"NodeList {len(nodes)} 1", *(f"N[{' '.join(map(str, at))}]" for at in nodes)]
    lines += [f"ElementList {len(cells)}", *(f"{letter} {' '.join(map(str, row + 1))}" for row in cells)]
    lines += ["[ParameterList]E", f"Size {len(cells)}", "Param2 MUS", "Data"]
    lines += [f"{0.01 * (k + 1)} 1 1.4" for k in range(len(cells))]
    mesh = fd.io.read_mesh(written(tmp_path, {"a.msh": "\n".join(lines)}))
    np.testing.assert_allclose(mesh.medium(8.0).mua.ravel(), 0.01 * np.arange(1, len(cells) + 1))
    assert (abs(mesh.nodes[mesh.faces] - 4 * np.array(counts)) == 4 * np.array(counts)).all(axis=1).any(axis=1).all()


def test_mixed_elements_of_gmsh_meet_face_to_face(tmp_path):
    nodes, cells = bricks((3, 1, 1))
    first, second, third = cells[:, [0, 1, 3, 2, 4, 5, 7, 6]]
    wedges = second[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]]
    sides = [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
    pyramids = np.c_[third[sides,], np.full(6, len(nodes))]
    blocks = [("triangle", wedges[:, :3]), ("hexahedron", first[None]), ("wedge", wedges), ("pyramid", pyramids)]
    tags = [np.full(len(rows), tag) for tag, (_, rows) in enumerate(blocks)]
    stored = meshio.Mesh(
        np.r_[nodes, [(20, 4, 4)]], blocks, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags}
    )
    meshio.write(tmp_path / "a.msh", stored, "gmsh22", binary=False)
    mesh = fd.io.read_mesh(tmp_path / "a.msh")
    np.testing.assert_allclose(np.bincount(mesh.labels, volumes(mesh)), [0, 512, 512, 512])
    assert len(mesh.faces) == 28


def test_tetrahedra_of_ten_nodes_are_subdivided_however_those_are_numbered(tmp_path):
    nodes, elements = box_mesh((16, 16, 16), 8)
    edges = [(2, 3), (0, 1), (1, 3), (0, 2), (1, 2), (0, 3)]
    places = np.concatenate([nodes[elements - 1], nodes[elements[:, edges] - 1].mean(axis=2)], axis=1)
    points, numbers = np.unique(places.reshape(-1, 3), axis=0, return_inverse=True)
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points / 1000, [("tetra10", numbers.reshape(-1, 10))]))
    mesh = fd.io.read_mesh(tmp_path / "a.vtu", length_unit="m")
    np.testing.assert_allclose(volumes(mesh), np.full(8 * 48, 4**3 / 6))
    np.testing.assert_allclose(mesh.nodes, points)
    assert len(mesh.faces) == 6 * 32


@pytest.mark.parametrize("name", ["out.vtu", "out.vtk"])
def test_a_mesh_is_written_with_its_images_and_read_back(tmp_path, name):
    mesh = replace(fd.io.read_mesh(written(tmp_path, NIRFAST)), mua=[0.01, 0.02, 0.03, 0.04])
    fd.io.write_mesh(tmp_path / name, mesh, {"light": np.arange(5)})
    back = fd.io.read_mesh(tmp_path / name)
    for field in ("nodes", "elements", "mua", "musp", "n", "labels"):
        np.testing.assert_array_equal(getattr(back, field), getattr(mesh, field))
    assert meshio.read(tmp_path / name).point_data["light"].ravel().tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(fd.InputError, match="one value for each"):
        fd.io.write_mesh(tmp_path / name, mesh, {"light": np.ones((3, 3))})


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (NIRFAST | {"a.node": NIRFAST["a.node"][:-10]}, "has only 4. Is that file cut short"),
        (NIRFAST | {"a.elem": "1 2 5\n2 3 5\n"}, "a.elem seems cut short"),
        (NIRFAST | {"a.elem": "1 2 5\n2 3"}, "a.elem, line 2"),
        (NIRFAST | {"a.param": NIRFAST["a.param"][:-19]}, "has 4 rows"),
        (NIRFAST | {"a.param": NIRFAST["a.param"].replace("0.330033", "40")}, "positive musp"),
        (NIRFAST | {"a.param": "stnd_bem\n0.01 0.3 1.33\n"}, "surfaces with no volume"),
        (NIRFAST | {"a.region": "0\n1\n"}, "a.region: labels has shape"),
        ({"a.msh": TOAST[:60]}, "lacks the line ElementList"),
        ({"a.msh": TOAST[: TOAST.index("o 4")]}, "declares 4 elements, but 3 follow"),
        ({"a.msh": TOAST[:-18]}, "declares 5 rows of parameters"),
        ({"a.msh": TOAST.replace("o 4 1", "o 0 1")}, "from 1 to 5"),
        ({"a.msh": TOAST.replace("o 4 1", "z 4 1")}, "type 'z'"),
        ({"a.msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9\n1 0 0"}, "cut short"),
        ({"a.off": "OFF\n4 2 0\n0 0 0\n9 0 0\n0 9 0\n0 0 9\n3 0 1 2\n3 0 1 3\n"}, "surface with no volume"),
        ({"a.msh": "(0 nodes)\n(10 (1 1 4 1 3)(\n0 0 0"}, "cut short"),
        ({"a.node": "4 3 0 0\n", "a.ele": "# nothing\n"}, "a.ele is cut short"),
        ({"a.msh": TOAST.replace("o 4 1", "\0 4 1")}, "type ''"),
        ({"a.msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$NodeData\n0\n99999999999\n$EndNodeData\n"}, "cut short"),
        ({"a.obj": "v 0 0 0\nv 9 0 0\nv 0 9 0\nf 1 2 " + "9" * 30}, "a.obj is damaged"),
        ({"a.wkt": "TIN (((0 0 0, 9 0 0"}, "cannot tell the format"),
        ({"a.png": "x"}, "cannot tell the format"),
    ],
)
def test_a_wrong_file_is_refused_by_name(tmp_path, files, cause, capsys):
    with pytest.raises(fd.InputError, match=cause):
        fd.io.read_mesh(written(tmp_path, files))
    assert capsys.readouterr() == ("", "")


def test_one_lost_element_and_fluorescence_are_named(tmp_path):
    with pytest.warns(UserWarning, match="seems cut short"):
        fd.io.read_mesh(written(tmp_path, NIRFAST | {"a.elem": NIRFAST["a.elem"][:-6]}))
    with pytest.warns(UserWarning, match="fluorescence"):
        fd.io.read_mesh(written(tmp_path, NIRFAST | {"a.param": "fluor\n" + "0.01 0.3 1.33 0.01 0.3 0 0.1 0\n" * 5}))


def test_a_nim_file_gives_its_last_image_or_the_one_that_is_named(tmp_path):
    text = "NIM\nMesh = a.msh\nImageSize = 3\nEndHeader\nImage 0\n1 2 3\nImage 1\n4 5\n6\n"
    path = written(tmp_path, {"a.nim": text, "short.nim": text[:-2]})
    assert (fd.io.read_nim(path).tolist(), fd.io.read_nim(path, 0).tolist()) == ([4, 5, 6], [1, 2, 3])
    with pytest.raises(fd.InputError, match="cut short"):
        fd.io.read_nim(tmp_path / "short.nim")


def test_external_optodes_are_named(tmp_path):
    text = "Dimension 2\nSourceList 1 external\n90 0\nMeasurementList 2\n0 0\n1 1\nLinkList\n1: 1\n"
    with pytest.warns(UserWarning, match="SourceList as external"):
        assert fd.io.read_probe(written(tmp_path, {"a.qm": text}))[1].tolist() == [[False], [True]]


def test_a_toast_mesh_may_have_no_values(tmp_path):
    text = TOAST[: TOAST.index("Data\n")].replace("Size 5", "Size 0") + "Data\n"
    assert fd.io.read_mesh(written(tmp_path, {"a.msh": text})).mua is None


def test_a_field_that_cannot_be_a_coefficient_is_left_out_and_a_stray_nodes_nan_is_not(tmp_path):
    mesh = fd.Mesh([*SQUARE, (90, 0)], [(0, 1, 4), (1, 2, 4)])
    fd.io.write_mesh(tmp_path / "a.vtu", mesh, {"mua": [*[0.01] * 5, np.nan], "musp": [1, -1]})
    with pytest.warns(UserWarning, match="its field 'musp' is left out"):
        back = fd.io.read_mesh(tmp_path / "a.vtu")
    assert back.musp is None and (back.mua == 0.01).all()
