"""Excel and OpenDocument workbooks, in which each cell has a type of its own."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from akmlib.data.columns import Column, key, plain
from akmlib.data.layout import Wanted, filled
from akmlib.data.sheets import Survey, survey
from akmlib.data.text import TEXT
from akmlib.errors import InputError
from akmlib.runtime.memory import require_memory

MOST_DIGITS = 15  # that a spreadsheet keeps
# A sheet is loaded as one rectangle, once by the parser and once as Python's objects.
BYTES_PER_PLACE = 40
BYTES_PER_CELL = 60


def is_zipped_workbook(path: Path) -> bool:
    """By the archive's contents, which programs write in any order."""
    with path.open("rb") as file:
        if file.read(2) != b"PK" or not zipfile.is_zipfile(file):
            return False
    with zipfile.ZipFile(path) as archive:
        return any(
            re.fullmatch(r"(?i)xl[/\\]workbook\.\w+|content\.xml", n) for n in archive.namelist()
        )


def read(wanted: Wanted, header: bool = True, sheet: str | None = None) -> dict[str, Column]:
    name = wanted.path.name
    surveys = survey(wanted.path)
    if not surveys:  # the parser ends the whole process if it runs out of memory
        work = f"Reading the workbook {name}"
        require_memory(3 * _unpacked_size(wanted.path), work, "Save its data as a CSV file.")
    best: dict[str, tuple[list[list[Any]], list[str], int]] = {}
    most = 0
    for title, rows in _sheets(wanted, sheet, surveys):
        names, start = wanted.find_header(rows, header)
        if (found := wanted.found_in(names)) > most:
            best.clear()
            most = found
        if found == most:
            best[title] = rows, names, start
    if not best:
        raise InputError(f"{name} is empty. Save it again, or choose another --sheet.")
    title, (rows, names, start) = next(iter(best.items()))
    positions = wanted.locate(names)
    if len(best) > 1:
        raise InputError(f"Sheets {list(best)} of {name} all have the columns. Give --sheet.")

    kept = [i for i in range(start, len(rows)) if filled(rows[i])]
    columns = {}
    for column, position in positions.items():
        if title in surveys and position in surveys[title].uncomputed:
            raise InputError(
                f"Column {column!r} of {name} holds formulas whose values were never saved. Open "
                "the workbook in a spreadsheet program, and save it again."
            )
        values, typed = _values([rows[i][position] for i in kept], column in wanted.numeric)
        columns[column] = Column(
            values.rename(column), lambda row: f"Row {kept[row] + 1} of {name}", typed
        )
    return columns


def _sheets(
    wanted: Wanted, sheet: str | None, surveys: dict[str, Survey]
) -> Iterator[tuple[str, list[list[Any]]]]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    name = wanted.path.name
    with wanted.path.open("rb") as file:
        try:
            book = CalamineWorkbook.from_filelike(file)
        except CalamineError as error:
            if "password" not in str(error).lower() and not _is_encrypted(wanted.path):
                raise
            remedy = "Open it, and save a copy without the password."
            raise InputError(f"{name} is protected by a password. {remedy}") from error
    titles = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    chosen = [title for title in titles if not sheet or key(title) == key(sheet)]
    if sheet and not chosen:
        raise InputError(f"{name} has no sheet of cells called {sheet!r}. Choose from {titles}.")
    for title in chosen:
        if size := surveys.get(title):
            require_memory(
                BYTES_PER_PLACE * size.rows * size.columns + BYTES_PER_CELL * size.cells,
                f"Sheet {title!r} of {name} spans {size.rows:,} rows and {size.columns:,} columns. "
                "Reading it",
                "Name another with --sheet, delete any stray cell, or save it as a CSV file.",
            )
        if rows := _cells(book.get_sheet_by_name(title)):
            yield title, rows


def _unpacked_size(path: Path) -> int:
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _is_encrypted(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return "EncryptedPackage".encode("utf-16-le") in path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        manifest = "META-INF/manifest.xml"
        return manifest in archive.namelist() and b":encryption-data" in archive.read(manifest)


def _cells(sheet: Any) -> list[list[Any]]:
    """A cell that is merged down over several rows holds its value in each of them."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    return rows


def _values(cells: list[Any], numeric: bool) -> tuple[pd.Series, bool]:
    """A column has a type if all its cells agree. Otherwise it is untyped text."""
    cells = [None if cell == "" else cell for cell in cells]
    kinds = {"number" if type(c) in (int, float) else type(c).__name__ for c in cells}
    kinds.discard("NoneType")
    if kinds and kinds <= {"date", "datetime"}:
        return pd.to_datetime(pd.Series(cells, dtype=object)), True
    if len(kinds) <= 1 and not any(_too_long(cell) for cell in cells):
        return plain(pd.Series(cells, dtype=object)), True
    return pd.Series([_spell(cell, numeric) for cell in cells], dtype=TEXT), False


def _too_long(cell: object) -> bool:
    return isinstance(cell, float | int) and abs(cell) >= 10**MOST_DIGITS


def _spell(cell: object, numeric: bool) -> str | None:
    if not isinstance(cell, float | int):
        return None if cell is None else str(cell)
    if _too_long(cell) and not numeric:
        return f"{cell:.{MOST_DIGITS - 1}E}"
    if cell == int(cell):
        return str(int(cell))
    # Without a decimal mark, so that a true number is never ambiguous.
    return f"{cell:.30f}e-30".replace(".", "") if numeric else repr(cell)
