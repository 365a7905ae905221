"""Reading users' text files: compression, encodings, line ends and the size limit."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import webencodings

from gwase.errors import GwaseError

MAX_BYTES = 32 * 2**20
_PACKED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def read_text(path: Path, *, strict: bool = False) -> str:
    """The text of a plain or compressed file, with Unix line ends.

    The file is UTF-8, or UTF-16 with a byte order mark. Bytes of a legacy code page become U+FFFD,
    which is harmless in comments, or an error if `strict`.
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
        text: str = webencodings.decode(data, "utf-8", "strict" if strict else "replace")[0]
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise GwaseError(
            f"{path}, line {line}: unknown text encoding. Save the file as UTF-8."
        ) from None
    if "\0" in text[:4]:
        raise GwaseError(f"{path} is binary, or has an unknown text encoding. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
