"""Further columns for a panel's rows: covariates and groups."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from akmlib.arrays import Mask
from akmlib.data.columns import key
from akmlib.data.design import column_from
from akmlib.data.expressions import parse_expression, uses_of
from akmlib.data.identifiers import labelled
from akmlib.data.panel import Panel
from akmlib.data.variables import Use, Uses, Variables
from akmlib.errors import InputError
from akmlib.notices import log

Labels = Hashable | list[str]  # a column, an expression, or several columns


def named(panel: Panel, uses: Uses) -> Variables:
    """Columns of the panel's source, in the panel's row order, with any new remarks on them."""
    variables = panel.variables(uses).at(panel.position)
    return replace(variables, notices=[n for n in variables.notices if n not in panel.notices])


def meets(panel: Panel, reference: str) -> Mask:
    """The rows that surely meet a condition, of which each named value must be in the panel."""
    return panel.truth_of(reference, all_held=True)[1]


def groups(panel: Panel, labels: Any) -> pd.Series:
    """Each row's group, from a column's name or an expression such as "age // 10".

    Several names, as a list or as "sex,region", give a group for each combination.
    `attrs["notices"]` has any remarks on the reading.
    """
    if names := _several_names(panel, labels):
        return _crossed([groups(panel, name) for name in names])
    is_name = not isinstance(labels, list) and key(labels) in map(key, panel.source.names)
    if not is_name and not isinstance(labels, str):
        raise InputError(f"{labels!r} names no column, or list of columns, of the data.")
    if is_name or labels.replace(" ", "_").isidentifier():
        variables = named(panel, {labels: Use.CODE})
        values = _as_labels(variables.frame[labels], variables.labels[labels])
        notices = variables.notices
    else:
        factor = parse_expression(labels)
        if factor.category is not None:
            return groups(panel, factor.category)
        if (
            re.fullmatch(r"(\w+|C\(\w+\)) *[*+] *(\w+|C\(\w+\))", labels)
            and len(factor.columns) == 2
        ):
            raise InputError(
                f"{labels!r} would do arithmetic on two columns. For a group for each combination, "
                "put a comma between their names. If you do mean arithmetic, put it inside I()."
            )
        variables = named(panel, uses_of([factor]))
        values = _as_labels(column_from(factor, variables), {}).rename(labels)
        notices = variables.notices
    log(notices)
    values.attrs["notices"] = list(dict.fromkeys(notices))
    return values


def _several_names(panel: Panel, labels: Any) -> list[str]:
    """The source's columns that `labels` lists, if that is all it does."""
    known = set(map(key, panel.source.names))
    if isinstance(labels, str) and key(labels) not in known:
        labels = [name.strip() for name in labels.split(",")]
    if not isinstance(labels, list) or len(labels) > len(known):
        return []
    return labels if all(isinstance(x, str) and key(x) in known for x in labels) else []


def _crossed(columns: list[pd.Series]) -> pd.Series:
    """A row that lacks any of the values has no group."""
    frame = pd.concat(columns, axis="columns", keys=range(len(columns)))
    grouped = frame.groupby(list(frame), observed=True)
    codes = grouped.ngroup().fillna(-1).astype(int)
    levels = [", ".join(map(str, row)) for row in grouped.size().index.to_frame().itertuples(False)]
    values = pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels)))
    values.name = " and ".join(str(column.name) for column in columns)
    values.attrs["notices"] = [notice for column in columns for notice in column.attrs["notices"]]
    return values


def _as_labels(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Whole numbers as integers, and codes as the file labels them, still in the codes' order."""
    if values.dtype.kind == "f" and (values.dropna() % 1 == 0).all():
        values = values.astype("Int64")
    if not labels:
        return values.cat.remove_unused_categories() if values.dtype == "category" else values
    codes, distinct = pd.factorize(values, sort=True)
    names = pd.Index(labelled(distinct, labels))
    return pd.Series(pd.Categorical.from_codes(codes, names), name=values.name)
