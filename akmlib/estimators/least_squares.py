"""OLS and ridge: minimise  ‖y − ȳ − Wμ − Fφ‖² + λ_w‖μ‖² + λ_f‖φ‖².

W and F hold a dummy for each worker and each firm, μ and φ are their effects, and λ_w and λ_f are
the penalties. OLS is the case λ = 0.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from akmlib.arguments import checked
from akmlib.arrays import Floats
from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.estimators.correlated.ridge_tuning import reml_ridge
from akmlib.estimators.decomposition import Decomposition, components
from akmlib.estimators.requirements import require_connected, require_movers
from akmlib.estimators.results import Fit, labelled
from akmlib.estimators.shrinkage import with_shrunk_controls
from akmlib.estimators.tuning import Validation
from akmlib.estimators.workspace import Workspace
from akmlib.linalg import FirmSystem
from akmlib.network import Network
from akmlib.penalties import NO_PENALTIES, Penalties

TUNINGS = ("holdout", "reml")
# Penalties up to this size fix a component's level too weakly for floating point.
TINY_PENALTY = 1e-4


@checked
def ols(panel: Panel) -> Fit:
    """Fit worker and firm effects by least squares: the AKM estimator.

    The model is::

        y = ȳ + μ_i + φ_j + u

    where y is the outcome net of any controls, ȳ its mean, μ_i the effect of worker i, φ_j that of
    firm j, and u noise. Each set of effects averages zero over the rows. With few movers the
    effects are noisy, which inflates their variances and pulls their covariance down.

    Parameters
    ----------
    panel : Panel
        A connected sample, such as `panel.largest_component()`.

    Returns
    -------
    Fit
        The effects, and their uncorrected variance decomposition.

    Raises
    ------
    InputError
        If movers do not link all the firms.

    See Also
    --------
    kss : The same decomposition, with that bias removed.

    Examples
    --------
    >>> fit = akm.ols(akm.datasets.baseball_panel().largest_component())
    >>> fit.firm_effects[["NYA", "PIT"]].round(2).to_dict()
    {'NYA': 0.04, 'PIT': 0.02}
    >>> round(fit.decomposition.share_worker, 3)
    0.549
    """
    return ols_in(Workspace.of(panel))


@checked
def ridge(
    panel: Panel,
    penalties: Penalties | None = None,
    *,
    tuning: str | None = None,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Fit:
    """Fit worker and firm effects by ridge regression: the paper's estimator.

    The effects minimise::

        ‖y − ȳ − Wμ − Fφ‖² + λ_w‖μ‖² + λ_f‖φ‖²

    where y is the outcome net of any controls and ȳ its mean, W and F hold a dummy for each worker
    and each firm, μ and φ are their effects, and λ_w and λ_f are the penalties. The fit uses every
    row. It predicts well, but its shares are biased: shrinkage distorts the variances, and similar
    workers who share a firm are read as sorting.

    Parameters
    ----------
    panel : Panel
        Any sample, connected or not.
    penalties : Penalties, optional
        λ_w and λ_f. By default they are tuned.
    tuning : {"holdout", "reml"}, optional
        How to tune, if no penalties are given. "holdout", the default, predicts the last period
        from the others, or each tenth of the rows in turn if there are no periods. "reml" sets each
        λ to the noise's variance over that effect's, by restricted maximum likelihood.
    exact, draws : optional
        As for `kss`. Only REML uses them.
    seed : int, default 0
        For the held-out tenths, and for REML's random draws.

    Returns
    -------
    Fit
        The effects, their variance decomposition, and the `penalties` used.

    See Also
    --------
    correlated_ridge : An extension that tells sorting from similar workers sharing firms.

    Examples
    --------
    >>> panel = akm.datasets.baseball_panel()
    >>> fit = akm.ridge(panel, akm.Penalties(worker=0.5, firm=2.0))
    >>> round(fit.decomposition.share_worker, 3)
    0.471
    >>> tuned = akm.ridge(panel, tuning="reml")
    >>> round(tuned.penalties.worker, 1)
    1.4
    """
    return ridge_in(Workspace.of(panel, exact, draws, seed), penalties, tuning)


def ols_in(workspace: Workspace) -> Fit:
    require_connected(workspace.panel)
    return _fit("ols", workspace, NO_PENALTIES)


def ridge_in(workspace: Workspace, penalties: Penalties | None, tuning: str | None) -> Fit:
    check_tuning(penalties, tuning)
    if penalties == NO_PENALTIES:
        require_connected(workspace.panel)
    elif (shrunk := with_shrunk_controls(workspace).panel) is not workspace.panel:
        workspace = Workspace(shrunk, workspace.solver)
    panel = workspace.panel
    ridge_at = partial(_fit, "ridge", workspace)
    if penalties is not None:
        return ridge_at(penalties)

    require_movers(panel)
    if tuning == "reml":
        return reml_ridge(panel, workspace.accuracy, ridge_at)
    validation = Validation.held_out(panel, workspace.accuracy.seed)
    best = validation.best()
    notices = validation.notices
    del validation  # it holds two copies of the network
    return replace(ridge_at(best), notices=notices)


def check_tuning(penalties: Penalties | None, tuning: str | None) -> None:
    if tuning is not None and tuning not in TUNINGS:
        raise InputError(f"The tuning {tuning!r} is unknown. Choose 'holdout' or 'reml'.")
    if penalties is not None and tuning is not None:
        raise InputError("Given penalties leave nothing to tune. Drop them, or drop the tuning.")


def _fit(method: str, workspace: Workspace, penalties: Penalties) -> Fit:
    network = workspace.network
    outcomes = workspace.outcomes
    is_ols = penalties == NO_PENALTIES
    system = workspace.solver.system if is_ols else FirmSystem(network, penalties)
    totals = network.match_weight * outcomes.mean
    worker, firm = system.effects(network.sum_by_worker(totals), network.sum_by_firm(totals))

    if is_ols:
        level = np.average(firm, weights=network.firm_degree)
        worker += level
        firm -= level
    elif max(penalties.worker, penalties.firm) <= TINY_PENALTY:
        worker, firm = _with_exact_levels(network, penalties, worker, firm)

    split = Decomposition.from_components(outcomes.variance, components(network, worker, firm))
    return Fit(
        method,
        workspace.panel,
        outcomes.level,
        *labelled(workspace.panel, worker, firm, "effect"),
        decomposition=split.by(method, workspace.panel),
        penalties=penalties if method == "ridge" else None,
    )


def _with_exact_levels(
    network: Network, penalties: Penalties, worker: Floats, firm: Floats
) -> tuple[Floats, Floats]:
    """Shift each component's effects until λ_w Σμ = λ_f Σφ, as the normal equations imply."""
    of_firm = network.firm_component
    of_worker = of_firm[network.firm[network.worker_start[:-1]]]
    from_firms = penalties.firm * np.bincount(of_firm, firm)
    from_workers = penalties.worker * np.bincount(of_worker, worker)
    gap = from_firms - from_workers
    weight = penalties.firm * np.bincount(of_firm) + penalties.worker * np.bincount(of_worker)
    return worker + gap[of_worker] / weight[of_worker], firm - gap[of_firm] / weight[of_firm]
