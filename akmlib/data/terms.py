"""Factors become the columns of their terms. Formulaic codes categories and interactions."""

import re
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Mask
from akmlib.data.expressions import Categories, Expression
from akmlib.data.factors import Factor
from akmlib.data.formula import Term, unusable
from akmlib.data.labels import labelled
from akmlib.data.operations import kind, number, plain
from akmlib.data.statistics import Basis
from akmlib.data.variables import Variables
from akmlib.errors import InputError

# Formulaic would pass over a level that starts with two underscores, so it is given this in front.
SHIELD = "\0"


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
        if isinstance(found, pd.Series):
            if kind(found) != "text" and not isinstance(found.dtype, pd.CategoricalDtype):
                values = number(found).to_numpy(float)
                return cls(
                    pd.Series(np.nan_to_num(values, posinf=0, neginf=0)), 1, ~np.isfinite(values)
                )
            found = Categories(found)
        try:
            return cls._of_categories(factor, found, memory)
        except InputError as error:
            raise factor.refusal(error) from None
        except (TypeError, ValueError, AttributeError) as error:
            raise unusable(factor.label, error) from None

    @classmethod
    def _of_categories(cls, factor: Factor, found: Categories, memory: dict[str, Any]) -> Self:
        from formulaic.transforms import C

        options = dict(found.options)
        given = options.pop("levels", None)
        values = found.values
        if kind(values) == "number" and not isinstance(values.dtype, pd.CategoricalDtype):
            if factor.category and values.dtype.kind == "b":
                values = values.astype("Int64")
            values = values.where(np.isfinite(plain(values)))
        is_fitting = factor.code not in memory
        if is_fitting:
            memory[factor.code] = _levels(values, factor) if given is None else pd.Index(given)
        levels = memory[factor.code]
        codes = levels.get_indexer(values)
        undefined = codes < 0
        if is_fitting and (others := values[undefined].dropna()).size:
            raise InputError(
                f"the value {str(others.iloc[0])!r} is not among its levels. Add it to them, or "
                "leave those rows out with --where"
            )
        if not len(levels):
            raise InputError("it has no value in any row")
        shielded = [SHIELD + v if str(v).startswith("__") else v for v in levels]
        categories = pd.Series(pd.Categorical.from_codes(codes.clip(0), pd.Index(shielded)))
        return cls(C(categories, found.contrasts, **options), len(levels), undefined)


def _levels(values: pd.Series, factor: Factor) -> pd.Index:
    """In their own order if they have one. A column's whole numbers are named as integers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        is_column = factor.category or factor.code in dict(factor.columns)
        return (values.cat.remove_unused_categories() if is_column else values).cat.categories
    levels = pd.Index(pd.factorize(values, sort=True)[1].tolist())
    if factor.category and kind(values) == "number":
        numbers = levels.to_numpy(float)
        return levels.astype(np.int64 if (numbers % 1 == 0).all() else float)
    return levels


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
