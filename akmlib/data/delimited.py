"""CSV and its relatives, cut into blocks of whole lines that are parsed on threads.

Arrow parses a block when each of its lines is one full row. Any other block goes through Python's
parser, which is slower but knows the line it is on. So one odd line costs one block, not the file.
The two must agree on every line that both can read.
"""

import csv
import io
import re
import statistics
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from akmlib.data import layout, numbers
from akmlib.data.columns import Column, from_arrow
from akmlib.data.decoding import blocks
from akmlib.data.layout import Wanted
from akmlib.data.text import Text, integers_if_canonical, is_text
from akmlib.errors import InputError

SEPARATORS = "\t;|, "  # in order of precedence: a comma may also be a decimal mark
# A row, whose quoted cells may run over lines; failing that, a line.
RECORD = rb'(?:[^"\r\n]++|"[^"]{0,200}")*+(?:\r\n?|\n)|[^\r\n]+(?:\r\n?|\n)?'
Cells = tuple[dict[str, Text], Sequence[int]]  # a block's wanted cells, and the line of each row


def split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """One row for each line, so that a stray quote in a title cannot swallow the header."""
    return [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]


def find_separator(lines: Sequence[str], wanted: Wanted) -> str:
    """The one that reveals most wanted names, then gives most rows of the same length."""

    def score(separator: str) -> tuple[int, int]:
        rows = split(lines, separator)
        widths = [len(row) for row in rows if len(row) > 1] or [0]
        found = max(wanted.found_in(row) for row in rows)
        return found, widths.count(statistics.mode(widths)) if widths[0] else 0

    return max(SEPARATORS, key=score)


@dataclass(frozen=True)
class Dialect:
    """What the head of a file says about the rest."""

    path: Path
    separator: str
    names: list[str]
    width: int  # cells in a row, counting empty ones at its end
    positions: dict[str, int]

    def padded(self, block: bytes) -> bool:
        """Whether spaces before a cell are layout, not content."""
        before_quote = b'"' in block and (
            f'{self.separator} "'.encode() in block or b'\n "' in block
        )
        return before_quote or self.separator == " "

    def quickly(self, block: bytes, lines: int) -> dict[str, Text] | None:
        """The wanted cells of a block, or None unless every line is one full row."""
        if b'"' in block and (block.count(b'"') % 2 or self.padded(block)):
            return None
        if self.separator == " " and (b"  " in block or b"\n " in block or block[:1] == b" "):
            return None
        names = [str(position) for position in range(self.width)]
        spare = names[len(self.names) :]
        keep = sorted({names[position] for position in self.positions.values()}) + spare
        with suppress(pa.ArrowInvalid):
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(block) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(keep, pa.string()),
                    include_columns=keep,
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
            blank = all(column.null_count for column in table.columns)
            blank = blank and pc.coalesce(*table.columns).null_count
            if len(table) == lines and not blank and all(not table[i].drop_null() for i in spare):
                return {name: table[str(i)].combine_chunks() for name, i in self.positions.items()}
        return None

    def carefully(self, block: bytes, first: int) -> Cells:
        """The wanted cells of any block, and the line of each row. Blank rows are left out."""
        text = [*io.StringIO(block.decode("utf-8"), newline=None), "\n"]
        parse = partial(csv.reader, delimiter=self.separator, skipinitialspace=self.padded(block))
        reader = parse(text)
        rows, lines, line = [], [], first
        least = max(i + 1 for i, name in enumerate(self.names) if name)
        try:
            for row in reader:
                # Like Arrow, allow text after a closing quote, but not where lines could be lost.
                if first + reader.line_num > line + 1:
                    next(parse(text[line - first : reader.line_num], strict=True))
                if "".join(row).strip(" \t\xa0\x1a"):
                    if len(row) < least or layout.filled(row[len(self.names) :]):
                        raise InputError(
                            f"Line {line} of {self.path.name} has {len(row)} cells where {least} "
                            "are expected. If the file is truncated, copy or export it again; "
                            "otherwise mend or delete the line, or give --separator."
                        )
                    rows.append([row[i] or None for i in self.positions.values()])
                    lines.append(line)
                line = first + reader.line_num
        except csv.Error:
            raise InputError(
                f"Line {line} of {self.path.name} has a quotation mark that is not closed at the "
                "end of a cell. Mend the line or, if the file is truncated, copy it again."
            ) from None
        columns = (
            pa.array([row[i] for row in rows], pa.string()) for i in range(len(self.positions))
        )
        return dict(zip(self.positions, columns, strict=True)), array("q", lines)


