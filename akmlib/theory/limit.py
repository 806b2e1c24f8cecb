"""Ridge as the network grows with bounded degrees: its errors, shares and distribution."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from math import nan

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult, minimize

from akmlib.arguments import checked
from akmlib.arrays import Floats
from akmlib.errors import ConvergenceError, InputError
from akmlib.estimators.decomposition import Decomposition
from akmlib.network.block_model import BlockModel, EffectModel, Seed
from akmlib.penalties import Penalties
from akmlib.theory.cavity import Messages, Tree
from akmlib.theory.operators import Errors
from akmlib.theory.sampling import sample_nodes

SEARCH_RANGE = np.log(1e-6), np.log(1e8)


@dataclass(frozen=True)
class SparseLimit(Errors):
    """Ridge's errors and shares in a large sparse network. `sparse_limit` makes it.

    Attributes
    ----------
    worker_mse : float
        The mean squared error of the worker effects, over all workers.
    firm_mse : float
        That of the firm effects, over all firms.
    prediction_error : float
        That of predicting y on a fresh draw of links.
    decomposition : Decomposition
        The variance components and shares of ridge's effects.
    truth : Decomposition
        Those of the true effects.
    converged : bool
        If false, ridge's numbers are NaN, and `sample` raises `ConvergenceError`.

    Examples
    --------
    On the paper's synthetic design, ridge understates the worker share:

    >>> from akmlib.simulation import paper_design
    >>> model, effects = paper_design(c=2, firms=500)
    >>> limit = akm.theory.sparse_limit(model, effects, akm.Penalties(1, 2))
    >>> round(limit.decomposition.share_worker, 2), round(limit.truth.share_worker, 2)
    (0.23, 0.43)
    """

    decomposition: Decomposition
    truth: Decomposition
    converged: bool
    _messages: Messages | None = field(repr=False, compare=False)
    _seed: Seed = field(repr=False, compare=False)

    @cached_property
    def sample(self) -> pd.DataFrame:
        """A frame of 200,000 simulated nodes of each `side`.

        Each has its `type`, its `degree`, its true `effect` and ridge's `estimate`.
        """
        if self._messages is None:
            raise ConvergenceError("The sparse limit did not converge, so it cannot be sampled.")
        return sample_nodes(self._messages, np.random.default_rng(self._seed))

    def to_series(self) -> pd.Series:
        errors = {name: getattr(self, name) for name in Errors.__dataclass_fields__}
        return pd.concat([pd.Series(errors), self.decomposition.to_series()])

    def __repr__(self) -> str:
        return f"Sparse limit (converged: {self.converged})\n{self.to_series().to_string()}"


@checked
def sparse_limit(
    model: BlockModel, effects: EffectModel, penalties: Penalties, seed: Seed = 0
) -> SparseLimit:
    """Ridge's errors and shares in a large network whose degrees stay small.

    This extends the paper. It is the limit as `model` is replicated without end, with its expected
    degrees held fixed. Unlike `Expected` it holds at any positive penalties, if the network has few
    short loops. Ridge is the paper's literal estimator, which does not first subtract the mean of
    y.

    Parameters
    ----------
    model, effects, penalties
        As for `bounds`.
    seed : int, default 0
        Only for the result's `sample`. The errors and shares are computed, not simulated.

    Returns
    -------
    SparseLimit
        Ridge's mean squared errors and decomposition, and the true decomposition.

    Examples
    --------
    On the paper's synthetic design, the expected network understates the prediction error:

    >>> from akmlib.simulation import paper_design
    >>> model, effects = paper_design(c=2, firms=500)
    >>> penalties = akm.Penalties(1, 2)
    >>> round(akm.theory.sparse_limit(model, effects, penalties).prediction_error, 1)
    8.3
    >>> round(akm.theory.Expected(model, penalties).errors(effects).prediction_error, 1)
    6.1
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
    return SparseLimit(
        **asdict(errors),
        decomposition=shares,
        truth=truth,
        converged=True,
        _messages=messages,
        _seed=seed,
    )


