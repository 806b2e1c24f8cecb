"""One file, in whichever format its first bytes show, becomes typed columns."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from akmlib.data import binary, delimited, workbook
from akmlib.data.columns import Column
from akmlib.data.decoding import unpack
from akmlib.data.layout import Wanted
from akmlib.errors import InputError

Reader = Callable[..., dict[str, Column]]

# By signature, since extensions are often wrong. Whatever else is taken for delimited text.
READERS: dict[bytes, Reader] = {
    rb"PAR1": binary.parquet,
    rb"ARROW1|FEA1": binary.feather,
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": binary.stata,
    rb"\0{12}\xc2\xea\x81\x60": partial(binary.readstat, "sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": partial(binary.readstat, "xport"),
    rb"\$FL[23]": partial(binary.readstat, "sav"),
    rb".{0,60}SPSS PORT FILE|.{450,480}SPSSPORT": partial(binary.readstat, "por"),
    rb"\xd0\xcf\x11\xe0": workbook.read,
}
UNREADABLE = {
    rb"PARE|.{8}ENCRYPTEDSAV": "encrypted",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS can open",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalogue of formats, which holds no data",
    rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n\d+\n": "an R data file",
    rb"<stata_dta><header><release>1[2-9]": "in a Stata format newer than 119, as for aliases",
    rb"SQLite format|.{8}DUCK\x40|\0\x01\0\0Standard (Jet|ACE)": "a database",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "an archive that must be unpacked",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*\[?\s*\{\s*"': "JSON",
    rb"%PDF-": "a PDF document",
}


@dataclass(frozen=True)
class FileOptions:
    """What a file may leave open."""

    header: bool = True
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal cannot be {self.decimal!r}. Give . or ,")

    @property
    def given(self) -> dict[str, Any]:
        options = {name: value for name, value in vars(self).items() if value and name != "header"}
        return options | ({} if self.header else {"header": False})


def read_file(wanted: Wanted, options: FileOptions) -> tuple[dict[str, Column], set[str]]:
    """The wanted columns, and the names of the options that applied to this file."""
    name = wanted.path.name
    try:
        read = _reader(wanted)
        accepted = inspect.signature(read).parameters
        used = {option: value for option, value in options.given.items() if option in accepted}
        columns = read(wanted, **used)
    except (InputError, ImportError):
        raise
    except PermissionError as error:
        raise InputError(f"{name} is locked. Close it, or ask for read access.") from error
    except MemoryError as error:
        raise InputError(f"{name} does not fit in memory. Keep fewer years.") from error
    except Exception as error:  # each parser has exceptions of its own
        raise InputError(f"{name} {_cause(error, options.encoding)}") from error
    # Numbers may be stored as text in any format, perhaps in a column that is asked for later.
    textual = {name for name, column in columns.items() if column.values.dtype.kind == "O"}
    if options.decimal and (
        textual.intersection(wanted.numeric) or len(wanted.header) > len(columns)
    ):
        used["decimal"] = options.decimal
        columns = {n: replace(column, decimal=options.decimal) for n, column in columns.items()}
    return columns, set(used)


def _reader(wanted: Wanted) -> Reader:
    path = wanted.path
    if workbook.is_zipped_workbook(path):
        return workbook.read
    with path.open("rb") as file, unpack(path) as unpacked:
        start = unpacked.read(512)
        is_packed = file.read(512) != start
    for mark, what in UNREADABLE.items():
        if re.match(mark, start, re.DOTALL):
            raise InputError(
                f"{path.name} is {what}. Save the data as a plain CSV, Parquet, Stata, SAS, "
                "SPSS or Excel file."
            )
    for mark, read in READERS.items():
        if re.match(mark, start, re.DOTALL):
            if is_packed:
                raise InputError(f"{path.name} is compressed, and is not text. Unpack it first.")
            return read
    return delimited.read


def _cause(error: Exception, encoding: str | None) -> str:
    said = str(error).rstrip(".")
    if isinstance(error, UnicodeError) or re.search("(?i)encoding|character set|byte seq", said):
        if encoding:
            return f"cannot be read as {encoding!r}. Give another --encoding, such as cp1252."
        return (
            "holds text in an encoding that it does not declare rightly. Give --encoding, such as "
            "cp1252 or latin1, or save it as UTF-8."
        )
    if re.search("(?i)password|encrypted", said):
        return "is protected by a password. Open it, and save a copy without the password."
    if re.search("(?i)unsupported|not supported|version of given", said):
        return f"uses a feature that cannot be read: {said}. Save it in another format or version."
    return f"cannot be read: {said}. If it is truncated or damaged, copy or export it again."
