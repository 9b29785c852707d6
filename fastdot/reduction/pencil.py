"""Small systems (K + iσM) X = B for several σ, at the price of one real reduction."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_banded, solve_triangular


@dataclass(frozen=True)
class Pencil:
    """Real `axes` P, for which PᵀMP is the identity and PᵀKP is tridiagonal. So X = P (PᵀKP + iσ)⁻¹ PᵀB."""

    axes: np.ndarray
    diagonal: np.ndarray
    beside: np.ndarray

    @classmethod
    def of(cls, stiffness: np.ndarray, mass: np.ndarray | None = None) -> "Pencil":
        """K is symmetric, and M positive definite. None stands for the identity."""
        order = len(stiffness)
        if mass is not None:
            root = np.linalg.cholesky(mass)
            stiffness = lapack.dsygst(stiffness.T, root, lower=1)[0].T
        work = 64 * order
        reflectors, diagonal, beside, scales, _ = lapack.dsytrd(stiffness.T, lower=1, lwork=work)
        shifted = np.zeros((order, order), order="F")  # the first reflector leaves the first axis alone
        shifted[:, 1:] = reflectors[:, :-1]
        axes = lapack.dorgqr(shifted, np.r_[0.0, scales], work, overwrite_a=1)[0]
        if mass is not None:
            axes = solve_triangular(root, axes, trans="T", lower=True, overwrite_b=True, check_finite=False)
        return cls(axes, diagonal, beside)

    def solve(self, shift: float, given: np.ndarray) -> np.ndarray:
        """(PᵀKP + iσ)⁻¹ times `given`. It is real if σ is 0."""
        diagonal = self.diagonal + 1j * shift if shift else self.diagonal
        bands = np.array([np.r_[0, self.beside], diagonal, np.r_[self.beside, 0]])
        solution = solve_banded((1, 1), bands, given.astype(bands.dtype, "F"), overwrite_b=True, check_finite=False)
        return np.ascontiguousarray(solution)
