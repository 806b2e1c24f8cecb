"""The sampling variance of an estimate that leaves out a whole worker.

The plug-in estimate depends on the fitted values, and its correction on the residuals. So their
variances nearly add up, and both are sums over workers. With e_g and Ω̃ from `career_noise`,

    V̂ = Σ_g  4 t_g (t_g − o_g)  +  r_g²  −  2 Σ_{h≠g} (e_gᵀ B_gh e_h)²

    t_g = e_gᵀ(By)_g       the worker's score, as in any clustered standard error
    o_g = e_gᵀB_gg e_g     its part from their own noise, which the correction removes
    r_g = ŷ_gᵀB_gg ẽ_g     what their fitted values add to the error of the correction

The last sum is the trace of `variance`. No block of B is formed. Each draw gives every worker's e_g
a random sign, and one fit of it serves all the forms: a worker's own part follows their sign, and
the others' part does not. The noise of a worker's mean adds the same terms, with no correction.
"""

from collections.abc import Sequence
from functools import cached_property
from math import nan
from typing import NamedTuple

import numpy as np

from akmlib.arrays import Floats, inner, random_signs, scaled
from akmlib.estimators import effort
from akmlib.estimators.leave_out.career_noise import SmoothCareers
from akmlib.estimators.leave_out.forms import Form, OutcomeVariance, RawVariance, Term, WithControls
from akmlib.estimators.leave_out.variance import Variance
from akmlib.estimators.leave_out.within import ratio
from akmlib.linalg.blocks import Entries, Product
from akmlib.linalg.matches import MatchSums
from akmlib.runtime.parallel import run_all


class Scores(NamedTuple):
    """A term's, by worker. Each matrix has a column for y, and then one for each draw of noise.

    They are linear in the term. `within` is along e, and `of_mean` along √κ̃ u. Only a corrected
    term has `fitted`. `squares` is the error from squaring the worker's own noise.
    """

    within: Floats
    of_mean: Floats
    fitted: Floats
    squares: Floats


