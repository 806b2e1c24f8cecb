"""What the controls add to the regression's fit:  P = P_effects + Σ qqᵀ.

The *directions* q are an orthonormal basis of the controls, net of both sets of effects. Each
takes a pass over the rows. Where that is too dear, a few random directions stand in for them all,
with the same sum of qqᵀ on average.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from akmlib.arrays import Floats, column_blocks, random_signs
from akmlib.linalg.control_equations import Equations, FewControls
from akmlib.linalg.two_way import TwoWay
from akmlib.runtime.parallel import dealt_out, side_by_side

# Rows times directions. This many take about ten seconds on two cores.
AFFORDABLE = 200_000_000
FEWEST_RANDOM = 16
MOST_RANDOM = 64
# Random directions are far noisier than a solve to this tolerance.
LOOSE = 1e-3

Result = TypeVar("Result")


class Direction(NamedTuple):
    """A block of directions:  `controls` = Zγ = X `effects` + `residual`,  and q is the last."""

    controls: Floats
    effects: Floats
    residual: Floats


@dataclass(frozen=True, eq=False)
class Directions:
    """`coefficients` has each direction's γ in a column."""

    equations: Equations
    two_way: TwoWay
    coefficients: Floats
    is_exact: bool

    @classmethod
    def of(cls, equations: Equations, two_way: TwoWay) -> Self:
        accuracy = two_way.solver.accuracy
        rows = two_way.network.observations
        count = int(np.clip(AFFORDABLE // (2 * rows), FEWEST_RANDOM, MOST_RANDOM))
        is_affordable = equations.columns.width <= max(AFFORDABLE // rows, count)
        if isinstance(equations, FewControls) and (is_affordable or accuracy.exact):
            return cls(equations, two_way, equations.basis(), is_exact=True)

        # The controls' fit to pure noise z is q = Σ qqᵀz.
        generator = np.random.default_rng([accuracy.seed, 2])
        totals = np.empty((equations.columns.width, count))
        for block in column_blocks(rows, count):
            noise = random_signs(generator, rows, len(block)) / np.sqrt(count)
            totals[:, block] = equations.columns.totals(two_way.fit(noise, LOOSE**2).residual)
        coefficients = np.hstack(
            [equations.solve(totals[:, block], LOOSE) for block in column_blocks(rows, count)]
        )
        return cls(equations, two_way, coefficients, is_exact=False)

    @property
    def count(self) -> int:
        return self.coefficients.shape[1]

    def in_parts(self, task: Callable[[Iterator[Direction]], Result]) -> list[Result]:
        """`task` of each part of the directions, which it gets a block at a time to save memory."""
        blocks = column_blocks(self.two_way.network.observations, self.count)
        parts = dealt_out(blocks)
        return side_by_side(*(partial(task, map(self._block, part)) for part in parts))

    def _block(self, columns: range) -> Direction:
        controls = self.equations.columns.times(self.coefficients[:, columns])
        return Direction(controls, *self.two_way.fit(controls))
