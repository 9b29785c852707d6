"""Reading a Redbird `cfg`, before or after its `meshprep`, and refusing what has no counterpart here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastdot.errors import InputError
from fastdot.problem.checks import number, numbers, require
from fastdot.problem.probe import HIGHEST_MHZ
from fastdot.problem.simplices import Simplices

_DEFAULT_INDEX = 1.37  # Redbird's, where `prop` or `bulk` gives none
_UNSUPPORTED = {
    "wide-field sources": ("widesrc", "widesrcid"),
    "wide-field detectors": ("widedet", "widedetid"),
    "Monte Carlo runs": ("nphoton",),
    "time-domain runs": ("tstep",),
    "microwave (Helmholtz) problems": ("helmholtz", "bulkprop"),
}


@dataclass(frozen=True)
class Tissues:
    """Rows of (μa, μs′), which of them holds at each corner of each element, and the refractive index.

    `numbers` are the rows' own in `prop`.
    """

    table: np.ndarray
    rows: np.ndarray
    n: float
    labelled: bool
    numbers: np.ndarray

    def of(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """These elements' (μa, μs′), and their labels if they have any."""
        rows = self.rows[elements]
        return self.table[rows].mean(axis=1), self.numbers[rows.max(axis=1)] if self.labelled else None


def refusal(what: str, cause: str) -> InputError:
    return InputError(f"{what} are not supported ({cause}). Use Redbird's own runforward for this.")


def by_wavelength(cfg: Any) -> dict[Any, dict[str, Any]]:
    """For each wavelength, or for None, the entries of `cfg` that are set, with its own in place of dictionaries."""
    if not isinstance(cfg, Mapping):
        hint = " meshprep returns (cfg, sd): pass the first." if isinstance(cfg, tuple) else ""
        raise InputError(f"cfg must be a dictionary, not {type(cfg).__name__}.{hint}")
    given = {key: value for key, value in cfg.items() if not _is_unset(value)}
    for what, keys in _UNSUPPORTED.items():
        if found := [key for key in keys if key in given]:
            raise refusal(what, f"cfg has {found[0]!r}")
    for key, kind in (("srctype", "sources"), ("dettype", "detectors")):
        if str(given.get(key, "pencil")) not in ("pencil", "isotropic"):
            raise refusal(f"wide-field {kind}", f"cfg[{key!r}] is {given[key]!r}")
    if not isinstance(bulk := given.get("bulk", {}), Mapping):
        raise InputError(f"cfg['bulk'] must be a dictionary, not {type(bulk).__name__}")
    if "epsilon" in bulk or "sigma" in bulk:
        raise refusal("microwave (Helmholtz) problems", "cfg['bulk'] has 'epsilon' or 'sigma'")
    if not isinstance(given.get("prop"), Mapping):
        common = {key: _common(given[key], key) for key in ("omega", "reff") if isinstance(given.get(key), Mapping)}
        return {None: given | common}
    if "param" in given and "evol" not in given:
        raise InputError("chromophores (cfg['param']) are not supported. Let Redbird's meshprep make 'prop' of them.")
    return {wavelength: _at(given, wavelength) for wavelength in given["prop"]}


def _is_unset(value: Any) -> bool:
    empty = not value if isinstance(value, list | tuple | Mapping) else getattr(value, "size", 1) == 0
    return value is None or value is False or empty


def _at(cfg: dict[str, Any], wavelength: Any) -> dict[str, Any]:
    own = {"by_wavelength": True}
    for key in ("prop", "omega", "reff"):
        if isinstance(entries := cfg.get(key), Mapping):
            if wavelength not in entries:
                raise InputError(f"cfg[{key!r}] has no entry for the wavelength {wavelength!r} of cfg['prop']")
            own[key] = entries[wavelength]
    return cfg | own


def _common(by_wavelength: Mapping[Any, Any], key: str) -> Any:
    """What `meshprep` gave to each wavelength, now that `prop` no longer says which one is meant."""
    first, *others = by_wavelength.values()
    if not all(np.array_equal(first, other) for other in others):
        raise InputError(
            f"cfg[{key!r}] differs between the wavelengths {', '.join(map(str, by_wavelength))}, and cfg['prop'] is "
            f"that of one. Give its entry as cfg[{key!r}]."
        )
    return first


