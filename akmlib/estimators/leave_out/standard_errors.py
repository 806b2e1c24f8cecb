"""Standard errors, 95% intervals and eigenvalue diagnostics for KSS's components and shares.

An interval is normal, unless there is a bottleneck. That of the worker variance then reaches
further down, by the noise that may last through a stayer's job.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from math import hypot, nan, sqrt
from operator import add
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats
from akmlib.estimators import effort
from akmlib.estimators.decomposition import COMPONENTS, SHARE_OF, SHARES, Decomposition
from akmlib.estimators.leave_out.bottlenecks import (
    NORMAL,
    WEAK_RATIO,
    Eigenvalues,
    component_eigenvalues,
    weak_interval,
)
from akmlib.estimators.leave_out.careers import CareerNoise
from akmlib.estimators.leave_out.first_steps import variances_with_first_steps
from akmlib.estimators.leave_out.forms import Form, OutcomeVariance, RawVariance, variance
from akmlib.estimators.leave_out.lasting import Excess
from akmlib.estimators.leave_out.noise import Noise
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.leave_out.sampling import Sampling, sampling_of
from akmlib.estimators.leave_out.units import Units
from akmlib.estimators.leave_out.variance import Variance
from akmlib.notices import Notice
from akmlib.runtime.parallel import side_by_side

WITH_ERRORS = [*COMPONENTS, *SHARES, "correlation"]
TITLES = {
    "var_worker": "worker variance",
    "var_firm": "firm variance",
    "cov": "covariance",
    "share_residual": "residual share",
}
NOTICES = {
    "weak_identification": "One contrast between {contrast} carries much of the noise in {parts} "
    "(an eigenvalue ratio of 0.1 or more), as when few {linkers} link them. Quote the "
    "weak-identification interval given, not the estimate ± 1.96 standard errors.",
    "several_weak_directions": "Several contrasts between {contrast} carry much of the noise in "
    "{parts} (eigenvalue ratios of 0.1 or more). Quote the weak-identification interval given, "
    "which allows for the largest.",
    "no_standard_error": "The estimated sampling variance of {parts} is not positive, so there is "
    "no standard error. The sample has too few movers, or the outcome has no noise.",
}
# With a denominator of fewer standard errors than this, a ratio has no bounded interval.
CLEAR_OF_ZERO = 2


@dataclass(frozen=True, kw_only=True, repr=False)
class KSSDecomposition(Decomposition):
    """A `Decomposition` with its sampling errors, from `kss(panel, standard_errors=True)`.

    They say how the estimates would vary with fresh noise, for the same workers, firms and moves.

    Attributes
    ----------
    se_var_worker : float
        The standard error of the worker variance.
    se_var_firm : float
        That of the firm variance.
    se_cov : float
        That of the covariance.
    se_correlation : float
        That of the correlation, to first order. There is none if the firm variance is within two
        standard errors of zero.
    intervals : pandas.DataFrame
        For each component and share: the `estimate`, its `se`, the 95% interval from `low` to
        `high`, and its `kind`, which is "normal" or "weak identification". The worker variance is
        an upper bound, so its interval reaches further down, by the noise that lasts in movers'
        matches. The residual share's reaches as much further up.
    eigenvalues : pandas.DataFrame
        For each component, whether one contrast between firms dominates its noise. `eigenvalue` is
        the largest, κ₁. `ratio_1` to `ratio_3` are κ² / Σκ² for the three largest. `max_weight` is
        the largest share of the first contrast that one unit left out carries. `curvature` is how
        far a weak-identification interval is from the normal one.

    Examples
    --------
    >>> split = akm.kss(akm.datasets.baseball_panel().leave_out_set(), standard_errors=True)
    >>> round(split.var_firm, 3), round(split.se_var_firm, 3)
    (0.004, 0.001)
    >>> round(split.eigenvalue_ratio, 2)
    0.05
    """

    se_var_worker: float
    se_var_firm: float
    se_cov: float
    se_correlation: float
    intervals: pd.DataFrame = field(compare=False)
    eigenvalues: pd.DataFrame = field(compare=False)

    @property
    def eigenvalue_ratio(self) -> float:
        """The largest `ratio_1`. From 0.1 up, quote the interval and not the standard error."""
        return float(self.eigenvalues["ratio_1"].max())

    def _details(self) -> list[str]:
        table = self.intervals.to_string(float_format="{:.6f}".format)
        return ["95% intervals", table, f"Largest eigenvalue ratio {self.eigenvalue_ratio:.3f}"]


@dataclass(frozen=True)
class Interval:
    estimate: float
    se: float
    low: float
    high: float
    kind: str = "normal"
    curvature: float = nan

    @classmethod
    def normal(cls, estimate: float, error: float) -> Self:
        return cls(estimate, error, estimate - NORMAL * error, estimate + NORMAL * error)

    def widened(self, variance: float) -> Self:
        """By a further, independent error."""
        if not variance > 0:
            return self
        # A weak-identification interval need not hold its own estimate.
        centre = min(max(self.estimate, self.low), self.high)
        below, above = (
            hypot(end - centre, NORMAL * sqrt(variance)) for end in (self.low, self.high)
        )
        se = sqrt(self.se**2 + variance)
        return replace(self, se=se, low=centre - below, high=centre + above)

    def beyond(self, end: float, excess: Excess) -> float:
        """How far an end moves out if the estimate may be off by `excess`, towards that end."""
        reach = abs(end - self.estimate)
        return max(excess.estimate + hypot(reach, NORMAL * excess.se) - reach, 0)


class Contrast(NamedTuple):
    """A component's weak direction: wᵀy, as `weights` w on the outcome, and the form (wᵀy)²."""

    eigenvalue: float
    weights: Floats
    square: Form


