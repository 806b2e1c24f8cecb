"""The three corrected components: KSS and debiased OLS, as users ask for them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.arrays import Floats, inner, scaled
from akmlib.data import Panel
from akmlib.data.capped import IMPUTED
from akmlib.errors import InputError
from akmlib.estimators import effort
from akmlib.estimators.decomposition import (
    CONTROLS,
    Decomposition,
    negative_variances,
    without_rounding,
)
from akmlib.estimators.decomposition import components as plug_in
from akmlib.estimators.imputations import imputation_variance
from akmlib.estimators.leave_out.bias import Corrected, corrected
from akmlib.estimators.leave_out.careers import CareerNoise
from akmlib.estimators.leave_out.forms import (
    Covariance,
    Form,
    components,
    outcome_variance,
    with_controls,
)
from akmlib.estimators.leave_out.noise import Noise, homoscedastic_noise, leave_out_noise
from akmlib.estimators.leave_out.regression import MeanRegression, RawRegression, Regression
from akmlib.estimators.leave_out.standard_errors import with_standard_errors
from akmlib.estimators.leave_out.units import Matches, Means, Units, Workers
from akmlib.estimators.requirements import require_connected, require_leave_out_set
from akmlib.estimators.workspace import Workspace
from akmlib.linalg.control_equations import ManyControls
from akmlib.linalg.influence import Influence
from akmlib.notices import Notice
from akmlib.runtime.memory import release_unused

# The name of the method, by what it leaves out.
KSS_METHODS = {"match": "kss", "observation": "kss_observation", "worker": "kss_worker"}
# By the variance that is split.
REGRESSIONS = {"net": Regression, "raw": RawRegression}


@checked
def ols_debiased(
    panel: Panel, *, exact: bool | None = None, draws: int | None = None, seed: int = 0
) -> Decomposition:
    """OLS's variance components less their bias, if all noise is independent and of one variance.

    After Andrews, Gill, Schank and Upward (2008), each component is::

        OLS's estimate − σ̂² Σ_r G_rr,      σ̂² = RSS / (N − n − p + 1 − the number of controls)

    where G_rr is how much the noise of row r adds to OLS's estimate, RSS is the residual sum of
    squares, and N, n and p count the rows, workers and firms.

    Parameters
    ----------
    panel : Panel
        A connected sample, such as `panel.largest_component()`. Any weights must be the inverse of
        the noise's variance, up to a factor.
    exact, draws, seed : optional
        As for `kss`.

    Returns
    -------
    Decomposition
        The corrected components and shares. The effects themselves are those of `ols`.

    See Also
    --------
    kss : A correction that lets the noise differ between rows, and persist within a match.

    Examples
    --------
    >>> sample = akm.datasets.baseball_panel().largest_component()
    >>> round(akm.ols(sample).decomposition.share_worker, 3)
    0.549
    >>> round(akm.ols_debiased(sample).share_worker, 3)
    0.44
    """
    return ols_debiased_in(Workspace.of(panel, exact, draws, seed))


@checked
def kss(
    panel: Panel,
    *,
    leave_out: str = "match",
    centring: str = "observations",
    standard_errors: bool = False,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Decomposition:
    """The variance components, with the leave-out correction of Kline, Saggio and Sølvsten (2020).

    Leaving out one row at a time, each component is::

        OLS's estimate − Σ_r G_rr σ̂²_r,      σ̂²_r = (y_r − ȳ) ê_r / (1 − P_rr)

    where G_rr is how much the noise of row r adds to OLS's estimate, y_r − ȳ is the row's outcome
    less the mean, ê_r its OLS residual, and P_rr its leverage: the weight of its own outcome in its
    fitted value. By default the same is done with a whole *match*, all the rows of one worker at
    one firm. Any joint controls are part of the regression, so the error in their coefficients is
    corrected too.

    Parameters
    ----------
    panel : Panel
        A leave-out set: `panel.leave_out_set()`.
    leave_out : {"match", "observation", "worker"}, default "match"
        What is left out at a time. "match" lets the noise be correlated within a mover's match, and
        "worker" within a whole career, from job to job. No worker's own effect can be estimated
        without them, so if noise persists the worker variance is an upper bound.
    centring : {"observations", "leave_out_two_way"}, default "observations"
        The default centres y on its mean over rows. The other serves to match the package
        LeaveOutTwoWay, up to a factor N / (N − 1) for N rows. Its result depends on the level of y,
        takes the controls' coefficients as known, and has no standard errors.
    standard_errors : bool, default False
        Whether to add standard errors and 95% intervals. The estimate is the same.
    exact : bool, optional
        True for exact algebra. False approximates G and P with random vectors, called *probes*,
        which suits a large network. By default the network's size decides.
    draws : int, optional
        Use random probes, and this many: 16 to 100,000, or by default 96. More are slower, and have
        less Monte Carlo error.
    seed : int, default 0
        For the probes. One seed gives one result, on any number of cores.

    Returns
    -------
    Decomposition
        The corrected components and shares. With `standard_errors`, it is a `KSSDecomposition`.

    Raises
    ------
    InputError
        If the panel is not a leave-out set.

    Examples
    --------
    >>> sample = akm.datasets.baseball_panel().leave_out_set()
    >>> split = akm.kss(sample, standard_errors=True)
    >>> split.intervals.loc[["share_worker", "share_firm"]].round(3)
                  estimate     se    low   high    kind
    share_worker     0.391  0.009  0.311  0.410  normal
    share_firm       0.005  0.002  0.002  0.008  normal
    """
    workspace = Workspace.of(panel, exact, draws, seed)
    if leave_out not in KSS_METHODS:
        raise InputError(f"leave_out is {leave_out!r}. Choose 'match', 'observation' or 'worker'.")
    if centring == "observations":
        return kss_in(workspace, leave_out, standard_errors)
    if (centring, leave_out) != ("leave_out_two_way", "match"):
        raise InputError("Choose centring='observations' or, by match, 'leave_out_two_way'.")
    if standard_errors:
        raise InputError(
            "centring='leave_out_two_way' serves to match published estimates and has no "
            "standard errors. Drop one of the two options."
        )
    return _as_leave_out_two_way(workspace)


def ols_debiased_in(workspace: Workspace, of: str = "net") -> Decomposition:
    require_connected(workspace.panel)
    regression = _regression(workspace, of)
    noise = homoscedastic_noise(regression)
    return _decomposition("ols_debiased", regression, noise, _terms(regression))


def kss_in(
    workspace: Workspace, leave_out: str = "match", standard_errors: bool = False, of: str = "net"
) -> Decomposition:
    units, noise = left_out(workspace, leave_out, of)
    forms = _terms(units.regression)
    split = _decomposition(KSS_METHODS[leave_out], units.regression, noise, forms)
    if not standard_errors:
        return split
    imputed = imputation_variance(
        workspace, lambda other: kss_in(other, leave_out, of=of).to_series().to_numpy()
    )
    by_name = pd.Series(imputed, split.to_series().index)
    return with_standard_errors(split, units, noise, forms, by_name)


def left_out(
    workspace: Workspace, leave_out: str, of: str = "net"
) -> tuple[Units, Noise | CareerNoise]:
    """The units of this kind, and the noise that leaving them out shows."""
    require_leave_out_set(workspace.panel)
    if leave_out == "worker":
        workers = Workers(workspace.once(REGRESSIONS[of]))
        return workers, CareerNoise(workers)
    if leave_out == "observation":
        matches = Matches(REGRESSIONS[of].with_leverages(workspace), by_match=False)
    else:
        regression = _regression(workspace, of)
        matches = (Means if isinstance(regression, MeanRegression) else Matches)(regression)
    return matches, leave_out_noise(matches)


def _regression(workspace: Workspace, of: str) -> Regression:
    """On the matches' means, unless the controls must be followed row by row."""
    if of == "raw":
        return RawRegression.with_leverages(workspace)
    on_means = MeanRegression.with_leverages(workspace)
    if on_means.needs_directions or isinstance(workspace.equations, ManyControls):
        return workspace.with_rows.once(Regression)
    return on_means


