"""The columns that a formula or a condition reads. Each is numbers, dates or categories."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from typing import Any, Self

import numpy as np
import pandas as pd

from akmlib.arrays import Integers, Mask
from akmlib.data import dates
from akmlib.data.columns import Column
from akmlib.data.identifiers import categories
from akmlib.data.missing import Missing
from akmlib.data.numbers import HEAD, are_numbers, numbers
from akmlib.data.source import Table
from akmlib.data.stacking import as_typed
from akmlib.data.text import matches, spell, words
from akmlib.errors import InputError
from akmlib.notices import Notice

TEXT_AS_CATEGORY = "Column {column!r} is stored as text, so each of its numbers is a category."


class Use(Flag):
    """What a formula does with a column."""

    ALONE = auto()  # as a term by itself
    CODE = auto()  # in C(), or as text, so that 1.10 must be told from 1.1
    QUANTITY = auto()  # in arithmetic, or compared with a number
    MAY_BE_MISSING = auto()  # as in x.fillna(0)


Uses = Mapping[str, Use]


@dataclass(frozen=True)
class Variables:
    """Their values, any value labels for their codes, and remarks on their reading."""

    frame: pd.DataFrame
    labels: dict[str, Mapping[Any, str]] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def of(cls, table: Table, uses: Uses) -> Self:
        """For all of the table's rows."""
        columns = {name: _variable(table[name], use, table.notices) for name, use in uses.items()}
        labels = {name: table[name].labels for name in uses}
        return cls(pd.DataFrame(columns, copy=False), labels, table.notices)

    def at(self, rows: Integers | Mask | slice) -> Self:
        """These rows. A category stays known, though none of them may hold it."""
        columns = {name: _plainest(values.iloc[rows]) for name, values in self.frame.items()}
        return replace(self, frame=pd.DataFrame(columns, copy=False))

    def lacking(self, uses: Uses) -> Mask:
        """The rows with a missing value, in a column for which the formula does not allow one."""
        lacking = np.zeros(len(self.frame), bool)
        for name, use in uses.items():
            if Use.MAY_BE_MISSING not in use:
                lacking |= self.frame[name].isna().to_numpy()
        return lacking

    def require_settled(self, missing: Missing, rows: Integers | slice) -> None:
        for name, values in self.frame.items():
            if missing.plain:
                missing.require_settled(values.iloc[rows], name)

    def require_true_years(
        self, uses: Uses, missing: Missing, rows: Integers | slice = slice(None)
    ) -> None:
        """Among years, 0 or 9999 would ruin a slope."""
        for name, use in uses.items():
            values = self.frame[name]
            if use == Use.CODE or values.dtype.kind not in "iuf" or missing.is_settled(name):
                continue
            sample = values.iloc[:: 1 + len(values) // HEAD].dropna()
            if sample.between(1900, 2050).sum() > len(sample) / 2 and any(
                dates.is_placeholder_number(pd.Series(values.iloc[rows].dropna().unique()))
            ):
                raise InputError(
                    f"Column {name!r} holds years, and some values such as 0 or 9999. If those "
                    f"stand for none, list them, as in --missing {name}=9999. If they are true "
                    f"values, give --missing {name}= with no code."
                )


def _variable(column: Column, use: Use, notices: list[Notice]) -> pd.Series:
    values = _values(column, use, notices)
    if values.dtype.kind == "f" and np.isinf(values).any():
        values = values.mask(np.isinf(values))
    is_declared = isinstance(column.values.dtype, pd.CategoricalDtype)
    if Use.ALONE in use and Use.CODE not in use and not is_declared:
        _check_bare_term(column, values, notices)
    if Use.QUANTITY in use:
        _check_labels(column)
    return values


def _values(column: Column, use: Use, notices: list[Notice]) -> pd.Series:
    """Untyped text is what it spells. A quarter or a month, such as 2003q1, is a category."""
    values = column.values
    if values.dtype.kind in "mc":
        return pd.Series(numbers(column))
    if values.dtype == np.float32 and values.iloc[:: 1 + len(values) // 10**5].nunique() <= HEAD:
        return pd.Series(as_typed(values))  # few values were typed, and not measured
    if getattr(values.dtype, "categories", values).dtype.kind != "O":
        return values
    head = spell(words(values.dropna().iloc[:HEAD]).dropna())
    if are_numbers(head):
        is_padded_term = Use.ALONE in use and matches(head, r"^0\d+$").any()
        is_number = Use.QUANTITY in use if column.typed else not is_padded_term
        if is_number and Use.CODE not in use:
            return pd.Series(numbers(column))
    elif not column.typed and matches(head, r"^-?\d+ days?\b").all():  # as pandas writes them
        return pd.Series(numbers(column.holding(pd.to_timedelta(values))))
    elif not column.typed and dates.are_dates(column) and not matches(head, dates.NO_DAY).all():
        try:
            return dates.as_dates(column)
        except InputError:
            if Use.CODE not in use:
                raise
    return categories(column, notices)


def _check_bare_term(column: Column, values: pd.Series, notices: list[Notice]) -> None:
    """A column alone in a formula gets a slope, which is wrong if its numbers are codes."""
    name = column.name
    is_text = isinstance(values.dtype, pd.CategoricalDtype)
    is_digits = is_text and are_numbers(spell(pd.Series(values.cat.categories)))
    if is_digits and column.typed:
        notices.append(Notice("text_as_category", TEXT_AS_CATEGORY, column=name))
    is_padded = is_digits and matches(spell(pd.Series(values.cat.categories)), r"^0\d").any()
    signs = {
        "has a label for each value": not is_text
        and bool(column.labels)
        and values.dropna().isin(list(column.labels)).all(),
        "has leading zeros": is_padded and not column.typed,
        "has words among its numbers": is_digits and not column.typed,
    }
    for sign, is_there in signs.items():
        if is_there and values.nunique() > 2:  # or a slope is a dummy
            raise InputError(
                f"Column {name!r} {sign}, so its numbers may be codes. Write C({name}) for "
                f"dummies, or I({name}) for a slope."
            )


def _check_labels(column: Column) -> None:
    """Stata's `encode` turns the ages 25, 30, 35 into the codes 1, 2, 3, and shows the ages."""
    labels = {code: label.strip() for code, label in column.labels.items()}
    are_digits = all(label.isdecimal() for label in labels.values())
    if are_digits and any(int(label) != code for code, label in labels.items()):
        raise InputError(
            f"The value labels of column {column.name!r} are numbers other than its codes. Pick "
            "out labels in quotes, or store the numbers themselves: in Stata, `decode` and "
            "`destring` it."
        )


def _plainest(values: pd.Series) -> pd.Series:
    """With no nullable type unless it is needed."""
    values = values.reset_index(drop=True)
    if hasattr(values.dtype, "numpy_dtype") and not values.hasnans:
        return values.astype(values.dtype.numpy_dtype)
    return values
