"""Further columns for a panel's rows: covariates and groups, named or passed in."""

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

    `attrs["notices"]` has any doubts about the reading.
    """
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
        variables = named(panel, uses_of([factor]))
        values = _as_labels(column_from(factor, variables), {}).rename(labels)
        notices = variables.notices
    log(notices)
    values.attrs["notices"] = list(dict.fromkeys(notices))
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
