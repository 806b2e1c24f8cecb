"""What is left out at a time, and how far the other rows then miss it.

A *unit* g is a run of rows whose noise may be correlated in any way: a row, a match or a worker.
No refit is needed. With M = I − XS⁻Xᵀ and the residual ê, the other rows miss unit g by

    ẽ_g = M_gg⁻¹ ê_g

A kind of unit says which rows go together, and gives M_gg with the effects alone. Call that block
R². Controls take Σ q_g q_gᵀ from it, over their `directions` q, so

    M_gg = R (I − F) R,      F = R⁻¹ Σ q_g q_gᵀ R⁻¹

An eigenvalue of F is the share of some direction of the unit's residual that the controls take.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.estimators.leave_out.regression import Direction, Regression
from akmlib.estimators.leave_out.within import ratio
from akmlib.linalg.matches import MatchSums, UnitProducts, UnitResiduals
from akmlib.runtime.memory import require_memory

# The most that the controls may take of what the effects leave of a unit. Beyond it M_gg is
# singular or, if the effects' leverages are random, too uncertain to invert.
EXACT_LIMIT = 1 - 1e-6
RANDOM_LIMIT = 0.75
# Entries in all the units' blocks, and the memory that each takes.
MOST_ENTRIES = 20_000_000
BYTES_PER_ENTRY = 50
# Residuals with less than this share of the outcome's variance are the solver's own error.
NO_NOISE = 1e-18


class UnitBlocks:
    """A matrix with a block for each unit, as a flat array of `entries`, which add up cheaply.

    Units are runs of rows with these `sizes`. Those of one size are handled together.
    """

    def __init__(self, sizes: Integers) -> None:
        sizes = sizes.astype(np.int64)
        first_row = np.cumsum(sizes) - sizes
        first_entry = np.cumsum(sizes**2) - sizes**2
        self._row_start = np.append(0, np.cumsum(np.repeat(sizes, sizes)))
        self._column = np.empty(self._row_start[-1], np.int64)
        self._by_size = []
        for size in np.unique(sizes):
            units = np.flatnonzero(sizes == size)
            rows = first_row[units, None] + np.arange(size)
            places = first_entry[units, None, None] + np.arange(size**2).reshape(size, size)
            self._column[places] = rows[:, None, :]
            self._by_size.append((rows, places))

    def outer(self, left: Floats, right: Floats) -> Floats:
        """The entries of `left` `right`ᵀ that lie in the blocks, made symmetric."""
        entries = np.empty(len(self._column))
        for rows, places in self._by_size:
            of_left = left[rows]
            of_right = of_left if right is left else right[rows]
            product = np.einsum("gik,gjk->gij", of_left, of_right)
            entries[places] = (product + product.swapaxes(1, 2)) / 2
        return entries

    def of_eigenvalues(self, entries: Floats, function: Callable[[Floats], Floats]) -> Floats:
        """Symmetric blocks with the same eigenvectors, and `function` of each eigenvalue."""
        result = np.empty(len(entries))
        for _, places in self._by_size:
            values, vectors = np.linalg.eigh(entries[places])
            result[places] = np.einsum("gik,gk,gjk->gij", vectors, function(values), vectors)
        return result

    def matrix(self, entries: Floats) -> sparse.csr_array:
        return sparse.csr_array((entries, self._column, self._row_start))


class ControlLeverage(NamedTuple):
    """What the controls take from the residuals.

    `within` is Σ q² for each row, around its match's mean. `inflation` is (I − F)⁻¹ where the share
    taken is below the limit, and `lost` is the rest of F. `lost_by_row` adds up over a unit's rows
    to what its mean loses. Without blocks there is neither matrix, and all of F is lost.
    """

    within: Floats
    inflation: sparse.csr_array | None
    lost: sparse.csr_array | None
    lost_by_row: Floats

    @property
    def loses_any(self) -> bool:
        return self.lost is None or bool(self.lost.data.any())


class Matrix(Protocol):
    def __matmul__(self, values: Floats, /) -> Floats: ...


class Units(ABC):
    """The units of a regression. `draws` is None if their leverages are exact."""

    means: Any  # u uᵀ for each unit, which only a kind that may lack `blocks` needs

    def __init__(self, regression: Regression, draws: int | None) -> None:
        self.regression = regression
        self.network = regression.network
        self.draws = draws

    @abstractmethod
    def effects_leave(self, power: float) -> Matrix:
        """M_gg to this power, with the effects alone."""

    @abstractmethod
    def largest_sum(self, of_rows: Floats) -> float:
        """The largest total over one unit's rows."""

    @property
    @abstractmethod
    def blocks(self) -> UnitBlocks | None:
        """A layout for what the controls add to each unit, if that can be followed."""

    def misses(self) -> Floats:
        """ẽ."""
        return self.inflate(self.residual)

    @property
    def residual(self) -> Floats:
        """ê, or zero if it is only rounding."""
        residual = self.regression.fitted.residual
        return residual if self.has_noise else np.zeros(len(residual))

    @property
    def has_noise(self) -> bool:
        return self.regression.squares > NO_NOISE * self.network.total * self.regression.variance

    def inflate(self, residual: Floats) -> Floats:
        """M_gg⁻¹ ê_g for every unit."""
        if self.controls is None or self.controls.inflation is None:
            return self.effects_leave(-1.0) @ residual
        root = self.effects_leave(-0.5)
        return root @ (self.controls.inflation @ (root @ residual))

    @property
    def needs_control_blocks(self) -> bool:
        """Whether the controls matter enough to be followed unit by unit, and can be."""
        return self.regression.controls_matter and self.blocks is not None

    @cached_property
    def controls(self) -> ControlLeverage | None:
        directions = self.regression.directions
        if directions is None:
            return None
        parts = directions.in_parts(self._taken_by)
        within, taken = (reduce(np.add, sums) for sums in zip(*parts, strict=True))
        if self.blocks is None:
            return ControlLeverage(within, None, None, taken)

        limit = EXACT_LIMIT if self.draws is None and directions.is_exact else RANDOM_LIMIT
        inflation, lost = (
            self.blocks.matrix(self.blocks.of_eigenvalues(taken, function))
            for function in (
                lambda share: 1 / (1 - np.where(share < limit, share, 0)),
                lambda share: np.where(share < limit, 0, share),
            )
        )
        # Each unit's mean is an eigenvector of the effects' M_gg, whose roots therefore cancel.
        loading = self.regression.two_way.loading
        return ControlLeverage(within, inflation, lost, loading * (lost @ loading))

    def _taken_by(self, directions: Iterator[Direction]) -> tuple[Floats, Floats]:
        """Σ q² within matches, and F: its blocks' entries or, with no blocks, `lost_by_row`."""
        within = taken = np.zeros(1)
        for direction in directions:
            inside = self.regression.two_way.within_matches(direction.residual)
            within = within + np.einsum("ik,ik->i", inside, inside)
            relative = self.effects_leave(-0.5) @ direction.residual
            if self.blocks is None:
                taken = taken + np.einsum("ik,ik->i", relative, self.means @ relative)
            else:
                taken = taken + self.blocks.outer(relative, relative)
        return within, taken


