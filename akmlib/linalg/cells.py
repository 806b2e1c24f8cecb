"""A matrix X of controls, stored without a row for each observation, and its products.

Terms that read the same columns form a group. A group's values depend only on the combination of
those columns, its *cell*, and a million rows may have just forty ages. So each group's columns are
kept once for each cell, and a row keeps only the number of its cell in each group.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask
from akmlib.linalg.matches import contiguous_block
from akmlib.runtime.compiled import kernel

FEW_CELLS = 10_000


@dataclass(frozen=True, eq=False)
class CellRows:
    """Rows by cells, never formed: row r has the entry `root`[r] at its `cells`[:, r]."""

    cells: Integers
    root: Floats
    width: int

    def __matmul__(self, of_cells: Floats) -> Floats:
        out = np.empty((len(self.root), *of_cells.shape[1:]))
        _add_cells(self.cells, self.root, contiguous_block(of_cells), contiguous_block(out))
        return out

    def totals(self, of_rows: Floats) -> Floats:
        """The transpose's product."""
        out = np.zeros((self.width, *of_rows.shape[1:]))
        _add_to_cells(self.cells, self.root, contiguous_block(of_rows), contiguous_block(out))
        return out


@dataclass(frozen=True, eq=False)
class CellMatrix:
    """Row r of X is the sum of the rows `cells[:, r]` of `table`. There is no intercept.

    `groups` holds each group's rows of the table and its columns. `finite` marks the cells in which
    every column is defined, or is None if all are.
    """

    table: sparse.csr_array
    cells: Integers
    finite: Mask | None
    groups: list[tuple[slice, Integers]]

    def at(self, position: Integers) -> Self:
        """For these rows. A group with more cells than that keeps only theirs."""
        chosen = replace(self, cells=self.cells.take(position, axis=1))
        if all(own.stop - own.start <= max(len(position), FEW_CELLS) for own, _ in self.groups):
            return chosen
        return chosen.above()

    def above(self, *others: Self) -> Self:
        """Its rows and then those of `others`, which have the same columns and their own tables."""
        tables = []
        finite = []
        cells = []
        groups = []
        used = 0
        for group, (_, columns) in enumerate(self.groups):
            first, numbers = used, []
            for each in (self, *others):
                wanted, number = each._cells_of(group)
                tables.append(each.table[wanted])
                finite.append(each._is_finite(wanted))
                numbers.append(used + number)
                used += len(wanted)
            cells.append(np.concatenate(numbers))
            groups.append((slice(first, used), columns))
        is_finite = np.concatenate(finite)
        return replace(
            self,
            table=sparse.vstack(tables, "csr"),
            cells=np.array(cells, np.uint32),
            finite=None if is_finite.all() else is_finite,
            groups=groups,
        )

    def _cells_of(self, group: int) -> tuple[Integers, Integers]:
        """The cells that its rows need in this group, and each row's place among those."""
        own, cells = self.groups[group][0], self.cells[group].astype(np.int64)
        if own.stop - own.start > len(cells):
            return cells, np.arange(len(cells))
        return np.arange(own.start, own.stop), cells - own.start

    def _is_finite(self, cells: Integers) -> Mask:
        return np.ones(cells.shape, bool) if self.finite is None else self.finite[cells]

    def defined(self) -> Mask:
        """Which rows have every column finite."""
        return np.logical_and.reduce(self._is_finite(self.cells))

    def rows(self, rows: Integers | Mask | slice = slice(None)) -> sparse.csr_array:
        """X, for some rows or all."""
        return indicator(self.cells[:, rows].T, self.table.shape[0]) @ self.table

    def with_dummies(self, level: Integers, levels: int) -> Self:
        """With a last group: a dummy for each row's `level`, but for level 0."""
        cells, width = self.table.shape
        dummies = sparse.eye_array(levels, levels - 1, k=-1)
        return replace(
            self,
            table=sparse.block_diag([self.table, dummies], "csr"),
            cells=np.vstack([self.cells, (cells + level).astype(np.uint32)]),
            finite=None if self.finite is None else np.append(self.finite, np.ones(levels, bool)),
            groups=[*self.groups, (slice(cells, cells + levels), width + np.arange(levels - 1))],
        )

    def times(self, values: Floats) -> Floats:
        """X `values`."""
        return self.cell_rows() @ (self.table @ values)

    def cell_rows(self, weights: Floats | None = None) -> CellRows:
        """D, for which √w X = D `table`."""
        root = np.ones(self.cells.shape[1], bool) if weights is None else np.sqrt(weights)
        return CellRows(self.cells, root, self.table.shape[0])


