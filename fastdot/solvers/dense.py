"""Dense algebra on all cores. The work is cut by the sizes alone, so the rounding does not depend on the cores."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fastdot.solvers.threads import chunks, thread_map, thread_sum

Matrix = Any  # an array or a sparse one

_WORTH_THREADS = 2**23  # multiplications
_READ = 16  # multiplications that take as long as fetching one entry
_ROWS = 2600  # of tall matrices, that one thread takes at a time
_SMALL = 128  # rows that are factored in one call


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right. The larger of the two is cut, so that each thread reads only its part of it."""
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    if not _worth_threads(len(left), len(right), right.shape[1]):
        np.matmul(left, right, out=out)
    elif left.size >= right.size:
        thread_map(lambda run: np.matmul(left[run], right, out=out[run]), _parts(len(left)))
    else:
        thread_map(lambda run: np.matmul(left, right[:, run], out=out[:, run]), _parts(right.shape[1]))
    return out


def inner(left: Matrix, right: Matrix) -> np.ndarray:
    """leftᵀ right for tall matrices, as an array."""
    if sparse.issparse(right):
        found = left.T @ right
        return np.asarray(found.toarray() if sparse.issparse(found) else found)
    rows, columns = left.shape
    width = _READ * left.nnz // max(rows, 1) if sparse.issparse(left) else columns
    if not _worth_threads(width, rows, right.shape[1]):
        return np.asarray(left.T @ right)
    return np.asarray(thread_sum(lambda run: [left[run].T @ right[run]], chunks(rows, _ROWS))[0])


def lower_times(lower: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The product with a lower triangular matrix."""
    out = np.empty((len(lower), other.shape[1]))
    by_rows(lambda run: np.matmul(lower[run, : run.stop], other[: run.stop], out=out[run]), len(lower), len(other.T))
    return out


def by_rows(work: Callable[[slice], object], order: int, depth: int) -> None:
    """On the runs of a triangle's rows, the longest first. An entry takes so many multiplications."""
    if _worth_threads(order, order, depth):
        thread_map(work, [slice(order * k // 4, order * (k + 1) // 4) for k in (3, 2, 1, 0)])
    else:
        work(slice(0, order))


def invert_factor(matrix: np.ndarray) -> None:
    """Put L⁻¹ in the place of LLᵀ, of which only the lower triangle is read.

    It goes by halves, so that nearly all the work is in matrix products.
    """
    if len(matrix) <= _SMALL:
        root, failed = lapack.dpotrf(matrix, lower=1)
        if failed:
            raise np.linalg.LinAlgError("a covariance is not positive definite")
        matrix[...] = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
        return
    half = len(matrix) // 2
    top, bottom, corner = matrix[:half, :half], matrix[half:, half:], matrix[half:, :half]
    invert_factor(top)
    beside, left = lower_times(top, corner.T), np.empty(corner.shape)

    def eliminate(run: slice) -> None:
        bottom[run, : run.stop] -= beside[:, run].T @ beside[:, : run.stop]
        columns = slice(max(half - run.stop, 0), half - run.start)
        np.matmul(beside[columns.start :].T, -top[columns.start :, columns], out=left[:, columns])

    def finish(run: slice) -> None:
        np.matmul(bottom[run, : run.stop], left[: run.stop], out=corner[run])
        matrix[:half, half:][run] = 0

    by_rows(eliminate, len(bottom), half)
    invert_factor(bottom)
    by_rows(finish, len(bottom), half)


def _worth_threads(rows: int, depth: int, columns: int) -> bool:
    return depth * max(rows * columns, _READ * (rows + columns)) >= _WORTH_THREADS


def _parts(count: int) -> list[slice]:
    return chunks(count, min(count, _ROWS))
