"""Correlated ridge's 95% intervals. No part of them is scaled to reach a coverage.

sd          the posterior spread at the fitted variances, plus what the variances' own errors add
allowance   how much further an interval reaches for what more data would not settle

The variances' errors enter through the slope of each component's posterior mean in θ.
Write a component as Σ b_r c_r over the rows, where b and c are each μ or φ, centred. Its posterior
mean is Σ b̂_r ĉ_r + Σ cov(b_r − b̂_r, c_r − ĉ_r). The error in any weighted sum of effects is itself
a weighted sum of the model's random parts, so `covariance_slopes` gives the slope of both terms.
The second has a covariance for every row, and random signs stand in for that sum.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from akmlib.arrays import Floats
from akmlib.estimators import effort
from akmlib.estimators.correlated.markets import LEVELS
from akmlib.estimators.correlated.model import RandomEffects, signs
from akmlib.estimators.correlated.posterior import (
    COV,
    VAR_WORKER,
    VAR_WORKER_WITH_MATCHES,
    Errors,
    Posterior,
    Stayers,
)
from akmlib.estimators.correlated.reml import Sum, covariance_slopes, split_uncertainty
from akmlib.estimators.correlated.selection import FEWEST_REPEATS, Selected
from akmlib.estimators.decomposition import COMPONENTS, SHARES
from akmlib.estimators.shrinkage import Shrunk
from akmlib.runtime.parallel import side_by_side

NORMAL_975 = 1.959964
WITH_MATCHES = "share_worker_with_matches"
ROWS = [*COMPONENTS, *SHARES, WITH_MATCHES]
# From the four components to the five shares, times var y. The residual share is one more.
TO_SHARES = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 2, 0], [-1, -1, -2, 0], [0, 0, 0, 1]])
BOTH_WORKER_VARIANCES = np.array([1, 0, 0, 1])
# The entry of a firm's Σ that counts in each of the four components.
ENTRY_IN_COMPONENT = [2, 0, 1, 2]


class Intervals(NamedTuple):
    """`mc_se` has the three components' Monte Carlo errors, unless the fit is exact."""

    table: pd.DataFrame
    mc_se: Floats | None


def intervals(
    selected: Selected,
    posterior: Posterior,
    errors: Errors,
    seed: int,
    match_effects: bool,
    shrunk: Shrunk,
) -> Intervals:
    reml = selected.reml
    design = selected.design
    to_rows = np.vstack([np.eye(3, 4), TO_SHARES / design.var_outcome])

    def sd_of(covariance: Floats) -> Floats:
        return np.sqrt(np.einsum("ij,jk,ik->i", to_rows, covariance, to_rows).clip(0))

    estimate = to_rows @ (posterior.plug_in[:, 0] + errors.missed)
    estimate[ROWS.index("share_residual")] += 1

    slopes = slopes_of(posterior, selected.stayers, seed)
    from_variances = slopes @ np.linalg.solve(reml.information, slopes.T)
    monte_carlo = errors.missed_covariance + from_variances / (reml.draws or np.inf)
    sd = sd_of(errors.spread + from_variances + monte_carlo + _from_measured_noise(selected))
    sd = np.hypot(sd, _from_controls(shrunk, to_rows, estimate, design.var_outcome))

    # A guess at the split errs either way, and independently of sampling. The other doubts are
    # bounds, and add in full.
    of_guess = sd_of(_from_firms_without_movers(selected))
    either_way = NORMAL_975 * (np.hypot(sd, of_guess) - sd)
    either_way += np.abs(to_rows @ BOTH_WORKER_VARIANCES) * _misplaced_noise(
        selected, match_effects
    )
    of_markets = to_rows @ slopes @ _from_markets(selected)
    of_matches = np.outer(to_rows[:, VAR_WORKER], _match_range(selected, match_effects))
    below = either_way - np.minimum(of_markets, 0) - of_matches.min(axis=1)
    above = either_way + np.maximum(of_markets, 0) + of_matches.max(axis=1)

    floor = np.array([-np.inf if "cov" in name else 0 for name in ROWS])
    table = {
        "estimate": estimate,
        "sd": sd,
        "allowance": np.maximum(below, above),
        "low": np.maximum(estimate - NORMAL_975 * sd - below, floor),
        "high": estimate + NORMAL_975 * sd + above,
    }
    mc_se = None if reml.draws is None else np.sqrt(monte_carlo.diagonal()[:3])
    return Intervals(pd.DataFrame(table, ROWS), mc_se)


def _from_controls(shrunk: Shrunk, to_rows: Floats, estimate: Floats, var_outcome: float) -> Floats:
    """What γ's error adds to a component it adds to var y too, and so it moves every share."""
    with_outcome = -estimate / var_outcome
    with_outcome[: len(COMPONENTS)] = 0
    with_outcome[ROWS.index("share_residual")] += 1 / var_outcome
    by_worker = to_rows @ BOTH_WORKER_VARIANCES + with_outcome
    by_cov = to_rows[:, COV] + 2 * with_outcome
    return np.hypot(by_worker * shrunk.se_var_worker, by_cov * shrunk.se_cov)


def _from_firms_without_movers(selected: Selected) -> Floats:
    """The basic model says that all firms split their pay alike, and so has no such doubt."""
    if selected.is_basic:
        return np.zeros((4, 4))
    doubt = split_uncertainty(selected.design, selected.reml.model.variances)
    return doubt[np.ix_(ENTRY_IN_COMPONENT, ENTRY_IN_COMPONENT)]


