"""What is fitted before the effects adds to the error of a raw term:  θ̂ − θ = … + aᵀHe.

H turns the noise e into the periods' means and any first step's part, and a is θ's slope in those.
The three components seldom have much of a slope, and take them as known. But they are a part of Zγ,
so their noise moves var Zγ as much as any other noise does.
"""

from collections.abc import Sequence

import numpy as np

from akmlib.arrays import Floats, Integers, inner
from akmlib.data import Panel
from akmlib.data.panel import OUTSIDE_LARGEST, OUTSIDE_LEAVE_OUT
from akmlib.data.periods import fewest_rows, runs_of
from akmlib.estimators import effort
from akmlib.estimators.leave_out.forms import Form, RawVariance, Term, WithControls
from akmlib.estimators.leave_out.products import combined
from akmlib.estimators.leave_out.regression import Regression, centred
from akmlib.estimators.leave_out.sampling import Sampling
from akmlib.estimators.leave_out.variance import Variance
from akmlib.linalg.control_equations import FewControls
from akmlib.linalg.control_regression import ControlRegression


def variances_with_first_steps(
    sampling: Sampling, forms: Sequence[Form], sums: dict[int, Floats]
) -> list[Variance]:
    """As `sampling.variances`, with that error in the controls' terms and all raw shares."""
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
    """Hᵀa, for each form that has one, by its number."""
    panel = regression.panel
    raw = {
        row: Form({term: c for term, c in form.terms.items() if not isinstance(term, RawVariance)})
        for row, form in enumerate(forms)
        if any(isinstance(term, RawVariance | WithControls) for term in form.terms)
    }
    if not raw or (panel.period_means is None and panel.first_step is None):
        return {}
    terms = list(dict.fromkeys(term for form in raw.values() for term in form.terms))
    columns = np.column_stack([_projected(panel, _slope(regression, term)) for term in terms])
    if regression.equations is not None:
        columns -= _through_controls(regression, columns)
    of_terms = dict(zip(terms, columns.T, strict=True))
    return {row: combined(form, of_terms) for row, form in raw.items()}


def _slope(regression: Regression, term: Term) -> Floats:
    """What the first steps gain, the regression's outcome loses."""
    effects = regression.fitted.effects
    if isinstance(term, WithControls):
        on_effects, on_controls = term.times(effects, regression.controls)
        return 2 * (on_controls - regression.joint_adjoint(on_effects, on_controls, effort.FINE))
    return -2 * regression.adjoint(term.times(effects), effort.FINE)


def _projected(panel: Panel, values: Floats) -> Floats:
    """On the periods, and on any first step's controls."""
    weights = panel.weights
    values = values if weights is None else values / np.sqrt(weights)
    if panel.controls is None or panel.first_step is None:
        run = _runs(panel)[panel.period]
        totals = np.bincount(run, values if weights is None else weights * values)
        return centred((totals / np.bincount(run, weights))[run], weights)
    blocks = panel.holding(outcome=values).blocks
    if panel.period_means is None:
        found = ControlRegression(panel.controls.design, None, blocks).solve()
    else:
        found, _ = panel.controls.beside_periods(None, blocks, _runs(panel))
        blocks = blocks.netted(runs=_runs(panel))
    return centred(blocks.whole.design.times(found.values), weights)


def _through_controls(regression: Regression, on_means: Floats) -> Floats | float:
    """The means are net of Zγ̃, as `Controls.beside_periods` fits it. This is its adjoint.

    Beside the periods a profile of age is far less precise, and the means take up that error.
    """
    panel = regression.panel
    controls = panel.controls
    assert controls is not None
    found, shared = controls.beside_periods(regression.solver, panel.blocks, _runs(panel))
    if not isinstance(found.equations, FewControls):
        return 0.0
    design = panel.blocks.netted(runs=_runs(panel)).whole.design
    totals = design.table.T @ design.cell_rows(panel.weights).totals(on_means)
    totals[len(controls.names) :] = 0
    totals[shared] = 0
    columns = found.equations.columns
    coefficients = found.equations.solve(columns.in_formula(np.eye(columns.width)).T @ totals)
    return regression.two_way.fit(columns.times(coefficients), effort.FINE).residual


def _runs(panel: Panel) -> Integers:
    """Each period's number, or that of its run of thin ones, whose means are pooled."""
    return runs_of(panel.rows_by_period, fewest_rows(panel.observations))
