"""Removing one number for each detector and one for each source from weighted residuals."""

import numpy as np
from scipy import sparse

_RIDGE = 1e-13  # a link that is far weaker than its neighbours is lost in their rounding


class Couplings:
    """The least-squares fit of a[detector] + b[source] to a list of pairs, each with a weight.

    `count` is how many of those numbers the pairs determine.
    """

    def __init__(self, detectors: np.ndarray, sources: np.ndarray, weights: np.ndarray, shape: tuple[int, int]) -> None:
        places = np.column_stack([detectors, shape[0] + sources]).ravel()
        rows = (np.repeat(weights, 2), places, 2 * np.arange(len(weights) + 1))
        self._design = sparse.csr_array(rows, shape=(len(weights), sum(shape)))
        normal = (self._design.T @ self._design).toarray()
        # Among linked optodes a common factor can be either side's, so the strongest one's number is held at 0.
        order = np.argsort(-normal.diagonal())
        held = order[np.unique(_groups(normal != 0)[order], return_index=True)[1]]
        normal[np.diag_indices_from(normal)] *= 1 + _RIDGE
        normal[held, held] = np.where(normal[held, held] > 0, 2 * normal[held, held], 1.0)
        self.count, self._inverse = len(normal) - len(held), np.linalg.inv(normal)

    def fit(self, weighted: np.ndarray) -> np.ndarray:
        """The numbers of the detectors, then of the sources, for each real column of weighted residuals."""
        return self._inverse @ (self._design.T @ weighted)

    def remove(self, weighted: np.ndarray) -> np.ndarray:
        """Those columns without what couplings can explain."""
        return weighted - self._design @ self.fit(weighted)


def spare_pairs(used: np.ndarray) -> int:
    """How many of the pairs used[detector, source] are left to tell of the tissue, once couplings are fitted."""
    links = sparse.csr_array(used)
    return int(links.nnz - sum(used.shape) + _groups(sparse.block_array([[None, links], [links.T, None]])).max() + 1)


def _groups(links: np.ndarray | sparse.sparray) -> np.ndarray:
    """For each optode, the number of the group to which measured pairs link it."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(sparse.csr_array(links), directed=False)[1]
