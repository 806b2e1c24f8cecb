"""Controls that repeat each other or the effects: exactly, or only to rounding error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask
from akmlib.linalg.cells import CellMatrix

# A control is dropped when less than this share of its variation is its own.
COLLINEAR = 1e-10
WIDEST_GROUP = 64


def sweep(products: Floats, floor: Floats) -> tuple[Integers, Floats]:
    """The columns that add more than `floor` to those before them, and their Cholesky factor."""
    factor, kept = np.zeros(products.shape), []
    for k in range(len(products)):
        left = products[k, k:] - factor[k:, :k] @ factor[k, :k]
        if left[0] > floor[k]:
            factor[k:, k] = left / np.sqrt(left[0])
            kept.append(k)
    return np.array(kept, int), factor[np.ix_(kept, kept)]


@dataclass(frozen=True, eq=False)
class Conditioning:
    """A change of columns that makes each group's numeric ones orthogonal:  (X − origin) `basis`.

    Cross-products square the conditioning, and would lose all that year³ adds to year². `origin`
    has a row for each group. The `repeated` columns, which repeat earlier ones, become zero.
    """

    basis: sparse.csr_array
    origin: sparse.csr_array
    repeated: list[int]

    @classmethod
    def of(cls, design: CellMatrix, dropped: Sequence[int] = ()) -> Self:
        """From the design's cells. Its `dropped` columns become zero too."""
        active = np.isin(np.arange(design.table.shape[1]), dropped, invert=True)
        bases = []
        origins = []
        repeated = []
        for cells, columns in design.groups:
            usable = np.arange(cells.start, cells.stop)
            usable = usable if design.finite is None else usable[design.finite[cells]]
            block = design.table[usable][:, columns] @ sparse.diags_array(1.0 * active[columns])
            basis, origin, same = _of_group(block, active[columns])
            bases.append(sparse.csr_array(basis))
            origins.append(sparse.csr_array(origin[None]))
            repeated += columns[same].tolist()
        order = np.argsort(np.concatenate([columns for _, columns in design.groups]))
        basis = sparse.block_diag(bases, "csr")[order][:, order]
        return cls(basis, sparse.block_diag(origins, "csr")[:, order], repeated)

    def applied(self, design: CellMatrix) -> CellMatrix:
        """To any rows of that design."""
        sizes = [cells.stop - cells.start for cells, _ in design.groups]
        origin = self.origin[np.repeat(np.arange(len(sizes)), sizes)]
        return replace(design, table=(design.table - origin) @ self.basis)


def _of_group(block: sparse.csr_array, active: Mask) -> tuple[Any, Floats, Mask]:
    """The basis, the origin, and which columns are repeated."""
    width = block.shape[1]
    basis = sparse.diags_array(active.astype(float))
    if not block.shape[0] or np.isin(block.data, [0, 1]).all():
        return basis, np.zeros(width), np.zeros(width, bool)
    if width <= WIDEST_GROUP and np.prod(block.shape) <= max(2 * block.nnz, 2e7):
        return _orthogonal(block.toarray())
    return _orthogonal_by_level(block.tocsc(), basis.tolil())


def _orthogonal_by_level(block: sparse.csc_array, basis: Any) -> tuple[Any, Floats, Mask]:
    """A wide group stays sparse: only columns that fill the same cells are made orthogonal.

    Such are one industry's dummy, its trend and its trend squared.
    """
    block.eliminate_zeros()
    block.sort_indices()
    sharing: dict[bytes, list[int]] = {}
    for k, filled in enumerate(np.split(block.indices, block.indptr[1:-1])):
        sharing.setdefault(filled.tobytes(), []).append(k)
    cells, width = block.shape
    origin, same = np.zeros(width), np.zeros(width, bool)
    for columns in sharing.values():
        size = block.indptr[columns[0] + 1] - block.indptr[columns[0]]
        if size == cells or (size and len(columns) > 1):
            at = block.indptr[columns] + np.arange(size)[:, None]
            own, origin[columns], same[columns] = _orthogonal(block.data[at], size == cells)
            basis[np.ix_(columns, columns)] = own
    return basis, origin, same


def _orthogonal(block: Floats, centred: bool = True) -> tuple[Floats, Floats, Mask]:
    """Gram and Schmidt's process, run twice to be accurate."""
    rounding = 1e-14 * np.linalg.norm(block, axis=0)
    origin = np.zeros(block.shape[1])
    if centred:
        origin = block[0] + (block - block[0]).mean(axis=0)
    block = np.asfortranarray(block - origin)
    varies = np.linalg.norm(block, axis=0) > rounding
    basis = np.eye(block.shape[1])
    for k, column in enumerate(block.T):
        for _ in range(2):
            overlap = column @ block[:, :k]
            column -= block[:, :k] @ overlap + centred * column.mean()
            basis[:, k] -= basis[:, :k] @ overlap
        length = np.linalg.norm(column)
        scale = 1 / length if length > rounding[k] else 0
        column *= scale
        basis[:, k] *= scale
    return basis, origin, varies & (basis.diagonal() == 0)