def indicator(cells: Integers, width: int, values: Floats | None = None) -> sparse.csr_array:
    """The matrix D for which X = D `table`, with each row times its value if there are `values`."""
    rows, groups = cells.shape
    data = np.ones(cells.size) if values is None else np.repeat(values, groups)
    kind = np.int32 if max(cells.size, width) < 2**31 else np.int64
    start = np.arange(0, cells.size + 1, groups, dtype=kind)
    return sparse.csr_array((data, cells.ravel().astype(kind), start), (rows, width))


@kernel
def _add_cells(cells: Integers, root: Floats, of_cells: Floats, out: Floats) -> None:
    for row in range(len(root)):
        for k in range(out.shape[1]):
            total = 0.0
            for group in range(len(cells)):
                total += of_cells[cells[group, row], k]
            out[row, k] = root[row] * total


@kernel
def _add_to_cells(cells: Integers, root: Floats, of_rows: Floats, out: Floats) -> None:
    for row in range(len(root)):
        for k in range(out.shape[1]):
            value = root[row] * of_rows[row, k]
            for group in range(len(cells)):
                out[cells[group, row], k] += value


def cross_products(
    table: sparse.csr_array, cells: Integers, sizes: Integers, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """For Z = (X, 1, y) on rows in runs of these `sizes`: ZᵀWZ, and the part of it between runs."""
    width = table.shape[1] + 2
    total, between = np.zeros((2, width, width))
    scratch = *np.zeros((2, width + 1), np.uint32), *np.zeros((3, width))
    parts = table.indptr, table.indices, table.data
    _add_products(*parts, cells, sizes, outcome, weights, *scratch, total, between)
    return _symmetric(total), _symmetric(between)


def _symmetric(pairs: Floats) -> Floats:
    """Each pair was added once, on whichever side of the diagonal its order put it."""
    return pairs + pairs.T - np.diag(pairs.diagonal())


@kernel(fastmath=True)
def _add_products(
    start: Integers,
    column: Integers,
    value: Floats,
    cells: Integers,
    sizes: Integers,
    outcome: Floats,
    weights: Floats,
    row_columns: Integers,
    run_columns: Integers,
    row_values: Floats,
    run_sums: Floats,
    is_listed: Floats,
    total: Floats,
    between: Floats,
) -> None:
    """Only the columns that a row or a run fills are listed, so wide dummies cost little."""
    constant = len(run_sums) - 2
    row_columns[0] = constant
    row_columns[1] = constant + 1
    row_values[0] = 1.0
    row = np.uint64(0)
    for size in sizes:
        in_run = 0
        for _ in range(size):
            row_values[1] = outcome[row]
            in_row = 2
            for group in range(len(cells)):
                cell = cells[group, row]
                for entry in range(np.uint64(start[cell]), np.uint64(start[cell + 1])):
                    row_columns[in_row] = column[entry]
                    row_values[in_row] = value[entry]
                    in_row += 1
            for a in range(in_row):
                k = row_columns[a]
                weighted = weights[row] * row_values[a]
                for b in range(a + 1):
                    total[k, row_columns[b]] += weighted * row_values[b]
                run_columns[in_run] = k
                in_run += is_listed[k] == 0  # an `if` here would be mispredicted half the time
                run_sums[k] += weighted
                is_listed[k] = 1
            row += np.uint64(1)

        to_mean = 1 / run_sums[constant]
        for a in range(in_run):
            k = run_columns[a]
            mean = run_sums[k] * to_mean
            for b in range(a + 1):
                between[k, run_columns[b]] += mean * run_sums[run_columns[b]]
        for a in range(in_run):
            run_sums[run_columns[a]] = is_listed[run_columns[a]] = 0
