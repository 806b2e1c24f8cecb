"""Ratios to a corrected variance,  r = n / θ:  an R², and a slope between two samples' effects.

To first order, the error of r̂ is that of n̂ − r θ̂, divided by θ. The numerator n̂ is a product of
noisy effects. Its error is taken as that of a sum wᵀβ̂, with w its gradient. As in `variance`, that
counts products of two errors twice, so a trace takes one count away.
"""

from functools import partial
from math import nan, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, column_blocks, inner, scaled
from akmlib.estimators import effort
from akmlib.estimators.imputations import imputation_variance
from akmlib.estimators.leave_out.bias import corrected
from akmlib.estimators.leave_out.estimate import BOTTLENECK, MatchOut, has_bottleneck
from akmlib.estimators.leave_out.forms import Form, variance
from akmlib.estimators.leave_out.standard_errors import CLEAR_OF_ZERO
from akmlib.estimators.leave_out.sums import Sums, for_pure_noise, inflation, sums_in
from akmlib.estimators.leave_out.variance import sampling_variances
from akmlib.estimators.workspace import Workspace
from akmlib.notices import Notice
from akmlib.runtime.parallel import run_all

# A corrected variance below this share of var y is rounding.
NO_VARIANCE = 1e-12
NO_RATIO = "There is no {ratio}, since the variance that it divides by cannot be told from zero."


class Ratio(NamedTuple):
    estimate: float
    se: float
    notices: list[Notice]


class Slopes(NamedTuple):
    """A projection: its slopes, their `weights` on the effects, and the covariates' covariance."""

    found: Sums
    weights: Any
    spread: Floats


class Premiums(NamedTuple):
    """One sample's effects for some cells, as a part of `forms`."""

    workspace: Workspace
    part: sparse.csr_array


def explained_share(workspace: Workspace, slopes: Slopes, total: Form) -> Ratio:
    """The variance of a projection's fitted values, over the effects' `total` variance.

    With the slopes b, their covariance V and the covariates' Σ, the numerator is bᵀΣb − tr(ΣV).
    """
    shared = workspace.once(MatchOut)
    name = "explained share"
    denominator = _corrected(shared, total)
    if np.isnan(denominator):
        return Ratio(nan, nan, [Notice("no_ratio", NO_RATIO, ratio=name)])
    values = slopes.found.values
    noise = slopes.spread @ slopes.found.of_noise
    share = (values @ slopes.spread @ values - noise.trace()) / denominator

    gradient = slopes.weights @ (2 * slopes.spread @ values)
    of_gap, of_total = _variance_of_gap(shared, gradient, share, total)
    # The numerator's products of errors are among the denominator's, and about as large there.
    squares = 2 * abs(np.trace(noise @ noise))
    of_gap = max(of_gap - (1 - 2 * share) * squares, (1 - share) ** 2 * squares)

    def gap_in(completed: Workspace) -> Floats:
        own = sums_in(completed, slopes.weights)
        return own @ slopes.spread @ own - share * _estimate(completed.once(MatchOut), total)

    of_gap += float(imputation_variance(workspace, gap_in))
    return _ratio(name, workspace, float(share), of_gap, denominator, of_total)


