"""From a fit to the distribution of its true effects."""

import numpy as np

from akmlib.errors import ConvergenceError, InputError
from akmlib.estimators.correlated.fit import CorrelatedFit
from akmlib.inference.distribution.effects import Posteriors
from akmlib.inference.distribution.result import Distribution
from akmlib.inference.distribution.shape import FEWEST_UNITS, NORMAL, best_shape
from akmlib.inference.samples import remarks_on
from akmlib.notices import Notice, log

# A variance below this share of var y is as good as none.
NO_VARIANCE = 1e-4
# Variances this far apart put the percentiles about 0.04 standard deviations apart.
VARIANCES_APART = 0.1
# A shape that multiplies or divides the variance by this contradicts the fit that it came from.
MOST_STRETCH = 1.5

UNCONVERGED = Notice(
    "mixture_unconverged",
    "The mixture did not converge, so the prior stays normal, which is an assumption and no "
    "finding.",
)
UNMEASURED = Notice(
    "shape_unmeasured",
    "The shape that the data favour contradicts the fit's variance, as happens when they say "
    "little of each effect. So the prior stays normal, which is an assumption and no finding.",
)
NO_SPREAD = (
    "The {side} effects have almost no variance, so their distribution has no shape to show."
)
APART = (
    "The variance of this distribution of {side} effects is {percent} {direction} the fit's. The "
    "data say little of its spread, or the model does not suit them."
)
IMPUTED_TAIL = "Above the cap, the shape is the one that the imputation assumes."


def distribution(fit: CorrelatedFit, side: str = "firm", weighted: bool = True) -> Distribution:
    """The distribution of the true firm or worker effects, centred on zero.

    Estimated effects do not have it: those of OLS are too spread out, and those of ridge too
    bunched. This one is corrected for their noise, and need not be normal. It rests on correlated
    ridge's model, and has no interval.

    Parameters
    ----------
    fit : CorrelatedFit
        The result of `akm.correlated_ridge`.
    side : {"firm", "worker"}, default "firm"
        Whose effects. Workers' are without stayers' match effects, as in the fit's worker share.
    weighted : bool, default True
        If true, the distribution is over rows, with any weights, as the variance decomposition is.
        If false, each firm or worker counts once.

    Returns
    -------
    Distribution
        With `quantile(p)`, `cdf(x)`, `density(x)` and `plot()`. It prints as a table.

    Raises
    ------
    InputError
        If the fit is of another method, or has under 20 units on that side.

    Examples
    --------
    Synthetic premiums with a long upper tail:

    >>> import akmlib as akm
    >>> from akmlib.simulation import shaped_world
    >>> fit = akm.correlated_ridge(shaped_world("skewed", firms=1000).panel)
    >>> akm.distribution(fit, "firm").quantile([0.1, 0.5, 0.9]).round(2).tolist()
    [-0.13, -0.04, 0.2]
    """
    _check(fit, side, weighted)
    effects = Posteriors.of(fit, side)
    notices = []
    remarks = remarks_on(fit.panel)
    try:
        shape = best_shape(effects.measurements.pooled())
    except ConvergenceError:
        shape = NORMAL
        notices.append(UNCONVERGED)

    if weighted:
        weights = getattr(fit.panel.network, f"{side}_degree")
        fit_variance = getattr(fit.decomposition, f"var_{side}")
    else:
        weights = np.ones(len(effects.mean))
        fit_variance = effects.mean.var() + effects.variance.mean()
    normals = effects.averaged(shape.prior, weights)
    if _contradicts(normals.variance, fit_variance):
        under_normal = effects.averaged(NORMAL.prior, weights)
        if not _contradicts(under_normal.variance, fit_variance):
            shape = NORMAL
            normals = under_normal
            notices.append(UNMEASURED)

    if fit.panel.capped is not None:
        remarks.append(IMPUTED_TAIL)
    notices += _remarks(side, normals.variance, fit_variance, fit.decomposition.var_outcome)
    log(notices)
    return Distribution(
        side=side,
        weighted=bool(weighted),
        prior=shape.name,
        fit_variance=float(fit_variance),
        notices=tuple(notices),
        _normals=normals,
        _remarks=remarks,
    )


def _check(fit: CorrelatedFit, side: str, weighted: bool) -> None:
    if not isinstance(fit, CorrelatedFit):
        method = getattr(fit, "method", None)
        given = f"a fit of {method}" if isinstance(method, str) else f"a {type(fit).__name__}"
        raise InputError(
            f"A distribution needs each effect's posterior, which {given} does not have. Give the "
            "result of akm.correlated_ridge(panel)."
        )
    if not isinstance(side, str) or side not in ("firm", "worker"):
        raise InputError(f"The side is {side!r}. Choose 'firm' or 'worker'.")
    if not isinstance(weighted, bool | np.bool_):
        raise InputError(
            "`weighted` must be True, for a distribution over rows, or False, for one over "
            f"{side}s. The rows' weights are those of the panel."
        )
    if len(getattr(fit, f"{side}_effects")) < FEWEST_UNITS:
        raise InputError(
            f"The fit has under {FEWEST_UNITS} {side}s, which is too few to show the shape of "
            f"their effects. Look at fit.{side}_effects and fit.{side}_sd instead."
        )


def _contradicts(variance: float, fit_variance: float) -> bool:
    return not fit_variance / MOST_STRETCH <= variance <= fit_variance * MOST_STRETCH


def _remarks(side: str, variance: float, fit_variance: float, var_outcome: float) -> list[Notice]:
    negligible = NO_VARIANCE * var_outcome
    if max(variance, fit_variance) < negligible:
        return [Notice("no_spread", NO_SPREAD, side=side)]
    excess = variance / max(fit_variance, negligible) - 1
    if abs(excess) < VARIANCES_APART:
        return []
    direction = "above" if excess > 0 else "below"
    percent = f"{abs(excess):.0%}"
    return [Notice("variances_differ", APART, side=side, percent=percent, direction=direction)]
