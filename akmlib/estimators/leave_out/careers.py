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
from akmlib.estimators.leave_out.noise import borrowed
from akmlib.estimators.leave_out.units import Workers
from akmlib.linalg.careers import CareerCovariance
from akmlib.linalg.matches import MatchSums


class CareerNoise:
    """`loading` is u, `of_mean` is κ̂, and `level` is the mean variance of a row."""

    def __init__(self, units: Workers) -> None:
        self.units = units
        regression = units.regression
        network = units.network
        rows = network.worker_rows
        self.loading = regression.two_way.collapse.expand(np.sqrt(network.time_share))
        self.misses = units.misses()

        outcome = regression.outcome
        means = MatchSums(rows, self.loading)
        share = self.loading**2
        self.of_mean = MatchSums(rows, share / (1 - share)) @ (outcome * self.misses)
        self.level = float(np.mean(self.of_mean))
        doubled = outcome + means.expand(means @ outcome)
        self._on_rows = CareerCovariance(rows, doubled, self.misses, self.loading, self.of_mean)
        controls = units.controls
        self._lost = controls.lost if controls is not None and controls.loses_any else None
        self.notices = () if self._lost is None else (borrowed(self._lost),)

    def on_matches(self) -> CareerCovariance:
        """Ω̂ of the matches' collapsed outcomes."""
        rows = self._on_rows
        collapse = self.units.regression.two_way.collapse
        jobs = np.diff(self.units.network.worker_start)
        return CareerCovariance(
            jobs, collapse @ rows.a, collapse @ rows.b, collapse @ rows.u, self.of_mean
        )

    def times(self, values: Floats) -> Floats:
        """Where the controls leave a worker no residual, the noise is that of the average row."""
        product = self._on_rows @ values
        return product if self._lost is None else product + self.level * (self._lost @ values)
