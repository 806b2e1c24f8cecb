"""How much each row weighs in the coefficients of some columns X, in any combination of them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from akmlib.arrays import Floats, Integers
from akmlib.data import Panel
from akmlib.estimators.leave_out.sums import sums_by
from akmlib.linalg import FirmSystem
from akmlib.linalg.blocks import add_rows
from akmlib.linalg.cells import indicator
from akmlib.linalg.control_equations import SOLVES_AT_ONCE
from akmlib.linalg.system import net_firm_totals
from akmlib.runtime.parallel import run_all

BLOCK = 400_000  # values of X held at once, which fit in the cache
TOLERANCE = 1e-8
WORST_CONDITION = 1e6  # at which cross-products still give the leverages to nine digits


class Leverages:
    """Q, an orthonormal basis of √w X less all that is fitted beside it, made in blocks of rows.

    That is both sets of effects if `joint`, and else a constant. Row k of `coefficients` turns
    Qᵀ√w y into γ_k, up to its scale. `of_rows` has the squared length of each row of Q.
    """

    def __init__(self, panel: Panel, design: sparse.csr_array, joint: bool) -> None:
        network = panel.network
        rows, width = design.shape
        self.panel = panel
        self.design = design
        self.weights = np.ones(rows) if panel.weights is None else panel.weights
        self.is_weighted = panel.weights is not None
        self.worker = network.on_rows(network.worker)
        self.firm = network.on_rows(network.firm)
        self.worker_rows = network.worker_rows
        self.first_row = np.cumsum(self.worker_rows) - self.worker_rows
        self.mean = self.weights @ design / self.weights.sum()
        self.firm_part = self._fitted_by_firms(panel) if joint else None

        blocks = self._blocks(np.arange(network.workers))
        self.inverse = solve_triangular(self._root(blocks), np.eye(width))
        self.coefficients = self.inverse / np.linalg.norm(self.inverse, axis=1, keepdims=True)
        self.of_rows = np.concatenate(run_all(self._lengths, blocks, "Check", threads=True))

    @property
    def on_coefficients(self) -> Floats:
        """Turns a row of `scores` into that unit's part in each coefficient."""
        covariance = self.inverse @ self.inverse.T
        return np.vstack([covariance, -self.mean @ covariance])

    def scores(self, values: Floats) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Each worker's and each firm's total of [X 1], times these values less their mean."""
        network = self.panel.network
        weighted = self.weights * (values - np.average(values, weights=self.weights))
        rows = np.arange(len(values) + 1, dtype=np.int32)
        of_match = sparse.csr_array((weighted, rows[:-1], np.append(network.row_start, rows[-1])))
        totals = [of_match @ self.design, sparse.csr_array(network.sum_by_match(weighted)[:, None])]
        by_match = sparse.hstack(totals, "csr")
        return sums_by(network.worker).tocsr() @ by_match, sums_by(network.firm).tocsr() @ by_match

    def fitted(self, values: Floats) -> Floats:
        """By X beside a constant, and less the constant's own part."""
        centred = values - np.average(values, weights=self.weights)
        return self.design @ (
            self.inverse @ (self.inverse.T @ ((self.weights * centred) @ self.design))
        )

    def residual(self) -> Floats:
        """That of the panel's net outcome, from both sets of effects."""
        network = self.panel.network
        outcome = self.panel.outcome
        total = network.sum_by_match(self.weights * outcome)
        totals = network.sum_by_worker(total), network.sum_by_firm(total)
        worker, firm = self.system.effects(*totals, TOLERANCE)
        return outcome - worker[self.worker] - firm[self.firm]

    @cached_property
    def system(self) -> FirmSystem:
        return FirmSystem(self.panel.network)

    def suspects(self, units: Integers, limit: Floats) -> Iterator[tuple[Floats, int]]:
        """Each unit whose rows' leverages add up to over its limit, with a root of their QᵀQ."""
        totals = np.bincount(units, self.of_rows)
        for unit in sorted(np.flatnonzero(totals > limit), key=lambda unit: -totals[unit]):
            products = np.zeros_like(self.inverse)
            for workers in self._blocks(np.unique(self.worker[units == unit])):
                is_own = units[self._rows_of(workers)] == unit
                products += _gram(self._rows(workers)[is_own] @ self.inverse)
            values, vectors = np.linalg.eigh(products)
            yield (vectors * np.sqrt(values.clip(0))).T, int(unit)

    def _root(self, blocks: list[Integers]) -> Floats:
        """The triangle R of a QR of all the rows."""
        parts = run_all(lambda own: _gram(self._rows(own)), blocks, "Check", threads=True)
        products = np.sum(parts, axis=0)
        scale = np.sqrt(products.diagonal())
        if scale.all() and np.linalg.cond(products / np.outer(scale, scale)) < WORST_CONDITION:
            return np.linalg.cholesky(products).T
        # Far slower, but cross-products would lose all that year³ adds to year².
        triangles = run_all(lambda own: _triangle(self._rows(own)), blocks, "Check", threads=True)
        return _triangle(np.vstack(triangles))

    def _fitted_by_firms(self, panel: Panel) -> Floats:
        """The firm effects of each column of X. Only movers bear on them."""
        network = panel.network
        movers = network.movers
        rows = np.flatnonzero(network.is_mover[self.worker])
        of_match = indicator(
            movers.on_rows(np.arange(movers.matches))[:, None], movers.matches, self.weights[rows]
        )
        totals = (net_firm_totals(movers) @ (of_match.T @ self.design[rows])).tocsc()
        system = self.system

        def solve(first: int) -> Floats:
            return system.solve(totals[:, first : first + SOLVES_AT_ONCE].toarray("C"), TOLERANCE)

        starts = range(0, totals.shape[1], SOLVES_AT_ONCE)
        return np.hstack(run_all(solve, starts, "Check", threads=True))

    def _blocks(self, workers: Integers) -> list[Integers]:
        rows = int(self.worker_rows[workers].sum())
        return np.array_split(workers, min(1 + rows * self.design.shape[1] // BLOCK, len(workers)))

    def _rows_of(self, workers: Integers) -> Integers:
        counts = self.worker_rows[workers]
        shift = self.first_row[workers] - (np.cumsum(counts) - counts)
        return np.repeat(shift, counts) + np.arange(counts.sum())

    def _rows(self, workers: Integers) -> Floats:
        """All the rows of these workers, before they are made orthonormal."""
        rows = self._rows_of(workers)
        weights = self.weights[rows]
        values = self.design[rows].toarray()
        if self.firm_part is None:
            values -= self.mean
        else:
            each = np.arange(len(rows))
            own = np.repeat(np.arange(len(workers)), self.worker_rows[workers])
            share = weights / np.bincount(own, weights)[own]
            less = -np.ones(len(rows))
            add_rows(each, less, self.firm[rows], self.firm_part, values)
            means = np.zeros((len(workers), values.shape[1]))
            add_rows(own, share, each, values, means)
            add_rows(each, less, own, means, values)
        if self.is_weighted:
            values *= np.sqrt(weights)[:, None]
        return values

    def _lengths(self, workers: Integers) -> Floats:
        q = self._rows(workers) @ self.inverse
        return np.einsum("ik,ik->i", q, q)


def _gram(values: Floats) -> Floats:
    return values.T @ values


def _triangle(values: Floats) -> Floats:
    return np.asarray(np.linalg.qr(values, "r"))
