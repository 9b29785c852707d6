"""A case file's chromophores: amounts in place of an absorption, and what to solve for."""

from collections.abc import Iterable, Mapping
from typing import Any

from fastdot.case.document import Document
from fastdot.case.schema import AMOUNTS
from fastdot.errors import InputError
from fastdot.spectra import absorption, unmix

_BUILT_IN = "hbo", "hbr", "water", "lipid"


def mixed(case: Document, place: str, amounts: Mapping[str, Any], nm: float | None) -> float:
    """The absorption of the amounts that the table at this `place` gives."""
    spectra = case.spectra
    with case.within(f"{place} mua"):
        if nm is None:
            raise InputError("amounts need a wavelength: give wavelength under [data], or wavelengths_nm under [probe]")
        _check_names(amounts, spectra)
        return float(absorption(nm, spectra=spectra, **amounts))


def unmixing(case: Document, wavelengths: Iterable[float]) -> dict[str, Any]:
    """The arguments of `unmix`, tried on these wavelengths. Empty if nothing is solved for.

    The amounts that [medium] gives are known, unless they are solved for or [unmix] has its own.
    """
    table, mua = case.tables.get("unmix", {}), case.tables["medium"].get("mua")
    if not (names := [name.lower() for name in table.get("solve_for", ["hbo", "hbr"])]):
        return {}
    known = {name: mua[name] for name in mua if name not in names} if AMOUNTS.accepts(mua) else {}
    known, spectra = known | table.get("known", {}), case.spectra
    with case.within("[unmix]"):
        _check_names([*names, *known], spectra)
        try:
            unmix(dict.fromkeys(wavelengths, 0.0), names, spectra=spectra, **known)
        except InputError as error:
            raise InputError(f"{str(error).rstrip('.')}. With solve_for = [], nothing is unmixed.") from error
    return {"solve_for": names, "spectra": spectra, **known}


def _check_names(given: Iterable[str], spectra: Mapping[str, Any]) -> None:
    names = list(dict.fromkeys([*_BUILT_IN, *spectra]))
    if stray := [name for name in given if name not in names]:
        raise InputError(
            f"{stray[0]} is no known chromophore: those are {', '.join(names)}. Add a [[spectrum]] for it."
        )
