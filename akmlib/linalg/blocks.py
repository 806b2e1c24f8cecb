"""Compiled arithmetic on a block of vectors, stored row by row.

One pass over a sparse matrix then serves the whole block, and the inner loops use SIMD.
"""

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.runtime.compiled import kernel


class Product:
    """A sparse matrix, called as `product(x, out)` to set out = A x."""

    def __init__(self, matrix: sparse.sparray) -> None:
        entries = matrix.tocoo()
        self._entries = entries.row.astype(np.uint32), entries.data, entries.col.astype(np.uint32)

    def __call__(self, x: Floats, out: Floats) -> None:
        out.fill(0)
        add_rows(*self._entries, as_block(x), as_block(out))


def as_block(x: Floats) -> Floats:
    """A view in which a vector is one column."""
    return x.reshape(len(x), -1, copy=False)


@kernel(fastmath=True)
def add_rows(to: Integers, factor: Floats, source: Integers, x: Floats, out: Floats) -> None:
    """out[to] += factor · x[source], entry by entry. With `out` as `x` this is substitution.

    A flat list of entries has no short loops whose ends the processor would mispredict.
    """
    if x.shape[1] == 1:  # setting up the loop over columns would take most of the time
        for entry in range(len(to)):
            out[to[entry], 0] += factor[entry] * x[source[entry], 0]
        return
    for entry in range(len(to)):
        i = to[entry]
        j = source[entry]
        value = factor[entry]
        for column in range(x.shape[1]):
            out[i, column] += value * x[j, column]


def column_products(a: Floats, b: Floats) -> Floats:
    """The inner product of each column of `a` with the same column of `b`."""
    total = np.zeros(a.shape[1])
    _add_products(a, b, total)
    return total


@kernel(fastmath=True)
def _add_products(a: Floats, b: Floats, total: Floats) -> None:
    for i in range(len(a)):
        for column in range(len(total)):
            total[column] += a[i, column] * b[i, column]


@kernel(fastmath=True)
def combine(target: Floats, keep: Floats, source: Floats, add: Floats) -> None:
    """target = keep · target + add · source, with one pair of factors per column."""
    for i in range(len(target)):
        for column in range(len(keep)):
            target[i, column] = keep[column] * target[i, column] + add[column] * source[i, column]


@kernel(fastmath=True)
def whiten(start: Integers, weight: Floats, shared: Floats, x: Floats) -> Floats:
    """R⁻¹x, where R is diag(1 / weight) plus a variance `shared` within each run of rows."""
    out = np.empty(x.shape)
    mean = np.empty(x.shape[1])
    for run in range(len(start) - 1):
        total = 0.0
        mean[:] = 0
        for i in range(np.uint32(start[run]), np.uint32(start[run + 1])):
            total += weight[i]
            for column in range(x.shape[1]):
                mean[column] += weight[i] * x[i, column]
        shrink = shared[run] / (1 + shared[run] * total)
        for i in range(np.uint32(start[run]), np.uint32(start[run + 1])):
            for column in range(x.shape[1]):
                out[i, column] = weight[i] * (x[i, column] - shrink * mean[column])
    return out
