"""What `fastdot inspect` says of a mesh, and the files of a toolbox's set that belong together."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import fastdot as fd
from fastdot.case.starter import USUAL_MHZ, USUAL_TISSUE, quick_spacing
from fastdot.cli import summaries
from fastdot.io.mesh import is_mesh, mesh_files, mesh_wavelengths

_PROBE_ENDINGS = (".qm", ".link", ".source", ".meas")
_APART = 30.0  # mm between the two optodes that stand in for a probe
_SLACK = 4.0  # mm that a mesh's own optodes may lie beyond it


def is_set(file: Path) -> bool:
    return file.suffix.lower() in _PROBE_ENDINGS or is_mesh(file)


def starter(given: Mapping[str, Any], anatomy: Path | None) -> tuple[list[str], dict[str, Any]]:
    """The comments and the tables of a case for `fastdot simulate`, from a mesh or from its probe."""
    if is_mesh(given["file"]):
        file = mesh_files(given["file"])[0]
        layout = given.get("mesh") or _beside(file, ".source" if file.suffix == ".node" else ".qm")
    elif found := anatomy or mesh_beside(given["file"]):
        file, layout = found, given["file"]
    else:
        raise fd.InputError(f"{given['file']} holds optodes, but no one mesh lies beside it. Name it as --anatomy.")
    mesh, comments, medium = tissue(file, given)
    probe: dict[str, Any] = {"frequencies_mhz": [given.get("frequency_mhz", USUAL_MHZ)]}
    probe |= {key: given[key] for key in ("source_width", "detector_width") if key in given}
    if wavelengths := mesh_wavelengths(file):
        probe["wavelengths_nm"] = [given["wavelength"]] if "wavelength" in given else wavelengths
    if layout:
        optodes, pairs = fd.io.read_probe(layout)
        comments.append(f"{layout.name}: {pairs.shape[1]} sources, {len(pairs)} detectors and {pairs.sum()} links")
        probe = {"file": layout} | probe
    else:
        probe = _two_optodes(mesh) | probe
    wide = layout and any(map(np.any, optodes.widths))
    comments += [
        "",
        "Save this as a case file in the current folder, for `fastdot simulate` or `fastdot sensitivity`. Check:",
        *([] if layout else ["- the optodes, which are two points of the surface; --mesh FILE.qm gives TOAST++'s"]),
        *(["- mua, musp and n, which are those of typical tissue"] if "mua" in medium else []),
        "- frequencies_mhz, which no mesh holds",
        *([] if wide else ["- source_width and detector_width under [probe], in mm, unless the optodes are points"]),
        "",
        "For the diffusion equation's own values, give accuracy = 0.02 under [simulate].",
    ]
    return comments, {"grid": {"spacing": _round(mesh)}, "medium": medium, "probe": probe}


def tissue(file: Path, given: Mapping[str, Any]) -> tuple[fd.Mesh, list[str], dict[str, Any]]:
    """The mesh, what there is to say of it, and its [medium]."""
    unit, wavelengths = {key: given[key] for key in ["length_unit"] if key in given}, mesh_wavelengths(file)
    mesh = fd.io.read_mesh(file, **unit)
    sides = " x ".join(f"{side:.3g}" for side in np.ptp(mesh.nodes[mesh.faces], axis=(0, 1)))
    lines = [f"{file.name}: a {str(mesh).strip('<>').replace('Mesh', 'mesh')}. It spans {sides} mm."]
    for name in ("mua", "musp", "n"):
        if (values := getattr(mesh, name)) is not None:
            lines.append(f"  {name}: {' to '.join(dict.fromkeys(f'{x:.4g}' for x in (values.min(), values.max())))}")
    if mesh.labels is not None and len(labels := np.unique(mesh.labels)) > 1:
        lines.append(f"  labels: {summaries.listed(labels[:20].tolist())}" + ", ..." * (len(labels) > 20))
    if wavelengths:
        lines.append(f"  wavelengths: {summaries.listed(wavelengths)} nm")
    lacking = {key: value for key, value in USUAL_TISSUE.items() if getattr(mesh, key) is None and not wavelengths}
    return mesh, lines, {"mesh": file} | unit | lacking


def under(probe: fd.Probe, layout: Path | None, anatomy: Path | None) -> tuple[list[str], dict[str, Any]] | None:
    """The comments, [grid] and [medium] for a scan: of the mesh that is named, or of one that lies with its optodes."""
    if not (file := anatomy or (layout and mesh_beside(layout))):
        return None
    try:
        mesh, lines, medium = tissue(file, {})
    except fd.InputError as error:
        if anatomy:
            raise
        warnings.warn(f"the mesh beside the optodes is passed over: {error}", stacklevel=1)
        return None
    points = np.concatenate([probe.sources, probe.detectors])
    low, high = mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)
    if not anatomy and (points.shape[1] != len(low) or abs(points - np.clip(points, low, high)).max() > _SLACK):
        return None
    return lines, {"grid": {"spacing": quick_spacing(high - low)}, "medium": medium}


def mesh_beside(layout: Path) -> Path | None:
    if layout.suffix.lower() == ".qm":
        return _beside(layout, ".msh")
    stem = layout.with_suffix("") if layout.suffix in _PROBE_ENDINGS else layout
    return node if (node := Path(f"{stem}.node")).exists() else None


def _beside(file: Path, ending: str) -> Path | None:
    """The file of the same name. TOAST++'s often differ, so there one name may begin the other, or be the only one."""
    if (same := file.with_suffix(ending)).exists() or ending == ".source":
        return same if same.exists() else None
    found = sorted(file.parent.glob(f"*{ending}"))
    found = [each for each in found if each.stem.startswith(file.stem) or file.stem.startswith(each.stem)] or found
    return found[0] if len(found) == 1 else None


def _two_optodes(mesh: fd.Mesh) -> dict[str, Any]:
    centres = mesh.nodes[mesh.faces].mean(axis=1)
    source = centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()]
    detector = centres[abs(np.linalg.norm(centres - source, axis=1) - _APART).argmin()]
    return {"sources": [source.round(2).tolist()], "detectors": [detector.round(2).tolist()]}


def _round(mesh: fd.Mesh) -> float:
    """The default spacing, before it gave way to the mesh's sides."""
    return round(4 * float(np.median(mesh.grid().spacing))) / 4
