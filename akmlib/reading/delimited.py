"""CSV and its relatives, cut into blocks of whole lines that are parsed on threads.

Arrow parses a block when each of its lines is one full row. Any other block goes through Python's
parser, which is slower but knows the line it is on. So one odd line costs one block, not the file.
"""

import bz2
import codecs
import csv
import gzip
import io
import logging
import lzma
import re
import statistics
import zipfile
from array import array
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from akmlib.errors import InputError
from akmlib.reading import layout, values
from akmlib.reading.values import Column, Place

BLOCK_BYTES = 1 << 21
SEPARATORS = "\t;|, "  # in order of precedence: a comma may also be a decimal mark
# A row, whose quoted cells may run over lines; failing that, a line.
RECORD = rb'(?:[^"\r\n]++|"[^"]{0,200}")*+(?:\r\n?|\n)|[^\r\n]+(?:\r\n?|\n)?'
MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
WESTERN = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(128, 256)
}


def unpack(path: Path) -> IO[bytes]:
    """The file's bytes, decompressed according to its signature."""
    with path.open("rb") as file:
        signature = file.read(10)
    openers: dict[bytes, Any] = {
        rb"\x1f\x8b": gzip.open,
        rb"BZh\d1AY": bz2.open,
        rb"\xfd7zXZ": lzma.open,
        rb"\(\xb5/\xfd": lambda name: io.BufferedReader(pa.input_stream(name, "zstd")),
        rb"PK\x03\x04": only_member,
    }
    opener = next((opener for start, opener in openers.items() if re.match(start, signature)), None)
    return opener(path) if opener else path.open("rb")


def only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if len(names) != 1:
            raise InputError(f"{path.name} holds {len(names)} files. Unpack the one to be read.")
        return archive.open(names[0])


def blocks(path: Path, encoding: str | None) -> Iterator[bytes]:
    """UTF-8 blocks that end with a line, outside quotes."""
    with unpack(path) as raw:
        start = raw.peek(4096)[:4096]  # type: ignore[attr-defined]
        if re.match(rb"([^\0]\0){4}|(\0[^\0]){4}", start):
            encoding = encoding or ("utf-16-le" if start[0] else "utf-16-be")
        encoding = next((name for mark, name in MARKS.items() if start.startswith(mark)), encoding)
        decoded = encoding or b"\n" not in start  # the wrapper also knows old Mac line ends
        errors = "strict" if encoding else "surrogateescape"
        stream: IO[Any] = io.TextIOWrapper(raw, encoding or "utf-8", errors) if decoded else raw
        quote, guessed = '"' if decoded else b'"', False
        while block := stream.read(BLOCK_BYTES) + stream.readline(8 * BLOCK_BYTES):
            if quote in block and block.count(quote) % 2:
                for line in islice(stream, 1000):
                    block += line
                    if line.count(quote) % 2:
                        break
            block = block.encode("utf-8", errors) if decoded else block
            if not block.isascii():
                text = block.decode("utf-8-sig", "surrogateescape")
                text, strays = re.subn("[\udc80-\udcff]", lambda byte: WESTERN[byte[0]], text)
                block, guessed = text.encode("utf-8"), guessed or strays > 0
            yield block
    if guessed:  # any code page keeps the same IDs apart, so only their spelling is at stake
        notice = "%s is not UTF-8 and was read as cp1252. If IDs look wrong, give --encoding."
        logging.getLogger(__name__).warning(notice, path.name)


def split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """One row for each line, so that a stray quote in a title cannot swallow the header."""
    return [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]