def with_standard_errors(
    split: Decomposition,
    units: Units,
    noise: Noise | CareerNoise,
    components: dict[str, Form],
    imputed: pd.Series,
) -> KSSDecomposition:
    """`split` is the estimate of the `components` with this `noise`, and is kept as it is.

    `imputed` has what imputed pay adds to the variance of each of its numbers.
    """
    regression = units.regression
    _ = units.needs_control_blocks  # which both jobs ask for
    found, sampling = side_by_side(
        partial(component_eigenvalues, units, [components[name] for name in COMPONENTS]),
        partial(sampling_of, units, noise),
    )
    eigenvalues = dict(zip(COMPONENTS, found, strict=True))
    contrasts = {
        name: _contrast(regression, spectrum)
        for name, spectrum in eigenvalues.items()
        if spectrum.ratios[0] >= WEAK_RATIO
    }
    diagnostics = _diagnostics(units, eigenvalues)
    del found, eigenvalues  # each holds a value for every row

    kind = RawVariance if split.controls else OutcomeVariance
    total = Form({kind(slice(None), regression.roots): 1.0})
    forms = components | share_forms(split, components, total)
    # A weakly identified component also needs the variance of its form without λ₁ (wᵀy)².
    sums = {}
    for name, contrast in contrasts.items():
        forms[f"rest of {name}"] = components[name] - contrast.eigenvalue * contrast.square
        sums[len(forms) - 1] = contrast.weights
    of_forms = variances_with_first_steps(sampling, list(forms.values()), sums)
    variances = dict(zip(forms, of_forms, strict=True))

    intervals = normal_intervals(split, variances)
    for name, contrast in contrasts.items():
        rest = variances[f"rest of {name}"]
        intervals[name] = _weak(intervals[name], contrast, rest, sampling)
    # Beside the error from a bottleneck, that of var y is slight.
    for name in contrasts:
        share, count = SHARE_OF[name]
        weak = intervals[name]
        low, high = np.array([weak.low, weak.high]) * count / split.var_outcome
        intervals[share] = replace(intervals[share], low=low, high=high, kind=weak.kind)

    diagnostics["curvature"] = [intervals[name].curvature for name in COMPONENTS]
    notices = _notices(diagnostics, intervals, units.needs_control_blocks)
    split = replace(split, notices=(*split.notices, *notices))
    return with_intervals(split, intervals, imputed, sampling.excess(), diagnostics)


def normal_intervals(split: Decomposition, variances: dict[str, Variance]) -> dict[str, Interval]:
    errors = errors_of(split, variances)
    numbers = split.terms | split.shares | {"correlation": split.correlation}
    return {name: Interval.normal(value, errors[name]) for name, value in numbers.items()}


def with_intervals(
    split: Decomposition,
    intervals: dict[str, Interval],
    imputed: pd.Series,
    excess: Excess,
    eigenvalues: pd.DataFrame,
) -> KSSDecomposition:
    """From `intervals` for the noise alone, which allow for neither imputed pay nor an `excess`."""
    intervals = {name: interval.widened(imputed[name]) for name, interval in intervals.items()}
    as_share = Excess(*np.divide(excess, split.var_outcome))
    for name, own in {"var_worker": excess, "share_worker": as_share}.items():
        upper = intervals[name]
        intervals[name] = replace(upper, low=upper.low - upper.beyond(upper.low, own))
    lower = intervals["share_residual"]
    intervals["share_residual"] = replace(
        lower, high=lower.high + lower.beyond(lower.high, as_share)
    )
    correlation = intervals.pop("correlation")
    return KSSDecomposition(
        **vars(split),
        se_var_worker=intervals["var_worker"].se,
        se_var_firm=intervals["var_firm"].se,
        se_cov=intervals["cov"].se,
        se_correlation=correlation.se,
        intervals=_table(intervals),
        eigenvalues=eigenvalues,
    )


def errors_of(split: Decomposition, variances: dict[str, Variance]) -> dict[str, float]:
    """From the sampling variances of the components and of their `share_forms`."""
    errors = {"correlation": nan}
    probed = _probed(split)
    for name in variances.keys() & probed.keys():
        error = variances[name].standard_error(split.var_outcome if name in split.terms else 1.0)
        if name not in WITH_ERRORS and np.isnan(error):
            error = 0.0  # one of the controls' terms, which no noise moves
        errors[name] = hypot(error, probed[name])
    if not split.var_firm > CLEAR_OF_ZERO * errors["var_firm"]:
        errors["correlation"] = nan
    return errors


