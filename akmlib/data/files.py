"""Which files the user means, what their folders' names say, and what is wanted of each."""

import bz2
import glob
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike, fsencode
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias
from urllib.parse import unquote

import pyarrow as pa

from akmlib.data.columns import key, match_names, pieces
from akmlib.errors import InputError
from akmlib.notices import Notice
from akmlib.runtime.memory import require_memory

Paths: TypeAlias = str | PathLike[str] | Iterable[str | PathLike[str]]

VERSIONED = {"_delta_log": "a Delta", ".hoodie": "a Hudi", "metadata/*.metadata.json": "an Iceberg"}
HEADER_ROWS = 200  # how far down the column names may be
MOST_ROWS = 1_000_000_000
ROWS_IN_A_PIECE = 500_000  # of a file that is read out of core
# At the peak of building a panel, as measured on numeric columns. Text takes more.
BYTES_PER_ROW, BYTES_PER_CELL = 40, 8


@dataclass(frozen=True)
class FileOptions:
    """What a file may leave open. `read_panel` explains the fields."""

    header: bool = True
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal cannot be {self.decimal!r}. Give . or ,")

    @property
    def given(self) -> set[str]:
        return {name for name, value in vars(self).items() if bool(value) != (name == "header")}


class Cut(NamedTuple):
    """A piece of a file: about so many `rows`, from the row or byte `start` up to `stop`.

    A piece of text is read below the file's `head`, which is so many bytes, and with so many
    `lines_before` it passed over.
    """

    start: int
    stop: int
    rows: int
    head: int = 0
    lines_before: int = 0


@dataclass(frozen=True)
class Wanted:
    """What is asked of one file, or of one `cut` of it. `locate` fills in its `header`."""

    path: Path
    options: FileOptions
    names: Sequence[str]
    landmarks: Sequence[str]  # the columns by which the header is recognised
    optional: Collection[str] = ()  # the keys of columns that a folder's name can supply
    free: float | None = None  # bytes of memory, before the first file was read
    cut: Cut | None = None
    header: list[str] = field(default_factory=list)

    def open(self) -> IO[bytes]:
        """The bytes of a text file."""
        if self.cut is None:
            return unpack(self.path)
        with self.path.open("rb") as file:
            head = file.read(self.cut.head)
            file.seek(self.cut.start)
            return io.BytesIO(head + file.read(self.cut.stop - self.cut.start))

    def locate(self, header: Sequence[str]) -> list[int]:
        """The places of the wanted columns; failing any, of one to count the rows by."""
        self.header[:] = header
        places = match_names(header, self.names, self.path.name, self.optional)
        return sorted(set(places.values())) or [0]

    def find_header(self, rows: Sequence[Sequence[object]]) -> tuple[list[str], int]:
        """The column names, and the index of the first row below them and any title."""
        rows = rows[:HEADER_ROWS]
        if not self.options.header:
            start = next((i for i, row in enumerate(rows) if filled(row) > 1), 0)
            return [str(i + 1) for i in range(len(rows[start]))], start
        best = max(range(len(rows)), key=lambda i: (self.found_in(rows[i]), filled(rows[i])))
        return [str(cell).strip() for cell in rows[best]], best + 1

    def found_in(self, row: Sequence[object]) -> int:
        return len({key(cell) for cell in row} & self._keys)

    @cached_property
    def _keys(self) -> set[str]:
        names = [key(each) for name in self.landmarks for each in (name, *pieces(name))]
        return {name for name in names if not name.isdigit()}  # a digit would also match data

    def check_size(self, rows: int) -> None:
        """Refuse, before reading them, rows past the limit or that would not fit in memory."""
        require_few_enough(rows, f"With {self.path.name} there are")
        require_memory(
            rows * (BYTES_PER_ROW + BYTES_PER_CELL * len(self.names)),
            f"With {self.path.name} there are about {rows:,} rows or more. Reading them",
            "Keep fewer years or regions, or use a larger machine.",
            self.free,
        )


