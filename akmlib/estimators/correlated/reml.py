"""The variances θ, by restricted maximum likelihood (REML).

V is the covariance of the matches' means, V_k its slope in θ_k, and Py = V⁻¹(y − m̂). The search
takes Newton's steps, whose *length* is in squared standard errors: stepᵀ information step. Here

    score_k = ½ [(Py)ᵀV_k Py − tr(P V_k)],      information_kl ≈ ½ (V_k Py)ᵀ P (V_l Py).

The trace is the mean of the first term over outcomes drawn from the model, so large networks
simulate it, reusing the same draws at every step. Small ones take it from a dense inverse.
With C for the posterior covariance of the state,  P = R⁻¹ − R⁻¹F C FᵀR⁻¹.

`split_prior` adds a prior on θ. Data show well how much mean pay, φ + a, varies in a layer. But few
movers reach small firms or cross between markets, so data may hardly show its *split*: the shares
of var φ, 2 cov(φ, a) and var a in var(φ + a). The prior says that each share lies about SPLIT_SD
from the average layer's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Mask
from akmlib.errors import ConvergenceError
from akmlib.estimators import effort
from akmlib.estimators.correlated.data import movers_by_firm
from akmlib.estimators.correlated.design import LEAST_NOISE, Design
from akmlib.estimators.correlated.model import RandomEffects
from akmlib.linalg import Accuracy
from akmlib.linalg.dense import require_room
from akmlib.runtime.parallel import run_all
from akmlib.runtime.progress import progress

MOST_STEPS = 200
# Dense algebra is the default up to these sizes. The unknowns are without sorting and with it.
EXACT_UNKNOWNS = {1: 1500, 2: 500}
EXACT_MATCHES = 300_000
# Above this many unknowns dense steps are dear, so simulated ones cover most of the way.
CHEAP_UNKNOWNS = 500
ROUGH_DRAWS = 8
# An exact search ends at this length. Simulated traces put an error of length (variances / draws)
# into the result anyway, so other searches end at a multiple of that: a larger one after a pilot,
# where each step is dear.
EXACT_END = 1e-8
END = 0.2
END_AFTER_PILOT = 4
# A variance of noise falls by at most this factor in a step, since we divide by it.
STEEPEST_FALL = 2.5
# Draws that are solved together, by the most matches for which they take modest memory.
WIDTHS = {200_000: 16, 1_000_000: 8, 8_000_000: 4, np.inf: 1}
# With more of its entries filled than this, a matrix multiplies faster as a dense one.
CROWDED = 0.02
SPLIT_SD = 0.15
# var(φ + a), from the entries of a Σ.
TO_PAY = np.array([1, 2, 1])


@dataclass(frozen=True, eq=False)
class Reml:
    """The model at the fitted variances, and their information. `draws` is None if it is exact."""

    model: RandomEffects
    information: Floats
    draws: int | None


def restricted_maximum_likelihood(
    design: Design, means: Floats, accuracy: Accuracy, pilot: Mask | None = None
) -> Reml:
    """Fit to the matches' mean outcomes. A first fit to some `pilot` workers saves most work."""
    matches = len(means)
    seed = accuracy.seed
    is_small = design.unknowns <= EXACT_UNKNOWNS[design.layers.sides] and matches < EXACT_MATCHES
    if accuracy.is_exact(is_small):
        require_room(design.unknowns, matrices=4)
        if design.unknowns > CHEAP_UNKNOWNS:
            design = replace(design, start=_climb(design, means, ROUGH_DRAWS, seed).model.variances)
        return _climb(design, means, None, seed)

    draws = accuracy.draws or effort.LIKELIHOOD.draws(matches) // 4 * 4  # four are solved as one
    if pilot is None:
        return _climb(design, means, draws, seed)
    part = design.among(pilot)
    first = _climb(part, means[pilot[design.network.worker]], ROUGH_DRAWS, seed)
    start = first.model.variances
    information = (first.information - split_prior(part, start)) * matches / part.network.matches
    return _climb(replace(design, start=start), means, draws, seed, information)


