"""The columns that a formula makes. Formulaic codes the categories and the interactions.

Each term is worked out once for each *cell*, a distinct combination of the columns that it reads.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Integers, Mask
from akmlib.data.evaluation import Expression
from akmlib.data.expressions import Factor
from akmlib.data.formula import Term, columns_of, parse, unusable
from akmlib.data.functions import Basis, Categories
from akmlib.data.identifiers import labelled
from akmlib.data.operations import condition, is_category, number
from akmlib.data.variables import Variables
from akmlib.errors import InputError
from akmlib.linalg.cells import CellMatrix

MOST_COLUMNS = 110_000
CELL_TYPES: list[Any] = [np.uint8, np.uint16, np.uint32, np.int64]
# Formulaic would pass over a level that starts with two underscores, so it is given this in front.
SHIELD = "\0"


@dataclass(frozen=True, eq=False)
class ControlMatrix(CellMatrix):
    """A formula's X. `terms` gives each term's columns, and `memory` is that of its `Expression`s.

    `labels` are the columns' `names` with a file's value labels in place of its codes.
    """

    formula: str
    names: list[str]
    labels: list[str]
    terms: dict[str, list[int]]
    memory: dict[str, Any]

    @classmethod
    def of(cls, formula: str, variables: Variables, memory: dict[str, Any] | None = None) -> Self:
        """With the `memory` of an earlier design, new rows get that design's columns."""
        frame = variables.frame
        grouped = grouped_terms(formula, variables)
        terms = parse(formula).terms
        memory = dict(memory or {})
        numbered = [cells_of(group, variables) for group in grouped]
        parts = _expansions(formula, grouped, [distinct for _, distinct in numbered], memory)

        first = np.cumsum([0, *(len(part.undefined) for part in parts)])
        dtype = next(each for each in CELL_TYPES if first[-1] <= np.iinfo(each).max)
        cells = np.empty((len(grouped), len(frame)), dtype)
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
            table=table,
            cells=cells,
            finite=None if finite.all() else finite,
            formula=formula,
            names=[columns[k][1] for k in order],
            labels=[columns[k][2] for k in order],
            terms={":".join(f.label for f in term): own.tolist() for term, own in owned.items()},
            groups=[
                (slice(*first[k : k + 2]), np.concatenate([owned[term] for term in group]))
                for k, group in enumerate(grouped)
            ],
            memory=memory,
        )


def grouped_terms(formula: str, variables: Variables) -> list[list[Term]]:
    """A formula's terms, with those together that read the same columns."""
    texts = [str(name) for name, column in variables.frame.items() if column.dtype.kind in "OU"]
    return linked(parse(formula, frozenset(texts)).terms, lambda some: set(columns_of(some)))


def design_at(
    formula: str, variables: Variables, position: Integers, memory: dict[str, Any] | None = None
) -> ControlMatrix:
    """Made from the rows at `position` alone, though it has a place for each of the others too."""
    rows = np.zeros(len(variables.frame), bool)
    rows[position] = True
    design = ControlMatrix.of(formula, variables.at(slice(None) if rows.all() else rows), memory)
    if rows.all():
        return design
    cells = np.zeros((len(design.cells), len(rows)), design.cells.dtype)
    cells[:, rows] = design.cells
    return replace(design, cells=cells)


def truth_of(
    factor: Factor, variables: Variables, memory: dict[str, Any], all_held: bool = False
) -> tuple[Mask, Mask]:
    """The rows for which a condition is known, and those for which it is true."""
    values = column_from(factor, variables, memory, all_held)
    try:
        truth = condition(values)
    except InputError as error:
        raise factor.refusal(error) from None
    return truth.notna().to_numpy(), truth.to_numpy(bool, na_value=False)


def column_from(
    factor: Factor,
    variables: Variables,
    memory: dict[str, Any] | None = None,
    all_held: bool = False,
) -> pd.Series:
    """An expression's value in each row."""
    cell, distinct = cells_of([(factor,)], variables)
    values = Expression(factor, distinct, memory or {}, all_held).evaluate()
    if isinstance(values, Basis):
        raise InputError(f"{factor.label} makes several columns. Give one.")
    values = values.values if isinstance(values, Categories) else values
    return pd.Series(values.array.take(cell), name=values.name)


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


