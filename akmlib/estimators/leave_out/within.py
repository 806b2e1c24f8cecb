"""What happens within matches, which their means do not show. It is met a block of rows at a time.

A match's outcomes are  y = u ȳ + d.  The *loadings* u = √(w / Σw) are a unit vector, ȳ = uᵀy is the
collapsed outcome, and the *deviations* d are orthogonal to u. No effect of any kind enters d.
"""

from functools import cached_property

import numpy as np

from akmlib.arrays import Floats, Mask, scaled
from akmlib.data.blocks import Block
from akmlib.linalg.matches import MatchSums
from akmlib.linalg.two_way import loadings


class Within:
    """The rows of one block. `share` is u², which is each row's leverage on its match's mean."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.network = network = block.network
        self.loading = loadings(network, block.weights)
        self.share = self.loading**2
        self.collapse = MatchSums(network.count, self.loading)

    def centred(self, values: Floats) -> Floats:
        """(I − uuᵀ) `values`."""
        return values - self.collapse.expand(self.collapse @ values)

    def mean_of(self, values: Floats) -> Floats:
        """Σ u² `values`, for each match."""
        return self.collapse @ scaled(self.loading, values)

    @cached_property
    def deviations(self) -> Floats:
        outcome = self.block.outcome - self.block.outcome[0]
        weights = self.block.weights
        return self.centred(outcome if weights is None else np.sqrt(weights) * outcome)

    @cached_property
    def inflation(self) -> Floats:
        """1 / (1 − u²), by which leaving out a row raises its deviation. A lone row gets zero."""
        is_repeated = self.network.on_rows(self.network.count > 1)
        return np.divide(1, 1 - self.share, out=np.zeros(len(self.share)), where=is_repeated)

    def outcome(self, means: Floats) -> Floats:
        """y, from each match's ȳ."""
        return self.collapse.expand(means) + self.deviations

    def estimates(self, means: Floats) -> Floats:
        """Each row's own σ̂², by leaving it out of its match's mean."""
        return self.outcome(means) * self.deviations * self.inflation


def own_noise(block: Block, means: Floats) -> Floats:
    """What its rows' own noise adds to the variance of each match's collapsed outcome."""
    within = Within(block)
    return within.mean_of(within.estimates(means))


def fourth_cumulants(
    within: Within, row: Floats, of_matches: Floats, leverage: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """Each residual's, and the share of its noise's cumulant that this holds.

    `row` is the variance of each row's own noise. The others have a value for each match: the
    variance of its collapsed noise, its leverage, and its collapsed residual.
    """
    network, share = within.network, within.share
    variance = row * (1 - share) + share * network.on_rows((1 - leverage) * of_matches)
    cumulants = (within.outcome(residual) ** 2) ** 2 - 3 * variance**2
    # A residual's cumulant is Σ_s M_rs⁴ times the noise's. Since Σ_s M_rs² = M_rr, that is roughly
    # M_rr⁴ + (M_rr − M_rr²)² / n, if the worker's n other rows share the rest equally.
    unexplained = 1 - share * network.on_rows(leverage)
    others = np.repeat(network.worker_rows - 1, network.worker_rows)
    return cumulants, (unexplained**2) ** 2 + (unexplained - unexplained**2) ** 2 / others


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Zero where there is nothing to divide by."""
    is_defined: Mask = denominator > 0
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=is_defined)
