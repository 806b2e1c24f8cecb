"""Estimates Ω̂ of the noise's covariance. The corrections differ in nothing else.

Leave-out. A unit's outcome y_g is independent of the other rows' noise, so with the miss ẽ_g of
`units`, the product y_g ẽ_gᵀ has the mean Ω_g, whatever that is:

    Ω̂_g = y_g ẽ_gᵀ,      for one row:  σ̂²_i = y_i ê_i / (1 − P_ii)

Here y is centred and net of the controls, so that no result depends on the level of y or on γ.

Homoscedastic (Andrews, Gill, Schank and Upward 2008):  Ω̂ = σ̂² I,  with  σ̂² = RSS / (N − rank X).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, scaled
from akmlib.errors import InputError
from akmlib.estimators.leave_out.regression import Direction, Regression
from akmlib.estimators.leave_out.smoothing import smoothed_noise
from akmlib.estimators.leave_out.units import Matches, Means
from akmlib.estimators.leave_out.within import own_noise
from akmlib.linalg.influence import Influence
from akmlib.linalg.matches import UnitProducts
from akmlib.notices import Notice

UNEVEN_WEIGHTS = Notice(
    "weights_as_precision",
    "Debiased OLS takes the noise of a row to have a variance proportional to one over its weight. "
    "KSS does not assume this.",
)
APPROXIMATE = Notice(
    "controls_approximated",
    "There are too many rows and controls to leave each unit out of the controls' fit. The bias "
    "from their error is removed with the noise of similar rows, which assumes that those who "
    "identify the controls are no noisier than others. Eigenvalue ratios leave the controls out.",
)
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Noise:
    """`times` multiplies by Ω̂, made symmetric. `by_match` is σ̂² of each match's collapsed outcome.

    `of_movers` gives the movers' part of `by_match` again for other leverages, for the jackknife.
    """

    times: Callable[[Floats], Floats]
    by_match: Floats
    of_movers: Callable[[Influence], Floats]
    notices: tuple[Notice, ...] = ()

    @property
    def level(self) -> float:
        return float(self.by_match.mean())


def homoscedastic_noise(regression: Regression) -> Noise:
    network = regression.network
    rank = network.workers + network.firms - 1 + regression.panel.control_fit.rank
    if network.observations <= rank:
        raise InputError(
            "OLS fits this sample exactly and leaves no residual degrees of freedom to estimate "
            "the noise. Add years of data, or use ridge or correlated_ridge."
        )
    variance = regression.squares / (network.observations - rank)
    by_match = np.full(network.matches, variance)
    of_movers = by_match[network.mover_matches]
    notices = (UNEVEN_WEIGHTS,) if regression.panel.has_uneven_weights else ()
    return Noise(lambda values: variance * values, by_match, lambda _: of_movers, notices)


def leave_out_noise(left_out: Matches, outcome: Floats | None = None) -> Noise:
    """`outcome` is the y in y_g ẽ_gᵀ, if that is to be centred in another way."""
    regression = left_out.regression
    if isinstance(left_out, Means):
        return _of_means(left_out)
    two_way = regression.two_way
    products = _Products(left_out, regression.outcome if outcome is None else outcome)
    by_match = two_way.collapse @ (products.blocks() @ two_way.loading)
    noise = Noise(products.times, by_match, _rescaling(left_out, by_match))
    controls = left_out.controls
    if controls is not None and controls.loses_any:
        if controls.lost is None:
            return _approximated(noise, left_out, controls.lost_by_row)
        noise = _completed(noise, left_out, controls.lost)
    if left_out.blocks is not None:
        noise = _with_netting_undone(noise, left_out)
    return noise


def _of_means(left_out: Means) -> Noise:
    """The same products, collapsed. A stayer's rows miss only their own match's mean."""
    regression = left_out.regression
    by_match = regression.outcome * left_out.misses()
    if left_out.has_noise:
        of_stayers = regression.blocks.collect(own_noise, regression.means)
        by_match = np.where(left_out.is_whole, by_match, of_stayers)
    return Noise(partial(scaled, by_match), by_match, _rescaling(left_out, by_match))


@dataclass(frozen=True, eq=False)
class _Products:
    left_out: Matches
    outcome: Floats

    def blocks(self) -> UnitProducts:
        """y_g ẽ_gᵀ for every unit."""
        return self.left_out.blocks_of(self.outcome, self.left_out.misses())

    def times(self, values: Floats) -> Floats:
        return (self._kept @ values + self._kept.T @ values) / 2

    @cached_property
    def _kept(self) -> UnitProducts:
        """Most results need only each match's σ̂², so the blocks are kept only once used."""
        return self.blocks()