def _probed(split: Decomposition) -> dict[str, float]:
    """The error that random probes add to each number. In the residual share they cancel."""
    errors = {"share_residual": 0.0}
    for name in split.terms:
        share, count = SHARE_OF[name]
        errors[name] = split.mc_se(name) or 0.0
        errors[share] = count * errors[name] / split.var_outcome
    slopes = slopes_of_correlation(split)
    return errors | {"correlation": hypot(*(slopes[name] * errors[name] for name in slopes))}


def share_forms(split: Decomposition, components: dict[str, Form], total: Form) -> dict[str, Form]:
    """To first order, the error of a share s = θ / var y is that of (θ − s var y) / var y.

    The correlation's is likewise a weighted sum of the components' errors.
    """
    forms = {}
    for name in split.terms:
        share, count = SHARE_OF[name]
        forms[share] = (count * components[name] - split.shares[share] * total) / split.var_outcome
    forms["share_residual"] = -reduce(add, forms.values())
    if slopes := slopes_of_correlation(split):
        forms["correlation"] = reduce(add, (slopes[name] * components[name] for name in slopes))
    return forms


def slopes_of_correlation(split: Decomposition) -> dict[str, float]:
    """Its derivative in each component, if it is defined."""
    if np.isnan(split.correlation):
        return {}
    return {
        "var_worker": -split.correlation / (2 * split.var_worker),
        "var_firm": -split.correlation / (2 * split.var_firm),
        "cov": (split.var_worker * split.var_firm) ** -0.5,
    }


def _weak(normal: Interval, contrast: Contrast, rest: Variance, sampling: Sampling) -> Interval:
    """The estimate is λ₁b² + s, with b = wᵀy. `rest` has the sampling variance of s."""
    interval = replace(normal, kind="weak identification")
    if np.isnan(normal.se):
        return interval
    w = contrast.weights
    b = w @ sampling.regression.outcome
    s = normal.estimate - contrast.eigenvalue * (b**2 - w @ sampling.noise.times(w))
    of_b = w @ sampling.smooth.times(w)
    # Given b, the rest still has the variance that noise alone implies.
    least = rest.least + (rest.with_sum**2 / of_b if of_b else 0.0)
    covariance = np.array([[of_b, rest.with_sum], [rest.with_sum, max(rest.estimated, least)]])
    low, high, curvature = weak_interval(contrast.eigenvalue, np.array([b, s]), covariance)
    return replace(interval, low=low, high=high, curvature=curvature)


def _contrast(regression: Regression, eigenvalues: Eigenvalues) -> Contrast:
    """An eigenvector lies in the span of X, so wᵀy = aᵀβ̂ with a = Xᵀw."""
    on_effects = regression.two_way.totals(eigenvalues.vector)
    # Two cells, with the values aᵀβ and 0, have the variance (aᵀβ)² / 4.
    size = len(on_effects)
    ends = np.array([0, size, size], np.int32)
    square = 4 * variance(
        sparse.csr_array((on_effects, np.arange(size, dtype=np.int32), ends)), np.ones(2)
    )
    weights = eigenvalues.vector
    if regression.directions is not None:  # or else the controls' part in it is negligible
        weights = regression.adjoint(on_effects, effort.FINE)
    return Contrast(eigenvalues.values[0], weights, square)


def _diagnostics(units: Units, eigenvalues: dict[str, Eigenvalues]) -> pd.DataFrame:
    rows = {}
    for name, (values, ratios, vector) in eigenvalues.items():
        rows[name] = [values[0], *ratios, units.largest_sum(vector**2)]
    columns = ["eigenvalue", "ratio_1", "ratio_2", "ratio_3", "max_weight"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _table(intervals: dict[str, Interval]) -> pd.DataFrame:
    table = pd.DataFrame(map(vars, intervals.values()), list(intervals))
    return table[["estimate", "se", "low", "high", "kind"]]


def _notices(
    diagnostics: pd.DataFrame,
    intervals: dict[str, Interval],
    with_controls: bool,
) -> list[Notice]:
    concerned: dict[str, list[str]] = {code: [] for code in NOTICES}
    weak = (diagnostics.filter(like="ratio_") >= WEAK_RATIO).sum(axis=1)
    for name in TITLES:
        interval = intervals[name]
        applies = {
            "weak_identification": weak.get(name, 0) == 1,
            "several_weak_directions": weak.get(name, 0) > 1,
            "no_standard_error": np.isnan(interval.se),
        }
        for code in filter(applies.get, applies):
            concerned[code].append(f"the {TITLES[name]}")

    words = {"contrast": "groups of firms", "linkers": "movers"}
    if with_controls:
        words = {"contrast": "groups of firms, or values of a control,", "linkers": "workers"}
    return [
        Notice(code, NOTICES[code], parts=_listed(parts), **words)
        for code, parts in concerned.items()
        if parts
    ]


def _listed(parts: list[str]) -> str:
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last
