"""Correlated ridge as users call it, and what it returns.

Its `by_movers` says how much of the firm variance lies in firms that movers hardly reach. Only
movers tell a firm's premium from the quality of its workforce. With none, or one, the data show
little more than the sum, and the model splits it as it does in other firms.
"""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.arrays import Floats
from akmlib.data import Panel
from akmlib.estimators import effort
from akmlib.estimators.correlated.data import movers_by_firm
from akmlib.estimators.correlated.intervals import WITH_MATCHES, intervals
from akmlib.estimators.correlated.posterior import Posterior
from akmlib.estimators.correlated.selection import Selected, select
from akmlib.estimators.decomposition import COMPONENTS, Decomposition
from akmlib.estimators.requirements import require_movers
from akmlib.estimators.results import Fit, Text, labelled
from akmlib.estimators.shrinkage import Shrunk, with_shrunk_controls
from akmlib.estimators.workspace import Workspace
from akmlib.network import Network
from akmlib.notices import Notice
from akmlib.runtime.memory import release_unused
from akmlib.runtime.parallel import one_task_at_a_time

# Draws from the posterior: for the spread of an exact fit, and else a multiple of REML's.
DRAWS_IF_EXACT = 192
DRAWS_PER_REML_DRAW = 3
FEWEST_DRAWS = 16
# The fewest movers in each group. The first two are the poorly linked firms.
GROUPS = {"0": 0, "1": 1, "2 to 4": 2, "5 or more": 5}
POORLY_LINKED = ["0", "1"]
# A smaller share of the firm variance gets no notice.
NOTABLE = 0.1
GUESSED = (
    "{firms} firms have at most one mover, and hold {their_share} of correlated ridge's firm "
    "variance. Their premiums come mostly from its model, and its intervals allow for that."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CorrelatedFit(Fit):
    """A `Fit` from `correlated_ridge`, with the uncertainty of its effects and shares.

    The effects are posterior means, and so are shrunken. The `decomposition` is the posterior mean
    of each component, and so is not the variance of those effects.

    Attributes
    ----------
    intervals : pandas.DataFrame
        For each component and share: the `estimate` and a 95% interval from `low` to `high`. It
        reaches 1.96 `sd` each way, and up to `allowance` further for what is not sampling error.
    worker_sd : pandas.Series
        Each worker effect's posterior standard deviation, at the fitted `variances`.
    firm_sd : pandas.Series
        The same for firms.
    worker_prior : pandas.DataFrame
        Each worker effect's prior `mean` and `sd`.
    firm_prior : pandas.DataFrame
        The same for firms.
    by_movers : pandas.DataFrame
        The firms by their number of movers, with each group's share of the rows and of the firm
        variance. With at most one mover, a premium rests mostly on the model.
    variances : dict
        What REML fitted, in the symbols of `correlated_ridge`: `worker` (v), `workforce` (a),
        `sorting` (the covariance of a and φ), `firm` (φ), `match` (η), `noise` (u) and the
        `intercept`. The enriched model can add `autocorrelation`, and markets' parts such as
        `market_firm`.

    Examples
    --------
    >>> from akmlib.simulation import shaped_world  # synthetic
    >>> fit = akm.correlated_ridge(shaped_world("skewed", firms=100).panel)
    >>> round(fit.decomposition.share_worker, 2), round(fit.share_worker_with_matches, 2)
    (0.54, 0.66)
    >>> fit.by_movers[["firms", "share_of_rows"]].round(2)
               firms  share_of_rows
    movers
    0             31           0.14
    1             25           0.19
    2 to 4        34           0.63
    5 or more      2           0.05
    """

    intervals: pd.DataFrame
    worker_sd: pd.Series
    firm_sd: pd.Series
    worker_prior: pd.DataFrame
    firm_prior: pd.DataFrame
    by_movers: pd.DataFrame

    @property
    def share_worker_with_matches(self) -> float:
        """The worker share with stayers' match effects in it, as the other methods count it."""
        return float(self.intervals.estimate[WITH_MATCHES])

    def summary(self) -> Text:
        table = self.intervals.to_string(float_format="{:.6f}".format)
        reach = self.by_movers.to_string(float_format="{:.3f}".format)
        return Text(
            f"{super().summary()}\nPosterior means and 95% intervals\n{table}\n{WITH_MATCHES} "
            "counts stayers' match effects as the worker's, as OLS, KSS and ridge do.\n"
            f"Firms by their number of movers\n{reach}"
        )


@checked
def correlated_ridge(
    panel: Panel,
    *,
    sorting: bool = True,
    match_effects: bool = True,
    enriched: bool = True,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> CorrelatedFit:
    """Fit effects that are shrunk towards what a worker's firms predict. This extends the paper.

    The model is::

        y = m + μ_i + φ_j + η_ij + u,      μ_i = v_i + Σ_j s_ij a_j

    where m is a constant, μ_i the effect of worker i, φ_j that of firm j, η_ij that of their match,
    and u noise. A worker's effect is an own part v_i, plus the mean effect a_j of the people whom
    their firms hire, weighted by the share s_ij of their rows at each. All are normal, and φ_j and
    a_j may be correlated. Their variances are fitted by restricted maximum likelihood (REML). Match
    effects count in the residual share.

    Parameters
    ----------
    panel : Panel
        Any sample with movers, connected or not.
    sorting : bool, default True
        False makes worker and firm effects independent, in the basic model.
    match_effects : bool, default True
        False sets η to zero, in the basic model.
    enriched : bool, default True
        Whether to allow for firms' size and links, mobility, uneven and serial noise, and markets,
        as far as the data support them. The fit's `notices` say what was left out. False gives the
        basic model above.
    exact, draws, seed : optional
        As for `kss`, but the draws are simulated outcomes: by default 32, and fewer on a large
        panel. Even an exact fit draws from its posterior with the `seed`.

    Returns
    -------
    CorrelatedFit
        The effects with their standard deviations, and the shares with 95% intervals.

    Raises
    ------
    ConvergenceError
        If not even the basic model can be fitted.

    See Also
    --------
    akmlib.diagnostics.compare_with_kss : A test of this model, which assumes far more than KSS.

    Examples
    --------
    >>> fit = akm.correlated_ridge(akm.datasets.baseball_panel())
    >>> fit.intervals.loc[["share_worker"], ["estimate", "low", "high"]].round(2)
                  estimate   low  high
    share_worker      0.31  0.19  0.43
    """
    workspace = Workspace.of(panel, exact, draws, seed)
    return correlated_ridge_in(workspace, sorting, match_effects, enriched)


def correlated_ridge_in(
    workspace: Workspace, sorting: bool = True, match_effects: bool = True, enriched: bool = True
) -> CorrelatedFit:
    require_movers(workspace.panel)
    shrunk = with_shrunk_controls(workspace)
    if is_large := workspace.network.matches >= effort.LARGE:
        workspace.forget()
        release_unused()
    selected = select(shrunk.panel, workspace.accuracy, sorting, match_effects, enriched)
    with one_task_at_a_time() if is_large else nullcontext():
        return _fit_of(shrunk, selected, workspace.accuracy.seed, match_effects)


def _fit_of(shrunk: Shrunk, selected: Selected, seed: int, match_effects: bool) -> CorrelatedFit:
    panel = shrunk.panel
    reml = selected.reml
    data = selected.data
    outcomes = data.outcomes
    posterior = Posterior(reml.model, outcomes.mean[:, None], selected.stayers.match_variance)
    release_unused()
    errors = posterior.errors(posterior_draws(selected), seed)
    release_unused()
    table, mc_se = intervals(selected, posterior, errors, seed, match_effects, shrunk)

    values = table.estimate[COMPONENTS].to_numpy()
    split = Decomposition.from_components(outcomes.variance, values, reml.draws, mc_se)
    intercept = outcomes.level + float(posterior.unknowns[-1, 0])
    reach = by_movers(data.network, posterior.means.firm[:, 0], errors.firm)

    def by_id(worker: Floats, firm: Floats, name: str) -> tuple[pd.Series, pd.Series]:
        return labelled(panel, worker[data.worker_place], firm[data.firm_place], name)

    means = posterior.means
    worker_effects, firm_effects = by_id(means.worker[:, 0], means.firm[:, 0], "effect")
    worker_sd, firm_sd = by_id(np.sqrt(errors.worker), np.sqrt(errors.firm), "sd")
    worker_prior, firm_prior = _priors(posterior)
    return CorrelatedFit(
        method="correlated_ridge",
        panel=panel,
        intercept=intercept,
        worker_effects=worker_effects,
        firm_effects=firm_effects,
        decomposition=split.by("correlated_ridge", panel),
        variances=selected.variances() | {"intercept": intercept},
        notices=(*selected.notices, *guessed(reach)),
        intervals=table,
        worker_sd=worker_sd,
        firm_sd=firm_sd,
        worker_prior=worker_prior.iloc[data.worker_place].set_axis(panel.worker_ids),
        firm_prior=firm_prior.iloc[data.firm_place].set_axis(panel.firm_ids),
        by_movers=reach,
    )


def posterior_draws(selected: Selected) -> int:
    if selected.reml.draws is None:
        return DRAWS_IF_EXACT
    return max(DRAWS_PER_REML_DRAW * selected.reml.draws, FEWEST_DRAWS)


def _priors(posterior: Posterior) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each worker's and firm's. Fitted trends and slopes give the mean, and the rest the spread."""
    model = posterior.model
    design = posterior.design
    layers = design.layers
    random = layers.factors - layers.trends

    fitted = posterior.unknowns.copy()
    for side in range(layers.sides):
        fitted[side * layers.factors :][:random] = 0
    fitted[-1] = 0  # the intercept is no part of an effect
    state = model.state(fitted)

    var_firm = layers.of_firms @ layers.covariances(model.variances)[:, 0]
    var_worker = posterior.own_variance.copy()
    if layers.sides == 2:
        var_workforce = layers.blend @ layers.covariances(model.variances)[:, 2]
        # A stayer has one firm's a, and a mover the mean of several that may share markets.
        network = design.network
        of_firms = layers.loadings.power(2) @ var_workforce
        var_quality = of_firms[network.firm[network.worker_start[:-1]]]
        careers = network.movers.matrix_of(network.movers.time_share) @ layers.loadings
        var_quality[network.is_mover] = careers.power(2) @ var_workforce
        var_worker += var_quality
    worker = {"mean": design.quality(state)[:, 0], "sd": np.sqrt(var_worker)}
    firm = {"mean": design.parts(state).firm[:, 0], "sd": np.sqrt(var_firm)}
    return pd.DataFrame(worker, copy=False), pd.DataFrame(firm, copy=False)


def by_movers(network: Network, mean: Floats, variance: Floats) -> pd.DataFrame:
    """Each group's firms, and its shares of the rows and of the posterior mean of var φ."""
    group = np.searchsorted(list(GROUPS.values()), movers_by_firm(network), side="right") - 1
    rows = network.firm_degree / network.total
    squares = rows * ((mean - rows @ mean) ** 2 + variance)
    table = {
        "firms": np.bincount(group, minlength=len(GROUPS)),
        "share_of_rows": np.bincount(group, rows, len(GROUPS)),
        "share_of_firm_variance": np.bincount(group, squares, len(GROUPS)) / (squares.sum() or 1),
    }
    return pd.DataFrame(table, pd.Index(GROUPS, name="movers"))


def guessed(table: pd.DataFrame) -> list[Notice]:
    firms = int(table.firms[POORLY_LINKED].sum())
    share = float(table.share_of_firm_variance[POORLY_LINKED].sum())
    if share < NOTABLE:
        return []
    # A notice may leave a secure centre, so it gives the share only to the nearest 5%.
    rounded = f"about {round(20 * share) / 20:.0%}"
    return [Notice("poorly_linked_firms", GUESSED, firms=firms, their_share=rounded)]
