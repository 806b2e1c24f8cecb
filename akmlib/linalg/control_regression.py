"""The least-squares γ of the controls, beside both sets of effects or an intercept alone.

This builds the `control_equations` for γ, and drops the columns that repeat others. Where the
effects absorb a part of the controls, many γ fit equally well. The one taken gives Xγ the least
variance over the rows, so that the effects are those of the average row, however the formula is
spelled.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask
from akmlib.errors import ConvergenceError
from akmlib.linalg.cells import CellMatrix, cross_products, indicator
from akmlib.linalg.collinearity import COLLINEAR, Conditioning, sweep
from akmlib.linalg.control_equations import (
    SOLVES_AT_ONCE,
    Columns,
    Equations,
    FewControls,
    ManyControls,
    RowBlock,
    Sample,
    cholesky_solve,
    net_of_firms,
)
from akmlib.linalg.solver import Solver
from akmlib.linalg.system import net_firm_totals
from akmlib.linalg.two_way import TwoWay
from akmlib.network import Network

MOST_DENSE = 4000
# A wide design's G is seldom well conditioned, and one digit less saves many passes.
WIDE_TOLERANCE = 1e-9
ABSORBED = "absorbed by the worker and firm effects"
REPEATED = "collinear with earlier controls"


@dataclass
class Coefficients:
    """γ, which is zero for the `dropped` columns.

    Each of `free` is a change of γ that the effects would absorb, and the `spare` columns are those
    without which there would be none. A fit beside the effects also has its `equations`, and the
    `squares` of its residuals.
    """

    values: Floats
    dropped: dict[int, str]
    free: list[Floats] = field(default_factory=list)
    spare: list[int] = field(default_factory=list)
    equations: Equations | None = None
    squares: float = 0.0


@dataclass(frozen=True, eq=False)
class ControlRegression:
    """Of a `sample`'s outcome on its design. With no `solver` there are no effects.

    Of `design` only the table is read, which shows the columns and the values that they take.
    """

    design: CellMatrix
    solver: Solver | None
    sample: Sample

    @property
    def absorbed(self) -> str:
        return ABSORBED if self.solver else "constant"

    def solve(self) -> Coefficients:
        """Of two collinear columns the later is dropped."""
        dropped: dict[int, str] = {}
        while True:
            conditioning = Conditioning.of(self.design, list(dropped))
            basis, repeated = conditioning.basis, conditioning.repeated
            solve = self.directly if basis.shape[1] <= MOST_DENSE else self.iteratively
            found = solve(conditioning)
            # A dropped column must not come back as a part of a later one: if so, start again.
            returned = basis[list(found.dropped.keys() - dropped.keys())] @ found.values
            dropped = found.dropped | dict.fromkeys(repeated, REPEATED) | dropped
            if not returned.any():
                free = [basis @ direction for direction in found.free]
                return replace(found, values=basis @ found.values, dropped=dropped, free=free)

    def directly(self, conditioning: Conditioning) -> Coefficients:
        solver = self.solver
        task = partial(_products_of, conditioning, self.sample.level, solver is not None)
        total, between, coupling = self.sample.in_blocks_of(self.design.table.shape[1] ** 2).add_up(
            task
        )
        total, within = self._about_means(total, between)
        width = len(total) - 1
        floor = COLLINEAR * total.diagonal()[:width]
        kept, factor = sweep(within[:width, :width], floor)
        absorbed = within.diagonal()[:width] <= floor
        values = np.zeros(width)
        if solver is None or not len(kept):
            values[kept] = cholesky_solve(factor, within[kept, -1])
            found = Coefficients(values, {})
        else:

            def equations_of(kept: Integers, factor: Floats) -> FewControls:
                pairs = np.ix_(kept, kept)
                columns = Columns(self.sample, conditioning, kept)
                return FewControls(
                    columns, solver.system, coupling[:, kept], within[pairs], total[pairs], factor
                )

            of_outcome = coupling[:, [-1]].toarray()[solver.system.order, 0], within[:, -1]
            try:
                found, suspects = _jointly(equations_of(kept, factor), *of_outcome)
            except ConvergenceError:
                suspects = kept
            if len(suspects):
                # Only the columns in a suspected dependence need to be cleared of firms one by one.
                left = net_of_firms(
                    solver.system,
                    coupling[solver.system.order][:, suspects],
                    within[np.ix_(suspects, suspects)],
                )
                absorbed[suspects] = left.diagonal() <= floor[suspects]
                gone = np.delete(suspects, sweep(left, floor[suspects])[0])
                kept = np.setdiff1d(kept, gone)
                factor = np.linalg.cholesky(within[np.ix_(kept, kept)])
                found = _jointly(equations_of(kept, factor), *of_outcome)[0]

        gone = np.setdiff1d(np.arange(width), kept)
        spare = self._spare(gone, absorbed, total[:width, :width], floor)
        gone = np.setdiff1d(gone, spare)
        found.dropped = {k: self.absorbed if absorbed[k] else REPEATED for k in gone.tolist()}
        if len(spare) and isinstance(equations := found.equations, FewControls):
            free = _free(equations, spare, absorbed, coupling, within[:width])
            neutral = equations.normalise(free, total[:width, :width])
            found.values = neutral @ found.values[kept]
            found.free = list(free.T)
            found.spare = spare.tolist()
        return found

    def _spare(self, gone: Integers, absorbed: Mask, total: Floats, floor: Floats) -> Integers:
        """Those that are `gone` only because of the effects, from a variable that is not."""
        if self.solver is None:
            return gone[:0]
        floor = floor.copy()
        for _, columns in self.design.groups:
            if absorbed[columns].all():
                floor[columns] = np.inf
        candidates = gone[total.diagonal()[gone] > floor[gone]]
        return np.intersect1d(candidates, sweep(total, floor)[0]) if len(candidates) else candidates

    def _about_means(self, total: Floats, between: Floats) -> tuple[Floats, Floats]:
        """The cross-products of (X, y) about their means: over all rows, and within workers."""
        width = self.design.table.shape[1]
        centred = total - np.outer(total[width], total[width]) / total[width, width]
        # A constant column is left with rounding error, which must not pass for variation.
        varies = centred.diagonal() > 1e-11 * total.diagonal()
        others = np.ix_(*[np.delete(np.arange(width + 2), width)] * 2)
        both = np.outer(varies, varies)
        within = total - between if self.solver else centred
        return (centred * both)[others], (within * both)[others]

    def iteratively(self, conditioning: Conditioning) -> Coefficients:
        """With too many columns to choose among, a random γ shows which are not identified."""
        width = self.design.table.shape[1]
        rows = self.sample.whole
        columns = Columns(self.sample, conditioning, np.arange(width))
        two_way = None if self.solver is None else TwoWay.of_rows(self.solver, rows.weights)
        equations = ManyControls(columns, two_way)
        outcome = rows.outcome - rows.outcome.mean()
        if rows.weights is not None:
            outcome *= np.sqrt(rows.weights)

        scale = np.sqrt(columns.squares())
        known = np.random.default_rng(0).uniform(1, 2, width) / np.where(scale > 0, scale, np.inf)
        rhs = np.column_stack([equations.net_totals(outcome), equations.times(known)])
        values, recovered = equations.solve(rhs, WIDE_TOLERANCE).T
        absorbed = np.abs(recovered) * scale < 1e-7
        missed = ~absorbed & (np.abs(recovered - known) * scale > 1e-3)
        found = Coefficients(
            np.where(absorbed, 0, values),
            dict.fromkeys(np.flatnonzero(absorbed).tolist(), self.absorbed),
            free=[np.where(missed, known - recovered, 0)] if missed.any() else [],
        )
        if two_way is not None and not absorbed.all():
            kept = replace(columns, kept=np.flatnonzero(~absorbed))
            found.equations = ManyControls(kept, two_way, is_singular=bool(missed.any()))
            residual = two_way.fit(outcome - columns.times(values)).residual
            found.squares = float(residual @ residual)
        return found


def _products_of(
    conditioning: Conditioning, level: float, with_effects: bool, block: RowBlock
) -> tuple[Floats, Floats, Any]:
    """What a block adds to the cross-products of (X, 1, y), to their part between workers, and to
    (R, r)."""
    network = block.network
    design = conditioning.applied(block.design)
    outcome = block.outcome - level
    weights = np.ones(len(outcome)) if block.weights is None else block.weights
    products = cross_products(design.table, design.cells, network.worker_rows, outcome, weights)
    return *products, _firm_totals(network, design, outcome, weights) if with_effects else 0


def _firm_totals(
    network: Network, design: CellMatrix, outcome: Floats, weights: Floats
) -> sparse.csr_array:
    """A stayer's deviations from their own mean sum to zero, so only movers count."""
    movers = network.movers
    cells = design.table.shape[0]
    rows = np.flatnonzero(np.repeat(network.is_mover, network.worker_rows))
    by_row = indicator(design.cells[:, rows].T, cells, weights[rows])
    start = by_row.indptr[np.concatenate([[0], np.cumsum(movers.count)])]
    by_match = sparse.csr_array((by_row.data, by_row.indices, start), (movers.matches, cells))
    moves = net_firm_totals(movers)
    last = sparse.csr_array((moves @ movers.sum_by_match(weights[rows] * outcome[rows]))[:, None])
    return sparse.hstack([moves @ (by_match @ design.table), last], "csr")


