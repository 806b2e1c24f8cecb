"""Pay that would give a wrong answer: capped, a code for none, copied, or for part of a period.

A cap hides the differences above it. Pay per day or per hour can be kept for every job. Earnings
over a part of the period cannot, since a short job would look like a firm that pays little.
"""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data.blocks import Block, Blocks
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


def ends_of(blocks: Blocks) -> Floats:
    """The lowest outcome, and the highest."""
    ends = blocks.collect(lambda block: np.array([block.outcome.min(), block.outcome.max()]))
    return np.array([ends.min(), ends.max()])


def check_variation(outcome: Floats, subject: str, rounding: float = 0) -> None:
    """Of some values of an outcome, which include its ends."""
    low, high = float(outcome.min()), float(outcome.max())
    size = max(-low, high)
    if high - low <= 1e-13 * size + rounding:
        raise InputError(
            f"{subject} is constant, so there is no variance to split. Choose another."
        )
    if not 1e-50 < size < 1e50:
        raise InputError(f"{subject} reaches {size:.3g}. Rescale it, or recode missing values.")


def check_net_variation(net: MatchOutcomes, raw: Blocks) -> None:
    reach = np.sqrt(net.within.max())
    ends = net.level + np.array([net.mean.min() - reach, net.mean.max() + reach])
    subject = "In this sample, net of any controls, the outcome"
    check_variation(ends, subject, 1e-9 * float(np.ptp(ends_of(raw))))


def refuse_piles(panel: Rows, ends: Floats) -> None:
    """Many rows at one of the `ends` of the outcome show a cap, or a code such as -9."""
    roles, blocks = panel.roles, panel.blocks
    rows: Any = slice(None)
    if panel.observations > SAMPLE:
        rows = np.random.default_rng(0).choice(panel.observations, SAMPLE)
    sample, period = blocks.collect(_outcomes_and_periods, blocks.marking(rows))
    if roles.top_coded != "keep":
        is_proportion = ends[0] >= 0 and ends[1] == 1
        if not is_proportion:
            _refuse_top_coding(panel, pd.Series(sample), period)
        _refuse_code_for_cap(panel)
    if roles.codes.is_settled(roles.outcome):
        return
    for end in ends if roles.top_coded is None else ends[:1]:
        code = np.exp(end) if roles.log else end
        if abs(code - round(code)) > 1e-6 or len(np.unique(sample[sample != end])) < FEWEST_PAYS:
            continue
        if _is_far_pile(blocks, end):
            raise InputError(
                f"Several rows have the outcome {code:.0f}, which is far from all others, as a "
                f"code for none would be. If it is one, give --missing={code:.0f}. If it is a true "
                f"value, give --missing {roles.outcome}= with no code."
            )


def _outcomes_and_periods(block: Block, rows: Mask) -> tuple[Floats, Integers]:
    return block.outcome[rows], block.period[rows]


def _is_far_pile(blocks: Blocks, value: float) -> bool:
    is_other = blocks.collect(lambda block: block.outcome != value)
    if np.count_nonzero(~is_other) < PILE:
        return False
    reach = FAR * np.sqrt(blocks.unweighted.collapsed(is_other)[1].variance)
    near = blocks.add_up(lambda block: np.count_nonzero(np.abs(block.outcome - value) <= reach))
    return bool(near == np.count_nonzero(~is_other))


def _refuse_top_coding(panel: Rows, sample: pd.Series, period: Integers) -> None:
    least = LEAST_CAPPED if panel.capped is None else max(LEAST_MISSED, PILE / panel.observations)
    if (share := _share_capped(panel, sample, period)) < least:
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


def _share_capped(panel: Rows, sample: pd.Series, period: Integers) -> float:
    """Caps usually change each year, so each period is judged alone, and then all together."""
    if sample.nunique() < FEWEST_PAYS:
        return 0.0
    rounding = rounding_of(sample)
    is_marked = None if panel.capped is None else panel.capped.rows

    def piled(caps: Floats, block: Block, is_marked: Mask | None) -> int:
        is_piled = np.abs(block.outcome - caps[block.period]) <= rounding
        return int(np.count_nonzero(is_piled if is_marked is None else is_piled & ~is_marked))

    rows = [0]
    periods = np.arange(1 if panel.period_labels is None else len(panel.period_labels))
    groupings = [periods, np.zeros_like(periods)] if period.any() else [periods]
    for groups, strays in product(groupings, STRAYS):
        if len(found := _caps(sample, groups[period], rounding, strays)):
            caps = found.reindex(groups, fill_value=np.inf).to_numpy()
            rows.append(panel.blocks.add_up(partial(piled, caps), is_marked))
    return max(rows) / panel.observations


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


def is_best_paid(block: Block) -> Mask:
    """One row for each worker and period. A tie goes to the firm whose ID comes first."""
    cell = block.worker_periods()
    order = np.lexsort((-block.outcome, cell))
    is_best = np.zeros(len(cell), bool)
    is_best[order] = np.diff(cell[order], prepend=-1) > 0
    return is_best


