"""The posterior of the effects and of the variance components, at given variances.

A component is a quadratic form Q(β), so  E[Q(β) | y] = Q(β̂) + E[Q(β − β̂)].  Ridge stops at the
first term, which is why its variances are too small. There are four components: var μ, var φ,
cov(μ, φ), and var μ with stayers' match effects in it.

No data can tell stayers' match effects from their u. The worker share leaves them out by one
assumption: that they vary as much as movers' do at firms of the same class of size.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from akmlib.arrays import Floats, Integers, column_blocks
from akmlib.estimators import effort
from akmlib.estimators.correlated.data import Noise
from akmlib.estimators.correlated.model import RandomEffects
from akmlib.estimators.correlated.reml import Block, blocks_of
from akmlib.estimators.decomposition import components
from akmlib.linalg.system import like_adjacency
from akmlib.runtime.parallel import dealt_out, run_all

VAR_WORKER, VAR_FIRM, COV, VAR_WORKER_WITH_MATCHES = range(4)
TOLERANCE = 1e-8


class Effects(NamedTuple):
    """μ, μ with stayers' match effects in it, and φ, with a column for each outcome or draw."""

    worker: Floats
    with_matches: Floats
    firm: Floats


class Errors(NamedTuple):
    """What the posterior means β̂ leave unknown."""

    missed: Floats  # E Q(β − β̂), for each component
    missed_covariance: Floats  # its Monte Carlo covariance
    spread: Floats  # the posterior covariance of Q(β)
    worker: Floats  # the posterior variance of each μ
    firm: Floats  # and of each φ


class _Drawn(NamedTuple):
    """From a block of draws: Q(β − β̂) and Q(β) for each, and sums of each effect's (β − β̂)²."""

    of_errors: Floats
    of_effects: Floats
    worker_squares: Floats
    firm_squares: Floats

    def joined(self, other: "_Drawn") -> "_Drawn":
        return _Drawn(
            np.hstack([self.of_errors, other.of_errors]),
            np.hstack([self.of_effects, other.of_effects]),
            self.worker_squares + other.worker_squares,
            self.firm_squares + other.firm_squares,
        )


