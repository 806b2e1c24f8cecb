"""What the effects leave open about the controls, judged by how the controls move over careers.

The effects absorb whatever is fixed for a worker or a firm, such as the sector's level in
C(sector):C(year). That is a *margin*, and the regression settles it. They also absorb the year of
birth, which is the year less the age. That *shared trend* has no neutral split, and is refused.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data.blocks import Block, Blocks
from akmlib.data.design import ControlMatrix, linked
from akmlib.data.expressions import Factor
from akmlib.data.formula import Term, columns_of, parse
from akmlib.linalg.control_regression import Coefficients

SAMPLE = 20_000  # careers
# Years of birth take many values, and the margin of a category few.
FEWEST_COHORTS = 6
# The year explains about 0.94 of how age² changes over careers, and at most 0.56 of how a profile
# that is flat in the middle of the sample's ages does.
NEARLY = 0.75
# The share of the net variance at which worker effects that offset the controls matter.
OFFSET = 0.025


def with_margins(formula: str, blocks: Blocks, frame: pd.DataFrame) -> str:
    """The formula, with the margin of each slope that differs between workers or between firms.

    Without C(sex) beside it, year:C(sex) would compare the sexes in the year 0.
    """

    def is_category(factor: Factor) -> bool:
        is_text = factor.is_bare and frame[factor.columns[0]].dtype.kind == "O"
        return is_text or factor.label.startswith("C(")

    @cache
    def is_fixed(name: str) -> dict[str, bool]:
        return _fixed_within(blocks, name)

    terms = parse(formula).terms
    margins = []
    for term in terms:
        if len(term) > 1 and not all(map(is_category, term)):
            for side in ("worker", "firm"):
                margin = [f for f in term if all(is_fixed(name)[side] for name in f.columns)]
                if 0 < len(margin) < len(term) and set(margin) not in map(set, terms):
                    margins.append(":".join(map(_written, margin)))
    return " + ".join([formula, *dict.fromkeys(margins)])


def _fixed_within(blocks: Blocks, name: str) -> dict[str, bool]:
    """Whether a variable has one value for each worker, and whether for each firm."""

    def of_matches(block: Block) -> pd.DataFrame:
        values, network = block.variables()[name], block.network
        codes = pd.factorize(values)[0]
        changes = network.sum_by_match(codes != network.on_rows(codes[network.row_start]))
        return pd.DataFrame({"value": values.iloc[network.row_start], "changes": changes > 0})

    matches = blocks.collect(of_matches)
    codes = pd.factorize(matches["value"])[0]
    fixed = {}
    for side, node in {"worker": blocks.network.worker, "firm": blocks.network.firm}.items():
        of_node = np.zeros(node.max() + 1, codes.dtype)
        of_node[node] = codes
        fixed[side] = not matches["changes"].any() and np.array_equal(of_node[node], codes)
    return fixed


def _written(factor: Factor) -> str:
    return f"`{factor.label}`" if factor.is_bare else factor.label


def changing(blocks: Blocks) -> set[Hashable]:
    """The variables that change in most careers, as age and year do."""
    ends = blocks.collect(Block.variables, _ends(blocks))
    first, last = (ends.iloc[k::2].reset_index(drop=True) for k in (0, 1))
    return {name for name in ends if (first[name] != last[name]).sum() > len(first) / 2}


def clocks(design: ControlMatrix, changes: set[Hashable]) -> list[Integers]:
    """The design's columns for each variable that `changes`."""
    terms = parse(design.formula).terms
    owned = dict(zip(terms, design.terms.values(), strict=True))

    def clocks_in(some: list[Term]) -> set[frozenset[str]]:
        """I(year - born) is another clock than the year."""
        read = (frozenset(columns_of([(factor,)])) for term in some for factor in term)
        return {columns for columns in read if columns & changes}

    groups = linked([term for term in terms if clocks_in([term])], clocks_in)
    return [np.array([k for term in group for k in owned[term]], int) for group in groups]


def _ends(blocks: Blocks) -> Mask:
    """The first and the last row of some of the workers who have several."""
    rows = blocks.network.worker_rows
    workers = np.flatnonzero(rows > 1)
    workers = workers[:: 1 + len(workers) // SAMPLE]
    last = np.cumsum(rows)[workers] - 1
    return blocks.marking(np.append(last - rows[workers] + 1, last))


def shared_trend(blocks: Blocks, clocks: list[Integers], found: Coefficients) -> list[int]:
    """The columns that share a trend, in a fit of these blocks' outcome on their design."""
    if len(clocks) < 2 or not (ends := _ends(blocks)).any():
        return []
    parts = list(blocks.each(lambda block, own: (block.design.rows(own), block.outcome[own]), ends))
    design = sparse.vstack([rows for rows, _ in parts], "csr")
    careers = Careers(clocks, design[::2], design[1::2] - design[::2])
    for direction in found.free:
        if sharing := careers.exactly(direction):
            return np.concatenate(sharing).tolist()
    outcome = np.concatenate([outcome for _, outcome in parts])[::2]
    return [int(k) for clock in careers.nearly(found.values, outcome) for k in clock]


@dataclass(frozen=True, eq=False)
class Careers:
    """The design at the first row of some careers, and its `change` up to the last."""

    clocks: list[Integers]
    level: sparse.csr_array
    change: sparse.csr_array

    def exactly(self, direction: Floats) -> list[Integers]:
        """Along this direction the clocks' changes cancel, and leave each cohort a level."""
        level = self.level @ direction
        rounding = 1e-4 * level.std()
        if np.count_nonzero(np.diff(np.sort(level)) > rounding) < FEWEST_COHORTS - 1:
            return []
        cancels = np.abs(self.change @ direction) < rounding
        moves = np.abs(self._by_clock(self.change, direction)) > 10 * rounding
        is_shared = np.mean(moves & cancels[:, None], axis=0) > 0.02
        return [clock for clock, shares in zip(self.clocks, is_shared, strict=True) if shares]

    def nearly(self, values: Floats, outcome: Floats) -> list[Integers]:
        """One clock's changes mirror the others', and the worker effects offset what is left."""
        part = self.level @ values
        net = outcome - part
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
