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
from dataclasses import dataclass
from functools import cached_property
from math import nan

import numpy as np

from akmlib.arrays import Floats, inner, random_signs, scaled
from akmlib.estimators import effort
from akmlib.estimators.leave_out.career_noise import SmoothCareers
from akmlib.estimators.leave_out.forms import Form, OutcomeVariance, RawVariance, Term, WithControls
from akmlib.estimators.leave_out.products import combined
from akmlib.estimators.leave_out.smoothing import ratio
from akmlib.estimators.leave_out.variance import Variance
from akmlib.linalg.matches import MatchSums
from akmlib.runtime.parallel import run_all


@dataclass(frozen=True, eq=False)
class Scores:
    """A term's, by worker. Each matrix has a column for y, and then one for each draw of noise.

    They are linear in the term. `within` is along e, and `of_mean` along √κ̃ u. Only a corrected
    term has `fitted`. `squares` is the error from squaring the worker's own noise.
    """

    within: Floats
    of_mean: Floats
    fitted: Floats
    squares: Floats

    def __rmul__(self, factor: float) -> "Scores":
        return Scores(*(factor * values for values in vars(self).values()))

    def __add__(self, other: "Scores") -> "Scores":
        return Scores(*map(np.add, vars(self).values(), vars(other).values()))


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
        self.outcomes = np.column_stack([regression.outcome, noise])
        self.effects = np.column_stack([regression.fitted.effects, effects])

        self.by_residual = MatchSums(rows, smooth.residual)
        self.by_mean = MatchSums(rows, smooth.noise.loading)
        # The draws hold e and not ẽ, so the fitted values make up the difference in size.
        misses = smooth.noise.misses
        size = np.sqrt(ratio(MatchSums(rows, misses) @ misses, self.by_residual @ smooth.residual))
        fitted = regression.outcome - regression.fitted.residual
        self.by_fitted = MatchSums(rows, fitted * np.repeat(size, rows))

    def variances(
        self, forms: Sequence[Form], sums: dict[int, Floats] | None = None
    ) -> list[Variance]:
        """As `variance.sampling_variances` gives them."""
        terms = list(dict.fromkeys(term for form in forms for term in form.terms))
        found = run_all(self._scores, terms, "Standard errors", threads=True)
        of_terms = dict(zip(terms, found, strict=True))
        return [
            self._variance(combined(form, of_terms), (sums or {}).get(row))
            for row, form in enumerate(forms)
        ]

    def _scores(self, term: Term) -> Scores:
        network = self.regression.network
        root = np.sqrt(self.smooth.of_mean)
        if isinstance(term, OutcomeVariance):
            # It squares the residuals too, but their part is in `squares`.
            fitted, outcomes = self.regression.two_way.predict(self.effects), self.outcomes
            if isinstance(term, RawVariance):
                fitted, outcomes = fitted + self._controls, outcomes + self._controls
            within = self.by_residual @ term.times(fitted)
            of_mean = scaled(root, self.by_mean @ term.times(outcomes))
            is_in = np.zeros(network.observations)
            is_in[term.rows] = 1 / term.total
            squares = MatchSums(network.worker_rows, is_in) @ self.smooth.own_squares
            return Scores(within, of_mean, np.zeros(self.signs.shape), squares)

        # However few the controls, their error enters the estimate's own scores.
        columns = slice(None) if self.regression.controls_matter else 0
        if isinstance(term, WithControls):
            product = np.zeros(self.outcomes.shape)
            weights = term.times(self.effects[:, columns], self._controls[:, columns])
            product[:, columns] = self.regression.joint_adjoint(*weights, effort.FOR_SCORES)
            on_means = np.zeros(network.workers)
        else:
            product = self.regression.two_way.adjoint(term.times(self.effects), effort.FOR_SCORES)
            product[:, columns] = self.regression.net_adjoint(
                product[:, columns], effort.FOR_SCORES
            )
            on_means = term.on_workers(network.workers) / network.worker_degree
        return Scores(
            self.by_residual @ product,
            scaled(root, self.by_mean @ product),
            (self.by_fitted @ product)[:, 1:],
            -on_means * self.smooth.own_means,
        )

    @cached_property
    def _controls(self) -> Floats:
        """The controls' part of y, and of each draw. No worker's mean noise moves it."""
        net = noise = self.by_residual.expand(self.signs)
        if self.regression.controls_matter:
            net = self.regression.net(noise, effort.FOR_PROBES)
        return np.column_stack([self.regression.controls, noise - net])

    def _variance(self, scores: Scores, weights: Floats | None) -> Variance:
        draws = self.signs.shape[1]
        score, of_mean = scores.within[:, 0], scores.of_mean[:, 0]
        own, of_others = _split(self.signs, scores.within[:, 1:])
        fitted, probed = _split(self.signs, scores.fitted)
        trace = of_others + inner(scores.of_mean, scores.of_mean)[1:].mean()

        first = 4 * (inner(score, score - own) + inner(of_mean, of_mean))
        of_correction = max(inner(fitted, fitted) - probed / draws, 0)
        of_squares = inner(scores.squares, scores.squares)
        with_sum = nan
        if weights is not None:
            on_means = np.sqrt(self.smooth.of_mean) * (self.by_mean @ weights)
            with_sum = 2 * float(
                inner(score, self.by_residual @ weights) + inner(of_mean, on_means)
            )
        estimated = first + of_correction + of_squares - 2 * trace
        return Variance(float(estimated), float(2 * trace + of_squares), with_sum)


def _split(signs: Floats, values: Floats) -> tuple[Floats, float]:
    """Each worker's part that follows their own signs, and the sum of the variances of the rest."""
    draws = signs.shape[1]
    own = np.einsum("gk,gk->g", signs, values) / draws
    rest = np.einsum("gk,gk", values, values) - draws * inner(own, own)
    return own, float(rest) / (draws - 1)
