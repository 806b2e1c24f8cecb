"""The few cells that show how a whole column is to be read, so that all its pieces are read alike.

Whether text holds numbers, flags or names, and with which decimal mark, depends on its first cells
and on the *shapes* of the others, such as 9.999 and 9.999,99. Each piece is read below such cells.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from akmlib.arrays import Integers
from akmlib.data.columns import Column
from akmlib.data.numbers import HEAD
from akmlib.data.stacking import stack
from akmlib.data.text import TEXT, mask, spell

MOST_SHAPES = 200  # numbers have far fewer
AS_SHAPE = np.frombuffer(bytes(range(256)).translate(bytes.maketrans(b"012345678", b"9" * 9)), "u1")


def telling(column: Column) -> Column:
    """Those cells of a text column. Of any other, one value shows its type."""
    held = np.flatnonzero(column.values.notna())
    rows = held[:1].copy()  # a view would keep a number for every row
    if column.values.dtype == TEXT and len(held):
        first = np.arange(min(HEAD, len(column.values)))
        rows = np.unique(np.concatenate([first, held[:HEAD], _of_each_shape(column)]))
    place = column.place
    values = column.values.take(rows).reset_index(drop=True)
    return replace(column, values=values, place=lambda row: place(int(rows[row])))


def _of_each_shape(column: Column) -> Integers:
    """A row with each, and one whose number starts with a zero."""
    text = spell(column.values)
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    is_held, starts, letters = text.buffers()
    shaped = pa.py_buffer(AS_SHAPE[np.frombuffer(letters or b"", np.uint8)])
    shapes = pa.Array.from_buffers(text.type, len(text), [is_held, starts, shaped], -1, text.offset)
    rows = pc.index_in(pc.unique(shapes)[:MOST_SHAPES], shapes).to_numpy()
    is_padded = pc.and_(pc.starts_with(text, "0"), pc.ascii_is_decimal(text))
    return np.append(rows, np.argmax(mask(is_padded) & mask(pc.not_equal(text, "0"))))


def evidence_of(outlines: Iterable[Column]) -> Column | None:
    """From what is `telling` of each piece, if any holds text."""
    texts = [column for column in outlines if column.values.dtype == TEXT and len(column.values)]
    return telling(stack(texts, [])) if texts else None


def below(evidence: Column | None, column: Column) -> Column:
    """The column as the last rows of a longer one, if it is text."""
    if evidence is None or column.values.dtype != TEXT:
        return column
    return stack([evidence, column], [])
