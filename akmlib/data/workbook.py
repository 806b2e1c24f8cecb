"""Excel and OpenDocument workbooks, in which each cell has a type of its own."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from akmlib.data.columns import Column, key, plain
from akmlib.data.files import Wanted, filled
from akmlib.errors import InputError
from akmlib.runtime.memory import require_memory

EXACT_BELOW = 1e15  # a spreadsheet keeps fifteen digits
# A sheet is loaded as one rectangle, once by the parser and once as Python's objects.
BYTES_PER_PLACE = 40
Rows = list[list[Any]]


def is_zipped_workbook(path: Path) -> bool:
    """By the archive's contents, which programs write in any order."""
    return any(re.fullmatch(r"(?i)xl[/\\]workbook\.\w+|content\.xml", n) for n in _members(path))


def read(wanted: Wanted) -> dict[int, Column]:
    """From the sheet that has the columns."""
    name = wanted.path.name
    sheets = {title: (rows, *wanted.find_header(rows)) for title, rows in _sheets(wanted).items()}
    if not sheets:
        raise InputError(f"{name} is empty. Save it again, or choose another --sheet.")
    found = {title: wanted.found_in(names) for title, (_, names, _) in sheets.items()}
    best = [title for title in found if found[title] == max(found.values())]
    rows, names, start = sheets[best[0]]
    places = wanted.locate(names)
    if len(best) > 1:
        raise InputError(f"Sheets {best} of {name} all have the columns. Give --sheet.")
    for place in _uncomputed(wanted.path, best[0]).intersection(places):
        raise InputError(
            f"Column {names[place]!r} of {name} holds formulas whose values were never saved. Open "
            "the workbook in a spreadsheet program, and save it again."
        )

    kept = [i for i in range(start, len(rows)) if filled(rows[i])]
    columns = {}
    for k in places:
        cells = pd.Series([None if rows[i][k] == "" else rows[i][k] for i in kept], dtype=object)
        kinds = {type(cell).__name__ for cell in cells.dropna()}
        values = plain(pd.to_datetime(cells) if kinds == {"date", "datetime"} else cells)
        columns[k] = Column(
            values,
            lambda row: f"Row {kept[row] + 1} of {name}",
            typed=values.dtype != object,
            exact_below=EXACT_BELOW,
        )
    return columns


def _sheets(wanted: Wanted) -> dict[str, Rows]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    path, asked = wanted.path, wanted.options.sheet
    members = _members(path)
    if not members and "EncryptedPackage".encode("utf-16-le") in path.read_bytes():
        raise InputError(f"{path.name} is protected by a password. Save a copy without it.")
    # The parser ends the whole process if it runs out of memory.
    remedy = "Name another with --sheet, delete any stray cell, or save it as a CSV file."
    require_memory(3 * sum(members.values()), f"Reading the workbook {path.name}", remedy)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    titles = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    chosen = [title for title in titles if not asked or key(title) == key(asked)]
    if asked and not chosen:
        raise InputError(f"{path.name} has no sheet of cells called {asked!r}. It has {titles}.")

    can_merge = "content.xml" not in members
    sheets = {}
    for title in chosen:
        height, width = _extent(_markup(path, title))
        work = f"Sheet {title!r} of {path.name} spans {height:,} rows and {width:,} columns."
        require_memory(BYTES_PER_PLACE * height * width, f"{work} Reading it", remedy)
        sheet = book.get_sheet_by_name(title, load_merged_cells=can_merge)
        rows = sheet.to_python(skip_empty_area=False)
        # A cell that is merged down over several rows holds its value in each of them.
        for (top, left), (bottom, _) in sheet.merged_cell_ranges if can_merge else []:
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
        if rows:
            sheets[title] = rows
    return sheets


def _members(path: Path) -> dict[str, int]:
    """The size of each file in a zip archive. Any other file has none."""
    with path.open("rb") as file:
        if file.read(2) != b"PK" or not zipfile.is_zipfile(file):
            return {}
    with zipfile.ZipFile(path) as archive:
        return {member.filename: member.file_size for member in archive.infolist()}


def _markup(path: Path, title: str) -> bytes:
    """A sheet's XML, if it is in an .xlsx file."""
    with suppress(KeyError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")
        (own,) = (sheet.attrib for sheet in sheets if sheet.attrib["name"] == title)
        target = next(targets[value] for name, value in own.items() if name.endswith("}id"))
        return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    return b""


def _extent(markup: bytes) -> tuple[int, int]:
    """The rows and columns that a sheet's values span."""
    cells = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*><[fvi]', markup)
    width = max(map(_place, {letters for letters, _ in cells}), default=-1) + 1
    return int(cells[-1][1]) if cells else 0, width


def _uncomputed(path: Path, title: str) -> set[int]:
    """The columns with a formula that has no value, which the parser would read as empty or 0.

    A library that writes workbooks stores 0, and asks for all to be computed on opening.
    """
    if b"<f" not in (markup := _markup(path, title)):
        return set()
    with zipfile.ZipFile(path) as archive:
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    formula = rb'<c\b[^>]*? r="([A-Z]+)\d+"(?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)'
    no_value = rb"(?:<v ?/>|<v>%s</v>)?</c>" % (b"0?" if is_stale else b"")
    return set(map(_place, re.findall(formula + no_value, markup)))


def _place(letters: bytes) -> int:
    """A is 0, and AA is 26."""
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters))) - 1
