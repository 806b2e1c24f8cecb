"""The columns that a formula makes, stored without a row for each observation.

Terms that read the same columns form a group. A group's values depend only on the combination of
those columns, its *cell*, and a million rows may have just forty ages. So each group is expanded
once for each cell, and a row keeps only the number of its cell in each group.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data.expressions import Categories, Expression
from akmlib.data.factors import Factor
from akmlib.data.formula import Term, columns_of, parse, unusable
from akmlib.data.operations import condition
from akmlib.data.terms import Evaluated, Expansion
from akmlib.data.variables import Variables
from akmlib.errors import InputError
from akmlib.linalg.products import CellRows

MOST_COLUMNS = 110_000
CELL_TYPES: list[Any] = [np.uint16, np.uint32, np.int64]


@dataclass(frozen=True, eq=False)
class ControlMatrix:
    """Row r of X is the sum of the rows `cells[:, r]` of `table`. There is no intercept.

    `groups` holds each group's rows of the table and its columns. `terms` gives each term's.
    `finite` marks the cells in which every column is defined, or is None if all are. `labels` are
    the `names` with a file's value labels in place of its codes.
    """

    formula: str
    table: sparse.csr_array
    cells: Integers
    finite: Mask | None
    names: list[str]
    labels: list[str]
    terms: dict[str, list[int]]
    groups: list[tuple[slice, Integers]]
    memory: dict[str, Any]

    @classmethod
    def of(cls, formula: str, variables: Variables, memory: dict[str, Any] | None = None) -> Self:
        """With the `memory` of an earlier design, new rows get that design's columns."""
        frame = variables.frame
        texts = [str(name) for name, column in frame.items() if column.dtype.kind in "OU"]
        terms = parse(formula, frozenset(texts)).terms
        memory = dict(memory or {})
        grouped = linked(terms, lambda some: set(columns_of(some)))
        numbered = [cells_of(group, variables) for group in grouped]
        parts = _expansions(formula, grouped, [distinct for _, distinct in numbered], memory)

        first = np.cumsum([0, *(len(part.undefined) for part in parts)])
        kind = next(each for each in CELL_TYPES if first[-1] <= np.iinfo(each).max)
        cells = np.empty((len(grouped), len(frame)), kind)
        for k, (code, _) in enumerate(numbered):
            np.add(code, int(first[k]), out=cells[k], dtype=cells.dtype, casting="unsafe")

        columns = [column for part in parts for column in part.columns]
        owners = np.array([terms.index(term) for term, _, _ in columns], int)
        order = np.argsort(owners, kind="stable")
        table = sparse.csr_array(sparse.block_diag([part.table for part in parts], "csc")[:, order])
        finite = ~np.concatenate([part.undefined for part in parts]) & np.isfinite(
            table.sum(axis=1)
        )
        table.data[np.repeat(~finite, np.diff(table.indptr))] = 0
        owned = {term: np.flatnonzero(owners[order] == k) for k, term in enumerate(terms)}
        return cls(
            formula,
            table,
            cells,
            None if finite.all() else finite,
            names=[columns[k][1] for k in order],
            labels=[columns[k][2] for k in order],
            terms={":".join(f.label for f in term): own.tolist() for term, own in owned.items()},
            groups=[
                (slice(*first[k : k + 2]), np.concatenate([owned[term] for term in group]))
                for k, group in enumerate(grouped)
            ],
            memory=memory,
        )

    def cells_at(self, position: Integers) -> Integers:
        return self.cells.take(position, axis=1)

    def defined(self, position: Integers) -> Mask:
        """Which of the rows at `position` have every column finite."""
        if self.finite is None:
            return np.ones(len(position), bool)
        return np.logical_and.reduce(self.finite[self.cells_at(position)])

    def rows(self, position: Integers) -> sparse.csr_array:
        """X for the rows at `position`."""
        return indicator(self.cells_at(position).T, self.table.shape[0]) @ self.table

    def with_dummies(self, position: Integers, level: Integers) -> Self:
        """With a last group: a dummy for each `level` but 0, given for the rows at `position`."""
        levels = int(level.max()) + 1
        cells, width = self.table.shape
        own = np.full(self.cells.shape[1], cells, np.uint32)
        own[position] = cells + level
        dummies = sparse.eye_array(levels, levels - 1, k=-1)
        return replace(
            self,
            table=sparse.block_diag([self.table, dummies], "csr"),
            cells=np.vstack([self.cells, own]),
            finite=None if self.finite is None else np.append(self.finite, np.ones(levels, bool)),
            groups=[*self.groups, (slice(cells, cells + levels), width + np.arange(levels - 1))],
        )

    def times(self, values: Floats, position: Integers) -> Floats:
        """X `values`, for the rows at `position`."""
        return self.cell_rows(position) @ (self.table @ values)

    def cell_rows(self, position: Integers, weights: Floats | None = None) -> CellRows:
        """D, for which √w X = D `table` on the rows at `position`."""
        root = np.ones(len(position), bool) if weights is None else np.sqrt(weights)
        return CellRows(self.cells_at(position), root, self.table.shape[0])


