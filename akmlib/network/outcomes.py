"""Outcomes collapsed from rows to matches."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from akmlib.arrays import Floats
from akmlib.network.graph import Network


@dataclass(frozen=True)
class MatchOutcomes:
    """All that the estimators need of y: each match's mean of y − ȳ, and its sum of squares."""

    level: float
    mean: Floats
    within: Floats
    variance: float

    @classmethod
    def of(cls, network: Network, outcome: Floats) -> Self:
        level = float(outcome.mean())
        deviation = outcome - level
        mean = network.sum_by_match(deviation) / network.count
        deviation -= np.repeat(mean, network.count)
        within = network.sum_by_match(np.square(deviation, out=deviation))
        variance = (within.sum() + (network.count * mean**2).sum()) / network.observations
        return cls(level, mean, within, float(variance))
