"""The model's variances by restricted maximum likelihood, in average-information steps.

V = Σ θ_k V_k is the covariance of the matches' means, and P y = V⁻¹(y − m̂). Then

    score_k = ½ [(Py)ᵀV_k Py − tr(P V_k)],      information_kl ≈ ½ (V_k Py)ᵀ P (V_l Py).

The trace is the mean of the first term over outcomes drawn from the model, so large networks
simulate it, reusing the same draws at every step. Small ones take it from a dense inverse.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.errors import ConvergenceError
from akmlib.estimators.random_effects import Design, RandomEffects, Variances
from akmlib.linalg.blocks import column_products
from akmlib.linalg.dense import require_memory
from akmlib.linalg.influence import Accuracy
from akmlib.panel import MatchOutcomes
from akmlib.parallel import run_all
from akmlib.progress import progress

MOST_STEPS = 200
EXACT_UNKNOWNS = 1500
# σ² divides, so it stops at this share of var y. Every other variance may reach zero.
LEAST_NOISE = 1e-4
# Steps shorter than this, in squared standard errors, refine the curvature instead of renewing it.
NEAR = 1.0
WORKER, MOVER, WORKFORCE, SORTING, FIRM, MATCH, NOISE = range(7)
Block = tuple[np.random.SeedSequence, int]


@dataclass(frozen=True, eq=False)
class Reml:
    """The model at the fitted variances, of which those at `free` have this `information`."""

    model: RandomEffects
    intercept: float
    free: Integers
    information: Floats
    draws: int | None

    @property
    def variances(self) -> Variances:
        return self.model.variances

    def report(self) -> dict[str, float]:
        fitted = {Variances._fields[k]: self.variances[k] for k in self.free}
        return fitted | {"intercept": self.intercept}

    def propagate(self, change: Callable[[Variances], Floats]) -> Floats:
        """The covariance that a statistic gets from the fitted variances, given its `change`.

        It steps one standard error along each of their independent axes, to the side that stays
        nearer the feasible set. Simulated traces add this, over `draws`, as Monte Carlo error.
        """
        points = []
        for axis in np.linalg.cholesky(np.linalg.inv(self.information)).T:
            ends = [
                _moved(self.variances, self.free, side, self.information) for side in (axis, -axis)
            ]
            steps = [np.subtract(end, self.variances)[self.free] for end in ends]
            reach = [step @ self.information @ step for step in steps]
            points.append(ends[int(reach[1] > reach[0] + 1e-6)])
        changes = run_all(change, points, "Intervals", threads=True)
        return np.transpose(changes) @ changes


def restricted_maximum_likelihood(
    design: Design,
    outcomes: MatchOutcomes,
    accuracy: Accuracy,
    match_effects: bool,
    start: Variances | None = None,
) -> Reml:
    network, sorting, scale = design.network, design.sorting, outcomes.variance
    repeats, within = network.observations - network.matches, float(outcomes.within.sum())
    # Where no match repeats, η and ε are one and the same.
    is_free = np.array(
        [1, design.apart.any(), sorting, sorting, 1, match_effects and repeats, 1], bool
    )
    free, draws = np.flatnonzero(is_free), None
    if accuracy.is_exact(cheap=design.unknowns <= EXACT_UNKNOWNS and network.matches < 300_000):
        require_memory(design.unknowns, reml=True)
    else:
        draws = accuracy.draws or int(np.clip(8 * (500_000 // network.matches), 8, 64))

    least = LEAST_NOISE * scale
    if start is None:
        noise = max(within / repeats, least) if repeats else scale / 3
        guess = np.array([0.6, 0, 0.1, 0.02, 0.1, 0.03, 0]) * max(scale - noise, scale / 10)
        start = Variances(*(guess * is_free).tolist())._replace(noise=noise)
    variances = start._replace(mover=start.worker * is_free[MOVER])
    if draws is None and design.unknowns > 500:
        # Dense steps are dear, so cheap ones cover most of the way.
        rough = restricted_maximum_likelihood(
            design, outcomes, Accuracy(draws=16), match_effects, start
        )
        variances = rough.variances
    step, before, curvature = np.zeros(len(free)), np.zeros(len(free)), np.eye(len(free))
    for iteration in progress(iter(range(MOST_STEPS)), "REML"):
        model = RandomEffects(design, variances)
        score, information = _derivatives(model, outcomes.mean, free, draws, accuracy.seed, scale)
        # Deviations from match means inform σ² alone.
        score[-1] += (within / variances.noise - repeats) / (2 * variances.noise)
        information[-1, -1] += max(within / variances.noise, repeats) / (2 * variances.noise**2)
        # Tiny samples leave some directions flat. This bounds the steps and moves no optimum.
        information += np.diag(1e-9 * information.diagonal() + max(scale, *variances) ** -2)

        near = iteration > 0 and step @ information @ step < NEAR
        curvature = _with_secant(curvature, step, before - score) if near else information
        floor = max(variances.noise / 10, least)
        moved = _moved(variances, free, np.linalg.solve(curvature, score), curvature, floor)
        step, before, variances = np.subtract(moved, variances)[free], score, moved
        if step @ curvature @ step < (1e-7 if draws is None else 0.1 / draws):
            model = RandomEffects(design, variances)
            intercept = outcomes.level + model.solve(outcomes.mean[:, None])[-1, 0]
            return Reml(model, float(intercept), free, information, draws)
    raise ConvergenceError(
        f"REML did not converge in {MOST_STEPS} steps: the sample may be too small to tell the "
        "variances apart. Use more data, or ridge with given penalties."
    )


def blocks_of(draws: int, matches: int, seed: np.random.SeedSequence) -> list[Block]:
    """Seeds and widths that split `draws` into blocks of modest memory."""
    width = 16 if matches < 500_000 else 8 if matches < 4_000_000 else 2
    widths = [min(width, draws - done) for done in range(0, draws, width)]
    return list(zip(seed.spawn(len(widths)), widths, strict=True))


def _derivatives(
    model: RandomEffects, means: Floats, free: Integers, draws: int | None, seed: int, scale: float
) -> tuple[Floats, Floats]:
    # Solver error enters P y divided by σ².
    tolerance = (1e-9 if draws is None else 1e-5) * model.variances.noise / scale
    blocks = blocks_of(draws or 0, len(means), np.random.SeedSequence([seed, 0]))
    task = partial(_work, model, means, free, tolerance)
    (forms, information), *simulated = run_all(task, [None, *blocks], "Traces", threads=True)
    traces = np.hstack(simulated).mean(axis=1) if draws else _exact_traces(model, MATCH in free)
    return (forms - traces)[free] / 2, information


def _work(
    model: RandomEffects, means: Floats, free: Integers, tolerance: float, block: Block | None
) -> Any:
    """The quadratic forms of a block of simulated outcomes; for None, the data's and information."""
    design = model.design
    if block is not None:
        outcomes = model.simulate(np.random.default_rng(block[0]), block[1])[1]
        return _forms(design, model.project(outcomes, tolerance))
    s = model.project(means[:, None], tolerance)[:, 0]
    worker, workforce, firm = design.totals(s)
    to_workers = design.time_share @ np.column_stack([workforce, firm])
    i, j = design.network.worker, design.network.firm
    columns = (
        (worker * ~design.apart)[i],
        (worker * design.apart)[i],
        to_workers[i, 0],
        to_workers[i, 1] + workforce[j],
        firm[j],
        s,
        s / design.network.count,
    )
    working = np.column_stack([columns[k] for k in free])
    information = working.T @ model.project(working, 100 * tolerance)
    return _forms(design, s[:, None])[:, 0], (information + information.T) / 4


