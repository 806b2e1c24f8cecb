"""Which files the user means, and what the names of their folders say about them."""

import glob
import re
from collections.abc import Iterable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

from akmlib.data.columns import key
from akmlib.errors import InputError
from akmlib.notices import Notice

Paths: TypeAlias = str | PathLike[str] | Iterable[str | PathLike[str]]

DATA = (
    r"(?i)(?!readme|licen[cs]e)([^.]*|.*\.(\d+|[ct]sv|tab|txt|dat|parquet|parq|pq|feather|arrow|dta"
    r"|sas7bdat|xpt|z?sav|por|xls[xmb]?|ods|gz|bz2|xz|zst|zip))"
)
VERSIONED = {"_delta_log": "a Delta", ".hoodie": "a Hudi", "metadata/*.metadata.json": "an Iceberg"}


def expand(paths: Paths, notices: list[Notice]) -> list[Path]:
    """Files in the order given; those of a folder or a pattern in the order of their names."""
    given = [paths] if isinstance(paths, str | PathLike) else list(paths)
    if not given:
        raise InputError("No file was given. Name a file, a folder or a pattern.")
    files: dict[Path, Path] = {}
    for path in (Path(each).expanduser() for each in given):
        found = [path] if path.exists() else _matching(path)
        for file in (file for each in found for file in _inside(each, notices)):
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


def _inside(path: Path, notices: list[Notice]) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = sorted(file for file in path.rglob("*") if file.is_file())
    files = [file for file in files if not any(map(_aside, file.relative_to(path).parts))]
    data = [file for file in files if re.fullmatch(DATA, file.name)]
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