def _terms(regression: Regression) -> dict[str, Form]:
    forms = components(regression.network)
    if isinstance(regression, RawRegression):
        forms |= with_controls(regression.two_way)
    return forms


def _as_leave_out_two_way(workspace: Workspace) -> Decomposition:
    require_leave_out_set(workspace.panel)
    network = workspace.network
    regression = Regression(workspace, controls_known=True)
    units = Matches(regression)
    outcomes = workspace.outcomes
    root = np.sqrt(network.match_weight)
    shift: Floats = root * outcomes.level - np.mean(root * (outcomes.mean + outcomes.level))
    outcome = regression.outcome + regression.two_way.collapse.expand(shift * units.is_whole)
    noise = leave_out_noise(units, outcome)
    return _decomposition("kss", regression, noise, components(network))


def _decomposition(
    method: str, regression: Regression, noise: Noise | CareerNoise, forms: dict[str, Form]
) -> Decomposition:
    if regression.network.matches >= effort.LARGE:
        release_unused()
    var_outcome = regression.variance
    notices = noise.notices
    is_raw = isinstance(regression, RawRegression)
    if is_raw or regression.directions is None:
        found = corrected(regression, noise, list(forms.values()))
    else:
        of_outcome = outcome_variance(regression.panel)
        found = corrected(regression, noise, [*forms.values(), of_outcome])
        if (removed := found.plug_in[-1] - found.values[-1]) != 0:
            notices += (_outcome_corrected(removed / var_outcome),)
            var_outcome -= removed
    mc_se = None if found.mc_se is None else found.mc_se[:3]
    split = Decomposition.from_components(float(var_outcome), found.values[:3], found.draws, mc_se)
    if is_raw:
        split = _of_raw(split, regression, found.of(slice(3, None)))
    of_imputing = [each for each in regression.panel.notices if each.code == IMPUTED]
    split = replace(split, notices=(*negative_variances(split), *notices, *of_imputing))
    return split.by(method, regression.panel)


