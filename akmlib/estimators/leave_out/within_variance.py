"""The sampling variance's part within matches, where the rest is worked out on their means.

On the means alone, `variance` has a matrix C̄ for each term. On the rows that becomes

    C = UᵀC̄U + L,      L_m = (EM + ME) / 2,      M = I − uuᵀ,      E = diag(t − b k)

L has a block for each match. In it b is the term's B_ii, and t is 1 / N for the outcome's variance
and else zero. k is u² / (1 − u²) for a stayer, whose rows are left out one at a time, and else
zero. So Cy and the trace need two passes over the rows, and no random draw.
"""

from dataclasses import dataclass, replace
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


@dataclass(frozen=True, eq=False)
class Terms:
    """For each: C̄ȳ in `products`, b in `diagonals` unless it is zero, and t in `multiples`."""

    products: list[Floats]
    diagonals: list[Floats | None]
    multiples: Floats


def moments(smooth: SmoothNoise, terms: Terms, sums: list[Floats]) -> Moments:
    """`sums` are weights w on the means. They follow the terms in `first`, each in place of Cy."""
    regression = smooth.left_out.regression
    shared = regression.means, terms.products, terms.diagonals
    controls = None
    if (equations := regression.equations) is not None:
        assert isinstance(equations, FewControls)
        controls = _fit_of_controls(smooth, terms, equations)
    task = partial(_of_block, terms.multiples, smooth.own, controls, regression.network.total)
    noise = smooth.scale, smooth.shock, smooth.left_out.leverage, regression.fitted.residual
    first, trace, cumulants, reach = regression.blocks.add_up(task, *shared, sums, *noise)
    return Moments(first, trace, cumulants / (reach / regression.network.observations))


class _Controls(NamedTuple):
    """G⁻Zᵀ(Cy) for each term, as `coefficients` of all the conditioned columns."""

    conditioning: Conditioning
    coefficients: Floats


def _fit_of_controls(smooth: SmoothNoise, terms: Terms, equations: FewControls) -> _Controls:
    """Tᵀ takes MZG⁻Zᵀ(Cy) from Cy. The firms' part of that is taken from `products` here."""
    regression = smooth.left_out.regression
    columns, two_way = equations.columns, regression.two_way
    task = partial(_control_totals, terms.multiples, columns.conditioning)
    sums = regression.blocks.add_up(task, regression.means, terms.products, terms.diagonals)
    totals = columns.of_kept(sums[:-1, :-1] - np.outer(sums[:-1, -1], sums[-1, :-1] / sums[-1, -1]))
    no_firms = np.zeros((regression.network.firms, totals.shape[1]))
    firm, coefficients = equations.solve_with_firms(no_firms, totals, effort.FINE)
    for product, own in zip(terms.products, firm[equations.system.place].T, strict=True):
        product -= two_way.design @ two_way.moved_by_firms(own)
    # `firm` goes with the kept columns as they were before any normalisation.
    return _Controls(columns.conditioning, replace(columns, neutral=None).on_all(coefficients))


def _control_totals(
    multiples: Floats,
    conditioning: Conditioning,
    block: Block,
    means: Floats,
    products: list[Floats],
    diagonals: list[Floats | None],
) -> Floats:
    """(Z, √w)ᵀ (Cy, √w), from which the totals of a centred Z follow."""
    design = conditioning.applied(block.design)
    rows = design.cell_rows(block.weights)
    on_rows = _products(Within(block), means, Terms(products, diagonals, multiples))
    on_rows = np.column_stack([on_rows, rows.root])
    return np.vstack([design.table.T @ rows.totals(on_rows), np.einsum("r,rk", rows.root, on_rows)])


def _of_block(
    multiples: Floats,
    own: RowNoise,
    controls: _Controls | None,
    total: float,
    block: Block,
    means: Floats,
    products: list[Floats],
    diagonals: list[Floats | None],
    sums: list[Floats],
    scale: Floats,
    shock: Floats,
    leverage: Floats,
    residual: Floats,
) -> tuple[Floats, Floats, float, float]:
    within, terms = Within(block), Terms(products, diagonals, multiples)
    row = own.of(block) * block.network.on_rows(scale)
    on_rows = _products(within, means, terms)
    if controls is not None:
        on_rows -= _within_workers(block, controls)
    on_rows = np.column_stack([on_rows, *map(within.collapse.expand, sums)])
    noise = MatchCovariance(block.network.count, within.loading, row, shock)
    first = on_rows.T @ (noise @ on_rows)

    of_matches = within.mean_of(row) + shock
    cumulants, reach = fourth_cumulants(within, row, of_matches, leverage, residual)
    return first, _traces(within, terms, row, shock, total), cumulants.sum(), reach.sum()


def _left_out_alone(within: Within) -> Floats:
    """k."""
    network = within.network
    return within.share * within.inflation * network.on_rows(~network.is_mover[network.worker])


def _products(within: Within, means: Floats, terms: Terms) -> Floats:
    """Cy, with a column for each term."""
    k, deviations = _left_out_alone(within), within.deviations
    of_stayers = (k * deviations + within.centred(k * within.outcome(means))) / 2
    columns = []
    for product, b, t in zip(terms.products, terms.diagonals, terms.multiples, strict=True):
        column = within.collapse.expand(product)
        column += t * deviations if b is None else within.network.on_rows(-b) * of_stayers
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
    t = terms.multiples
    mixed = np.outer(b @ of_both, t)
    return (b * of_b) @ b.T + mixed + mixed.T + of_t.sum() * np.outer(t, t)


def _added_to_trace(within: Within, s: Floats, shock: Floats, e: Floats, own: Floats) -> Floats:
    """tr(LΩ̃LΩ̃) + 2 C̄_mm uᵀΩ̃LΩ̃u  for each match, where Ω̃ = diag(s) + `shock` uuᵀ."""
    es = e * s
    mean_s, mean_e, mean_es = map(within.mean_of, (s, e, es))
    mean_ees, mean_ess, mean_eess = map(within.mean_of, (e * es, s * es, es**2))
    of_rows = within.network.sum_by_match(es**2) - 2 * mean_eess
    of_rows += (mean_es**2 + mean_s * mean_ees) / 2
    of_shock = shock * (mean_ees - 2 * mean_e * mean_es + mean_e**2 * mean_s) / 2
    with_mean = mean_ess - mean_es * mean_s + shock * (mean_es - mean_e * mean_s)
    return of_rows + of_shock + 2 * own * with_mean
