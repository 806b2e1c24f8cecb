"""The sampling variance of a leave-out estimate.

With the blocks D_g = B_gg M_gg⁻¹, the estimate is a quadratic form yᵀCy whose own blocks are zero:

    C = B − (D M + M Dᵀ) / 2
    V̂ = 4 (Cy)ᵀ Ω̃ (Cy) − 2 tr(C Ω̃ C Ω̃)

The first term is the delta method's. It counts products of two errors twice, and the trace takes
one count away. The trace alone is the variance if all effects were zero, and so a lower bound.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from akmlib.arrays import Floats, column_blocks, inner, scaled
from akmlib.estimators.leave_out.forms import Covariance, Form, OutcomeVariance, Term
from akmlib.estimators.leave_out.left_out import LeftOut
from akmlib.estimators.leave_out.quadratic import Blocks, Quadratic, quadratic_of
from akmlib.estimators.leave_out.smoothing import SmoothNoise
from akmlib.runtime.parallel import run_all

# Probes are added until each variance is known to 3%, and so its root to 1.5%. The trace of a large
# sample averages over so many units that a few probes are enough, and a budget of values caps them.
PRECISION = 0.03
FEWEST_PROBES = 4
PROBES_PER_ROUND = 16
MOST_PROBES = 128
BUDGET = 24_000_000
# With so few rows the trace is summed in full.
FEW_ROWS = 600
# A mode with this share of Σλ² would carry much of the probes' error, so it is summed exactly.
WEAK_MODE = 0.03
# Tolerances of the solves behind the first term, and behind any probe.
FINE = 1e-5
LOOSE = 3e-3


class Variances(NamedTuple):
    """For each form: V̂, its lower bound, and in a row each, Cy."""

    estimated: Floats
    least: Floats
    gradients: list[Floats]


def standard_errors_of(estimated: Floats, least: Floats, var_outcome: float) -> Floats:
    """Never below the bound. There is none where even the bound is mere rounding."""
    variance = np.maximum(estimated, least)
    return np.sqrt(np.where(variance > (1e-8 * var_outcome) ** 2, variance, np.nan))


def sampling_variances(smooth: SmoothNoise, forms: Sequence[Form]) -> Variances:
    regression = smooth.left_out.regression
    # An exact estimate does not depend on the seed, so its standard error should not either.
    seed = 0 if regression.influences.draws is None else regression.solver.accuracy.seed
    generator = np.random.default_rng([seed, 4])
    terms = dict.fromkeys(term for form in forms for term in form.terms)
    quadratics = {
        term: quadratic_of(smooth.left_out, term, generator)
        for term in terms
        if isinstance(term, Covariance)
    }

    first, gradients = _first_terms(smooth, forms, quadratics)
    first += [_from_heavy_tails(smooth, form) for form in forms]
    least = 2 * _traces(smooth, forms, quadratics, first, generator)
    return Variances(first - least, least, gradients)


class _Products:
    """C times one block of net outcomes. The fit, and all else that no term changes, is shared."""

    def __init__(self, left_out: LeftOut, net: Floats, tolerance: float) -> None:
        self.left_out = left_out
        self.net = net
        self.tolerance = tolerance
        self.effects, residual = left_out.regression.two_way.fit(net, tolerance)
        self.misses = left_out.inflate(residual)
        self.mean_misses = left_out.means @ self.misses
        self.inflated_means = left_out.inflate(left_out.means @ net)

    def of(self, term: Term, quadratics: dict[Covariance, Quadratic]) -> Floats:
        if isinstance(term, OutcomeVariance):
            return term.times(self.net)
        quadratic = quadratics[term]
        return self.corrected(quadratic.times(self.effects), quadratic.blocks)

    def corrected(self, weights: Floats | float, blocks: Blocks) -> Floats:
        """XS⁻ `weights` − (Dê + MDᵀy) / 2. Since M = I − XS⁻Xᵀ, one solve does for both."""
        left_out = self.left_out
        two_way = left_out.regression.two_way
        half = left_out.network.on_rows(blocks.diagonal / 2)
        of_residual = scaled(half, self.mean_misses)  # Dê / 2
        of_outcome = scaled(half, self.inflated_means)  # Dᵀy / 2
        if blocks.added is not None:
            of_residual += blocks.added @ self.misses / 2
            of_outcome += left_out.inflate(blocks.added @ self.net) / 2
        product = two_way.adjoint(weights + two_way.totals(of_outcome), self.tolerance)
        product -= of_outcome
        product -= of_residual
        return product


def _combined(form: Form, of_terms: dict[Term, Floats]) -> Floats:
    (term, coefficient), *others = form.terms.items()
    if coefficient == 1 and not others:
        return of_terms[term]
    total = coefficient * of_terms[term]
    for term, coefficient in others:
        total += coefficient * of_terms[term]
    return total


def _first_terms(
    smooth: SmoothNoise, forms: Sequence[Form], quadratics: dict[Covariance, Quadratic]
) -> tuple[Floats, list[Floats]]:
    """4 (Cy)ᵀΩ̃(Cy), and Cy. However few the controls, their error enters here."""
    regression = smooth.left_out.regression
    products = _Products(smooth.left_out, regression.outcome, FINE)
    terms = list(dict.fromkeys(term for form in forms for term in form.terms))

    def gradient(term: Term) -> Floats:
        return regression.carry(products.of(term, quadratics), FINE)

    of_terms = dict(
        zip(terms, run_all(gradient, terms, "Standard errors", threads=True), strict=True)
    )
    gradients = [_combined(form, of_terms) for form in forms]
    first = np.array([inner(values, smooth.matrix @ values) for values in gradients])

    # Blocks that come from probes add their own error to Cy, and its square to the first term.
    errors: dict[Term, Floats] = {
        term: products.corrected(0.0, quadratic.error)
        for term, quadratic in quadratics.items()
        if quadratic.error is not None
    }
    for row, form in enumerate(forms):
        if probed := {term: c for term, c in form.terms.items() if term in errors}:
            error = _combined(Form(probed), errors)
            first[row] -= inner(error, smooth.matrix @ error)
    return 4 * first, gradients


def _traces(
    smooth: SmoothNoise,
    forms: Sequence[Form],
    quadratics: dict[Covariance, Quadratic],
    first: Floats,
    generator: np.random.Generator,
) -> Floats:
    """tr(CΩ̃CΩ̃), as the mean of (Ce)ᵀΩ̃(Ce) over noise e."""
    rows = smooth.left_out.network.observations
    squares = partial(_squares, smooth, forms, quadratics)
    if rows <= FEW_ROWS:
        values, vectors = np.linalg.eigh(smooth.matrix @ np.eye(rows))
        return squares(vectors * np.sqrt(values.clip(0))).sum(axis=0)

    weak = _WeakModes(smooth)

    def of_weak(block: range) -> Floats:
        return squares(weak.columns(block))

    def of_noise(task: tuple[range, np.random.Generator]) -> Floats:
        block, own_generator = task
        return squares(weak.removed(smooth.draw(own_generator, len(block))))

    exact = np.zeros(len(forms))
    for values in run_all(
        of_weak, column_blocks(rows, weak.count), "Standard errors", threads=True
    ):
        exact += values.sum(axis=0)

    most = int(np.clip(BUDGET // rows, FEWEST_PROBES, MOST_PROBES))
    draws = np.empty((0, len(forms)))
    while True:
        blocks = column_blocks(rows, min(PROBES_PER_ROUND, most - len(draws)))
        tasks = list(zip(blocks, generator.spawn(len(blocks)), strict=True))
        draws = np.vstack([draws, *run_all(of_noise, tasks, "Standard errors", threads=True)])
        trace = exact + draws.mean(axis=0)
        error = 2 * draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
        variance = np.maximum(first - 2 * trace, 2 * trace)
        if len(draws) >= most or (error <= PRECISION * variance).all():
            return trace


def _squares(
    smooth: SmoothNoise,
    forms: Sequence[Form],
    quadratics: dict[Covariance, Quadratic],
    noise: Floats,
) -> Floats:
    """(Ce)ᵀΩ̃(Ce), with a row for each column e of `noise`, and a column for each form."""
    regression = smooth.left_out.regression
    if regression.controls_matter:
        noise = regression.net(noise, LOOSE)
    products = _Products(smooth.left_out, noise, LOOSE)
    terms = dict.fromkeys(term for form in forms for term in form.terms)
    of_terms = {term: products.of(term, quadratics) for term in terms}
    del products
    if regression.controls_matter:
        of_terms = {term: regression.carry(values, LOOSE) for term, values in of_terms.items()}
    of_forms = (_combined(form, of_terms) for form in forms)
    return np.transpose([inner(values, smooth.matrix @ values) for values in of_forms])


class _WeakModes:
    """The part of the noise that lies along the network's weakest modes (as in Hutch++)."""

    def __init__(self, smooth: SmoothNoise) -> None:
        self.smooth = smooth
        self.two_way = two_way = smooth.left_out.regression.two_way
        spectrum = two_way.solver.spectrum
        modes = spectrum.modes[:, spectrum.values**2 >= WEAK_MODE * spectrum.squares]
        # On matches, and rotated so that the noise along each has variance one, independently.
        collapsed = two_way.design @ two_way.moved_by_firms(modes)
        variance = smooth.from_rows + smooth.shock
        values, vectors = np.linalg.eigh(collapsed.T @ scaled(variance, collapsed))
        is_noisy = values > 1e-12 * values.max(initial=0)
        self.modes = collapsed @ (vectors[:, is_noisy] / np.sqrt(values[is_noisy]))
        self.count = self.modes.shape[1]

    def columns(self, block: range) -> Floats:
        return self._noise_along(self.modes[:, block])

    def removed(self, noise: Floats) -> Floats:
        if not self.count:
            return noise
        along = np.einsum("mw,mk->wk", self.modes, self.two_way.collapse @ noise)
        return noise - self._noise_along(np.einsum("mw,wk->mk", self.modes, along))

    def _noise_along(self, collapsed: Floats) -> Floats:
        return self.smooth.matrix @ (self.two_way.collapse.T @ collapsed)


def _from_heavy_tails(smooth: SmoothNoise, form: Form) -> float:
    """var y squares each row's noise, so a form that holds it also needs their fourth cumulants."""
    left_out = smooth.left_out
    network = left_out.network
    squared = {term: c for term, c in form.terms.items() if isinstance(term, OutcomeVariance)}
    if not squared:
        return 0.0
    diagonal = np.zeros(network.observations)
    for term, coefficient in squared.items():
        diagonal[term.rows] += coefficient / term.total

    share = left_out.regression.two_way.loading**2
    of_mean = left_out.unexplained * (smooth.from_rows + smooth.shock)
    variance = smooth.row * (1 - share) + share * network.on_rows(of_mean)
    cumulants = left_out.regression.fitted.residual**4 - 3 * variance**2
    # A residual's cumulant is Σ_s M_rs⁴ times the noise's. The worker's other rows share the rest.
    own = 1 - share * network.on_rows(1 - left_out.unexplained)
    others = np.repeat(network.worker_rows - 1, network.worker_rows)
    reach = own**4 + (own - own**2) ** 2 / others
    return max(diagonal**2 @ cumulants / reach.mean(), 0)
