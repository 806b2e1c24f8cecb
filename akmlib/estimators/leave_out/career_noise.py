"""Ω̃ for the standard errors when a whole worker is left out:  Ω̃_g = e_g e_gᵀ + κ̃_g u uᵀ.

Within a career the noise may have any pattern, so it is not smoothed. The worker's own residual
stands for it, scaled up to  e_g ≈ M_gg^(−½) ê_g,  as in a standard error clustered by worker.

No residual shows κ, the variance of the worker's mean noise. κ̃ is what independent rows would give,
plus what *lasts*. Movers show that: their first and last rows, in different jobs, differ by more
than two of their rows usually do. What even those two share is taken to go on fading as it does
within long jobs. Whatever never fades counts as the worker's effect.
"""

import numpy as np

from akmlib.arrays import Floats, Integers, Mask, random_signs, scaled
from akmlib.estimators.leave_out.careers import CareerNoise
from akmlib.estimators.leave_out.lasting import FEWEST_REPEATS, Excess
from akmlib.estimators.leave_out.smoothing import rank_bins
from akmlib.estimators.leave_out.within import ratio
from akmlib.linalg.careers import CareerCovariance
from akmlib.linalg.matches import MatchSums
from akmlib.network.graph import add_runs

# Slower fading, over a third of a job, cannot be told from a worker's effect.
SLOWEST_FADING = 0.75


class SmoothCareers:
    """`residual` is e, and `of_mean` is κ̃.

    `own_squares` and `own_means` are each e_r² and κ̂, less their mean among similar workers.
    """

    def __init__(self, noise: CareerNoise) -> None:
        self.noise = noise
        self.units = noise.units
        network = self.units.network
        weights = self.units.regression.panel.weights
        rows = network.worker_rows
        self.residual = _rescaled(rows, self.units.residual, noise.misses)

        squares = self.residual**2
        kind, row_kind = rows, np.repeat(rows, rows)
        if weights is not None:
            bins = round(network.workers ** (1 / 4))
            kind = bins * kind + rank_bins(network.worker_degree / rows, bins)
            row_kind = bins * row_kind + rank_bins(weights, bins)
        self.own_squares = squares - _means(row_kind, squares)
        usual = _means(kind, noise.of_mean)
        self.own_means = noise.of_mean - usual

        spread = _sums(rows, squares)
        employer = self.units.regression.solver.employer
        job = network.firm if employer is None else employer[network.firm]
        self._lasting, self._lasting_se = _lasting(self, job)
        self.of_mean = usual.clip(0) * ratio(spread, _means(kind, spread))
        self.of_mean += network.worker_degree * self._lasting.clip(0)

    def times(self, values: Floats) -> Floats:
        parts = self.residual, self.residual, self.noise.loading, self.of_mean
        return CareerCovariance(self.units.network.worker_rows, *parts) @ values

    def draw(self, generator: np.random.Generator, signs: Floats) -> Floats:
        """Noise with the covariance Ω̃, in which each worker's residual has these `signs`."""
        rows = self.units.network.worker_rows
        means = scaled(np.sqrt(self.of_mean), random_signs(generator, *signs.shape))
        noise = MatchSums(rows, self.residual).expand(signs)
        noise += MatchSums(rows, self.noise.loading).expand(means)
        return self._steadied(noise)

    def _steadied(self, noise: Floats) -> Floats:
        """Along the network's weakest modes, a few draws get just the covariance that Ω̃ has."""
        two_way = self.units.regression.two_way
        modes = two_way.solver.spectrum.weak_modes[:, : noise.shape[1]]
        if not modes.size:
            return noise
        modes = two_way.predict(two_way.moved_by_firms(modes))
        values, vectors = np.linalg.eigh(modes.T @ self.times(modes))
        along = modes.T @ noise
        left, _, right = np.linalg.svd(along, full_matrices=False)
        root = vectors * np.sqrt(values.clip(0) * noise.shape[1]) @ vectors.T
        return noise + modes @ (root @ left @ right - along)

    def excess(self, weight: Floats | None = None) -> Excess:
        """Over rows at which the workers have this `weight`, or over all."""
        weight = self.units.network.worker_degree if weight is None else weight
        return Excess(float(np.average(self._lasting, weights=weight)), self._lasting_se)


def _rescaled(rows: Integers, residual: Floats, misses: Floats) -> Floats:
    """The point between ê and ẽ whose square is êᵀẽ, which spares a root of each M_gg.

    It is exact if one direction has all the leverage, and to first order if each has a little.
    """
    further = misses - residual
    along = _sums(rows, residual * further).clip(0)
    step = ratio(along, along + np.sqrt(along**2 + along * _sums(rows, further**2)))
    return residual + np.repeat(step, rows) * further


