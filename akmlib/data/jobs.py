"""Several rows for one worker in one period: second jobs, and copies.

Pay per day or per hour can be kept for every job. Earnings over a part of the period cannot, since
a short job would look like a firm that pays little.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from akmlib.arrays import Integers, Mask
from akmlib.errors import InputError
from akmlib.linalg import FirmSystem
from akmlib.network import MatchOutcomes
from akmlib.penalties import Penalties

if TYPE_CHECKING:
    from akmlib.data.panel import Panel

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


def worker_periods(panel: "Panel") -> Integers:
    """A number for each row, which it shares with the worker's other rows in its period."""
    cell = panel.network.on_rows(panel.network.worker.astype(np.int64))
    cell *= int(panel.period.max()) + 1
    cell += panel.period
    return cell


def is_best_paid(panel: "Panel") -> Mask:
    """One row for each worker and period. A tie goes to the firm whose ID comes first."""
    cell = worker_periods(panel)
    order = np.lexsort((-panel.raw_outcome, cell))
    is_best = np.zeros(panel.observations, bool)
    is_best[order] = np.diff(cell[order], prepend=-1) > 0
    return is_best


def refuse_copies(panel: "Panel") -> None:
    """With no time column, pay that stays the same is ordinary, unless every row's does."""
    outcome = panel.raw_outcome
    is_beside = np.append(False, panel.period[1:] == panel.period[:-1])
    is_beside[panel.network.row_start] = False
    rows = np.flatnonzero(is_beside)
    repeats = rows[np.abs(outcome[rows] - outcome[rows - 1]) <= SAME * np.abs(outcome[rows])]
    if len(repeats) < max(LEAST_COPIED * panel.observations, FEWEST_ROWS):
        return
    if len(np.unique(outcome[repeats])) < FEWEST_VALUES:  # a yes or no repeats by its nature
        return
    is_first = np.ones(panel.observations + 1, bool)
    is_first[repeats] = False
    runs = np.diff(np.flatnonzero(is_first))
    is_all_copied = 1 < np.gcd.reduce(runs) <= MOST_COPIES
    is_part_copied = len(repeats) > 0.9 * len(rows) and np.mean(runs[runs > 1] <= MOST_COPIES) > 0.9
    if is_all_copied or (panel.period_labels is not None and is_part_copied):
        raise InputError(
            f"{len(repeats) / panel.observations:.0%} of the rows repeat another's worker, firm, "
            "time and outcome, as when the same rows are read twice. Copies hide the noise. Name "
            "each file once, or drop the duplicates. If they are true rows, give --second-jobs "
            "keep (second_jobs='keep')."
        )


def refuse_part_periods(panel: "Panel") -> None:
    """Judged by what the other rows predict, so that a firm's low premium is no evidence."""
    if panel.repeated_rows < FEWEST_ROWS:
        return
    network = panel.network
    _, cell, rows = np.unique(worker_periods(panel), return_inverse=True, return_counts=True)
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
