"""A column as codes 0, 1, … for its distinct values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from akmlib.arrays import Integers, Mask
from akmlib.errors import InputError


@dataclass(frozen=True)
class Coded:
    """Row r holds `labels[codes[r]]`, or is missing if its code is −1."""

    codes: Integers
    labels: pd.Index

    def then(self, other: "Coded") -> "Coded":
        """The rows recoded by `other`, which has a row for each of these labels."""
        if np.array_equal(other.codes, np.arange(len(other.codes))):
            return Coded(self.codes, other.labels)
        return Coded(np.append(other.codes, -1).astype(np.int32)[self.codes], other.labels)

    def without(self, labels: Mask) -> "Coded":
        """The rows that hold the labels marked True become missing."""
        if not labels.any():
            return self
        return self.then(Coded(np.where(labels, -1, np.cumsum(~labels) - 1), self.labels[~labels]))

    def at(self, rows: Integers | slice) -> "Coded":
        """These rows, and only the labels that they hold."""
        codes, used = self.codes[rows], np.zeros(len(self.labels) + 1, bool)
        used[codes] = True
        return Coded(codes, self.labels).without(~used[:-1])

    def series(self) -> pd.Series:
        """Integers stay integers beside a gap."""
        gaps = self.labels.dtype.kind in "iu" and (self.codes < 0).any()
        labels = pd.array(self.labels.to_numpy()) if gaps else self.labels.array
        return pd.Series(labels.take(self.codes, allow_fill=True))

    def categorical(self, ordered: bool = False) -> pd.Series:
        return pd.Series(pd.Categorical.from_codes(self.codes, self.labels, ordered))


def encode(values: pd.Series) -> Coded:
    """Numbers and dates get their codes in sorted order, and whole numbers become integers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.cat.codes.to_numpy(np.int32)
        return Coded(codes, values.cat.categories).at(slice(None))
    if values.dtype.kind not in "biuf":
        try:
            is_time = values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype)
            codes, labels = pd.factorize(values, sort=is_time)
        except TypeError:
            problem = f"Column {values.name!r} holds lists or records. Give it one value a row."
            raise InputError(problem) from None
        return Coded(codes.astype(np.int32), labels)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "f":
        return _encode_numbers(values.to_numpy())
    floats = values.dtype.kind == "f"
    present = np.isfinite(values.to_numpy()) if floats else values.notna().to_numpy()
    numbers = values[present].to_numpy(getattr(values.dtype, "numpy_dtype", None))
    if floats:
        numbers = numbers.astype(float, copy=False)
        if (np.abs(numbers) < 2.0**63).all() and (numbers == np.rint(numbers)).all():
            numbers = numbers.astype(np.int64)
    coded, codes = _encode_numbers(numbers), np.full(len(values), -1, np.int32)
    codes[present] = coded.codes
    return Coded(codes, coded.labels)


def _encode_numbers(numbers: np.ndarray) -> Coded:
    if numbers.dtype.kind != "f" and len(numbers) and (high := int(numbers.max())) < 2**63:
        low, numbers = int(numbers.min()), numbers.astype(np.int64, copy=False)
        if high - low < 4 * len(numbers):  # dense enough for a look-up table
            low = 0 if low >= 0 and high < 4 * len(numbers) else low
            offset, seen = numbers - low if low else numbers, np.zeros(high - low + 1, bool)
            seen[offset] = True
            rank = np.cumsum(seen, dtype=np.int32) - 1
            return Coded(rank[offset], pd.Index(np.flatnonzero(seen) + low))
    order, ordered = sort(numbers)
    first, codes = np.ones(len(numbers), bool), np.empty(len(numbers), np.int32)
    first[1:] = ordered[1:] != ordered[:-1]
    codes[order] = np.cumsum(first, dtype=np.int32) - 1
    return Coded(codes, pd.Index(ordered[first]))


def sort(numbers: np.ndarray) -> tuple[Integers, np.ndarray]:
    """The order that sorts the numbers, and the numbers in that order."""
    bits = len(numbers).bit_length()
    if numbers.dtype.kind == "i" and bits:
        low = int(numbers.min())
        if int(numbers.max()) - low < 2 ** (63 - bits):
            # Each number carries its row in its low bits: far faster than argsort, or hashing.
            packed = np.subtract(numbers, low, dtype=np.int64)
            packed <<= bits
            packed |= np.arange(len(packed), dtype=np.int32)
            packed.sort()
            order = packed & (2**bits - 1)
            packed >>= bits
            packed += low
            return order, packed.astype(numbers.dtype, copy=False)
    order = numbers.argsort()
    return order, numbers[order]


def combine(columns: Sequence[Coded]) -> Coded:
    """A code for each combination of the columns' values. It is missing if any of them is."""
    whole, levels = columns[0], [np.arange(len(columns[0].labels))]
    for column in columns[1:]:
        size = max(len(column.labels), 1)
        pairs = whole.codes.astype(np.int64) * size + column.codes
        pairs[(whole.codes < 0) | (column.codes < 0)] = -1
        whole = _encode_numbers(pairs)
        whole = whole.without(whole.labels.to_numpy() < 0)
        earlier, last = np.divmod(whole.labels.to_numpy(), size)
        levels = [level[earlier] for level in levels] + [last]
    if len(columns) == 1:
        return whole
    labels = [column.labels for column in columns]
    names = [each.name for each in labels]
    return Coded(whole.codes, pd.MultiIndex(labels, levels, names=names))  # type: ignore[arg-type]
