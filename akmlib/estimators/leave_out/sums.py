"""The linear case: weighted sums of the effects, which need no correction.

A sum with the weights w is wᵀβ̂ = aᵀy, where a = XS⁻w. Two sums have the covariance a₁ᵀΩa₂.

Such a sum is a slope of the effects on covariates, or a gap. That covariance holds the true effects
fixed, so to speak of firms in general a slope needs a second variance. With w_j its weight on firm
j, and r_j the part of that firm's effect which the covariates leave, it is the clustered one

    Σ_j w_j² r_j² / d_j

The fit pulls a large firm's r_j towards zero. d_j is the share of its variance that is left if all
effects vary alike. The estimated r_j also hold noise, which KSS's variance has already counted. So
the same sum is taken for pure noise, and subtracted.
"""

from collections.abc import Callable
from functools import partial, reduce
from math import nan
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from akmlib.arrays import Floats, Integers, Mask, column_blocks, inner, scaled
from akmlib.errors import InputError
from akmlib.estimators import effort
from akmlib.estimators.imputations import imputation_errors
from akmlib.estimators.leave_out.estimate import LEVELS, ROUNDING, MatchOut, level_shift
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.workspace import Workspace
from akmlib.linalg.cells import indicator
from akmlib.notices import Notice
from akmlib.runtime.parallel import dealt_out, run_all

NOTHING_LEFT = 1e-9
CHANCE = 3  # standard errors


class Sums(NamedTuple):
    """The covariance `of_noise` is unbiased, and so a variance in it can be negative.

    `of_imputing` has the `imputation_errors`, with no rows if no pay is imputed.
    """

    values: Floats
    of_noise: Floats
    of_imputing: Floats
    notices: tuple[Notice, ...]

    @property
    def covariance(self) -> Floats:
        return self.of_noise + self.of_imputing.T @ self.of_imputing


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
    values = partial(sums_in, weights=weights)
    of_imputing = np.empty((0, count))
    if workspace.panel.capped is not None:
        of_imputing = imputation_errors(workspace, values)
    of_noise = (covariance + covariance.T) / 2
    return Sums(values(workspace), of_noise, of_imputing, shared.noise.notices)


def sums_in(workspace: Workspace, weights: Any) -> Floats:
    return weights.T @ workspace.once(Regression).fitted.effects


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
            on_rows = shared.regression.adjoint(weights @ whitening[:, block], effort.FOR_PROBES)
            added += network.sum_by_match(
                np.einsum("rk,rk->r", on_rows, shared.noise.times(on_rows))
            )
        return network.sum_by_worker(added)

    blocks = column_blocks(network.observations, count)
    parts = dealt_out(blocks)
    added = np.sum(run_all(from_each_worker, parts, "Joint test", threads=True), axis=0)
    noise = inner(added, added) + (its_noise(whitening[places]) if its_noise else 0)
    if draws := len(found.of_imputing):  # whose part is a Wishart matrix
        errors = found.of_imputing @ whitening
        products = errors @ errors.T
        noise += (products.trace() ** 2 + np.sum(products**2)) / (draws + 1)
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


def sums_by(member: Integers) -> sparse.csc_array:
    """The matrix that adds matches up by their cluster."""
    return indicator(member[:, None], int(member.max()) + 1).T


def two_way(worker: Integers, firm: Integers) -> list[sparse.csc_array]:
    """Add the first two, and subtract the last, which both count (Cameron, Gelbach and Miller)."""
    return [sums_by(firm), sums_by(worker), sums_by(np.arange(len(worker), dtype=np.int32))]


class ClusteredMean(NamedTuple):
    """A mean over matches, each with its `share`. A cluster's score is its a_j r_j / √d_j."""

    sums: sparse.csc_array
    share: Floats
    firm_share: Floats
    by_firm: sparse.csr_array  # each cluster's share at each firm
    factor: Floats

    @classmethod
    def of(cls, sums: sparse.csc_array, share: Floats, firm: Integers) -> "ClusteredMean":
        matches = np.flatnonzero(share)
        places = sums.indices[matches], firm[matches]
        by_firm = sparse.csr_array((share[matches], places), (sums.shape[0], firm.max() + 1))
        own = sums @ share
        factor = np.sqrt(_inverse(1 - 2 * own + own @ own))
        return cls(sums, share, np.bincount(firm, share), by_firm, factor)

    def scores(self, values: Floats) -> Floats:
        """From a value for each match."""
        return self.factor * (self.sums @ (self.share * (values - self.share @ values)))

    def scores_by_firm(self, values: Floats) -> Floats:
        """From columns with a value for each firm."""
        return self.factor[:, None] * (self.by_firm @ (values - self.firm_share @ values))


def is_bunched(weights: Floats, firm: Integers) -> bool:
    """Whether a sum's weights on matches go together within firms, beyond chance.

    If not, nothing that co-workers share can enter the sum, and clusters of workers are enough.
    """
    squares = np.bincount(firm, weights**2)
    is_in = squares > 1e-12 * squares.max()
    ratios = np.bincount(firm, weights)[is_in] ** 2 / squares[is_in]  # each has the mean 1
    return bool(np.sum(ratios - 1) > CHANCE * np.sqrt(2 * len(ratios)))


def inflation(totals: sparse.csr_array, inverse: Floats) -> Floats:
    """1 / d for each cluster, or 0 if it is fitted exactly.

    `totals` has the clusters' weighted sums of the covariates, of which the first is the constant.
    `inverse` is that of the covariates' cross-products.
    """
    weight = totals[:, [0]].toarray()[:, 0]
    weight[weight == 0] = np.inf
    spread = inverse @ (totals.T @ totals).toarray() @ inverse
    left = np.empty(len(weight))
    for block in column_blocks(totals.shape[1], len(weight)):
        own = slice(block.start, block.stop)
        rows = totals[own].toarray()
        means = rows / weight[own, None]
        left[own] = 1 + np.sum((means @ spread - 2 * rows @ inverse) * means, axis=1)
    return _inverse(left)


def _inverse(left: Floats) -> Floats:
    return np.divide(1, left, out=np.zeros(len(left)), where=left > NOTHING_LEFT)


def for_pure_noise(workspaces: list[Workspace], measure: Callable[..., Floats]) -> Floats:
    """The mean of a `measure` of each workspace's effects, where these are nothing but noise."""
    shared = [workspace.once(MatchOut) for workspace in workspaces]
    smooth = [each.smooth for each in shared]  # made before the threads ask for it
    rows = sum(workspace.panel.observations for workspace in workspaces)
    draws = effort.POPULATION.draws(rows)

    def of_block(block: range) -> Floats:
        generator = np.random.default_rng([6, block.start])
        effects = []
        for each, noise in zip(shared, smooth, strict=True):
            regression = each.regression
            fit = regression.fit if regression.controls_matter else regression.two_way.fit
            effects.append(fit(noise.draw(generator, len(block)), effort.FOR_PROBES).effects.T)
        return reduce(np.add, map(measure, *effects))

    found = run_all(of_block, column_blocks(rows, draws), "Population", threads=True)
    return reduce(np.add, found) / draws
