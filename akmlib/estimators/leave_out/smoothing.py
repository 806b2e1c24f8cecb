"""Ω̃: the leave-out estimates of the noise, averaged over similar units.

One unit's σ̂² is unbiased but wild, and often negative. Standard errors need products of two, so
they use means over classes, which is simpler than KSS's splitting of the sample. A row's noise is
split into a part of its own and a *shock* that the rows of its match share:

    Ω̃_m = diag(σ̃²_row) + σ̃²_shock u uᵀ,      u = √(w / d), the rows' loadings

Ω̃ comes from `smoothed_noise` and from nowhere else. `sums` need it only for stayers' shocks, since
Ω̂ enters their variance linearly. `noise` borrows it where controls leave a unit no residual. The
classes are in `RowNoise` and `_of_movers`, and the averaging is in `_smooth`.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from akmlib.arrays import Floats, Integers, Mask, random_signs, scaled
from akmlib.data.blocks import Block
from akmlib.estimators.leave_out.units import Matches, Means
from akmlib.estimators.leave_out.within import Within, ratio
from akmlib.linalg.matches import MatchCovariance

# A group's own level of noise is pulled towards everybody's, as if by this many more rows.
PRIOR_ROWS = 10
SAMPLE = 1_000_000  # rows, whose weights give the edges of their classes


@dataclass(frozen=True, eq=False)
class RowNoise:
    """The variance of a row's own part, as one of the `factors` for each way of classing it.

    Classes are by mover or stayer and by the match's length, and then by those and the `edges` of
    the weights. A lone row gets zero.
    """

    edges: Floats | None
    factors: tuple[Floats, ...] = ()

    def classes(self, block: Block) -> list[Integers]:
        network = block.network
        moves = network.is_mover[network.worker]
        classes = [network.on_rows(2 * network.count + moves)]
        if self.edges is not None and block.weights is not None:
            classes.append(2 * np.searchsorted(self.edges, block.weights) + network.on_rows(moves))
        return classes

    def of(self, block: Block, start: Floats | None = None) -> Floats:
        smooth = block.network.on_rows(1.0 * (block.network.count > 1))
        for factor, member in zip(self.factors, self.classes(block), strict=False):
            smooth *= factor[member]
        return smooth if start is None else start * smooth


@dataclass(frozen=True, eq=False)
class SmoothNoise:
    """A row's own part has the variance `own`, times its match's `scale` and any `start`.

    `from_rows` is what those parts add to the variance of each match's collapsed outcome, and
    `shock` is the rest of it. `own_parts` is `from_rows` before any smoothing.
    """

    left_out: Matches
    own: RowNoise
    start: Floats | None
    scale: Floats
    from_rows: Floats
    shock: Floats
    own_parts: Floats

    @cached_property
    def row(self) -> Floats:
        return self._on_rows()

    def _on_rows(self) -> Floats:
        rows = self.left_out.regression.blocks.whole
        return self.own.of(rows, self.start) * rows.network.on_rows(self.scale)

    def times(self, values: Floats) -> Floats:
        collapse = self.left_out.regression.two_way.collapse
        return MatchCovariance(collapse.count, collapse.loading, self.row, self.shock) @ values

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


class SmoothMeans(SmoothNoise):
    """The same noise, collapsed to matches."""

    def times(self, values: Floats) -> Floats:
        return scaled(self.of_matches, values)

    def draw(self, generator: np.random.Generator, columns: int) -> Floats:
        return scaled(np.sqrt(self.of_matches), random_signs(generator, len(self.shock), columns))


@dataclass(frozen=True, eq=False)
class SmoothRows(SmoothNoise):
    """With each row left out alone there are no shocks. Movers' rows have the noise `moving`."""

    moving: Floats

    def _on_rows(self) -> Floats:
        network = self.left_out.network
        row = super()._on_rows()
        row[network.on_rows(network.is_mover[network.worker])] = self.moving
        return row


def smoothed_noise(left_out: Matches, groups: Integers | None = None) -> SmoothNoise:
    """`groups` numbers each row's group, if groups may differ in how noisy they are."""
    network = left_out.network
    start = None if groups is None else _profile(left_out, groups)
    own, from_rows, own_parts = _within_matches(left_out, start)
    scale = np.ones(network.matches)
    movers = network.mover_matches
    total, estimates = _of_movers(left_out, start)
    if not left_out.by_match:
        share = left_out.regression.two_way.loading**2
        is_moving = network.on_rows(network.is_mover[network.worker])
        from_rows[movers] = network.movers.sum_by_match(share[is_moving] * total)
        return SmoothRows(left_out, own, start, scale, from_rows, 0 * scale, own_parts, total)

    shock = _shock_variance(left_out, estimates - own_parts[movers]) * network.match_weight
    # A mover's shock is what their rows' own parts leave of the total. If nothing is left, the
    # total is the better measured of the two for what follows, so the parts shrink to fit it.
    shock[movers] = np.maximum(total - from_rows[movers], 0)
    scale[movers] = ratio(np.minimum(total, from_rows[movers]), from_rows[movers])
    kind = SmoothMeans if isinstance(left_out, Means) else SmoothNoise
    return kind(left_out, own, start, scale, scale * from_rows, shock, own_parts)


