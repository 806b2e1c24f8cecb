"""Dense inverses, and the check that they fit in memory."""

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats
from akmlib.errors import ConvergenceError
from akmlib.runtime.memory import require_memory

# Rows mirrored at once. Mirroring the whole matrix would need a second copy of it.
STRIP = 128


def require_room(unknowns: int, matrices: int = 1) -> None:
    """Refuse, before any work, dense matrices that this machine cannot hold."""
    remedy = "Leave out --exact (exact=True) to use the randomised one."
    require_memory(8 * matrices * unknowns**2, "The exact computation", remedy)


def inverse(matrix: sparse.csr_array) -> Floats:
    """The dense inverse of a positive definite matrix, formed in place."""
    from scipy.linalg import lapack

    require_room(matrix.shape[0])
    factor, status = lapack.dpotrf(matrix.toarray().T, overwrite_a=True, clean=False)
    if status == 0:
        factor, status = lapack.dpotri(factor, overwrite_c=True)
    if status != 0:
        raise ConvergenceError("The firm-side matrix is singular to working precision.")
    _mirror_lower_triangle(factor.T)
    return factor.T


def _mirror_lower_triangle(matrix: Floats) -> None:
    for top in range(0, len(matrix), STRIP):
        rows = slice(top, top + STRIP)
        matrix[:top, rows] = matrix[rows, :top].T
        matrix[rows, rows] = np.tril(matrix[rows, rows]) + np.tril(matrix[rows, rows], -1).T
