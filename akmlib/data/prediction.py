"""New rows, read by the rules of a panel's own, and what a fit on that panel says of them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Floats
from akmlib.data.coding import combine
from akmlib.data.columns import Column, key
from akmlib.data.dates import periods
from akmlib.data.identifiers import identifiers
from akmlib.data.panel import Panel
from akmlib.data.source import FrameSource, Table
from akmlib.data.stacking import stack
from akmlib.data.variables import Variables
from akmlib.errors import InputError

FEWEST_KNOWN = 0.05  # of the rows. With fewer, the IDs are probably coded in another way.
NO_CONTROL = "A control is missing there, or has a value or category that the fit never saw."


def predict(panel: Panel, effects: Mapping[str, pd.Series], frame: Any) -> pd.Series:
    """For each row of a frame: its `effects`, its period's mean and its controls' part."""
    source = FrameSource.of(frame)
    roles = panel.roles
    uses = roles.uses() if panel.controls else {}
    names = [name for each in effects.values() for name in each.index.names]
    has_time = panel.period_means is not None and key(roles.time) in map(key, source.names)
    table = source.read(roles.asking(uses, names + [roles.time] * has_time))

    total = _period_part(panel, table[roles.time]) if has_time else np.zeros(len(source.index))
    for side, values in effects.items():
        found = _look_up(values, table)
        if (known := np.count_nonzero(~np.isnan(found))) < FEWEST_KNOWN * len(found):
            warnings.warn(
                f"Only {known:,} of {len(found):,} rows match a {side} of the fit. The rest get "
                "effect zero. Check that the IDs are coded as they were for the fit: as codes, for "
                "example, and not their value labels.",
                stacklevel=3,
            )
        total += np.nan_to_num(found)
    if panel.controls is not None:
        total += panel.controls.predict(panel.control_fit, Variables.of(table, uses))
    if (lacking := np.count_nonzero(np.isnan(total))) and lacking == len(total):
        raise InputError(f"No row can be predicted. {NO_CONTROL} Recode those rows.")
    if lacking:
        message = f"{lacking:,} of {len(total):,} rows have no prediction. {NO_CONTROL}"
        warnings.warn(message, stacklevel=3)
    return pd.Series(total, source.index, name="prediction")


def _look_up(values: pd.Series, table: Table) -> Floats:
    """`values` at the table's IDs, or NaN. Both are coded as one column, so by the same rules."""
    parts = []
    for level, name in enumerate(values.index.names):
        known = Column.of(values.index.get_level_values(level).to_series())
        parts.append(identifiers(stack([known, table[name]], []), []))
    both = combine(parts)
    found = np.full(len(both.labels) + 1, np.nan)
    found[both.codes[: len(values)]] = values.to_numpy()
    found[-1] = np.nan
    return found[both.codes[len(values) :]]


def _period_part(panel: Panel, time: Column) -> Floats:
    """The mean of each row's period, or else of the latest before it, or of the first."""
    labels = panel.period_labels
    assert labels is not None and panel.period_means is not None
    found = periods(time, panel.roles.period, [])
    places = labels.get_indexer(found.labels)
    if labels.dtype.kind in "iuf" or isinstance(labels, pd.PeriodIndex):
        places = (labels.searchsorted(found.labels, side="right") - 1).clip(0)
    means = np.append(panel.period_means, 0)  # for a row with no period
    return means[np.append(places, -1)[found.codes]]