def _from_markets(selected: Selected) -> Floats:
    """How far θ is from what it would be with no markets, to first order.

    The markets are inferred from links, and so catch only a part of the true ones. The intervals
    allow the part missed to move an estimate as far again as the part found did.
    """
    layers = selected.design.layers
    markets = np.flatnonzero(np.repeat(np.isin(layers.names, list(LEVELS)), layers.entries))
    covariance = np.linalg.inv(selected.reml.information)[:, markets]
    return covariance @ np.linalg.solve(covariance[markets], selected.reml.model.variances[markets])


def _repeats(selected: Selected) -> int:
    network = selected.design.network
    return network.observations - network.matches


def _from_measured_noise(selected: Selected) -> Floats:
    """The covariance from the error in a measured σ², which θ does not include.

    What is not a stayer's noise is their u, so that error passes to both worker variances.
    """
    if selected.noise is None:
        return np.zeros((4, 4))
    size = BOTH_WORKER_VARIANCES * (selected.stayers.row_shares @ selected.noise.of_mean)
    return np.outer(size, size) * 2 / _repeats(selected)


def _misplaced_noise(selected: Selected, match_effects: bool) -> float:
    """How much of stayers' variance may be on the wrong side, between their noise and their u."""
    share = selected.stayers.row_shares
    if noise := selected.noise:
        # The whole correction for serial noise, since short lags do not show its form at long ones.
        return abs(noise.serial_part)
    if match_effects and _repeats(selected) < FEWEST_REPEATS:
        # Stayers' noise is then taken from movers', and may be wrong by its own size.
        return float(share @ (1 / selected.reml.model.precision))
    return 0.0


def _match_range(selected: Selected, match_effects: bool) -> Floats:
    """How far var μ moves if stayers' match effects are the most that they can be, or none.

    The most is all of movers' variation that the data do not show to be passing noise.
    """
    if not match_effects or _repeats(selected) < FEWEST_REPEATS:
        return np.zeros(2)
    network = selected.design.network
    stayers = selected.stayers
    most = stayers.movers_match_variance
    if network.movers.observations - network.movers.matches < FEWEST_REPEATS:
        most = stayers.over_movers(1 / selected.reml.model.precision)
    share = network.worker_degree / network.total
    assumed = share @ stayers.match_variance
    return np.array([assumed - share @ stayers.as_far_as_possible(most), assumed])


def slopes_of(posterior: Posterior, stayers: Stayers, seed: int) -> Floats:
    """A row for each of the four components, and a column for each of θ."""
    design = posterior.design
    network = posterior.network
    probes = effort.SENSITIVITY.draws(network.matches)
    var_worker, var_firm, cov = slopes_through_covariance(posterior, probes, seed)
    slopes = np.array([var_worker, var_firm, cov, var_worker])
    # Both worker variances also count var u itself, and one of them takes stayers' matches out.
    of_u = network.worker_degree / network.total @ design.terms.in_u
    slopes[VAR_WORKER, design.of_terms] += of_u - stayers.slopes()
    slopes[VAR_WORKER_WITH_MATCHES, design.of_terms] += of_u
    return slopes


def slopes_through_covariance(posterior: Posterior, probes: int, seed: int) -> Floats:
    """Of var μ, var φ and cov(μ, φ), as θ changes the weights that the posterior gives to data."""
    model = posterior.model
    design = posterior.design
    network = posterior.network
    residual = Sum.of_outcomes(design, posterior.residual)
    share = network.match_weight[:, None] / network.total

    def in_covariance_with(values: Floats) -> tuple[Floats, Floats]:
        """The weights on each μ, and on each φ, in their covariance with a value for each match."""
        weights = share * (values - share.T @ values)
        return design.by_worker @ weights, design.by_firm @ weights

    def of_means(on_worker: Floats, on_firm: Floats) -> Floats:
        return -covariance_slopes(design, _error(model, on_worker, on_firm), residual)[:, 0]

    def of_errors() -> Floats:
        generator = np.random.default_rng([seed, 2])
        random = signs(generator, network.matches, probes) / np.sqrt(share)
        on_worker, on_firm = in_covariance_with(random)
        del random
        worker = _error(model, on_worker, 0 * on_firm)
        firm = _error(model, 0 * on_worker, on_firm)
        pairs = [(worker, worker), (firm, firm), (worker, firm)]
        return np.array([covariance_slopes(design, *pair).mean(axis=1) for pair in pairs])

    mu_on_worker, mu_on_firm = in_covariance_with(posterior.means.with_matches[network.worker])
    phi_on_worker, phi_on_firm = in_covariance_with(posterior.means.firm[network.firm])
    second, *first = side_by_side(
        of_errors,
        partial(of_means, 2 * mu_on_worker, 0 * mu_on_firm),
        partial(of_means, 0 * phi_on_worker, 2 * phi_on_firm),
        partial(of_means, phi_on_worker, mu_on_firm),
    )
    return np.array(first) + second


def _error(model: RandomEffects, on_worker: Floats, on_firm: Floats) -> Sum:
    """The error in the posterior mean of a sum that has these weights on each μ and each φ.

    That is the prediction less the truth, leaving out the weights that the truth has on u.
    """
    design = model.design
    on_state = design.on_state(on_firm, on_worker)
    through_u = (model.var_u[:, None] * on_worker)[design.network.worker]
    rhs = model.on_unknowns(on_state - design.totals(model.whiten(through_u)))
    # The posterior mean of the sum has these weights on the outcomes.
    predictor = model.residual(through_u, -model.solve(rhs, effort.FOR_DRAWS))
    return Sum(design.totals(predictor) - on_state, predictor)
