"""A panel cut into groups, or into windows of periods, each of which is then a panel of its own."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from akmlib.arrays import Integers, Mask
from akmlib.data import Panel, covariates
from akmlib.data.source import FrameSource
from akmlib.data.variables import Variables
from akmlib.disclosure import OutputCheck
from akmlib.errors import InputError
from akmlib.inference import windows
from akmlib.inference.samples import SAMPLES, already_narrowed, remarks_on
from akmlib.notices import Notice

MOST_GROUPS = 200
NO_GROUP = "{rows} rows have no value of {by}, and are in no group."
NO_WINDOW = "The windows leave out {rows} of the rows."
LEFT_OVER = (
    "{rows} rows are in no window, since whole windows do not cover every period. Change the "
    "window or the step, or choose the periods with --where."
)
IN_SEVERAL = (
    "{workers} workers appear in more than one group. The standard errors of differences take "
    "their noise in one group as independent of that in another."
)


@dataclass(frozen=True, eq=False)
class Split:
    """`code` numbers each row's group or period, and `spans` gives the codes of each group.

    The `panel` has neither source nor controls, so that it is light to send to a cluster. Each
    group makes its own controls from the `variables`. `remarks` are those on the whole panel.
    """

    by: str
    code: Integers
    spans: dict[Hashable, range]
    notices: list[Notice]
    panel: Panel
    variables: Variables | None
    remarks: list[str]
    logged: set[str] = field(default_factory=set)

    @classmethod
    def by_group(cls, panel: Panel, labels: Any, check: OutputCheck) -> Self:
        """`labels` names a column of the source, or is an expression of them."""
        given = covariates.groups(panel, labels)
        check.refuse_ids(panel, given)
        return cls.by_labels(panel, given)

    @classmethod
    def by_labels(cls, panel: Panel, given: pd.Series) -> Self:
        """From a label for each of the panel's own rows."""
        by = "group" if given.name is None else str(given.name)
        code, names = pd.factorize(given, sort=True)
        if not 2 <= len(names) <= MOST_GROUPS:
            raise InputError(
                f"The number of groups by {by!r} is {len(names):,}. Give a column with 2 to "
                f"{MOST_GROUPS} values, or an expression such as 'age // 10'."
            )
        notices = list(given.attrs["notices"])
        if lacking := np.count_nonzero(code < 0):
            notices.append(Notice("group_missing", NO_GROUP, rows=lacking, by=by))
        if several := _in_several_groups(panel, code):
            notices.append(Notice("groups_dependent", IN_SEVERAL, workers=several))
        spans = {name: range(k, k + 1) for k, name in enumerate(names.tolist())}
        return cls._of(panel, by, code, spans, notices)

    @classmethod
    def by_window(cls, panel: Panel, window: int | str | Iterable, step: int | None) -> Self:
        """Windows of so many of the periods that have rows, or between the periods given."""
        if panel.period_labels is None:
            raise InputError(
                "Windows need a time column. Name one with --time, or time= in Python."
            )
        is_seen = np.bincount(panel.period, minlength=len(panel.period_labels)) > 0
        periods = panel.period_labels[is_seen]
        notices: list[Notice] = []
        if not isinstance(window, Iterable):
            spans, template = windows.of_length(periods, window, step), LEFT_OVER
        elif step is None:
            (spans, notices), template = windows.between_ends(periods, window), NO_WINDOW
        else:
            raise InputError("Windows that are given by their periods take no step. Drop it.")
        code = (np.cumsum(is_seen, dtype=np.int32) - 1)[panel.period]
        covered = sorted(set().union(*spans.values()))
        if outside := panel.observations - int(np.bincount(code)[covered].sum()):
            notices.append(Notice("outside_windows", template, rows=outside))
        return cls._of(panel, "period", code, spans, notices)

    @classmethod
    def _of(cls, panel: Panel, by: str, code: Integers, spans: dict, notices: list[Notice]) -> Self:
        notices = [*already_narrowed(panel), *notices]
        variables = panel.control_variables() if panel.controls else None
        bare = replace(panel.without_controls(), source=FrameSource(pd.DataFrame()))
        return cls(
            by, code, spans, notices, replace(bare, notices=()), variables, remarks_on(panel)
        )

    def rows(self, name: Hashable) -> Mask:
        span = self.spans[name]
        return (span.start <= self.code) & (self.code < span.stop)

    def overlap(self, one: Hashable, other: Hashable) -> bool:
        a, b = self.spans[one], self.spans[other]
        return a.start < b.stop and b.start < a.stop

    def linked(self, name: Hashable, kind: str = "leave-out") -> Panel:
        """The rows of `sample`, which are quickly found, with the outcome as it was read."""
        return SAMPLES[kind](self.panel.select(self.rows(name), "outside the group"))

    def sample(self, name: Hashable, kind: str = "leave-out") -> Panel:
        """One of the group's samples, netted of periods and controls on its own, as by `where`."""
        own = self.panel.select(self.rows(name), "outside the group")
        own = own.netted(self.variables)
        if own.controls is not None:
            own = replace(own, controls=replace(own.controls, logged=self.logged))  # once will do
        return SAMPLES[kind](own)


def _in_several_groups(panel: Panel, code: Integers) -> int:
    first_rows = np.cumsum(panel.network.worker_rows) - panel.network.worker_rows
    highest = np.maximum.reduceat(code, first_rows)
    lowest = np.minimum.reduceat(np.where(code < 0, MOST_GROUPS, code), first_rows)
    return int(np.count_nonzero(lowest < highest))
