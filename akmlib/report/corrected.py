"""The corrected distributions of the effects, in a form that gives no one's effect away.

Three things in `akm.distribution` could. Over rows, a large firm is a hump of its own, so here each
unit counts once. A far unit may get a normal of its own in the tail, so the density leaves only as
bins of N units, with open ends. And a percentile may be one unit's effect, so each is averaged
over the N units around it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from akmlib.errors import InputError
from akmlib.estimators.correlated.fit import CorrelatedFit
from akmlib.exhibits.display import GAP_LABELS, GAPS, PERCENTILES
from akmlib.inference.distribution.estimate import distribution
from akmlib.inference.distribution.result import Distribution
from akmlib.report.bins import round_edges
from akmlib.report.disclosure import merged_counts
from akmlib.report.rules import Records, Rules
from akmlib.report.sections import Report
from akmlib.report.titles import filled

FEWEST_BINS = 3  # two open bins show no shape
# A percentile is averaged over this many points of its window, or over N if that is fewer.
MOST_POINTS = 20

NOT_FITTED = "There is no corrected distribution, since correlated ridge has no result."
TOO_FEW = "There are too few {side}s to show the distribution of their effects."
DOMINATED = "The distribution of {side} effects is withheld: one {side} dominates their variance."


@dataclass(frozen=True, eq=False)
class Corrected:
    """`bins` has the expected `count` of each `side` between `low` and `high`.

    `gaps` has a column for each side that can be shown. `notes` say why one cannot, or doubt it.
    """

    bins: pd.DataFrame
    gaps: pd.DataFrame
    notes: list[str]

    @classmethod
    def of(cls, report: Report) -> Self:
        fit = next((fit for fit in report.fits.values() if isinstance(fit, CorrelatedFit)), None)
        if fit is None:
            return cls(pd.DataFrame(), pd.DataFrame(), [NOT_FITTED])
        rules = report.rules
        bins = []
        gaps = {}
        notes = []
        for side in ("worker", "firm"):
            units = len(getattr(fit, f"{side}_effects"))
            try:
                found = _releasable(fit, side, rules)
                bins.append(_bins(found, units, rules))
            except InputError as error:
                notes.append(error.reason)
                continue
            gaps[f"{side.capitalize()}s"] = _gaps(found, units, rules)
            notes += map(report.checked, found.notices)
        if not bins:
            return cls(pd.DataFrame(), pd.DataFrame(), notes)
        return cls(
            rules.rounded(pd.concat(bins, ignore_index=True)),
            rules.rounded(filled(pd.DataFrame(gaps), "withheld")),
            notes,
        )


def _releasable(fit: CorrelatedFit, side: str, rules: Rules) -> Distribution:
    """Rules 1 and 2, for the effects themselves: their mean and sd place every bin."""
    try:
        found = distribution(fit, side, weighted=False)
    except InputError:
        raise InputError(TOO_FEW.format(side=side)) from None
    for notice in found.notices:
        if notice.code == "no_spread":
            raise InputError(notice)
    effects = getattr(fit, f"{side}_effects").to_numpy()
    if len(effects) < FEWEST_BINS * rules.minimum:
        raise InputError(TOO_FEW.format(side=side))
    each_once = np.arange(len(effects))
    if not rules.hide_workers(Records(each_once, each_once, np.ones(len(effects)), [effects])):
        raise InputError(DOMINATED.format(side=side))
    return found


def _bins(found: Distribution, units: int, rules: Rules) -> pd.DataFrame:
    """No unit adds more than one to an expected count, so none dominates a bin of N."""
    edges = round_edges(0, found.sd, units)
    below = units * np.concatenate([[0], found.cdf(edges[1:-1]), [1]])
    bins = merged_counts(below, edges, rules.minimum)
    if len(bins) < FEWEST_BINS:
        raise InputError(TOO_FEW.format(side=found.side))
    if not rules.are_off:  # which round only whole numbers as counts
        bins["count"] = bins["count"].round().astype(int)
    return bins.assign(side=found.side)


def _gaps(found: Distribution, units: int, rules: Rules) -> pd.Series:
    """A gap is missing unless N more units lie beyond each of its two windows."""
    width = rules.minimum / units
    points = min(rules.minimum, MOST_POINTS)
    offsets = width * ((np.arange(points) + 0.5) / points - 0.5)
    percentiles = dict.fromkeys(PERCENTILES, np.nan)
    for name in {name for pair in GAPS.values() for name in pair}:
        p = PERCENTILES[name]
        if min(p, 1 - p) - width / 2 >= width:
            percentiles[name] = found.quantile(p + offsets).mean()
    gaps = {name: percentiles[upper] - percentiles[lower] for name, (upper, lower) in GAPS.items()}
    return pd.Series(gaps).rename(GAP_LABELS)
