"""C times a block of outcomes, for many terms at once.

    Cy = XS⁻Aβ̂ − (Dê + MDᵀy) / 2,      D_g = B_gg M_gg⁻¹

Since M = I − XS⁻Xᵀ, one solve for each term serves both of its parts. The fit of y, and all else
that no term changes, is shared.
"""

from typing import Protocol

import numpy as np

from akmlib.arrays import Floats, inner, scaled
from akmlib.estimators.leave_out.forms import Form, OutcomeVariance, Term
from akmlib.estimators.leave_out.smoothing import SmoothNoise
from akmlib.estimators.leave_out.term_blocks import Blocks


class Products(Protocol):
    """A product is an array that is linear in the term, so a form's is a sum of its terms'."""

    def of(self, term: Term | None, blocks: Blocks | None) -> Floats:
        """Cy for a term with these blocks of B. With no term, only what the blocks take away."""

    def square(self, product: Floats) -> Floats:
        """(Cy)ᵀΩ̃(Cy), for each column."""

    def on_rows(self, product: Floats) -> Floats:
        """Cy itself."""


def combined(form: Form, of_terms: dict[Term, Floats]) -> Floats:
    (term, coefficient), *others = form.terms.items()
    if coefficient == 1 and not others:
        return of_terms[term]
    total = coefficient * of_terms[term]
    for term, coefficient in others:
        total += coefficient * of_terms[term]
    return total


class OnRows:
    """The general case. `net` is net of any controls, and `carried` sends Cy back through them."""

    def __init__(self, smooth: SmoothNoise, net: Floats, tolerance: float, carried: bool) -> None:
        self.smooth = smooth
        self.left_out = left_out = smooth.left_out
        self.two_way = left_out.regression.two_way
        self.net = net
        self.tolerance = tolerance
        self.carried = carried
        self.effects, residual = self.two_way.fit(net, tolerance)
        self.misses = left_out.inflate(residual)
        # The effects' Dê and Dᵀy, but for the factor B_ii.
        self.of_residual = left_out.means @ self.misses
        self.of_outcome = left_out.inflate(left_out.means @ net)

    def of(self, term: Term | None, blocks: Blocks | None) -> Floats:
        if isinstance(term, OutcomeVariance):
            product = term.times(self.net)
        else:
            assert blocks is not None
            product = self._corrected(0.0 if term is None else term.times(self.effects), blocks)
        return self.left_out.regression.carry(product, self.tolerance) if self.carried else product

    def _corrected(self, weights: Floats | float, blocks: Blocks) -> Floats:
        diagonal = self.left_out.network.on_rows(blocks.diagonal)
        of_residual = scaled(diagonal, self.of_residual)
        of_outcome = scaled(diagonal, self.of_outcome)
        if blocks.added is not None:
            of_residual += blocks.added @ self.misses
            of_outcome += self.left_out.inflate(blocks.added @ self.net)
        product = self.two_way.adjoint(
            weights + self.two_way.totals(of_outcome) / 2, self.tolerance
        )
        of_outcome += of_residual
        of_outcome /= 2
        product -= of_outcome
        return product

    def square(self, product: Floats) -> Floats:
        return inner(product, self.smooth.times(product))

    def on_rows(self, product: Floats) -> Floats:
        return product


class OnMatches:
    """The same, several times faster, for covariances of the effects with no controls.

    Then Cy = Uᵀg − B_ii h, where only g and B_ii depend on the term, and both have a value for each
    match. A product holds g, with B_ii as a last column. For the loadings u, its square is

        Σ  g² uᵀΩ̃u − 2 g B_ii uᵀΩ̃h + B_ii² hᵀΩ̃h

    and the three sums by match, `u_u`, `u_h` and `h_h`, serve every term.
    """

    def __init__(self, smooth: SmoothNoise, outcome: Floats, tolerance: float) -> None:
        rows = OnRows(smooth, outcome, tolerance, carried=False)
        self.two_way = rows.two_way
        self.tolerance = tolerance
        self.effects = rows.effects
        self.of_outcome = self.two_way.collapse @ rows.of_outcome
        self.h = (rows.of_residual + rows.of_outcome) / 2
        del rows

        with_noise = smooth.times(self.h)
        self.u_u = smooth.of_matches
        self.u_h = self.two_way.collapse @ with_noise
        with_noise *= self.h
        self.h_h = self.two_way.network.sum_by_match(with_noise)

    def of(self, term: Term | None, blocks: Blocks | None) -> Floats:
        assert blocks is not None and not isinstance(term, OutcomeVariance)
        design = self.two_way.design
        weights = design.T @ scaled(blocks.diagonal / 2, self.of_outcome)
        if term is not None:
            weights += term.times(self.effects)
        return np.column_stack(
            [design @ self.two_way.solve(weights, self.tolerance), blocks.diagonal]
        )

    def square(self, product: Floats) -> Floats:
        g = product[:, :-1]
        diagonal = product[:, -1]
        return (
            np.einsum("m,mk,mk->k", self.u_u, g, g)
            - 2 * np.einsum("m,mk,mk->k", diagonal, g, self.u_h)
            + np.einsum("m,m,mk->k", diagonal, diagonal, self.h_h)
        )

    def on_rows(self, product: Floats) -> Floats:
        diagonal = self.two_way.network.on_rows(product[:, -1])
        return self.two_way.collapse.expand(product[:, :-1]) - scaled(diagonal, self.h)
