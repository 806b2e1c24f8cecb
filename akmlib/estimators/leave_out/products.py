"""The two things that a sampling `variance` takes from the estimate's matrix C.

**The blocks B_gg** of each term, which the estimate itself does not need. Random signs give a
covariance's two parts the weights a and b, with A = E[abᵀ]. Their adjoints then have the mean
product B, at a solve or two for each probe.

**Cy**, for many terms at once:

    Cy = XS⁻Aβ̂ − (Dê + MDᵀy) / 2

Since M = I − XS⁻Xᵀ, one solve for each term serves both of its parts. The fit of y, and all else
that no term changes, is shared.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, column_blocks, inner, probe_columns, scaled
from akmlib.estimators import effort
from akmlib.estimators.leave_out.forms import (
    Covariance,
    Form,
    OutcomeVariance,
    RawVariance,
    Term,
    WithControls,
)
from akmlib.estimators.leave_out.smoothing import SmoothNoise
from akmlib.estimators.leave_out.units import Matches
from akmlib.linalg.matches import MatchSums


class Blocks(NamedTuple):
    """B_gg: the effects' B_ii for each match, and what the controls add, if they matter."""

    diagonal: Floats
    added: sparse.csr_array | None


class Probed(NamedTuple):
    """A term's `blocks` and, if they come from random probes, one draw of their `error`."""

    blocks: Blocks
    error: Blocks | None = None


