"""The exact back end: invert the firm-side matrix and read each match's influence from it."""

import numpy as np
from numba import njit
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.errors import ConvergenceError, InputError
from akmlib.linalg.system import FirmSystem


class TooLargeError(InputError):
    """An exact computation was asked for that cannot fit."""


def require_memory(unknowns: int, copies: int) -> None:
    """Refuse, before any work, dense matrices that this machine cannot hold."""
    needed = 8 * copies * unknowns**2
    if needed < 1e9:
        return
    import psutil

    free = psutil.virtual_memory().available
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, cap - psutil.Process().memory_info().vms)
    if needed > free:
        raise TooLargeError(
            f"The exact computation needs {needed / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} "
            "GB is free. Leave out --exact (exact=True) to use the randomised one."
        )


def inverse(matrix: sparse.csr_array) -> Floats:
    """The dense inverse of a positive definite matrix, formed in place."""
    from scipy.linalg import lapack

    factor, status = lapack.dpotrf(matrix.toarray().T, overwrite_a=True, clean=False)
    if status == 0:
        factor, status = lapack.dpotri(factor, overwrite_c=True)
    if status != 0:
        raise ConvergenceError("The firm-side matrix is singular to working precision.")
    _mirror_lower_triangle(factor.T)
    return factor.T


def exact_influence(system: FirmSystem) -> Floats:
    movers, size = system.network.movers, system.network.firm_degree
    green = inverse(system.matrix)
    # Centring each row once makes every Gz below have mean zero.
    green -= (green @ size / size.sum())[:, None]
    # Movers who share a firm follow each other, which keeps its row in cache.
    order = np.argsort(movers.firm[movers.worker_start[:-1]], kind="stable")
    return _read_rows(green, size, order, movers.worker_start, movers.firm, movers.count)


@njit(cache=True, nogil=True)
def _mirror_lower_triangle(matrix: Floats) -> None:
    size, tile = len(matrix), 64
    for top in range(0, size, tile):
        for i in range(top, size):
            for j in range(top, min(top + tile, i)):
                matrix[j, i] = matrix[i, j]


@njit(cache=True, nogil=True, fastmath=True)
def _read_rows(
    green: Floats,
    size: Floats,
    workers: Integers,
    start: Integers,
    firm: Integers,
    count: Integers,
) -> Floats:
    out, average = np.empty((4, len(firm))), np.empty(len(size))
    for worker in workers:
        matches = range(start[worker], start[worker + 1])
        degree = count[start[worker] : start[worker + 1]].sum()
        average[:] = 0
        for match in matches:
            row, share = green[firm[match]], count[match] / degree
            for k in range(len(size)):
                average[k] += share * row[k]
        for match in matches:
            row, rows = green[firm[match]], count[match]
            spread = 0.0
            for k in range(len(size)):
                spread += size[k] * (row[k] - average[k]) ** 2
            leverage = own = row[firm[match]] - average[firm[match]]
            for other in matches:
                leverage -= count[other] / degree * (row[firm[other]] - average[firm[other]])
            out[0, match], out[1, match] = rows * leverage, 1 - rows / degree - rows * leverage
            out[2, match], out[3, match] = rows * own, rows * spread
    return out
