"""The table of a list of structures, as a CSV file and as printed text."""

import csv
import io
import os
import re
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace
from itertools import count
from pathlib import Path
from typing import Self

from gwase.cli import report
from gwase.errors import GwaseError
from gwase.results.base import FIXED_SETTINGS
from gwase.storage.files import make_folder, write_atomically
from gwase.tabulation import Table

DEFAULT_NAME = "gaps.csv"
FAILED = "failed"
_DIGITS = 4
_GAPS = ("gap", "gap_error", "direct_gap", "direct_gap_error", "mean_field_gap")  # of the summary
# A spreadsheet takes such a cell for a formula, and the second kind for a number or a date.
_FORMULA = re.compile(r"[-=+@\s]")
_NUMBER = re.compile(r"\d[-\d.,:/%eE]*$")


@dataclass(frozen=True)
class Row:
    """The fields are the columns. `gap` is that of GW, and `message` has a cause or warnings."""

    file: str
    status: str = "waiting"
    formula: str = ""
    gap_eV: float | None = None
    gap_error_eV: float | None = None
    direct_gap_eV: float | None = None
    direct_gap_error_eV: float | None = None
    mean_field_gap_eV: float | None = None
    seconds: float | None = None
    folder: str = ""
    message: str = ""

    def with_results(self, results: report.Results) -> Self:
        summary = results["summary"]
        gaps = {f"{name}_eV": summary[name] for name in _GAPS if name in summary}
        notes = ["The bands are inverted."] * summary.get("gap_inverted", False)
        notes += [FIXED_SETTINGS] * ("not_converged" in summary) + report.all_warnings(results)
        status = "metal" if summary["metal"] and "gap" not in summary else "done"
        return replace(
            self, status=status, seconds=results["seconds"], message=" ".join(notes), **gaps
        )


class TableFile:
    """Whatever is found at its path, and is not what it wrote last, is kept under another name.

    That may be the table of an earlier run or of a simultaneous one, or one with a user's notes.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._written = b""

    def require_no_foreign_file(self) -> None:
        if os.path.lexists(self.path) and not is_table(self.path):
            raise GwaseError(
                f"{self.path} exists, and is not a table as gwase wrote it. Move it away, or name "
                "another file with --table."
            )

    def write(self, rows: Sequence[Row]) -> Path | None:
        """Returns the new name of an earlier table, if there was one."""
        make_folder(self.path.parent)
        aside = None
        if (found := self._content()) not in (b"", self._written):
            places = (self.path.with_stem(f"{self.path.stem}.{number}") for number in count(1))
            aside = next(place for place in places if not os.path.lexists(place))
            write_atomically(aside, found)
        data = _csv_bytes(rows)
        write_atomically(self.path, data)
        self._written = data
        return aside

    def _content(self) -> bytes:
        try:
            return self.path.read_bytes()
        except FileNotFoundError:
            return b""
        except OSError as error:
            raise GwaseError(f"Cannot read {self.path}: {error.strerror}.") from None


def is_table(path: Path) -> bool:
    """Whether a file begins with the titles of the columns."""
    header = _csv_bytes([]).strip()
    try:
        if not path.is_file():
            return False
        with path.open("rb") as stream:
            return stream.read(len(header)) == header
    except OSError:
        return False


def table_text(rows: Sequence[Row]) -> str:
    """The main columns, and below them the causes of failures, and the warnings."""
    columns = {
        "file": [printable(row.file) for row in rows],
        "status": [row.status for row in rows],
        "formula": [row.formula for row in rows],
        "GW gap (eV)": [_energy(row.gap_eV, row.gap_error_eV) for row in rows],
        "direct (eV)": [_energy(row.direct_gap_eV, row.direct_gap_error_eV) for row in rows],
        "DFT gap (eV)": [_energy(row.mean_field_gap_eV) for row in rows],
        "time (s)": ["" if row.seconds is None else f"{row.seconds:.0f}" for row in rows],
    }
    notes = [printable(f"{row.file}: {row.message}") for row in rows if row.message]
    return "\n".join([str(Table({name: x for name, x in columns.items() if any(x)})), *notes])


def printable(text: str) -> str:
    """A file's name may hold line ends, or codes that a terminal would obey."""
    return "".join(x if x.isprintable() else ascii(x)[1:-1] for x in text)


def _energy(value: float | None, error: float | None = None) -> str:
    return "" if value is None else f"{value:.3f}" + ("" if error is None else f" ± {error:.3f}")


def _csv_bytes(rows: Sequence[Row]) -> bytes:
    """All text is quoted, so that a spreadsheet that splits at semicolons leaves it whole too."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(x.name for x in fields(Row))
    for row in rows:
        message = "'" * bool(_FORMULA.match(row.message)) + row.message
        file, folder = map(_path_as_text, (row.file, row.folder))
        cells = astuple(replace(row, file=file, folder=folder, message=message))
        writer.writerow(round(x, _DIGITS) if isinstance(x, float) else x for x in cells)
    return text.getvalue().encode(errors="backslashreplace")


def _path_as_text(path: str) -> str:
    """With "./" before it a path names the same file, and is text to any spreadsheet."""
    return os.path.join(os.curdir, path) if _FORMULA.match(path) or _NUMBER.match(path) else path
