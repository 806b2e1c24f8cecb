"""Piles at an end of the outcome: a cap, which hides the differences above it, or a code."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers
from akmlib.errors import InputError

# A pile at the cap has this many rows or more, and this many times those of the next value.
PILE = 5
# Capping this share of a normal outcome takes 3% off its variance. Winsorising 1% is common.
LEAST_CAPPED = 0.015
STRAYS = 0.005, 0.02  # shares of the rows that may lie above a cap
FAR = 6  # standard deviations between a code and the nearest true value
SAMPLE = 100_000  # rows, in which to look for it
FEWEST_VALUES = 20  # or the outcome is a mark, or a yes or no


def refuse_far_pile(outcome: Floats, name: object, is_log: bool) -> None:
    """A whole number that many rows hold, far beyond every other value, is a code such as -9."""
    for end in (outcome.min(), outcome.max()):
        code = np.exp(end) if is_log else end
        if abs(code - round(code)) > 1e-6 or np.count_nonzero(outcome == end) < PILE:
            continue
        others = outcome[outcome != end]
        is_far = np.abs(others - end).min() > FAR * others.std()
        if is_far and len(np.unique(others[:SAMPLE])) >= FEWEST_VALUES:
            raise InputError(
                f"Several rows have the outcome {code:.0f}, which is far from all others, as a "
                f"code for none would be. If it is one, give --missing={code:.0f}. If it is a true "
                f"value, give --missing {name}= with no code."
            )


def refuse_top_coding(outcome: Floats, period: Integers) -> None:
    if (share := _share_capped(outcome, period)) >= LEAST_CAPPED:
        raise InputError(
            f"The outcome is top-coded: {share:.1%} of the rows are piled at the highest value. "
            "That makes every variance too low, the firms' too. Impute pay above the cap first, or "
            "give --top-coded keep (top_coded='keep') for the results on capped pay. If that value "
            "stands for none, list it in --missing."
        )


def _share_capped(outcome: Floats, period: Integers) -> float:
    """Caps usually change each year, so each period is judged alone, and then all together."""
    rows: Any = slice(None)
    if len(outcome) > SAMPLE:
        rows = np.random.default_rng(0).integers(len(outcome), size=SAMPLE)
    sample = pd.Series(outcome[rows])
    is_proportion = outcome.min() >= 0 and outcome.max() == 1
    if is_proportion or sample.nunique() < FEWEST_VALUES:
        return 0.0
    rounding = 1e-3 * (sample.quantile(0.6) - sample.quantile(0.25))
    shares = [0.0]
    groupings = [period, np.zeros_like(period)] if period.any() else [period]
    for groups, strays in product(groupings, STRAYS):
        if len(found := _caps(sample, groups[rows], rounding, strays)):
            caps = np.full(groups.max() + 1, np.inf)
            caps[found.index] = found
            shares.append(float(np.mean(np.abs(outcome - caps[groups]) <= rounding)))
    return max(shares)


def _caps(values: pd.Series, groups: Integers, rounding: float, strays: float) -> pd.Series:
    """The value at the top of each group that has a pile there."""
    top = values.groupby(groups).quantile(1 - strays, "lower")
    gap = values - top[groups].to_numpy()
    below = gap.where(gap < -rounding)
    is_next = below >= below.groupby(groups).transform("max") - 2 * rounding
    places = {"at": gap.abs() <= rounding, "above": gap > rounding, "next": is_next}
    counts = pd.DataFrame(places).groupby(groups).sum()
    beside = np.maximum(counts["above"], counts["next"])
    return top[(counts["next"] > 0) & (counts["at"] >= PILE * beside)]
