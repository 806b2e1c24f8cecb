"""How far each method's distribution of the effects is from the true one, in a synthetic panel.

The score is the mean absolute error of the 1st to the 99th percentile, in standard deviations of
the true effects. The truth and each estimate are centred on their own means.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from akmlib.arrays import Floats
from akmlib.estimators.correlated.fit import CorrelatedFit
from akmlib.estimators.results import Fit
from akmlib.inference.distribution.effects import Posteriors
from akmlib.inference.distribution.estimate import distribution
from akmlib.inference.distribution.normals import Normals
from akmlib.simulation.sample import Sample

LEVELS = np.arange(1, 100) / 100


def percentile_errors(sample: Sample, fits: list[Fit], weighted: bool = True) -> pd.DataFrame:
    """The `error` of each `method` on each `side`. Each fit is scored on its own rows.

    OLS and ridge are scored by their effects. Correlated ridge is scored twice: as "corrected",
    which is `akm.distribution`, and as "normal_prior", which is the same with no mixture.
    """
    rows = []
    for fit, side in product(fits, ("firm", "worker")):
        ids = getattr(fit.panel, f"{side}_ids")
        truth = sample.true_effects(side).loc[ids].to_numpy()
        weights = getattr(fit.panel.network, f"{side}_degree") if weighted else np.ones(len(ids))
        true_percentiles = _percentiles(truth, weights)
        true_sd = np.sqrt(np.cov(truth, aweights=weights, ddof=0))
        for method, percentiles in _estimates(fit, side, weights, weighted):
            error = np.abs(percentiles - true_percentiles).mean() / true_sd
            rows.append({"side": side, "method": method, "error": error})
    return pd.DataFrame(rows)


def _estimates(
    fit: Fit, side: str, weights: Floats, weighted: bool
) -> Iterator[tuple[str, Floats]]:
    if isinstance(fit, CorrelatedFit):
        plain = Posteriors.of(fit, side).averaged(Normals.standard(), weights)
        yield "normal_prior", plain.quantile(LEVELS)
        yield "corrected", distribution(fit, side, weighted).quantile(LEVELS)
    else:
        yield fit.method, _percentiles(getattr(fit, f"{side}_effects").to_numpy(), weights)


def _percentiles(values: Floats, weights: Floats) -> Floats:
    centred = values - np.average(values, weights=weights)
    return np.quantile(centred, LEVELS, weights=weights, method="inverted_cdf")
