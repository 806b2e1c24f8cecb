"""Ω̂ when a whole worker is left out, so that their noise may be correlated in any way.

The worker's effect goes with them. Their miss ẽ_g = M_gg⁺ê_g is therefore known only around its own
mean, and  y_g ẽ_gᵀ  has the mean Ω_g Q, where Q takes out that mean. That is enough for any form
with a firm's effect on one side, since no worker's mean moves the firm effects. Made symmetric,

    Ω̂_g = ((y_g + ȳ_g) ẽ_gᵀ + ẽ_g (y_g + ȳ_g)ᵀ) / 2 + κ̂_g u uᵀ

where u is the direction of the mean ȳ_g. Only the worker variance needs κ = uᵀΩu, the variance of
the worker's mean noise, and no data show it. κ̂ is what independent rows would give, as it is for
stayers when a match is left out. Noise that lasts thus makes the worker variance an upper bound.
"""

import numpy as np

from akmlib.arrays import Floats
from akmlib.estimators.leave_out.units import Workers
from akmlib.linalg.careers import CareerCovariance
from akmlib.linalg.matches import MatchSums
from akmlib.notices import Notice


class CareerNoise:
    """`loading` is u, `of_mean` is κ̂, and `level` is the mean variance of a row."""

    notices: tuple[Notice, ...] = ()

    def __init__(self, units: Workers) -> None:
        self.units = units
        regression = units.regression
        network = units.network
        collapse = regression.two_way.collapse
        rows = network.worker_rows
        of_matches = np.sqrt(network.time_share)
        self.loading = collapse.expand(of_matches)
        self.misses = units.misses()

        outcome = regression.outcome
        means = MatchSums(rows, self.loading)
        share = self.loading**2
        self.of_mean = MatchSums(rows, share / (1 - share)) @ (outcome * self.misses)
        self.level = float(np.mean(self.of_mean))
        doubled = outcome + means.expand(means @ outcome)
        self._on_rows = CareerCovariance(rows, doubled, self.misses, self.loading, self.of_mean)
        self.on_matches = CareerCovariance(
            np.diff(network.worker_start),
            collapse @ doubled,
            collapse @ self.misses,
            of_matches,
            self.of_mean,
        )

    def times(self, values: Floats) -> Floats:
        return self._on_rows @ values
