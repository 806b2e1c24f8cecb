"""The model's variances by restricted maximum likelihood (REML), in average-information steps."""

from dataclasses import dataclass, replace

import numpy as np

from akmlib.arrays import Floats, Mask
from akmlib.errors import ConvergenceError
from akmlib.estimators.correlated.design import LEAST_NOISE, Design
from akmlib.estimators.correlated.likelihood import derivatives
from akmlib.estimators.correlated.model import RandomEffects
from akmlib.linalg import Accuracy
from akmlib.linalg.dense import require_room
from akmlib.runtime.progress import progress

MOST_STEPS = 200
# The most unknowns for which dense algebra is the default, without sorting and with it.
EXACT_UNKNOWNS = {1: 1500, 2: 500}
SHAPE_SD = 0.15  # see `shape_prior`


@dataclass(frozen=True, eq=False)
class Reml:
    """The model at the fitted variances, and their information. `step` is what they still lack."""

    model: RandomEffects
    information: Floats
    draws: int | None
    step: Floats


def restricted_maximum_likelihood(
    design: Design, means: Floats, accuracy: Accuracy, pilot: Mask | None = None
) -> Reml:
    """Fit to the matches' mean outcomes. A first fit to some `pilot` workers saves most work."""
    matches, seed = len(means), accuracy.seed
    if accuracy.is_exact(design.unknowns <= EXACT_UNKNOWNS[design.sides] and matches < 300_000):
        require_room(design.unknowns, matrices=4)
        if design.unknowns > 500:
            # Dense steps are dear, so cheap ones cover most of the way.
            design = replace(design, start=_climb(design, means, 16, seed).model.variances)
        return _climb(design, means, None, seed)
    draws = accuracy.draws or int(np.clip(4 * (400_000 // matches), 4, 32))
    if pilot is None:
        return _climb(design, means, draws, seed)
    part = design.of_workers(pilot)
    first = _climb(part, means[pilot[design.network.worker]], 8, seed)
    start = first.model.variances
    scaled = (first.information - shape_prior(part, start)) * matches / part.network.matches
    return _climb(replace(design, start=start), means, draws, seed, scaled)


def _climb(
    design: Design, means: Floats, draws: int | None, seed: int, given: Floats | None = None
) -> Reml:
    """Newton's method, with the information renewed while steps are long, unless it is `given`."""
    variances, count = design.start, len(design.start)
    # Lengths of steps are in squared standard errors. Simulated traces add count / draws anyway.
    enough = 1e-7 if draws is None else (0.2 if given is None else 4) * count / draws
    step, before, length = np.zeros(count), np.zeros(count), np.inf
    information = curvature = np.eye(count)
    for steps in progress(iter(range(MOST_STEPS)), "REML"):
        model, prior = (
            RandomEffects(design, variances, draws is None),
            shape_prior(design, variances),
        )
        far = length > (1 if draws is None else count) or any(
            design.divides & (abs(step) > variances / 4)
        )
        score, renewed = derivatives(model, means, draws, seed, given is None and far)
        score -= prior @ variances
        renewed = renewed if steps or given is None else given
        if renewed is None:
            curvature = _with_secant(curvature, step, before - score)
        else:
            information = _bounded(renewed, design.scale, variances)
            curvature = information + prior
        moved = feasible(design, variances, np.linalg.solve(curvature, score), curvature)
        step, before, variances = moved - variances, score, moved
        length = float(step @ curvature @ step)
        if length < enough:
            # On a large panel the last step costs too much to take, except to first order.
            if given is None:
                model, step = RandomEffects(design, variances, draws is None), 0 * step
            return Reml(model, information + prior, draws, step)
        del model
    raise ConvergenceError(
        f"REML did not converge in {MOST_STEPS} steps: the sample may be too small to tell the "
        "variances apart. Use more data, or ridge with given penalties."
    )


def shape_prior(design: Design, variances: Floats) -> Floats:
    """The precision of a prior that every layer splits pay between φ and a in about one way.

    Data show how much mean pay, φ + a, varies in a layer. But few movers link small firms or cross
    between markets, so they may hardly show how it splits. Each Σ over its var(φ + a) is therefore
    taken to lie about SHAPE_SD from the average one. The prior is linearised at `variances`.
    """
    precision = np.zeros((len(variances), len(variances)))
    if design.layers > 1:
        sigma, to_pay = variances[: design.firm_side].reshape(-1, 3), np.array([1, 2, 1])
        weight = design.layer_weights
        average = weight @ sigma + LEAST_NOISE * design.scale * np.array([1, 0, 1])
        pay, total = sigma @ to_pay, average @ to_pay
        # A layer with almost no variance has no shape to speak of, and must be free to grow.
        gaps = (np.eye(len(pay)) - np.outer(pay / total, weight)) / (pay + total / 10)[:, None]
        contrasts = np.kron(gaps, np.eye(3) - np.outer(average / total, to_pay)) / SHAPE_SD
        precision[: design.firm_side, : design.firm_side] = contrasts.T @ contrasts
    return precision


def _bounded(matrix: Floats, scale: float, variances: Floats) -> Floats:
    """Tiny samples leave some directions flat. This bounds the steps and moves no optimum."""
    return matrix + np.diag(1e-9 * matrix.diagonal() + max(scale, *variances) ** -2)


def _with_secant(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """A BFGS update. Average information alone can crawl, or swing to and fro."""
    expected = curvature @ step
    if step @ fall < 0.2 * step @ expected:
        return curvature / 2
    update = np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / (step @ expected)
    return curvature + update + 1e-9 * np.diag(curvature.diagonal())


def feasible(design: Design, variances: Floats, step: Floats, metric: Floats) -> Floats:
    """The possible variances nearest, in `metric`, to `variances` + `step`."""
    floor = design.divides * np.maximum(variances / 2.5, LEAST_NOISE * design.scale)
    target, paired = variances + step - floor, design.firm_side * (design.sides - 1)
    firm, sorting, workforce = target[:paired].reshape(-1, 3).T
    if min(*firm, *workforce, *(firm * workforce - sorting**2), *target[paired:], 0) == 0:
        return floor + target
    from scipy.linalg import block_diag
    from scipy.optimize import nnls

    # Possible points are sums of single variances and of rank-one Σ, on a fine grid of angles.
    # That makes the projection a non-negative least squares, with exact zeros.
    angle = np.linspace(0, np.pi, 4000 // design.layers, endpoint=False)
    rank_one = np.array([np.cos(angle) ** 2, np.sin(angle) * np.cos(angle), np.sin(angle) ** 2])
    rays = block_diag(*[rank_one] * len(firm), np.eye(len(target) - paired))
    root = np.linalg.cholesky(metric).T
    return floor + rays @ nnls(root @ rays, root @ target, maxiter=100 * rays.shape[1])[0]
