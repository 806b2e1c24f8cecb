"""Correlated ridge's 95% intervals. No part of them is scaled to reach a coverage.

sd          the posterior spread at the fitted variances, plus what the variances' own errors add
allowance   the range of what the data cannot identify, plus doubt about the markets
"""

import numpy as np
import pandas as pd

from akmlib.arrays import Floats
from akmlib.estimators.correlated.enriched import FEWEST_REPEATS
from akmlib.estimators.correlated.posterior import Errors, Posterior
from akmlib.estimators.correlated.selection import Selected
from akmlib.estimators.decomposition import COMPONENTS, SHARES

NORMAL_975 = 1.959964
WITH_MATCHES = "share_worker_with_matches"
TO_SHARES = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 2, 0], [-1, -1, -2, 0], [0, 0, 0, 1]])


def intervals(
    selected: Selected, posterior: Posterior, errors: Errors, seed: int, match_effects: bool
) -> tuple[pd.DataFrame, Floats | None]:
    """The table of intervals, and the Monte Carlo covariance of the three components."""
    reml, design = selected.reml, selected.design
    slopes, covariance = _slopes(selected, posterior, seed), np.linalg.inv(reml.information)
    from_variances = slopes @ covariance @ slopes.T
    last_step = slopes @ reml.step
    noise = errors.noise + from_variances / (reml.draws or np.inf) + np.outer(last_step, last_step)
    spread = errors.spread + from_variances + noise + _from_noise(selected)

    loadings = np.vstack([np.eye(3, 4), TO_SHARES / design.scale])
    table = pd.DataFrame(index=[*COMPONENTS, *SHARES, WITH_MATCHES])
    values = posterior.plug_in[:, 0] + errors.form + last_step
    table["estimate"] = loadings @ values + (table.index == "share_residual")
    table["sd"] = np.sqrt(np.einsum("ij,jk,ik->i", loadings, spread, loadings))
    moves = [_from_serial_noise(selected), slopes @ _without_markets(selected, covariance)]
    measured = design.network.observations - design.network.matches >= FEWEST_REPEATS
    if match_effects and not measured:
        # Stayers' noise is then taken from movers', and may be wrong by its own size.
        moves.append(_of_stayers(selected, 1 / reml.model.weight))
    either_way = np.abs(loadings @ np.transpose(moves)).sum(axis=1)
    ends = np.outer(
        loadings[:, 0], _match_range(selected) if match_effects and measured else [0, 0]
    )
    below, above = either_way - ends.min(axis=1), either_way + ends.max(axis=1)
    table["allowance"] = np.maximum(below, above)
    floor = np.where(table.index.str.contains("cov"), -np.inf, 0)
    table["low"] = np.maximum(table.estimate - NORMAL_975 * table.sd - below, floor)
    table["high"] = table.estimate + NORMAL_975 * table.sd + above
    return table, None if reml.draws is None else noise[:3, :3]


def _slopes(selected: Selected, posterior: Posterior, seed: int) -> Floats:
    """Of the four components in θ: through V, and through the var u that each counts."""
    design, network = selected.design, selected.design.network
    slopes = posterior.slopes(int(np.clip(200_000 // network.matches, 1, 8)), seed)[[0, 1, 2, 0]]
    share = network.worker_degree / network.total
    slopes[[0, 3], design.firm_side :] += share @ design.worker_terms
    stayers = np.bincount(
        selected.size_class[network.firm], network.match_weight * ~network.is_mover[network.worker]
    )
    hidden = stayers / network.total @ selected.over_movers @ design.match_terms
    if selected.noise is None:
        hidden *= ~design.divides[design.firm_side :]
    slopes[0, design.firm_side :] -= hidden
    return slopes


def _of_stayers(selected: Selected, by_match: Floats) -> Floats:
    """How the four components move if this much of stayers' variance passes from e to u."""
    network = selected.design.network
    total = (network.match_weight * ~network.is_mover[network.worker]) @ by_match / network.total
    return total * np.array([1, 0, 0, 1])


def _from_noise(selected: Selected) -> Floats | float:
    """The covariance from the error in a measured σ², which θ does not include."""
    if selected.noise is None:
        return 0
    network, move = selected.design.network, _of_stayers(selected, selected.noise.of_mean)
    return np.outer(move, move) * 2 / (network.observations - network.matches)


def _from_serial_noise(selected: Selected) -> Floats:
    """The whole correction for serial noise, since short lags do not show its form at long ones."""
    noise = selected.noise
    return _of_stayers(selected, noise.of_mean - noise.if_independent) if noise else np.zeros(4)


def _without_markets(selected: Selected, covariance: Floats) -> Floats:
    """The change in θ if there were no markets, to first order.

    The markets are inferred from links, and so catch only a part of the true ones. The intervals
    allow the part missed to move an estimate as far as the part found did.
    """
    markets = slice(3 * (int(selected.size_class.max()) + 1), selected.design.firm_side)
    found = selected.reml.model.variances[markets]
    return -covariance[:, markets] @ np.linalg.solve(covariance[markets, markets], found)


def _match_range(selected: Selected) -> Floats:
    """How far var μ moves if stayers' match effects are the most that they can be, or none.

    The most is all of movers' variation that the data do not show to be passing noise.
    """
    network, most = selected.design.network, selected.match_variance
    if network.movers.observations - network.movers.matches < FEWEST_REPEATS:
        most = selected.over_movers @ (1 / selected.reml.model.weight)
    share = network.worker_degree / network.total
    return share @ selected.hidden - np.array([share @ selected.for_stayers(most), 0])
