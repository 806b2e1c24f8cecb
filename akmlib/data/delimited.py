"""CSV and its relatives. The first lines show the separator and the names. Arrow reads the rest.

Every cell comes back as text, since only its role can say whether 007 is a number.
"""

import codecs
import csv
import io
import json
import re
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import IO, Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from akmlib.data import files
from akmlib.data.columns import Column, from_arrow
from akmlib.data.files import HEADER_ROWS, Cut, Wanted, filled
from akmlib.data.text import mask, matches
from akmlib.errors import InputError

SEPARATORS = "\t;|, "  # in order of precedence: a comma may also be a decimal mark
BLOCK_BYTES = 1 << 21
MOST_LINES_IN_A_CELL = 10_000
# A row, whose quoted cells may run over lines. Any other quote, as in 5" disk, is a letter.
RECORD = r'(?:(?<![^\n\t;|, "])"[^"]{0,200}"(?![^\n\t;|, "])|[^\n])*+\n|[^\n]+'
WINDOWS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def _as_windows(error: Any) -> tuple[str, int]:
    return WINDOWS[error.object[error.start]], error.start + 1


codecs.register_error("akmlib.windows", _as_windows)


def opened(wanted: Wanted) -> IO[str]:
    """The file as text. A byte that is not UTF-8 is the letter that Western Windows means by it.

    Nothing is guessed from the letters, so an ID has one spelling in all rows and files. Another
    code page costs only that spelling.
    """
    with wanted.open() as file:  # UTF-8, 16 and 32 differ in their first four bytes
        encoding = wanted.options.encoding or json.detect_encoding(file.read(4))
    is_assumed = not wanted.options.encoding and encoding.startswith("utf-8")
    return io.TextIOWrapper(wanted.open(), encoding, "akmlib.windows" if is_assumed else None)