def read(
    wanted: Wanted,
    header: bool = True,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> dict[str, Column]:
    """The wanted columns as untyped text, or as numbers where that loses nothing."""
    path, source = wanted.path, blocks(wanted.path, encoding, wanted.notices)
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 25))  # Arrow has no such limit
    start = next(source, b"")
    head = [record[0] for record in islice(re.finditer(RECORD, start), layout.HEADER_ROWS)]
    lines = [b" ".join(record[:100_000].splitlines()).decode("utf-8", "ignore") for record in head]
    if not start.strip():
        raise InputError(f"{path.name} is empty. Copy or export it again.")
    if re.search(rb"[\0-\x08]", head[0]):
        raise InputError(
            f"{path.name} is not text, nor a Parquet, Stata, SAS, SPSS or Excel file. Unpack it if "
            "it is compressed, or save it as one of these. If it is truncated, copy it again."
        )
    separator = {"tab": "\t", r"\t": "\t"}.get(separator or "", separator)
    separator = separator or find_separator(lines, wanted)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise InputError(f"--separator cannot be {separator!r}. Give one character, or tab.")
    rows = split(lines, separator)
    names, skipped = wanted.find_header(rows, header)
    rows = [row for row in rows[skipped:] if len(row) >= len(names)]
    width = statistics.mode([len(row) for row in rows] or [len(names)])
    if len(rows) > 1 and all(len(row) == len(names) + 1 and row[-1].strip() for row in rows):
        raise InputError(
            f"Each row of {path.name} has one cell more than the header. If they are R's row "
            "names, write the file with row.names = FALSE. Otherwise name that column, or give "
            "--separator."
        )
    dialect = Dialect(path, separator, names, width, wanted.locate(names))
    wanted.check_size(path.stat().st_size * start.count(b"\n") // len(start))

    marks = {  # of the columns that the head shows to be numbers
        name: mark
        for name, position in dialect.positions.items()
        if name in wanted.numeric
        and (mark := _decimal_mark([row[position] for row in rows], separator, decimal))
    }
    above = b"".join(head[:skipped])
    below = chain([start[len(above) :]], source)
    parsed = _parse_all(below, len(above.splitlines()) + 1, dialect, marks, wanted)
    line_numbers = [at for _, at in parsed]

    def place(row: int) -> str:
        return f"Line {next(islice(chain(*line_numbers), row, None))} of {path.name}"

    columns = {}
    for name in dialect.positions:
        cells = _join([cells.pop(name) for cells, _ in parsed], marks.get(name))
        # Three decimals throughout, in a dialect that does not suggest thousands points.
        point = name in wanted.numeric and is_text(cells) and separator != ";"
        point = point and bool(pc.all(pc.match_substring(numbers.tidy(cells), ".")).as_py())
        values = from_arrow(cells).rename(name)
        columns[name] = Column(values, place, False, marks.get(name, decimal), point)
    return columns


def _decimal_mark(head: list[str], separator: str, given: str | None) -> str | None:
    sample, joined = pa.array(head, pa.string()), "".join(head)
    codes = any(re.fullmatch(r"0\d+", cell) for cell in head)
    if codes or not re.search(r"\d", joined) or not numbers.mostly_numbers(sample):
        return None
    usual = "." if separator == "," and "," not in joined and "." in joined else None
    return given or numbers.decimal_mark(numbers.tidy(sample)) or usual


def _parse_all(
    source: Iterator[bytes], line: int, dialect: Dialect, marks: dict[str, str], wanted: Wanted
) -> list[Cells]:
    def parse(block: bytes, first: int, count: int) -> Cells:
        quick = dialect.quickly(block, count)
        cells, at = (
            (quick, range(first, first + count)) if quick else dialect.carefully(block, first)
        )
        for name, text in cells.items():
            mark = marks.get(name)
            cells[name] = (
                numbers.floats_if_numbers(text, mark) if mark else integers_if_canonical(text)
            )
        return cells, at

    threads, parsed = min(pa.cpu_count(), 8), []
    pending: deque[Future[Cells]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for block in source:
            count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            pending.append(pool.submit(parse, block, line, count + (block[-1:] != b"\n")))
            line += count
            wanted.check_size(line)
            if len(pending) > 2 * threads:  # keep the raw text in memory bounded
                parsed.append(pending.popleft().result())
        return parsed + [job.result() for job in pending]


def _join(chunks: list[Text], mark: str | None) -> Text:
    """One block that is not numbers turns the others back into text."""
    if any(is_text(chunk) for chunk in chunks):
        for k, chunk in enumerate(chunks):
            chunks[k] = chunk.cast(pa.large_string())
            if mark == "," and not is_text(chunk):
                chunks[k] = pc.replace_substring(chunks[k], ".", ",")
    return pa.chunked_array(chunks)
