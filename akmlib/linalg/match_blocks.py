"""Matrices over the rows of a panel in which rows of different matches never meet.

The noise's covariance is such a matrix, and so are the diagonal blocks of P, M and B that KSS
needs. Without controls, each block is a diagonal plus one outer product.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from akmlib.arrays import Floats, Integers
from akmlib.runtime.compiled import kernel


@dataclass(frozen=True, eq=False)
class MatchBlocks:
    """Match m has `count[m]` rows, and the block  diag(`diagonal`) + `common`[m] `left` `right`ᵀ.

    `common` has a value for each match, and the other three have one for each row.
    """

    count: Integers
    diagonal: Floats
    common: Floats
    left: Floats
    right: Floats

    @property
    def T(self) -> Self:
        return replace(self, left=self.right, right=self.left)

    def __matmul__(self, values: Floats) -> Floats:
        block = np.ascontiguousarray(values, float).reshape(len(values), -1)
        out = np.empty(block.shape)
        _multiply(self.count, self.diagonal, self.common, self.left, self.right, block, out)
        return out.reshape(values.shape)


@kernel(fastmath=True)
def _multiply(
    count: Integers,
    diagonal: Floats,
    common: Floats,
    left: Floats,
    right: Floats,
    block: Floats,
    out: Floats,
) -> None:
    first = 0
    for match in range(len(count)):
        rows = range(np.uint32(first), np.uint32(first + count[match]))
        for k in range(block.shape[1]):
            total = 0.0
            for row in rows:
                total += right[row] * block[row, k]
            total *= common[match]
            for row in rows:
                out[row, k] = diagonal[row] * block[row, k] + left[row] * total
        first += count[match]
