"""A blocked randomized range finder (after Halko, Martinsson and Tropp). Vectors are rows."""

from functools import partial

import numpy as np

from fastdot.solvers.threads import chunks, thread_map, thread_sum

_RUN = 8192  # entries of each vector that one thread takes at a time
_BLOCK = 64
_SPARE = 6  # a block that finds this many directions fewer than it has rows has seen the whole range


def new_directions(basis: np.ndarray, candidates: np.ndarray, tolerance: float, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal rows for what the candidates have beyond an orthonormal basis, down to this singular value.

    It may overwrite the candidates. A basis that outnumbers many of them has most of what they hold. They are then
    sketched, so that the work grows with the directions found.
    """
    found = np.empty((0, candidates.shape[1]), candidates.dtype)
    sketched = len(basis) > len(candidates) > 2 * _BLOCK
    while len(found) < len(candidates):
        if sketched:
            mixing = rng.standard_normal((_BLOCK, len(candidates))) / np.sqrt(_BLOCK)
            block = _combinations(mixing, candidates)
        else:
            block = candidates
        block, resolved = _leading(_beyond(block, basis, found), tolerance)
        if len(block):  # scaling up has magnified the rounding, and would do so again with each later block
            block, _ = _leading(_beyond(block, basis, found), 0.5)
        found = np.concatenate([found, block]) if len(found) else block
        if not len(block) or (resolved and (not sketched or len(block) <= _BLOCK - _SPARE)):
            break
    return found


def inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T for long rows, on all cores."""
    return thread_sum(lambda run: [(left[:, run] @ right[:, run].T).astype(float)], chunks(left.shape[1], _RUN))[0]


def _combinations(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """weights @ rows for long rows, on all cores."""
    out, weights = np.empty((len(weights), rows.shape[1]), rows.dtype), weights.astype(rows.dtype)
    thread_map(lambda run: np.matmul(weights, rows[:, run], out=out[:, run]), chunks(rows.shape[1], _RUN))
    return out


def _beyond(block: np.ndarray, *bases: np.ndarray) -> np.ndarray:
    def subtract(weights: np.ndarray, basis: np.ndarray, run: slice) -> None:
        block[:, run] -= weights @ basis[:, run]

    for basis in filter(len, bases):
        weights = inner_products(block, basis).astype(basis.dtype)
        thread_map(partial(subtract, weights, basis), chunks(block.shape[1], _RUN))
    return block


def _leading(block: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
    """The right singular vectors above a tolerance, and whether the Gram matrix could resolve that far down."""
    squares, vectors = np.linalg.eigh(inner_products(block, block))
    resolution = 100 * np.finfo(block.dtype).eps * squares[-1]
    kept = squares > max(tolerance**2, resolution)
    return _combinations((vectors[:, kept] / np.sqrt(squares[kept])).T, block), resolution <= tolerance**2