@dataclass(frozen=True)
class Evaluated:
    """A factor as formulaic takes it, with a stand-in value wherever it is `undefined`."""

    values: Any
    width: int
    undefined: Mask

    @classmethod
    def of(cls, factor: Factor, variables: Variables, memory: dict[str, Any]) -> Self:
        found = Expression(factor, variables, memory).evaluate()
        if isinstance(found, Basis):
            return cls(found.columns, found.width, found.undefined)
        if isinstance(found, Categories):
            return cls._of_categories(factor, found, memory)
        if is_category(found):
            return cls._of_categories(factor, Categories(found), memory)
        values = number(found).to_numpy(float)
        return cls(pd.Series(np.nan_to_num(values, posinf=0, neginf=0)), 1, ~np.isfinite(values))

    @classmethod
    def _of_categories(cls, factor: Factor, found: Categories, memory: dict[str, Any]) -> Self:
        from formulaic.transforms import C

        values = found.values
        if factor.category and values.dtype.kind == "b":
            values = values.astype("Int64")
        elif values.dtype.kind == "f":
            values = values.where(np.isfinite(values))
        if (key := f"levels of {factor.code}") not in memory:
            memory[key] = _levels(values, found.levels, factor)
        levels = memory[key]
        codes = levels.get_indexer(values)
        shielded = [SHIELD + v if str(v).startswith("__") else v for v in levels]
        categories = pd.Series(pd.Categorical.from_codes(codes.clip(0), pd.Index(shielded)))
        return cls(C(categories, found.contrasts), len(levels), codes < 0)


def _levels(values: pd.Series, given: list | None, factor: Factor) -> pd.Index:
    """Those `given`, or else those held, in order. A column's whole numbers are named as such."""
    levels = pd.Index(pd.factorize(values, sort=True)[1].tolist())
    if not len(levels):
        raise factor.refusal("it has no value in any row")
    if factor.category and levels.dtype.kind == "f" and not (levels % 1).any():
        levels = levels.astype(np.int64)
    if given is not None and len(others := levels.difference(given)):
        raise factor.refusal(
            f"the value {str(others[0])!r} is not among its levels. Add it to them, or leave those "
            "rows out with --where"
        )
    return levels if given is None else pd.Index(given)


@dataclass(frozen=True)
class Expansion:
    """Some terms' columns on some rows. Each column has its term, its name, and a label for people.

    The label differs from the name only in showing a file's value labels in place of codes.
    """

    table: sparse.csc_array
    columns: list[tuple[Term, str, str]]
    undefined: Mask

    @staticmethod
    def width(terms: list[Term], factors: dict[Factor, Evaluated]) -> int:
        """At most: a category's first level usually has no column."""
        return sum(prod(factors[factor].width for factor in term) for term in terms)

    @classmethod
    def of(cls, terms: list[Term], factors: dict[Factor, Evaluated], variables: Variables) -> Self:
        from formulaic import model_matrix

        call = {factor: f"factor({k})" for k, factor in enumerate(factors)}
        given = [each.values for each in factors.values()]
        undefined = np.logical_or.reduce([each.undefined for each in factors.values()])
        text = " + ".join(["1", *(":".join(call[factor] for factor in term) for term in terms)])
        rows = pd.DataFrame({"row": np.zeros(len(undefined), np.int8)})
        options = {"output": "sparse", "na_action": "ignore"}
        matrix = model_matrix(text, rows, context={"factor": given.__getitem__}, **options)

        spec = matrix.model_spec
        names = list(spec.column_names)
        columns = []
        for term, places in zip(terms, list(spec.term_indices.values())[1:], strict=True):
            shown = {f: _value_labels(f, factors[f], variables) for f in term}
            for place in places:
                name = label = names[place].replace(SHIELD, "")
                for factor in term:
                    name = name.replace(call[factor], factor.label, 1)
                    label = _relabelled(label, call[factor], factor.label, shown[factor])
                columns.append((term, name, label))
        return cls(sparse.csc_array(matrix.tocsc()[:, 1:]), columns, undefined)


def _value_labels(factor: Factor, evaluated: Evaluated, variables: Variables) -> dict[str, str]:
    if not (labels := variables.labels.get(factor.category or "")):
        return {}
    levels = evaluated.values.cat.categories
    return dict(zip(map(str, levels), labelled(levels, labels), strict=True))


def _relabelled(name: str, call: str, term: str, labels: dict[str, str]) -> str:
    level = re.search(re.escape(call) + r"\[(?:[A-Z]\.)?(.*?)\]", name) if labels else None
    if level and level[1] in labels:
        name = name[: level.start(1)] + labels[level[1]] + name[level.end(1) :]
    return name.replace(call, term, 1)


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
