"""The controls' normal equations, once both sets of effects are taken out:  G γ = c,  G = ZᵀMZ.

Z holds the controls, and M turns an outcome into its residual from the effects. These equations
give γ̂, and whatever asks how γ̂'s error spreads solves them again with another c.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers, inner, probe_columns, random_signs, scaled
from akmlib.linalg.blocks import Product
from akmlib.linalg.cells import CellMatrix, CellRows, cross_products
from akmlib.linalg.collinearity import Conditioning
from akmlib.linalg.conjugate_gradients import conjugate_gradients
from akmlib.linalg.system import FirmSystem
from akmlib.linalg.two_way import TwoWay
from akmlib.network import Network

TOLERANCE = 1e-10
# The size of γ̂'s error is needed only roughly: this many probes, solved this loosely.
ROUGH_PROBES = 8
ROUGH = 1e-2
# Where it takes no more values than this, each control gets a solve and no probe is drawn.
CHEAP = 200_000
SOLVES_AT_ONCE = 16
JITTER = 1e-8


class ControlError(NamedTuple):
    """Roughly what γ̂'s error adds to N var μ̂ and to N var φ̂, for noise of variance one."""

    worker: float
    firm: float


class RowBlock(Protocol):
    """The rows of some whole workers."""

    @property
    def network(self) -> Network: ...

    @property
    def design(self) -> CellMatrix: ...

    @property
    def outcome(self) -> Floats: ...

    @property
    def weights(self) -> Floats | None: ...


class Sample(Protocol):
    """Rows that are met a block at a time, as `data.blocks` gives them, or else as a `whole`."""

    @property
    def level(self) -> float: ...

    @property
    def whole(self) -> RowBlock: ...

    def in_blocks_of(self, rows: int) -> "Sample": ...

    def add_up(self, task: Callable) -> Any: ...


@dataclass(frozen=True, eq=False)
class Columns:
    """Z: the `kept` columns of a `sample`'s design, conditioned, centred and times √w.

    With a normalisation, Z is all of its columns times `neutral`, which the effects cannot tell
    from that.
    """

    sample: Sample
    conditioning: Conditioning
    kept: Integers
    neutral: Floats | None = None

    @cached_property
    def design(self) -> CellMatrix:
        return self.conditioning.applied(self.sample.whole.design)

    @property
    def weights(self) -> Floats:
        whole = self.sample.whole
        return np.ones(whole.network.observations) if whole.weights is None else whole.weights

    @property
    def width(self) -> int:
        return len(self.kept)

    def times(self, coefficients: Floats) -> Floats:
        of_cells = self.design.table @ self.on_all(coefficients)
        return self._rows @ (of_cells - self._centring(of_cells))

    def totals(self, outcome: Floats) -> Floats:
        """Zᵀy."""
        of_cells = self._rows.totals(outcome)
        level = of_cells.sum(axis=0) / self._cell_weight.sum()
        centred = of_cells - np.multiply.outer(self._cell_weight, level)
        return self.of_kept(self.design.table.T @ centred)

    def of_kept(self, totals: Floats) -> Floats:
        """Z's totals, from those of all the conditioned columns."""
        return totals[self.kept] if self.neutral is None else self.neutral.T @ totals

    def in_formula(self, coefficients: Floats) -> Floats:
        """The same coefficients, for the columns as the formula has them."""
        return self.conditioning.basis @ self.on_all(coefficients)

    def products_within(self, sizes: Integers) -> Floats:
        """ZᵀZ, less its part between the runs of rows that have these sizes."""
        weights = self.weights
        total, between = cross_products(self._table, self.design.cells, sizes, weights, weights)
        return (total - between)[: self.width, : self.width]

    def products_of_sums(self, member: Integers, factor: Floats) -> Floats:
        """Σ_g `factor`_g t_g t_gᵀ, where t_g is Σ w z over the rows that are a `member` of g."""
        by_group = sparse.csr_array((self.weights, (member, np.arange(len(member)))))
        sums = by_group @ self.design.rows()
        size = by_group.sum(axis=1)
        mean = sums.sum(axis=0) / size.sum()
        with_mean = np.outer(sums.T @ (factor * size), mean)
        products = (sums.T @ sparse.diags_array(factor) @ sums).toarray() - with_mean - with_mean.T
        products += factor @ size**2 * np.outer(mean, mean)
        columns = self.on_all(np.eye(self.width))
        return columns.T @ products @ columns

    def products_in_groups(self) -> sparse.csc_array:
        """The cross-products within each group of terms, and then with a constant for each."""
        constants = [np.ones((cells.stop - cells.start, 1)) for cells, _ in self.design.groups]
        columns = sparse.hstack([self._table, sparse.block_diag(constants)], "csr")
        return sparse.csc_array(columns.T @ sparse.diags_array(self._cell_weight) @ columns)

    def on_all(self, coefficients: Floats) -> Floats:
        """The same coefficients, for all the conditioned columns."""
        if self.neutral is not None:
            return self.neutral @ coefficients
        values = np.zeros((self.conditioning.basis.shape[0], *coefficients.shape[1:]))
        values[self.kept] = coefficients
        return values

    def squares(self) -> Floats:
        """Σ w z² for each column, not centred."""
        return self._table.power(2).T @ self._cell_weight

    def _centring(self, of_cells: Floats) -> Floats:
        """A row has one cell in each group, so taking the cells' mean from each centres it."""
        return np.einsum("c,c...", self._cell_weight, of_cells) / self._cell_weight.sum()

    @cached_property
    def _table(self) -> sparse.csr_array:
        return self.design.table[:, self.kept]

    @cached_property
    def _rows(self) -> CellRows:
        return self.design.cell_rows(self.sample.whole.weights)

    @cached_property
    def _cell_weight(self) -> Floats:
        return self._rows.totals(self._rows.root)


