"""The sampling variance's part within matches, where the rest is worked out on their means.

On the means alone, `variance` has a matrix C̄ for each term. On the rows that becomes

    C = UᵀC̄U + L,      L_m = (EM + ME) / 2,      M = I − uuᵀ,      E = diag(t − b k)

L has a block for each match. In it b is the term's B_ii, and t is 1 / N for the outcome's variance
and else zero. k is u² / (1 − u²) for a stayer, whose rows are left out one at a time, and else
zero. So Cy and the trace need two passes over the rows, and no random draw.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from akmlib.arrays import Floats, scaled
from akmlib.data.blocks import Block
from akmlib.estimators import effort
from akmlib.estimators.leave_out.smoothing import RowNoise, SmoothNoise
from akmlib.estimators.leave_out.within import Within, fourth_cumulants
from akmlib.linalg.collinearity import Conditioning
from akmlib.linalg.control_equations import FewControls
from akmlib.linalg.matches import MatchCovariance, MatchSums


class Moments(NamedTuple):
    """For each pair of terms: (Cy)ᵀΩ̃(Cy), and what L adds to tr(CΩ̃CΩ̃).

    `cumulants` is the sum of the noise's fourth cumulants over the rows.
    """

    first: Floats
    trace: Floats
    cumulants: float


class Terms(NamedTuple):
    """For each: C̄ȳ in `products`, and b in `diagonals`, or None for the outcome's variance."""

    products: list[Floats]
    diagonals: list[Floats | None]


class _OfMatches(NamedTuple):
    """What a block needs of the fit and of the smoothed noise."""

    means: Floats
    residual: Floats
    leverage: Floats
    scale: Floats
    shock: Floats


def multiples(terms: Terms, total: float) -> Floats:
    """t, where all the rows have the weight `total`."""
    return np.array([diagonal is None for diagonal in terms.diagonals]) / total


def moments(smooth: SmoothNoise, terms: Terms, sums: list[Floats]) -> Moments:
    """`sums` are weights w on the means. They follow the terms in `first`, each in place of Cy.

    The terms' products are overwritten, to save memory.
    """
    left_out = smooth.left_out
    regression, network = left_out.regression, left_out.network
    controls = None
    if (equations := regression.equations) is not None:
        assert isinstance(equations, FewControls)
        controls = _fit_of_controls(smooth, terms, equations)
    residual = regression.fitted.residual
    of_matches = _OfMatches(
        regression.means, residual, left_out.leverage, smooth.scale, smooth.shock
    )
    task = partial(_of_block, network.total, smooth.own, controls)
    first, trace, cumulants, reach = regression.blocks.add_up(task, of_matches, terms, sums)
    return Moments(first, trace, cumulants / (reach / network.observations))


class _Controls(NamedTuple):
    """G⁻Zᵀ(Cy) for each term, as `coefficients` of all the conditioned columns."""

    conditioning: Conditioning
    coefficients: Floats


def _fit_of_controls(smooth: SmoothNoise, terms: Terms, equations: FewControls) -> _Controls:
    """Tᵀ takes MZG⁻Zᵀ(Cy) from Cy. The firms' part of that is taken from `products` here."""
    regression = smooth.left_out.regression
    columns, two_way = equations.columns, regression.two_way
    task = partial(_control_totals, regression.network.total, columns.conditioning)
    sums = regression.blocks.add_up(task, regression.means, terms)
    totals = columns.of_kept(sums[:-1, :-1] - np.outer(sums[:-1, -1], sums[-1, :-1] / sums[-1, -1]))
    no_firms = np.zeros((regression.network.firms, totals.shape[1]))
    firm, coefficients = equations.solve_with_firms(no_firms, totals, effort.FINE)
    for product, own in zip(terms.products, firm[equations.system.place].T, strict=True):
        product -= two_way.design @ two_way.moved_by_firms(own)
    # `firm` goes with the kept columns as they were before any normalisation.
    return _Controls(columns.conditioning, replace(columns, neutral=None).on_all(coefficients))


def _control_totals(
    total: float, conditioning: Conditioning, block: Block, means: Floats, terms: Terms
) -> Floats:
    """(Z, √w)ᵀ (Cy, √w), from which the totals of a centred Z follow."""
    design = conditioning.applied(block.design)
    rows = design.cell_rows(block.weights)
    on_rows = _products(Within(block), means, terms, total)
    on_rows = np.column_stack([on_rows, rows.root])
    return np.vstack([design.table.T @ rows.totals(on_rows), np.einsum("r,rk", rows.root, on_rows)])


