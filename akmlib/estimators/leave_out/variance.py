"""The sampling variance of a leave-out estimate.

With the blocks D_g = B_gg M_gg⁻¹, the estimate is a quadratic form yᵀCy whose own blocks are zero:

    C = B − (D M + M Dᵀ) / 2
    V̂ = 4 (Cy)ᵀ Ω̃ (Cy) − 2 tr(C Ω̃ C Ω̃)

The first term is the delta method's. It counts products of two errors twice, and the trace takes
one count away. The trace alone is the variance if all effects were zero, and so a lower bound.
"""

from collections.abc import Sequence
from functools import partial
from math import nan, sqrt
from typing import Any, NamedTuple

import numpy as np

from akmlib.arrays import Floats, column_blocks, inner, scaled
from akmlib.estimators import effort
from akmlib.estimators.leave_out import within_variance
from akmlib.estimators.leave_out.forms import Covariance, Form, OutcomeVariance, Term, WithControls
from akmlib.estimators.leave_out.products import (
    Blocks,
    OnMatches,
    OnRows,
    Outcome,
    Products,
    blocks_of_term,
    blocks_with_controls,
    combined,
)
from akmlib.estimators.leave_out.smoothing import SmoothMeans, SmoothNoise
from akmlib.estimators.leave_out.within import Within, fourth_cumulants
from akmlib.runtime.parallel import in_turn, run_all, side_by_side

# Probes are added until each variance is known to 3%, and so its root to 1.5%.
PRECISION = 0.03
# With so few rows the trace is summed in full.
FEW_ROWS = 600


class Variance(NamedTuple):
    """A form's V̂, its lower bound, and its covariance with a sum wᵀy if one was given."""

    estimated: float
    least: float
    with_sum: float

    def standard_error(self, var_outcome: float) -> float:
        """Never below the bound. There is none where even the bound is mere rounding."""
        variance = max(self.estimated, self.least)
        return sqrt(variance) if variance > (1e-8 * var_outcome) ** 2 else nan


def sampling_variances(
    smooth: SmoothNoise, forms: Sequence[Form], sums: dict[int, Floats] | None = None
) -> list[Variance]:
    """`sums` gives, for some forms by their number, the weights w of a sum wᵀy to set beside it."""
    regression = smooth.left_out.regression
    # An exact estimate does not depend on the seed, so its standard error should not either.
    seed = 0 if regression.influences.draws is None else regression.solver.accuracy.seed
    generator = np.random.default_rng([seed, 4])
    prepared = _Forms(smooth, forms, generator)
    known = np.zeros(len(forms))
    if isinstance(smooth, SmoothMeans):
        first, covariances, known = prepared.with_rows_added(sums or {})
    else:
        first, covariances = prepared.first_terms(sums or {})
        first += _from_heavy_tails(smooth, forms)
    least = 2 * _traces(prepared, first, known, generator)
    return [
        Variance(first[row] - least[row], least[row], covariances.get(row, nan))
        for row in range(len(forms))
    ]


class _Forms:
    """Some forms, with the blocks of B for each of their terms."""

    def __init__(
        self, smooth: SmoothNoise, forms: Sequence[Form], generator: np.random.Generator
    ) -> None:
        self.smooth = smooth
        self.regression = smooth.left_out.regression
        self.forms = forms
        self.blocks: dict[Term, Blocks | None] = {}
        self.errors: dict[Term, Blocks] = {}
        for term in dict.fromkeys(term for form in forms for term in form.terms):
            self.blocks[term] = error = None
            if isinstance(term, Covariance):
                self.blocks[term], error = blocks_of_term(smooth.left_out, term, generator)
            elif isinstance(term, WithControls):
                self.blocks[term], error = blocks_with_controls(smooth.left_out, term, generator)
            if error is not None:
                self.errors[term] = error

    def first_terms(self, sums: dict[int, Floats]) -> tuple[Floats, dict[int, float]]:
        """4 (Cy)ᵀΩ̃(Cy), and 2 wᵀΩ̃Cy. However few the controls, their error enters here."""
        has_controls = self.regression.equations is not None
        outcome = Outcome(self.regression.outcome[:, None], self.regression.controls[:, None])
        products = self._products(outcome, effort.FINE, has_controls)
        of_terms = self._of_terms(products)
        first = np.concatenate([products.square(combined(form, of_terms)) for form in self.forms])
        covariances = {}
        for row, w in sums.items():
            gradient = products.on_rows(combined(self.forms[row], of_terms))[:, 0]
            covariances[row] = 2 * float(inner(self.smooth.times(w), gradient))
        del of_terms

        # Blocks that come from probes add their own error to Cy, and its square to the first term.
        errors = {term: products.of(None, error) for term, error in self.errors.items()}
        for row, form in enumerate(self.forms):
            if probed := {term: c for term, c in form.terms.items() if term in errors}:
                first[row] -= products.square(combined(Form(probed), errors))[0]
        return 4 * first, covariances

    def with_rows_added(self, sums: dict[int, Floats]) -> tuple[Floats, dict[int, float], Floats]:
        """The same from the matches' means, with heavy tails. Then what rows add to the trace."""
        assert not self.errors
        outcome = Outcome(self.regression.outcome, self.regression.controls)
        terms = within_variance.Terms(
            list(self._of_terms(self._products(outcome, effort.FINE, False)).values()),
            [None if own is None else own.diagonal for own in self.blocks.values()],
        )
        multiples = within_variance.multiples(terms, self.regression.network.total)
        found = within_variance.moments(self.smooth, terms, list(sums.values()))
        c = np.array([[form.terms.get(term, 0.0) for term in self.blocks] for form in self.forms])
        of_terms, of_sums = np.hsplit(found.first[: len(self.blocks)], [len(self.blocks)])
        first = 4 * np.einsum("fs,st,ft->f", c, of_terms, c)
        first += (c @ multiples) ** 2 * max(found.cumulants, 0)
        covariances = {row: 2 * float(c[row] @ w) for row, w in zip(sums, of_sums.T, strict=True)}
        return first, covariances, np.einsum("fs,st,ft->f", c, found.trace, c)

    def squares(self, noise: Floats) -> Floats:
        """(Ce)ᵀΩ̃(Ce), with a row for each column e of `noise`, and a column for each form."""
        outcome = Outcome(noise, np.broadcast_to(0.0, noise.shape))
        if self.regression.controls_matter:
            net = self.regression.net(noise, effort.FOR_PROBES)
            outcome = Outcome(net, noise - net)
        products = self._products(outcome, effort.FOR_PROBES, self.regression.controls_matter)
        of_terms = self._of_terms(products)
        return np.transpose([products.square(combined(form, of_terms)) for form in self.forms])

    def _products(self, outcome: Outcome, tolerance: float, with_controls: bool) -> Products:
        totals = [term for term in self.blocks if isinstance(term, OutcomeVariance)]
        if with_controls or len(totals) > 1 or isinstance(self.smooth, SmoothMeans):
            return OnRows(self.smooth, outcome, tolerance, with_controls)
        return OnMatches(self.smooth, outcome, tolerance, totals[0] if totals else None)

    def _of_terms(self, products: Products) -> dict[Term, Any]:
        jobs = [partial(products.of, term, blocks) for term, blocks in self.blocks.items()]
        return dict(zip(self.blocks, side_by_side(*jobs), strict=True))


