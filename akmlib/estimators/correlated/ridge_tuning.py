"""Ridge's penalties by REML: λ = σ² over each effect's variance, under independent effects."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from akmlib.arrays import Floats
from akmlib.data import Panel
from akmlib.estimators.correlated.reml import feasible, restricted_maximum_likelihood
from akmlib.estimators.correlated.selection import basic_design
from akmlib.estimators.decomposition import COMPONENTS, Decomposition
from akmlib.estimators.results import Fit
from akmlib.linalg import Accuracy
from akmlib.penalties import LARGEST_PENALTY, Penalties


def reml_ridge(panel: Panel, accuracy: Accuracy, ridge_at: Callable[[Penalties], Fit]) -> Fit:
    """`ridge_at` the fitted penalties, with the variances and any Monte Carlo error from them."""
    outcomes = panel.by_match()
    design = basic_design(panel.network, outcomes, sorting=False, match_effects=False)
    reml = restricted_maximum_likelihood(design, outcomes.mean, accuracy)
    variances = reml.model.variances
    intercept = outcomes.level + float(reml.model.fit(outcomes.mean[:, None], 1e-10)[-1, 0])
    fitted = dict(zip(design.names, variances.tolist(), strict=True)) | {"intercept": intercept}
    fit = replace(ridge_at(_penalties(variances)), variances=fitted)
    if reml.draws is None:
        return fit
    # Simulated traces move the variances by their standard errors over the root of the draws.
    values = _values(fit)
    moves = []
    for axis in np.linalg.cholesky(np.linalg.inv(reml.information * reml.draws)).T:
        moved = feasible(design, variances, axis, reml.information)
        moves.append(_values(ridge_at(_penalties(moved))) - values)
    errors = np.linalg.norm(moves, axis=0)
    split = Decomposition.from_components(outcomes.variance, values, reml.draws, errors)
    return replace(fit, decomposition=split.by("ridge", panel))


def _penalties(variances: Floats) -> Penalties:
    """A variance of zero gives the largest penalty."""
    firm, worker, noise = variances.tolist()
    ratios = (noise / max(value, noise / LARGEST_PENALTY) for value in (worker, firm))
    return Penalties(*(min(ratio, LARGEST_PENALTY) for ratio in ratios))


def _values(fit: Fit) -> Floats:
    return fit.decomposition.to_series()[COMPONENTS].to_numpy()