def _of_block(
    total: float,
    own: RowNoise,
    controls: _Controls | None,
    block: Block,
    of_matches: _OfMatches,
    terms: Terms,
    sums: list[Floats],
) -> tuple[Floats, Floats, float, float]:
    """Its part of the `Moments`. The last is of the share of a cumulant that a residual holds."""
    means, residual, leverage, scale, shock = of_matches
    within = Within(block)
    row = own.of(block) * block.network.on_rows(scale)
    on_rows = _products(within, means, terms, total)
    if controls is not None:
        on_rows -= _within_workers(block, controls)
    on_rows = np.column_stack([on_rows, *map(within.collapse.expand, sums)])
    noise = MatchCovariance(block.network.count, within.loading, row, shock)
    first = on_rows.T @ (noise @ on_rows)

    collapsed = within.mean_of(row) + shock
    cumulants, reach = fourth_cumulants(within, row, collapsed, leverage, residual)
    return first, _traces(within, terms, row, shock, total), cumulants.sum(), reach.sum()


def _left_out_alone(within: Within) -> Floats:
    """k: the part of a stayer's row in their correction, for each unit of B_ii."""
    network = within.network
    return within.share * within.inflation * network.on_rows(~network.is_mover[network.worker])


def _products(within: Within, means: Floats, terms: Terms, total: float) -> Floats:
    """Cy, with a column for each term."""
    k, deviations = _left_out_alone(within), within.deviations
    of_stayers = (k * deviations + within.centred(k * within.outcome(means))) / 2
    columns = []
    for product, b in zip(*terms, strict=True):
        column = within.collapse.expand(product)
        column += deviations / total if b is None else within.network.on_rows(-b) * of_stayers
        columns.append(column)
    return np.column_stack(columns)


def _within_workers(block: Block, controls: _Controls) -> Floats:
    """Z times the coefficients, less each worker's mean."""
    network = block.network
    design = controls.conditioning.applied(block.design)
    rows = design.cell_rows(block.weights)
    values = rows @ (design.table @ controls.coefficients)
    by_worker = MatchSums(network.worker_rows, np.asarray(rows.root, float))
    return values - by_worker.expand(scaled(1 / network.worker_degree, by_worker @ values))


def _traces(within: Within, terms: Terms, row: Floats, shock: Floats, total: float) -> Floats:
    """L's part is quadratic in (b, t), so three of its values give it for every pair of terms."""
    network = within.network
    k = _left_out_alone(within)
    # C̄'s own entry for a match is zero for a mover, whose whole match is left out.
    is_staying = 1.0 * ~network.is_mover[network.worker]
    of_outcome = 1 - network.match_weight / total
    added = partial(_added_to_trace, within, row, shock)
    of_b, of_t = added(-k, is_staying), added(np.ones(len(k)), of_outcome)
    of_both = (added(1 - k, is_staying + of_outcome) - of_b - of_t) / 2

    b = np.array([np.zeros(network.matches) if each is None else each for each in terms.diagonals])
    t = multiples(terms, total)
    mixed = np.outer(b @ of_both, t)
    return (b * of_b) @ b.T + mixed + mixed.T + of_t.sum() * np.outer(t, t)


def _added_to_trace(within: Within, s: Floats, shock: Floats, e: Floats, own: Floats) -> Floats:
    """tr(LΩ̃LΩ̃) + 2 C̄_mm uᵀΩ̃LΩ̃u  for each match, where Ω̃ = S + `shock` uuᵀ.

    With S = diag(s) and E = diag(e), and since Lu is orthogonal to u, its three parts are

        tr(LSLS),      2 `shock` (Lu)ᵀS(Lu),      (Su)ᵀL(Su) + 2 `shock` (Su)ᵀLu

    Put L = E − (Euuᵀ + uuᵀE) / 2 in each. A name such as `mean_ees` stands for Σ u² e e s.
    """
    es = e * s
    mean_s, mean_e, mean_es = map(within.mean_of, (s, e, es))
    mean_ees, mean_ess, mean_eess = map(within.mean_of, (e * es, s * es, es**2))
    of_rows = within.network.sum_by_match(es**2) - 2 * mean_eess
    of_rows += (mean_es**2 + mean_s * mean_ees) / 2
    of_shock = shock * (mean_ees - 2 * mean_e * mean_es + mean_e**2 * mean_s) / 2
    with_mean = mean_ess - mean_es * mean_s + shock * (mean_es - mean_e * mean_s)
    return of_rows + of_shock + 2 * own * with_mean
