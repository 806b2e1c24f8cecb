"""Further columns for a panel's rows: covariates and groups, named or passed in."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Mask
from akmlib.errors import InputError
from akmlib.notices import log
from akmlib.panel.alignment import in_panel_order
from akmlib.panel.cells.columns import Intake, Table, key
from akmlib.panel.cells.labels import labelled
from akmlib.panel.cells.missing import without_codes
from akmlib.panel.cells.variables import Use, Variables
from akmlib.panel.controls.design import column_from, truth_of
from akmlib.panel.controls.formula import parse_expression, uses_of
from akmlib.panel.panel import Panel


def named(panel: Panel, uses: Mapping[str, Use]) -> Variables:
    """Columns of the panel's source, read as its controls are, in the panel's row order."""
    table = panel.columns(uses)
    intake = Intake(
        panel.roles.codes, [each for each in table.notices if each not in panel.notices]
    )
    return Variables.of(table, uses, intake).at(panel.position)


def passed(panel: Panel, frame: Any, uses: Mapping[str, Use]) -> Variables:
    """The same from a frame that has the source's rows."""
    if isinstance(frame, pd.DataFrame):
        Table.of(frame.iloc[:0], uses)  # which names any column that is not there
        needed = {key(name) for name in [*uses, *panel.roles.ids, panel.roles.outcome]}
        frame = frame.loc[:, [key(name) in needed for name in frame.columns]]
    values, notices = in_panel_order(frame, panel, "rows of covariates")
    table = Table.of(pd.DataFrame(values), uses)
    return Variables.of(table, uses, Intake(panel.roles.codes, notices)).at(slice(None))


def meets(panel: Panel, condition: str) -> Mask:
    """Which of the panel's rows meet a condition. One that a missing value leaves open does not."""
    factor = parse_expression(condition)
    return truth_of(factor, named(panel, uses_of([factor])))[0]


def groups(panel: Panel, labels: Any) -> pd.Series:
    """Each row's group, from a column's name, an expression such as "age // 10", or a column.

    Several names, as a list or as "sex,region", give a group for each combination.
    `attrs["notices"]` has any doubts about the reading.
    """
    if names := _several_names(panel, labels):
        return _crossed([groups(panel, name) for name in names])
    if isinstance(labels, pd.DataFrame) and labels.shape[1] == 1:
        labels = labels.iloc[:, 0]
    is_name = isinstance(labels, str) or (
        isinstance(labels, tuple) and labels in panel.source.names
    )
    if not is_name and np.ndim(labels) != 1:
        raise InputError("Give the groups as one column, best by its name, such as 'region'.")

    if not is_name:
        values, notices = in_panel_order(labels, panel, "group labels")
        values = without_codes(pd.Series(values), "groups", Intake(panel.roles.codes, notices))
    elif key(labels) in map(key, panel.source.names) or labels.replace(" ", "_").isidentifier():
        variables = named(panel, {labels: Use.CATEGORY})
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
        return values
    codes, distinct = pd.factorize(values, sort=True)
    names = pd.Index(labelled(distinct, labels))
    return pd.Series(pd.Categorical.from_codes(codes, names), name=values.name)