def _free(
    equations: FewControls,
    spare: Integers,
    absorbed: Mask,
    coupling: sparse.csr_array,
    within: Floats,
) -> Floats:
    """In each column: a spare control, less its fit on the kept ones beside the effects."""
    kept = equations.columns.kept
    free = np.zeros((len(within), len(spare)))
    free[spare, np.arange(len(spare))] = 1
    mixed = np.flatnonzero(~absorbed[spare])
    for first in range(0, len(mixed), SOLVES_AT_ONCE):
        block = mixed[first : first + SOLVES_AT_ONCE]
        firm_rhs = coupling[:, spare[block]].toarray()[equations.system.order]
        _, fitted = equations.solve_with_firms(firm_rhs, within[np.ix_(kept, spare[block])])
        free[np.ix_(kept, block)] = -fitted
    return free


def _jointly(
    equations: FewControls, firm_totals: Floats, products: Floats
) -> tuple[Coefficients, Integers]:
    """γ, and the columns that may be collinear with the firm effects.

    `products` has the outcome's cross-products within workers: with each column, then with itself.
    A second right-hand side is built from a known, random γ. The part of it that the solution
    misses is not identified.
    """
    kept = equations.columns.kept
    scale = np.sqrt(equations.within.diagonal())
    known = np.random.default_rng(0).uniform(1, 2, len(kept)) / scale
    firm, control = equations.solve_with_firms(
        np.column_stack([firm_totals, equations.coupling @ known]),
        np.column_stack([products[kept], equations.within @ known]),
    )
    values = np.zeros(len(products) - 1)
    values[kept], recovered = control.T
    squares = products[-1] - firm[:, 0] @ firm_totals - values @ products[:-1]
    found = Coefficients(values, {}, equations=equations if len(kept) else None, squares=squares)
    return found, kept[np.abs(recovered - known) * scale > 1e-7]
