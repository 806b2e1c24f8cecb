"""How many digits a number gets in a table."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import floor, isfinite, log10
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

USUAL_DECIMALS = 4
MOST_DECIMALS = 12

Writer = Callable[[Any], str]


@dataclass(frozen=True)
class Digits:
    """So many `decimals`, or else what suits. Numbers may have only some `significant` digits."""

    decimals: int | None = None
    significant: int | None = None

    def writer(self, estimates: Iterable[Any], errors: Iterable[Any] = ()) -> Writer:
        """For numbers that stand together, and so get the same decimals."""
        shared = decimals(_numbers(estimates), _numbers(errors))

        def write(value: Any) -> str:
            places = shared if self.decimals is None else self.decimals
            if self.significant and _numbers([value]) and value:
                held = max(self.significant - 1 - floor(log10(abs(value))), 0)
                places = min(held, MOST_DECIMALS if self.decimals is None else self.decimals)
            return written(value, places)

        return write

    def alone(self, value: Any) -> str:
        """A number that may be a count, with no others to go by."""
        is_whole = bool(_numbers([value])) and float(value).is_integer()
        return written(value, 0) if is_whole else self.writer([value])(value)


def decimals(estimates: Iterable[float], errors: Iterable[float] = ()) -> int:
    """Four, or fewer for large numbers. More if an error, or every estimate, would vanish."""
    errors = [error for error in errors if error > 0]
    largest = max(map(abs, [*estimates, *errors]), default=0)
    if largest < 10**-MOST_DECIMALS:
        return USUAL_DECIMALS
    size = floor(log10(largest))
    needed = [0, min(USUAL_DECIMALS, USUAL_DECIMALS - 1 - size), 1 - size]
    needed += [-floor(log10(error)) for error in errors]
    return min(max(needed), MOST_DECIMALS)


def written(value: Any, places: int) -> str:
    """With no exponent, and blank if it is missing. What is no number stays as it is."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if not isinstance(value, Real):
        return str(value)
    return f"{float(value):z,.{places}f}".replace("-", "−")


def format_cell(value: Any, digits: int = 4, fixed: bool = False) -> str:
    """For a notebook's own tables. A number too small for `digits` gets an exponent, or is 0."""
    if not _numbers([value]):
        return written(value, 0)
    number = float(value)
    if number and not fixed and not 10**-digits <= abs(number) < 1e10:
        return f"{number:.1e}".replace("-", "−")
    room = 0 if number.is_integer() or abs(number) >= 1000 else 5 - len(str(int(abs(number))))
    return written(number, digits if 0 < abs(number) < 1 else min(digits, room))


def _numbers(values: Iterable[Any]) -> list[float]:
    return [
        float(value)
        for value in values
        if isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)
    ]
