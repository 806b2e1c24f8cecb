"""Finding the wanted columns in a file, and refusing a file that is too large."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

import psutil

from akmlib.errors import InputError
from akmlib.panel import MOST_ROWS
from akmlib.reading.values import Place

HEADER_ROWS = 200  # how far down the column names may be


def key(name: object) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_\ufeff]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def match_names(names: Sequence[str], wanted: Collection[str], path: Path) -> dict[str, int]:
    """The position of each wanted column. An exact name wins over one spelled otherwise."""
    positions = {}
    for name in wanted:
        found = [i for i, other in enumerate(names) if other == name]
        found = found or [i for i, other in enumerate(names) if key(other) == key(name)]
        if len(found) > 1:
            raise InputError(
                f"Columns {found[0] + 1} and {found[1] + 1} of {path.name} are both called "
                f"{name!r}. Rename one of them."
            )
        if not found:
            spelling = {key(other): other for other in names}
            nearest = difflib.get_close_matches(key(name), spelling, n=1, cutoff=0.5)
            hint = f" Did you mean {spelling[nearest[0]]!r}?" if nearest else ""
            if name.isdigit() and list(names[:2]) != ["1", "2"]:
                hint = " If the file has no row of names, give --no-header."
            listed = ", ".join(repr(other[:40]) for other in names[:30]) + "…" * (len(names) > 30)
            raise InputError(f"{path.name} has no column {name!r}.{hint} Its columns are {listed}.")
        positions[name] = found[0]
    return positions


def in_column(place: Place, name: str, path: Path) -> Place:
    return lambda row: f"{place(row)} of {path.name}, in column {name!r},"


def filled(row: Sequence[object]) -> int:
    """The number of cells that are not blank."""
    return sum(bool(str(cell).strip(" \t\xa0\x1a")) for cell in row)


def names_found(row: Sequence[object], wanted: Collection[str]) -> int:
    return len({key(cell) for cell in row} & {key(name) for name in wanted})


def find_header(
    rows: Sequence[Sequence[object]], wanted: Collection[str], header: bool
) -> tuple[list[str], int]:
    """The column names, and the index of the first row below them and any title."""
    rows = rows[:HEADER_ROWS]
    if not header:
        start = next((i for i, row in enumerate(rows) if filled(row) > 1), 0)
        return [str(i + 1) for i in range(len(rows[start]))], start
    named = [name for name in wanted if not name.isdigit()]  # a digit would also match data
    best = max(range(len(rows)), key=lambda i: (names_found(rows[i], named), filled(rows[i])))
    return [str(cell).strip() for cell in rows[best]], best + 1


def check_size(rows: int, columns: int, path: Path) -> None:
    """Refuse, before reading them, rows past the limit or whose values alone overfill memory."""
    limit = min(MOST_ROWS, psutil.virtual_memory().total // (8 * columns))
    if rows > limit:
        raise InputError(
            f"{path.name} has about {rows:,} rows or more, and the limit on this machine is "
            f"{limit:,}. Keep fewer years or regions."
        )
