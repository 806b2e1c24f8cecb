"""What an ID or a category is: which spellings name the same thing, and which name nothing.

IDs are labels, so 007 is not 7. An ID that floating point or a spreadsheet has rounded is refused,
since rounding merges workers or firms.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from akmlib.arrays import Mask
from akmlib.data.coding import Coded, encode
from akmlib.data.columns import Column
from akmlib.data.text import (
    ABSENT,
    NO_NAME,
    Text,
    blanked,
    integers_if_canonical,
    is_text,
    mask,
    matches,
    spell,
    trimmed,
)
from akmlib.errors import InputError
from akmlib.notices import Notice

NUMERIC = r"^[+-]?\d+([.,]\d+)?$"
SCIENTIFIC = r"(?i)^[+-]?\d+(([.,]\d*)?e ?\+|[.,]\d+e)\d{1,3}$"
SAMPLE = 500  # distinct IDs, among which to look for the pattern that rounding leaves
ROUNDED = (
    "an ID that floating point or a spreadsheet has rounded, so that digits are lost. "
    "Export the data again from their source, with IDs as text or integers."
)
JOINED = (
    "Column {column!r} spells some IDs in several ways, as with and without padding, so "
    "{spellings} spellings were joined to others. Effects carry each ID's commonest spelling: tidy "
    "the column before you merge them back."
)
SIMILAR = (
    "Column {column!r} has categories that differ only in letter case, width or a final point. "
    "Each is a category of its own."
)


def identifiers(column: Column, notices: list[Notice]) -> Coded:
    """IDs in an order that depends on neither the rows' order nor the file's format.

    Their labels are as the source has them, so that effects merge back onto it.
    """
    rows, distinct = column.distinct()
    some = slice(None, None, len(rows.labels) // SAMPLE + 1)
    if rows.labels.dtype.kind in "iuf":
        _refuse_rounded_digits(rows.labels[some].astype(str), column.name)
        ids = encode(distinct.values)
    else:
        spellings = _in_full(trimmed(spell(distinct.values)), distinct)
        _refuse_rounded_digits(spellings[some].drop_null().to_pylist(), column.name)
        ids = _numbered(_unified(spellings))
        # Other programs, too, read a CSV file's integers as numbers.
        if column.typed or column.values.dtype == object or ids.labels.dtype.kind != "i":
            ids = _as_usually_spelled(ids, rows, column, notices)
    return Coded(rows.then(ids).codes, ids.labels.rename(column.name))


def categories(column: Column, notices: list[Notice]) -> pd.Series:
    """Text as a categorical series. Its levels are sorted, unless the source has an order."""
    rows, distinct = column.distinct()
    spellings = _unified(trimmed(spell(distinct.values)))
    if isinstance(column.values.dtype, pd.CategoricalDtype):
        levels = Coded(*pd.factorize(pd.Index(spellings.to_pandas())))
        return rows.then(levels).categorical(bool(column.values.cat.ordered))
    levels = _numbered(spellings)
    if not column.typed and levels.labels.dtype.kind == "i":
        return rows.then(levels).series()
    names = levels.labels.astype(str)
    if names.str.normalize("NFKC").str.casefold().str.rstrip(".").has_duplicates:
        notices.append(Notice("similar_categories", SIMILAR, column=str(column.name)))
    values = Coded(rows.then(levels).codes, names).categorical()
    if not names.str.fullmatch(NUMERIC).all():
        return values
    sizes = names.str.replace(",", ".").astype(float)
    return values.cat.reorder_categories(names[sizes.argsort()]) if sizes.is_unique else values


def labelled(codes: Iterable, labels: Mapping[Any, str]) -> list[str]:
    """A file's label for each code. The code stays where it has none, or shares it."""
    shown = {code: labels.get(code, str(code)) for code in codes}
    count = Counter(shown.values())
    return [text if count[text] == 1 else f"{text} ({code})" for code, text in shown.items()]


def _unified(spellings: Text) -> Text:
    """Equal for the same thing, and null for none. NULL is a name only among names."""
    if not is_text(integers_if_canonical(spellings)):
        return spellings
    absent, numeric = matches(spellings, ABSENT), matches(spellings, NUMERIC)
    are_numbers = numeric.sum() >= 0.9 * (len(spellings) - spellings.null_count - absent.sum())
    spellings = blanked(spellings, absent if are_numbers else matches(spellings, NO_NAME))
    # 7.0 is 7 after a pass through floating point. But beside 1.1 or 999, 1.0 and 1.000 are codes.
    is_marked = numeric & matches(spellings, "[.,]")
    has_thousand = matches(spellings, "^1[.,]000$").any() and matches(spellings, "^999$").any()
    if is_marked.any() and matches(spellings, "[.,]0+$")[is_marked].all() and not has_thousand:
        return pc.replace_substring_regex(spellings, r"^([+-]?\d+)[.,]0+$", r"\1")
    return spellings