def find_separator(lines: Sequence[str], wanted: Mapping[str, str]) -> str:
    """The one that reveals most wanted names, then gives most rows of the same length."""

    def score(separator: str) -> tuple[int, int]:
        rows = split(lines, separator)
        widths = [len(row) for row in rows if len(row) > 1] or [0]
        named = [name for name in wanted if not name.isdigit()]
        found = max(layout.names_found(row, named) for row in rows)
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

    def quickly(self, block: bytes, lines: int) -> dict[str, Column] | None:
        """The wanted cells of a block, or None unless every line is one full row."""
        if b'"' in block and (block.count(b'"') % 2 or f'{self.separator} "'.encode() in block):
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

    def carefully(self, block: bytes, first: int) -> tuple[dict[str, Column], Sequence[int]]:
        """The wanted cells of any block, and the line of each row. Blank rows are left out."""
        text = io.StringIO(block.decode("utf-8"), newline=None)
        reader = csv.reader(text, delimiter=self.separator, skipinitialspace=True, strict=True)
        rows, lines, line = [], [], first
        least = max(i + 1 for i, name in enumerate(self.names) if name)
        try:
            for row in reader:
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
    path: Path,
    wanted: Mapping[str, str],
    header: bool = True,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> tuple[dict[str, Column], Place]:
    """The wanted columns as text, or already as numbers where no later row can change that."""
    source = blocks(path, encoding)
    start = next(source, b"")
    head = [record[0] for record in islice(re.finditer(RECORD, start), layout.HEADER_ROWS)]
    lines = [b" ".join(record[:100_000].splitlines()).decode("utf-8", "ignore") for record in head]
    if not start.strip():
        raise InputError(f"{path.name} is empty. Copy or export it again.")
    if re.search(rb"[\0-\x08]", head[0]):
        raise ValueError("it is not text, nor an unpacked Parquet, Stata, SAS, SPSS or Excel file")
    separator = {"tab": "\t", r"\t": "\t"}.get(separator or "", separator)
    separator = separator or find_separator(lines, wanted)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise InputError(f"--separator cannot be {separator!r}. Give one character, or tab.")
    rows = split(lines, separator)
    names, skipped = layout.find_header(rows, wanted, header)
    positions = layout.match_names(names, wanted, path)
    width = statistics.mode([len(row) for row in rows[skipped:] if len(row) >= len(names)] or [0])
    dialect = Dialect(path, separator, names, width or len(names), positions)
    layout.check_size(path.stat().st_size * start.count(b"\n") // len(start), len(wanted), path)

    marks = {}  # of the columns that the head shows to be numbers
    for name, kind in wanted.items():
        cells = [row[positions[name]] for row in rows[skipped:] if len(row) >= len(names)]
        sample = pa.array(cells, pa.string())
        if kind == "number" or (kind == "auto" and values.mostly_numbers(sample)):
            usual = separator == "," and "," not in "".join(cells) and "." in "".join(cells)
            marks[name] = decimal or values.decimal_mark(sample) or ("." if usual else None)

    def parse(block: bytes, first: int, count: int) -> tuple[dict[str, Column], Sequence[int]]:
        quick = dialect.quickly(block, count)
        cells, at = (
            (quick, range(first, first + count)) if quick else dialect.carefully(block, first)
        )
        for name, text in cells.items():
            if marks.get(name):
                place = layout.in_column(lambda row: f"Line {at[row]}", name, path)
                cells[name] = values.numbers(text, marks[name], place)
            else:
                cells[name] = values.integers_if_canonical(text)
        return cells, at

    above = b"".join(head[:skipped])
    threads, line = min(pa.cpu_count(), 8), len(above.splitlines()) + 1
    pending: deque[Future[tuple[dict[str, Column], Sequence[int]]]] = deque()
    parsed = []
    with ThreadPoolExecutor(threads) as pool:
        for block in chain([start[len(above) :]], source):
            count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            pending.append(pool.submit(parse, block, line, count + (block[-1:] != b"\n")))
            line += count
            layout.check_size(line, len(wanted), path)
            if len(pending) > 2 * threads:  # keep the raw text in memory bounded
                parsed.append(pending.popleft().result())
        parsed += [job.result() for job in pending]

    columns, line_numbers = {}, [at for _, at in parsed]
    for name in wanted:
        chunks = [cells.pop(name) for cells, _ in parsed]
        if any(values.is_text(chunk) for chunk in chunks):
            chunks = [chunk.cast(pa.large_string()) for chunk in chunks]
        column = columns[name] = pa.chunked_array(chunks)
        # Three decimals throughout, in a dialect that does not suggest thousands points.
        undecided = name in marks and values.is_text(column) and separator != ";"
        if undecided and pc.all(pc.match_substring(column, ".")).as_py():
            with suppress(pa.ArrowInvalid):
                columns[name] = column.cast(pa.float64())
    return columns, lambda row: f"Line {next(islice(chain(*line_numbers), row, None))}"
