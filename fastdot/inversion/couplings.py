"""Removing one number for each detector and one for each source from weighted residuals."""

import numpy as np
from scipy import sparse


class Couplings:
    """The least-squares fit of a[detector] + b[source] to a list of pairs, each with a weight."""

    def __init__(self, detectors: np.ndarray, sources: np.ndarray, weights: np.ndarray, shape: tuple[int, int]) -> None:
        places = np.column_stack([detectors, shape[0] + sources]).ravel()
        rows = (np.repeat(weights, 2), places, 2 * np.arange(len(weights) + 1))
        self._design = sparse.csr_array(rows, shape=(len(weights), sum(shape)))
        normal = (self._design.T @ self._design).toarray()
        used = normal.diagonal() > 0
        self.count = max(int(np.count_nonzero(used)) - 1, 0)  # a common factor can be either side's
        normal[np.diag_indices_from(normal)] = np.where(used, normal.diagonal() * (1 + 1e-9), 1.0)
        self._inverse = np.linalg.inv(normal)

    def fit(self, weighted: np.ndarray) -> np.ndarray:
        """The numbers of the detectors, then of the sources, for each real column of weighted residuals."""
        return self._inverse @ (self._design.T @ weighted)

    def remove(self, weighted: np.ndarray) -> np.ndarray:
        """Those columns without what couplings can explain."""
        return weighted - self._design @ self.fit(weighted)
