"""Windows of periods: each gets a name, and the range of its places among the periods with rows."""

import re
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from akmlib.data import dates
from akmlib.errors import InputError
from akmlib.notices import Notice

Spans = dict[Hashable, range]

SHORTER = "The window {window} has rows only from {first} to {last}."


def of_length(periods: pd.Index, length: int, step: int | None) -> Spans:
    """So many periods each, from the first. By default they do not overlap."""
    step = length if step is None else step
    if length < 2:
        raise InputError(f"The window is {length!r}. Give a whole number of periods, 2 or more.")
    if step < 1:
        raise InputError(f"The step is {step!r}. Give a whole number of periods, 1 or more.")
    if length > len(periods):
        raise InputError(
            f"A window of {length} periods is longer than the data, which have {len(periods)}. "
            "Give a shorter one, or count dates by quarter or month (--period)."
        )
    return {
        _name(periods, periods[first], periods[first + length - 1]): range(first, first + length)
        for first in range(0, len(periods) - length + 1, step)
    }


def between_ends(periods: pd.Index, given: str | Iterable) -> tuple[Spans, list[Notice]]:
    """From each window's first and last period, in the order given."""
    spans: Spans = {}
    notices = []
    for pair in _pairs(given):
        first, last = _end(periods, pair[0], is_last=False), _end(periods, pair[1], is_last=True)
        name = _name(periods, first.period, last.period)
        span = range(first.boundary, last.boundary)
        if first.order > last.order:
            raise InputError(f"The window {name} runs backwards. Give its first period first.")
        if not span:
            raise InputError(
                f"The window {name} holds no rows. The periods run from {_spelled(periods[0])} to "
                f"{_spelled(periods[-1])}."
            )
        if len(span) == 1:
            raise InputError(
                f"The window {name} has rows in only one period. Give one of 2 or more, so that "
                "workers can be seen to move."
            )
        if same := [other for other in spans if spans[other] == span]:
            raise InputError(f"The window {name} repeats the rows of {same[0]}. Give each once.")
        spans[name] = span
        held = {"first": _spelled(periods[span[0]]), "last": _spelled(periods[span[-1]])}
        if name != _name(periods, *held.values()):
            notices.append(Notice("window_shorter", SHORTER, window=name, **held))
    return spans, notices


class End(NamedTuple):
    """A `period` that may have no rows, its `order` in time, and where it cuts those that do."""

    period: Any
    order: Any
    boundary: int


def _end(periods: pd.Index, value: Any, is_last: bool) -> End:
    period = _period(periods, value, is_last)
    if period is None:
        shown = repr(str(value)) if isinstance(value, str) else value
        ends = periods[[0, -1]]
        whole = tuple(ends if ends.dtype.kind in "iuf" else map(str, ends))
        raise InputError(
            f"A window ends at {shown}, which is not a period of this panel. One window of all its "
            f"periods is [{whole}]. Dates count by year, unless you give --period."
        )
    if isinstance(period, str):  # ordered categories, whose order is not the alphabet's
        place = periods.get_indexer(pd.Index([period]))[0]
        return End(period, place, int(place) + is_last)
    return End(period, period, int(periods.searchsorted(period, "right" if is_last else "left")))


def _period(periods: pd.Index, value: Any, is_last: bool) -> Any:
    """As the panel counts time. Among months, a year stands for its first or its last."""
    text = _spelled(value).strip()
    if periods.inferred_type == "string":
        return text if text in periods else None
    with suppress(ValueError):
        if not isinstance(periods, pd.PeriodIndex):
            return float(text) if isfinite(float(text)) else None
        start, stop = dates.span(text)
        return pd.Period(stop if is_last else start, periods.freqstr)
    return None


def _pairs(given: str | Iterable) -> list[Any]:
    if isinstance(given, np.ndarray):
        given = np.atleast_1d(given)
    pairs = list(map(_parsed, given.split(","))) if isinstance(given, str) else list(given)
    if len(pairs) == 2 and not any(map(_is_several, pairs)):
        return [pairs]
    for pair in pairs or [pairs]:
        if not _is_several(pair) or len(pair) != 2:
            raise InputError(
                f"The window {pair!r} is not a pair. Give the first and the last period of each, "
                "as in [(1996, 2002), (2002, 2009)]."
            )
    return pairs


def _is_several(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def _parsed(text: str) -> list[str]:
    """The ends of "1996-2002" or of "2003-01:2004-12". The middle hyphen will do for a colon."""
    ends = re.split(":|–| to ", text)
    if len(ends) == 1 and (pieces := text.split("-")) and len(pieces) % 2 == 0:
        half = len(pieces) // 2
        ends = ["-".join(pieces[:half]), "-".join(pieces[half:])]
    if len(ends) != 2 or not all(map(str.strip, ends)):
        raise InputError(
            f"The window {text!r} is not a pair. Give one whole number of periods, or the first "
            "and the last period of each window, as in 1996-2002,2002-2009 or 2003-01:2004-12."
        )
    return ends


def _spelled(period: Any) -> str:
    return str(period).removesuffix(".0")


def _name(periods: pd.Index, first: Any, last: Any) -> str:
    has_hyphens = any("-" in str(period) for period in (*periods, first, last))
    return _spelled(first) + (" to " if has_hyphens else "-") + _spelled(last)
