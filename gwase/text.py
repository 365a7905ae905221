"""Reading users' text files: compression, encodings, line ends and the size limit."""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gwase.errors import GwaseError

MAX_BYTES = 32 * 2**20
_PACKED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, strict: bool = False) -> str:
    """The text of a plain or compressed file, with Unix line ends.

    Bytes of a legacy code page become U+FFFD, which is harmless in comments, or an error if
    `strict`.
    """
    try:
        with open(path, "rb") as stream:
            start = stream.peek(8)
            unpack = next((x for mark, x in _PACKED.items() if start.startswith(mark)), None)
            data = (stream if unpack is None else unpack(stream)).read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise GwaseError(f"The file {path} does not exist. Check the path.") from None
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise GwaseError(f"Cannot read {path}: {error}.") from None
    if len(data) > MAX_BYTES:
        raise GwaseError(
            f"{path} holds more than {MAX_BYTES >> 20} MB of text. Is it the right file?"
        )
    try:
        text = data.decode(_encoding(data), "strict" if strict else "replace")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise GwaseError(
            f"{path}, line {line}: unknown text encoding. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 without a mark shows as a zero byte beside every ASCII character.
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if len(data) > 8 and not any(data[offset:8:2]):
            return name
    return "utf-8"
