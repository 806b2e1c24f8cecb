"""Finding the wanted columns in a file, and refusing a file that is too large."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from akmlib.data import MOST_ROWS
from akmlib.data.columns import key, match_names, pieces
from akmlib.errors import InputError
from akmlib.notices import Notice
from akmlib.runtime.memory import require_memory

HEADER_ROWS = 200  # how far down the column names may be
# At the peak of building a panel, as measured on numeric columns. Text takes more.
BYTES_PER_ROW, BYTES_PER_CELL = 32, 8


@dataclass(frozen=True)
class Wanted:
    """What is asked of one file. Reading it fills in its `header`, and each name's `spelling`."""

    path: Path
    names: Sequence[str]
    landmarks: Sequence[str]  # the columns by which the header is recognised
    numeric: Collection[str] = ()  # columns whose spelling may be let go once they are numbers
    optional: Collection[str] = ()  # the keys of columns that a folder's name can supply
    notices: list[Notice] = field(default_factory=list)
    free: float | None = None  # bytes of memory, before the first file was read
    header: list[str] = field(default_factory=list)
    spelling: dict[str, str] = field(default_factory=dict)

    def locate(self, names: Sequence[str]) -> dict[str, int]:
        """The position of each wanted column; failing any, of one to count the rows by."""
        positions = match_names(names, self.names, self.path.name, self.optional)
        self.header[:] = names
        self.spelling.update({name: names[k] for name, k in positions.items()})
        return positions or {"": 0}

    @cached_property
    def keys(self) -> set[str]:
        names = [key(each) for name in self.landmarks for each in (name, *pieces(name))]
        return {name for name in names if not name.isdigit()}  # a digit would also match data

    def found_in(self, row: Sequence[object]) -> int:
        return len({key(cell) for cell in row} & self.keys)

    def find_header(self, rows: Sequence[Sequence[object]], header: bool) -> tuple[list[str], int]:
        """The column names, and the index of the first row below them and any title."""
        rows = rows[:HEADER_ROWS]
        if not header:
            start = next((i for i, row in enumerate(rows) if filled(row) > 1), 0)
            return [str(i + 1) for i in range(len(rows[start]))], start
        best = max(range(len(rows)), key=lambda i: (self.found_in(rows[i]), filled(rows[i])))
        return [str(cell).strip() for cell in rows[best]], best + 1

    def check_size(self, rows: int) -> None:
        """Refuse, before reading them, rows past the limit or that would not fit in memory."""
        if rows > MOST_ROWS:
            raise InputError(
                f"With {self.path.name} there are about {rows:,} rows or more, and the limit is "
                f"{MOST_ROWS:,}. Keep fewer years or regions."
            )
        require_memory(
            rows * (BYTES_PER_ROW + BYTES_PER_CELL * len(self.names)),
            f"With {self.path.name} there are about {rows:,} rows or more. Reading them",
            "Keep fewer years or regions, or use a larger machine.",
            self.free,
        )


def filled(row: Sequence[object]) -> int:
    """The number of cells that are not blank."""
    return sum(bool(str(cell).strip(" \t\xa0\x1a")) for cell in row)