def _forms(design: Design, s: Floats) -> Floats:
    """sᵀV_k s for each variance, and for each column of s."""
    worker, workforce, firm = design.totals(s)
    of_workers = [
        np.einsum("i,ij,ij->j", kind, worker, worker) for kind in (~design.apart, design.apart)
    ]
    pairs = (workforce, workforce), (2 * workforce, firm), (firm, firm), (s, s)
    noise = np.einsum("i,ij,ij->j", 1 / design.network.count, s, s)
    return np.array([*of_workers, *(column_products(*pair) for pair in pairs), noise])


def _exact_traces(model: RandomEffects, with_match: bool) -> Floats:
    """tr(P V_k), from P = R⁻¹ − R⁻¹H C HᵀR⁻¹ with C the posterior covariance."""
    design, network, covariance = model.design, model.design.network, model.covariance()
    traces, firms = np.zeros(7), network.firms

    def explained(whitened: sparse.csr_array) -> float:
        return float((whitened.T @ whitened).multiply(covariance).sum())

    of_means = sparse.diags_array(model.mean_precision) @ model.mean_design(*model.root)
    for k, kind in ((WORKER, ~design.apart), (MOVER, design.apart)):
        traces[k] = model.mean_precision[kind].sum() - explained(of_means[np.flatnonzero(kind)])

    # With the factor (1, 0, 1) the unknowns are φ and a themselves.
    (s, c, r), products = model.root, model.cross_products(1, 0, 1)
    root = sparse.kron([[s, 0], [c, r]] if design.sorting else [[s]], sparse.eye_array(firms))
    loadings = products @ sparse.block_diag([root, sparse.eye_array(1)], format="csr")
    crowded = loadings.nnz > 0.02 * covariance.size
    shrunk = (loadings.toarray() if crowded else loadings) @ covariance
    of_firm, of_workforce = slice(firms), slice(firms, 2 * firms)

    def trace(left: slice, right: slice) -> float:
        return float(products[left, right].trace() - loadings[right].multiply(shrunk[left]).sum())

    traces[FIRM] = trace(of_firm, of_firm)
    if design.sorting:
        traces[WORKFORCE] = trace(of_workforce, of_workforce)
        traces[SORTING] = 2 * trace(of_workforce, of_firm)

    if with_match:
        share = model.weight_share.data
        moves = design.of_firm - design.of_worker @ model.weight_share
        moves.resize(network.matches, design.unknowns)
        of_matches = sparse.diags_array(share) @ design.of_worker @ of_means
        of_matches += sparse.diags_array(s * model.weight) @ moves
        diagonal = model.weight @ (1 - share) + share**2 @ model.mean_precision[network.worker]
        traces[MATCH] = diagonal - explained(of_matches)
    # tr(P V) is the number of matches less one for the intercept, which gives the last trace.
    traces[NOISE] = (network.matches - 1 - traces @ model.variances) / model.variances.noise
    return traces