def _numbered(spellings: Text) -> Coded:
    """Equal spellings share a code. Integers sort as integers, as they would if stored so."""
    keys = integers_if_canonical(spellings)
    order = pc.sort_indices(keys).to_numpy()[: len(keys) - keys.null_count]
    ordered, first = keys.take(order), np.ones(len(order), bool)
    first[1:] = mask(pc.not_equal(ordered[1:], ordered[:-1]))
    codes = np.full(len(keys), -1, np.int32)
    codes[order] = np.cumsum(first) - 1
    return Coded(codes, pd.Index(ordered.filter(first).to_pandas()))


def _as_usually_spelled(ids: Coded, rows: Coded, column: Column, notices: list[Notice]) -> Coded:
    """`ids`, which codes the labels of `rows`, with the commonest of those as each one's label."""
    named = np.flatnonzero(ids.codes >= 0)
    if others := len(named) - len(ids.labels):
        count = np.bincount(rows.codes + 1, column.counts, len(ids.codes) + 1)[1:]
        named = named[np.argsort(count[named], kind="stable")]
        notices.append(
            Notice("spellings_joined", JOINED, column=str(column.name), spellings=others)
        )
    usual = np.empty(len(ids.labels), int)
    usual[ids.codes[named]] = named  # the last to be written is the commonest
    return Coded(ids.codes, rows.labels[usual])


def _in_full(spellings: Text, ids: Column) -> Text:
    """With 1.5e+03 written out, if it can only be 1500."""
    if isinstance(spellings, pa.ChunkedArray):
        spellings = spellings.combine_chunks()
    if (is_float := matches(spellings, r"^[+-]?[1-9]\d{15,}[.,]0+$")).any():
        whole = pc.replace_substring_regex(blanked(spellings, ~is_float), "[.,]0+$", "")
        ids.refuse(np.abs(np.asarray(whole.cast(pa.float64()))) >= 2**53, ROUNDED)
    if (is_short := matches(spellings, SCIENTIFIC)).any():
        return _written_out(spellings, is_short, ids)
    return spellings


def _written_out(spellings: Text, is_short: Mask, ids: Column) -> Text:
    words = spellings.filter(is_short).to_pylist()
    values = [Decimal(word.replace(",", ".").replace(" ", "")) for word in words]
    precision = max(len(value.as_tuple().digits) for value in values)
    plain = pc.utf8_length(spellings.filter(matches(spellings, r"^[1-9]\d*$")))
    longest = pc.max(plain).as_py() if len(plain) > len(words) else 0
    # Single precision prints in at most nine digits, and holds every integer only up to 2**24.
    single = precision <= 9 and all(
        abs(value) < 2**53 and Decimal(str(np.float32(value))) == value for value in values
    )

    def exact(word: str, value: Decimal) -> bool:
        # R shortens round numbers alone, as in 1e+05, and writes their neighbours in full.
        by_r = re.fullmatch(r"\d(\.\d\d?)?e\+\d\d", word) and len(word) <= value.adjusted()
        whole = value.adjusted() < precision and abs(value) < 2 ** (24 if single else 53)
        return whole or bool(by_r and value <= 10**longest and abs(value) < 2**53)

    lost = np.zeros(len(spellings), bool)
    lost[is_short] = [not exact(*pair) for pair in zip(words, values, strict=True)]
    ids.refuse(lost, ROUNDED)
    written = pa.array([f"{value.normalize():f}" for value in values], spellings.type)
    return pc.replace_with_mask(spellings, pa.array(is_short), written)


def _refuse_rounded_digits(words: Iterable[str], name: Any) -> None:
    """Long IDs written out in full, whose last digits show what they have been through.

    A pattern counts if chance would give it less than once in a million.
    """
    found = (re.fullmatch(r"-?([1-9]\d{7,30})([.,]0+)?", word) for word in words)
    sample = [int(each[1]) for each in found if each]
    long = [str(value) for value in sample if value >= 10**15]
    cut = sum(len(word) - 15 for word in long) >= 6 and not any(w[15:].strip("0") for w in long)
    cut = cut and any(word[14] != "0" for word in long)
    single, double = (_fills(sample, kind) for kind in (np.float32, np.float64))
    if not (cut or single or double):
        return
    cause = "a spreadsheet's 15 digits" if cut else "a floating-point type"
    raise InputError(
        f"The long IDs in column {name!r} all end as if rounded to fit {cause}, which merges "
        "IDs. Export the data again from their source. If the IDs are right, number them afresh."
    )


def _fills(sample: list[int], kind: Any) -> bool:
    """Whether these are all values of a floating-point type, and use every bit that it has."""
    bits = np.finfo(kind).nmant + 1
    spacing = {value: 2 ** (value.bit_length() - bits) for value in sample if value >> bits}
    if not all(value in (int(kind(value)), Decimal(str(kind(value)))) for value in spacing):
        return False
    # A round number fits by its nature, which is no surprise.
    zeros = {value: len(str(value)) - len(str(value).rstrip("0")) for value in spacing}
    surprise = sum(math.log2(max(gap / 10 ** zeros[value], 1)) for value, gap in spacing.items())
    return surprise >= 20 and any(int(kind(value)) // gap % 2 for value, gap in spacing.items())