def _of_raw(split: Decomposition, regression: Regression, found: Corrected) -> Decomposition:
    """The raw variance owes nothing to γ̂, and so needs no correction."""
    raw = regression.outcome + regression.controls
    variance = float(inner(raw, raw)) / regression.network.total
    controls = dict(zip(CONTROLS, without_rounding(found.values, variance), strict=True))
    errors = {} if found.mc_se is None else dict(zip(CONTROLS, found.mc_se.tolist(), strict=True))
    return replace(split, var_outcome=variance, controls=controls, mc_se_controls=errors)


def _outcome_corrected(share: float) -> Notice:
    template = (
        "The error in the controls' coefficients also changes the variance of the net outcome, by "
        "{share:+.1%}. It is removed from var_outcome here, so that the shares are unbiased too."
    )
    return Notice("outcome_variance_corrected", template, share=float(share))


class KSSOfMeans:
    """KSS for many simulated match means, with no pass over the rows.

    The variation within matches is that of the workspace's net outcome.
    """

    def __init__(self, workspace: Workspace) -> None:
        regression = Regression(workspace, controls_known=True)
        self.two_way = regression.two_way
        self.network = network = workspace.network
        terms = [term for form in components(network).values() for term in form.terms]
        diagonals = [t.diagonal for t in terms if isinstance(t, Covariance) and t.diagonal]

        def of_movers(influence: Influence) -> Floats:
            """B_ii / M_ii, which turns a mover's y_i ê_i into their part of the bias."""
            values = [each.at(influence, network)[network.mover_matches] for each in diagonals]
            return np.array(values, np.float32) / influence.unexplained

        self.of_movers = regression.influences.jackknife(of_movers).mean(axis=0)
        noise = leave_out_noise(Matches(regression)).by_match * ~network.is_mover[network.worker]
        self.from_stayers = np.array([each.fixed @ noise for each in diagonals])

    def __call__(self, means: Floats) -> Floats:
        """A column of var μ, var φ and cov(μ, φ) for each column of `means`."""
        network = self.network
        design = self.two_way.design
        level = np.einsum("m,mk->k", network.match_weight, means) / network.total
        outcome = scaled(np.sqrt(network.match_weight), means - level)
        effects = self.two_way.solve(design.T @ outcome, effort.FOR_BIAS / 10)

        movers = network.mover_matches
        products = outcome[movers] * (outcome[movers] - (design @ effects)[movers])
        bias = np.einsum("cm,mk->ck", self.of_movers, products) + self.from_stayers[:, None]
        return plug_in(network, *np.split(effects, [network.workers])) - bias
