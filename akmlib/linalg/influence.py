"""How the noise of one match moves OLS's effects.

Let G invert the firm Laplacian, t_i hold worker i's shares of time by firm, and z = e_j − t_i for
the match (i, j). One more unit of outcome in one of its rows moves the firm effects by Gz. For a
match of weight d, three numbers then say all that the bias corrections need:

    firm_leverage   d zᵀGz                         what the firms add to the match's leverage
    response        d ((Gz)_j − mean(Gz))          how far its own firm's effect moves
    dispersion      d Σ_k d_k (Gz − mean(Gz))_k²   how far all the firms' effects move apart

Means are over observations. For a stayer z = 0, so only the movers' matches need any work.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np

from akmlib.arrays import Floats
from akmlib.network import Network

# The rows of a back end's raw result, which has a column for each mover's match.
LEVERAGE, UNEXPLAINED, RESPONSE, DISPERSION = range(4)


@dataclass(frozen=True)
class Influence:
    """The three numbers above for each mover's match, and `unexplained`, its M_ii = 1 − P_ii."""

    firm_leverage: Floats
    response: Floats
    dispersion: Floats
    unexplained: Floats

    @classmethod
    def of(cls, raw: Floats, movers: Network) -> Self:
        """Make a back end's raw result obey two identities, which cancels much of its noise."""
        # Leverages add up to p − 1, and so do responses.
        return cls(
            firm_leverage=_with_sum(raw[LEVERAGE], movers.firms - 1),
            response=_with_sum(raw[RESPONSE], movers.firms - 1),
            dispersion=raw[DISPERSION],
            unexplained=_unexplained(raw, movers),
        )


def _with_sum(values: Floats, total: float) -> Floats:
    return values + (total - float(values.sum(dtype=float))) / len(values)


def _unexplained(raw: Floats, movers: Network) -> Floats:
    """What the worker's own mean leaves of a match is either the firms' leverage or unexplained."""
    return (1 - movers.time_share) * (raw[UNEXPLAINED] / (raw[LEVERAGE] + raw[UNEXPLAINED]))


@dataclass(frozen=True, eq=False)
class Influences:
    """A raw result for each independent group of probes, or a single exact one.

    `draws` is the number of probes for the leverages, and None when they are exact.
    """

    movers: Network
    groups: list[Floats]
    draws: int | None

    @cached_property
    def mean(self) -> Influence:
        return Influence.of(reduce(np.add, self.groups) / len(self.groups), self.movers)

    def jackknife(self, statistic: Callable[[Influence], Floats]) -> Floats:
        """Estimates of `statistic`, one in a row for each group. Exact influences give one row.

        1 / M_ii is convex, so an estimated M_ii would bias it by O(1 / draws). The mean of these
        rows, the jackknife's pseudo-values, is free of that term, and their spread is its error.
        """
        whole = statistic(self.mean)
        if self.draws is None:
            return np.array([whole])
        count = len(self.groups)
        without = [statistic(Influence.of(raw, self.movers)) for raw in self._without_each()]
        return count * whole - (count - 1) * np.array(without)

    @cached_property
    def unexplained(self) -> Floats:
        """M_ii, corrected by the jackknife so that its inverse is unbiased."""
        if self.draws is None:
            return self.mean.unexplained
        count = len(self.groups)
        needed = self._without_each(slice(UNEXPLAINED + 1))
        without = sum(1 / _unexplained(raw, self.movers) for raw in needed) / count
        inverse = count / self.mean.unexplained - (count - 1) * without
        return 1 / np.maximum(inverse, 1)

    def _without_each(self, rows: slice = slice(None)) -> Iterator[Floats]:
        """These rows of the mean of all groups but one, for each in turn."""
        total = reduce(np.add, (group[rows] for group in self.groups))
        for group in self.groups:
            others = total - group[rows]
            others *= 1 / (len(self.groups) - 1)
            yield others