class _Utf8(io.RawIOBase):
    """Text as the bytes that Arrow reads."""

    def __init__(self, text: IO[str]) -> None:
        self.text = text

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self.text.read(size // 4).encode()  # a letter takes up to four


def read(wanted: Wanted) -> dict[int, Column]:
    lines, has_quotes, is_ascii = _survey(wanted)
    layout = Layout.of(wanted)
    places = wanted.locate(layout.names)
    spare = list(range(len(layout.names), layout.width))
    table, uneven = layout.read_columns(places + spare, has_quotes, is_ascii)

    # Arrow does not say where a row stood, so any sign of a blank or a broken one takes a walk.
    may_hide_lines = has_quotes and lines > layout.skipped + len(table) + len(uneven)
    is_overfull = any(table[str(place)].null_count < len(table) for place in spare)
    if _has_blank_row(table) or may_hide_lines or is_overfull or any(map(str.strip, uneven)):
        table = table.filter([has_cells for _, has_cells in layout.walk()])

    def place(row: int) -> str:
        line = next(islice((line for line, has_cells in layout.walk() if has_cells), row, None))
        return f"Line {line} of {wanted.path.name}"

    usual = {",": ".", ";": ","}.get(layout.separator)
    return {k: Column(from_arrow(table[str(k)]), place, False, usual_decimal=usual) for k in places}


def cuts(wanted: Wanted) -> list[Cut]:
    """At ends of lines outside quotes. Compressed text, or UTF-16, has no places to cut."""
    layout = Layout.of(wanted)
    with wanted.path.open("rb") as file, wanted.open() as unpacked:
        start = file.read(BLOCK_BYTES)
        if b"\0" in start or start[:512] != unpacked.read(512) or b"\n" not in start:
            return []
        head = sum(map(len, start.splitlines(keepends=True)[: layout.skipped]))
        file.seek(head)
        ends, lines = [head], [0]
        count = quotes = 0
        while block := file.read(files.ROWS_IN_A_PIECE) + file.readline():
            count += block.count(b"\n")
            quotes += block.count(b'"')
            if count - lines[-1] < files.ROWS_IN_A_PIECE:
                continue
            # A quote that stays open for longer is a letter, as in 5" disk.
            for line in islice(file, MOST_LINES_IN_A_CELL if quotes % 2 else 0):
                count += 1
                if (quotes := quotes + line.count(b'"')) % 2 == 0:
                    break
            ends.append(file.tell())
            lines.append(count)
            quotes = 0
        # A short last piece would say little of its columns, so it joins the one before.
        ends[max(len(ends) - 1, 1) :] = [file.tell()]
        lines[max(len(lines) - 1, 1) :] = [count]
    spans = zip(pairwise(ends), pairwise(lines), strict=True)
    return [Cut(*span, after - before, head, before) for span, (before, after) in spans]


def _has_blank_row(table: pa.Table) -> bool:
    for name in table.column_names:
        table = table.filter(~mask(pc.ascii_is_alnum(table[name])))  # quicker than the pattern
        table = table.filter(~matches(table[name], r"[^\s\xa0\x1a]"))
    return len(table) > 0


def _survey(wanted: Wanted) -> tuple[int, bool, bool]:
    """The number of lines, whether any row has quotes, and whether it is all plain ASCII."""
    size = lines = 0
    has_quotes = False
    is_ascii = not wanted.options.encoding
    end = b""
    with wanted.open() as file:
        while block := file.read(BLOCK_BYTES):
            lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            below_names = 0 if size or not wanted.options.header else block.find(b"\n") + 1
            has_quotes |= block.find(b'"', below_names) >= 0
            is_ascii &= block.isascii() and b"\0" not in block[:4]
            size += len(block)
            if wanted.cut is None:
                wanted.check_size(lines * max(wanted.path.stat().st_size // size, 1))
            end = block[-1:]
    return lines + (end != b"\n"), has_quotes, is_ascii


@dataclass(frozen=True)
class Layout:
    """What the first lines of a file say about the rest."""

    wanted: Wanted
    separator: str
    names: list[str]
    skipped: int  # lines above the first row
    width: int  # cells in a row, counting empty ones at its end
    is_padded: bool  # whether spaces line up the columns, or stand before a quote

    @classmethod
    def of(cls, wanted: Wanted) -> Self:
        name = wanted.path.name
        with opened(wanted) as file:
            start = file.read(BLOCK_BYTES).removeprefix("\ufeff")
        if not start.strip():
            raise InputError(f"{name} is empty. Copy or export it again.")
        head = [record[0] for record in islice(re.finditer(RECORD, start), HEADER_ROWS)]
        if re.search(r"[\0-\x08]", head[0]):
            raise InputError(
                f"{name} is not text, nor a Parquet, Stata, SAS, SPSS or Excel file. Unpack it if "
                "it is compressed, or save it as one of these. If it is truncated, copy it again."
            )
        separator = _separator(head, wanted)
        rows = _split(head, separator)
        names, first = wanted.find_header(rows)
        if names[-1:] == [""] and all(len(row) < len(names) for row in rows[first:]):
            names.pop()  # the header alone ends in a separator
        rows = [row for row in rows[first:] if len(row) >= len(names)]
        if len(rows) > 1 and all(len(row) == len(names) + 1 and row[-1].strip() for row in rows):
            raise InputError(
                f"Each row of {name} has one cell more than the header. If they are R's row names, "
                "write the file with row.names = FALSE. Otherwise name that column, or give "
                "--separator."
            )
        width = statistics.mode([len(row) for row in rows] or [len(names)])
        padding = "(?m)  |^ " if separator == " " else f'{re.escape(separator)} +"'
        is_padded = bool(re.search(padding, start))
        skipped = "".join(head[:first]).count("\n")
        return cls(wanted, separator, names, skipped, width, is_padded)

    def read_columns(
        self, places: list[int], has_quotes: bool, is_ascii: bool
    ) -> tuple[pa.Table, list[str]]:
        """These columns, and what stands in each row that has another number of cells."""
        uneven: list[str] = []
        names = [str(place) for place in places]

        def pass_over(row: pyarrow.csv.InvalidRow) -> str:
            uneven.append(row.text[:200].replace(self.separator, " ").replace("\x1a", " "))
            return "skip"

        with self._as_utf8(is_ascii) as file:
            table = pyarrow.csv.read_csv(
                file,
                pyarrow.csv.ReadOptions(
                    column_names=[str(place) for place in range(self.width)],
                    skip_rows=self.skipped,
                    block_size=BLOCK_BYTES,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.separator,
                    newlines_in_values=has_quotes,
                    invalid_row_handler=pass_over,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.large_string()),
                    include_columns=names,
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        return table, uneven

    def walk(self) -> Iterator[tuple[int, bool]]:
        """The line of each row that Arrow reads, and whether it has any cell that is not blank.

        A row with too many cells or too few is refused, as is a quote that swallows lines.
        """
        csv.field_size_limit(max(csv.field_size_limit(), 1 << 25))  # Arrow has no such limit
        name = self.wanted.path.name
        line = self.skipped + 1 + (self.wanted.cut.lines_before if self.wanted.cut else 0)
        lines: list[str] = []  # those of the row at hand
        dialect: Any = {"delimiter": self.separator, "skipinitialspace": self.is_padded}

        def remembered(file: IO[str]) -> Iterator[str]:
            for text in islice(file, self.skipped, None):
                lines.append(text)
                yield text

        with opened(self.wanted) as file:
            try:
                for row in csv.reader(remembered(file), **dialect):
                    if len(lines) > 1:
                        next(csv.reader(lines, strict=True, **dialect))
                    has_cells = bool("".join(row).strip(" \t\xa0\x1a"))
                    if has_cells and (len(row) != self.width or filled(row[len(self.names) :])):
                        raise InputError(
                            f"Line {line} of {name} has {len(row)} cells where {len(self.names)} "
                            "are expected. If the file is truncated, copy or export it again; "
                            "otherwise mend or delete the line, or give --separator."
                        )
                    if len(row) == self.width:
                        yield line, has_cells
                    line += len(lines)
                    lines.clear()
            except csv.Error:
                raise InputError(
                    f"Line {line} of {name} has a quotation mark that is not closed at the end of "
                    "a cell. Mend the line or, if the file is truncated, copy it again."
                ) from None

    @contextmanager
    def _as_utf8(self, is_ascii: bool) -> Iterator[Any]:
        """Without any spaces that start a cell, which Arrow would take for a part of it."""
        with self.wanted.open() as raw, opened(self.wanted) as text:
            if self.is_padded:
                padding = rf'(?<![^\n{re.escape(self.separator)}])(?: +|("(?:[^"]|"")*"))'
                yield io.BytesIO(re.sub(padding, r"\1", text.read()).encode())
            else:
                yield raw if is_ascii else _Utf8(text)


def _separator(head: list[str], wanted: Wanted) -> str:
    """By default, the one that reveals most wanted names, then gives most rows of one length."""

    def score(separator: str) -> tuple[int, int]:
        rows = _split(head, separator)
        widths = [len(row) for row in rows if len(row) > 1] or [0]
        found = max(wanted.found_in(row) for row in rows)
        return found, widths.count(statistics.mode(widths)) if widths[0] else 0

    given = wanted.options.separator
    separator = "\t" if given in ("tab", r"\t") else given or max(SEPARATORS, key=score)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise InputError(f"--separator cannot be {separator!r}. Give one character, or tab.")
    return separator


def _split(records: list[str], separator: str) -> list[list[str]]:
    """One row for each record, so that a stray quote in a title cannot swallow the header."""
    lines = (record[:100_000].removesuffix("\n").replace("\n", " ") for record in records)
    return [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