def _table(cfg: dict[str, Any], key: str, columns: range, row: str) -> np.ndarray:
    """A checked entry with one `row` after another."""
    if key not in cfg:
        raise InputError(f"cfg has no {key!r}: it needs rows of {row}")
    array = np.atleast_2d(numbers(cfg[key], f"cfg[{key!r}]"))
    if array.ndim != 2 or array.shape[1] not in columns:
        raise InputError(f"cfg[{key!r}] has shape {array.shape}, but it needs rows of {row}")
    require(np.isfinite(array), array, f"cfg[{key!r}]", "finite")
    return array


def _indices(array: np.ndarray, key: str, first: int, last: int, meaning: str) -> np.ndarray:
    good = (array >= first) & (array <= last) & (array == np.rint(array))
    require(good, array, f"cfg[{key!r}]", f"{meaning}, from {first} to {last}")
    return array.astype(np.int64)


def mesh(cfg: dict[str, Any]) -> Simplices:
    nodes = _table(cfg, "node", range(3, 5), "x, y, z")[:, :3]
    elements = _table(cfg, "elem", range(4, 6), "a tetrahedron's four nodes, and perhaps its label")[:, :4]
    return Simplices(nodes, _indices(elements, "elem", 1, len(nodes), "a node's number") - 1)


def frequency_mhz(cfg: dict[str, Any]) -> float:
    omega = number(cfg.get("omega", 0), "cfg['omega']", least=0)
    if (frequency := omega / (2e6 * np.pi)) > HIGHEST_MHZ:
        raise InputError(f"cfg['omega'] is {omega:g} rad/s, or {frequency:g} MHz: far too high for diffuse light")
    return frequency


def tissues(cfg: dict[str, Any], mesh: Simplices) -> Tissues:
    """`prop` has a row for each node, for each element, or for each label of `seg`."""
    prop = _table(cfg, "prop", range(2, 5), "μa, μs, g, n")
    labelled = len(prop) not in (len(mesh.nodes), len(mesh.elements))
    chosen = _labels(cfg, mesh, len(prop)) if labelled else np.arange(len(prop))
    used = np.bincount(chosen, minlength=len(prop)) > 0
    musp = prop[:, 1] * (1 - prop[:, 2]) if prop.shape[1] > 2 else prop[:, 1]
    if (wrong := np.flatnonzero(used & ((prop[:, 0] < 0) & labelled | (musp <= 0)))).size:
        hint = " Row 0 is the outside, so labels start at 1." if labelled and not wrong[0] else ""
        raise InputError(
            f"row {wrong[0]} of cfg['prop'] gives μa = {prop[wrong[0], 0]:g} and μs′ = {musp[wrong[0]]:g}, "
            f"but tissue must scatter, and its absorption cannot be negative.{hint}"
        )
    n = prop[used, 3] if prop.shape[1] > 3 else np.array([_DEFAULT_INDEX])
    chosen = (np.cumsum(used) - 1)[chosen]
    by_element = len(chosen) == len(mesh.elements)
    rows = np.broadcast_to(chosen[:, None], mesh.elements.shape) if by_element else chosen[mesh.elements]
    table = np.column_stack([prop[used, 0], musp[used]])
    return Tissues(table, rows, _shared(n, "refractive indices", "n in cfg['prop']"), labelled, np.flatnonzero(used))


def _labels(cfg: dict[str, Any], mesh: Simplices, count: int) -> np.ndarray:
    if "seg" in cfg:
        key, labels = "seg", numbers(cfg["seg"], "cfg['seg']").ravel()
    elif np.shape(cfg["elem"])[-1] > 4:
        key, labels = "elem", np.atleast_2d(cfg["elem"])[:, 4]
    elif count == 2:
        return np.ones(len(mesh.elements), np.int64)
    else:
        raise InputError(
            f"cfg has no 'seg' to choose among the {count} rows of cfg['prop']. Give a label for each element, "
            f"or a row for each of the {len(mesh.nodes)} nodes."
        )
    if len(labels) not in (len(mesh.nodes), len(mesh.elements)):
        raise InputError(
            f"cfg['seg'] has {len(labels)} labels, "
            f"but the mesh has {len(mesh.elements)} elements and {len(mesh.nodes)} nodes"
        )
    return _indices(labels, key, 0, count - 1, "a label that names a row of cfg['prop']")


