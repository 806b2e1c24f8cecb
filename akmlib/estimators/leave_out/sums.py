"""The linear case: weighted sums of the effects, which need no correction.

A sum with the weights w is wᵀβ̂ = aᵀy, where a = XS⁻w. Two sums have the covariance a₁ᵀΩa₂.
"""

from collections.abc import Callable
from math import nan
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from akmlib.arrays import Floats, Mask, column_blocks, inner, scaled
from akmlib.errors import InputError
from akmlib.estimators.leave_out.estimate import LEVELS, ROUNDING, MatchOut, level_shift
from akmlib.estimators.leave_out.variance import LOOSE
from akmlib.estimators.workspace import Workspace
from akmlib.notices import Notice
from akmlib.runtime.parallel import dealt_out, run_all


class Sums(NamedTuple):
    """The `covariance` is unbiased, and so a variance in it can be negative."""

    values: Floats
    covariance: Floats
    notices: tuple[Notice, ...]


class JointTest(NamedTuple):
    chi2: float
    df: int
    p: float


def estimate_sums(workspace: Workspace, weights: Any) -> Sums:
    """`weights` has a row for each effect and a column for each sum, on a leave-out set.

    It is an array, a sparse matrix or a SciPy operator. Each column must add up to the same over
    workers as over firms. An operator is taken on trust.
    """
    shared = workspace.once(MatchOut)
    if isinstance(weights, np.ndarray | sparse.sparray):
        moved = level_shift(workspace.network) @ weights
        if (np.abs(moved) > ROUNDING * abs(weights).sum(axis=0)).any():
            raise InputError(f"A sum's weights add up differently over workers and firms. {LEVELS}")
    regression = shared.regression
    collapse = regression.two_way.collapse
    # Ω̂ cannot see a shock that a stayer's rows share, since their effect absorbs it.
    shocks = shared.smooth.stayers_shocks
    count = weights.shape[1]

    def covariances_with(block: range) -> Floats:
        """A fit of Ω̂a gives its product with every sum's a, so no two are ever held at once."""
        on_rows = regression.adjoint(weights @ np.eye(count, len(block), -block.start))
        with_noise = shared.noise.times(on_rows)
        with_noise += collapse.expand(scaled(shocks, collapse @ on_rows))
        return weights.T @ regression.fit(with_noise).effects

    blocks = column_blocks(workspace.network.observations, count)
    covariance = np.hstack(run_all(covariances_with, blocks, "Standard errors", threads=True))
    values = weights.T @ regression.fitted.effects
    return Sums(values, (covariance + covariance.T) / 2, shared.noise.notices)


def joint_test(
    workspace: Workspace,
    weights: Any,
    found: Sums,
    places: list[int],
    further: Floats | float = 0.0,
    its_noise: Callable[[Floats], float] | None = None,
) -> JointTest:
    """Wald's test that the sums at these `places` are all zero.

    The inverse of a noisy covariance is too large, so with many sums a χ² test rejects too often.
    The statistic is read as Hotelling's T² instead, with the degrees of freedom that match that
    noise. One sum alone gets the test of its normal interval. A `further` covariance is added to
    theirs, and `its_noise` gives the sum of its entries' variances, once they are whitened.
    """
    count = len(places)
    try:
        root = np.linalg.cholesky(found.covariance[np.ix_(places, places)] + further)
    except np.linalg.LinAlgError:  # an unbiased covariance need not be positive definite
        return JointTest(nan, count, nan)
    whitening = np.zeros((len(found.values), count))
    whitening[places] = np.linalg.inv(root).T
    chi2 = float(np.sum((found.values @ whitening) ** 2))
    if count == 1:
        return JointTest(chi2, count, float(chdtrc(1, chi2)))

    shared = workspace.once(MatchOut)
    network = workspace.network

    def from_each_worker(blocks: list[range]) -> Floats:
        """What their rows add to the whitened sums' variances."""
        added = np.zeros(network.matches)
        for block in blocks:
            on_rows = shared.regression.adjoint(weights @ whitening[:, block], LOOSE)
            added += network.sum_by_match(
                np.einsum("rk,rk->r", on_rows, shared.noise.times(on_rows))
            )
        return network.sum_by_worker(added)

    blocks = column_blocks(network.observations, count)
    parts = dealt_out(blocks)
    added = np.sum(run_all(from_each_worker, parts, "Joint test", threads=True), axis=0)
    noise = inner(added, added) + (its_noise(whitening[places]) if its_noise else 0)
    hotelling = count * (count + 1) / noise
    freedom = hotelling - count + 1
    p = fdtrc(count, freedom, chi2 * freedom / (hotelling * count)) if freedom > 0 else nan
    return JointTest(chi2, count, float(p))


def variance_of_mean(workspace: Workspace, rows: Mask) -> float:
    """What the noise adds to the variance of the mean outcome over these rows."""
    weights = workspace.panel.weights
    share = rows if weights is None else rows * weights
    on_rows = np.sqrt(share, dtype=float) / share.sum()
    return float(inner(on_rows, workspace.once(MatchOut).smooth.times(on_rows)))