def require_few_enough(rows: int, subject: str) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"{subject} about {rows:,} rows or more, and the limit is {MOST_ROWS:,}. Keep fewer "
            "years or regions."
        )


def filled(row: Sequence[object]) -> int:
    """The number of cells that are not blank."""
    return sum(bool(str(cell).strip(" \t\xa0\x1a")) for cell in row)


def expand(paths: Paths, suffixes: Collection[str], notices: list[Notice]) -> list[Path]:
    """Files in the order given; those of a folder or a pattern in the order of their names.

    Of a folder's files, those are taken that have one of the `suffixes`, a number, or none.
    """
    if hasattr(paths, "columns"):
        raise InputError("That is a frame, and no file. Give it to Panel.from_frame.")
    given = [paths] if isinstance(paths, str | PathLike) else list(paths)
    if not given or not all(isinstance(each, str | PathLike) for each in given):
        raise InputError("No file was given. Name a file, a folder or a pattern.")
    files: dict[Path, Path] = {}
    for path in (Path(each).expanduser() for each in given):
        found = [path] if path.exists() else _matching(path)
        for file in (file for each in found for file in _inside(each, suffixes, notices)):
            if file.resolve() in files:
                raise InputError(
                    f"{file} is named twice, so its rows would count twice. Name it once."
                )
            files[file.resolve()] = file
    _refuse_versioned_tables(files.values())
    return list(files.values())


def _matching(pattern: Path) -> list[Path]:
    found = sorted(map(Path, glob.glob(str(pattern), recursive=True)))  # noqa: PTH207
    # Only what a wildcard matched is judged: the user may name any folder.
    named = {part for part in pattern.parent.parts if not glob.has_magic(part)}
    found = [path for path in found if not any(map(_aside, set(path.parts) - named))]
    if not found:
        raise InputError(f"There is no file {str(pattern)!r}. Check its folder and its spelling.")
    listed = set(found)
    return [path for path in found if listed.isdisjoint(path.parents)]


def _aside(name: str) -> bool:
    """Whether it is one of the files that Spark, Excel or an operating system keeps for itself."""
    return bool(re.match(r"\.|~\$|_[^.=]*$", name))


def _refuse_versioned_tables(files: Iterable[Path]) -> None:
    """Such a table keeps the files of deleted and changed rows, which only its log tells apart."""
    for place in dict.fromkeys(folder for file in files for folder in file.absolute().parents):
        for mark, kind in VERSIONED.items():
            with suppress(OSError):
                if next(place.glob(mark), None):
                    raise InputError(
                        f"{place} is {kind} table, which keeps old rows. Export it as Parquet."
                    )


def _inside(path: Path, suffixes: Collection[str], notices: list[Notice]) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = sorted(file for file in path.rglob("*") if file.is_file())
    files = [file for file in files if not any(map(_aside, file.relative_to(path).parts))]
    name = rf"(?i)(?!readme|licen[cs]e)([^.]*|.*\.(\d+|{'|'.join(suffixes)}))"
    data = [file for file in files if re.fullmatch(name, file.name)]
    if not data:
        raise InputError(f"The folder {str(path)!r} holds no data file. Name the files themselves.")
    if others := len(files) - len(data):
        notices.append(
            Notice(
                "files_not_read",
                "Of the {files} files in {folder}, {unread} were not read, as their names are "
                "not those of data files. To read them, list the files themselves.",
                files=len(files),
                folder=path.resolve().name,
                unread=others,
            )
        )
    return data


def partitions(file: Path) -> dict[str, str | None]:
    """The columns that folders such as year=2010 stand for, by the key of their name."""
    pairs = (part.split("=", 1) for part in file.absolute().parent.parts if "=" in part)
    return {
        key(unquote(name)): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for name, value in pairs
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
        rb"PK\x03\x04": _only_member,
    }
    opener = next((opener for start, opener in openers.items() if re.match(start, signature)), None)
    return opener(path) if opener else pa.OSFile(fsencode(path))


def _only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if len(names) != 1:
            raise InputError(f"{path.name} holds {len(names)} files. Unpack the one to be read.")
        return archive.open(names[0])
