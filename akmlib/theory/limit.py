"""Ridge as the network grows with bounded degrees: its errors, shares and distribution."""

from dataclasses import dataclass, field
from functools import cached_property
from math import nan

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult, minimize

from akmlib.arrays import Floats, Integers
from akmlib.errors import ConvergenceError, InputError
from akmlib.estimators.decomposition import Decomposition
from akmlib.network.block_model import BlockModel, EffectModel, Seed
from akmlib.penalties import Penalties
from akmlib.theory.cavity import Messages, Tree
from akmlib.theory.operators import SIDES, Errors

SEARCH_RANGE = np.log(1e-6), np.log(1e8)
POPULATION = 400_000


@dataclass(frozen=True)
class SparseLimit(Errors):
    """The limit of uncentred ridge, and of the `truth`. Unless `converged`, ridge's part is NaN."""

    decomposition: Decomposition
    truth: Decomposition
    converged: bool
    _messages: Messages | None = field(repr=False, compare=False)
    _seed: Seed = field(repr=False, compare=False)

    @cached_property
    def sample(self) -> pd.DataFrame:
        """Draws of (side, type, degree, effect, estimate) for random nodes of each side."""
        if self._messages is None:
            raise ConvergenceError("The sparse limit did not converge, so it cannot be sampled.")
        return _sample(self._messages, np.random.default_rng(self._seed))

    def to_series(self) -> pd.Series:
        errors = {name: getattr(self, name) for name in Errors.__dataclass_fields__}
        return pd.concat([pd.Series(errors), self.decomposition.to_series()])

    def __repr__(self) -> str:
        return f"Sparse limit (converged: {self.converged})\n{self.to_series().to_string()}"


def sparse_limit(
    model: BlockModel, effects: EffectModel, penalties: Penalties, seed: Seed = 0
) -> SparseLimit:
    """The limit of (β, β̂) as `model` is replicated without end, its expected degrees held fixed.

    The errors and shares are computed, not sampled: `seed` matters only for `.sample`.
    """
    tree = Tree(model, effects)
    truth = _truth(tree)
    try:
        messages = Messages(tree, penalties)
    except ConvergenceError:
        unknown = Decomposition(truth.var_outcome, nan, nan, nan)
        return SparseLimit(nan, nan, nan, unknown, truth, False, None, seed)
    shares = _decomposition(messages, truth.var_outcome)
    errors = _errors(messages)
    worker, firm, prediction = errors.worker_mse, errors.firm_mse, errors.prediction_error
    return SparseLimit(worker, firm, prediction, shares, truth, True, messages, seed)


def optimal_penalties(model: BlockModel, effects: EffectModel, seed: Seed = 0) -> Penalties:
    """argmin over λ of the sparse limit's prediction error, between 1e-6 and 1e8.

    With type means of zero this is (σ²/σ_w², σ²/σ_f²). Nothing is drawn, so `seed` has no effect.
    """
    tree = Tree(model, effects)
    truth = _truth(tree)
    floor = 1e-9 * truth.var_outcome  # keeps logarithms finite in a model without noise

    def error(point: Floats) -> float:
        return np.log(_errors(Messages(tree, Penalties(*np.exp(point)))).prediction_error + floor)

    def descend(start: Floats) -> OptimizeResult:
        options = {"eps": 1e-5, "ftol": 1e-9, "gtol": 1e-6}
        return minimize(error, start, bounds=[SEARCH_RANGE] * 2, options=options)

    # Either side can carry the level of y, and each choice can be a local minimum. Start from
    # both, at the ratio of noise to the mean square that the side would then have to fit.
    level = tree.over_links(tree.mean[:, 0]).sum()
    signals = np.eye(2) * level**2 + [truth.var_worker, truth.var_firm]
    margin = 1e-3 * truth.var_outcome
    starts = np.log((effects.noise_variance + margin) / (signals + margin))
    found = min((descend(start).x for start in starts), key=error)
    # The error is flat far from its minimum, so move either penalty or both to find a lower valley.
    axis = np.linspace(*SEARCH_RANGE, 15)
    others = [np.where(moved, value, found) for moved in [(1, 0), (0, 1), (1, 1)] for value in axis]
    best = descend(min([found, *others], key=error))
    if not best.success and np.abs(best.jac).max() > 1e-4:
        raise ConvergenceError(f"The search for the optimal penalties failed: {best.message}.")
    return Penalties(*np.exp(best.x))


def _errors(messages: Messages) -> Errors:
    """E e = ∫ E[xe · e^(−tx)] dt and E e² = ∫ t E[(xe)² e^(−tx)] dt, by class and then averaged."""
    tree = messages.tree
    own, degree = messages.penalty[tree.kind], tree.degree
    first = degree * tree.received(messages.eta) - own * tree.mean[tree.kind]
    second = first**2 + own**2 * tree.variance[tree.kind] + degree * tree.received(messages.eta_eta)
    mean, square = messages.integral(first, 1), messages.integral(second, 2)
    firm = tree.is_firm[tree.kind]
    mse = [float(np.average(square[side], weights=tree.count[side])) for side in (~firm, firm)]
    # A fresh link joins two distant nodes, whose errors are independent given their types.
    mean, square = tree.along_link @ mean, tree.along_link @ square
    fresh = np.sum(tree.links * (square + mean * mean[:, None])) / (tree.links.sum() / 2)
    return Errors(mse[0], mse[1], float(tree.effects.noise_variance + fresh))


