"""The solvers as SciPy's users expect them."""

from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fastdot.errors import InputError
from fastdot.kernels.stencil import bounding_boxes
from fastdot.solvers.separable import Separable
from fastdot.solvers.solver import Solver, check_solver
from fastdot.solvers.stencil import Patch, Stencil, whole
from fastdot.solvers.threads import core_count, serial_blas, thread_map

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def factorized(
    A: Any, shape: tuple[int, ...], *, solver: str = "auto", rtol: float = 1e-10
) -> Callable[[ArrayLike], np.ndarray]:
    """Prepare to solve with a symmetric 5- or 7-point sparse matrix on a grid of this shape.

    Returns `solve(b)`, which takes shape (n,) or (n, k) and returns the same shape, with each column's
    residual within `rtol` of its right-hand side's norm, or raises `ConvergenceError`.
    """
    check_solver(solver)
    if not isinstance(rtol, Real) or not 0 < rtol < 1:
        raise InputError(f"rtol must be a number between 0 and 1, not {rtol!r}")
    stencil = Stencil.from_sparse(A, shape)
    with serial_blas():
        prepared = Solver(stencil, solver)

    def solve(b: ArrayLike) -> np.ndarray:
        return _by_columns(stencil, b, lambda source, out: prepared.solve(source, out, float(rtol)))

    return solve


def separable_inverse(A: Any, shape: tuple[int, ...]) -> "LinearOperator":
    """The exact inverse of the layered box nearest to A: a symmetric preconditioner for SciPy's solvers."""
    from scipy.sparse.linalg import LinearOperator

    stencil = Stencil.from_sparse(A, shape)
    method = Separable(stencil, limit=0, single=False)

    def apply(b: ArrayLike) -> np.ndarray:
        return _by_columns(stencil, b, lambda source, out: method.precondition(Patch(whole(out.shape), out), source))

    def adjoint(b: ArrayLike) -> np.ndarray:
        return apply(np.conj(b)).conj()

    return LinearOperator(A.shape, apply, rmatvec=adjoint, matmat=apply, rmatmat=adjoint, dtype=stencil.dtype)


def _by_columns(stencil: Stencil, b: Any, solve: Callable[[Patch, np.ndarray], None]) -> np.ndarray:
    """Call `solve(source, zero image)` for each column of b, on all cores."""
    given = _checked(b, stencil.diagonal.size)
    columns, shape = given.reshape(len(given), -1), stencil.shape
    low, high = _boxes(columns, shape)
    out = np.empty((columns.shape[1], *shape), np.result_type(stencil.dtype, columns.dtype))

    def column(j: int) -> None:
        out[j].fill(0)  # reading a fresh page before writing it would fault twice
        if not high[0, j]:
            return
        box = tuple(slice(int(start), int(stop)) for start, stop in zip(low[:, j], high[:, j], strict=True))
        values = columns[:, j].reshape(shape)[box].astype(out.dtype, order="C")
        if not np.isfinite(largest := abs(values.view(float)).max()):
            raise InputError(f"column {j} of b holds NaN or infinite entries")
        scale = 1.0 if 1e-100 < largest < 1e100 else largest  # or else its squared norm is out of range
        values /= scale
        if out.dtype == stencil.dtype:
            solve(Patch(box, values), out[j])
        else:
            for part, into in ((values.real, out[j].real), (values.imag, out[j].imag)):
                if part.any():
                    solve(Patch(box, part.copy()), image := np.zeros(shape))
                    into[...] = image
        if scale != 1:
            out[j] *= scale

    thread_map(column, range(len(out)))
    return out.reshape(len(out), len(given)).T.reshape(given.shape)


def _checked(b: Any, n: int) -> np.ndarray:
    try:
        given = np.asarray(b.toarray() if hasattr(b, "toarray") else b)
    except ValueError as error:
        raise InputError("b must be a rectangular array of numbers") from error
    if given.dtype.kind not in "biufc":
        raise InputError(f"b must hold numbers, not {given.dtype}")
    if given.ndim not in (1, 2) or len(given) != n:
        raise InputError(f"b has shape {given.shape}, but it must be ({n},) or ({n}, k)")
    return given.astype(complex if given.dtype.kind == "c" else float, copy=False)


def _boxes(columns: np.ndarray, shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the box in which each column is not zero, reading memory in its own order."""

    def scan(block: np.ndarray, layers: int, first: int = 0) -> np.ndarray:
        corners = np.zeros((2, 3, block.shape[1]), np.int32)
        corners[0] = max(shape)
        bounding_boxes(corners[0], corners[1], np.ascontiguousarray(block), (layers, *shape[1:]))
        found = corners[1, 0] > 0
        corners[:, 0] += first * found
        corners[0, :, ~found] = max(shape)
        return corners

    if columns.shape[1] and not columns.flags.c_contiguous:
        corners = np.concatenate(thread_map(lambda column: scan(column[:, None], shape[0]), columns.T), axis=2)
        return corners[0], corners[1]
    plane = shape[1] * shape[2]
    slabs = np.array_split(np.arange(shape[0]), min(shape[0], core_count() if columns.size > 1e6 else 1))
    found = np.array(thread_map(lambda s: scan(columns[s[0] * plane : (s[-1] + 1) * plane], len(s), s[0]), slabs))
    return found[:, 0].min(axis=0), found[:, 1].max(axis=0)