def _shared(values: np.ndarray, what: str, name: str) -> float:
    if np.ptp(values) > 1e-6:  # more than single precision's rounding
        raise refusal(f"differing {what}", f"{name} runs from {values.min():g} to {values.max():g}")
    return float(values.flat[0])


def effective_reflectance(cfg: dict[str, Any]) -> float | None:
    """`reff`, if the user or `meshprep` has set it."""
    if "reff" not in cfg:
        return None
    reff = numbers(cfg["reff"], "cfg['reff']")
    require((reff >= 0) & (reff < 1), reff, "cfg['reff']", "at least 0 and below 1")
    return _shared(reff, "reflectances of the surface", "cfg['reff']")


def bulk_index(cfg: dict[str, Any], n: float) -> float:
    """The refractive index that sets the surface's reflection: `bulk` overrules the tissue's."""
    return number(cfg["bulk"].get("n", _DEFAULT_INDEX), "cfg['bulk']['n']", least=1) if "bulk" in cfg else n


def optodes(cfg: dict[str, Any], prefix: str, mesh: Simplices, tissues: Tissues) -> np.ndarray:
    """Where the optodes "src" or "det" act: one transport length along their directions."""
    key = prefix + "pos"
    if prefix == "det" and key not in cfg:
        return np.zeros((0, 3))
    if key in cfg and numbers(cfg[key], f"cfg[{key!r}]").shape[-1:] == (6,):
        raise refusal("line sources and detectors", f"cfg[{key!r}] has six columns")
    positions = _table(cfg, key, range(3, 5), "x, y, z")[:, :3]
    pointing = prefix + "dir" if prefix + "dir" in cfg else "srcdir"
    directions = _table(cfg, pointing, range(3, 5), "a direction's x, y, z")[:, :3]
    if len(directions) not in (1, len(positions)):
        raise InputError(
            f"cfg[{pointing!r}] has {len(directions)} directions for the {len(positions)} rows of cfg[{key!r}]. "
            "Give one for all, or one for each."
        )
    return positions + directions / np.reshape(_attenuation(cfg, mesh, tissues, positions), (-1, 1))


def _attenuation(cfg: dict[str, Any], mesh: Simplices, tissues: Tissues, positions: np.ndarray) -> float | np.ndarray:
    """μa + μs′ as Redbird takes it: one for all optodes, or that of the label under each.

    The second needs `ltrlabel`, which `meshprep` makes if it finds no `reff`, one `prop`, and several labels outside.
    """
    totals = tissues.table.sum(axis=1)
    on_face = (mesh.elements[mesh.owners][:, :, None] == mesh.faces[:, None]).any(axis=2)
    exposed = np.where(on_face, tissues.rows[mesh.owners], -1).max(axis=1)
    if tissues.labelled and "ltrlabel" in cfg:
        lengths = numbers(cfg["ltrlabel"], "cfg['ltrlabel']").ravel()
        under = lengths.take(tissues.numbers[exposed[mesh.nearest_faces(positions)]], mode="clip")
        if (np.isfinite(under) & (under > 0)).all():
            return 1 / under
    elif tissues.labelled and np.ptp(exposed) and not cfg.keys() & {"reff", "by_wavelength"}:
        return totals[exposed[mesh.nearest_faces(positions)]]
    bulk = {key: number(value, f"cfg['bulk'][{key!r}]") for key, value in cfg.get("bulk", {}).items()}
    if musp := bulk.get("musp") or (bulk.get("dcoeff") and 1 / (3 * bulk["dcoeff"])):
        return number(bulk.get("mua", 0) + musp * (1 - bulk.get("g", 0)), "μa + μs′ of cfg['bulk']", least=1e-6)
    first = np.ravel(cfg["face"])[0] - 1 if "face" in cfg else mesh.faces.min()
    return totals[tissues.rows.flat[np.argmax(mesh.elements == first)]]
