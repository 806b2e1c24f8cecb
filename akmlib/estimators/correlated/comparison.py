"""Does correlated ridge's model fit? KSS assumes far less, so a gap beyond chance says no.

Chance is measured by drawing outcomes from the fitted model on the same network and applying
both estimators. The variances stay as fitted, which can only overstate the spread of the gap,
so the test errs towards silence.
"""

import numpy as np
import pandas as pd

from akmlib.arrays import Floats
from akmlib.estimators.correlated.fit import fit_of
from akmlib.estimators.correlated.likelihood import FINE
from akmlib.estimators.correlated.posterior import Posterior
from akmlib.estimators.correlated.selection import Selected, select
from akmlib.estimators.decomposition import COMPONENTS
from akmlib.estimators.leave_out.components import kss_in
from akmlib.estimators.workspace import Workspace
from akmlib.panel import Panel
from akmlib.runtime.progress import progress

REPLICATIONS = 60
# About a 1% chance of a false alarm over the three components together.
CRITICAL_RATIO = 3.0


def compare_with_kss(
    panel: Panel, *, exact: bool | None = None, draws: int | None = None, seed: int = 0
) -> pd.DataFrame:
    """Both estimates of each component on a leave-out set, and whether they differ beyond chance.

    `expected_difference` is not zero even if the model holds: KSS counts a stayer's match effect
    as part of the worker's.
    """
    return compare_in(Workspace.of(panel, exact, draws, seed))


def compare_in(workspace: Workspace) -> pd.DataFrame:
    panel = workspace.panel
    seed = workspace.accuracy.seed
    unbiased = kss_in(workspace).to_series()[COMPONENTS]
    selected = select(panel, workspace.accuracy)
    ours = fit_of(panel, selected, seed).decomposition.to_series()[COMPONENTS]
    # At given variances, the posterior mean exceeds Q(β̂) by the same amount for any outcomes.
    excess = ours - _plug_in(selected, panel.by_match.mean[:, None])
    fitted = selected.reml.model.fit(panel.by_match.mean[:, None], FINE)
    generator = np.random.default_rng([seed, 3])
    gaps = np.array(
        [
            _simulated_gap(selected, fitted, workspace, generator)
            for _ in progress(range(REPLICATIONS), "Model check")
        ]
    )
    table = pd.DataFrame(
        {
            "kss": unbiased,
            "correlated_ridge": ours,
            "difference": ours - unbiased,
            "expected_difference": excess + gaps.mean(axis=0),
            "standard_error": gaps.std(axis=0, ddof=1) * np.sqrt(1 + 1 / REPLICATIONS),
        }
    )
    surprise = (table.difference - table.expected_difference).abs()
    return table.assign(differs=surprise > CRITICAL_RATIO * table.standard_error)


def movers_are_noisier(panel: Panel) -> bool:
    """Whether wages vary clearly more within movers' matches than within stayers'.

    The basic model takes that for match effects, while the enriched one allows for it. Clearly
    means by a fifth, and by more than chance under normal noise.
    """
    network = panel.network
    moving = network.is_mover[network.worker]
    freedom = np.bincount(moving, network.count - 1, 2)
    if freedom.min() == 0:
        return False
    stayers, movers = np.bincount(moving, panel.by_match.within, 2) / freedom
    return bool(movers > stayers * max(1.2, np.exp(CRITICAL_RATIO * np.sqrt(np.sum(2 / freedom)))))


def _plug_in(selected: Selected, means: Floats) -> Floats:
    return Posterior(selected.reml.model, means, selected.hidden, FINE).plug_in[:3, 0]


def _simulated_gap(
    selected: Selected,
    fitted: Floats,
    workspace: Workspace,
    generator: np.random.Generator,
) -> Floats:
    """With new means for the matches. The coefficients, and variation within matches, stay."""
    panel = workspace.panel
    model, design = selected.reml.model, selected.design
    unknowns, errors = model.simulate(generator, 1)
    unknowns[-design.covariates.shape[1] :] = fitted[-design.covariates.shape[1] :]
    means = design.outcomes(model.to_state @ unknowns) + errors
    outcome = panel.outcome + np.repeat(means[:, 0] - panel.by_match.mean, panel.network.count)
    unbiased = kss_in(workspace.with_outcome(outcome))
    return _plug_in(selected, means) - unbiased.to_series()[COMPONENTS].to_numpy()
