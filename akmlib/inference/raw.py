"""The results table for the raw variance:

    var y = var μ + var φ + var Zγ + 2 cov(μ, φ) + 2 cov(μ, Zγ) + 2 cov(φ, Zγ) + the rest

where Zγ is all that the panel takes out of y, with the periods' means. The corrected methods treat
each term as a form. Those with effects take Zγ as it was fitted, which makes the two covariances
linear in the effects: at posterior means they are the posterior's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, inner
from akmlib.data import Panel
from akmlib.disclosure import Behind
from akmlib.disclosure.rules import FAINT, UNSEEN, Sum
from akmlib.estimators.correlated.fit import CorrelatedFit
from akmlib.estimators.decomposition import COMPONENTS, CONTROLS, without_rounding
from akmlib.estimators.leave_out.regression import centred
from akmlib.estimators.results import Fit
from akmlib.inference.samples import remarks_on


def of_raw_variance(fit: Fit) -> Fit:
    """The same fit, with a decomposition of the raw variance."""
    panel = fit.panel
    net = fit.decomposition
    squares, products = _parts(panel, fit.worker_effects.to_numpy(), fit.firm_effects.to_numpy())
    values = np.array([each.sum() for each in (squares, *products)]) / panel.network.total
    raw = centred(panel.raw_outcome, panel.weights)
    variance = float(inner(raw, raw)) / panel.network.total if panel.net_of else net.var_outcome
    controls = dict(zip(CONTROLS, without_rounding(values, variance), strict=True))
    split = replace(net, var_outcome=variance, controls=controls)
    if not isinstance(fit, CorrelatedFit) or not panel.net_of:
        return replace(fit, decomposition=split)
    intervals = _rescaled(fit.intervals, net.var_outcome / variance)
    return replace(fit, decomposition=split, intervals=intervals)


def _rescaled(intervals: pd.DataFrame, factor: float) -> pd.DataFrame:
    """The residual share has further terms in it, whose posterior spread is not known."""
    intervals = intervals.drop("share_residual")
    return intervals.mul(np.where(intervals.index.isin(COMPONENTS), 1, factor), axis=0)


def _parts(panel: Panel, worker: Floats, firm: Floats) -> tuple[Floats, list[Floats]]:
    """What each match adds to N var Zγ, and to N times its covariance with each of the effects."""
    network = panel.network
    controls = centred(panel.raw_outcome - panel.outcome, panel.weights)
    weighted = controls if panel.weights is None else np.sqrt(panel.weights) * controls
    totals = network.sum_by_match(weighted)
    effects = worker[network.worker], firm[network.firm]
    products = [totals * (e - np.average(e, weights=network.match_weight)) for e in effects]
    return network.sum_by_match(controls**2), products


def further_sums(panel: Panel, effects: Sequence[Behind]) -> list[Sum]:
    """The further terms, for the output check."""
    raw = centred(panel.raw_outcome, panel.weights)
    variance = float(inner(raw, raw))
    sums = []
    for each in effects:
        squares, products = _parts(panel, each.worker, each.firm)
        sums.append(Sum(squares, max(UNSEEN * squares.sum(), 1e-12 * variance)))
        sums += [Sum(values, FAINT * variance) for values in products]
    return sums


def remarks_on_raw(panel: Panel) -> list[str]:
    """In place of the remark that the variances are net."""
    nothing_out = replace(panel.without_controls(), period_means=None)
    remark = "The shares are of the raw variance."
    if panel.period_means is not None:
        remark += " The controls' part holds each period's mean."
    elif panel.controls is None:
        remark += " The controls' part is zero, since nothing is taken out."
    if panel.first_step is not None:
        remark += (
            " A first step is not fitted beside the effects, so the residual also holds twice its "
            "own covariance with that part, and can be negative."
        )
    return [remark, *remarks_on(nothing_out)]
