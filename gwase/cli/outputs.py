"""The files of a run in its folder, kept apart from those of other inputs and from the user's own.

results.json lists the files that belong to it, and has a digest of its input.
"""

import json
import os
from itertools import count
from pathlib import Path

from gwase.cli import report
from gwase.errors import GwaseError
from gwase.results.base import Result, write_text
from gwase.storage.files import make_folder, unwritable

_RESULTS = "results.json"
_EARLIER = "earlier"


def require_no_foreign_files(folder: Path) -> None:
    """Refuse a folder where a file that gwase did not write has the name of an output."""
    own = _earlier_run(folder)[1]
    foreign = [x for x in (_RESULTS, *report.FILES) if os.path.lexists(folder / x) and x not in own]
    if foreign:
        raise GwaseError(
            f"{folder} holds {', '.join(foreign)}, which gwase did not write and might replace. "
            "Move that away, or choose another --directory."
        )


def write(results: report.Results, folder: Path) -> Path | None:
    """Write all outputs. Those of another input move to a new folder, which is returned."""
    require_no_foreign_files(folder)
    digest, own = _earlier_run(folder)
    own = [name for name in own if os.path.lexists(folder / name)]
    aside = _set_aside(own, folder) if own and digest != results["input"] else None
    tables = report.tables(results)
    results = results | {"files": [*tables, *report.plots(results)]}
    # First, so that a run which is killed leaves no file that results.json does not list.
    data = {name: x.as_dict() if isinstance(x, Result) else x for name, x in results.items()}
    write_text(folder / _RESULTS, json.dumps(data))
    for name, write_table in tables.items():
        write_table(folder / name)
    report.write_plots(results, folder)
    return aside


def earlier_seconds(folder: Path, digest: str) -> float:
    """The time that the results in a folder took, if they are those of this input, and else 0."""
    data = _earlier_results(folder)
    return data.get("seconds", 0.0) if data.get("input") == digest else 0.0


def _earlier_results(folder: Path) -> report.Results:
    """The content of results.json, which is empty unless gwase wrote that."""
    try:
        data = json.loads((folder / _RESULTS).read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return data if isinstance(data, dict) and {"format", "gwase", "summary"} <= data.keys() else {}


def _earlier_run(folder: Path) -> tuple[str | None, list[str]]:
    """The digest of its input and the names of its files, with results.json last."""
    data = _earlier_results(folder)
    if not data:
        return None, []
    # Format 1 has no list, and may have left any of the names.
    listed = data.get("files", report.FILES)
    return data.get("input"), [*(name for name in report.FILES if name in listed), _RESULTS]


def _set_aside(names: list[str], folder: Path) -> Path:
    places = (folder / _EARLIER / str(number) for number in count(1))
    aside = next(place for place in places if not os.path.lexists(place))
    make_folder(aside)
    for name in names:
        try:
            os.replace(folder / name, aside / name)
        except OSError as error:
            raise unwritable(aside / name, error) from None
    return aside