def column_from(factor: Factor, variables: Variables) -> pd.Series:
    """An expression's value in each row."""
    if not factor.columns:
        raise InputError(f"{factor.label!r} names no column.")
    cell, distinct = cells_of([(factor,)], variables)
    values = Expression(factor, distinct).evaluate()
    values = values.values if isinstance(values, Categories) else values
    if not isinstance(values, pd.Series):
        raise InputError(f"{factor.label} makes several columns. Give one.")
    return pd.Series(values.array.take(cell), name=values.name)


def truth_of(factor: Factor, variables: Variables) -> tuple[Mask, Mask]:
    """The rows that meet a condition, and those in which it is known whether they do."""
    values = column_from(factor, variables)
    try:
        truth = condition(values)
    except InputError as error:
        raise factor.refusal(error) from None
    return truth.to_numpy(bool, na_value=False), truth.notna().to_numpy()


def indicator(cells: Integers, width: int, values: Floats | None = None) -> sparse.csr_array:
    """The matrix D for which X = D `table`, with each row times its value if there are `values`."""
    rows, groups = cells.shape
    data = np.ones(cells.size) if values is None else np.repeat(values, groups)
    kind = np.int32 if max(cells.size, width) < 2**31 else np.int64
    start = np.arange(0, cells.size + 1, groups, dtype=kind)
    return sparse.csr_array((data, cells.ravel().astype(kind), start), (rows, width))


def linked(terms: list[Term], reads: Callable[[list[Term]], set[Any]]) -> list[list[Term]]:
    """The terms in groups, with any two together whose `reads` overlap."""
    groups: list[list[Term]] = []
    for term in terms:
        joined = [group for group in groups if reads([term]) & reads(group)]
        groups = [group for group in groups if group not in joined]
        groups.append(sorted([term, *(t for group in joined for t in group)], key=terms.index))
    return groups


def cells_of(terms: list[Term], variables: Variables) -> tuple[Integers, Variables]:
    """Each row's cell, and the variables with one row for each cell."""
    frame = variables.frame[columns_of(terms)]
    categories = {factor.category for term in terms for factor in term}
    continuous = any(
        column.dtype.kind == "f" and name not in categories and column[:20_000].nunique() > 10_000
        for name, column in frame.items()
    )
    if continuous or frame.empty or not all(f.is_rowwise for term in terms for f in term):
        return np.arange(len(frame)), replace(variables, frame=frame)
    code, distinct = np.zeros(0, int), pd.DataFrame()
    for name, column in frame.items():
        own, values = _factorise(column)
        if not distinct.empty:
            code, pairs = _factorise(pd.Series(code.astype(np.int64) * len(values) + own))
            distinct = distinct.iloc[pairs // len(values)].reset_index(drop=True)
            distinct[name] = values[pairs % len(values)]
        else:
            code, distinct = own, pd.DataFrame({name: values})
    return code, replace(variables, frame=distinct)


def _factorise(column: pd.Series) -> tuple[Integers, Any]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 2**16:  # a look-up table is several times faster than hashing
            offset = np.subtract(values, low, dtype=np.int64)
            seen = np.bincount(offset) > 0
            return (np.cumsum(seen) - 1).astype(np.uint16)[offset], np.flatnonzero(seen) + low
    return pd.factorize(column, sort=column.dtype != object, use_na_sentinel=False)


def _expansions(
    formula: str, groups: list[list[Term]], cells: list[Variables], memory: dict[str, Any]
) -> list[Expansion]:
    evaluated = []
    for terms, variables in zip(groups, cells, strict=True):
        factors = dict.fromkeys(factor for term in terms for factor in term)
        evaluated.append({factor: Evaluated.of(factor, variables, memory) for factor in factors})
    if (width := sum(map(Expansion.width, groups, evaluated))) > MOST_COLUMNS:
        raise InputError(
            f"The formula {formula!r} makes about {width:,} columns; the limit is "
            f"{MOST_COLUMNS:,}. Use coarser categories, and check that no numeric column holds "
            "text."
        )
    try:
        return list(map(Expansion.of, groups, evaluated, cells))
    except MemoryError:
        raise
    except Exception as error:  # as for a contrast that does not suit the levels
        raise unusable(formula, error) from None
