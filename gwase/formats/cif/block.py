"""The tags and values of a CIF. Faults raise Contradiction."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import gemmi
from ase.io.cif import parse_cif

from gwase.formats.cif.syntax import as_version_1

_PLACEHOLDERS = ("", ".", "?")
_TERM = r"[-+xyzXYZ\d./ \t]+"
_BARE_OPERATION = re.compile(rf"(?m)^[ \t]*(-?\d+[ \t]+)?(?=.*[xX])({_TERM},{_TERM},{_TERM})$")


class Contradiction(Exception):
    """The file does not describe one ordered crystal. The message says where it fails to."""


class Block:
    """Tags are in lower case, with underscores for dots. A placeholder is None."""

    def __init__(self, columns: dict[str, list[str]]) -> None:
        self._columns = {
            tag.lower().replace(".", "_"): [
                None if x.strip() in _PLACEHOLDERS else x.strip() for x in values
            ]
            for tag, values in columns.items()
        }

    def column(self, *tags: str) -> list[str | None]:
        """Of the first of these tags that has any value, and else empty."""
        columns = (self._columns.get(tag, []) for tag in tags)
        return next((column for column in columns if any(column)), [])

    def text(self, *tags: str) -> str | None:
        return next(iter(self.column(*tags)), None)

    def number(self, *tags: str) -> float | None:
        return to_number(self.text(*tags), tags[0])

    def tags_like(self, pattern: str) -> list[str]:
        """Those that have a value."""
        return [tag for tag in self._columns if re.match(pattern, tag) and self.column(tag)]


def to_number(text: str | None, tag: str) -> float | None:
    """Also from 0.25(3), which has an uncertainty, and from 1/3."""
    if text is None:
        return None
    match = re.fullmatch(
        r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d\d?)?)(?:/([1-9]\d*))?(?:\([\d.]*\)?)?", text
    )
    if match is None:
        raise Contradiction(f"{tag} has the value {text[:40]!r}, which is not a number")
    return float(match[1]) / int(match[2] or 1)


def read_blocks(text: str) -> list[Block]:
    """gemmi holds to the syntax. ASE is more lenient, and gets the files that break it."""
    text = as_version_1(text)
    if "_timereversal" not in text.lower():  # after whose tag "x,y,z +1" is two values
        text = _BARE_OPERATION.sub(lambda match: f"{match[1] or ''}'{match[2].strip()}'", text)
    try:
        document = gemmi.cif.read_string(text)
    except (ValueError, RuntimeError) as error:
        return _read_leniently(text, re.sub(r"^\D*(\d+)\S*", r"line \1:", str(error)))
    return [Block(dict(_columns(block))) for block in document]


def _columns(block: gemmi.cif.Block) -> Iterator[tuple[str, list[str]]]:
    for item in block:
        pair: Any = item.pair
        tags = [pair[0]] if pair else item.loop.tags if item.loop else []
        for tag in tags:
            yield tag, [gemmi.cif.as_string(value) for value in block.find_values(tag)]


def _read_leniently(text: str, fault: str) -> list[Block]:
    broken = Contradiction(f"it has a broken table or line ({fault[:200]})")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            blocks = list(parse_cif(io.BytesIO(text.encode())))
        except Exception:  # ASE's parser fails in every way
            raise broken from None
    # ASE drops a row that is too long with a warning, and a last one that is too short without.
    if any("Wrong number" in str(x.message) for x in caught) or re.search(
        "Wrong number.*_(atom_site|symmetry|space_group)(?!_aniso)|duplicate tag _(atom|cell)",
        fault,
    ):
        raise broken
    return [
        Block({tag: list(map(str, x if isinstance(x, list) else [x])) for tag, x in block.items()})
        for block in blocks
    ]