class Posterior:
    """Given the matches' `means`. `match_variance` is the part of each var u that is not μ's."""

    def __init__(
        self,
        model: RandomEffects,
        means: Floats,
        match_variance: Floats,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.model = model
        self.design = model.design
        self.network = model.design.network
        self.own_variance = model.var_u - match_variance
        self.unknowns = model.fit(means, tolerance)
        self.residual = model.residual(means, self.unknowns)
        by_worker = self.design.by_worker @ self.residual
        self.means = self._effects(model.state(self.unknowns), by_worker)

    @cached_property
    def plug_in(self) -> Floats:
        """Q(β̂)."""
        return self._components(self.means)

    def errors(self, draws: int, seed: int) -> Errors:
        blocks = blocks_of(draws, self.network.matches, seed, purpose=1)
        tasks = dealt_out(blocks)
        drawn = reduce(_Drawn.joined, run_all(self._draw_all, tasks, "Posterior", threads=True))
        spread = np.cov(drawn.of_effects)
        if self.model.exact:
            missed, worker, firm = self._exact_errors()
            missed_covariance = np.zeros((4, 4))
        else:
            missed = drawn.of_errors.mean(axis=1)
            missed_covariance = np.cov(drawn.of_errors) / draws
            worker = drawn.worker_squares / draws
            firm = drawn.firm_squares / draws

        # So far u had only the error that it takes from the state's. The rest needs no draws.
        share = self.network.worker_degree / self.network.total
        unknown = self._given_state(self.own_variance)
        missed[VAR_WORKER] += share * (1 - share) @ unknown
        missed[VAR_WORKER_WITH_MATCHES] += share * (1 - share) @ self._given_state(self.model.var_u)
        return Errors(missed, missed_covariance, spread, worker + unknown, firm)

    def _given_state(self, variance: Floats) -> Floats:
        """The posterior variance of a part of u if the state is known. Workers are independent."""
        return variance * (1 - variance * self.model.mean_precision)

    def _effects(self, state: Floats, residual: Floats | None = None) -> Effects:
        """u is its variance times the worker's total `residual`, by default that of y = 0."""
        model = self.model
        firm = self.design.parts(state).firm
        quality = self.design.quality(state)
        if residual is None:
            residual = like_adjacency(self.network, model.in_mean) @ firm
            residual += quality
            residual *= -model.mean_precision[:, None]
        quality -= state[-1]  # m is no part of μ
        worker = self.own_variance[:, None] * residual
        worker += quality
        residual *= model.var_u[:, None]
        residual += quality
        return Effects(worker, residual, firm)

    def _components(self, effects: Effects) -> Floats:
        share = self.network.worker_degree / self.network.total
        values = effects.with_matches
        mean = np.einsum("i,ij->j", share, values)
        with_matches = np.einsum("i,ij,ij->j", share, values, values) - mean**2
        return np.vstack([components(self.network, effects.worker, effects.firm), with_matches])

    def _draw_all(self, blocks: list[Block]) -> _Drawn:
        return reduce(_Drawn.joined, map(self._draw, blocks))

    def _draw(self, block: Block) -> _Drawn:
        """The estimate's error on simulated data has the law of the posterior error."""
        model = self.model
        generator = np.random.default_rng(block.seed)
        truth, errors = model.simulate(generator, block.width)
        error = model.fit(errors, 10 * effort.FOR_DRAWS, guess=truth)
        del errors
        effects = self._effects(model.state(error))
        of_errors = self._components(effects)
        worker_squares = np.einsum("ij,ij->i", effects.worker, effects.worker)
        firm_squares = self._firm_squares(error, effects.firm)

        # With the means, and what is unknown of u, the errors become draws of the effects.
        shocks = generator.standard_normal(effects.worker.shape, np.float32)
        for values, variance in zip(effects, (self.own_variance, model.var_u), strict=False):
            values += np.sqrt(self._given_state(variance))[:, None] * shocks
        for values, mean in zip(effects, self.means, strict=True):
            values += mean
        return _Drawn(of_errors, self._components(effects), worker_squares, firm_squares)

    def _firm_squares(self, error: Floats, firm: Floats) -> Floats:
        """Given all other unknowns a firm's variance is known, so only its mean need be sampled."""
        model = self.model
        s = model.root.s[: len(firm), None]
        precision = model.own_precision[:, None]
        gradient = np.empty_like(error)
        model.multiply(error, gradient)
        mean = firm - s * gradient[: len(firm)] / precision
        return (mean**2 + s**2 / precision).sum(axis=1)

    def _exact_errors(self) -> tuple[Floats, Floats, Floats]:
        """Sums over a square root of the covariance, in place of means over draws."""
        root = self.model.state(np.linalg.cholesky(self.model.covariance))
        missed = np.zeros(4)
        worker = np.zeros(self.network.workers)
        for columns in column_blocks(self.network.workers, root.shape[1]):
            effects = self._effects(root[:, columns])
            missed += self._components(effects).sum(axis=1)
            worker += np.einsum("ij,ij->i", effects.worker, effects.worker)
        return missed, worker, np.square(self.design.parts(root).firm).sum(axis=1)


class Stayers:
    """Stayers' match effects, which the worker share leaves out.

    Without a measured `noise`, the model's own stands for it.
    """

    def __init__(self, model: RandomEffects, size_class: Integers, noise: Noise | None) -> None:
        self.model = model
        self.network = model.design.network
        self.size_class = size_class
        self.noise = noise

    @property
    def noise_of_mean(self) -> Floats:
        """The variance of each match's mean noise."""
        if self.noise:
            return self.noise.of_mean
        design = self.model.design
        return design.terms.in_e @ (design.is_noise * self.model.variances)[design.of_terms]

    @cached_property
    def movers_match_variance(self) -> Floats:
        """By class: what movers' errors vary beyond their noise."""
        return np.maximum(self.over_movers(1 / self.model.precision - self.noise_of_mean), 0)

    @cached_property
    def match_variance(self) -> Floats:
        """For each worker, the part of var u that is taken to be a match effect."""
        return self.as_far_as_possible(self.movers_match_variance)

    def over_movers(self, of_matches: Floats) -> Floats:
        """By class: the mean over movers' matches, with the weights that REML gives them."""
        matches = self.network.mover_matches
        size_class = self.size_class[self.network.movers.firm]
        weight = self.model.precision[matches] ** 2
        totals = np.bincount(size_class, weight * of_matches[matches])
        return totals / np.bincount(size_class, weight)

    def as_far_as_possible(self, by_class: Floats) -> Floats:
        """Each stayer's value, as far as their var u can hold it. Movers get zero."""
        network = self.network
        values = by_class[self.size_class[network.firm[network.worker_start[:-1]]]]
        return np.minimum(values, self.model.var_u) * ~network.is_mover

    @property
    def row_shares(self) -> Floats:
        """Each match's share of all rows if it is a stayer's, and else zero."""
        network = self.network
        return network.match_weight * ~network.is_mover[network.worker] / network.total

    def slopes(self) -> Floats:
        """Of the mean of `match_variance` over rows, in each term's variance."""
        terms = self.model.design.terms
        by_class = np.bincount(self.size_class[self.network.firm], self.row_shares)
        slopes = np.zeros(len(terms.names))
        for k, unit in enumerate(np.eye(len(slopes))):
            if self.noise or terms.names[k] != "noise":
                slopes[k] = by_class @ self.over_movers(terms.in_e @ unit)
        return slopes