class CareerSampling:
    """The draws of noise and their fits, which all forms on a sample share."""

    def __init__(self, smooth: SmoothCareers) -> None:
        self.smooth = smooth
        self.noise = smooth.noise
        self.excess = smooth.excess
        self.regression = regression = smooth.units.regression
        network = regression.network
        rows = network.worker_rows
        # An exact estimate does not depend on the seed, so its standard error should not either.
        seed = 0 if smooth.units.draws is None else regression.solver.accuracy.seed
        generator = np.random.default_rng([seed, 4])
        self.signs = random_signs(
            generator, network.workers, effort.SCORES.draws(network.observations)
        )
        noise = smooth.draw(generator, self.signs)
        if regression.controls_matter:
            noise = regression.net(noise, effort.FOR_PROBES)
        effects = regression.two_way.solve(regression.two_way.totals(noise), effort.FOR_PROBES)
        self.outcomes = np.hstack([regression.outcome[:, None], noise], dtype=np.float32)
        del noise
        self.effects = np.column_stack([regression.fitted.effects, effects])
        self.fitted = regression.two_way.predict(self.effects).astype(np.float32)

        self.by_residual = MatchSums(rows, smooth.residual)
        self.by_mean = MatchSums(rows, smooth.noise.loading)
        # The draws hold e and not ẽ, so the fitted values make up the difference in size.
        misses = smooth.noise.misses
        size = np.sqrt(ratio(MatchSums(rows, misses) @ misses, self.by_residual @ smooth.residual))
        fitted = regression.outcome - regression.fitted.residual
        self.by_fitted = MatchSums(rows, fitted * np.repeat(size, rows))
        self.residual_on_effects = self._on_effects(self.by_residual)
        self.fitted_on_effects = self._on_effects(self.by_fitted)

    def variances(
        self, forms: Sequence[Form], sums: dict[int, Floats] | None = None
    ) -> list[Variance]:
        """As `variance.sampling_variances` gives them."""
        terms = list(dict.fromkeys(term for form in forms for term in form.terms))
        found = run_all(self._scores, terms, "Standard errors", threads=True)
        first, trace, of_correction, of_squares = _products(found, self.signs)
        variances = []
        for row, form in enumerate(forms):
            c = np.array([form.terms.get(term, 0.0) for term in terms])
            least = c @ (2 * trace + of_squares) @ c
            estimated = c @ (first + of_squares - 2 * trace) @ c + max(c @ of_correction @ c, 0)
            with_sum = c @ self._with_sum(found, sums[row]) if sums and row in sums else nan
            variances.append(Variance(float(estimated), float(least), float(with_sum)))
        return variances

    def _with_sum(self, terms: list[Scores], weights: Floats) -> Floats:
        """Each term's covariance with wᵀy."""
        within = self.by_residual @ weights
        of_mean = np.sqrt(self.smooth.of_mean) * (self.by_mean @ weights)
        return 2 * np.array(
            [
                inner(each.within[:, 0], within) + inner(each.of_mean[:, 0], of_mean)
                for each in terms
            ]
        )

    def _scores(self, term: Term) -> Scores:
        if isinstance(term, OutcomeVariance):
            return self._of_outcome(term)
        regression = self.regression
        network = regression.network
        # However few the controls, their error enters the estimate's own scores.
        columns = slice(None if regression.controls_matter else 1)
        if isinstance(term, WithControls):
            weights = np.zeros(self.effects.shape)
            parts = term.times(self.effects[:, columns], self._controls[:, columns])
            weights[:, columns], on_controls = parts
            squares = np.zeros(network.workers)
        else:
            weights, on_controls = term.times(self.effects), np.zeros(1)
            squares = term.on_workers(network.workers) * self.smooth.own_means
            squares /= -network.worker_degree

        # By = Xb, so most of its products with a worker's rows need only their matches.
        b = regression.two_way.solve(weights, effort.FOR_SCORES)
        within, fitted = self.residual_on_effects @ b, self.fitted_on_effects @ b
        if regression.equations is not None:
            on_net = regression.two_way.predict(b[:, columns]) - on_controls
            added = regression.net_adjoint(on_net, effort.FOR_SCORES) - on_net
            within[:, columns] += self.by_residual @ added
            fitted[:, columns] += self.by_fitted @ added
        of_mean = np.sqrt(self.smooth.of_mean / network.worker_degree)
        return Scores(within, scaled(of_mean, weights[: network.workers]), fitted, squares)

    def _of_outcome(self, term: OutcomeVariance) -> Scores:
        """It squares the residuals too, but their part is in `squares`."""
        network = self.regression.network
        smooth = self.smooth
        worker = network.on_rows(network.worker)[term.rows]
        places = np.arange(len(worker), dtype=np.int32)

        def scores(factor: Floats, outcomes: Floats) -> Floats:
            if isinstance(term, RawVariance):
                outcomes = outcomes + self._controls
            entries = Entries(worker, places, factor[term.rows] / term.total)
            return Product((network.workers, len(worker)), entries) @ term.centred(outcomes)

        within = scores(smooth.residual, self.fitted)
        of_mean = scaled(np.sqrt(smooth.of_mean), scores(smooth.noise.loading, self.outcomes))
        squares = np.bincount(worker, smooth.own_squares[term.rows], network.workers) / term.total
        return Scores(within, of_mean, np.zeros(within.shape), squares)

    def _on_effects(self, sums: MatchSums) -> Product:
        """`sums` times X."""
        network = self.regression.network
        totals = np.sqrt(network.match_weight) * (self.regression.two_way.collapse @ sums.loading)
        workers = np.arange(network.workers, dtype=np.int32)
        return Product(
            (network.workers, network.workers + network.firms),
            Entries(workers, workers, network.sum_by_worker(totals)),
            Entries(network.worker, network.workers + network.firm, totals),
        )

    @cached_property
    def _controls(self) -> Floats:
        """The controls' part of y, and of each draw. No worker's mean noise moves it."""
        net = noise = self.by_residual.expand(self.signs)
        if self.regression.controls_matter:
            net = self.regression.net(noise, effort.FOR_PROBES)
        return np.column_stack([self.regression.controls, noise - net])


def _products(terms: list[Scores], signs: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """For each pair of terms: 4t(t − o), the trace, r², and the error from the squares."""
    draws = signs.shape[1]

    def pairs(left: list[Floats], right: list[Floats] | None = None) -> Floats:
        return np.array([[np.vdot(a, b) for b in right or left] for a in left])

    def split(values: Sequence[Floats]) -> tuple[list[Floats], Floats, Floats]:
        """The column of y, its products, and the mean products of the draws."""
        of_outcome = [each[:, 0].copy() for each in values]
        products = pairs(of_outcome)
        return of_outcome, products, (pairs(list(values)) - products) / draws

    def own_parts(values: Sequence[Floats], of_draws: Floats) -> tuple[list[Floats], Floats]:
        """Each worker's part that follows their own signs, and the covariance of the rest."""
        own = [np.einsum("gk,gk->g", signs, each[:, 1:]) / draws for each in values]
        return own, (of_draws - pairs(own)) * draws / (draws - 1)

    within, of_mean, fitted, squares = zip(*terms, strict=True)
    scores, of_scores, of_draws = split(within)
    own, of_others = own_parts(within, of_draws)
    _, of_means, of_drawn_means = split(of_mean)
    own_fitted, probed = own_parts(fitted, split(fitted)[2])
    first = 4 * (of_scores - pairs(scores, own) + of_means)
    return (
        first,
        of_others + of_drawn_means,
        pairs(own_fitted) - probed / draws,
        pairs(list(squares)),
    )
