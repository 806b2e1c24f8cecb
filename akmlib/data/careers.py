"""What the effects leave open about the controls, judged by how the controls move over careers.

The effects absorb whatever is fixed for a worker or a firm, such as the sector's level in
C(sector):C(year). That is a *margin*, and the regression settles it. They also absorb the year of
birth, which is the year less the age. That *shared trend* has no neutral split, and is refused.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.data.design import ControlMatrix, linked
from akmlib.data.expressions import Factor
from akmlib.data.formula import Term, columns_of, parse
from akmlib.network import Network

SAMPLE = 20_000  # careers
# Years of birth take many values, and the margin of a category few.
FEWEST_COHORTS = 6
# The year explains about 0.94 of how age² changes over careers, and at most 0.56 of how a profile
# that is flat in the middle of the sample's ages does.
NEARLY = 0.75
# The share of the net variance at which worker effects that offset the controls matter.
OFFSET = 0.025


def with_margins(formula: str, network: Network, position: Integers, frame: pd.DataFrame) -> str:
    """The formula, with the margin of each slope that differs between workers or between firms.

    Without C(sex) beside it, year:C(sex) would compare the sexes in the year 0.
    """

    def is_category(factor: Factor) -> bool:
        is_text = factor.is_bare and frame[factor.columns[0]].dtype.kind == "O"
        return is_text or factor.label.startswith("C(")

    def is_fixed(factor: Factor, node: Integers) -> bool:
        codes = (pd.factorize(frame[name])[0][position] for name in factor.columns)
        return all(network.is_same_within(node, each) for each in codes)

    terms = parse(formula).terms
    margins = []
    for term in terms:
        if len(term) > 1 and not all(map(is_category, term)):
            for node in (network.worker, network.firm):
                margin = [factor for factor in term if is_fixed(factor, node)]
                if 0 < len(margin) < len(term) and set(margin) not in map(set, terms):
                    margins.append(":".join(map(_written, margin)))
    return " + ".join([formula, *dict.fromkeys(margins)])


def _written(factor: Factor) -> str:
    return f"`{factor.label}`" if factor.is_bare else factor.label


def clocks(
    design: ControlMatrix, network: Network, position: Integers, frame: pd.DataFrame
) -> list[Integers]:
    """The design's columns for each variable that changes in most careers, as age and year do."""
    first, last = (frame.iloc[position[rows]].reset_index(drop=True) for rows in _ends(network))
    changes = {name for name in frame if (first[name] != last[name]).sum() > len(first) / 2}
    terms = parse(design.formula).terms
    owned = dict(zip(terms, design.terms.values(), strict=True))

    def clocks_in(some: list[Term]) -> set[frozenset[str]]:
        """I(year - born) is another clock than the year."""
        read = (frozenset(columns_of([(factor,)])) for term in some for factor in term)
        return {columns for columns in read if columns & changes}

    groups = linked([term for term in terms if clocks_in([term])], clocks_in)
    return [np.array([k for term in group for k in owned[term]], int) for group in groups]


def _ends(network: Network) -> tuple[Integers, Integers]:
    """The first and the last row of some of the workers who have several."""
    workers = np.flatnonzero(network.worker_rows > 1)
    workers = workers[:: 1 + len(workers) // SAMPLE]
    last = np.cumsum(network.worker_rows)[workers] - 1
    return last - network.worker_rows[workers] + 1, last


class Careers:
    """The design at both ends of some careers."""

    def __init__(
        self, design: ControlMatrix, clocks: list[Integers], network: Network, position: Integers
    ) -> None:
        self.clocks = clocks
        self.rows, last = _ends(network)
        self.level = design.rows(position[self.rows])
        self.change = design.rows(position[last]) - self.level

    def shared_trend(self, values: Floats, free: Iterable[Floats], outcome: Floats) -> list[int]:
        """The columns that share a trend, if γ is `values` and the data cannot tell any `free`."""
        if len(self.clocks) < 2 or not len(self.rows):
            return []
        for direction in free:
            if sharing := self._exactly(direction):
                return np.concatenate(sharing).tolist()
        return [int(k) for clock in self._nearly(values, outcome) for k in clock]

    def _exactly(self, direction: Floats) -> list[Integers]:
        """Along this direction the clocks' changes cancel, and leave each cohort a level."""
        level = self.level @ direction
        rounding = 1e-4 * level.std()
        if np.count_nonzero(np.diff(np.sort(level)) > rounding) < FEWEST_COHORTS - 1:
            return []
        cancels = np.abs(self.change @ direction) < rounding
        moves = np.abs(self._by_clock(self.change, direction)) > 10 * rounding
        is_shared = np.mean(moves & cancels[:, None], axis=0) > 0.02
        return [clock for clock, shares in zip(self.clocks, is_shared, strict=True) if shares]

    def _nearly(self, values: Floats, outcome: Floats) -> list[Integers]:
        """One clock's changes mirror the others', and the worker effects offset what is left."""
        part = self.level @ values
        net = outcome[self.rows] - part
        if -np.mean(net * (part - part.mean())) < OFFSET * net.var():
            return []
        changes = self._by_clock(self.change, values)
        levels = self._by_clock(self.level, values)
        found = []
        for k, clock in enumerate(self.clocks):
            others = np.arange(len(self.clocks)) != k
            slopes = np.linalg.lstsq(changes[:, others], changes[:, k])[0]
            left = changes[:, k] - changes[:, others] @ slopes
            is_mirrored = left @ left < (1 - NEARLY) * changes[:, k] @ changes[:, k]
            by_cohort = levels[:, k] - levels[:, others] @ slopes
            if is_mirrored and by_cohort.var() > OFFSET * net.var():
                found.append(clock)
        return found

    def _by_clock(self, rows: sparse.csr_array, values: Floats) -> Floats:
        """Each clock's part of `rows` @ `values`, in a column."""
        apart = np.zeros((len(values), len(self.clocks)))
        for k, clock in enumerate(self.clocks):
            apart[clock, k] = values[clock]
        return rows @ apart
