"""The columns that a formula makes, stored without a row for each observation.

Terms that read the same columns form a group. A group's values depend only on the combination of
those columns, its *cell*, and a million rows may have just forty ages. So each group is expanded
once for each cell, and a row keeps only the number of its cell in each group.
"""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.errors import InputError
from akmlib.panel.controls.expressions import CONTEXT, rewritten
from akmlib.panel.controls.formula import Factor, Term, columns_of, parse, unusable

MOST_COLUMNS = 110_000
ROWS_IN_CACHE = 32_768


@dataclass(frozen=True, eq=False)
class ControlMatrix:
    """Row r of X is the sum of the rows `cells[r]` of `table`. There is no intercept.

    `groups` holds each group's rows of the table and its columns. `terms` gives each term's.
    """

    formula: str
    table: sparse.csr_array
    cells: Integers
    names: list[str]
    terms: dict[str, list[int]]
    groups: list[tuple[slice, Integers]]
    specs: list[Any]

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame, specs: list[Any] | None = None) -> Self:
        """With the `specs` of an earlier design, new rows get that design's columns."""
        texts = [str(name) for name, column in frame.items() if column.dtype.kind in "OU"]
        terms = parse(formula, frozenset(texts))
        grouped = _grouped(terms)
        numbered = [_cells(group, frame) for group in grouped]
        _check_size(formula, grouped, [distinct for _, distinct in numbered])
        try:
            parts = [
                _expand(group, distinct, spec)
                for group, (_, distinct), spec in zip(
                    grouped, numbered, specs or [None] * len(grouped), strict=True
                )
            ]
        except InputError:
            raise
        except Exception as error:
            raise unusable(formula, error) from None

        first = np.cumsum([0, *(len(distinct) for _, distinct in numbered)])
        cells = np.empty((len(frame), len(grouped)), np.uint16 if first[-1] < 2**16 else np.uint32)
        for k, (code, _) in enumerate(numbered):
            np.add(code, int(first[k]), out=cells[:, k], dtype=cells.dtype, casting="unsafe")
        owners = np.array([terms.index(term) for _, named, _ in parts for term, _ in named], int)
        order = np.argsort(owners, kind="stable")
        table = sparse.csr_array(sparse.block_diag([part[0] for part in parts], "csc")[:, order])
        names = np.array([name for _, named, _ in parts for _, name in named], object)[order]
        owned = [np.flatnonzero(owners[order] == k) for k in range(len(terms))]
        groups = [
            (slice(*first[k : k + 2]), np.concatenate([owned[terms.index(t)] for t in group]))
            for k, group in enumerate(grouped)
        ]
        labels = {
            ":".join(f.label for f in t): o.tolist() for t, o in zip(terms, owned, strict=True)
        }
        return cls(formula, table, cells, list(names), labels, groups, [p[2] for p in parts])

    @property
    def families(self) -> list[Integers]:
        """The columns of each group, and then of its terms that share a variable outside C()."""
        terms = parse(self.formula)
        owned = dict(zip(terms, self.terms.values(), strict=True))
        groups = _grouped(terms)
        apart = [group for group in _grouped(terms, by_categories=False) if group not in groups]
        groups += [group for group in apart if not all(f.category for f in group[0])]
        return [np.array([k for term in group for k in owned[term]], int) for group in groups]

    def times(self, values: Floats, position: Integers) -> Floats:
        """X `values`, for the rows at `position`."""
        of_cell, total = self.table @ values, np.empty(len(position))
        for first in range(0, len(position), ROWS_IN_CACHE):
            rows = slice(first, first + ROWS_IN_CACHE)
            total[rows] = sum(of_cell.take(cell) for cell in self.cells.take(position[rows], 0).T)
        return total


def indicator(cells: Integers, width: int, values: Floats | None = None) -> sparse.csr_array:
    """The matrix D for which X = D `table`, with each row times its value if there are `values`."""
    rows, groups = cells.shape
    data = np.ones(cells.size) if values is None else np.repeat(values, groups)
    kind = np.int32 if cells.size < 2**31 else np.int64
    start = np.arange(0, cells.size + 1, groups, dtype=kind)
    return sparse.csr_array((data, cells.ravel().astype(kind), start), (rows, width))


