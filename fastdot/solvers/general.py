"""Solvers for any sparse matrix: PyAMG's and SciPy's."""

import numpy as np

from fastdot.errors import ConvergenceError
from fastdot.solvers.stencil import Patch, Stencil

_AMG_REACH = 1e-11  # BiCGStab's own residual drifts from the true one at about this level
_AMG_LIMIT = 400


class Algebraic:
    """BiCGStab, preconditioned by PyAMG's smoothed aggregation."""

    def __init__(self, stencil: Stencil) -> None:
        import pyamg

        self._matrix = matrix = stencil.to_sparse()
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        # The default weighting estimates an eigenvalue from NumPy's global generator; this one draws nothing.
        smooth = ("jacobi", {"weighting": "local"})
        try:
            with np.errstate(all="ignore"):
                levels = pyamg.smoothed_aggregation_solver(matrix, symmetry="symmetric", smooth=smooth)
                self._cycle = levels.aspreconditioner()
                self._cycle.matvec(np.ones(matrix.shape[0], matrix.dtype))  # factors the coarsest level
        except (ValueError, np.linalg.LinAlgError) as error:
            raise ConvergenceError(f"PyAMG's set-up failed: {error}") from error

    def improve(self, field: Patch, source: Patch, tolerance: float) -> float:
        from scipy.sparse.linalg import bicgstab

        norm = source.norm()  # BiCGStab tests for breakdown in absolute terms
        rtol, b = max(tolerance / norm, _AMG_REACH), _column(source, field) / norm
        with np.errstate(all="ignore"):
            x, status = bicgstab(self._matrix, b, rtol=rtol, maxiter=_AMG_LIMIT, M=self._cycle)
            if status:
                rtol = float(np.linalg.norm(b - self._matrix @ x))
        if not rtol < (0.01 if status else np.inf):
            raise ConvergenceError(f"BiCGStab stopped at {rtol:.1e} of the right-hand side")
        field.values[...] += norm * x.reshape(field.values.shape)
        return rtol * norm


class Direct:
    """SuperLU, ordered for a symmetric pattern."""

    def __init__(self, stencil: Stencil) -> None:
        from scipy.sparse.linalg import splu

        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.01,
            "options": {"SymmetricMode": True},
        }
        try:
            self._factors = splu(stencil.to_sparse().T, **options)
        except (RuntimeError, MemoryError) as error:
            raise ConvergenceError(f"SuperLU could not factor the matrix: {error or 'out of memory'}") from error

    def improve(self, field: Patch, source: Patch, tolerance: float) -> float:
        field.values[...] += self._factors.solve(_column(source, field)).reshape(field.values.shape)
        return np.finfo(float).eps * source.norm()


def _column(source: Patch, like: Patch) -> np.ndarray:
    image = np.zeros_like(like.values)
    image[source.box] = source.values
    return image.ravel()