def _traces(forms: _Forms, first: Floats, known: Floats, generator: np.random.Generator) -> Floats:
    """tr(CΩ̃CΩ̃), as a `known` part and the mean of (Ce)ᵀΩ̃(Ce) over noise e."""
    smooth = forms.smooth
    rows = len(forms.regression.outcome)
    if rows <= FEW_ROWS:
        values, vectors = np.linalg.eigh(smooth.times(np.eye(rows)))
        return known + forms.squares(vectors * np.sqrt(values.clip(0))).sum(axis=0)

    weak = _WeakModes(smooth)

    def of_weak(block: range) -> Floats:
        return forms.squares(weak.columns(block)).sum(axis=0)

    def of_noise(task: tuple[range, np.random.Generator]) -> Floats:
        block, own_generator = task
        return forms.squares(weak.removed(smooth.draw(own_generator, len(block))))

    # Large draws take turns, and the terms of each then share the cores.
    run = partial(run_all, threads=True) if rows < effort.LARGE / 2 else in_turn
    exact = sum(run(of_weak, column_blocks(rows, weak.count), "Standard errors"))
    most = effort.TRACE.draws(rows)
    draws = np.empty((0, len(first)))
    while True:
        blocks = column_blocks(rows, min(effort.ROUND.draws(rows), most - len(draws)))
        tasks = list(zip(blocks, generator.spawn(len(blocks)), strict=True))
        draws = np.vstack([draws, *run(of_noise, tasks, "Standard errors")])
        trace = known + exact + draws.mean(axis=0)
        error = 2 * draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
        variance = np.maximum(first - 2 * trace, 2 * trace)
        if len(draws) >= most or (error <= PRECISION * variance).all():
            return trace


class _WeakModes:
    """The part of the noise that lies along the network's weakest modes (as in Hutch++)."""

    def __init__(self, smooth: SmoothNoise) -> None:
        self.smooth = smooth
        self.two_way = two_way = smooth.left_out.regression.two_way
        modes = two_way.solver.spectrum.weak_modes
        # On matches, and rotated so that the noise along each has variance one, independently.
        collapsed = two_way.design @ two_way.moved_by_firms(modes)
        values, vectors = np.linalg.eigh(collapsed.T @ scaled(smooth.of_matches, collapsed))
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
        return self.smooth.times(self.two_way.collapse.expand(collapsed))


def _from_heavy_tails(smooth: SmoothNoise, forms: Sequence[Form]) -> Floats:
    """var y squares each row's noise, so a form that holds it also needs their fourth cumulants."""
    added = np.zeros(len(forms))
    cumulants = None
    for row, form in enumerate(forms):
        if squared := [term for term in form.terms if isinstance(term, OutcomeVariance)]:
            cumulants = _fourth_cumulants(smooth) if cumulants is None else cumulants
            diagonal = np.zeros(len(cumulants))
            for term in squared:
                diagonal[term.rows] += form.terms[term] / term.total
            added[row] = max(np.einsum("r,r,r", diagonal, diagonal, cumulants), 0)
    return added


def _fourth_cumulants(smooth: SmoothNoise) -> Floats:
    left_out = smooth.left_out
    regression = left_out.regression
    residual = regression.two_way.collapse @ regression.fitted.residual
    by_match = smooth.of_matches, left_out.leverage, residual
    cumulants, reach = fourth_cumulants(Within(regression.blocks.whole), smooth.row, *by_match)
    return cumulants / reach.mean()
