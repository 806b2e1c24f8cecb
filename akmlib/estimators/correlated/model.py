"""The model at given variances θ.

The errors u + e have a covariance R that is diagonal plus one constant for each worker, so R⁻¹ has
a closed form. The state is T v, where the *unknowns* v stack every factor's h, every factor's g
(see `design.Root`) and γ. All but m are standard normal. So with N = FᵀR⁻¹F, the posterior mean of
v solves a ridge problem in which only m is unpenalised:

    (TᵀNT + I) v = TᵀFᵀR⁻¹y
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats
from akmlib.estimators.correlated.design import Design, Root
from akmlib.linalg.blocks import Entries, Product, as_block, whiten
from akmlib.linalg.conjugate_gradients import conjugate_gradients
from akmlib.linalg.dense import inverse
from akmlib.linalg.preconditioner import ApproximateCholesky
from akmlib.linalg.system import firm_links, laplacian, like_adjacency

# On so few unknowns, stopping early saves nothing and lets rounding show in the last digits.
FEW_UNKNOWNS = 200


class RandomEffects:
    """Its methods take blocks, with a row per match or unknown. If `exact`, solves are dense."""

    def __init__(self, design: Design, variances: Floats, exact: bool = False) -> None:
        network = design.network
        terms = design.terms
        self.design = design
        self.variances = variances
        self.exact = exact

        self.var_u = terms.in_u @ variances[design.of_terms]
        self.precision = 1 / (terms.known + terms.in_e @ variances[design.of_terms])  # of each e
        of_worker = network.sum_by_worker(self.precision)
        # Each match's weight in its worker's mean, and the precision of that mean, with u in it.
        self.in_mean = self.precision / of_worker[network.worker]
        self.mean_precision = 1 / (self.var_u + 1 / of_worker)

        movers = replace(network.movers, weight=self.precision[network.mover_matches])
        links = firm_links(movers, 1 / of_worker[network.is_mover])
        products = self._cross_products(links)
        self.root = design.layers.root(variances)
        to_state = _to_state(design, self.root)
        self.own_precision = _own_precision(design, self.root, products)
        self._to_state = Product.of(to_state)
        upper = Entries(products.row, products.col, products.data)
        self._products = Product(
            products.shape, upper, Entries(upper.column, upper.row, upper.value)
        )
        if exact:
            products = products + products.T
            penalty = sparse.diags_array(np.append(np.ones(design.unknowns - 1), 0))
            self.covariance = inverse(to_state.T @ products @ to_state + penalty)  # of v
            self.cross_products = products.tocsr()
        else:
            self._precondition = Preconditioner(
                design, self.root, to_state, links, self.mean_precision
            )

    def _cross_products(self, links: sparse.csr_array) -> sparse.coo_array:
        """Half of N, which is this plus its transpose.

        Changes within a career give a Laplacian in φ, and workers' means give the rest.
        """
        design = self.design
        network = design.network
        movers = network.movers

        # A mover's mean has these weights on each φ and on each a.
        scale = np.sqrt(self.mean_precision[network.is_mover])[movers.worker]
        shares = [self.in_mean[network.mover_matches], movers.time_share]
        means = [movers.matrix_of(scale * share) for share in shares[: design.layers.sides]]
        # A stayer's has a weight of one on a single firm's.
        of_stayers = network.sum_by_firm((self.mean_precision * ~network.is_mover)[network.worker])

        def product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
            return left.T.tocsr() @ right + sparse.diags_array(of_stayers)

        weighted = self.mean_precision[:, None] * design.covariates
        on_firms = like_adjacency(network, self.in_mean).T @ weighted
        with_slopes = design.parts(design.on_state(on_firms, weighted))
        with_firm, with_workforce, corner = map(sparse.coo_array, with_slopes)
        of_firms = product(means[0], means[0]) + laplacian(links, np.zeros(network.firms))
        if design.layers.sides == 1:
            return sparse.block_array(
                [[_half(of_firms), with_firm], [None, corner / 2]], format="coo"
            )
        blocks = [
            [_half(of_firms), product(means[0], means[1]), with_firm],
            [None, _half(product(means[1], means[1])), with_workforce],
            [None, None, corner / 2],
        ]
        return sparse.block_array(blocks, format="coo")

    def state(self, unknowns: Floats) -> Floats:
        """T v."""
        return self._to_state @ unknowns

    def on_unknowns(self, on_state: Floats) -> Floats:
        """Tᵀ`on_state`."""
        return self._to_state.T @ on_state

    def whiten(self, matches: Floats, overwrite: bool = False) -> Floats:
        """R⁻¹`matches`."""
        out = matches if overwrite else np.empty(matches.shape)
        return whiten(self.design.network.worker_start, self.precision, self.var_u, matches, out)

    def multiply(self, unknowns: Floats, out: Floats) -> None:
        """out = (TᵀNT + I) v."""
        self._to_state.T(self._products @ self.state(unknowns), out)
        out[:-1] += unknowns[:-1]

    def solve(self, rhs: Floats, tolerance: float) -> Floats:
        if self.exact:
            return self.covariance @ rhs
        if len(rhs) < FEW_UNKNOWNS:
            tolerance = min(tolerance, 1e-9)
        return conjugate_gradients(self.multiply, self._precondition, rhs, tolerance)

    def fit(self, outcomes: Floats, tolerance: float, guess: Floats | None = None) -> Floats:
        """The posterior mean of v. With a `guess` at v, both it and `outcomes` are net of that."""
        rhs = self.on_unknowns(self.design.totals(self.whiten(outcomes)))
        if guess is not None:
            rhs[:-1] -= guess[:-1]
        return self.solve(rhs, tolerance)

    def residual(self, outcomes: Floats, unknowns: Floats) -> Floats:
        """At the `fit`, this is P y = V⁻¹(y − m̂), where V is the covariance of the outcomes."""
        fitted = self.design.outcomes(self.state(unknowns))
        return self.whiten(np.subtract(outcomes, fitted, out=fitted), overwrite=True)

    def simulate(self, generator: np.random.Generator, width: int) -> tuple[Floats, Floats]:
        """Draws of v, with m = 0, and of each match's u + e."""
        network = self.design.network
        unknowns = generator.standard_normal((self.design.unknowns, width))
        unknowns[-1] = 0
        if self.design.layers.sides == 2:
            _turn(unknowns, self.root)
        # Only the covariance of u and e matters, and signs are far cheaper than normal draws.
        u = np.sqrt(self.var_u)[:, None] * signs(generator, network.workers, width)
        errors = signs(generator, network.matches, width) / np.sqrt(self.precision)[:, None]
        self.design.by_worker.T.add(u, errors)
        return unknowns, errors


