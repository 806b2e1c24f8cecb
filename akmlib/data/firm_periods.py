"""A panel in which each firm counts as another in each period, so that its effect can change."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Integers
from akmlib.data.dates import YEARS
from akmlib.data.panel import Panel
from akmlib.data.periods import period_means, runs_of
from akmlib.linalg import Solver
from akmlib.network import Network
from akmlib.network.graph import numbers_among

# Beyond this gap, numbers other than years are codes such as 200112, and no lengths of time.
LONGEST_GAP = 5


def by_firm_period(panel: Panel) -> Panel:
    """Its `firm_ids` have two levels: the firm's number in `panel`, and the period's."""
    panel = _without_time(panel)
    network = panel.network
    periods = int(panel.period.max()) + 1
    cell = network.on_rows(network.firm.astype(np.int64) * periods) + panel.period
    is_seen = np.bincount(cell) > 0
    codes: Any = np.divmod(np.flatnonzero(is_seen), periods)
    levels: Any = [range(panel.firms), range(periods)]
    ids = pd.MultiIndex(levels, codes)
    # A worker's rows are sorted by firm and period already.
    links = network.on_rows(network.worker), numbers_among(is_seen)[cell]
    cells = Network.from_sorted_links(*links, panel.workers, len(ids)).weighted(panel.weights)
    return replace(panel, network=cells, firm_ids=ids, joint_fit=None)


def _without_time(panel: Panel) -> Panel:
    """These effects absorb any joint control for the time, and any trend that moves with it."""
    controls = panel.controls
    if controls is None or panel.first_step is not None:
        return panel
    if controls.clocks:
        runs = runs_of(panel.rows_by_period, fewest=1)
        controls.refuse_trend_of_periods(Solver(panel.network), panel.blocks, runs)
    if panel.period_means is None and panel.roles.period_effects:
        return replace(panel, period_means=period_means(panel, None))
    return panel


def firm_and_period(cells: Panel) -> tuple[Integers, Integers]:
    """Of each firm-period, in a sample of such a panel."""
    assert isinstance(cells.firm_ids, pd.MultiIndex)
    firm, period = (np.asarray(codes, np.int64) for codes in cells.firm_ids.codes)
    return firm, period


def times_of(periods: pd.Index) -> Integers:
    """A whole number for each period. A year, quarter or month with no rows still takes time."""
    if isinstance(periods, pd.PeriodIndex):
        return np.array([period.ordinal for period in periods])
    if periods.dtype.kind in "iuf":
        values = periods.to_numpy(float)
        are_years = YEARS[0] <= values.min() and values.max() <= YEARS[1]
        if (values == values.round()).all() and (are_years or np.diff(values).max() <= LONGEST_GAP):
            return values.astype(np.int64)
    return np.arange(len(periods))