class Matches(Units):
    """Movers' matches and stayers' rows, or else every row.

    A stayer's match cannot be left out, since nothing else would tell their effect. With the
    effects alone M_gg is the identity but along the unit's mean, where `linalg.influence` gives it.
    """

    def __init__(self, regression: Regression, by_match: bool = True) -> None:
        super().__init__(regression, regression.influences.draws)
        network = self.network
        self.by_match = by_match
        self.is_whole = network.is_mover[network.worker] & by_match  # for each match

        # P along each match's mean, with the effects alone. A stayer's effect fits theirs exactly.
        self.leverage = np.ones(network.matches)
        self.leverage[network.mover_matches] -= regression.influences.unexplained

    @cached_property
    def means(self) -> Any:
        """The effects' B_gg is this, times the B_ii of the unit's match."""
        return self.blocks_of(self.regression.two_way.loading, self.regression.two_way.loading)

    def blocks_of(self, left: Floats, right: Floats) -> UnitProducts:
        """The units' blocks of `left` `right`ᵀ."""
        return UnitProducts(self.network.count, self.is_whole, left, right)

    def effects_leave(self, power: float) -> UnitResiduals:
        loading = self.regression.two_way.loading
        return UnitResiduals(self.network.count, self.is_whole, loading, self.leverage, power)

    def largest_sum(self, of_rows: Floats) -> float:
        return (self.network.sum_by_match(of_rows) if self.by_match else of_rows).max()

    @cached_property
    def blocks(self) -> UnitBlocks | None:
        directions = self.regression.directions
        if directions is None or not directions.is_exact:
            return None
        count = self.network.count
        sizes = np.repeat(np.where(self.is_whole, count, 1), np.where(self.is_whole, 1, count))
        fits = np.sum(sizes.astype(float) ** 2) <= MOST_ENTRIES
        return UnitBlocks(sizes) if fits else None

    @cached_property
    def inflated_means(self) -> Any:
        """`means` times M_gg⁻¹."""
        loading = self.regression.two_way.loading
        return self.blocks_of(loading, self.inflate(loading))

    def deviations(self) -> Floats:
        """The residuals, less their mean in each match."""
        return self.regression.two_way.within_matches(self.residual)


class Means(Matches):
    """The same units for a `MeanRegression`, which sees only the movers' among them."""

    @cached_property
    def means(self) -> Any:
        return self.regression.two_way.collapse

    @property
    def inflated_means(self) -> Any:
        return sparse.diags_array(ratio(1.0 * self.is_whole, 1 - self.leverage))

    def inflate(self, residual: Floats) -> Floats:
        return self.inflated_means @ residual

    def largest_sum(self, of_rows: Floats) -> float:
        return of_rows.max()


class Workers(Units):
    """All the rows of each worker. `linalg.careers` gives M_gg on their matches."""

    def __init__(self, regression: Regression) -> None:
        self._powers = {-1.0: regression.solver.careers}
        super().__init__(regression, self._powers[-1.0].draws)

    def effects_leave(self, power: float) -> Matrix:
        if power not in self._powers:
            self._powers[power] = self._powers[-1.0].to_the(-power)
        return _OnMeans(self.regression.two_way.collapse, self._powers[power])

    def largest_sum(self, of_rows: Floats) -> float:
        return self.network.sum_by_worker(self.network.sum_by_match(of_rows)).max()

    @cached_property
    def blocks(self) -> UnitBlocks | None:
        if self.regression.directions is None:
            return None
        sizes = self.network.worker_rows
        needed = BYTES_PER_ENTRY * np.sum(sizes.astype(float) ** 2)
        require_memory(needed, "Leaving out workers", "Use fewer controls, or longer periods.")
        return UnitBlocks(sizes)


class _OnMeans(NamedTuple):
    """A `matrix` for the matches' means, which leaves the rows' deviations from them alone."""

    collapse: MatchSums
    matrix: Matrix

    def __matmul__(self, values: Floats) -> Floats:
        means = self.collapse @ values
        return values + self.collapse.expand(self.matrix @ means - means)
