"""One side of a fit: its measurements, and the average of its posteriors under any prior."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from akmlib.arrays import Floats
from akmlib.estimators.correlated.fit import CorrelatedFit
from akmlib.inference.distribution.measurements import Measurements
from akmlib.inference.distribution.normals import Normals

# A prior variance may be zero. It is raised to this share of var y, so that it can divide.
LEAST_VARIANCE = 1e-14
UNITS_IN_A_BLOCK = 50_000  # so that memory does not grow with the panel
NEGLIGIBLE_SHARE = 1e-30  # of a normal, which is dropped before it underflows


@dataclass(frozen=True, eq=False)
class Posteriors:
    """Each effect is `prior_mean` + `prior_sd` ξ. The fit's posterior has `mean` and `variance`."""

    prior_mean: Floats
    prior_sd: Floats
    mean: Floats
    variance: Floats
    measurements: Measurements  # of ξ

    @classmethod
    def of(cls, fit: CorrelatedFit, side: str) -> Self:
        prior = getattr(fit, f"{side}_prior")
        least_sd = np.sqrt(LEAST_VARIANCE * fit.decomposition.var_outcome)
        prior_mean = prior["mean"].to_numpy()
        prior_sd = np.maximum(prior["sd"].to_numpy(), least_sd)
        mean = getattr(fit, f"{side}_effects").to_numpy()
        variance = getattr(fit, f"{side}_sd").to_numpy(float) ** 2
        variance = np.maximum(variance - _variance_of_level(fit, side, prior_sd), 0)

        is_free = prior_sd > least_sd  # and elsewhere the data have nothing to add to the prior
        measurements = Measurements.from_posterior(
            mean=np.where(is_free, (mean - prior_mean) / prior_sd, 0),
            variance=np.where(is_free, variance / prior_sd**2, 1),
        )
        return cls(prior_mean, prior_sd, mean, variance, measurements)

    def averaged(self, prior: Normals, weights: Floats) -> Normals:
        """The units' posteriors under this prior for ξ, averaged with these weights."""
        starts = range(0, len(weights), UNITS_IN_A_BLOCK)
        blocks = [slice(start, start + UNITS_IN_A_BLOCK) for start in starts]
        parts = [self._averaged(prior, weights[block], block) for block in blocks]
        totals = np.array([weights[block].sum() for block in blocks])
        return Normals.average(parts, totals).centred().blurred().merged()

    def _averaged(self, prior: Normals, weights: Floats, block: slice) -> Normals:
        posteriors = self.measurements[block].posteriors(prior)
        shares = posteriors.shares * (weights / weights.sum())
        means = self.prior_mean[block] + self.prior_sd[block] * posteriors.means
        variances = self.prior_sd[block] ** 2 * posteriors.variances
        kept = shares > NEGLIGIBLE_SHARE
        return Normals(shares[kept], means[kept], variances[kept]).merged()


def _variance_of_level(fit: CorrelatedFit, side: str, prior_sd: Floats) -> float:
    """The doubt that all posteriors share, and that centring removes.

    Adding a constant to every effect and taking it from the intercept changes no wage, so only the
    prior tells that constant. Independent priors tell it best. If they share markets it is less
    sure, and its variance is what the posteriors hold beyond the fit's variance, which is centred.
    """
    weights = getattr(fit.panel.network, f"{side}_degree")
    means = getattr(fit, f"{side}_effects").to_numpy()
    variances = getattr(fit, f"{side}_sd").to_numpy(float) ** 2
    deviations = means - np.average(means, weights=weights)
    uncentred = np.average(deviations**2 + variances, weights=weights)
    beyond_the_fit = uncentred - getattr(fit.decomposition, f"var_{side}")

    if_independent = 1 / np.sum(1 / prior_sd**2)
    return float(max(if_independent, min(beyond_the_fit, variances.min())))
