"""The derivatives of the restricted likelihood in the model's variances.

V is the covariance of the matches' means, V_k its slope in θ_k, and P y = V⁻¹(y − m̂). Then

    score_k = ½ [(Py)ᵀV_k Py − tr(P V_k)],      information_kl ≈ ½ (V_k Py)ᵀ P (V_l Py).

The trace is the mean of the first term over outcomes drawn from the model, so large networks
simulate it, reusing the same draws at every step. Small ones take it from a dense inverse.
"""

from functools import partial

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats
from akmlib.estimators.correlated.design import Design
from akmlib.estimators.correlated.model import RandomEffects
from akmlib.runtime.parallel import run_all

Block = tuple[np.random.SeedSequence, int]
# Tolerances: for a draw's posterior error, and for the data, whose solution is far larger.
LOOSE, FINE = 1e-3, 1e-5


def blocks_of(draws: int, matches: int, seed: int, purpose: int) -> list[Block]:
    """Seeds and widths that split `draws` into blocks of modest memory."""
    width = (
        16 if matches < 200_000 else 8 if matches < 3_000_000 else 4 if matches < 8_000_000 else 2
    )
    widths = [min(width, draws - done) for done in range(0, draws, width)]
    seeds = np.random.SeedSequence([seed, purpose]).spawn(len(widths))
    return list(zip(seeds, widths, strict=True))


def derivatives(
    model: RandomEffects, means: Floats, draws: int | None, seed: int, informed: bool
) -> tuple[Floats, Floats | None]:
    """The score and, if `informed`, the information. That takes a solve for each θ."""
    blocks = blocks_of(draws or 0, len(means), seed, 0)
    task = partial(_work, model, means[:, None], informed)
    (observed, matrix), *simulated = run_all(task, [None, *blocks], "Traces", threads=True)
    traces = (
        np.hstack([part[0] for part in simulated]).mean(axis=1) if draws else _exact_traces(model)
    )
    score = (observed[:, 0] - traces) / 2
    (squares, freedom), noise = model.design.within, model.variances[-1]
    score[-1] += (squares / noise - freedom) / (2 * noise)
    if matrix is not None:
        matrix[-1, -1] += max(squares / noise, freedom) / (2 * noise**2)
    return score, matrix


def _work(
    model: RandomEffects, means: Floats, informed: bool, block: Block | None
) -> tuple[Floats, Floats | None]:
    """(Py)ᵀV_k Py for a block of simulated outcomes, or with no block for the data."""
    if block is None:
        residual = model.residual(means, model.fit(means, FINE))
    else:
        truth, errors = model.simulate(np.random.default_rng(block[0]), block[1])
        residual = model.residual(errors, model.fit(errors, 3 * LOOSE, truth))
    weights = model.design.totals(residual), residual
    matrix = _information(model, *weights) if informed and block is None else None
    return forms(model.design, weights, weights), matrix


def _information(model: RandomEffects, totals: Floats, residual: Floats) -> Floats:
    """The average of the observed and the expected information."""
    design, units = model.design, model.design.units
    on_units = [units.T @ part for part in design.parts(totals)[: design.sides]]
    in_layer = design.by_layer.T.toarray()
    state = np.zeros((len(totals), design.layers, 2 * design.sides - 1))
    for k, side in enumerate(design.parts(state)[: design.sides]):
        for j, part in enumerate(on_units):
            side[:, :, k + j] = units @ (in_layer * part)
    own = design.worker_terms.toarray() * (design.by_worker @ residual)
    others = own[design.network.worker] + design.match_terms.toarray() * residual
    working = np.hstack([design.outcomes(state.reshape(len(state), -1)), others])
    # As a sum of squares it errs by only the square of the solver's error, and upwards.
    unknowns = model.fit(working, LOOSE)
    working -= design.outcomes(model.to_state @ unknowns)
    matrix = (working.T @ model.whiten(working) + unknowns[:-1].T @ unknowns[:-1]) / 2
    return (matrix + matrix.T) / 2


def forms(design: Design, left: tuple[Floats, Floats], right: tuple[Floats, Floats]) -> Floats:
    """The slope in each θ of the covariance of two weighted sums, column by column.

    Each sum has weights on the state, and on the matches' u + e.
    """
    by_worker = design.by_worker @ left[1]
    by_worker *= by_worker if right is left else design.by_worker @ right[1]
    others = design.worker_terms.T @ by_worker + design.match_terms.T @ (left[1] * right[1])
    return np.vstack([_layer_forms(design, left[0], right[0]), others])


def _layer_forms(design: Design, left: Floats, right: Floats) -> Floats:
    a, b = (
        [design.units.T @ part for part in design.parts(state)[: design.sides]]
        for state in (left, right)
    )
    products = [a[0] * b[0]]
    if design.sides == 2:
        products += [a[0] * b[1] + a[1] * b[0], a[1] * b[1]]
    sums = np.stack([design.by_layer @ product for product in products], axis=1)
    return sums.reshape(design.firm_side, -1)


def _exact_traces(model: RandomEffects) -> Floats:
    """tr(P V_k), from P = R⁻¹ − R⁻¹F C FᵀR⁻¹ with C the state's posterior covariance."""
    design, network, products = model.design, model.design.network, model.cross_products
    covariance = model.to_state @ (model.to_state @ model.covariance).T
    crowded = products.nnz > 0.02 * covariance.size
    factor = products.toarray() if crowded else products
    projection = products.toarray() - factor @ (factor @ covariance).T
    traces = np.zeros((design.layers, 2 * design.sides - 1))
    for k, rows in enumerate(design.parts(projection)[: design.sides]):
        for j, block in enumerate(design.parts(rows.T)[: design.sides]):
            traces[:, k + j] += design.by_layer @ (design.units * (block @ design.units)).sum(
                axis=0
            )

    def explained(left: sparse.csr_array, weight: Floats, right: sparse.csr_array) -> float:
        if not weight.any():
            return 0
        gram = (left.T @ (sparse.diags_array(weight) @ right)).tocoo()
        return float(gram.data @ covariance[gram.row, gram.col])

    # R⁻¹F sums to `means` by worker. A match's row is its weight times (φ_j's dummy + `rest`).
    precision, shrink = model.mean_precision, model.worker_variance * model.mean_precision
    means = design.worker_design(model.weight_share * precision[network.worker], precision)
    shrunk = model.weight_share * shrink[network.worker]
    rest = design.worker_design(-shrunk, 1 - shrink)
    others = []
    terms = design.worker_terms.toarray().T, design.match_terms.toarray().T
    for of_worker, of_match in zip(*terms, strict=True):
        squares = of_match * model.weight**2
        trace = of_worker @ precision + of_match @ (model.weight * (1 - shrunk))
        trace -= network.sum_by_firm(squares) @ covariance.diagonal()[: network.firms]
        trace -= explained(means, of_worker, means)
        trace -= explained(rest, network.sum_by_worker(squares), rest)
        others.append(
            trace
            - 2
            * explained(network.matrix_of(squares), np.full(len(shrink), 1.0 * squares.any()), rest)
        )
    return np.append(traces, others)