@checked
def optimal_penalties(model: BlockModel, effects: EffectModel, seed: Seed = 0) -> Penalties:
    """The penalties with the least prediction error in the sparse limit.

    It is a local search from several starts, between 1e-6 and 1e8. A result near either end means
    that the best penalty is zero or infinite.

    Parameters
    ----------
    model, effects
        As for `bounds`.
    seed : int, default 0
        It has no effect, since nothing is drawn.

    Returns
    -------
    Penalties
        If the types' means are all zero, each is the noise's variance over that side's.

    Raises
    ------
    ConvergenceError
        If the search fails.

    Examples
    --------
    A synthetic model of one type, where those ratios are 3 / 2 and 3 / 1:

    >>> model = akm.BlockModel([0] * 300, [0] * 100, [0.01] * 100, [[600]])
    >>> best = akm.theory.optimal_penalties(model, akm.EffectModel([0], [0], 2.0, 1.0, 3.0))
    >>> round(best.worker, 1), round(best.firm, 1)
    (1.5, 3.0)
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
    others = [
        np.where(moves, value, found)
        for moves in [(True, False), (False, True), (True, True)]
        for value in np.linspace(*SEARCH_RANGE, 15)
    ]
    best = descend(min([found, *others], key=error))
    if not best.success and np.abs(best.jac).max() > 1e-4:
        raise ConvergenceError(f"The search for the optimal penalties failed: {best.message}.")
    return Penalties(*np.exp(best.x))


def _errors(messages: Messages) -> Errors:
    """E e = ∫ E[xe · e^(−tx)] dt and E e² = ∫ t E[(xe)² e^(−tx)] dt, by class and then averaged."""
    tree = messages.tree
    penalty = messages.penalty[tree.kind]
    xe = tree.degree * tree.received(messages.eta) - penalty * tree.mean[tree.kind]
    xe_squared = xe**2 + penalty**2 * tree.variance[tree.kind]
    xe_squared += tree.degree * tree.received(messages.eta_eta)
    bias = messages.integral(xe, 1)
    mse = messages.integral(xe_squared, 2)

    # A fresh link joins two distant nodes, whose errors are independent given their types.
    linked_bias = tree.along_link @ bias
    linked_mse = tree.along_link @ mse
    squares = np.sum(tree.links * (linked_mse + np.outer(linked_bias, linked_bias)))
    links = tree.links.sum() / 2

    is_firm = tree.is_firm[tree.kind]
    return Errors(
        worker_mse=float(np.average(mse[~is_firm], weights=tree.count[~is_firm])),
        firm_mse=float(np.average(mse[is_firm], weights=tree.count[is_firm])),
        prediction_error=float(tree.effects.noise_variance + squares / links),
    )


def _decomposition(messages: Messages, var_outcome: float) -> Decomposition:
    """Moments of μ̂ = Σ b_j / x over links, where b = μg + η, and of φ̂ likewise.

    A node seen from one of its links has that link's message on top of its Poisson(d) others. Each
    moment below is by class, under the weight e^(−tx).
    """
    tree = messages.tree
    received = tree.received
    mean = tree.mean[tree.kind]
    variance = tree.variance[tree.kind]
    degree = tree.degree
    transform = 1 - messages.decay  # E e^(−tg), of one message

    # E b, E b², and E b b′ for two messages, which share the node's own effect.
    g = received(messages.g)
    b = mean * g + received(messages.eta)
    b_squared = (mean**2 + variance) * received(messages.gg) + received(messages.eta_eta)
    b_squared += 2 * mean * received(messages.g_eta)
    b_pair = b**2 + variance * g**2

    # E μ̂ and E μ̂², for a node that is reached along a link.
    terms = 1 + degree * received(transform)
    estimate = messages.integral(b * terms, 1)
    squared = messages.integral(degree * b_pair * (1 + terms) + b_squared * terms, 2)

    # E μ̂y. The link's y is the node's effect, the link's noise, and the neighbour's effect.
    with_effect = (mean * b + variance * g) * terms
    with_noise = tree.effects.noise_variance * g
    # Of the neighbour's effect around its mean, their message carries the share λ / (1 + x).
    carried = messages.penalty * tree.variance * messages.send(1, 1.0)
    with_neighbour = degree * b * received(tree.mean * transform)
    with_neighbour += mean * received(tree.mean * messages.g)
    with_neighbour += received(tree.mean * messages.eta + carried)
    with_outcome = messages.integral(with_effect + with_noise + with_neighbour, 1)

    # The normal equations give E μ̂φ̂, since Σ μ̂ (y − μ̂ − φ̂) = λ Σ μ̂², summed over nodes.
    penalised = messages.penalty[tree.kind, 0] * messages.integral(degree * b_pair + b_squared, 2)
    product = with_outcome - squared - penalised

    def by_side(by_class: Floats) -> Floats:
        return tree.over_links(tree.along_link @ by_class)

    levels = by_side(estimate)
    var_worker, var_firm = (by_side(squared) - levels**2).tolist()
    cov = float(by_side(product).mean() - levels.prod())
    return Decomposition(var_outcome, var_worker, var_firm, cov)


def _truth(tree: Tree) -> Decomposition:
    means = tree.mean[:, 0]
    deviation = means - tree.over_links(means)[tree.is_firm.astype(int)]
    var_worker, var_firm = tree.over_links(deviation**2 + tree.variance[:, 0]).tolist()
    cov = float(deviation @ tree.links @ deviation / tree.links.sum())
    var_outcome = var_worker + var_firm + 2 * cov + tree.effects.noise_variance
    if var_outcome <= 1e-14 * np.max(means**2):
        raise InputError("The outcome never varies in this model. Give a positive variance.")
    return Decomposition(var_outcome, var_worker, var_firm, cov)
