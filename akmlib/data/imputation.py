"""Pay above a ceiling, drawn from a normal two-way model by Gibbs sampling:

    y = (x − x̄_i)γ + x̄_i δ + μ_i + φ_j + s_jt + m_ij + u,        μ_i = ν̄_i + e_i

x holds the periods and any controls, and x̄_i is its mean over worker i's rows. So γ comes from
changes within careers, as it does beside fixed effects. Firm j has a premium φ_j and a workforce
ν_j, which are correlated, and ν̄_i is the mean of ν over the worker's rows. Without ν the model
would deny sorting, and the imputed rows would show too little of it. The worker's own e, the
firm's shock s in period t, the match's m and the noise u are independent. Every row counts alike,
whatever its weight. Pay that is skewed, and not yet in logs, is drawn in logs.

A sweep draws the variances, the firms, the capped rows, s, γ and δ. `sweeps` has its loops.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers, inner
from akmlib.data import sweeps
from akmlib.data.capped import Capped
from akmlib.data.periods import runs_of
from akmlib.data.rows import Rows
from akmlib.data.sweeps import Layout, Staff, Variances
from akmlib.errors import ConvergenceError, InputError
from akmlib.linalg import FirmSystem
from akmlib.linalg.cells import CellMatrix, cross_products
from akmlib.linalg.collinearity import Conditioning
from akmlib.linalg.control_regression import MOST_DENSE
from akmlib.network import Network
from akmlib.penalties import Penalties

SEED = 20130801
DRAWS = 16  # the panel's own, and the further ones
WARM_UP = 24  # sweeps
SPACINGS = 3, 6, 12, 24, 48  # sweeps between draws, in each run until one is steady
# A run is steady if its halves differ by no more than so many standard deviations of its sweeps,
# plus this share of the variance of pay.
STEADY_IN_SD = 1.5
STEADY = 0.001
MOST_CAPPED = 0.5
MOST_PERIODS = 200  # thinner ones share a level
FEWEST_ROWS = 20  # behind a period's level, or a variance
WIDEST_LOG = 2  # no log of pay has a larger standard deviation
LEAST_VARIANCE = 1e-6  # as a share of that of recorded pay


def imputed(panel: Rows, controls: CellMatrix | None) -> tuple[Floats, Capped]:
    """The completed outcome, and the capped rows with their further draws."""
    capped = panel.capped
    assert capped is not None
    recorded = capped.filled(panel.raw_outcome, 0)
    _require_enough(panel, capped)
    rows = np.flatnonzero(capped.rows)
    order = _breaking_ties(panel, capped, controls)
    table, cells = _design(panel, controls)
    cells[:, rows] = cells[:, rows[order]]

    takes_logs = not panel.roles.log and _is_in_money(recorded)
    pay = np.log(recorded) if takes_logs else recorded
    chain = Chain(panel.network, (pay - pay.mean()) / pay.std(), rows, table, cells)
    draws = _settled_draws(chain)
    draws[:, order] = pay.std() * draws
    if takes_logs:
        draws = capped.recorded * np.expm1(draws)
    return capped.filled(recorded, draws[-1]), replace(capped, further=draws[:-1])


def _require_enough(panel: Rows, capped: Capped) -> None:
    if capped.rows.mean() > MOST_CAPPED:
        raise InputError(
            "Over half of the rows are capped, so the results would be the imputation's and not "
            "the data's. Check any condition in --top-coded, or use a sample with lower pay."
        )
    if panel.observations - panel.workers < FEWEST_ROWS:
        raise InputError(
            "Too few workers are seen twice to tell their effects from noise, so top-coded pay "
            "cannot be imputed. Add years, or give --top-coded keep."
        )


def _is_in_money(pay: Floats) -> bool:
    """Whether it is too wide to be a log, and its lower half looks more normal in logs."""
    if pay.min() <= 0 or pay.std() < WIDEST_LOG:
        return False
    levels = [0.05, 0.25, 0.5]
    quantiles = np.quantile(pay, levels)

    def share_of_tail(values: Floats) -> float:
        return (values[1] - values[0]) / max(values[2] - values[0], 1e-300)

    normal = share_of_tail(np.array([NormalDist().inv_cdf(level) for level in levels]))
    return abs(share_of_tail(np.log(quantiles)) - normal) < abs(share_of_tail(quantiles) - normal)


def _settled_draws(chain: "Chain") -> Floats:
    for _ in range(WARM_UP):
        chain.sweep()
    draws = np.empty((DRAWS, len(chain.excess)))
    for spacing in SPACINGS:
        trace = []
        for draw in draws:
            trace += [chain.sweep() for _ in range(spacing)]
            draw[:] = chain.excess
        halves = np.reshape(trace, (2, len(trace) // 2, -1))
        drift = np.ptp(halves.mean(axis=1), axis=0)
        if np.all(drift <= STEADY + STEADY_IN_SD * halves.std(axis=1).mean(axis=0)):
            return draws
    raise ConvergenceError(
        "The imputation of top-coded pay has not settled, so the data say too little of pay above "
        "the cap. Leave out any period, or merge any level of a control, that is nearly all capped."
    )


def _breaking_ties(panel: Rows, capped: Capped, controls: CellMatrix | None) -> Integers:
    """An order of the capped rows that owes nothing to the source's. Only tied rows move."""
    rows = np.flatnonzero(capped.rows)
    match = np.searchsorted(panel.network.row_start, rows, side="right")
    keys = [capped.recorded, panel.period[rows], match]
    if panel.weights is not None:
        keys.insert(0, panel.weights[rows])
    if controls is not None:
        any_slopes = np.random.default_rng(0).random(controls.table.shape[1])
        keys.insert(0, controls.at(rows).times(any_slopes))
    return np.lexsort(keys)


