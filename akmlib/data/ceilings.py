"""Which rows are at their period's ceiling, and whether a condition marks others."""

from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Mask
from akmlib.data.check_pay import FEWEST_PAYS, LEAST_MISSED, PILE, SAMPLE, STRAYS, rounding_of
from akmlib.data.rows import Rows
from akmlib.errors import InputError

CHANCE = 6  # standard deviations of a count
NEIGHBOURS = 5  # values on each side, which show how many rows a value usually has
LEGAL_PILES = 4  # in a period, from other ceilings, a minimum wage or a threshold for tax
# A ceiling holds this share of a period's marked rows. Pay within so many standard deviations of
# one may be capped pay that was rounded.
LEAST_AT_CEILING = 0.04
NEAR = 0.1


def at_ceiling(panel: Rows) -> Mask:
    """A clear pile in any period shows that pay is capped. Then even a tie at the top is a cap."""
    outcome = panel.raw_outcome
    is_capped = np.zeros(len(outcome), bool)
    sample = pd.Series(outcome[:: 1 + len(outcome) // SAMPLE])
    if sample.nunique() < FEWEST_PAYS:
        return is_capped
    rounding = rounding_of(sample) or 1e-6 * sample.std()
    order = np.argsort(panel.period, kind="stable")
    periods = np.split(order, np.flatnonzero(np.diff(panel.period[order])) + 1)

    tops = [Top(outcome[rows], rounding) for rows in periods]
    overall = Top(outcome, rounding)  # for periods too thin to show a pile
    known = {top.value for top in [*tops, overall] if top.is_clear}
    for rows, top in zip(periods, tops, strict=True):
        if known and (top.is_tie or top.value in known):
            is_capped[rows] = top.holds(outcome[rows])
        elif overall.is_clear:
            is_capped[rows] = overall.holds(outcome[rows])
    _refuse_lower_piles(panel, periods, is_capped, rounding)
    return is_capped


def refuse_observed(panel: Rows, is_marked: Mask) -> None:
    """A threshold below the cap marks true pay, which would then be drawn above itself."""
    pay = pd.Series(panel.raw_outcome[is_marked])

    def piles(values: pd.Series) -> Floats:
        counts = values.value_counts()
        return counts.index[counts >= max(LEAST_AT_CEILING * len(values), 2)].to_numpy()

    overall, reach = piles(pay), NEAR * panel.raw_outcome.std()
    is_near = np.zeros(len(pay), bool)
    for _, own in pay.groupby(panel.period[is_marked]):
        for ceiling in {*overall, *piles(own), own.max()}:
            is_near[own.index] |= np.abs(own.to_numpy() - ceiling) <= reach
    if (observed := np.count_nonzero(~is_near)) >= max(LEAST_MISSED * panel.observations, PILE):
        raise InputError(
            f"The condition in --top-coded marks {observed / panel.observations:.1%} of the rows "
            "whose pay is at no ceiling, and imputing would raise it. Give each period its own "
            "threshold, or give --top-coded impute. If every row has a ceiling of its own, mark "
            "the capped ones in a column of 0 and 1."
        )


class Top:
    """The commonest `value` among the highest of some pay, but for a few stray rows above it."""

    def __init__(self, pay: Floats, rounding: float) -> None:
        pay = np.sort(pay)
        highest = pay[pay >= pay[int((1 - max(STRAYS)) * len(pay))]]
        values, counts = np.unique(highest, return_counts=True)
        self.value = values[::-1][counts[::-1].argmax()]
        low = np.searchsorted(pay, self.value - rounding)
        high = np.searchsorted(pay, self.value + rounding, side="right")
        # The rows of the next value down, or of as narrow a range.
        beside = low - np.searchsorted(pay, pay[low - 1] - 2 * rounding) if low else len(pay)
        exact = counts.max()
        near = high - low
        above = len(pay) - high

        # A cap that was converted or deflated may differ in its last digits.
        is_blurred = near - exact >= PILE * beside
        self.margin = rounding if is_blurred else 0.0
        rows = near if is_blurred else exact
        is_pile = near >= PILE * beside or _beyond_chance(near, beside)
        self.is_clear = is_pile and rows >= max(above, PILE)
        self.is_tie = self.is_clear or (rows > max(above, 1) and near > beside)

    def holds(self, pay: Floats) -> Mask:
        return np.abs(pay - self.value) <= self.margin


def _beyond_chance(rows: Any, usual: Any) -> Mask:
    return (rows > 2 * usual) & (rows - usual > CHANCE * np.sqrt(usual + 1))


def _refuse_lower_piles(panel: Rows, periods: list, is_capped: Mask, rounding: float) -> None:
    """Round numbers make many piles, so a ceiling must be far larger than most."""
    from scipy.ndimage import median_filter

    outcome = panel.raw_outcome
    # With no time column, one job's steady pay would pass for a pile.
    is_repeat = np.append(False, (np.diff(outcome) == 0) & (np.diff(panel.period) == 0))
    is_repeat[panel.network.row_start] = False
    is_counted = ~(is_capped | is_repeat)
    piled = 0.0
    for rows in periods:
        pay = outcome[rows[is_counted[rows]]]
        _, counts = np.unique(np.floor(pay / (2 * rounding)), return_counts=True)
        if len(counts) < FEWEST_PAYS:
            continue
        usual = median_filter(counts, 2 * NEIGHBOURS + 1, mode="mirror")
        piles = counts - usual
        is_high = np.cumsum(counts) > len(pay) / 2
        # With no time column each year's cap makes a pile, so only low pay shows the rounding.
        others = piles[~is_high] if panel.period_labels is None else piles
        of_rounding = np.sort(np.pad(others, LEGAL_PILES))[-1 - LEGAL_PILES]
        is_ceiling = is_high & _beyond_chance(counts, usual) & (piles > 2 * of_rounding)
        piled += piles[is_ceiling].sum()
    if piled >= LEAST_MISSED * is_counted.sum():
        raise InputError(
            "Pay is piled at a high value that other rows exceed, as when the ceiling differs "
            "between regions, or between years with no --time. Mark the capped rows with a "
            "condition, such as --top-coded '(east == 1 and wage >= 150) or wage >= 180'."
        )
