"""What is fitted before the effects adds to the error of a raw term:  θ̂ − θ ≈ … + aᵀHe.

H projects the noise e on the periods, and on any first step's controls. a is θ's slope in that fit.
The effects' variances hardly have such a slope, and take the fit as known. But it is a part of Zγ,
so its noise moves var Zγ as much as any other noise does. It rests on too many rows to add a bias.
"""

from collections.abc import Sequence

import numpy as np

from akmlib.arrays import Floats, Integers, inner
from akmlib.data import Panel
from akmlib.data.panel import OUTSIDE_LARGEST, OUTSIDE_LEAVE_OUT
from akmlib.data.periods import FEWEST_ROWS, LEAST_SHARE
from akmlib.estimators import effort
from akmlib.estimators.leave_out.forms import Form, Term, WithControls
from akmlib.estimators.leave_out.products import combined
from akmlib.estimators.leave_out.regression import Regression, centred
from akmlib.estimators.leave_out.sampling import Sampling
from akmlib.estimators.leave_out.variance import Variance
from akmlib.linalg.control_regression import ControlRegression


def variances_with_first_steps(
    sampling: Sampling, forms: Sequence[Form], sums: dict[int, Floats]
) -> list[Variance]:
    """As `sampling.variances`, with that error in each form that reaches the controls' part."""
    panel = sampling.regression.panel
    # The fit is over all the panel's rows. Those outside the sample add noise of their own.
    outside = sum(panel.dropped.get(why, 0) for why in (OUTSIDE_LARGEST, OUTSIDE_LEAVE_OUT))
    inside = panel.observations / (panel.observations + outside)
    slopes = {row: inside * slope for row, slope in _slopes(sampling.regression, forms).items()}
    variances = sampling.variances(forms, sums | slopes)
    for row, weights in slopes.items():
        own = variances[row]
        added = 2 * own.with_sum + float(inner(weights, sampling.smooth.times(weights))) / inside
        variances[row] = own._replace(estimated=own.estimated + added)
    return variances


def _slopes(regression: Regression, forms: Sequence[Form]) -> dict[int, Floats]:
    """Ha, for each form that has one, by its number."""
    panel = regression.panel
    if panel.period_means is None and panel.first_step is None:
        return {}
    of_terms: dict[Term, Floats] = {}
    slopes = {}
    for row, form in enumerate(forms):
        own = [term for term in form.terms if isinstance(term, WithControls)]
        for term in (term for term in own if term not in of_terms):
            # What the fit gains, the regression's outcome loses.
            on_effects, on_controls = term.times(regression.fitted.effects, regression.controls)
            lost = regression.joint_adjoint(on_effects, on_controls, effort.FINE)
            of_terms[term] = _projected(panel, 2 * (on_controls - lost))
        if own:
            slopes[row] = combined(Form({term: form.terms[term] for term in own}), of_terms)
    return slopes


def _projected(panel: Panel, values: Floats) -> Floats:
    """H `values`."""
    weights = panel.weights
    values = values if weights is None else values / np.sqrt(weights)
    if panel.controls is None or panel.first_step is None:
        run = _runs(panel)
        totals = np.bincount(run, values if weights is None else weights * values)
        return centred((totals / np.bincount(run, weights))[run], weights)
    design = panel.controls.design
    if panel.period_means is None:
        columns = design
    else:
        columns = design.with_dummies(panel.position, _runs(panel))
    found = ControlRegression(columns, None, panel.position, values, weights).solve()
    return centred(columns.times(found.values, panel.position), weights)


def _runs(panel: Panel) -> Integers:
    """Each row's period, or its run of thin ones, whose means are pooled."""
    rows = np.bincount(panel.period)
    fewest = int(np.clip(LEAST_SHARE * panel.observations, *FEWEST_ROWS))
    run = (np.cumsum(rows) - rows) // fewest
    return np.unique(run, return_inverse=True)[1][panel.period]