def _design(panel: Rows, controls: CellMatrix | None) -> tuple[sparse.csr_array, Integers]:
    """The table of X, whose entries are about 1 in size, and each row's cells: first its period."""
    level = runs_of(panel.rows_by_period, max(panel.observations // MOST_PERIODS, FEWEST_ROWS))
    level = level[panel.period]
    table = sparse.eye_array(level.max() + 1, format="csr")
    cells = level.astype(np.uint32)[None]
    if controls is None:
        return table, cells
    if controls.table.shape[1] > MOST_DENSE:
        raise InputError(
            f"Pay can be imputed with up to {MOST_DENSE:,} controls. Use coarser categories."
        )
    own = Conditioning.of(controls).applied(controls).table
    own.eliminate_zeros()
    filled = np.bincount(own.indices, minlength=own.shape[1])
    own.data *= np.sqrt(filled[own.indices] / own.power(2).sum(axis=0)[own.indices])
    of_controls = controls.cells.astype(np.uint32) + np.uint32(table.shape[0])
    return sparse.block_diag([table, own], "csr"), np.vstack([cells, of_controls])


class Slopes:
    """γ or δ. A standard normal prior keeps finite a level whose rows are all capped."""

    def __init__(self, products: Floats) -> None:
        sizes, self.axes = np.linalg.eigh(products)
        self.sizes = sizes.clip(0)
        self.values = np.zeros(len(sizes))

    def step(self, totals: Floats, variance: float, random: np.random.Generator) -> Floats:
        """To a fresh draw, from the residuals' `totals` for each column."""
        precision = self.sizes / variance + 1
        slope = (totals / variance - self.values) @ self.axes
        noise = random.standard_normal(len(totals)) @ self.axes
        step = self.axes @ (slope / precision + noise / np.sqrt(precision))
        self.values += step
        return step


class Shocks:
    """s, for each `cell` of a firm and a period. Without it, imputed premiums could not drift."""

    def __init__(self, network: Network, period: Integers) -> None:
        firm = network.on_rows(network.firm).astype(np.int64)
        self.cell = pd.factorize(firm * (int(period.max()) + 1) + period)[0].astype(np.uint32)
        self.rows = np.bincount(self.cell)
        self.values = np.zeros(len(self.rows))
        self.variance = 0.0

    def step(self, totals: Floats, noise: float, random: np.random.Generator) -> Floats:
        """To a fresh draw, from each cell's total of u. The variance is drawn as the others are."""
        means = self.values + totals / self.rows
        precision = 1 / (self.variance + noise / self.rows)
        errors = random.standard_normal(len(means))
        # Large cells say most of the variance, so each counts by its precision.
        surplus = inner(precision, precision * means**2 - errors**2)
        self.variance = max(self.variance + float(surplus / inner(precision, precision)), 0.0)

        trust = self.variance / (self.variance + noise / self.rows)
        values = random.normal(trust * means, np.sqrt(self.variance * (1 - trust)))
        step, self.values = values - self.values, values
        return step


class Chain:
    """The sampler's state, for an outcome of variance 1 that is capped in some `rows`.

    `firms` has φ and ν in its columns, and `excess` is how far each capped row is above its cap.
    """

    def __init__(
        self,
        network: Network,
        outcome: Floats,
        rows: Integers,
        table: sparse.csr_array,
        cells: Integers,
    ) -> None:
        self.network = network = replace(network, weight=None)
        self.table, self.cells = table, cells
        self.layout, self.staff = _layout(network, rows)
        self.random = np.random.Generator(np.random.SFC64([SEED, len(outcome), len(rows)]))
        self.caps = outcome[rows]
        self.net = outcome
        self.excess = np.zeros(len(rows))
        self.means, self.fitted = np.zeros((2, network.matches))
        self.own = np.zeros(network.workers)
        self.careers = np.zeros((network.workers, 3))
        self.firms = np.zeros((network.firms, 2))

        sizes, width = network.worker_rows, table.shape[1]
        total, between = cross_products(table, cells, sizes, outcome, np.ones(len(outcome)))
        self.within = Slopes((total - between)[:width, :width])
        between = cross_products(table, cells, sizes, outcome, np.repeat(1 / sizes, sizes))[1]
        self.between = Slopes(between[:width, :width])
        self.shocks = Shocks(network, cells[0]) if cells[0].any() else None
        self._start()

    def _start(self) -> None:
        """From a ridge fit of recorded pay, since sweeps are slow to cross a thin link."""
        network = self.network
        self.variances = Variances(worker=0.5, match=0.0, noise=0.1)
        self.own = network.sum_by_worker(network.sum_by_match(self.net)) / network.worker_rows
        self._draw_slopes()
        totals = network.count * self.means
        system = FirmSystem(network, Penalties(worker=0.01, firm=1))
        worker, firm = system.effects(
            network.sum_by_worker(totals), network.sum_by_firm(totals), 1e-3
        )
        staff = network.sum_by_firm(worker[network.worker])
        self.firms[:, 0] = firm
        self.firms[:, 1] = staff / (np.diff(self.staff.first) + 5)

    def sweep(self) -> Floats:
        """Returns what must settle: the variances, and what the imputation adds to that of pay."""
        self._draw_variances()
        self._draw_firms()
        state = self.means, self.careers, self.firms, self.variances
        sweeps.draw_pay(
            self.layout, *state, self.net, self.excess, self.fitted, self.own, self.random
        )
        self._draw_shocks()
        self._draw_slopes()

        rows = self.network.observations
        added = np.sum(self.excess * (self.excess + 2 * self.caps)) / rows
        return np.array([added, self.excess.sum() / rows, *self.variances])

    def _draw_variances(self) -> None:
        """Each is the one at which its standardised squares equal a draw of their χ².

        The effects are integrated out of those. Drawn from the effects, a small variance would
        hardly move.
        """
        network, chi2 = self.network, self.random.chisquare
        worker, match, noise = self.variances
        within, within_slope, between, between_slope = self._sum_careers()
        repeats = network.observations - network.matches
        moves = network.matches - network.workers
        if min(repeats, moves) >= FEWEST_ROWS:
            noise = self.squares / chi2(repeats)
            match += (within / chi2(moves) - 1) * moves / within_slope
        else:  # nothing tells a match's effect from the noise
            noise = (self.squares + noise * within) / chi2(repeats + moves)
        worker += (between / chi2(network.workers) - 1) * network.workers / between_slope
        self.variances = Variances(
            max(worker, LEAST_VARIANCE), max(match, 0.0), max(noise, LEAST_VARIANCE)
        )

    def _sum_careers(self) -> tuple[float, float, float, float]:
        return sweeps.sum_careers(self.layout, self.means, self.firms, self.variances, self.careers)

    def _draw_firms(self) -> None:
        """The mean and precision of (φ, ν) come first. The precision is Wishart."""
        count, random = len(self.firms), self.random
        centre = self.firms.mean(axis=0)
        spread = self.firms - centre
        root = np.linalg.cholesky(np.linalg.inv(spread.T @ spread + 0.02 * np.eye(2)))
        bartlett = np.diag(np.sqrt(random.chisquare([count + 2, count + 1])))
        bartlett[1, 0] = random.standard_normal()
        root = root @ bartlett
        centre += np.linalg.solve(root.T, random.standard_normal(2)) / np.sqrt(count)

        self._sum_careers()
        state = self.means[self.staff.match], self.careers, self.variances
        sweeps.draw_firms(self.staff, *state, centre, root @ root.T, self.firms, random)

    def _draw_shocks(self) -> None:
        if (shocks := self.shocks) is None:
            return
        totals = np.zeros(len(shocks.rows))
        sweeps.sum_by_cell(self.layout, shocks.cell, self.net, self.fitted, totals)
        step = shocks.step(totals, self.variances.noise, self.random)
        sweeps.subtract_by_cell(shocks.cell, step, self.net)

    def _draw_slopes(self) -> None:
        totals = np.zeros((self.table.shape[0], 2))
        sweeps.sum_residuals(self.layout, self.cells, self.net, self.fitted, self.own, totals)
        of_noise, of_workers = (self.table.T @ totals).T
        within = self.within.step(of_noise, self.variances.noise, self.random)
        between = self.between.step(of_workers, self.variances.worker, self.random)
        steps = self.table @ np.column_stack([within, between])
        self.squares = sweeps.subtract(self.layout, self.cells, steps, self.net, self.means)


def _layout(network: Network, capped: Integers) -> tuple[Layout, Staff]:
    first_row = np.append(network.row_start, network.observations).astype(np.int32)
    first_capped = np.searchsorted(capped, first_row).astype(np.int32)
    share = network.time_share
    layout = Layout(network.worker_start, first_row, first_capped, capped, network.firm, share)
    order = np.argsort(network.firm, kind="stable")
    first = np.searchsorted(network.firm[order], np.arange(network.firms + 1))
    return layout, Staff(first, order, network.worker[order], network.count[order], share[order])
