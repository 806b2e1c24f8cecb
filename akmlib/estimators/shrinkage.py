"""A γ for the two ridges, which would otherwise hand γ̂'s error to the effects.

Beside worker effects, only those who change occupation tell what an occupation pays. With few such
workers γ̂ is noisy, and the net outcome holds its error. KSS subtracts that error's expected square.
Ridge reports the effects themselves, so it needs a better γ.

Turn the controls into directions that are orthonormal both within and between the effects. Along
direction k, the net outcome's mean between workers and firms is

    b_k = δ_k − e_k

where δ_k is that of the true effects, e_k is γ̂'s error, and its variance v_k is known. The δ_k are
taken as draws of one variance τ, which is fitted, so able workers may well choose some occupations.
γ is then moved until b_k has shrunk by √(τ / (τ + v_k)), which gives it the variance of δ_k.
It shrinks towards what the premiums of the occupation's firms predict, so that sorting is kept.

What a whole firm shares is no draw for each of its workers. So, as in a random-effects model, each
firm's mean counts in b_k only as far as the firm is small.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from akmlib.arrays import Floats
from akmlib.data import Panel
from akmlib.data.controls import NOTICEABLE
from akmlib.errors import InputError
from akmlib.estimators.workspace import Workspace
from akmlib.linalg.control_equations import FewControls
from akmlib.linalg.control_regression import MOST_DENSE

# Shocks that a match's rows share can make the error this many times its rough size.
ROUGH_BY = 5
FEWEST_RESIDUALS = 10


class Shrunk(NamedTuple):
    """The panel with its γ taken as known, and the standard errors that this adds."""

    panel: Panel
    se_var_worker: float = 0.0
    se_cov: float = 0.0


def with_shrunk_controls(workspace: Workspace) -> Shrunk:
    """The panel as it is, unless γ̂'s error would show in a share."""
    panel = workspace.panel
    fit = panel.control_fit
    if panel.controls is None or fit.error_share < NOTICEABLE / ROUGH_BY:
        return Shrunk(panel)
    equations = workspace.equations
    if not isinstance(equations, FewControls):
        if fit.error_share < 2 * NOTICEABLE:
            return Shrunk(panel)
        raise InputError(
            f"The controls' coefficients are imprecise, and with over {MOST_DENSE:,} of them ridge "
            "cannot keep their error out of the effects. Use kss, or coarser controls."
        )

    workspace = workspace.with_rows
    network = workspace.network
    equations = workspace.equations
    weights = workspace.panel.weights
    assert isinstance(equations, FewControls)
    outcome = workspace.panel.outcome
    outcome = outcome - np.average(outcome, weights=weights)
    firm_mean, shared = _shared_in_firms(workspace)
    firm = network.on_rows(network.firm)
    total = equations.total - equations.columns.products_of_sums(firm, shared / network.firm_degree)

    basis = equations.basis()
    between, rotation = np.linalg.eigh(basis.T @ total @ basis - np.eye(len(basis)))
    is_between = between > 1e-6
    between = between[is_between]
    directions = basis @ rotation[:, is_between]

    root = 1.0 if weights is None else np.sqrt(weights)
    premium = root * _premiums(workspace, root * outcome)[firm]
    outcome = root * (outcome - (shared * firm_mean)[firm])
    noise = _noise(workspace, equations, basis, directions, outcome)
    error = noise * between
    if error.sum() < NOTICEABLE * network.total * workspace.outcomes.variance:
        return Shrunk(panel)

    means, at_firms = (
        directions.T @ equations.columns.totals(each) / np.sqrt(between)
        for each in (outcome, premium)
    )
    surplus, of_worker, of_cov = _shrinking(means, at_firms, error, least=noise.min())
    moved = directions @ (surplus / np.sqrt(between))
    shift = pd.Series(equations.columns.in_formula(moved), panel.controls.names)
    coefficients = fit.coefficients + shift[fit.coefficients.index]
    known = replace(fit, coefficients=coefficients, error=None, error_share=0.0, notices=())
    errors = np.sqrt([of_worker, of_cov]) / network.total
    return Shrunk(replace(panel, first_step=known), *errors.tolist())


