"""Matrices over the rows of a panel in which rows of different matches never meet.

None is ever formed: each multiplies a vector, or a block with one in each column, in a single pass.
Match m has `count[m]` rows. Its *units* are the match if `is_whole[m]`, and else each of its rows.
"""

from collections.abc import Callable, Sized
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from akmlib.arrays import Floats, Integers, Mask
from akmlib.linalg.blocks import columns_of
from akmlib.runtime.compiled import kernel


@dataclass(frozen=True, eq=False)
class MatchSums:
    """Matches by rows: `sums @ y` adds up each match's rows, each times its `loading`."""

    count: Integers
    loading: Floats

    def __matmul__(self, values: Floats) -> Floats:
        out = np.empty((len(self.count), *values.shape[1:]))
        return filled(_collapse, (self.count, self.loading), values, out)

    def expand(self, values: Floats) -> Floats:
        """The transpose: each row gets its match's value, times its `loading`."""
        out = np.empty((len(self.loading), *values.shape[1:]))
        return filled(_expand, (self.count, self.loading), values, out)

    def repeat(self, values: Floats) -> Floats:
        """Each row gets its match's value as it is."""
        return np.repeat(values, self.count)


class OneEach(MatchSums):
    """The identity, which the sums are if every match is one row."""

    @classmethod
    def of(cls, matches: int) -> Self:
        return cls(np.broadcast_to(1, matches), np.broadcast_to(1.0, matches))

    def __matmul__(self, values: Floats) -> Floats:
        return values

    def expand(self, values: Floats) -> Floats:
        return values

    def repeat(self, values: Floats) -> Floats:
        return values


@dataclass(frozen=True, eq=False)
class UnitProducts:
    """Unit g has the block  `left`_g `right`_gᵀ."""

    count: Integers
    is_whole: Mask
    left: Floats
    right: Floats

    @property
    def T(self) -> Self:
        return replace(self, left=self.right, right=self.left)

    def __matmul__(self, values: Floats) -> Floats:
        parts = self.count, self.is_whole, self.left, self.right
        return filled(_products, parts, values, np.empty(values.shape))


@dataclass(frozen=True, eq=False)
class UnitResiduals:
    """Unit g has the block  I − h u_g u_gᵀ,  to some `power`.

    u is the rows' `loading`, and h the match's `leverage`.
    """

    count: Integers
    is_whole: Mask
    loading: Floats
    leverage: Floats
    power: float

    def __matmul__(self, values: Floats) -> Floats:
        parts = self.count, self.is_whole, self.loading, self.leverage, self.power
        return filled(_residuals, parts, values, np.empty(values.shape))


@dataclass(frozen=True, eq=False)
class MatchCovariance:
    """Match m has the block  diag(`own`) + `shared`_m u uᵀ,  where u is its rows' `loading`."""

    count: Integers
    loading: Floats
    own: Floats
    shared: Floats

    def __matmul__(self, values: Floats) -> Floats:
        parts = self.count, self.loading, self.own, self.shared
        return filled(_covariance, parts, values, np.empty(values.shape))


def contiguous_block(values: Floats) -> Floats:
    return np.ascontiguousarray(values, float).reshape(len(values), -1)


def filled(loop: Callable, matrix: tuple, values: Floats, out: Floats) -> Floats:
    """`out`, once a compiled `loop` has put the `matrix` times the `values` in it."""
    block = contiguous_block(values)
    loop(*matrix, block, contiguous_block(out), columns_of(block, fixed=(1,)))
    return out


@kernel
def _collapse(count: Integers, loading: Floats, block: Floats, out: Floats, columns: Sized) -> None:
    first = 0
    for match in range(len(count)):
        for k in range(len(columns)):
            total = 0.0
            for row in range(np.uint32(first), np.uint32(first + count[match])):
                total += loading[row] * block[row, k]
            out[match, k] = total
        first += count[match]


@kernel
def _expand(count: Integers, loading: Floats, block: Floats, out: Floats, columns: Sized) -> None:
    first = 0
    for match in range(len(count)):
        for k in range(len(columns)):
            for row in range(np.uint32(first), np.uint32(first + count[match])):
                out[row, k] = loading[row] * block[match, k]
        first += count[match]


@kernel
def _products(
    count: Integers,
    is_whole: Mask,
    left: Floats,
    right: Floats,
    block: Floats,
    out: Floats,
    columns: Sized,
) -> None:
    first = 0
    for match in range(len(count)):
        rows = range(np.uint32(first), np.uint32(first + count[match]))
        first += count[match]
        for k in range(len(columns)):
            if is_whole[match]:
                total = 0.0
                for row in rows:
                    total += right[row] * block[row, k]
                for row in rows:
                    out[row, k] = left[row] * total
            else:
                for row in rows:
                    out[row, k] = left[row] * right[row] * block[row, k]


@kernel
def _covariance(
    count: Integers,
    loading: Floats,
    own: Floats,
    shared: Floats,
    block: Floats,
    out: Floats,
    columns: Sized,
) -> None:
    first = 0
    for match in range(len(count)):
        rows = range(np.uint32(first), np.uint32(first + count[match]))
        first += count[match]
        for k in range(len(columns)):
            total = 0.0
            for row in rows:
                total += loading[row] * block[row, k]
            for row in rows:
                out[row, k] = own[row] * block[row, k] + loading[row] * shared[match] * total


@kernel
def _residuals(
    count: Integers,
    is_whole: Mask,
    loading: Floats,
    leverage: Floats,
    power: float,
    block: Floats,
    out: Floats,
    columns: Sized,
) -> None:
    """The block has the eigenvalue 1 − h uᵀu along u, and 1 in all other directions."""
    first = 0
    for match in range(len(count)):
        rows = range(np.uint32(first), np.uint32(first + count[match]))
        first += count[match]
        if is_whole[match]:
            change = _raised(1 - leverage[match], power) - 1
            for k in range(len(columns)):
                total = 0.0
                for row in rows:
                    total += loading[row] * block[row, k]
                for row in rows:
                    out[row, k] = block[row, k] + change * loading[row] * total
        else:
            for row in rows:
                factor = _raised(1 - leverage[match] * loading[row] ** 2, power)
                for k in range(len(columns)):
                    out[row, k] = factor * block[row, k]


@kernel(inline="always")
def _raised(value: float, power: float) -> float:
    return 1 / value if power == -1 else value**power  # dividing is far quicker
