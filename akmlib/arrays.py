"""The kinds of array that the library passes around, and a few steps that work on any of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # Mostly float64; float32 where memory matters.
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

VALUES_IN_A_BLOCK = 2_000_000


def scaled(factors: Floats, values: Floats) -> Floats:
    """diag(`factors`) `values`, for a vector or for a block that has one in each column."""
    return factors * values if values.ndim == 1 else factors[:, None] * values


def inner(a: Floats, b: Floats) -> Floats:
    """aᵀb for two vectors, or for each pair of columns. BLAS's threads would compete with ours."""
    return np.einsum("i...,i...->...", a, b)


def random_signs(generator: np.random.Generator, rows: int, columns: int) -> Floats:
    return 2.0 * generator.integers(2, size=(rows, columns), dtype=np.int8) - 1


def probe_columns(generator: np.random.Generator, size: int, most: int) -> Floats:
    """At most this many columns Z with E ZZᵀ = I: the identity if it fits, or else random signs."""
    if size <= most:
        return np.eye(size)
    return random_signs(generator, size, most) / np.sqrt(most)


def column_blocks(rows: int, columns: int) -> list[range]:
    """The columns in runs, each small enough that a few copies of it cost little memory."""
    width = max(VALUES_IN_A_BLOCK // rows, 1)
    return [range(first, min(first + width, columns)) for first in range(0, columns, width)]