def _with_secant(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """A BFGS update. Average information alone can crawl, or swing to and fro."""
    expected = curvature @ step
    if step @ fall < 0.2 * step @ expected:
        return curvature / 2
    update = np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (step @ expected)
    return curvature + update + 1e-9 * np.diag(curvature.diagonal())


def _moved(
    variances: Variances, free: Integers, step: Floats, metric: Floats, floor: float | None = None
) -> Variances:
    """The feasible variances nearest, in `metric`, to `variances` + `step`."""
    target, offset = np.array(variances), np.zeros(7)
    target[free] += step
    offset[NOISE] = variances.noise / 2 if floor is None else floor
    if (
        np.delete(target - offset, SORTING).min() < 0
        or target[SORTING] ** 2 > target[WORKFORCE] * target[FIRM]
    ):
        from scipy.optimize import nnls

        # Feasible points are sums of single variances and of rank-one Σ, on a fine grid of
        # angles. That makes the projection a non-negative least squares, with exact zeros.
        angle = np.linspace(0, np.pi, 4000, endpoint=False) if SORTING in free else np.zeros(0)
        rays = np.zeros((7, len(angle)))
        rays[[WORKFORCE, SORTING, FIRM]] = (
            np.sin(angle) ** 2,
            np.sin(angle) * np.cos(angle),
            np.cos(angle) ** 2,
        )
        rays = np.hstack([np.eye(7)[:, free[free != SORTING]], rays])
        root = np.linalg.cholesky(metric).T
        weights = nnls(root @ rays[free], root @ (target - offset)[free])[0]
        target = offset + rays @ weights
    return Variances(*target.tolist())