def _grouped(terms: list[Term], by_categories: bool = True) -> list[list[Term]]:
    def reads(terms: list[Term]) -> set[str]:
        return set(columns_of([(f,) for t in terms for f in t if by_categories or not f.category]))

    groups: list[list[Term]] = []
    for term in terms:
        linked = [group for group in groups if reads([term]) & reads(group)]
        groups = [group for group in groups if group not in linked]
        groups.append(sorted([term, *(t for group in linked for t in group)], key=terms.index))
    return groups


def _cells(terms: list[Term], frame: pd.DataFrame) -> tuple[Integers, pd.DataFrame]:
    """Each row's cell, and a frame with one row for each cell."""
    frame = frame[columns_of(terms)].reset_index(drop=True)
    categories = {factor.category for term in terms for factor in term}
    continuous = any(
        column.dtype.kind == "f" and name not in categories and column[:20_000].nunique() > 10_000
        for name, column in frame.items()
    )
    if continuous or frame.empty or not all(f.is_rowwise for term in terms for f in term):
        return np.arange(len(frame)), frame
    code, distinct = np.zeros(0, int), pd.DataFrame()
    for name, column in frame.items():
        own, values = _factorise(column)
        if not distinct.empty:
            code, pairs = _factorise(pd.Series(code.astype(np.int64) * len(values) + own))
            distinct = distinct.iloc[pairs // len(values)].reset_index(drop=True)
            distinct[name] = values[pairs % len(values)]
        else:
            code, distinct = own, pd.DataFrame({name: values})
    return code, distinct


def _factorise(column: pd.Series) -> tuple[Integers, Any]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 2**16:  # a look-up table is several times faster than hashing
            offset = np.subtract(values, low, dtype=np.int64)
            seen = np.bincount(offset) > 0
            return (np.cumsum(seen) - 1).astype(np.uint16)[offset], np.flatnonzero(seen) + low
    return pd.factorize(column, sort=column.dtype != object, use_na_sentinel=False)


def _check_size(formula: str, groups: list[list[Term]], cells: list[pd.DataFrame]) -> None:
    width = 0
    for terms, frame in zip(groups, cells, strict=True):
        for term in terms:
            names = [factor.category or factor.label for factor in term]
            levels = [
                frame[name].nunique()
                for name, factor in zip(names, term, strict=True)
                if factor.category or (name in frame and frame[name].dtype.kind in "OU")
            ]
            width += int(np.prod(levels, dtype=float))
    if width > MOST_COLUMNS:
        raise InputError(
            f"The formula {formula!r} makes about {width:,} columns; the limit is "
            f"{MOST_COLUMNS:,}. Use coarser categories, and check that no numeric column holds "
            "text."
        )


def _expand(terms: list[Term], frame: pd.DataFrame, spec: Any) -> tuple[Any, list, Any]:
    """A group's table, the term and name of each of its columns, and formulaic's specification."""
    from formulaic import model_matrix
    from formulaic.errors import DataMismatchWarning, FactorEvaluationError

    data: dict[str, pd.Series] = {}
    code = {f: rewritten(f, frame, data) for f in dict.fromkeys(f for t in terms for f in t)}
    text = " + ".join(["1", *(":".join(code[factor] for factor in term) for term in terms)])
    options = {} if spec else {"output": "sparse", "na_action": "ignore"}
    try:
        with warnings.catch_warnings(action="ignore"):
            # Formulaic only warns of a category that an earlier design has never seen.
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = model_matrix(spec or text, pd.DataFrame(data), context=CONTEXT, **options)
    except FactorEvaluationError as error:
        raise _failure(error, code) from None
    spec, named = matrix.model_spec, []
    for term, columns in zip(terms, list(spec.term_indices.values())[1:], strict=True):
        for column in columns:
            name = spec.column_names[column]
            for factor in sorted(term, key=lambda factor: -len(code[factor])):
                name = name.replace(code[factor], factor.label, 1)
            named.append((term, name))
    return sparse.csc_array(matrix[:, 1:]), named, spec


def _failure(error: Exception, code: dict[Factor, str]) -> InputError:
    """Formulaic's complaint, in the user's names."""
    factor = max(code, key=lambda factor: len(code[factor]) * (code[factor] in str(error)))
    text = [name for _, name in factor.columns if f"_{name.encode().hex()}_label_" in code[factor]]
    if text and isinstance(error.__cause__, TypeError):
        return InputError(
            f"{factor.label} cannot be computed, because {text[0]!r} holds text or categories. "
            "Store numbers or dates in that column, or enter it in C()."
        )
    return unusable(factor.label, error.__cause__ or error)
