"""Noise that lasts through a job or a career, and so passes for a part of the worker's effect."""

from typing import NamedTuple

import numpy as np

from akmlib.estimators.leave_out.noise import Noise
from akmlib.estimators.leave_out.smoothing import SmoothNoise, rank_bins

FEWEST_REPEATS = 30


class Excess(NamedTuple):
    """What lasting noise adds to the worker variance, with the standard error of that."""

    estimate: float = 0.0
    se: float = 0.0


def from_lasting_noise(noise: Noise, smooth: SmoothNoise) -> Excess:
    """How far stayers' lasting noise may raise the worker variance.

    A stayer's rows are left out one at a time, so whatever noise they share passes for the worker's
    effect. Movers show how much that is. For a mover's match of weight d, σ̂² is the variance of
    its collapsed noise, found by leaving the match out, and s² is what its rows' own parts explain
    of that:

        lasting = Σ M (σ̂² − s²) / Σ M d

    Each match counts by its M = 1 − P. The sum of M σ̂² is then that of the squared residuals, in
    which the effects cancel, and so it is far steadier than a plain mean. If stayers' noise lasts
    no more than movers', the worker variance is at least KSS's, less `lasting` times their share of
    the rows.
    """
    left_out = smooth.left_out
    network = left_out.network
    is_moving = network.is_mover[network.worker]
    repeats = network.count - 1
    stayers_share = network.match_weight[~is_moving].sum() / network.total
    if not left_out.by_match or not stayers_share:
        return Excess()

    # A match of one row has no s². It takes that of movers' longer ones, or else of stayers'.
    unexplained = 1 - left_out.leverage
    has_repeats = repeats[is_moving].sum() >= FEWEST_REPEATS
    lending = unexplained * (repeats > 0) if has_repeats else repeats.astype(float)
    own = smooth.own_parts
    row_weight = network.match_weight / network.count
    bins = round(np.count_nonzero(lending) ** (1 / 4))
    kind = rank_bins(row_weight, bins, among=lending > 0)
    lent = np.bincount(kind, lending * own) / np.bincount(kind, lending).clip(1e-300)
    own = np.where(repeats > 0, own, lent[kind])

    total = unexplained @ network.match_weight
    lasting = unexplained @ (noise.by_match - own) / total
    # For normal noise. Each s² counts for itself, and for its part in those that are lent.
    counted = (
        unexplained * (repeats > 0) + lending * unexplained[repeats == 0].sum() / lending.sum()
    )
    of_residuals = 2 * unexplained @ smooth.of_matches**2
    of_own = 2 * np.sum((counted * smooth.from_rows) ** 2 / repeats.clip(1))
    se = np.sqrt(of_residuals + of_own) / total
    return Excess(float(stayers_share * lasting), float(stayers_share * se))
