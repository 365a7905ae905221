"""The commented input file that `gwase init` writes."""

import json
import re
from collections.abc import Iterable
from typing import Any

from gwase.inputs.tables import TABLES

# A calculator in Python stores nothing by default, but a run always does.
_DIRECTORY = "where stages and results are stored; by default NAME.gwase beside the input"


def template(chosen: dict[str, dict[str, Any]], tables: Iterable[str] = TABLES) -> str:
    """Every keyword with its meaning; those not chosen are commented out, with their defaults."""
    lines = [
        "# Input for gwase. Energies are in eV, and paths relative to this file.",
        '# The value "none" leaves a keyword to the rule that follows "by default".',
    ]
    for name in tables:
        lines += ["", f"[{name}]"]
        for key, keyword in TABLES[name].items():
            given = key in chosen.get(name, {})
            value = (
                chosen[name][key]
                if given
                else "none"
                if keyword.default is None
                else keyword.default
            )
            entry = f"{'' if given else '# '}{key} = {_toml(value)}"
            meaning = _DIRECTORY if key == "directory" else _with_toml_examples(keyword.meaning)
            lines.append(f"{entry:<36} # {meaning}")
    return "\n".join(lines) + "\n"


def _with_toml_examples(meaning: str) -> str:
    """The meanings are those of the Python interface, whose dictionaries TOML writes otherwise."""
    return re.sub(r'\{".*?\}', lambda example: _toml(json.loads(example[0])), meaning)


def _toml(value: Any) -> str:
    """JSON's escapes are TOML's too, so a file name stays text whatever it holds."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(x)}" for key, x in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
