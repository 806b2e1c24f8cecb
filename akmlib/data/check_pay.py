"""Pay that would give a wrong answer: capped, a code for none, copied, or for part of a period.

A cap hides the differences above it. Pay per day or per hour can be kept for every job. Earnings
over a part of the period cannot, since a short job would look like a firm that pays little.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data.rows import Rows
from akmlib.errors import InputError
from akmlib.linalg import FirmSystem
from akmlib.network import MatchOutcomes
from akmlib.penalties import Penalties

# A pile at the cap has this many rows or more, and this many times those of the next value.
PILE = 5
# Capping this share of a normal outcome takes 3% off its variance. Winsorising 1% is common.
LEAST_CAPPED = 0.015
LEAST_MISSED = 0.003  # by an imputation, which is asked for so that none is
STRAYS = 0.005, 0.02  # shares of the rows that may lie above a cap
# Below a cap there is a gap of about one standard deviation over the number of capped rows, or else
# one step of the rounding.
GAP_BY_CHANCE = 20
WIDEST_GAP = 0.3  # standard deviations
FAR = 6  # standard deviations between a code and the nearest true value
SAMPLE = 100_000  # rows, in which to look for it
FEWEST_PAYS = 20  # or the outcome is a mark, or a yes or no

# Two jobs that share a period's days fall short by 0.69 in logs or more, on average. Pay per day
# may be a little lower too, so the shortfall must reach this, and as many standard deviations.
SHORTFALL = 0.15
SHORTFALL_IN_SD = 0.35
LEAST_SHARE = 0.005  # of the variance, which the shortfall must add
FEWEST_ROWS = 20
# Copies agree to single precision. They come in twos or threes, and a monthly salary in twelves.
SAME = 1e-6
MOST_COPIES = 3
LEAST_COPIED = 0.02
FEWEST_VALUES = 3


def check_variation(outcome: Floats, subject: str, rounding: float = 0) -> None:
    low, high = float(outcome.min()), float(outcome.max())
    size = max(-low, high)
    if high - low <= 1e-13 * size + rounding:
        raise InputError(
            f"{subject} is constant, so there is no variance to split. Choose another."
        )
    if not 1e-50 < size < 1e50:
        raise InputError(f"{subject} reaches {size:.3g}. Rescale it, or recode missing values.")


def refuse_piles(panel: Rows) -> None:
    """Many rows at one end of the outcome show a cap, or a code such as -9."""
    roles, outcome = panel.roles, panel.raw_outcome
    ends = [outcome.min()]
    if roles.top_coded != "keep":
        _refuse_top_coding(panel)
        _refuse_code_for_cap(panel)
    if roles.top_coded is None:
        ends.append(outcome.max())
    for end in [] if roles.codes.is_settled(roles.outcome) else ends:
        code = np.exp(end) if roles.log else end
        if abs(code - round(code)) > 1e-6 or np.count_nonzero(outcome == end) < PILE:
            continue
        others = outcome[outcome != end]
        is_far = np.abs(others - end).min() > FAR * others.std()
        if is_far and len(np.unique(others[:SAMPLE])) >= FEWEST_PAYS:
            raise InputError(
                f"Several rows have the outcome {code:.0f}, which is far from all others, as a "
                f"code for none would be. If it is one, give --missing={code:.0f}. If it is a true "
                f"value, give --missing {roles.outcome}= with no code."
            )


def _refuse_top_coding(panel: Rows) -> None:
    is_left = True if panel.capped is None else ~panel.capped.rows
    least = LEAST_CAPPED if panel.capped is None else max(LEAST_MISSED, PILE / panel.observations)
    if (share := _share_capped(panel.raw_outcome, panel.period, is_left)) < least:
        return
    if panel.roles.top_coded is not None:
        raise InputError(
            f"{share:.1%} of the rows are piled at the highest value, and are not marked as "
            "top-coded. Give --top-coded a condition that holds in every capped row. Write it "
            "with >=, and in the column's own units, before any log."
        )
    raise InputError(
        f"The outcome is top-coded: {share:.1%} of the rows are piled at the highest value. "
        "That makes every variance too low, the firms' too. Give --top-coded impute "
        "(top_coded='impute') to draw pay above the cap, or --top-coded keep (top_coded='keep') "
        "for the results on capped pay. If that value stands for none, list it in --missing."
    )


def _refuse_code_for_cap(panel: Rows) -> None:
    """A capped row's record is its lower bound, so true pay must reach up to it."""
    if (capped := panel.capped) is None or capped.rows.all():
        return
    others = pd.Series(panel.raw_outcome[~capped.rows])
    caps = pd.Series(capped.recorded).groupby(panel.period[capped.rows]).agg(["min", "size"])
    gaps = (caps["min"] - others.groupby(panel.period[~capped.rows]).max()) / others.std()
    if ((gaps > WIDEST_GAP) & (gaps * caps["size"] > GAP_BY_CHANCE)).any():
        raise InputError(
            "The top-coded rows stand far above all other pay, as a code or a mean would. To "
            "impute them, record the cap itself as their pay."
        )


def rounding_of(pay: pd.Series) -> float:
    """How far apart two records of one cap may be."""
    return 1e-3 * (pay.quantile(0.6) - pay.quantile(0.25))


