"""The codes that a user lists for "none".

A code for "no employer", such as 99, may be a true age or tenure. So a plain list of codes is for
the IDs and the outcome, and any other column has codes of its own.
"""

import re
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from akmlib.arrays import Mask
from akmlib.data.columns import Column, key
from akmlib.data.text import matches, spell, trimmed
from akmlib.errors import InputError

Codes: TypeAlias = Mapping[Any, Any] | Iterable[str | float] | str | float | None

NUMBER = r"(?i)([+-]?)0*(\d+)(?:\.(\d*?)0*)?(e[+-]?\d+)?"


@dataclass(frozen=True)
class Missing:
    """The `plain` list, which is None if there is none, and each column's `own` codes.

    The plain list is for the columns in `covered`. All names are given by their `key`.
    """

    plain: tuple[str, ...] | None = None
    own: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    covered: frozenset[str] = frozenset()

    @classmethod
    def of(cls, given: Codes, ids_and_outcome: Iterable[Hashable]) -> Self:
        codes = parse_codes(given)
        plain = codes.pop(None, None)
        own = {key(name): listed for name, listed in codes.items()}
        return cls(plain, own, frozenset(map(key, ids_and_outcome)))

    def is_settled(self, name: Hashable) -> bool:
        """Whether the user has given this very column's codes, or said that there are none."""
        return self.plain == () or key(name) in self.own

    def blanked(self, column: Column) -> Column:
        """The column less its codes. A word in the plain list, such as "unknown", is one too."""
        plain = self.plain or ()
        if key(column.name) not in self.covered:
            plain = tuple(code for code in plain if not re.fullmatch(NUMBER, code))
        values = column.values
        if not (absent := _holds(values, self.own.get(key(column.name), plain))).any():
            return column
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
            values = values.convert_dtypes()
        return column.holding(values.mask(absent))

    def require_settled(self, values: pd.Series, name: Hashable) -> None:
        """Only the user knows whether a plain code is missing here too. Zero is too common."""
        if self.is_settled(name) or key(name) in self.covered:
            return
        for code in self.plain or ():
            if code != "0" and _holds(values, [code]).any():
                raise InputError(
                    f"Column {name!r} holds {code}, which --missing lists for the IDs and the "
                    f"outcome. If it is missing there too, add --missing {name}={code}. If it is a "
                    f"true value, add --missing {name}= with no code. In Python, give each column "
                    f"its own codes, as in missing={{{name!r}: [{code}]}}."
                )


def parse_codes(given: Codes) -> dict[Hashable, tuple[str, ...]]:
    """Each column's codes as text, with a plain list under None.

    As text they are written like "-9,0; hours=99; age=". In a list, "hours=99" names a column too.
    """
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return {name: _as_text(codes) for name, codes in given.items()}
    found: dict[Hashable, tuple[str, ...]] = {}
    for entry in given.split(";") if isinstance(given, str) else _as_text(given) or [""]:
        name, _, codes = (entry if "=" in entry else f"={entry}").partition("=")
        column = name.strip() or None
        found[column] = (*found.get(column, ()), *_as_text(codes))
        if any(re.search(r"=|\d\s+[-+]?\d", code) for code in found[column]):
            raise InputError(
                f"The codes {entry!r} cannot be read. Part codes with commas and columns with "
                "semicolons, as in 'hours=98,99; age=999'."
            )
    return found


def _as_text(codes: Any) -> tuple[str, ...]:
    """In which -9.0 is -9."""
    listed = codes.split(",") if isinstance(codes, str) else codes
    spelled = [str(code).strip() for code in (listed if isinstance(listed, Iterable) else [listed])]
    return tuple(code.removesuffix(".0") for code in spelled if code)


def _holds(values: pd.Series, codes: Iterable[str]) -> Mask:
    """Which rows hold one of the codes, as a column of their type would store it."""
    found = np.zeros(len(values), bool)
    if not codes or values.dtype.kind in "bmM":
        return found
    if isinstance(values.dtype, pd.CategoricalDtype):
        return np.append(_holds(pd.Series(values.cat.categories), codes), False)[values.cat.codes]
    if values.dtype.kind == "O":
        return matches(trimmed(spell(values)), f"^({'|'.join(map(_spellings, codes))})$")
    for code in codes:
        with suppress(ValueError, OverflowError), np.errstate(over="ignore"):
            number = values.dtype.type(code) if values.dtype.kind == "f" else int(code)
            found |= (values == number).to_numpy(bool, na_value=False)
    return found


def _spellings(code: str) -> str:
    """A pattern for a code in text, where 0 is also 000 and 0,0."""
    number = re.fullmatch(NUMBER, code)
    if not number or number[4]:
        return re.escape(code)
    sign, whole, decimals, _ = number.groups()
    return f"{re.escape(sign)}0*{whole}" + (f"[.,]{decimals}0*" if decimals else "([.,]0+)?")
