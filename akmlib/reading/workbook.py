"""Excel and OpenDocument workbooks, in which each cell has a type of its own."""

from typing import Any

import pandas as pd

from akmlib.errors import InputError
from akmlib.panel.cells.columns import Column, key, plain
from akmlib.reading.layout import Wanted, filled

MOST_DIGITS = 15  # that a spreadsheet keeps


def read(wanted: Wanted, header: bool = True, sheet: str | None = None) -> dict[str, Column]:
    name, sheets = wanted.path.name, _sheets(wanted, sheet)
    heads = {title: wanted.find_header(rows, header) for title, rows in sheets.items() if rows}
    if not heads:
        raise InputError(f"{name} is empty. Save it again, or choose another --sheet.")
    found = {title: wanted.found_in(names) for title, (names, _) in heads.items()}
    best = [title for title in found if found[title] == max(found.values())]
    names, start = heads[best[0]]
    positions = wanted.locate(names)
    if len(best) > 1:
        raise InputError(f"Sheets {best} of {name} all have the columns. Give --sheet.")
    rows = sheets[best[0]]
    kept = [i for i in range(start, len(rows)) if filled(rows[i])]
    columns = {}
    for column, position in positions.items():
        values, typed = _values([rows[i][position] for i in kept], column in wanted.numeric)
        columns[column] = Column(
            values.rename(column), lambda row: f"Row {kept[row] + 1} of {name}", typed
        )
    return columns


def _sheets(wanted: Wanted, sheet: str | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    name = wanted.path.name
    with wanted.path.open("rb") as file:
        try:
            book = CalamineWorkbook.from_filelike(file)
        except CalamineError as error:
            file.seek(0)
            marks, content = (
                ("EncryptedPackage".encode("utf-16-le"), b":encryption-data"),
                file.read(),
            )
            if "password" not in str(error).lower() and not any(m in content for m in marks):
                raise
            remedy = "Open it, and save a copy without the password."
            raise InputError(f"{name} is protected by a password. {remedy}") from error
    titles = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    chosen = [title for title in titles if not sheet or key(title) == key(sheet)]
    if sheet and not chosen:
        raise InputError(f"{name} has no sheet of cells called {sheet!r}. Choose from {titles}.")
    return {title: _cells(book.get_sheet_by_name(title)) for title in chosen}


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
    return pd.Series([_spell(cell, numeric) for cell in cells], dtype="str"), False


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