def _climb(
    design: Design, means: Floats, draws: int | None, seed: int, from_pilot: Floats | None = None
) -> Reml:
    """The information is renewed while steps are long, unless it comes `from_pilot`."""
    variances = design.start
    count = len(variances)
    if draws is None:
        end = EXACT_END
    else:
        end = (END if from_pilot is None else END_AFTER_PILOT) * count / draws
    near = 1 if draws is None else count

    information = curvature = np.eye(count)
    step = last_score = np.zeros(count)
    is_far = True
    for steps in progress(iter(range(MOST_STEPS)), "REML"):
        model = RandomEffects(design, variances, exact=draws is None)
        score, renewed = derivatives(model, means, draws, seed, is_far and from_pilot is None)
        del model
        prior = split_prior(design, variances)
        score -= prior @ variances
        if steps == 0 and from_pilot is not None:
            renewed = from_pilot
        if renewed is None:
            curvature = _with_secant(curvature, step, last_score - score)
        else:
            information = _bounded(renewed, design.var_outcome, variances)
            curvature = information + prior

        moved = feasible(design, variances, np.linalg.solve(curvature, score), curvature)
        step = moved - variances
        variances = moved
        last_score = score
        length = float(step @ curvature @ step)
        if length < end:
            return Reml(RandomEffects(design, variances, draws is None), information + prior, draws)
        is_far = length > near or any(design.is_noise & (abs(step) > variances / 4))
    raise ConvergenceError(
        f"REML did not converge in {MOST_STEPS} steps: the sample may be too small to tell the "
        "variances apart. Use more data, or ridge with given penalties."
    )


def _bounded(matrix: Floats, var_outcome: float, variances: Floats) -> Floats:
    """Tiny samples leave some directions flat. This bounds the steps and moves no optimum."""
    return matrix + np.diag(1e-9 * matrix.diagonal() + max(var_outcome, *variances) ** -2)


