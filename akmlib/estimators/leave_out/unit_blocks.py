"""Block-diagonal matrices of any content, with a block for each unit that is left out."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers


class UnitBlocks:
    """The layout of such a matrix. Its `entries` are a flat array, so that they add up cheaply.

    Units are runs of rows with these `sizes`. Those of one size are handled together.
    """

    def __init__(self, sizes: Integers) -> None:
        sizes = sizes.astype(np.int64)
        first_row = np.cumsum(sizes) - sizes
        first_entry = np.cumsum(sizes**2) - sizes**2
        self._row_start = np.append(0, np.cumsum(np.repeat(sizes, sizes)))
        self._column = np.empty(self._row_start[-1], np.int64)
        self._by_size = []
        for size in np.unique(sizes):
            units = np.flatnonzero(sizes == size)
            rows = first_row[units, None] + np.arange(size)
            places = first_entry[units, None, None] + np.arange(size**2).reshape(size, size)
            self._column[places] = rows[:, None, :]
            self._by_size.append((rows, places))

    def outer(self, left: Floats, right: Floats) -> Floats:
        """The entries of `left` `right`ᵀ that lie in the blocks, made symmetric."""
        entries = np.empty(len(self._column))
        for rows, places in self._by_size:
            of_left = left[rows]
            of_right = of_left if right is left else right[rows]
            product = np.einsum("gik,gjk->gij", of_left, of_right)
            entries[places] = (product + product.swapaxes(1, 2)) / 2
        return entries

    def of_eigenvalues(self, entries: Floats, function: Callable[[Floats], Floats]) -> Floats:
        """Symmetric blocks with the same eigenvectors, and `function` of each eigenvalue."""
        result = np.empty(len(entries))
        for _, places in self._by_size:
            values, vectors = np.linalg.eigh(entries[places])
            result[places] = np.einsum("gik,gk,gjk->gij", vectors, function(values), vectors)
        return result

    def matrix(self, entries: Floats) -> sparse.csr_array:
        return sparse.csr_array((entries, self._column, self._row_start))