def refuse_copies(panel: Rows) -> None:
    """With no time column, pay that stays the same is ordinary, unless every row's does."""
    if panel.roles.second_jobs is not None:
        return
    beside, values, lengths, runs = panel.blocks.collect(_runs_of_copies)
    repeats = runs @ (lengths - 1)
    if repeats < max(LEAST_COPIED * panel.observations, FEWEST_ROWS):
        return
    if len(np.unique(values)) < FEWEST_VALUES:  # a yes or no repeats by its nature
        return
    is_all_copied = 1 < np.gcd.reduce(lengths) <= MOST_COPIES
    are_short = np.average(lengths <= MOST_COPIES, weights=runs * (lengths > 1)) > 0.9
    is_part_copied = repeats > 0.9 * beside.sum() and are_short
    if is_all_copied or (panel.period_labels is not None and is_part_copied):
        raise InputError(
            f"{repeats / panel.observations:.0%} of the rows repeat another's worker, firm, "
            "time and outcome, as when the same rows are read twice. Copies hide the noise. Name "
            "each file once, or drop the duplicates. If they are true rows, give --second-jobs "
            "keep (second_jobs='keep')."
        )


def _runs_of_copies(block: Block) -> tuple[Integers, Floats, Integers, Integers]:
    """How many rows follow another in its match and period, and a few outcomes that these repeat.

    Then each length of a run of equal rows, and how many runs have it.
    """
    outcome = block.outcome
    is_beside = np.append(False, block.period[1:] == block.period[:-1])
    is_beside[block.network.row_start] = False
    is_repeat = is_beside & (np.abs(np.diff(outcome, prepend=0)) <= SAME * np.abs(outcome))
    runs = np.bincount(np.diff(np.flatnonzero(~is_repeat), append=len(outcome)))
    values = pd.unique(outcome[is_repeat])[:FEWEST_VALUES]
    return np.array([is_beside.sum()]), values, np.flatnonzero(runs), runs[runs > 0]


def refuse_part_periods(panel: Rows) -> None:
    """Judged by what the other rows predict, so that a firm's low premium is no evidence."""
    if panel.roles.second_jobs is not None or panel.repeated_rows < FEWEST_ROWS:
        return
    network = panel.network
    blocks = panel.blocks.netted(period_means=panel.period_means)
    is_only = blocks.collect(lambda block: _jobs_in_period(block)[1] == 1)
    if not is_only.any():
        return
    alone, known = blocks.unweighted.collapsed(is_only)
    totals = alone.count * known.mean
    system = FirmSystem(alone, Penalties(worker=0.01, firm=0.1))
    worker, firm = system.effects(alone.sum_by_worker(totals), alone.sum_by_firm(totals), 1e-4)

    fitted = known.level + worker[network.worker] + firm[network.firm]
    are_new = alone.worker_rows[network.worker] == 0, alone.firm_rows[network.firm] == 0
    rows, weight, workers, total, squares = blocks.add_up(_misses, fitted, *are_new)
    shortfall = total / rows
    chance = 4 * np.sqrt(max(squares / rows - shortfall**2, 0) / workers)
    is_clear = shortfall > max(SHORTFALL, SHORTFALL_IN_SD * np.sqrt(known.variance), chance)
    share = weight / network.total
    if is_clear and share * shortfall**2 > LEAST_SHARE * known.variance:
        raise InputError(
            f"In {share:.1%} of the rows a worker has a second job in the same period, and those "
            "rows pay far less than their workers and firms usually do. So pay seems "
            "to be for part of a period, and short jobs would look like firms that pay little. "
            "Give --second-jobs drop (second_jobs='drop') to keep each main job, or use pay per "
            "day. If it is per day already, give --second-jobs keep."
        )


def _jobs_in_period(block: Block) -> tuple[Integers, Integers]:
    """For each row, the number of its worker and period, and how many rows have that."""
    _, cell, rows = np.unique(block.worker_periods(), return_inverse=True, return_counts=True)
    return cell, rows[cell]


def _misses(block: Block, fitted: Floats, is_new_worker: Mask, is_new_firm: Mask) -> Floats:
    """Of the rows that share a period: their number, weight, workers, misses and squared misses."""
    network = block.network
    cell, rows = _jobs_in_period(block)
    misses = network.on_rows(fitted) - block.outcome
    # A worker who always has several jobs is measured from the best paid, which noise alone puts
    # above the rest. That, or a firm with only second jobs, counts as one row for the period.
    best = pd.Series(misses).groupby(cell).transform("min").to_numpy()
    misses = np.where(network.on_rows(is_new_worker), misses - best, misses)
    is_shared = rows > 1
    misses = np.where(network.on_rows(is_new_worker | is_new_firm), misses / rows, misses)
    misses = misses[is_shared]
    weight = len(misses) if block.weights is None else block.weights[is_shared].sum()
    workers = len(pd.unique(network.on_rows(network.worker)[is_shared]))
    return np.array([len(misses), weight, workers, misses.sum(), misses @ misses])
