"""Choosing one of a file's wavelengths."""

from collections.abc import Sequence

from fastdot.errors import InputError
from fastdot.problem.checks import number
from fastdot.storage import PathLike

# A wavelength that was rounded to whole nm still names its channel.
TOLERANCE_NM = 0.5


def choose_wavelength(path: PathLike, available: Sequence[float], wanted: float | None) -> float | None:
    """The one of the file's wavelengths that is meant, or None if the file names none."""
    nm = None if wanted is None else number(wanted, "wavelength", least=0)
    if not available:
        return None
    listed = ", ".join(f"{each:g}" for each in available)
    if nm is None:
        if len(available) > 1:
            raise InputError(f"{path} has several wavelengths: {listed} nm. Name one as wavelength.")
        return available[0]
    nearest = min(available, key=lambda each: abs(each - nm))
    if abs(nearest - nm) > TOLERANCE_NM:
        raise InputError(f"{path} has no wavelength of {nm:g} nm. It has {listed} nm.")
    return nearest