def slope_between(one: Premiums, other: Premiums, weight: Floats, drawn: bool) -> Ratio:
    """cov(one, other) / var(other), over cells with these weights.

    The two samples' errors are independent, so only the variance needs a correction. The
    standard error allows for which cells were `drawn`, or else for the noise alone.
    """
    left = one.workspace.once(MatchOut)
    right = other.workspace.once(MatchOut)
    share = weight / weight.sum()

    def centred(values: Floats) -> Floats:
        """The weights that give the covariance with these values."""
        return scaled(share, values - share @ values)

    form = variance(other.part, weight)
    denominator = _corrected(right, form)
    if np.isnan(denominator):
        return Ratio(nan, nan, [Notice("no_ratio", NO_RATIO, ratio="slope")])
    of_one = one.part @ left.regression.fitted.effects
    of_other = other.part @ right.regression.fitted.effects
    slope = float(of_one @ centred(of_other)) / denominator

    on_rows = left.regression.adjoint(one.part.T @ centred(of_other), effort.FINE)
    from_left = float(inner(on_rows, left.smooth.times(on_rows)))
    from_right, of_form = _variance_of_gap(right, other.part.T @ centred(of_one), slope, form)

    def of_both_errors(block: range) -> Floats:
        noise = left.smooth.draw(np.random.default_rng([5, block.start]), len(block))
        errors = one.part @ left.regression.fit(noise, effort.FOR_PROBES).effects
        on_rows = right.regression.adjoint(other.part.T @ centred(errors), effort.FOR_PROBES)
        return inner(on_rows, right.smooth.times(on_rows))

    rows = max(each.workspace.panel.observations for each in (one, other))
    blocks = column_blocks(rows, effort.RATIO.draws(rows))
    products = np.concatenate(run_all(of_both_errors, blocks, "Slope", threads=True)).mean()
    of_gap = max(from_left + from_right - products, products)

    def gap_in(completed: Workspace) -> Floats:
        covariance = sums_in(completed, other.part.T @ centred(of_one))
        return covariance - slope * _estimate(completed.once(MatchOut), form)

    covariance_in = partial(sums_in, weights=one.part.T @ centred(of_other))
    of_gap += imputation_variance(one.workspace, covariance_in)
    of_gap += imputation_variance(other.workspace, gap_in)
    if drawn:
        of_gap += _from_drawn_cells(one, other, share, slope)
    return _ratio("slope", other.workspace, slope, of_gap, denominator, of_form)


def _from_drawn_cells(one: Premiums, other: Premiums, share: Floats, slope: float) -> float:
    """As for a projection of `one` on `other`, whose estimates stand as the covariate."""
    workspaces = [one.workspace, other.workspace]
    fitted = [each.once(MatchOut).regression.fitted.effects for each in workspaces]
    covariate = other.part @ fitted[1]
    covariate = covariate - share @ covariate
    totals = sparse.csr_array(np.column_stack([share, share * covariate]))
    inflated = inflation(totals, np.diag([1, 1 / (share @ covariate**2)]))

    def clustered(of_one: Floats, of_other: Floats) -> Floats:
        residual = one.part @ of_one - slope * (other.part @ of_other)
        return inflated @ (share * covariate * (residual - share @ residual)) ** 2

    return max(float(clustered(*fitted) - for_pure_noise(workspaces, clustered)), 0)


def _estimate(shared: MatchOut, form: Form) -> float:
    return float(corrected(shared.regression, shared.noise, [form]).values[0])


def _corrected(shared: MatchOut, form: Form) -> float:
    """θ̂, or NaN if it is not positive."""
    value = _estimate(shared, form)
    return value if value > NO_VARIANCE * shared.regression.variance else nan


def _variance_of_gap(
    shared: MatchOut, gradient: Floats, ratio: float, form: Form
) -> tuple[float, float]:
    """The sampling variances of wᵀβ̂ − r θ̂, and of θ̂."""
    on_rows = shared.regression.adjoint(gradient, effort.FINE)
    of_sum = float(inner(on_rows, shared.smooth.times(on_rows)))
    (found,) = sampling_variances(shared.smooth, [form], {0: on_rows})
    of_gap = of_sum - 2 * ratio * found.with_sum + ratio**2 * found.estimated
    return of_gap, max(found.estimated, found.least)


def _ratio(
    name: str, workspace: Workspace, value: float, of_gap: float, denominator: float, of_it: float
) -> Ratio:
    if denominator < CLEAR_OF_ZERO * sqrt(of_it):
        return Ratio(nan, nan, [Notice("no_ratio", NO_RATIO, ratio=name)])
    notices = [BOTTLENECK.after(f"For the {name}: ")] if has_bottleneck(workspace) else []
    return Ratio(value, sqrt(of_gap) / denominator, notices)