def blocks_of_term(left_out: Matches, term: Covariance, generator: np.random.Generator) -> Probed:
    """The probes come in two halves: their sum is the estimate, and their difference its error."""
    regression = left_out.regression
    network = left_out.network
    layout = left_out.blocks if left_out.needs_control_blocks else None
    known = None if term.diagonal is None else term.diagonal.at(regression.influences.mean, network)
    if known is not None and layout is None:
        return Probed(Blocks(known, None))

    two_way = regression.two_way
    size = network.matches if layout is None else network.observations
    most = 2 * (effort.BLOCKS.draws(size) // 2)
    is_exact = len(term.share) <= most
    probes = probe_columns(generator, len(term.share), most)

    def adjoint(part: sparse.csr_array, columns: Floats) -> Floats:
        return two_way.design @ two_way.solve(term.root(part, columns), effort.FOR_PROBES)

    def summed(half: Floats) -> tuple[Floats, Floats]:
        diagonal = added = np.zeros(1)
        for block in column_blocks(size, half.shape[1]):
            left = adjoint(term.left, half[:, block])
            right = left if term.left is term.right else adjoint(term.right, half[:, block])
            diagonal = diagonal + np.einsum("mk,mk->m", left, right)
            if layout is not None:
                added = added + _added_by_controls(left_out, left, right)
        return diagonal, added

    def blocks(diagonal: Floats, added: Floats) -> Blocks:
        return Blocks(diagonal, None if layout is None else layout.matrix(added))

    (diagonal, added), (other_diagonal, other_added) = map(summed, np.array_split(probes, 2, 1))
    mean = blocks(diagonal + other_diagonal if known is None else known, added + other_added)
    if is_exact:
        return Probed(mean)
    difference = diagonal - other_diagonal if known is None else np.zeros(network.matches)
    return Probed(mean, blocks(difference, added - other_added))


def _added_by_controls(left_out: Matches, left: Floats, right: Floats) -> Floats:
    """What Tᵀ adds to the blocks of the product of two collapsed adjoints."""
    regression = left_out.regression
    layout = left_out.blocks
    assert layout is not None
    before = [regression.two_way.collapse.expand(left)]
    if right is not left:
        before.append(regression.two_way.collapse.expand(right))
    after = [regression.net_adjoint(values, effort.FOR_PROBES) for values in before]
    return layout.outer(after[0], after[-1]) - layout.outer(before[0], before[-1])


def blocks_with_controls(
    left_out: Matches, term: WithControls, generator: np.random.Generator
) -> Probed:
    """Zγ̂ = Σ z qᵀy over the controls' directions, so B = Σ a qᵀ, where aᵀy is the side's with z."""
    regression = left_out.regression
    network = left_out.network
    none = np.broadcast_to(0.0, network.matches)
    if not left_out.needs_control_blocks:
        return Probed(Blocks(none, None))
    layout, directions = left_out.blocks, regression.directions
    assert layout is not None and directions is not None

    def summed(half: Floats) -> Floats:
        added = np.zeros(1)
        for block in column_blocks(network.observations, half.shape[1]):
            direction = directions.along(half[:, block], effort.FINE)
            weights = regression.joint_adjoint(*term.against(direction.controls), effort.FOR_PROBES)
            added = added + layout.outer(weights, direction.residual)
        return added

    most = 2 * (effort.BLOCKS.draws(network.observations) // 2)
    probes = directions.coefficients @ probe_columns(generator, directions.count, most)
    one, other = map(summed, np.array_split(probes, 2, 1))
    mean = Blocks(none, layout.matrix(one + other))
    if directions.count <= most:
        return Probed(mean)
    return Probed(mean, Blocks(none, layout.matrix(one - other)))


class Outcome(NamedTuple):
    """y, as its `net` part and the `controls`' part, with a column for each of several."""

    net: Floats
    controls: Floats


class Products(Protocol):
    """A product is linear in the term, so a form's is a sum of its terms'."""

    def of(self, term: Term | None, blocks: Blocks | None) -> Any:
        """Cy for a term with these blocks of B. With no term, only what the blocks take away."""

    def square(self, product: Any) -> Floats:
        """(Cy)ᵀΩ̃(Cy), for each column."""

    def on_rows(self, product: Any) -> Floats:
        """Cy itself."""


def combined(form: Form, of_terms: dict[Term, Any]) -> Any:
    (term, coefficient), *others = form.terms.items()
    if coefficient == 1 and not others:
        return of_terms[term]
    total = coefficient * of_terms[term]
    for term, coefficient in others:
        total += coefficient * of_terms[term]
    return total


class OnRows:
    """The general case. `with_controls` applies Tᵀ to Cy."""

    def __init__(
        self, smooth: SmoothNoise, outcome: Outcome, tolerance: float, with_controls: bool
    ) -> None:
        self.smooth = smooth
        self.left_out = left_out = smooth.left_out
        self.two_way = left_out.regression.two_way
        self.net = net = outcome.net
        self.controls = outcome.controls
        self.tolerance = tolerance
        self.with_controls = with_controls
        self.effects, residual = self.two_way.fit(net, tolerance)
        # The effects' Dê and Dᵀy, but for the factor B_ii.
        self.of_residual = left_out.inflated_means @ residual
        self.of_outcome = left_out.inflated_means.T @ net
        self.misses = left_out.inflate(residual) if left_out.needs_control_blocks else None

    def of(self, term: Term | None, blocks: Blocks | None) -> Floats:
        if isinstance(term, RawVariance):
            return term.times(self.net + self.controls)
        if isinstance(term, OutcomeVariance):
            return self._net_adjoint(term.times(self.net))
        assert blocks is not None
        if isinstance(term, WithControls):
            on_effects, on_controls = term.times(self.effects, self.controls)
            on_net = self._corrected(on_effects, blocks) - on_controls
            return on_controls + self._net_adjoint(on_net)
        weights = 0.0 if term is None else term.times(self.effects)
        return self._net_adjoint(self._corrected(weights, blocks))

    def _net_adjoint(self, product: Floats) -> Floats:
        if not self.with_controls:
            return product
        return self.left_out.regression.net_adjoint(product, self.tolerance)

    def _corrected(self, weights: Floats | float, blocks: Blocks) -> Floats:
        diagonal = self.two_way.collapse.repeat(blocks.diagonal)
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


@dataclass(frozen=True)
class Collapsed:
    """Cy = Uᵀ`g` − `diagonal` h + `multiple` v, in the notation of `OnMatches`."""

    g: Floats
    diagonal: Floats
    multiple: float = 0.0

    def __rmul__(self, factor: float) -> "Collapsed":
        return Collapsed(factor * self.g, factor * self.diagonal, factor * self.multiple)

    def __add__(self, other: "Collapsed") -> "Collapsed":
        multiple = self.multiple + other.multiple
        return Collapsed(self.g + other.g, self.diagonal + other.diagonal, multiple)


class OnMatches:
    """The same, faster for many forms, with no controls and at most one variance of the outcome.

    Let U collapse rows to matches, by their loadings u, and let h be the part of Cy that B_ii
    multiplies. For a covariance of the effects, Cy = Uᵀg − B_ii h. Only g and B_ii depend on the
    term, and both have a value for each match. The outcome's variance has its own Cy, called v. A
    square then needs only uᵀΩ̃u, uᵀΩ̃h, hᵀΩ̃h and the like for each match, which serve every form.
    """

    def __init__(
        self, smooth: SmoothNoise, outcome: Outcome, tolerance: float, total: OutcomeVariance | None
    ) -> None:
        rows = OnRows(smooth, outcome, tolerance, with_controls=False)
        self.two_way = two_way = rows.two_way
        self.tolerance = tolerance
        self.effects = rows.effects
        self.controls = outcome.controls
        self.of_outcome = two_way.collapse @ rows.of_outcome
        self.h = rows.of_residual
        self.h += rows.of_outcome
        self.h /= 2
        del rows

        def by_match(one: Floats, other: Floats) -> Floats:
            """The sums of their products, for each column."""
            pairs = zip(one.T, other.T, strict=True)
            return np.transpose(
                [MatchSums(two_way.network.count, np.ascontiguousarray(a)) @ b for a, b in pairs]
            )

        with_noise = smooth.times(self.h)
        self.u_u = smooth.of_matches
        self.u_h = two_way.collapse @ with_noise
        self.h_h = by_match(with_noise, self.h)
        if total is not None:
            is_raw = isinstance(total, RawVariance)
            self.v = total.times(outcome.net + outcome.controls if is_raw else outcome.net)
            self.h_v = by_match(with_noise, self.v)
            del with_noise
            with_noise = smooth.times(self.v)
            self.u_v = two_way.collapse @ with_noise
            self.v_v = inner(self.v, with_noise)

    def of(self, term: Term | None, blocks: Blocks | None) -> Collapsed:
        if isinstance(term, OutcomeVariance):
            return Collapsed(np.zeros(self.u_h.shape), np.zeros(len(self.u_h)), 1.0)
        assert blocks is not None
        design = self.two_way.design
        weights = design.T @ scaled(blocks.diagonal / 2, self.of_outcome)
        if isinstance(term, WithControls):
            weights += term.against(self.controls)[0] / 2  # Zγ is known here
        elif term is not None:
            weights += term.times(self.effects)
        return Collapsed(design @ self.two_way.solve(weights, self.tolerance), blocks.diagonal)

    def square(self, product: Collapsed) -> Floats:
        g = product.g
        diagonal = product.diagonal
        square = np.einsum("m,mk,mk->k", self.u_u, g, g)
        square -= 2 * np.einsum("m,mk,mk->k", diagonal, g, self.u_h)
        square += np.einsum("m,m,mk->k", diagonal, diagonal, self.h_h)
        if product.multiple:
            with_v = inner(g, self.u_v) - np.einsum("m,mk->k", diagonal, self.h_v)
            square += 2 * product.multiple * with_v + product.multiple**2 * self.v_v
        return square

    def on_rows(self, product: Collapsed) -> Floats:
        diagonal = self.two_way.network.on_rows(product.diagonal)
        values = self.two_way.collapse.expand(product.g) - scaled(diagonal, self.h)
        return values + product.multiple * self.v if product.multiple else values