def _rescaling(left_out: Matches, by_match: Floats) -> Callable[[Influence], Floats]:
    """A mover's σ̂² is inversely proportional to the M_ii of their units."""
    network = left_out.network
    of_movers = by_match[network.mover_matches]
    used = left_out.regression.influences.unexplained
    if left_out.by_match:
        product = of_movers * used
        return lambda influence: product / influence.unexplained
    # A row's share of its match's leverage, averaged over the match.
    share = network.sum_by_match(left_out.regression.two_way.loading**4)[network.mover_matches]
    product = of_movers * (1 - share * (1 - used))
    return lambda influence: product / (1 - share * (1 - influence.unexplained))


def _approximated(noise: Noise, left_out: Matches, lost_by_row: Floats) -> Noise:
    """With no blocks, each match's σ̂² gets back the share that it lost, at similar units' level.

    The rows' own products would be biased, so within a match the smoothed noise stands for them.
    """
    smooth = smoothed_noise(left_out)
    by_match = noise.by_match + left_out.network.sum_by_match(lost_by_row * smooth.of_units)
    matrix = replace(smooth, shock=by_match - smooth.from_rows)
    return Noise(matrix.times, by_match, _rescaling(left_out, by_match), (APPROXIMATE,))


def _completed(noise: Noise, left_out: Matches, lost: sparse.csr_array) -> Noise:
    """Where the controls leave a unit no residual, take its noise from similar units.

    In the notation of `units`, y_g ẽ_gᵀ then falls short of Ω_g by Ω_g R `lost` R⁻¹.
    """
    similar = smoothed_noise(left_out).without_stayers_shocks()
    root = left_out.effects_leave(0.5)
    inverse_root = left_out.effects_leave(-0.5)

    def times(values: Floats) -> Floats:
        one_way = similar.times(root @ (lost @ (inverse_root @ values)))
        other_way = inverse_root @ (lost @ (root @ similar.times(values)))
        return noise.times(values) + (one_way + other_way) / 2

    return _from_product(times, left_out, (borrowed(lost),))


def borrowed(lost: sparse.csr_array) -> Notice:
    return Notice(
        "noise_borrowed",
        "Some coefficients of the controls rest almost wholly on one row, match or worker, which "
        "cannot be left out. For the {rows} rows concerned, the noise is taken from similar ones. "
        "Merge rare categories to avoid that assumption.",
        rows=np.count_nonzero(lost.diagonal() > ROUNDING),
    )


def _with_netting_undone(noise: Noise, left_out: Matches) -> Noise:
    """The net y_g holds Z_g γ̂, and so a little of the other rows' noise. Add back what that takes.

    KSS's own y_g is not netted, which needs no such step but makes the result depend on γ.
    Over the controls' directions q, with z = Zγ for each, E y_g ẽ_gᵀ = Ω_g − Σ z_g (M_gg⁻¹MΩq)_gᵀ.
    The sum is zero if the noise is homoscedastic, and else a few percent of the controls' own bias.
    """
    regression = left_out.regression
    layout = left_out.blocks
    assert layout is not None and regression.directions is not None

    def taken_by(directions: Iterator[Direction]) -> Floats:
        taken = np.zeros(1)
        for direction in directions:
            residual = regression.fit(noise.times(direction.residual)).residual
            taken = taken + layout.outer(direction.controls, left_out.inflate(residual))
        return taken

    added = layout.matrix(reduce(np.add, regression.directions.in_parts(taken_by)))

    def times(values: Floats) -> Floats:
        return noise.times(values) + added @ values

    return _from_product(times, left_out, noise.notices)


def _from_product(
    times: Callable[[Floats], Floats], left_out: Matches, notices: tuple[Notice, ...]
) -> Noise:
    two_way = left_out.regression.two_way
    by_match = two_way.collapse @ times(two_way.loading)
    return Noise(times, by_match, _rescaling(left_out, by_match), notices)