def _within_matches(left_out: Matches, start: Floats | None) -> tuple[RowNoise, Floats, Floats]:
    """The rows' own noise, and its part in each match's, smoothed and as estimated.

    It is raked once to its classes' means, as in `_smooth`.
    """
    blocks, network = left_out.regression.blocks, left_out.network
    taken = None if left_out.controls is None else left_out.controls.within
    values = left_out.regression.means, start, taken
    sizes = [2 * network.count.max() + 2]
    own = RowNoise(edges=None)
    if network.weight is not None:
        some = blocks.marking(slice(None, None, 1 + network.observations // SAMPLE))
        bins = round(network.observations ** (1 / 4))
        own = RowNoise(_edges(blocks.collect(lambda block, rows: block.weights[rows], some), bins))
        sizes.append(2 * bins)
    for size in sizes:
        wanted, found = blocks.add_up(partial(_class_totals, own, size), *values)
        factor = ratio(wanted.clip(0), found) if left_out.has_noise else np.zeros(size)
        own = replace(own, factors=(*own.factors, factor))
    smooth, estimates = blocks.collect(partial(_own_parts, own), *values)
    return own, smooth, estimates if left_out.has_noise else smooth


def _class_totals(
    own: RowNoise,
    size: int,
    block: Block,
    means: Floats,
    start: Floats | None,
    taken: Floats | None,
) -> tuple[Floats, Floats]:
    """For the next way of classing: of the estimates, and of what `own` expects of them."""
    within = Within(block)
    member = own.classes(block)[len(own.factors)]
    importance = 1.0 if block.weights is None else block.weights
    left = 1.0 if taken is None else 1 - taken * within.inflation
    wanted = np.bincount(member, importance * within.estimates(means), size)
    return wanted, np.bincount(member, importance * left * own.of(block, start), size)


def _own_parts(
    own: RowNoise, block: Block, means: Floats, start: Floats | None, taken: Floats | None
) -> tuple[Floats, Floats]:
    within = Within(block)
    smooth, estimates = own.of(block, start), within.estimates(means)
    if taken is not None:
        estimates += taken * within.inflation * smooth
    return within.mean_of(smooth), within.mean_of(estimates)


def _of_movers(left_out: Matches, start: Floats | None) -> tuple[Floats, Floats]:
    """σ² of each mover's unit, smoothed and as estimated. Classes are by P_ii, B_ii and weight."""
    regression = left_out.regression
    network = left_out.network
    movers = network.movers
    influence = regression.influences.mean
    collapse = regression.two_way.collapse

    def by_unit(of_rows: Floats) -> Floats:
        """Each unit's mean, weighted by u²."""
        if left_out.by_match:
            return (collapse @ (collapse.loading * of_rows))[network.mover_matches]
        return of_rows[network.on_rows(network.is_mover[network.worker])]

    def part_of_match(of_matches: Floats) -> Floats:
        if left_out.by_match:
            return of_matches
        return by_unit(collapse.loading**2) * movers.on_rows(of_matches)

    products = regression.outcome * (left_out.means @ left_out.misses())
    estimates = by_unit(products / collapse.loading**2)
    lost = np.zeros(1)
    if left_out.controls is not None:
        lost = by_unit(left_out.controls.lost_by_row / collapse.loading**2)

    # With m^(1/3) cells for m units, both the cells and the units in each grow with the sample.
    bins = round(len(estimates) ** (1 / 6))
    leverage = rank_bins(part_of_match(1 - influence.unexplained), bins)
    dispersion = rank_bins(part_of_match(influence.dispersion), bins)
    weight = part_of_match(movers.match_weight)
    classes = [bins * leverage + dispersion, rank_bins(weight, bins)]
    row_weight = weight / movers.count if left_out.by_match else weight
    start = np.ones(len(estimates)) if start is None else by_unit(start)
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
    estimates: Floats, lost: Floats, start: Floats, classes: list[Integers], importance: Floats
) -> Floats:
    """`start` times one factor for each way of classing, raked once to the classes' means.

    An estimate has the mean σ² (1 − `lost`). Heavier rows count more, as they do in the result.
    """
    smooth = start
    for member in classes:
        wanted = np.bincount(member, importance * estimates).clip(0)
        found = np.bincount(member, importance * (1 - lost) * smooth)
        smooth = smooth * ratio(wanted, found)[member]
    return smooth


def rank_bins(values: Floats, bins: int, among: Mask | slice = slice(None)) -> Integers:
    """Bins of equal numbers `among` some values. Those that differ by rounding alone share one."""
    return np.searchsorted(_edges(values[among], bins), values)


def _edges(values: Floats, bins: int) -> Floats:
    edges = np.quantile(values, np.arange(1, bins) / bins, method="lower")
    edges = edges + 1e-9 * np.abs(edges)
    return edges[edges < values.max()]
