"""Each period's mean, which is taken out of the outcome so that growth and inflation are no part.

The means are subtracted before the effects are fitted. Dummies fitted beside the effects would take
the growth of careers too, and leave its opposite in the worker effects.
"""

from functools import partial

import numpy as np

from akmlib.arrays import Floats, Integers
from akmlib.data.blocks import Block
from akmlib.data.controls import Controls
from akmlib.data.rows import Rows
from akmlib.linalg import Solver

# The mean of a few rows is mostly their own workers' effects. So a mean rests on this share of all
# the rows, within these bounds, and a thinner period borrows from those around it.
LEAST_SHARE = 1 / 60
FEWEST_ROWS = 20, 500
CHANCE = 3  # standard errors, beyond which even a thin period has a level of its own


def period_means(panel: Rows, controls: Controls | None) -> Floats:
    """For each of the panel's `period_labels`, less the mean of all rows.

    They are means net of the controls. Otherwise they would take a part of any control that rises
    over time, as tenure does, and its coefficient would be too small.
    """
    rows = panel.rows_by_period
    fewest = fewest_rows(panel.observations)
    blocks = panel.blocks
    if controls is not None and np.count_nonzero(rows) > 1:
        solver = Solver(panel.network) if panel.roles.control_fit == "joint" else None
        found, shared = controls.beside_periods(solver, blocks, runs_of(rows, fewest))
        found.values[shared] = 0  # these terms share the periods' trend
        blocks = blocks.netted(coefficients=found.values[: len(controls.names)])

    levels, weights, totals = blocks.collect(partial(_by_period, len(rows)))
    levels -= np.average(levels, weights=weights.sum(axis=1))
    weight = weights.sum(axis=0)
    total = totals.sum(axis=0) + levels @ weights
    pooled = _pooled(rows, weight, total, fewest)
    own = np.divide(total, weight, out=pooled.copy(), where=rows > 0)
    if not ((rows > 0) & (rows < fewest)).any():
        return own
    variance = blocks.netted(period_means=pooled).unweighted.by_match().variance
    differs = rows * (own - pooled) ** 2 > CHANCE**2 * variance
    means = np.where(differs | (rows >= fewest), own, pooled)
    return means - np.average(means, weights=weight)


def _by_period(periods: int, block: Block) -> tuple[Floats, Floats, Floats]:
    """The block's mean, and each period's weight and total about that mean, as rows of a table."""
    level = np.average(block.outcome, weights=block.weights)
    deviation = block.outcome - level
    weighted = deviation if block.weights is None else block.weights * deviation
    weight, total = (np.bincount(block.period, each, periods) for each in (block.weights, weighted))
    return np.array([level]), weight[None], total[None]


def fewest_rows(observations: int) -> int:
    """Behind a period's own mean."""
    return int(min(np.clip(LEAST_SHARE * observations, *FEWEST_ROWS), observations))


def runs_of(rows: Integers, fewest: int) -> Integers:
    """A number for each period, which a run of periods with under `fewest` `rows` shares."""
    rows = np.trim_zeros(rows, "b")
    return np.unique((np.cumsum(rows) - rows) // fewest, return_inverse=True)[1]


def _pooled(rows: Integers, weight: Floats, total: Floats, fewest: int) -> Floats:
    """For each period, the mean over the periods that hold the `fewest` rows nearest in time."""
    ends = np.cumsum(rows)
    start = np.clip(ends - (rows + fewest) // 2, 0, ends[-1] - fewest)
    first = np.searchsorted(ends, start, side="right")
    last = np.searchsorted(ends, start + fewest)

    def in_window(values: Floats) -> Floats:
        running = np.append(0, np.cumsum(values))
        return running[last + 1] - running[first]

    return in_window(total) / in_window(weight)
