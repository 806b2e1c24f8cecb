"""A few eigenvalues of a symmetric matrix that is known only by what it does to vectors."""

from collections.abc import Callable

import numpy as np

from akmlib.arrays import Floats
from akmlib.errors import ConvergenceError

MOST_RESTARTS = 300


def largest_eigenvalues(
    times: Callable[[Floats], Floats], size: int, count: int, tolerance: float
) -> tuple[Floats, Floats]:
    """The `count` largest in absolute size, from the largest down, and their vectors in columns.

    `times` multiplies the matrix by a block, which has a column for each vector.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    matrix = LinearOperator((size, size), lambda x: times(x.reshape(size, 1)), dtype=float)
    start = np.random.default_rng(0).normal(size=size)
    try:
        values, vectors = eigsh(matrix, count, v0=start, tol=tolerance, maxiter=MOST_RESTARTS)
    except ArpackError as error:
        raise ConvergenceError(
            "The network's largest eigenvalues did not converge. Go without standard errors."
        ) from error
    order = np.argsort(-np.abs(values))
    return values[order], vectors[:, order]
