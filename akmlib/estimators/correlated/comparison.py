"""Does correlated ridge's model fit? KSS assumes far less, so a gap beyond chance says no.

Chance is measured by drawing outcomes from the fitted model on the same network and applying
both estimators. The variances stay as fitted, which can only overstate the spread of the gap,
so the test errs towards silence.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from akmlib.arrays import Floats
from akmlib.estimators import effort
from akmlib.estimators.correlated.fit import posterior_draws
from akmlib.estimators.correlated.posterior import TOLERANCE, Posterior
from akmlib.estimators.correlated.reml import Block, blocks_of
from akmlib.estimators.correlated.selection import Selected, select
from akmlib.estimators.decomposition import COMPONENTS
from akmlib.estimators.leave_out.components import KSSOfMeans, kss_in
from akmlib.estimators.shrinkage import with_shrunk_controls
from akmlib.estimators.workspace import Workspace
from akmlib.runtime.parallel import run_all

REPLICATIONS = 60
# On a large panel each takes a good part of a second.
FEWER_REPLICATIONS = 24
MANY_MATCHES = 100_000
# For each component, which makes about 1% over the three together.
FALSE_ALARM = 0.004


def model_check_in(workspace: Workspace) -> pd.DataFrame:
    seed = workspace.accuracy.seed
    unbiased = kss_in(workspace).to_series()[COMPONENTS]
    kss_of = KSSOfMeans(workspace)
    selected = select(with_shrunk_controls(workspace).panel, workspace.accuracy)
    # At given variances, the posterior mean exceeds Q(β̂) by the same amount for any outcomes.
    observed = _posterior(selected, selected.data.outcomes.mean[:, None], TOLERANCE)
    excess = observed.errors(posterior_draws(selected), seed).missed[:3]
    ours = pd.Series(observed.plug_in[:3, 0] + excess, COMPONENTS)

    matches = workspace.network.matches
    replications = REPLICATIONS if matches < MANY_MATCHES else FEWER_REPLICATIONS
    task = partial(_simulated_gaps, selected, observed.unknowns, kss_of)
    blocks = blocks_of(replications, 3 * matches, seed, purpose=3)  # each holds many arrays
    gaps = np.hstack(run_all(task, blocks, "Model check", threads=True)).T
    table = pd.DataFrame(
        {
            "kss": unbiased,
            "correlated_ridge": ours,
            "difference": ours - unbiased,
            "expected_difference": excess + gaps.mean(axis=0),
            "standard_error": gaps.std(axis=0, ddof=1) * np.sqrt(1 + 1 / replications),
        }
    )
    surprise = (table.difference - table.expected_difference).abs()
    critical = stdtrit(replications - 1, 1 - FALSE_ALARM / 2)
    return table.assign(differs=surprise > critical * table.standard_error)


def _posterior(selected: Selected, means: Floats, tolerance: float) -> Posterior:
    return Posterior(selected.reml.model, means, selected.stayers.match_variance, tolerance)


def _simulated_gaps(selected: Selected, fitted: Floats, kss_of: KSSOfMeans, block: Block) -> Floats:
    """With new means for the matches. The coefficients, and variation within matches, stay."""
    model = selected.reml.model
    unknowns, means = model.simulate(np.random.default_rng(block.seed), block.width)
    coefficients = slice(-selected.design.covariates.shape[1], None)
    unknowns[coefficients] = fitted[coefficients]
    means += selected.design.outcomes(model.state(unknowns))
    ours = _posterior(selected, means, 10 * effort.FINE).plug_in[:3]
    return ours - kss_of(means.take(selected.data.match_place, axis=0))