class FewControls:
    """With cross-products at hand. Taking out worker means leaves the system

        [ L   R ] [φ]   [ r ]       L   the firm Laplacian
        [ Rᵀ  H ] [γ] = [ c ]       H   the controls' cross-products `within` workers
                                    R   their firm totals, net of worker means: the `coupling`

    so G = H − RᵀL⁻R. Firms explain little of what varies within workers, so conjugate gradients
    that know L and H solve this at about the cost of one more fit, however many controls there are.
    `total` holds the cross-products about the mean, and `factor` is H's Cholesky factor.
    """

    def __init__(
        self,
        columns: Columns,
        system: FirmSystem,
        coupling: sparse.csr_array,
        within: Floats,
        total: Floats,
        factor: Floats,
    ) -> None:
        self.columns = columns
        self.system = system
        self.coupling = coupling[system.order]
        self._times_coupling = Product.of(self.coupling)
        self.within = within
        self.total = total
        self.between = total - within
        self.factor = factor

    def normalise(self, free: Floats, total: Floats) -> Floats:
        """Clear each column of the `free` directions, and return the matrix that does so.

        `total` has the cross-products of all the design's columns. G stays as it is.
        """
        kept = self.columns.kept
        with_free = free.T @ total
        neutral = -free @ np.linalg.solve(with_free @ free, with_free[:, kept])
        neutral[kept, np.arange(len(kept))] += 1
        self.columns = replace(self.columns, neutral=neutral)
        self.total = neutral.T @ total @ neutral
        return neutral

    def solve(self, rhs: Floats, tolerance: float = TOLERANCE) -> Floats:
        """G⁻¹c."""
        no_firms = np.zeros((self.coupling.shape[0], *rhs.shape[1:]))
        return self.solve_with_firms(no_firms, rhs, tolerance)[1]

    def solve_with_firms(
        self, firm_rhs: Floats, control_rhs: Floats, tolerance: float = TOLERANCE
    ) -> tuple[Floats, Floats]:
        """(φ, γ) from (r, c), with the firms in the system's order."""
        firms = slice(len(firm_rhs))
        controls = slice(len(firm_rhs), None)

        def multiply(x: Floats, out: Floats) -> None:
            self.system.multiply(x[firms], out[firms])
            self._times_coupling.add(x[controls], out[firms])
            out[controls] = self._times_coupling.T @ x[firms] + self.within @ x[controls]

        def precondition(residual: Floats, out: Floats) -> None:
            self.system.precondition(residual[firms], out[firms])
            out[controls] = cholesky_solve(self.factor, residual[controls])

        rhs = np.concatenate([firm_rhs, control_rhs])
        solution = conjugate_gradients(multiply, precondition, rhs, tolerance)
        return solution[firms], solution[controls]

    def basis(self) -> Floats:
        """Γ with ΓΓᵀ = G⁻¹, so that MZΓ is orthonormal. It takes a solve for each control."""
        from scipy.linalg import solve_triangular

        net = net_of_firms(self.system, self.coupling, self.within)
        return solve_triangular(np.linalg.cholesky(net), np.eye(len(net)), lower=True).T

    def error(self) -> ControlError:
        """tr(G⁻¹K), where γᵀKγ is what the effects take up of an error γ.

        With CCᵀ = H and probes z, that is the mean of (G⁻¹Cz)ᵀ K (C⁻ᵀz). The workers take up an
        error's mean over their career, and also offset whatever their firms take up.
        """
        firms, width = self.coupling.shape
        is_cheap = width * (firms + width) <= CHEAP
        probes = probe_columns(np.random.default_rng(0), width, width if is_cheap else ROUGH_PROBES)
        no_firms = np.zeros((firms, probes.shape[1]))
        left_firm, left = self.solve_with_firms(no_firms, self.factor @ probes, ROUGH)
        right = cholesky_solve(self.factor, self.factor @ probes)
        right_firm = -self.system.solve_in_order(self.coupling @ right, ROUGH)

        degree = self.system.network.firm_degree[self.system.order]
        right_firm -= np.einsum("j,jk", degree, right_firm) / degree.sum()
        firm = abs(inner(left_firm, scaled(degree, right_firm)).sum())
        return ControlError(worker=abs(inner(left, self.between @ right).sum()) + firm, firm=firm)


