"""Outcomes collapsed from rows to matches."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from akmlib.arrays import Floats
from akmlib.network.graph import Network


@dataclass(frozen=True)
class MatchOutcomes:
    """All that OLS and ridge need of y.

    `level` is ȳ and `variance` is var y. For each match, `mean` is its mean of y − ȳ, and `within`
    its sum of squares around that mean.
    """

    level: float
    mean: Floats
    within: Floats
    variance: float

    @classmethod
    def of(cls, network: Network, outcome: Floats, weights: Floats | None = None) -> Self:
        """From a value for each row. With `weights`, the network must carry the same ones."""

        def total(rows: Floats) -> Floats:
            return network.sum_by_match(rows if weights is None else weights * rows)

        level = float(np.average(outcome, weights=weights))
        deviation = outcome - level
        mean = total(deviation) / network.match_weight
        deviation -= network.on_rows(mean)
        within = total(np.square(deviation, out=deviation))
        variance = (within.sum() + (network.match_weight * mean**2).sum()) / network.total
        return cls(level, mean, within, float(variance))

    @classmethod
    def joined(cls, parts: list[tuple[float, Self]]) -> Self:
        """From runs of matches, each with its total weight."""
        weights, own = zip(*parts, strict=True)
        if len(own) == 1:
            return own[0]
        level = float(np.average([each.level for each in own], weights=weights))
        squares = [each.variance + (each.level - level) ** 2 for each in own]
        return cls(
            level,
            np.concatenate([each.mean + (each.level - level) for each in own]),
            np.concatenate([each.within for each in own]),
            float(np.average(squares, weights=weights)),
        )
