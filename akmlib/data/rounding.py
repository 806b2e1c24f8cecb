"""IDs that floating point or a spreadsheet has rounded, which would merge workers or firms."""

import math
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmlib.arrays import Mask
from akmlib.data.columns import Column
from akmlib.data.text import Text, mask, matches
from akmlib.errors import InputError

SCIENTIFIC = r"(?i)^[+-]?\d+(([.,]\d*)?e ?\+|[.,]\d+e)\d{1,3}$"
SAMPLE = 500  # distinct IDs, among which to look for the pattern that rounding leaves
ROUNDED = (
    "an ID that floating point or a spreadsheet has rounded, so that digits are lost. "
    "Export the data again from their source, with IDs as text or integers."
)


def check_numbers(ids: Column, stored: Any, absent: Mask) -> None:
    """Distinct IDs, from a column of the type `stored`."""
    values = ids.values.to_numpy()
    ids.require_exact(absent)
    if stored.kind == "f":
        ids.refuse(
            (np.abs(values) >= 2.0 ** (np.finfo(stored).nmant + 1)) & ~absent,
            f"too large for its floating-point type, {stored}, to keep IDs apart: digits may have "
            "been rounded off. Go back to the source, and store IDs as text or integers.",
        )
    sample = values[~absent][:: len(values) // SAMPLE + 1]
    _check_digits([str(value) for value in sample], ids)


def in_full(keys: Text, ids: Column) -> Text:
    """The spellings of distinct IDs, with 1.5e+03 written out if it can only be 1500."""
    if (pc.max(pc.binary_length(keys)).as_py() or 0) > 17:
        ids.refuse(_inexact(keys), ROUNDED)
    some = slice(None, None, len(keys) // SAMPLE + 1)
    if (short := matches(keys, SCIENTIFIC)).any():
        keys = _written_out(keys, short, ids)
    _check_digits(keys[some].drop_null().to_pylist(), ids)
    return keys


def _written_out(keys: Text, short: Mask, ids: Column) -> Text:
    words = keys.filter(short).to_pylist()
    values = [Decimal(word.replace(",", ".").replace(" ", "")) for word in words]
    precision = max(len(value.as_tuple().digits) for value in values)
    plain = pc.utf8_length(keys.filter(matches(keys, r"^[1-9]\d*$")))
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

    lost = np.zeros(len(keys), bool)
    lost[short] = [not exact(*pair) for pair in zip(words, values, strict=True)]
    ids.refuse(lost, ROUNDED)
    written = pa.array([f"{value.normalize():f}" for value in values], keys.type)
    return pc.replace_with_mask(keys, pa.array(short), written)


def _inexact(keys: Text) -> Mask:
    """The numbers that end in ".0" and are past the last integer that a float can hold."""
    whole = pc.utf8_ltrim(pc.replace_substring_regex(keys, "[.,]0+$", ""), "+-")
    large = mask(pc.greater(pc.utf8_length(whole), 16)) | mask(pc.greater_equal(whole, str(2**53)))
    return large & matches(keys, r"^[+-]?[1-9]\d{15,}[.,]0+$")


def _check_digits(words: list[str], ids: Column) -> None:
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
        f"The long IDs in column {ids.name!r} all end as if rounded to fit {cause}, which merges "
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