def _half(symmetric: sparse.csr_array) -> sparse.csr_array:
    return sparse.triu(symmetric, 1, "csr") + sparse.diags_array(symmetric.diagonal() / 2)


def signs(generator: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(generator.bytes(rows * columns // 8 + 1), np.uint8))
    return 1 - 2 * bits[: rows * columns].view(np.int8).reshape(rows, columns)


def _turn(unknowns: Floats, root: Root) -> None:
    """Rotate each (h, g), so that one seed's state is continuous in Σ, even at s = 0."""
    factors = len(root.s)
    h = unknowns[:factors]
    g = unknowns[factors : 2 * factors]
    angle = np.arctan2(root.c, root.s + root.r)[:, None]
    h[:], g[:] = np.cos(angle) * h + np.sin(angle) * g, np.cos(angle) * g - np.sin(angle) * h


def _to_state(design: Design, root: Root) -> sparse.csr_array:
    """T."""
    loadings = design.layers.loadings

    def times(of_factors: Floats) -> sparse.csr_array:
        values = loadings.data * of_factors[loadings.indices]
        return sparse.csr_array((values, loadings.indices, loadings.indptr), loadings.shape)

    slopes = sparse.eye_array(design.covariates.shape[1], format="csr")
    if design.layers.sides == 1:
        return sparse.block_diag([times(root.s), slopes], "csr")
    blocks = [
        [times(root.s), None, None],
        [times(root.c), times(root.r), None],
        [None, None, slopes],
    ]
    return sparse.block_array(blocks, format="csr")


def _own_precision(design: Design, root: Root, products: sparse.coo_array) -> Floats:
    """The posterior precision of each firm's own h, given all other unknowns."""
    firms = design.network.firms
    s = root.s[:firms]
    c = root.c[:firms]
    diagonal = design.parts(2 * products.diagonal())
    precision = 1 + s**2 * diagonal.firm
    if design.layers.sides == 2:
        between_sides = products.diagonal(firms)[:firms]
        precision += 2 * s * c * between_sides + c**2 * diagonal.workforce
    return precision


class Preconditioner:
    """Near the inverse of TᵀNT + I. It changes only the speed of a solve.

    Let each worker's mean bear on their firms one at a time. A firm's g then drops out, and what is
    left for h is a Laplacian plus a diagonal. The *shared* unknowns (markets, trends and γ) raise
    firms' mean pay just as a firm's own h and g do. So each is paired with the change in h and g
    that best offsets it, which leaves the two kinds nearly uncorrelated.
    """

    def __init__(
        self,
        design: Design,
        root: Root,
        to_state: sparse.csr_array,
        links: sparse.csr_array,
        mean_precision: Floats,
    ) -> None:
        firms = design.network.firms
        factors = design.layers.factors
        sides = design.layers.sides
        s, c, r = (values[:firms] for values in root)
        # The precision with which its workers' means show a firm's pay, φ + a.
        seen = design.time_share.T @ mean_precision

        # The firms' own unknowns.
        self._h = slice(firms)
        self._g = slice(factors, factors + firms) if sides == 2 else None
        g_precision = 1 + r**2 * seen
        positive_s = np.maximum(s, 1e-7 * np.sqrt(design.var_outcome))
        excess = (1 + (s + c) ** 2 * seen / g_precision) / positive_s**2
        self._factor = ApproximateCholesky(links, excess)
        self._to_h = 1 / positive_s[:, None]
        self._g_variance = 1 / g_precision[:, None]
        self._g_on_h = (r * (s + c) * seen / g_precision)[:, None]

        # What each shared unknown adds to each firm's pay, and how its h and g would offset that.
        of_sides = [side * factors + np.arange(firms, factors) for side in range(sides)]
        self._shared = np.concatenate([*of_sides, np.arange(sides * factors, design.unknowns)])
        of_shared = to_state[:, self._shared]
        covariates = design.covariates
        firm_means = design.time_share.T @ (covariates * mean_precision[:, None]) / seen[:, None]
        state_to_pay = sparse.hstack([*[sparse.eye_array(firms)] * sides, firm_means], "csr")
        pay = state_to_pay @ of_shared
        h_precision = 1 + s**2 * links.sum(axis=1)
        pay_precision = seen / (1 + seen * (r**2 + (s + c) ** 2 / h_precision))
        self._pay = Product.of(pay)
        self._h_offset = (-pay_precision * (s + c) / h_precision)[:, None]
        self._g_offset = (-pay_precision * r)[:, None]

        # The precision of the shared unknowns: from the prior, moves, workers' covariates and pay.
        premium = of_shared[:firms]
        diagonal = 1 + (premium * (laplacian(links, np.zeros(firms)) @ premium)).sum(axis=0)
        within_firms = np.maximum(mean_precision @ covariates**2 - seen @ firm_means**2, 0)
        diagonal[-len(within_firms) :] += within_firms
        diagonal[-1] -= 1  # m has no prior
        scaled_pay = sparse.csc_array(sparse.diags_array(np.sqrt(pay_precision)) @ pay)
        self._inverse = Product.of(_block_inverse(scaled_pay, diagonal, factors - firms))

    def __call__(self, residual: Floats, out: Floats) -> None:
        residual = as_block(residual)
        out = as_block(out)
        h = self._h
        g = self._g

        on_pay = self._h_offset * residual[h]
        on_h = residual[h]
        if g:
            on_pay += self._g_offset * residual[g]
            on_h = on_h - self._g_on_h * residual[g]
        shared = self._inverse @ (residual[self._shared] + self._pay.T @ on_pay)
        out[self._shared] = shared
        pay = self._pay @ shared

        self._factor(self._to_h * on_h, out[h])
        out[h] *= self._to_h
        if g:
            out[g] = self._g_variance * residual[g] - self._g_on_h * out[h] + self._g_offset * pay
        out[h] += self._h_offset * pay


def _block_inverse(pay: sparse.csc_array, diagonal: Floats, markets: int) -> sparse.coo_array:
    """Of payᵀpay + `diagonal`, keeping only each market's 2 × 2 block and the block of γ."""
    of_slopes = pay[:, 2 * markets :].toarray()
    slopes = np.linalg.inv(of_slopes.T @ of_slopes + np.diag(diagonal[2 * markets :]))
    if not markets:
        return sparse.coo_array(slopes)
    h, g = np.split((pay.power(2).sum(axis=0) + diagonal)[: 2 * markets], 2)
    both = (pay[:, :markets] * pay[:, markets : 2 * markets]).sum(axis=0)
    determinant = h * g - both**2
    on_diagonal = np.append(g / determinant, h / determinant)
    off_diagonal = -both / determinant
    bands = [on_diagonal, off_diagonal, off_diagonal]
    pairs = sparse.diags_array(bands, offsets=[0, markets, -markets])
    return sparse.block_diag([pairs, slopes])