def _with_secant(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """A BFGS update, from the score's `fall`. Average information alone can crawl, or swing."""
    expected = curvature @ step
    if step @ fall < 0.2 * step @ expected:  # far flatter than was thought
        return curvature / 2
    update = np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (step @ expected)
    return curvature + update + 1e-9 * np.diag(curvature.diagonal())


def feasible(design: Design, variances: Floats, step: Floats, metric: Floats) -> Floats:
    """The possible variances nearest, in `metric`, to `variances` + `step`."""
    least_noise = np.maximum(variances / STEEPEST_FALL, LEAST_NOISE * design.var_outcome)
    floor = np.where(design.is_noise, least_noise, 0)
    target = variances + step - floor

    matrices = design.layers.count if design.layers.sides == 2 else 0
    firm, sorting, workforce = target[: 3 * matrices].reshape(matrices, 3).T
    singles = target[3 * matrices :]
    if np.concatenate([firm, workforce, firm * workforce - sorting**2, singles]).min() >= 0:
        return floor + target

    from scipy.linalg import block_diag
    from scipy.optimize import nnls

    # Possible points are sums of single variances and of rank-one Σ, on a fine grid of angles.
    # That makes the projection a non-negative least squares, with exact zeros.
    angle = np.linspace(0, np.pi, 4000 // design.layers.count, endpoint=False)
    rank_one = np.array([np.cos(angle) ** 2, np.sin(angle) * np.cos(angle), np.sin(angle) ** 2])
    rays = block_diag(*[rank_one] * matrices, np.eye(len(singles)))
    root = np.linalg.cholesky(metric).T
    amounts = nnls(root @ rays, root @ target, maxiter=100 * rays.shape[1])[0]
    return floor + rays @ amounts


class Block(NamedTuple):
    """Some draws."""

    seed: np.random.SeedSequence
    width: int


class Sum(NamedTuple):
    """A weighted sum of the model's random parts, by its weights on the state and on u + e."""

    on_state: Floats
    on_errors: Floats

    @classmethod
    def of_outcomes(cls, design: Design, weights: Floats) -> Self:
        return cls(design.totals(weights), weights)


def blocks_of(draws: int, matches: int, seed: int, purpose: int) -> list[Block]:
    """Each `purpose` gets its own random numbers."""
    width = next(width for most, width in WIDTHS.items() if matches <= most)
    widths = [min(width, draws - done) for done in range(0, draws, width)]
    seeds = np.random.SeedSequence([seed, purpose]).spawn(len(widths))
    return list(map(Block, seeds, widths))


def derivatives(
    model: RandomEffects, means: Floats, draws: int | None, seed: int, informed: bool
) -> tuple[Floats, Floats | None]:
    """The score and, if `informed`, the information. That takes a solve for each θ."""
    jobs: list[Callable] = [partial(_of_data, model, means[:, None], informed)]
    jobs += [
        partial(_of_draws, model, block) for block in blocks_of(draws or 0, len(means), seed, 0)
    ]
    (observed, information), *simulated = run_all(call, jobs, "Traces", threads=True)
    traces = np.hstack(simulated).mean(axis=1) if draws else exact_traces(model)
    score = (observed - traces) / 2

    squares, freedom = model.design.within
    noise = model.variances[-1]
    score[-1] += (squares / noise - freedom) / (2 * noise)
    if information is not None:
        information[-1, -1] += max(squares / noise, freedom) / (2 * noise**2)
    return score, information


def covariance_slopes(design: Design, left: Sum, right: Sum) -> Floats:
    """The slope in each θ of the covariance of two sums, column by column."""
    layers = design.layers
    on_left = [layers.loadings.T @ side for side in design.sides(left.on_state)]
    on_u = design.by_worker @ left.on_errors
    if right is left:
        on_right = on_left
        on_u *= on_u
    else:
        on_right = [layers.loadings.T @ side for side in design.sides(right.on_state)]
        on_u *= design.by_worker @ right.on_errors

    of_layers = np.zeros((layers.count, layers.entries, on_u.shape[1]))
    for j, k in np.ndindex(layers.sides, layers.sides):
        of_layers[:, j + k] += layers.blend.T @ (on_left[j] * on_right[k])
    of_terms = design.terms.in_u.T @ on_u
    del on_u
    of_terms += design.terms.in_e.T @ (left.on_errors * right.on_errors)
    return np.vstack([of_layers.reshape(layers.variances, -1), of_terms])


def _of_data(model: RandomEffects, means: Floats, informed: bool) -> tuple[Floats, Floats | None]:
    """(Py)ᵀV_k Py, and perhaps the information."""
    residual = Sum.of_outcomes(model.design, model.residual(means, model.fit(means, effort.FINE)))
    information = _information(model, residual) if informed else None
    return covariance_slopes(model.design, residual, residual)[:, 0], information


def _of_draws(model: RandomEffects, block: Block) -> Floats:
    """(Py)ᵀV_k Py for simulated y. Starting from the true v leaves far less to solve for."""
    truth, errors = model.simulate(np.random.default_rng(block.seed), block.width)
    errors = model.residual(errors, model.fit(errors, effort.FOR_PROBES, guess=truth))
    residual = Sum.of_outcomes(model.design, errors)
    return covariance_slopes(model.design, residual, residual)


def _information(model: RandomEffects, residual: Sum) -> Floats:
    """The average of the observed and the expected information."""
    working = _working_outcomes(model.design, residual)
    # As a sum of squares it errs by only the square of the solver's error, and upwards.
    unknowns = model.fit(working, 10 * effort.FOR_DRAWS)
    working -= model.design.outcomes(model.state(unknowns))
    matrix = (working.T @ model.whiten(working) + unknowns[:-1].T @ unknowns[:-1]) / 2
    return (matrix + matrix.T) / 2


def _working_outcomes(design: Design, residual: Sum) -> Floats:
    """V_k Py, with a column for each θ_k."""
    layers = design.layers
    blend = layers.blend.toarray()
    on_factors = [layers.loadings.T @ side for side in design.sides(residual.on_state)]
    state = np.zeros((len(residual.on_state), layers.count, layers.entries))
    for j, k in np.ndindex(layers.sides, layers.sides):
        design.sides(state)[j][:, :, j + k] = layers.loadings @ (blend * on_factors[k])
    of_layers = design.outcomes(state.reshape(len(state), -1))

    through_u = design.terms.in_u.toarray() * (design.by_worker @ residual.on_errors)
    through_e = design.terms.in_e.toarray() * residual.on_errors
    return np.hstack([of_layers, through_u[design.network.worker] + through_e])


def exact_traces(model: RandomEffects) -> Floats:
    covariance = model.state(model.state(model.covariance).T)
    return np.append(_traces_of_layers(model, covariance), _traces_of_terms(model, covariance))


def _traces_of_layers(model: RandomEffects, covariance: Floats) -> Floats:
    """A layer enters V through the state, so its traces need only  FᵀPF = N − N C N."""
    design = model.design
    layers = design.layers
    products = model.cross_products
    if products.nnz > CROWDED * covariance.size:
        products = products.toarray()
    projection = products - products @ (products @ covariance).T

    traces = np.zeros((layers.count, layers.entries))
    for j, rows in enumerate(design.sides(projection)):
        for k, block in enumerate(design.sides(rows.T)):
            of_factors = (layers.loadings * (block @ layers.loadings)).sum(axis=0)
            traces[:, j + k] += layers.blend.T @ of_factors
    return traces


def _traces_of_terms(model: RandomEffects, covariance: Floats) -> Floats:
    """P's diagonal for each worker's sum and for each match, weighted as each term weighs them."""
    design = model.design
    network = design.network
    shrinkage = model.var_u * model.mean_precision
    in_u_hat = model.in_mean * shrinkage[network.worker]

    def variance_of(left: sparse.csr_array, weight: Floats, right: sparse.csr_array) -> float:
        """Σ_i weight_i left_i C right_iᵀ, over the rows i."""
        if not weight.any():
            return 0
        gram = (left.T @ (sparse.diags_array(weight) @ right)).tocoo()
        return float(gram.data @ covariance[gram.row, gram.col])

    # A worker's rows of R⁻¹F add up to `sums`. One of them is its precision times φ_j + `rest`.
    sums = _by_worker(
        design, model.in_mean * model.mean_precision[network.worker], model.mean_precision
    )
    rest = _by_worker(design, -in_u_hat, 1 - shrinkage)
    var_firm = covariance.diagonal()[: network.firms]

    traces = []
    for in_u, in_e in zip(
        design.terms.in_u.toarray().T, design.terms.in_e.toarray().T, strict=True
    ):
        trace = in_u @ model.mean_precision - variance_of(sums, in_u, sums)
        if in_e.any():
            squares = in_e * model.precision**2
            trace += in_e @ (model.precision * (1 - in_u_hat))
            trace -= network.sum_by_firm(squares) @ var_firm
            trace -= 2 * variance_of(network.matrix_of(squares), np.ones(network.workers), rest)
            trace -= variance_of(rest, network.sum_by_worker(squares), rest)
        traces.append(trace)
    return np.array(traces)


def _by_worker(design: Design, on_firm: Floats, on_quality: Floats) -> sparse.csr_array:
    """Workers by state: a weight on the φ of each of their matches, and one on their `quality`."""
    network = design.network
    blocks = [network.matrix_of(on_firm)]
    if design.layers.sides == 2:
        blocks.append(network.matrix_of(network.time_share * on_quality[network.worker]))
    blocks.append(sparse.csr_array(design.covariates * on_quality[:, None]))
    return sparse.hstack(blocks, "csr")


def split_prior(design: Design, variances: Floats) -> Floats:
    """Its precision matrix in θ. A split is a ratio, so this is linearised at `variances`."""
    layers = design.layers
    precision = np.zeros((len(variances), len(variances)))
    if layers.count == 1:
        return precision
    covariances = layers.covariances(variances)
    weights = design.layer_weights
    pay = covariances @ TO_PAY
    average = weights @ covariances + LEAST_NOISE * design.var_outcome * np.array([1, 0, 1])
    average_pay = average @ TO_PAY

    # Each Σ less the average one at the same scale, and then less the part that changes its pay.
    across_layers = np.eye(layers.count) - np.outer(pay / average_pay, weights)
    within_layer = np.eye(3) - np.outer(average / average_pay, TO_PAY)
    # A layer with almost no variance has no split to speak of, and must be free to grow.
    scale = SPLIT_SD * (pay + average_pay / 10)
    gaps = np.kron(across_layers / scale[:, None], TO_PAY[:, None] * within_layer)
    precision[: layers.variances, : layers.variances] = gaps.T @ gaps
    return precision


def split_uncertainty(design: Design, variances: Floats) -> Floats:
    """The covariance of what firms with no mover add to var φ, cov(φ, a) and var a over all rows.

    Their pay is measured. Nothing measures its split, which keeps the prior's doubt on any sample.
    """
    network = design.network
    layers = design.layers
    pay = layers.of_firms @ layers.covariances(variances) @ TO_PAY
    rows = network.firm_degree / network.total * (movers_by_firm(network) == 0)
    of_shares = SPLIT_SD**2 * (np.eye(3) - 1 / 3)  # they add up to one
    return (rows @ pay) ** 2 * of_shares / np.outer(TO_PAY, TO_PAY)
