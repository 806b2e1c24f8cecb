"""What the sheets of an .xlsx file hold, seen before the parser loads them.

The parser ends the whole process if a sheet does not fit in memory, and it gives a formula that was
never computed as an empty cell.
"""

import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

BLOCK_BYTES = 1 << 22
# A cell that holds something, with its column's letters and its row if it states them.
CELL = re.compile(rb'<c\b(?:[^>]*? r="([A-Z]+)(\d+)")?[^>]*(?<!/)>(?!</c>)')
UNCOMPUTED = re.compile(
    rb'<c\b[^>]*? r="([A-Z]+)\d+"(?![^>]*t="str")[^>]*>'
    rb"<f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"
)


@dataclass
class Survey:
    """The rectangle that a sheet's cells span, and the columns with formulas that have no value."""

    rows: int = 0
    columns: int = 0
    cells: int = 0
    uncomputed: set[int] = field(default_factory=set)


def survey(path: Path) -> dict[str, Survey]:
    """For each sheet, by its title. It is empty for a workbook of another kind."""
    with suppress(KeyError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
        surveys = {}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet"):
            target = next(targets[v] for name, v in sheet.attrib.items() if name.endswith("}id"))
            with archive.open(target[1:] if target.startswith("/") else f"xl/{target}") as content:
                surveys[sheet.attrib["name"]] = _of_sheet(content)
        return surveys
    return {}


def _of_sheet(content: IO[bytes]) -> Survey:
    found = Survey()
    rest = b""
    while block := content.read(BLOCK_BYTES):
        whole, _, rest = (rest + block).rpartition(b"</row>")
        cells = CELL.findall(whole)
        found.cells += len(cells)
        if letters := {letters for letters, _ in cells if letters}:
            found.columns = max(found.columns, *(_place(each) + 1 for each in letters))
            found.rows = max(found.rows, int(cells[-1][1] or 0))
        if b"<f" in whole:
            found.uncomputed.update(map(_place, UNCOMPUTED.findall(whole)))
    if found.rows * found.columns < found.cells:  # cells need not state their places
        found.rows = found.cells // max(found.columns, 1)
        found.columns = max(found.columns, 1)
    return found


def _place(letters: bytes) -> int:
    """A is 0, and AA is 26."""
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters))) - 1