class _Times:
    """How far each career's first and last rows differ, and whether each job's rows have an order.

    Rows that share a job and a period are sorted by pay, so all of them stand for that time.
    """

    def __init__(
        self, noise: Floats, period: Integers, job_start: Integers, rows: Integers
    ) -> None:
        is_new = np.append(True, np.diff(period) != 0)
        is_new[job_start] = True
        self.is_ordered = np.logical_and.reduceat(is_new, job_start)
        start = np.flatnonzero(is_new)
        count = np.diff(start, append=len(noise))

        order = period[start].astype(np.int64) * len(start) + np.arange(len(start))
        careers = np.searchsorted(start, np.cumsum(rows) - rows)
        first, last = (
            end.reduceat(order, careers) % len(start) for end in (np.minimum, np.maximum)
        )
        ends = np.array([first, last])
        means, squares = (_sums(count, each)[ends] / count[ends] for each in (noise, noise**2))
        self.at_ends = squares.mean(axis=0) - means.prod(axis=0)
        self.span = (period[start[last]] - period[start[first]]).clip(1).astype(float)
        first_job, last_job = np.searchsorted(job_start, start[ends], side="right")
        self.is_apart = first_job != last_job


def _lasting(smooth: SmoothCareers, job: Integers) -> tuple[Floats, float]:
    """For each worker: the variance of a row's noise, less the part that their own rows show."""
    network = smooth.units.network
    panel = smooth.units.regression.panel
    rows = network.worker_rows
    weights = np.ones(network.observations) if panel.weights is None else panel.weights
    noise = smooth.residual / np.sqrt(weights)
    in_career = _squares(rows, noise) / (rows - 1)

    is_new_job = np.append(True, (np.diff(network.worker) != 0) | (np.diff(job) != 0))
    job_start = network.row_start[is_new_job]
    job_rows = np.diff(job_start, append=network.observations)
    owner = network.worker[is_new_job]
    repeats = rows - np.bincount(owner)
    in_job = ratio(np.bincount(owner, _squares(job_rows, noise)), repeats)
    is_mover = repeats < rows - 1

    # Long careers reach further apart, and rows of little weight may be far noisier.
    time = _Times(noise, panel.period, job_start, rows)
    precision = rows / _sums(rows, 1 / weights)
    across, across_se = _mean(time.at_ends - in_career, precision * time.span**2, time.is_apart)

    across += _still_fading(noise, job_start, job_rows, precision[owner] * time.is_ordered)

    # A stayer's rows miss a job's own shock too. With no long job of a mover's, stayers' must do.
    if repeats[is_mover].sum() >= FEWEST_REPEATS:
        shock, shock_se = _mean(in_career - in_job, precision * repeats, is_mover)
    else:
        of_movers, of_stayers = (_mean(in_career, precision, k) for k in (is_mover, ~is_mover))
        shock = of_movers[0] - of_stayers[0]
        shock_se = float(np.hypot(of_movers[1], of_stayers[1]))
    stayers = 1 - np.average(is_mover, weights=network.worker_degree)
    return across + shock * ~is_mover, float(np.hypot(across_se, stayers * shock_se))


def _still_fading(noise: Floats, first: Integers, rows: Integers, weight: Floats) -> float:
    """Rows differ more as they lie further apart. The rises yet to come are a geometric series."""
    is_long = (rows > 3) & (weight > 0)
    if np.count_nonzero(is_long) < FEWEST_REPEATS:
        return 0.0
    first, span = first[is_long], rows[is_long] - 1
    last = first + span

    def apart(lag: Integers) -> float:
        squares = (noise[first] - noise[first + lag]) ** 2 + (noise[last] - noise[last - lag]) ** 2
        return np.average(squares, weights=weight[is_long] * span**2.0) / 4

    earlier, later = np.diff([apart(span - steps * (span // 3)) for steps in (2, 1, 0)])
    if min(earlier, later) <= 0:
        return 0.0
    rate = min(later / earlier, SLOWEST_FADING)
    return later * rate / (1 - rate)


def _mean(values: Floats, weight: Floats, among: Mask) -> tuple[float, float]:
    """Over some workers, with its standard error."""
    if not (weight := weight * among).any():
        return 0.0, 0.0
    share = weight / weight.sum()
    mean = float(np.sum(share * values))
    return mean, float(np.sqrt(np.sum((share * (values - mean)) ** 2)))


def _sums(sizes: Integers, values: Floats) -> Floats:
    totals = np.empty(len(sizes))
    add_runs(sizes, values, totals)
    return totals


def _squares(sizes: Integers, values: Floats) -> Floats:
    """Of each run of rows, about its own mean."""
    return MatchSums(sizes, values) @ values - _sums(sizes, values) ** 2 / sizes


def _means(kind: Integers, values: Floats) -> Floats:
    return ratio(np.bincount(kind, values), np.bincount(kind))[kind]
