"""Ω̃: the leave-out estimates of the noise, averaged over similar units.

One unit's σ̂² is unbiased but wild, and often negative. Standard errors need products of two, so
they use means over classes, which is simpler than KSS's splitting of the sample. A row's noise is
split into a part of its own and a *shock* that the rows of its match share:

    Ω̃_m = diag(σ̃²_row) + σ̃²_shock u uᵀ,      u = √(w / d), the rows' loadings

Ω̃ comes from `smoothed_noise` and from nowhere else. `sums` need it only for stayers' shocks, since
Ω̂ enters their variance linearly. `noise` borrows it where controls leave a unit no residual. The
classes are in `_within_matches` and `_of_movers`, and the averaging is in `_smooth`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from akmlib.arrays import Floats, Integers, Mask, random_signs, scaled
from akmlib.estimators.leave_out.units import Matches
from akmlib.linalg.matches import MatchCovariance

# A group's own level of noise is pulled towards everybody's, as if by this many more rows.
PRIOR_ROWS = 10


@dataclass(frozen=True, eq=False)
class SmoothNoise:
    """`row` is the variance of each row's own part, and `shock` that of each match's, collapsed.

    `own_parts` is `from_rows` before any smoothing. It is zero for a match of one row.
    """

    left_out: Matches
    row: Floats
    shock: Floats
    own_parts: Floats

    def times(self, values: Floats) -> Floats:
        collapse = self.left_out.regression.two_way.collapse
        return MatchCovariance(collapse.count, collapse.loading, self.row, self.shock) @ values

    @property
    def from_rows(self) -> Floats:
        """What the rows' own parts add to the variance of each match's collapsed outcome."""
        return _match_means(self.left_out, self.row)

    @cached_property
    def of_matches(self) -> Floats:
        """σ̃² of each match's collapsed outcome."""
        return self.from_rows + self.shock

    @property
    def of_units(self) -> Floats:
        """For each row, σ̃² of the unit that it is left out with."""
        of_matches = self.left_out.network.on_rows(self.of_matches)
        return np.where(self.left_out.network.on_rows(self.left_out.is_whole), of_matches, self.row)

    @property
    def stayers_shocks(self) -> Floats:
        return self.shock * ~self.left_out.is_whole

    def without_stayers_shocks(self) -> Self:
        return replace(self, shock=self.shock * self.left_out.is_whole)

    def draw(self, generator: np.random.Generator, columns: int) -> Floats:
        """Noise with the covariance Ω̃, in each column."""
        shocks = scaled(np.sqrt(self.shock), random_signs(generator, len(self.shock), columns))
        noise = scaled(np.sqrt(self.row), random_signs(generator, len(self.row), columns))
        noise += self.left_out.regression.two_way.collapse.expand(shocks)
        return noise


def smoothed_noise(left_out: Matches, groups: Integers | None = None) -> SmoothNoise:
    """`groups` numbers each row's group, if groups may differ in how noisy they are."""
    network = left_out.network
    start = np.ones(network.observations) if groups is None else _profile(left_out, groups)
    row, row_estimates = _within_matches(left_out, start)
    own_parts = _match_means(left_out, row_estimates)
    if not left_out.by_match:
        is_moving = network.on_rows(network.is_mover[network.worker])
        row[is_moving] = _of_movers(left_out, start)[0]
        return SmoothNoise(left_out, row, np.zeros(network.matches), own_parts)

    movers = network.mover_matches
    total, estimates = _of_movers(left_out, start)
    excess = estimates - own_parts[movers]
    shock = _shock_variance(left_out, excess) * network.match_weight

    # A mover's shock is what their rows' own parts leave of the total. If nothing is left, the
    # total is the better measured of the two for what follows, so the parts shrink to fit it.
    from_rows = _match_means(left_out, row)[movers]
    shock[movers] = np.maximum(total - from_rows, 0)
    shrinkage = np.ones(network.matches)
    shrinkage[movers] = ratio(np.minimum(total, from_rows), from_rows)
    return SmoothNoise(left_out, row * network.on_rows(shrinkage), shock, own_parts)


