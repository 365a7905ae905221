"""A description of the public interface.

`python tests/support/interface.py` prints it, to freeze a release.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

from ase.build import bulk

import gwase
from gwase.cli.main import main, parser
from gwase.results.bands import Level
from gwase.results.gaps import Gap


def parameters(function):
    """The name, the way of passing and the default of each parameter but *args and **kwargs."""
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
        if x.name != "self" and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
    ]


def members(cls):
    """The public members that gwase defines: parameters for a method, and None for an attribute."""
    found = {x.name: None for x in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for base in (x for x in cls.__mro__ if x.__module__.startswith("gwase")):
        for name in (x for x in vars(base) if not x.startswith("_")):
            member = getattr(cls, name)
            found[name] = parameters(member) if callable(member) else None
    return dict(sorted(found.items()))


def public_classes():
    """The exported ones, and those that their methods return."""
    dft = gwase.DFT(bulk("Si"), quiet=True)
    classes = [
        getattr(gwase, name) for name in gwase.__all__ if inspect.isclass(getattr(gwase, name))
    ]
    return {cls.__name__: cls for cls in [*classes, Gap, Level, type(dft.plan())]}


def input_keys():
    """The keys of each table, from the file that `gwase init` writes."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        bulk("Si").write(Path(folder, "si.cif"))
        main(["init", str(Path(folder, "si.cif")), "--output", str(Path(folder, "si.toml"))])
        tables = re.split(r"(?m)^\[(\w+)\]$", Path(folder, "si.toml").read_text(encoding="utf-8"))
    return {
        name: re.findall(r"(?m)^(?:# )?(\w+) = ", text)
        for name, text in zip(tables[1::2], tables[2::2])
    }


def command_lines(command, words="gwase"):
    """The flags and the positional arguments of each command."""
    found = {words: []}
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= command_lines(inner, f"{words} {name}")
        else:
            found[words] += action.option_strings or [action.dest]
    return found


def describe():
    calculators = (gwase.DFT, gwase.GW, gwase.BSE)
    return {
        "names": list(gwase.__all__),
        "functions": {"load": parameters(gwase.load)}
        | {x.__name__: parameters(x) for x in calculators},
        "classes": {name: members(cls) for name, cls in public_classes().items()},
        "keywords": {x.__name__: dict(x.default_parameters) for x in calculators},
        "input": input_keys(),
        "commands": command_lines(parser()),
    }


if __name__ == "__main__":
    print(re.sub(r"\n {4,}|\n {3}(?=\])", "", json.dumps(describe(), indent=1)))