def _share_capped(outcome: Floats, period: Integers, is_counted: Mask | bool) -> float:
    """Caps usually change each year, so each period is judged alone, and then all together."""
    rows: Any = slice(None)
    if len(outcome) > SAMPLE:
        rows = np.random.default_rng(0).integers(len(outcome), size=SAMPLE)
    sample = pd.Series(outcome[rows])
    is_proportion = outcome.min() >= 0 and outcome.max() == 1
    if is_proportion or sample.nunique() < FEWEST_PAYS:
        return 0.0
    rounding = rounding_of(sample)
    shares = [0.0]
    groupings = [period, np.zeros_like(period)] if period.any() else [period]
    for groups, strays in product(groupings, STRAYS):
        if len(found := _caps(sample, groups[rows], rounding, strays)):
            caps = np.full(groups.max() + 1, np.inf)
            caps[found.index] = found
            shares.append(float(np.mean(is_counted & (np.abs(outcome - caps[groups]) <= rounding))))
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


def is_best_paid(panel: Rows) -> Mask:
    """One row for each worker and period. A tie goes to the firm whose ID comes first."""
    cell = panel.worker_periods()
    order = np.lexsort((-panel.raw_outcome, cell))
    is_best = np.zeros(panel.observations, bool)
    is_best[order] = np.diff(cell[order], prepend=-1) > 0
    return is_best


def refuse_copies(panel: Rows) -> None:
    """With no time column, pay that stays the same is ordinary, unless every row's does."""
    if panel.roles.second_jobs is not None:
        return
    outcome = panel.raw_outcome
    is_beside = np.append(False, panel.period[1:] == panel.period[:-1])
    is_beside[panel.network.row_start] = False
    steps = np.diff(outcome)
    is_near = np.abs(steps, out=steps) <= SAME * max(outcome.max(), -outcome.min())
    near = np.flatnonzero(is_beside[1:] & is_near) + 1
    repeats = near[steps[near - 1] <= SAME * np.abs(outcome[near])]
    if len(repeats) < max(LEAST_COPIED * panel.observations, FEWEST_ROWS):
        return
    if len(np.unique(outcome[repeats])) < FEWEST_VALUES:  # a yes or no repeats by its nature
        return
    is_first = np.ones(panel.observations + 1, bool)
    is_first[repeats] = False
    runs = np.diff(np.flatnonzero(is_first))
    is_all_copied = 1 < np.gcd.reduce(runs) <= MOST_COPIES
    is_part_copied = (
        len(repeats) > 0.9 * is_beside.sum() and np.mean(runs[runs > 1] <= MOST_COPIES) > 0.9
    )
    if is_all_copied or (panel.period_labels is not None and is_part_copied):
        raise InputError(
            f"{len(repeats) / panel.observations:.0%} of the rows repeat another's worker, firm, "
            "time and outcome, as when the same rows are read twice. Copies hide the noise. Name "
            "each file once, or drop the duplicates. If they are true rows, give --second-jobs "
            "keep (second_jobs='keep')."
        )


def refuse_part_periods(panel: Rows) -> None:
    """Judged by what the other rows predict, so that a firm's low premium is no evidence."""
    if panel.roles.second_jobs is not None or panel.repeated_rows < FEWEST_ROWS:
        return
    network = panel.network
    _, cell, rows = np.unique(panel.worker_periods(), return_inverse=True, return_counts=True)
    is_only = rows[cell] == 1
    if not is_only.any():
        return
    outcome = panel.deflated
    alone = network.recounted(network.sum_by_match(is_only))
    known = MatchOutcomes.of(alone, outcome[is_only])
    totals = alone.count * known.mean
    system = FirmSystem(alone, Penalties(worker=0.01, firm=0.1))
    worker, firm = system.effects(alone.sum_by_worker(totals), alone.sum_by_firm(totals), 1e-4)

    misses = known.level + network.on_rows(worker[network.worker] + firm[network.firm]) - outcome
    # A worker who always has several jobs is measured from the best paid, which noise alone puts
    # above the rest. That, or a firm with only second jobs, counts as one row for the period.
    is_new_worker = network.on_rows(alone.worker_rows[network.worker] == 0)
    is_new_firm = network.on_rows(alone.firm_rows[network.firm] == 0)
    misses -= is_new_worker * pd.Series(misses).groupby(cell).transform("min").to_numpy()
    misses = np.where(is_new_worker | is_new_firm, misses / rows[cell], misses)[~is_only]
    shortfall = misses.mean()
    workers = len(pd.unique(network.on_rows(network.worker)[~is_only]))
    chance = 4 * misses.std() / np.sqrt(workers)
    is_clear = shortfall > max(SHORTFALL, SHORTFALL_IN_SD * np.sqrt(known.variance), chance)
    share = np.average(~is_only, weights=panel.weights)
    if is_clear and share * shortfall**2 > LEAST_SHARE * known.variance:
        raise InputError(
            f"In {share:.1%} of the rows a worker has a second job in the same period, and those "
            "rows pay far less than their workers and firms usually do. So pay seems "
            "to be for part of a period, and short jobs would look like firms that pay little. "
            "Give --second-jobs drop (second_jobs='drop') to keep each main job, or use pay per "
            "day. If it is per day already, give --second-jobs keep."
        )
