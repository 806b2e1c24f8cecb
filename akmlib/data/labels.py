"""What an ID or a category is: which spellings name the same thing, and which name nothing."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from akmlib.arrays import Floats
from akmlib.data import rounding
from akmlib.data.coding import Coded, combine, merge
from akmlib.data.columns import Column, Intake, Parts, column_of, is_code
from akmlib.data.numbers import tidy
from akmlib.data.text import (
    ABSENT,
    NO_NAME,
    TEXT,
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


def identifiers(parts: Parts, intake: Intake) -> Coded:
    """IDs in an order that depends on neither the rows' order nor the file's format.

    Their labels are as the source has them, so that effects merge back onto it.
    """
    name = parts[0].name
    coded, distinct = map(list, zip(*(part.distinct() for part in parts), strict=True))
    for k, part in enumerate(parts):
        if (labels := coded[k].labels).dtype.kind in "iuf":
            stored = getattr(part.values.dtype, "categories", part.values).dtype
            absent = is_code(labels.to_numpy(), stored, intake.codes(name))
            rounding.check_numbers(distinct[k], stored, absent)
            coded[k] = coded[k].without(absent)
    types = {each.labels.dtype for each in coded if len(each.labels)}
    if len(types) <= 1 and all(dtype.kind in "iuf" for dtype in types):
        in_order = len(coded) == 1 and coded[0].labels.is_monotonic_increasing
        whole = coded[0] if in_order else merge(coded)
    else:
        whole = _spelled_ids(coded, distinct, intake)
    return Coded(whole.codes, whole.labels.rename(name))


def _spelled_ids(coded: list[Coded], distinct: Parts, intake: Intake) -> Coded:
    name, spellings = distinct[0].name, []
    codes = intake.codes(name)
    for each, column in zip(coded, distinct, strict=True):
        keys = _without_codes(trimmed(spell(pd.Series(each.labels))), codes)
        spellings.append(keys if _holds_numbers(column) else rounding.in_full(keys, column))
    keys = _without_codes(_unify(spellings, distinct, intake, floats=True), codes)
    stacked, grouped = Coded.stack(coded), _group(keys)
    held = [column for column in distinct if len(column.values)]
    untyped = any(not column.typed and column.values.dtype != object for column in held)
    integers = untyped and grouped.labels.dtype.kind == "i"  # as other programs read them too
    if integers or len({column.values.dtype for column in held}) > 1:
        return stacked.then(grouped)
    named = np.flatnonzero(grouped.codes >= 0)
    if len(named) > len(grouped.labels):
        rows = np.bincount(stacked.codes + 1, minlength=len(keys) + 1)[1:]
        named = named[np.argsort(rows[named], kind="stable")]
        if others := stacked.labels[named].nunique() - len(grouped.labels):
            intake.notices.append(
                Notice(
                    "spellings_joined",
                    "Column {column!r} spells some IDs in several ways, as with and without "
                    "padding, so {spellings} spellings were joined to others. Effects carry each "
                    "ID's commonest spelling: tidy the column before you merge them back.",
                    column=str(name),
                    spellings=others,
                )
            )
    usual = np.empty(len(grouped.labels), int)
    usual[grouped.codes[named]] = named  # the last to be written is the commonest
    return stacked.then(Coded(grouped.codes, stacked.labels[usual]))


def categories(parts: Parts, intake: Intake) -> Coded:
    """Levels as trimmed text, sorted, unless the source gives them a type and an order."""
    coded, distinct = zip(*(part.distinct() for part in parts), strict=True)
    floats = not all(column.typed and not _holds_numbers(column) for column in distinct)
    keys = _unify([trimmed(spell(column.values)) for column in distinct], distinct, intake, floats)
    stacked = Coded.stack(coded)
    if not all(isinstance(part.values.dtype, pd.CategoricalDtype) for part in parts):
        grouped = _group(keys)
        levels = grouped.labels.astype(str).astype(TEXT)
        if levels.str.normalize("NFKC").str.casefold().str.rstrip(".").has_duplicates:
            intake.notices.append(
                Notice(
                    "similar_categories",
                    f"Column {parts[0].name!r} has categories that differ only in letter case, "
                    "width or a final point. They are kept apart: if they are the same, spell "
                    "them alike.",
                )
            )
        return stacked.then(Coded(grouped.codes, levels))
    textual = stacked.labels.inferred_type == "string"
    codes, labels = pd.factorize(pd.Index(keys.to_pandas()) if textual else stacked.labels)
    return stacked.then(Coded(codes, labels))


def _holds_numbers(column: Column) -> bool:
    return column.values.dtype.kind in "iuf"


def _without_codes(keys: Text, codes: tuple[str, ...]) -> Text:
    if not codes:
        return keys
    listed = mask(pc.is_in(keys, pa.array(codes)))
    padded = matches(keys, "^0+$") & ("0" in codes)
    return blanked(keys, listed | padded)


def _unify(spellings: list[Text], distinct: Parts, intake: Intake, floats: bool) -> Text:
    """One key for each value of each part: equal for the same thing, and null for none.

    `floats` allows that whole numbers may have passed through floating point, to end in ".0".
    """
    keys = pa.concat_arrays(spellings)
    if not is_text(integers_if_canonical(keys)):
        return keys
    absent, numeric = matches(keys, ABSENT), matches(keys, NUMERIC)
    if numeric.sum() >= 0.9 * (len(keys) - keys.null_count - absent.sum()):
        keys = blanked(keys, absent)
    elif absent.any():
        keys = blanked(keys, matches(keys, NO_NAME))
    if floats and (marked := numeric & matches(keys, "[.,]")).any():
        # Beside 1.1 or 999, the codes 1.0 and 1.000 need not be 1.
        thousand = matches(keys, "^1[.,]000$").any() and matches(keys, "^999$").any()
        if matches(keys, "[.,]0+$")[marked].all() and not thousand:
            keys = pc.replace_substring_regex(keys, r"^([+-]?\d+)[.,]0+$", r"\1")
    if len(distinct) == 1:
        return keys
    return _across_files(keys, [len(text) for text in spellings], distinct, intake)


def _across_files(keys: Text, sizes: list[int], distinct: Parts, intake: Intake) -> Text:
    """A file that stores numbers cannot keep the zeros of 007 or 1.10, which another file has."""
    if matches(keys.drop_null(), "(?i)^(true|false|0|1)$").all():
        return tidy(keys)  # a flag, which each format spells in its own way
    bare = pc.replace_substring_regex(keys, r"^0+(\d+(\.\d+)?)$", r"\1")
    bare = pc.replace_substring_regex(bare, r"^(\d+\.\d*[1-9])0+$|^(\d+)\.0+$", r"\1\2")

    def joins(start: int, size: int) -> bool:
        before, after = (pc.count_distinct(t.slice(start, size)).as_py() for t in (keys, bare))
        return bool(after < before)

    if not joins(0, len(keys)):
        return keys
    name = distinct[0].name
    numeric = [column for column in distinct if _holds_numbers(column) and len(column.values)]
    ambiguous = any(map(joins, np.cumsum([0, *sizes]), sizes))
    if ambiguous and any(column.typed for column in numeric):
        raise InputError(
            f"Column {name!r} is stored as numbers in one place, and in another as text in which "
            "codes such as 007 and 7 differ. Store it as text throughout."
        )
    if ambiguous and not numeric:
        return keys
    if ambiguous or not any(column.typed or len(column.values) > 1 for column in numeric):
        raise InputError(
            f"Column {name!r} has codes that differ only in zeros, as 007 does from 7, and one of "
            "the files may have lost its zeros. Export it again, or store text in every file."
        )
    intake.notices.append(
        Notice(
            "zeros_ignored",
            f"Column {name!r} holds numbers in some files and text with zeros in others. Codes "
            "were matched by their value, as 007 with 7. To keep them apart, store text in every "
            "file.",
        )
    )
    return bare


def _group(keys: Text) -> Coded:
    """Equal keys share a code. Integers sort as integers, as they would if stored so."""
    keys = integers_if_canonical(keys)
    order = pc.sort_indices(keys).to_numpy()[: len(keys) - keys.null_count]
    ordered, first = keys.take(order), np.ones(len(order), bool)
    first[1:] = mask(pc.not_equal(ordered[1:], ordered[:-1]))
    codes = np.full(len(keys), -1, np.int32)
    codes[order] = np.cumsum(first) - 1
    return Coded(codes, pd.Index(ordered.filter(first).to_pandas()))


def labelled(codes: Iterable, labels: Mapping[Any, str]) -> list[str]:
    """A file's label for each code. The code stays where it has none, or shares it."""
    shown = {code: labels.get(code, str(code)) for code in codes}
    count = Counter(shown.values())
    return [text if count[text] == 1 else f"{text} ({code})" for code, text in shown.items()]


def look_up(values: pd.Series, ids: list[Parts]) -> Floats:
    """`values` at the rows of the ID's columns, or NaN, under the same rules as made its index."""
    known = (column_of(values.index.get_level_values(k).to_series()) for k in range(len(ids)))
    pairs = zip(known, ids, strict=True)
    both = combine([identifiers([old, *new], Intake()) for old, new in pairs])
    found = np.full(len(both.labels) + 1, np.nan)
    found[both.codes[: len(values)]] = values.to_numpy()
    found[-1] = np.nan
    return found[both.codes[len(values) :]]
