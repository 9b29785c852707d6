"""A toolbox's files, from `inspect` to a result on the mesh."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from exact import rim
from scipy.spatial import Delaunay

import fastdot as fd
from fastdot.cli import main

NODES = np.concatenate([[(0, 0)], *(rim(r, round(3 * r), r) for r in range(2, 21, 2))])
CORE = np.hypot(*(NODES - (7, 0)).T) < 5


@pytest.fixture
def fastdot(tmp_path, monkeypatch, capsys, unrendered):
    """A NIRFAST set `disc` lies in the current folder."""
    monkeypatch.chdir(tmp_path)
    np.savetxt("disc.node", np.c_[np.hypot(*NODES.T) > 19, NODES, 0 * CORE], "%g")
    np.savetxt("disc.elem", Delaunay(NODES).simplices + 1, "%d")
    np.savetxt("disc.param", np.tile([0.01, 0.330033, 1.33], (len(NODES), 1)), header="stnd", comments="")
    np.savetxt("disc.region", CORE, "%d")
    np.savetxt("disc.source", np.c_[1:13, rim(20, 12), np.full(12, 2.355)], "%g", header="num x y fwhm", comments="")
    np.savetxt("disc.meas", np.c_[1:13, rim(20, 12, 0.36)], "%g", header="num x y", comments="")
    links = [(s + 1, d + 1, (s - d) % 12 > 1) for s, d in np.ndindex(12, 12)]
    np.savetxt("disc.link", links, "%d", header="source detector active", comments="")

    def run(line, status=0):
        assert main(line.split()) == status, capsys.readouterr()
        return capsys.readouterr()

    return run


@pytest.mark.parametrize("name", ["disc.node", "disc.link", "disc"])
def test_inspect_writes_a_case_that_runs_with_the_sets_optodes_widths_and_links(fastdot, name):
    Path("case.toml").write_text(fastdot(f"inspect {name}").out)
    fastdot("simulate case.toml --out sim")
    data = fd.load("sim/data.npz")
    assert (
        np.isfinite(data.values).sum() == 120
        and np.isnan(data.values[0, 0, 1])
        and data.probe.source_width == pytest.approx(1, rel=1e-3)
    )
    expected = fd.simulate(fd.io.read_mesh("disc").medium(), data.probe, pairs=np.isfinite(data.values[0]))
    np.testing.assert_allclose(data.values, expected.values, rtol=1e-5)


def test_a_scan_beside_its_mesh_is_inverted_on_it_and_written_on_its_nodes(fastdot):
    probe, pairs = fd.io.read_probe("disc", 100)
    truth = replace(fd.io.read_mesh("disc"), mua=np.where(CORE, 0.03, 0.01))
    values = fd.simulate(truth.medium(), probe, pairs=pairs).values[0]
    values = values * (1 + 0.005 * np.random.default_rng(0).standard_normal((*values.shape, 2)) @ [1, 1j])
    rows = [(s + 1, d + 1, 1, abs(values[d, s]), -np.angle(values[d, s], deg=True)) for s, d in np.argwhere(pairs.T)]
    np.savetxt("scan.paa", rows, "%g", header="source detector active amplitude phase", comments="")
    Path("disc.region").unlink()
    Path("case.toml").write_text(text := fastdot("inspect scan.paa").out)
    assert tomllib.loads(text)["medium"] == {"mesh": "disc.node"}
    fastdot("invert case.toml --out fit")
    assert np.corrcoef(fd.io.read_mesh("fit/mesh.vtu").mua, truth.mua)[0, 1] > 0.7


def test_tissues_go_by_the_meshs_own_labels(fastdot):
    tissues = "".join(f"[[tissue]]\nlabel = {k}\nmua = {0.01 + 0.02 * k}\nmusp = 1\n" for k in (0, 1))
    text = '[grid]\nspacing = 1\n[medium]\nmesh = "disc"\n[probe]\nfile = "disc"\nfrequencies_mhz = 0\n'
    Path("case.toml").write_text(text + tissues)
    fastdot("simulate case.toml --out sim")
    data, medium = fd.load("sim/data.npz"), replace(fd.io.read_mesh("disc"), mua=0.01 + 0.02 * CORE, musp=1).medium(1)
    np.testing.assert_allclose(
        data.values, fd.simulate(medium, data.probe, pairs=np.isfinite(data.values[0])).values, rtol=1e-5
    )
    Path("case.toml").write_text(text + tissues[: len(tissues) // 2])
    assert "the label 1, for which there is no [[tissue]]" in fastdot("simulate case.toml --out no", 2).err


def test_a_spectral_mesh_is_simulated_at_each_of_its_wavelengths(fastdot):
    header = "spec\nHbO\nS-Amplitude\nS-Power"
    np.savetxt("disc.param", np.tile([0.05, 1, 0], (len(NODES), 1)), header=header, comments="")
    Path("disc.excoef").write_text("HbO\n690 0.1\n830 0.2\n")
    Path("case.toml").write_text(fastdot("inspect disc.node").out)
    fastdot("simulate case.toml --out sim")
    data, medium = fd.load("sim/data-830nm.npz"), replace(fd.io.read_mesh("disc"), mua=0.01, musp=1).medium()
    np.testing.assert_allclose(
        data.values, fd.simulate(medium, data.probe, pairs=np.isfinite(data.values[0])).values, rtol=1e-5
    )


def test_a_bare_mesh_in_metres_is_refused_and_then_runs_with_its_unit(fastdot):
    fd.io.write_mesh("bare.vtu", fd.Mesh(NODES / 1000, Delaunay(NODES).simplices))
    assert "metres" in fastdot("inspect bare.vtu", 2).err
    Path("case.toml").write_text(fastdot("inspect bare.vtu --length-unit m").out)
    fastdot("simulate case.toml --out sim")
    assert fd.load("sim/data.npz").probe.distances.item() == pytest.approx(30, abs=1)


def test_toasts_set_is_found_from_its_probe(fastdot, public_data):
    case = tomllib.loads(fastdot(f"inspect {public_data.resolve()}/toast_formats/circle25_32x32.qm").out)
    assert case["medium"]["mesh"].endswith("circle25_32.msh") and case["probe"]["file"].endswith(".qm")


def test_a_scan_is_still_inspected_if_the_mesh_beside_it_is_incomplete(fastdot):
    Path("disc.elem").unlink()
    np.savetxt("a.paa", np.ones(144))
    said = fastdot("inspect a.paa --frequency-mhz 0")
    assert "passed over" in said.err and tomllib.loads(said.out)["medium"]["region"]["radius"] == 20
