"""Absorption from chromophores, and chromophores from absorption at several wavelengths."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import InputError
from fastdot.problem.checks import number, numbers, require

# By name: wavelengths in nm, and the absorption there of one unit of the chromophore, in 1/mm.
Spectra = Mapping[str, tuple[ArrayLike, ArrayLike] | Mapping[float, float]]
_Table = dict[str, tuple[np.ndarray, np.ndarray]]

# Every 2 nm from 600 to 1000, for the natural logarithm: haemoglobin in 1e-7/mm for 1 µM, as S. Prahl compiled it;
# pure water and pure lipid in 1e-6/mm, the latter by R. L. P. van Veen and others. All as NIRFAST tabulates them.
_PUBLISHED = {
    "hbo": """
        7370 6135 4901 4121 3794 3468 3142 2816 2556 2363 2169 1976 1783 1630 1517 1405 1292 1180 1103 1060 1018 976 933
        899 873 848 822 796 772 750 736 723 710 697 686 677 668 658 649 643 639 636 632 628 632 636 639 643 649 659 668
        677 686 697 710 723 736 749 765 783 801 820 838 858 878 898 918 939 964 996 1027 1058 1090 1123 1158 1193 1228
        1263 1294 1322 1350 1377 1405 1434 1466 1497 1528 1560 1587 1611 1635 1659 1683 1704 1723 1741 1759 1778 1811
        1859 1879 1907 1925 1944 1971 1990 2008 2027 2043 2076 2110 2143 2176 2203 2223 2243 2263 2284 2306 2330 2354
        2378 2402 2418 2427 2437 2446 2455 2471 2493 2515 2537 2559 2576 2587 2598 2609 2620 2632 2645 2658 2671 2683
        2695 2704 2713 2722 2731 2741 2750 2759 2768 2777 2785 2790 2796 2801 2807 2812 2815 2819 2823 2826 2825 2820
        2814 2809 2803 2800 2798 2796 2794 2792 2788 2780 2773 2765 2758 2750 2741 2731 2722 2713 2702 2689 2676 2663
        2650 2635 2616 2598 2579 2561 2539 2513 2487 2461 2436 2410 2384 2358
    """,
    "hbr": """
        33802 31372 28943 26515 24130 21749 19786 17876 16915 15953 14992 14263 13603 12943 12360 11858 11356 10895
        10599 10303 10007 9711 9416 9132 8884 8637 8389 8141 7894 7646 7431 7232 7033 6835 6636 6437 6238 6051 5883 5714
        5545 5377 5208 5040 4871 4726 4607 4489 4370 4252 4132 4010 3887 3764 3647 3548 3449 3349 3250 3151 3054 2960
        2866 2772 2655 2538 2538 2538 2537 2534 2570 2675 2781 2916 3070 3236 3490 3551 3594 3594 3566 3474 3361 3248
        3135 3021 2907 2794 2680 2567 2477 2386 2295 2205 2123 2052 1980 1909 1849 1802 1754 1713 1697 1682 1666 1651
        1639 1627 1615 1603 1598 1597 1597 1597 1596 1596 1596 1595 1595 1595 1595 1594 1594 1593 1593 1592 1592 1591
        1591 1595 1599 1603 1608 1612 1616 1626 1635 1645 1654 1664 1673 1681 1689 1696 1704 1713 1721 1729 1738 1746
        1755 1762 1767 1773 1778 1784 1789 1793 1792 1791 1790 1790 1789 1779 1769 1759 1733 1699 1665 1631 1597 1563
        1521 1476 1432 1387 1344 1310 1277 1244 1210 1177 1141 1090 1039 989 956 926 897 863 828 793 758 723 687 652 617
        582 547 511 476
    """,
    "water": """
        230 238 245 251 256 260 264 268 271 273 275 277 279 281 282 284 286 288 290 293 296 299 304 308 314 320 327 335
        343 352 361 369 378 386 394 401 408 413 417 420 423 426 431 438 447 460 477 499 526 559 600 648 703 766 834 908
        987 1070 1158 1249 1344 1441 1540 1640 1742 1843 1942 2039 2133 2222 2305 2382 2451 2511 2561 2600 2628 2644
        2650 2648 2637 2619 2596 2567 2534 2498 2459 2420 2380 2341 2303 2265 2228 2193 2159 2127 2097 2069 2043 2020
        2000 1983 1971 1966 1970 1986 2015 2065 2139 2246 2391 2569 2737 2842 2881 2907 2962 3050 3168 3310 3471 3645
        3825 4000 4162 4300 4409 4492 4560 4618 4676 4741 4819 4917 5042 5200 5386 5548 5625 5621 5598 5612 5669 5764
        5891 6043 6214 6391 6557 6699 6800 6855 6894 6953 7073 7291 7644 8158 8860 9774 10927 12304 13732 15010 16133
        17296 18669 20293 22174 24319 26737 29401 32151 34796 37143 39000 40236 40972 41389 41671 42000 42512 43161
        43854 44498 45000 45266 45194 44691 43859 43000 42358 41917 41597 41318 41000 40562 39923 39003 37722 36000
    """,
    "lipid": """
        466 479 487 480 470 464 454 427 423 437 430 433 438 426 426 428 437 440 420 433 452 449 460 464 464 471 467 457
        438 424 418 413 419 439 452 450 457 463 446 422 406 387 370 366 354 342 335 328 321 327 323 319 326 318 310 315
        321 321 334 351 367 383 401 430 463 499 535 564 589 616 654 707 768 837 908 972 1030 1089 1155 1227 1278 1290
        1249 1153 1021 871 719 596 515 451 409 378 360 355 349 346 347 352 369 387 403 424 442 467 497 527 567 594 615
        654 691 724 758 786 799 803 801 785 764 751 726 703 685 669 651 637 632 633 647 662 674 690 724 786 860 938 1022
        1133 1264 1430 1636 1867 2121 2414 2754 3116 3491 3833 4121 4384 4633 4915 5267 5721 6316 7046 7837 8621 9354
        10000 10650 11330 12000 12600 12990 13100 12830 12180 11260 10080 8754 7446 6250 5234 4445 3799 3274 2852 2504
        2242 2047 1917 1808 1693 1589 1528 1491 1431 1408 1421 1417 1406 1441 1524 1607 1716 1891 2087 2272 2464 2654
    """,
}
_SHARES = ("water", "lipid")
_BUILT_IN: _Table = {
    name: (np.linspace(600, 1000, 201), np.array(text.split(), float) * (1e-6 if name in _SHARES else 1e-7))
    for name, text in _PUBLISHED.items()
}

# Published spectra differ by more than 0.5%. Past this condition number, that alone is as large as the answer.
_WORST_CONDITION = 200


def absorption(
    wavelength_nm: ArrayLike,
    *,
    hbo: ArrayLike = 0,
    hbr: ArrayLike = 0,
    water: ArrayLike = 0,
    lipid: ArrayLike = 0,
    spectra: Spectra | None = None,
    **others: ArrayLike,
) -> Any:
    """μa in 1/mm, from oxy- and deoxyhaemoglobin in µM and the volume shares of water and lipid.

    All are numbers, or arrays that broadcast together. `spectra` replaces spectra, or adds some whose amounts are
    then given by their names: `absorption(800, ink=0.1, spectra={"ink": ([700, 900], [0.05, 0.04])})`.
    """
    nm = numbers(wavelength_nm, "wavelength_nm")
    require(np.isfinite(nm) & (nm > 0), nm, "wavelength_nm", "positive and finite")
    table = _table(spectra)
    amounts = _amounts(table, {"hbo": hbo, "hbr": hbr, "water": water, "lipid": lipid} | others)
    return _plain(np.zeros(_common_shape({"wavelength_nm": nm} | amounts)) + _mixed(table, nm, amounts))


def unmix(
    mua_by_wavelength: Mapping[float, ArrayLike],
    solve_for: str | Iterable[str] = ("hbo", "hbr"),
    *,
    spectra: Spectra | None = None,
    **known: ArrayLike,
) -> dict[str, Any]:
    """The amounts of the chromophores in `solve_for`, by least squares, from μa at each wavelength in nm.

    `known` are the amounts of others, as `absorption` takes them; the rest are 0. Each μa is a number or an image.
    The answer is linear in them, so noise can make an amount negative, and a change of μa gives a change of amounts.
    """
    if not isinstance(mua_by_wavelength, Mapping) or not mua_by_wavelength:
        raise InputError("mua_by_wavelength must be a dict of μa by wavelength, such as {690: 0.012, 830: 0.010}")
    table = _table(spectra)
    names = list(solve_for) if isinstance(solve_for, Iterable) and not isinstance(solve_for, str) else [solve_for]
    _check_names(table, names)
    if not names or len(set(names)) < len(names):
        raise InputError(f"solve_for must name at least one chromophore, and each only once, not {names}")
    if both := [name for name in names if name in known]:
        raise InputError(f"{both[0]} is in solve_for, and its amount is given too. Keep one.")
    nm = np.array([number(each, "each wavelength", least=0) for each in mua_by_wavelength])
    images = {f"mua at {key} nm": numbers(mua, f"mua at {key} nm") for key, mua in mua_by_wavelength.items()}
    for name, image in images.items():
        require(~np.isinf(image), image, name, "finite or NaN")
    amounts = _amounts(table, known)
    shape = _common_shape(images | amounts)
    rest = [
        np.broadcast_to(image - _mixed(table, each, amounts), shape)
        for each, image in zip(nm, images.values(), strict=True)
    ]
    return dict(zip(names, map(_plain, np.tensordot(_inverse(table, nm, names), rest, 1)), strict=True))


def _inverse(table: _Table, nm: np.ndarray, names: list[str]) -> np.ndarray:
    """The matrix that takes μa at these wavelengths to the amounts."""
    matrix = np.column_stack([_coefficient(table, name, nm) for name in names])
    listed, wanted = ", ".join(f"{each:g}" for each in nm), ", ".join(names)
    if len(nm) < len(names):
        raise InputError(
            f"too few wavelengths: {len(names)} chromophores ({wanted}) take at least {len(names)}, and there is only "
            f"{listed} nm. Solve for fewer, and give the others' amounts."
        )
    norms = np.linalg.norm(matrix, axis=0)
    if not norms.all() or np.linalg.cond(matrix / norms) > _WORST_CONDITION:
        raise InputError(
            f"the wavelengths {listed} nm cannot tell {wanted} apart, for their spectra are too alike there. "
            "Use wavelengths that lie farther apart, or solve for fewer and give the others' amounts."
        )
    return np.linalg.pinv(matrix / norms) / norms[:, None]


def _mixed(table: _Table, nm: np.ndarray, amounts: dict[str, np.ndarray]) -> Any:
    """A chromophore that is absent needs no spectrum there, unless all are."""
    present = {name: amount for name, amount in amounts.items() if amount.any()} or amounts
    return sum(amount * _coefficient(table, name, nm) for name, amount in present.items())


def _coefficient(table: _Table, name: str, nm: np.ndarray) -> np.ndarray:
    listed, values = table[name]
    if (outside := np.extract((nm < listed[0]) | (nm > listed[-1]), nm)).size:
        advice = "Is it in nm?" if outside[0] < 100 else "Give a spectrum that covers it as spectra."
        raise InputError(
            f"the wavelength {outside[0]:g} nm is outside the spectrum of {name}, which spans "
            f"{listed[0]:g} to {listed[-1]:g} nm. {advice}"
        )
    return np.interp(nm, listed, values)


def _table(spectra: Spectra | None) -> _Table:
    if not (spectra is None or isinstance(spectra, Mapping)):
        raise InputError(f"spectra must be a dict of spectra by name, not {type(spectra).__name__}")
    return _BUILT_IN | {name: _spectrum(f"spectra[{name!r}]", given) for name, given in (spectra or {}).items()}


def _spectrum(name: str, given: Any) -> tuple[np.ndarray, np.ndarray]:
    rows = numbers([list(given), list(given.values())] if isinstance(given, Mapping) else given, name)
    if rows.ndim != 2 or len(rows) != 2 or not rows.size:
        raise InputError(f"{name} must be a pair (wavelengths, coefficients), or a dict of coefficients by wavelength")
    require(np.isfinite(rows) & (rows >= 0), rows, name, "finite and not negative")
    nm, values = rows[:, np.argsort(rows[0])]
    if not np.diff(nm).all():
        raise InputError(f"{name} has the wavelength {nm[np.argmin(np.diff(nm))]:g} nm twice")
    return nm, values


def _check_names(table: _Table, names: Iterable[Any]) -> None:
    for name in names:
        if not isinstance(name, str) or name not in table:
            raise InputError(f"{name!r} is no known chromophore: those are {', '.join(table)}. Add others as spectra.")


def _amounts(table: _Table, given: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    _check_names(table, given)
    amounts = {name: numbers(amount, name) for name, amount in given.items()}
    for name, amount in amounts.items():
        require(np.isfinite(amount) & (amount >= 0), amount, name, "finite and not negative")
        if name in _SHARES:
            require(amount <= 1 + 1e-9, amount, name, "a share of the volume from 0 to 1, and not in %")
    return amounts


def _common_shape(arrays: dict[str, np.ndarray]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise InputError(f"these shapes do not fit together: {shapes}") from None


def _plain(array: np.ndarray) -> Any:
    return array if array.ndim else float(array)