def _shrinking(
    means: Floats, at_firms: Floats, error: Floats, least: float
) -> tuple[Floats, float, float]:
    """What to take off each b, and the variances of the errors then left in two sums.

    These are Σ b² and the sum of b times the mean premium, which is `at_firms`.
    """
    # The slope on the premiums is weighted as τ is.
    spread, weights = _true_spread(means, error, least)
    to_slope = weights * (spread + error) * at_firms
    to_slope /= max(float(to_slope @ at_firms), 1e-300)
    slope = to_slope @ means
    unexplained = means - slope * at_firms
    spread, weights = _true_spread(unexplained, error, least)
    is_error = error / (spread + error)
    taken = 1 - np.sqrt(1 - is_error)

    # How far Σ δ² may be from its estimate: at a given τ, and from τ's error, and their covariance.
    pull = is_error.sum() * weights
    of_worker = 4 * spread**2 * is_error.sum() + 2 * pull**2 @ (spread + error) ** 2
    of_worker += 4 * spread * pull @ error
    # Its product with the premiums is linear in b, and enters through the slope too.
    on_means = (1 - taken) * at_firms + taken @ at_firms**2 * to_slope
    of_cov = spread * np.sum((on_means - at_firms) ** 2) + on_means**2 @ error
    return unexplained * taken, of_worker + 4 * slope**2 * of_cov, of_cov


def _shared_in_firms(workspace: Workspace) -> tuple[Floats, Floats]:
    """Each firm's mean outcome, and the share of its variance that is the firm's own."""
    network = workspace.network
    means = workspace.outcomes.mean
    firm_mean = network.sum_by_firm(network.match_weight * means) / network.firm_degree
    of_firms = network.firm_degree * np.average(firm_mean**2, weights=network.firm_degree)
    of_workers = np.mean(network.match_weight * (means - firm_mean[network.firm]) ** 2)
    return firm_mean, of_firms / (of_firms + of_workers)


def _premiums(workspace: Workspace, outcome: Floats) -> Floats:
    """OLS's firm effects, about the mean of each connected component."""
    network = workspace.network
    effects = workspace.two_way.fit(outcome).effects[network.workers :]
    part, weight = network.firm_component, network.firm_degree
    return effects - np.bincount(part, weight * effects)[part] / np.bincount(part, weight)[part]


def _noise(
    workspace: Workspace, equations: FewControls, basis: Floats, directions: Floats, outcome: Floats
) -> Floats:
    """Each direction's noise. That of a change within a match is less than that of a move."""
    network = workspace.network
    products = equations.columns.products_within(network.count)
    in_matches = np.einsum("ik,ik->k", directions, products @ directions)
    used_in_matches = np.sum(basis * (products @ basis))

    residual = workspace.two_way.fit(outcome).residual
    of_moves = np.sum((workspace.two_way.collapse @ residual) ** 2)
    cycles = network.matches - network.workers - network.firms + network.components
    squares = np.array([residual @ residual - of_moves, of_moves])
    freedom = np.array([network.observations - network.matches, cycles], float)
    freedom -= used_in_matches, len(basis) - used_in_matches
    pooled = squares.sum() / max(freedom.sum(), 1)
    within, moving = np.where(freedom < FEWEST_RESIDUALS, pooled, squares / freedom.clip(1))
    return in_matches * within + (1 - in_matches) * moving


def _true_spread(means: Floats, error: Floats, least: float) -> tuple[float, Floats]:
    """τ, from E b² = τ + v, and each direction's weight in it.

    The weights are the likelihood's, less for a direction that is well measured. Its δ may be far
    larger, as that of age is, and no shrinking depends on it.
    """
    from scipy.optimize import brentq

    def weights(spread: float) -> Floats:
        weight = (error / (spread + error) ** 2) ** 2
        return weight / weight.sum()

    def excess(spread: float) -> float:
        return weights(spread) @ (means**2 - error) - spread

    spread = least if excess(least) <= 0 else brentq(excess, least, np.max(means**2))
    return spread, weights(spread)