def _within_matches(left_out: Matches, start: Floats) -> tuple[Floats, Floats]:
    """Each row's own variance, smoothed and as estimated, by leaving it out of its match's mean.

    Classes are by mover or stayer, by the match's length, and by weight. A lone row gets zero.
    """
    regression = left_out.regression
    network = left_out.network
    weights = regression.panel.weights
    is_repeated = network.on_rows(network.count > 1)
    left = np.where(is_repeated, 1 - regression.two_way.loading**2, 0)
    estimates = regression.outcome * ratio(left_out.deviations(), left)
    lost = np.zeros(1) if left_out.controls is None else ratio(left_out.controls.within, left)

    moves = network.is_mover[network.worker]
    classes = [network.on_rows(2 * network.count + moves)]
    if weights is not None:
        bins = rank_bins(weights, round(len(weights) ** (1 / 4)))
        classes.append(2 * bins + network.on_rows(moves))
    smooth = _smooth(estimates, lost, start * is_repeated, classes, weights)
    return smooth, estimates + lost * smooth


def _of_movers(left_out: Matches, start: Floats) -> tuple[Floats, Floats]:
    """σ² of each mover's unit, smoothed and as estimated. Classes are by P_ii, B_ii and weight."""
    regression = left_out.regression
    network = left_out.network
    movers = network.movers
    influence = regression.influences.mean
    is_moving = network.on_rows(network.is_mover[network.worker])

    def by_unit(of_rows: Floats) -> Floats:
        moving = of_rows[is_moving]
        return movers.sum_by_match(moving) if left_out.by_match else moving

    def part_of_match(of_matches: Floats) -> Floats:
        return of_matches if left_out.by_match else share * movers.on_rows(of_matches)

    share = by_unit(regression.two_way.loading**2)
    estimates = by_unit(regression.outcome * (left_out.means @ left_out.misses())) / share
    lost = np.zeros(1)
    if left_out.controls is not None:
        lost = by_unit(left_out.controls.lost_by_row) / share

    # With m^(1/3) cells for m units, both the cells and the units in each grow with the sample.
    bins = round(len(share) ** (1 / 6))
    leverage = rank_bins(part_of_match(1 - influence.unexplained), bins)
    dispersion = rank_bins(part_of_match(influence.dispersion), bins)
    weight = part_of_match(movers.match_weight)
    classes = [bins * leverage + dispersion, rank_bins(weight, bins)]
    row_weight = weight / movers.count if left_out.by_match else weight
    start = by_unit(regression.two_way.loading**2 * start) / share
    smooth = _smooth(estimates, lost, start, classes, row_weight)
    return smooth, estimates + lost * smooth


def _shock_variance(left_out: Matches, excess: Floats) -> float:
    """τ², the variance of a shock that a match's rows share, for use with stayers.

    No data tell a stayer's shock from their own effect. So τ² is taken from the movers' matches of
    two rows or more, where σ̂² has an `excess` of d τ² over the rows' own parts.
    """
    movers = left_out.network.movers
    # Weighting by M_ii quiets the matches whose leave-out estimate is wildest.
    weight = left_out.regression.influences.mean.unexplained * (movers.count > 1)
    return max(weight @ excess / (weight @ movers.match_weight), 0) if weight.any() else 0.0


def _profile(left_out: Matches, groups: Integers) -> Floats:
    """For each row, how much wages vary within matches in its group, relative to all groups."""
    groups = np.asarray(groups, np.intp)
    squares = np.bincount(groups, left_out.deviations() ** 2)
    freedom = np.bincount(groups, 1 - left_out.regression.two_way.loading**2)
    if not squares.any():
        return np.ones(len(groups))
    relative = squares * freedom.sum() / squares.sum()
    return ((relative + PRIOR_ROWS) / (freedom + PRIOR_ROWS))[groups]


def _smooth(
    estimates: Floats, lost: Floats, start: Floats, classes: list[Integers], weights: Floats | None
) -> Floats:
    """`start` times one factor for each way of classing, raked once to the classes' means.

    An estimate has the mean σ² (1 − `lost`). Heavier rows count more, as they do in the result.
    """
    importance = 1.0 if weights is None else weights
    smooth = start
    for member in classes:
        wanted = np.bincount(member, importance * estimates).clip(0)
        found = np.bincount(member, importance * (1 - lost) * smooth)
        smooth = smooth * ratio(wanted, found)[member]
    return smooth


def rank_bins(values: Floats, bins: int, among: Mask | slice = slice(None)) -> Integers:
    """Bins of equal numbers `among` some values. Those that differ by rounding alone share one."""
    edges = np.quantile(values[among], np.arange(1, bins) / bins, method="lower")
    edges = edges + 1e-9 * np.abs(edges)
    return np.searchsorted(edges[edges < values[among].max()], values)


def _match_means(left_out: Matches, of_rows: Floats) -> Floats:
    two_way = left_out.regression.two_way
    return two_way.collapse @ (two_way.loading * of_rows)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Zero where there is nothing to divide by."""
    is_defined: Mask = denominator > 0
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=is_defined)