@dataclass(frozen=True, eq=False)
class ManyControls:
    """With too many columns for cross-products, G is applied by a pass over the rows.

    With no `two_way` there are no effects. Where γ is not identified, conjugate gradients find the
    one that is least in their preconditioner's norm. That is the sum of the variances of each group
    of terms, so this normalisation does not depend on a formula's spelling either.
    """

    columns: Columns
    two_way: TwoWay | None
    is_singular: bool = False

    def solve(self, rhs: Floats, tolerance: float = TOLERANCE) -> Floats:
        """G⁻c. If G is singular, the part of c that no γ can give is removed first."""
        if self.is_singular:
            possible = self._iterate(self.times(self._norm.solve(rhs)), tolerance)
            rhs = self._norm.times(possible)
        return self._iterate(rhs, tolerance)

    def times(self, coefficients: Floats) -> Floats:
        """Gγ."""
        return self.net_totals(self.columns.times(coefficients))

    def net_totals(self, outcome: Floats) -> Floats:
        """ZᵀMy."""
        if self.two_way is None:
            return self.columns.totals(outcome)
        return self.columns.totals(self.two_way.fit(outcome).residual)

    @cached_property
    def _norm(self) -> "_GroupVariances":
        return _GroupVariances(self.columns)

    def error(self) -> ControlError:
        """From one draw of noise, which is enough with so many columns."""
        assert self.two_way is not None
        network = self.two_way.network
        noise = random_signs(np.random.default_rng(0), network.observations, 1)[:, 0]
        coefficients = self._iterate(self.net_totals(noise), ROUGH)
        effects = self.two_way.fit(self.columns.times(coefficients)).effects
        worker, firm = np.split(effects, [network.workers])
        return ControlError(
            worker=network.total * float(np.cov(worker, aweights=network.worker_degree, ddof=0)),
            firm=network.total * float(np.cov(firm, aweights=network.firm_degree, ddof=0)),
        )

    def _iterate(self, rhs: Floats, tolerance: float) -> Floats:
        def multiply(x: Floats, out: Floats) -> None:
            out[:] = self.times(x)

        def precondition(residual: Floats, out: Floats) -> None:
            out[:] = self._norm.solve(residual)

        return conjugate_gradients(multiply, precondition, rhs, tolerance)


class _GroupVariances:
    """The centred cross-products within each group of terms. They stay sparse beside a constant."""

    def __init__(self, columns: Columns) -> None:
        from scipy.sparse.linalg import splu

        products = columns.products_in_groups()
        diagonal = products.diagonal()
        # A column may be empty, or repeat others.
        ridge = np.where(diagonal > 0, JITTER * diagonal, 1)
        ridge[columns.width :] = 0
        products = sparse.csc_array(products + sparse.diags_array(ridge))
        self._factor = splu(products, diag_pivot_thresh=0)
        self._own = products[: columns.width, : columns.width]
        self._sums = products[: columns.width, columns.width :]
        self._weight = diagonal[-1]

    def times(self, values: Floats) -> Floats:
        return self._own @ values - self._sums @ (self._sums.T @ values) / self._weight

    def solve(self, rhs: Floats) -> Floats:
        constants = np.zeros((self._sums.shape[1], *rhs.shape[1:]))
        return self._factor.solve(np.concatenate([rhs, constants]))[: len(rhs)]


Equations = FewControls | ManyControls


def net_of_firms(system: FirmSystem, coupling: sparse.csr_array, within: Floats) -> Floats:
    """G = H − RᵀL⁻R, with the firms of R in the system's order."""
    net = within.copy()
    by_column = coupling.tocsc()
    for first in range(0, len(net), SOLVES_AT_ONCE):
        block = slice(first, first + SOLVES_AT_ONCE)
        net[:, block] -= coupling.T @ system.solve_in_order(by_column[:, block].toarray("C"))
    return net


def cholesky_solve(factor: Floats, rhs: Floats) -> Floats:
    from scipy.linalg import cho_solve

    return cho_solve((factor.T, False), rhs, check_finite=False) if len(factor) else rhs
