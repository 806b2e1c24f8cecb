"""The posterior of the effects and of the variance components, at given variances.

A component is a quadratic form Q(β), so  E[Q(β) | y] = Q(β̂) + E[Q(β − β̂)].  Ridge stops at the
first term, which is why its variances are too small. There are four components: var μ, var φ,
cov(μ, φ), and var μ with stayers' match effects in it.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from akmlib.arrays import Floats
from akmlib.estimators.correlated.likelihood import LOOSE, Block, blocks_of, forms
from akmlib.estimators.correlated.model import RandomEffects, signs
from akmlib.estimators.decomposition import components
from akmlib.runtime.parallel import run_all


class Errors(NamedTuple):
    """Of β − β̂: the mean of Q, and the variance of each worker's and each firm's.

    `spread` is the posterior covariance of Q(β). If the mean was simulated, `noise` is its own.
    """

    form: Floats
    worker: Floats
    firm: Floats
    spread: Floats
    noise: Floats


class Posterior:
    """Given the matches' `means`. `hidden` is the part of each var u that is a match effect."""

    def __init__(
        self, model: RandomEffects, means: Floats, hidden: Floats, tolerance: float = 1e-8
    ) -> None:
        self.model, self.design, self.network = model, model.design, model.design.network
        self.own_variances = model.worker_variance - hidden, model.worker_variance
        unknowns = model.fit(means, tolerance)
        self.level, self.residual = unknowns[-1], model.residual(means, unknowns)
        state = model.to_state @ unknowns
        self.workers = self._workers(state, self.design.by_worker @ self.residual)
        self.firm = state[: self.network.firms]

    @cached_property
    def plug_in(self) -> Floats:
        return self._components(self.workers, self.firm)

    def errors(self, draws: int, seed: int) -> Errors:
        blocks = blocks_of(draws, self.network.matches, seed, 1)
        parts = run_all(self._draw, blocks, "Posterior", threads=True)
        of_errors, drawn = (np.hstack([part[k] for part in parts]) for k in (2, 3))
        if self.model.exact:
            (form, worker, firm), noise = self._exact_errors(), np.zeros((4, 4))
        else:
            worker, firm = (reduce(np.add, [part[k] for part in parts]) / draws for k in (0, 1))
            form, noise = of_errors.mean(axis=1), np.cov(of_errors) / draws
        share = self.network.worker_degree / self.network.total
        form[[0, 3]] += [(share * (1 - share)) @ own for own in self._unexplained]
        return Errors(form, worker + self._unexplained[0], firm, np.cov(drawn), noise)

    def slopes(self, probes: int, seed: int) -> Floats:
        """How the posterior means of the first three components move with each θ, through V.

        A weighted sum of effects is predicted with an error that has weights of its own on the
        state and on u + e. Both terms of the posterior mean are covariances of such errors.
        """
        design, network = self.design, self.network
        share = network.match_weight[:, None] / network.total

        def weights(values: Floats) -> tuple[Floats, Floats]:
            """On each μ and on each φ, in their covariance with these values of the matches."""
            values = share * (values - share.T @ values)
            return design.by_worker @ values, design.by_firm @ values

        mu, phi = weights(self.workers[1][network.worker]), weights(self.firm[network.firm])
        # The three components in turn: var μ, var φ, and cov, which weighs each by the other.
        of_data = self._error(
            np.hstack([2 * mu[0], 0 * mu[0], phi[0]]), np.hstack([0 * phi[1], 2 * phi[1], mu[1]])
        )
        slopes = forms(design, of_data, (design.totals(self.residual), -self.residual)).T
        del of_data
        generator = np.random.default_rng([seed, 2])
        on_worker, on_firm = weights(signs(generator, network.matches, probes) / np.sqrt(share))
        of_mu, of_phi = self._error(on_worker, 0 * on_firm), self._error(0 * on_worker, on_firm)
        pairs = (of_mu, of_mu), (of_phi, of_phi), (of_mu, of_phi)
        return slopes + [forms(design, *pair).mean(axis=1) for pair in pairs]

    def _error(self, on_worker: Floats, on_firm: Floats) -> tuple[Floats, Floats]:
        """For a sum with these weights on each μ and φ: its error's weights."""
        model, design = self.model, self.design
        on_state = design.gather(on_firm, on_worker)
        through_u = (model.worker_variance[:, None] * on_worker)[self.network.worker]
        rhs = model.from_state @ (on_state - design.totals(model.whiten(through_u)))
        predictor = model.residual(through_u, -model.solve(rhs, LOOSE))
        return on_state - design.totals(predictor), predictor

    @cached_property
    def _unexplained(self) -> list[Floats]:
        """The variance of u_i given the state, independent across workers."""
        return [own * (1 - own * self.model.mean_precision) for own in self.own_variances]

    def _workers(self, state: Floats, pull: Floats | None = None) -> list[Floats]:
        """μ without and with stayers' match effects. With no `pull` from data, its linear part."""
        model, quality = self.model, self.design.quality(state)
        if pull is None:
            pull = self.network.matrix_of(model.weight_share) @ state[: self.network.firms]
            pull += quality
            pull *= -model.mean_precision[:, None]
        quality -= state[-1]
        return [quality + own[:, None] * pull for own in self.own_variances]

    def _components(self, workers: list[Floats], firm: Floats) -> Floats:
        share = self.network.worker_degree / self.network.total
        with_matches = np.einsum("i,ij,ij->j", share, workers[1], workers[1])
        with_matches -= np.einsum("i,ij->j", share, workers[1]) ** 2
        return np.vstack([components(self.network, workers[0], firm), with_matches])

    def _draw(self, block: Block) -> tuple[Floats, Floats, Floats, Floats]:
        """The estimate's error on simulated data has the law of the posterior error."""
        model, firms, generator = self.model, self.network.firms, np.random.default_rng(block[0])
        truth, noise = model.simulate(generator, block[1])
        error = model.fit(noise, 10 * LOOSE, truth)
        del noise
        state = model.to_state @ error
        workers, firm = self._workers(state), state[:firms]
        squares = np.einsum("ij,ij->i", workers[0], workers[0]).astype(np.float32)
        of_errors = self._components(workers, firm)
        # Given the other unknowns a firm's variance is known, so only its mean's spread is sampled.
        pull, s, pivot = np.empty_like(error), model.root[0, :firms, None], model.pivot[:, None]
        model.multiply(error, pull)
        firm_squares = ((firm - s * pull[:firms] / pivot) ** 2 + s**2 / pivot).sum(axis=1)
        shocks = generator.standard_normal(workers[0].shape, np.float32)
        for drawn, mean, own in zip(workers, self.workers, self._unexplained, strict=True):
            drawn += mean
            drawn += np.sqrt(own, dtype=np.float32)[:, None] * shocks
        return squares, firm_squares, of_errors, self._components(workers, self.firm + firm)

    def _exact_errors(self) -> tuple[Floats, Floats, Floats]:
        """Sums over a square root of the covariance, in place of means over draws."""
        network, model = self.network, self.model
        root = model.to_state @ np.linalg.cholesky(model.covariance)
        form, worker = np.zeros(4), np.zeros(network.workers)
        for state in np.array_split(root, 1 + len(root) * network.workers // 4_000_000, axis=1):
            workers = self._workers(state)
            form += self._components(workers, state[: network.firms]).sum(axis=1)
            worker += np.einsum("ij,ij->i", workers[0], workers[0])
        return form, worker, np.square(root[: network.firms]).sum(axis=1)
