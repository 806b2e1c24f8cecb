"""The output check: four rules for all that leaves a secure data centre. N is the minimum count.

1. Size. The records behind a number hold N workers, and N firms if it is about firm effects.
2. Dominance. No worker and no firm has over half of their weight, or of what they add up to.
3. Differences. Where two sets of records overlap, what lies in one alone passes 1 and 2, since it
   could be had by subtracting. So do the records of the firms that are in one alone.
4. Rounding. A count goes to a multiple of N, and any other number to three significant digits.

With N = 1 nothing is checked or rounded.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.notices import Notice

DOMINANT = 0.5
DIGITS = 3
# What a notice may count, and the columns whose whole numbers count none of these.
CONFIDENTIAL = {"spellings", "rows", "workers", "firms", "matches", "components"}
HARMLESS = {"draws", "Cells", "group", "less"}


@dataclass(frozen=True, eq=False)
class Records:
    """The rows, moves or jobs behind a variance of the `values`, or else behind their mean."""

    worker: Integers
    firm: Integers
    weight: Floats | None
    values: list[Floats]
    is_variance: bool = True

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """A panel's rows, with the outcome before and after any controls."""
        network = panel.network
        values = [panel.raw_outcome]
        if panel.net_of:
            values.append(panel.outcome)
        worker = network.on_rows(network.worker)
        return cls(worker, network.on_rows(network.firm), panel.weights, values)

    def __getitem__(self, rows: Integers | Mask) -> Self:
        if rows.dtype == bool:
            if rows.all():
                return self
            rows = np.flatnonzero(rows)  # once, and not for each array
        weight = None if self.weight is None else self.weight[rows]
        values = [each[rows] for each in self.values]
        return type(self)(self.worker[rows], self.firm[rows], weight, values, self.is_variance)

    def amounts(self) -> Iterator[Floats | None]:
        """What each record adds to the total weight, and to each number's sum. None means one."""
        yield self.weight
        for values in self.values:
            if self.is_variance:
                amounts = (values - np.average(values, weights=self.weight)) ** 2
            else:
                amounts = np.abs(values)
            yield amounts if self.weight is None else self.weight * amounts


@dataclass(frozen=True)
class Rules:
    minimum: int

    def __post_init__(self) -> None:
        if not isinstance(self.minimum, int) or self.minimum < 1:
            raise InputError(
                f"The minimum count is {self.minimum!r}. Give a whole number, 1 or more."
            )

    @property
    def are_off(self) -> bool:
        return self.minimum == 1

    @property
    def significant(self) -> int | None:
        return None if self.are_off else DIGITS

    def allow(self, records: Records, about_firms: bool = True) -> bool:
        """Rules 1 and 2."""
        fewest_firms = self.minimum if about_firms else 1
        return self._hide(records, (records.worker, self.minimum), (records.firm, fewest_firms))

    def hide_workers(self, records: Records) -> bool:
        """Rules 1 and 2, for workers alone."""
        return self._hide(records, (records.worker, self.minimum))

    def _hide(self, records: Records, *sides: tuple[Integers, int]) -> bool:
        """Each side has every record's worker or firm, and the fewest of those that will do."""
        if any(len(units) < fewest for units, fewest in sides):
            return False
        if self.are_off:
            return True
        codes = [_compact(units) for units, _ in sides]
        for code, (_, fewest) in zip(codes, sides, strict=True):
            if np.count_nonzero(np.bincount(code)) < fewest:
                return False
        totals = (np.bincount(code, amount) for amount in records.amounts() for code in codes)
        return all(total.max() <= DOMINANT * total.sum() for total in totals)

    def are_apart(self, records: Records, one: Mask, other: Mask) -> bool:
        """Rule 3, for two sets of these records."""
        if not (one & other).any():
            return True
        for first, second in ((one, other), (other, one)):
            alone = first & ~second
            if alone.any() and not self.allow(records[alone], about_firms=False):
                return False
            if records.is_variance and alone.any():
                is_shared = np.bincount(records.firm, second) > 0
                at_other_firms = alone & ~is_shared[records.firm]
                if at_other_firms.any() and not self.allow(records[at_other_firms]):
                    return False
        return True

    def count(self, count: int) -> int | str:
        if 0 < count < self.minimum:
            return f"fewer than {self.minimum:,}"
        return round(count / self.minimum) * self.minimum

    def value(self, value: Any) -> Any:
        """Rule 4. An integer is taken for a count. A dictionary has all its values rounded."""
        if self.are_off or isinstance(value, bool):
            return value
        if isinstance(value, dict):
            return {name: self.value(each) for name, each in value.items()}
        if isinstance(value, Integral):
            return self.count(int(value))
        if isinstance(value, float) and isfinite(value):
            return float(f"{value:.{DIGITS}g}")
        return value

    def rounded(self, table: pd.DataFrame) -> pd.DataFrame:
        """Rule 4, for every cell. Any notices are left to the caller."""
        result = table.copy()
        for place, (name, column) in enumerate(table.items()):
            if name not in HARMLESS:
                values = [self.value(each) for each in column.tolist()]
                kind = object if any(isinstance(each, str) for each in values) else column.dtype
                result.isetitem(place, pd.Series(values, table.index, kind))  # type: ignore[arg-type]
        return result

    def notice(self, text: str) -> str:
        """Rule 4. Only a `Notice` holds counts from the data, so other text is left as it is."""
        if not isinstance(text, Notice):
            return text
        counts = {unit: n for unit, n in text.counts.items() if unit in CONFIDENTIAL}
        facts = self.value(counts)
        for unit, count in facts.items():
            if isinstance(count, str) and text.template.startswith(f"{{{unit}}}"):
                facts[unit] = count.capitalize()
        if "their_share" in text.facts and any(isinstance(n, str) for n in facts.values()):
            facts["their_share"] = "a notable part"
        return text.with_facts(**facts)

    @property
    def note(self) -> str:
        """For the foot of a table."""
        if self.are_off:
            return ""
        return (
            f"Counts are rounded to multiples of {self.minimum:,}, and other numbers to three "
            "significant digits."
        )


def _compact(units: Integers) -> Integers:
    """Numbers for the units that are no larger than the count of records. Most are so already."""
    return units.astype(np.intp) if units.max() <= len(units) else pd.factorize(units)[0]
