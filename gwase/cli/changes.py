"""Keywords that the command line gives with --set, on top of those of an input file."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gwase.cli.input_file import Tables, checked_tables, plain_name
from gwase.errors import GwaseError
from gwase.inputs import values
from gwase.inputs.tables import TABLES


def changed(tables: Tables, assignments: Sequence[str]) -> Tables:
    """With each "keyword=value" or "table.keyword=value". Its paths start at the current folder."""
    result = dict(tables)
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise GwaseError(f"--set {assignment[:100]} has no value. Write it like ecut=500.")
        table, _, key = plain_name(name).rpartition(".")
        table = table or _table_of(key, tables)
        given = checked_tables({table: {key: _value(key, text.strip())}}, Path())
        result[table] = result.get(table, {}) | given[table]
    return result


def _table_of(key: str, present: Tables) -> str:
    """The one table that has the keyword, or else the one among those that are present."""
    homes = [name for name in TABLES if key in TABLES[name]]
    if not homes:
        known = dict.fromkeys(key for table in TABLES.values() for key in table)
        raise values.unknown("keyword", key, known)
    likely = [name for name in homes if name in present or name == "dft"] or homes
    if len(likely) > 1:
        choices = " or ".join(f"{name}.{key}" for name in homes)
        raise GwaseError(f"{key} is a keyword of several tables. Write {choices}.")
    return likely[0]


def _value(key: str, text: str) -> Any:
    """Lists and tables are TOML. All else may be bare, since the parsers take any text."""
    if not text.startswith(("[", "{", '"', "'")) and text not in ("true", "false"):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        raise GwaseError(
            f"--set {key}={text[:200]} is not valid TOML. Write a list like [4, 4, 4], and a table "
            "like { Ni = 6 }."
        ) from None
