"""The same column of several files becomes one, so that no later step knows of files.

Each file's part is first given its plainest type, since each may have a decimal mark or a precision
of its own.
"""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from akmlib.arrays import Floats
from akmlib.data.columns import Column, from_arrow, key, plain
from akmlib.data.numbers import HEAD, are_numbers, numbers
from akmlib.data.text import TEXT, integers_if_canonical, is_text, matches, spell, trimmed
from akmlib.errors import InputError
from akmlib.notices import Notice

RELABELLED = (
    "The files give different value labels to one code in column {column!r}. The code is taken to "
    "mean the same in all of them."
)


def as_quantity(column: Column) -> Column:
    """Untyped text as numbers, if all of it is. Leading zeros may be those of codes, and stay."""
    if column.values.dtype.kind != "O" or (column.typed and not column.decimal):
        return column
    text = spell(column.values)
    if matches(text[:HEAD], r"^0\d+$").any() or not are_numbers(text):
        return column
    whole = _as_integers(column)
    return column.holding(numbers(column)) if whole is column else whole


def as_codes(column: Column) -> Column:
    """For IDs, categories and times, which must be kept to the last digit, as pay need not be."""
    values = column.values
    _refuse_rounded(column)
    if values.dtype == np.float32:
        return column.holding(as_typed(values))
    return _as_integers(column) if values.dtype == TEXT and not column.typed else column


def as_typed(values: pd.Series) -> Floats:
    """Single precision's 0.6 as the 0.6 of other files, and not 0.60000002."""
    codes, distinct = pd.factorize(values.to_numpy(), use_na_sentinel=False)
    is_whole = not (distinct % 1 > 0).any()
    return (distinct if is_whole else distinct.astype(str)).astype(float)[codes]


def _refuse_rounded(column: Column) -> None:
    values = column.values
    stored = getattr(values.dtype, "categories", values).dtype
    if stored == np.dtype(object):  # numbers among text
        values = values.map(lambda cell: cell if isinstance(cell, float) else 0)
        stored = np.dtype(float)
    if stored.kind != "f":
        return
    limit = min(column.exact_below, 2.0 ** (np.finfo(stored.name).nmant + 1))
    size = np.abs(values.to_numpy(float, na_value=np.nan))
    column.refuse(
        (size >= limit) & np.isfinite(size),
        f"but as it is stored, whole numbers keep their digits only below {limit:,.0f}. Values "
        "that differed may have been rounded to one. Go back to the source, and store the column "
        "as text or integers: in Stata as long or double, in SAS with LENGTH 8.",
    )


def _as_integers(column: Column) -> Column:
    """Text as integers, if printing them gives it back. A flag that is true or false is 1 or 0."""
    text = spell(column.values)
    if len(head := text[:HEAD].drop_null()) and matches(head, "(?i)^(true|false)$").all():
        with suppress(pa.ArrowInvalid):
            return column.holding(from_arrow(text.cast(pa.bool_()).cast(pa.int8())))
    integers = integers_if_canonical(text)
    return column if is_text(integers) else column.holding(from_arrow(integers))


def stack(parts: list[Column], notices: list[Notice]) -> Column:
    """One column below another. Those of different kinds become untyped text."""
    if len(parts) == 1:
        return parts[0]
    held = [part for part in parts if part.values.notna().any()] or parts[:1]
    kinds = {"f" if part.values.dtype.kind in "biu" else part.values.dtype.kind for part in held}
    types = {part.values.dtype for part in held}
    is_category = all(isinstance(dtype, pd.CategoricalDtype) for dtype in types)
    values = [part.values for part in parts]
    is_alike = len(types) == 1 or is_category or kinds in ({"M"}, {"m"})
    if len(types) > 1 and kinds == {"f"} and np.dtype(np.uint64) not in types:
        is_whole = all(((part.values.dropna() * 1) % 1 == 0).all() for part in held)
        values = [each.astype("Int64" if is_whole else float) for each in values]
        is_alike = True
    elif not is_alike:
        _refuse_lost_zeros(held)
        values = [pd.Series(pd.array(spell(each), TEXT)) for each in values]

    whole = _joined(values)
    ends = np.cumsum([len(each) for each in values])
    places = [part.place for part in parts]

    def place(row: int) -> str:
        k = int(np.searchsorted(ends, row, side="right"))
        return places[k](row - int(ends[k - 1] if k else 0))

    return replace(
        held[0],
        values=plain(whole.astype("category") if is_category else whole).rename(parts[0].name),
        place=place,
        typed=is_alike and all(part.typed for part in held),
        labels=_labels_of(parts, notices),
    )


def _joined(parts: list[pd.Series]) -> pd.Series:
    """A file whose column is empty may have given it any type, so it has no say in the whole's."""
    ends = np.cumsum([len(part) for part in parts])
    placed = [p.set_axis(range(end - len(p), end)) for p, end in zip(parts, ends, strict=True)]
    whole = pd.concat([part for part in placed if part.notna().any()] or placed[:1])
    if len(whole) == ends[-1]:
        return whole
    return (whole.convert_dtypes() if whole.dtype.kind in "iu" else whole).reindex(range(ends[-1]))


def _refuse_lost_zeros(parts: list[Column]) -> None:
    """A file that stores numbers has no 007 or 1.10. So its 7 may or may not be another's 007."""
    stored = [part.values.dropna().unique() for part in parts if part.values.dtype.kind in "iuf"]
    for part in (part for part in parts if part.values.dtype.kind == "O" and stored):
        distinct = part.distinct()[1]
        text = trimmed(spell(distinct.values))
        has_zeros = matches(text, r"^(0\d+(\.\d+)?|\d+\.\d*[1-9]0+)$")
        values = np.asarray(text.filter(has_zeros).cast(pa.float64()))
        has_zeros[has_zeros] = np.isin(values, np.concatenate(stored).astype(float))
        distinct.refuse(
            has_zeros,
            "while elsewhere the same number is stored without its zeros. Store the column in one "
            "way throughout: as text if 007 and 7 differ, and otherwise as numbers.",
        )


def _labels_of(parts: list[Column], notices: list[Notice]) -> dict[Any, str]:
    """Stata's `encode` numbers each file's names afresh, so one code can mean two things.

    A label that has moved to another code shows that. One that has only changed may be a new name.
    """
    known: dict[Any, str] = {}
    for part in parts:
        # A label may start with its own code, as in "1. clerk".
        labels = {
            code: key(re.sub(r"^\W*\d+\W+(?=\D)", "", label)) for code, label in part.labels.items()
        }
        changed = [code for code in labels if known.get(code, labels[code]) != labels[code]]
        lost = {known[code] for code in changed}
        gained = {labels[code] for code in changed}
        if not (lost.isdisjoint(labels.values()) and gained.isdisjoint(known.values())):
            raise InputError(
                f"The value labels of column {part.name!r} show that the files number its values "
                f"differently: the code {str(changed[0]).removesuffix('.0')} changes its meaning "
                f"to {part.labels[changed[0]]!r}. Store the labels as text, with Stata's "
                "`decode`, or use one set of codes. If the codes are right, remove the labels."
            )
        if changed:
            notices.append(Notice("labels_differ", RELABELLED, column=str(part.name)))
        known |= labels
    return {code: label for part in parts for code, label in part.labels.items()}
