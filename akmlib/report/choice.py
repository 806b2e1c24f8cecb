"""Which estimate to quote, where there are both KSS and correlated ridge.

KSS assumes less, so it is quoted unless it is much less precise, or describes a minority of the
rows. If it contradicts correlated ridge it is quoted even then, provided that it says something.
"""

from collections.abc import Callable
from enum import Enum

import pandas as pd

# KSS is precise enough if its intervals reach at most this many times as far as correlated
# ridge's, or no further than one point of the variance.
WIDER = 1.5
PRECISE = 0.01
# Intervals that reach further than this leave even the sign of a typical share open.
UNINFORMATIVE = 0.05


class Choice(Enum):
    """Each value is the reason, in words that can open a sentence."""

    KSS = "KSS assumes least"
    CONTRADICTED = "KSS contradicts correlated ridge's model"
    IMPRECISE = "KSS is far less precise on this network"
    MINORITY = "KSS can use under half the rows"

    @property
    def is_kss(self) -> bool:
        return self in (Choice.KSS, Choice.CONTRADICTED)


def reach(row: pd.Series) -> float:
    """The mean half-width of the firm and sorting shares' intervals, in a row of the results."""
    widths = [row[f"{share}_high"] - row[f"{share}_low"] for share in ("share_firm", "share_2cov")]
    return float(sum(widths) / 4)


def choose(kss: pd.Series, model: pd.Series, differ: Callable[[], bool]) -> Choice:
    """From the two rows of the results table. `differ` runs the test of one against the other."""
    is_imprecise = reach(kss) > max(WIDER * reach(model), PRECISE)
    is_minority = kss["observations"] < model["observations"] / 2
    if not (is_imprecise or is_minority):
        return Choice.KSS
    if not reach(kss) > UNINFORMATIVE and differ():
        return Choice.CONTRADICTED
    return Choice.IMPRECISE if is_imprecise else Choice.MINORITY
