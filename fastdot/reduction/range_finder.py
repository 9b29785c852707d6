"""A blocked randomized range finder (after Halko, Martinsson and Tropp). Vectors are rows."""

import numpy as np

_BLOCK = 64
_SPARE = 6  # a block that finds this many directions fewer than it has rows has seen the whole range


def new_directions(basis: np.ndarray, candidates: np.ndarray, tolerance: float, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal rows for what the candidates have beyond an orthonormal basis, down to this singular value.

    The work grows with the number of directions found, not with the number of candidates.
    """
    found = np.empty((0, candidates.shape[1]), candidates.dtype)
    sketched = len(candidates) > _BLOCK
    while len(found) < len(candidates):
        if sketched:
            mixing = rng.standard_normal((_BLOCK, len(candidates))) / np.sqrt(_BLOCK)
            block = mixing.astype(candidates.dtype) @ candidates
        else:
            block = candidates.copy()
        block, resolved = _leading(_beyond(block, basis, found), tolerance)
        if len(block):  # scaling up has magnified the rounding of the first orthogonalization
            block, _ = _leading(_beyond(block, basis, found), 0.5)
            found = np.concatenate([found, block])
        if not len(block) or (resolved and (not sketched or len(block) <= _BLOCK - _SPARE)):
            break
    return found


def _beyond(block: np.ndarray, *bases: np.ndarray) -> np.ndarray:
    for basis in bases:
        if len(basis):
            block -= (block @ basis.T) @ basis
    return block


def _leading(block: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
    """The right singular vectors above a tolerance, and whether the Gram matrix could resolve that far down."""
    squares, vectors = np.linalg.eigh((block @ block.T).astype(float))
    resolution = 100 * np.finfo(block.dtype).eps * squares[-1]
    kept = squares > max(tolerance**2, resolution)
    return (vectors[:, kept] / np.sqrt(squares[kept])).T.astype(block.dtype) @ block, resolution <= tolerance**2