def _decomposition(messages: Messages, var_outcome: float) -> Decomposition:
    """Moments of μ̂ = Σ b_j / x over links, where b = μg + η, and of φ̂ likewise.

    A node seen from one of its links has that link's message on top of its Poisson(d) others.
    """
    tree, received, integral = messages.tree, messages.tree.received, messages.integral
    mean, variance, degree = tree.mean[tree.kind], tree.variance[tree.kind], tree.degree
    plain, g = 1 - messages.decay, received(messages.g)
    b = mean * g + received(messages.eta)
    pair = b**2 + variance * g**2  # two messages, which share the node's own effect
    same = (mean**2 + variance) * received(messages.gg) + received(messages.eta_eta)
    same += 2 * mean * received(messages.g_eta)
    copies = 1 + degree * received(plain)
    first = integral(b * copies, 1)
    second = integral(degree * pair * (1 + copies) + same * copies, 2)

    # y is the node's effect, the link's noise and the neighbour's effect. Of the last, the
    # neighbour's message carries the share λ / (1 + x).
    with_y = (mean * b + variance * g) * copies + tree.effects.noise_variance * g
    with_y += degree * b * received(tree.mean * plain) + mean * received(tree.mean * messages.g)
    carried = messages.penalty * tree.variance * messages.send(1, 1.0)
    with_y += received(tree.mean * messages.eta + carried)
    # The normal equations give the covariance: Σ μ̂ (y − μ̂ − φ̂) = λ Σ μ̂², summed over nodes.
    penalised = messages.penalty[tree.kind, 0] * integral(degree * pair + same, 2)
    product = integral(with_y, 1) - second - penalised

    level, square, cross = (tree.over_links(tree.along_link @ x) for x in (first, second, product))
    worker, firm = (square - level**2).tolist()
    return Decomposition(var_outcome, worker, firm, float(cross.mean() - level.prod()))


def _truth(tree: Tree) -> Decomposition:
    deviation = tree.mean[:, 0] - tree.over_links(tree.mean[:, 0])[tree.is_firm.astype(int)]
    worker, firm = tree.over_links(deviation**2 + tree.variance[:, 0]).tolist()
    cov = float(deviation @ tree.links @ deviation / tree.links.sum())
    outcome = worker + firm + 2 * cov + tree.effects.noise_variance
    if outcome <= 1e-14 * np.max(tree.mean**2):
        raise InputError("The outcome never varies in this model. Give a positive variance.")
    return Decomposition(outcome, worker, firm, cov)


def _sample(messages: Messages, rng: np.random.Generator) -> pd.DataFrame:
    """Run the recursion on a population of messages of each type, then end on random nodes."""
    tree, types = messages.tree, len(messages.tree.links)
    size = max(2000, POPULATION // types)
    kind = np.repeat(np.arange(types), size)

    def pick(chances: Floats) -> Integers:
        """`size` picks for each type. A type without links is never heard, so any will do."""
        rows = chances + (chances.sum(axis=1, keepdims=True) == 0)
        return np.concatenate([rng.choice(len(row), size, p=row / row.sum()) for row in rows])

    def gather(classes: Integers) -> tuple[Integers, Floats, Floats, Floats]:
        """Degree, effect, x and Σ η of fresh nodes, at a cost that is the same for any degree."""
        own, degree = tree.kind[classes], rng.poisson(tree.degree[classes, 0])
        g, eta = sent[:, senders * size + rng.integers(size, size=len(kind))].reshape(2, types, -1)
        # Hold each inbox's mean at its known value, which sweeps alone would be slow to find.
        miss = tree.mixing @ messages.eta[:, 0] - eta.mean(axis=1)
        eta += g**2 * (miss / np.mean(g**2, axis=1))[:, None]
        # A run of consecutive messages in a shuffled inbox is a sum of independent ones.
        totals = np.pad(np.cumsum([g, eta], axis=2), [(0, 0), (0, 0), (1, 0)])
        start = rng.integers(size, size=len(own))
        laps, stop = np.divmod(start + degree, size)
        g, eta = laps * totals[:, own, -1] + totals[:, own, stop] - totals[:, own, start]
        effect = rng.normal(tree.mean[own, 0], np.sqrt(tree.variance[own, 0]))
        return degree, effect, messages.penalty[own, 0] + g, eta

    sent = np.array([np.ones(len(kind)), np.zeros(len(kind))])
    senders, classes = pick(tree.mixing), pick(tree.along_link.toarray())
    for _ in range(min(max(messages.sweeps, 12), 200)):
        _, effect, x, eta = gather(classes)
        noise = rng.normal(0, np.sqrt(tree.effects.noise_variance), len(x))
        sent = np.array([x, x * noise + messages.penalty[kind, 0] * effect - eta]) / (1 + x)

    frames = []
    for side, members in zip(SIDES, (~tree.is_firm, tree.is_firm), strict=True):
        chance = tree.count * members[tree.kind]
        classes = rng.choice(len(chance), POPULATION // 2, p=chance / chance.sum())
        degree, effect, x, eta = gather(classes)
        own = tree.kind[classes]
        estimate = ((x - messages.penalty[own, 0]) * effect + eta) / x
        columns = {"type": own - members.argmax(), "degree": degree, "effect": effect}
        frames.append(pd.DataFrame({"side": side, **columns, "estimate": estimate}))
    return pd.concat(frames, ignore_index=True)
