"""Controls that repeat each other or the effects: exactly, or only to rounding error."""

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


def conditioned(
    design: CellMatrix, dropped: list[int]
) -> tuple[sparse.csr_array, sparse.csr_array, list[int]]:
    """The table with each group's numeric columns made orthogonal, and its `dropped` ones zero.

    Cross-products square the conditioning, and would lose all that year³ adds to year². With the
    table come the `basis` that turns its coefficients into the design's, and the columns found to
    repeat earlier ones.
    """
    width = design.table.shape[1]
    finite = design.finite
    active = np.isin(np.arange(width), dropped, invert=True)
    blocks, bases, repeated = [], [], []
    for cells, columns in design.groups:
        basis = sparse.diags_array(active[columns].astype(float))
        block = design.table[cells][:, columns] @ basis
        affordable = np.prod(block.shape) <= max(2 * block.nnz, 2e7)
        numeric = not np.isin(block.data, [0, 1]).all()
        if numeric and len(columns) <= WIDEST_GROUP and affordable:
            usable = slice(None) if finite is None else finite[cells]
            dense = block.toarray()
            dense[usable], basis, same = _orthogonal(dense[usable])
            block = sparse.csr_array(dense)
            repeated += columns[same].tolist()
        elif numeric:
            usable_cells = block.shape[0] if finite is None else int(finite[cells].sum())
            block, basis, same = _orthogonal_by_level(block.tocsc(), basis, usable_cells)
            repeated += columns[same].tolist()
        blocks.append(block)
        bases.append(sparse.csr_array(basis))
    order = np.argsort(np.concatenate([columns for _, columns in design.groups]))
    table = sparse.block_diag(blocks, "csr")[:, order]
    return table, sparse.block_diag(bases, "csr")[order][:, order], repeated


def _orthogonal_by_level(
    block: sparse.csc_array, basis: sparse.dia_array, cells: int
) -> tuple[sparse.csc_array, sparse.csr_array, Mask]:
    """A wide group stays sparse: only columns that fill the same cells are made orthogonal.

    Such are one industry's dummy, its trend and its trend squared.
    """
    block.eliminate_zeros()
    block.sort_indices()
    sharing: dict[bytes, list[int]] = {}
    for k, filled in enumerate(np.split(block.indices, block.indptr[1:-1])):
        sharing.setdefault(filled.tobytes(), []).append(k)
    basis, same = basis.tolil(), np.zeros(block.shape[1], bool)
    for columns in sharing.values():
        size = block.indptr[columns[0] + 1] - block.indptr[columns[0]]
        if size == cells or (size and len(columns) > 1):
            at = block.indptr[columns] + np.arange(size)[:, None]
            block.data[at], own, same[columns] = _orthogonal(block.data[at], size == cells)
            basis[np.ix_(columns, columns)] = own
    return block, basis.tocsr(), same


def _orthogonal(block: Floats, centred: bool = True) -> tuple[Floats, Floats, Mask]:
    """Gram and Schmidt's process, run twice to be accurate."""
    rounding = 1e-14 * np.linalg.norm(block, axis=0)
    block = np.asfortranarray(block - centred * block[0])
    block -= centred * block.mean(axis=0)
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
    return block, basis, varies & (basis.diagonal() == 0)
