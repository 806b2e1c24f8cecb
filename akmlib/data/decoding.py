"""A text file, however it is compressed and encoded, as blocks of UTF-8 lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from akmlib.errors import InputError
from akmlib.notices import Notice

BLOCK_BYTES = 1 << 21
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


def blocks(path: Path, encoding: str | None, notices: list[Notice]) -> Iterator[bytes]:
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
        notices.append(
            Notice(
                "encoding_guessed",
                f"{path.name} is not UTF-8 and was read as cp1252. If IDs look wrong, give "
                "--encoding.",
            )
        )
