"""Write the calculators' signatures, the `Args` of all public docstrings, and docs/reference.md.

Run it after a change to a public signature, to its docstring, or to a table in `gwase/inputs`.
"""

import ast
import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import gwase
from gwase.calculators.base import Chained
from gwase.calculators.levels import WithLevels
from gwase.inputs.arguments import argument
from gwase.inputs.keywords import BY_DEFAULT, RUN, Keyword
from gwase.inputs.tables import TABLES
from gwase.inputs.values import Choice

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "docs/reference.md"
MARK = "<!-- tools/generate_reference.py writes all that follows. -->\n"
WIDTH = 100
CALCULATORS = {
    gwase.DFT: TABLES["dft"],
    gwase.GW: TABLES["gw"] | RUN,
    gwase.BSE: TABLES["bse"] | RUN,
}
EXPORTED = [getattr(gwase, name) for name in gwase.__all__]
RESULTS = [x for x in EXPORTED if hasattr(x, "as_dict")]


def own_members(cls: type) -> Iterator[tuple[str, Any]]:
    """The public methods and properties that this very class defines, as plain functions."""
    for name, member in vars(cls).items():
        function = member.func if isinstance(member, cached_property) else member
        function = getattr(function, "fget", None) or getattr(function, "__func__", function)
        if inspect.isfunction(function) and not name.startswith("_"):
            yield name, inspect.unwrap(function)


def meanings(owner: Any, function: Any) -> dict[str, str]:
    """Of the named parameters of a function, or of a calculator's constructor."""
    keywords = CALCULATORS[owner] if function is owner else {}
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name in keywords:
            found[name] = keywords[name].meaning
        elif name not in ("self", "cls") and parameter.kind is not parameter.VAR_KEYWORD:
            found[name] = argument(function.__qualname__, name).meaning
    return found


def documented() -> Iterator[tuple[Any, Any]]:
    """Every public function with its class, and every calculator with itself."""
    yield gwase, gwase.load
    yield gwase, gwase.read_structure
    yield from ((cls, cls) for cls in CALCULATORS)
    bases = (base for cls in [*CALCULATORS, *RESULTS] for base in cls.__mro__)
    for cls in dict.fromkeys(base for base in bases if base.__module__.startswith("gwase")):
        yield from ((cls, function) for _, function in own_members(cls))


def description(thing: Any) -> str:
    """Its docstring without the generated part."""
    if not thing.__doc__:
        raise SystemExit(f"{thing.__qualname__} needs a docstring.")
    return inspect.cleandoc(thing.__doc__).split("\n\nArgs:")[0]


def docstring(owner: Any, thing: Any, indent: str) -> list[str]:
    lines = [(indent + line).rstrip() for line in ('"""' + description(thing)).split("\n")]
    lines += ["", f"{indent}Args:"]
    for name, meaning in meanings(owner, thing).items():
        lines += textwrap.wrap(
            f"{name}: {meaning}",
            WIDTH,
            initial_indent=indent + 4 * " ",
            subsequent_indent=indent + 8 * " ",
            break_on_hyphens=False,
        )
    return [*lines, f'{indent}"""']


def parameter_lines(name: str, keyword: Keyword) -> list[str]:
    """One keyword in the signature of a constructor, laid out as the formatter would."""
    parser = inspect.unwrap(keyword.parser)
    kind = keyword.kind or type(keyword.default).__name__
    if isinstance(parser, Choice):
        kind = f"Literal{json.dumps(parser.options)}"
    default = json.dumps(keyword.default) if isinstance(keyword.default, str) else keyword.default
    start = f"        {name}: {kind}"
    end = "| None = None," if default is None else f"= {default},"
    return [f"{start} {end}"] if len(f"{start} {end}") <= WIDTH else [start, f"        {end}"]


def sources() -> dict[Path, str]:
    """The files with public docstrings, as they should be."""
    texts: dict[Path, str] = {}
    for owner, thing in documented():
        description(thing)
        if not meanings(owner, thing):
            continue
        path = ROOT.joinpath(*thing.__module__.split(".")).with_suffix(".py")
        text = texts.get(path) or path.read_text(encoding="utf-8")
        node: Any = ast.parse(text)
        for name in thing.__qualname__.split("."):
            node = next(x for x in node.body if getattr(x, "name", None) == name)
        old, lines = node.body[0], text.split("\n")
        if thing in CALCULATORS:
            init = next(x for x in node.body if getattr(x, "name", None) == "__init__")
            first = lines.index("        *,", init.lineno) + 1
            own = [y for x in CALCULATORS[thing].items() for y in parameter_lines(*x)]
            lines[first : lines.index("    ) -> None:", first)] = own
        lines[old.lineno - 1 : old.end_lineno] = docstring(owner, thing, old.col_offset * " ")
        texts[path] = "\n".join(lines)
    return texts


def cell(text: str) -> str:
    return re.sub(r"\s+", " ", text).replace("|", r"\|")


def keyword_table(keywords: dict[str, Keyword]) -> list[str]:
    rows = ["| Keyword | Default | Meaning |", "|---|---|---|"]
    for name, keyword in keywords.items():
        meaning, _, rule = keyword.meaning.partition(BY_DEFAULT)
        if keyword.default is None and not rule:
            raise SystemExit(f"The meaning of {name} must end with the rule of its default.")
        default = cell(rule) or f"`{json.dumps(keyword.default)}`"
        rows.append(f"| `{name}` | {default} | {cell(meaning)} |")
    return [*rows, ""]


def member_table(*classes: type) -> list[str]:
    rows = ["| Member | Gives | Parameters |", "|---|---|---|"]
    for cls, name, function in ((x, *y) for x in classes for y in own_members(x)):
        described = meanings(cls, function)
        parameters = inspect.signature(function).parameters
        shown = [
            x
            if parameters[x].default is inspect.Parameter.empty
            else f"{x}={parameters[x].default!r}"
            for x in described
        ]
        is_property = isinstance(vars(cls)[name], property | cached_property)
        call = name if is_property else f"{name}({', '.join(shown)})"
        summary = description(function).split("\n\n")[0]
        listed = "<br>".join(f"`{x}`: {cell(meaning)}" for x, meaning in described.items())
        rows.append(f"| `{call}` | {cell(summary)} | {listed} |")
    return [*rows, ""]


def reference() -> str:
    lines = [""]
    for cls, keywords in CALCULATORS.items():
        first, meaning = next(iter(meanings(cls, cls).items()))
        own = {name: keyword for name, keyword in keywords.items() if name not in RUN}
        lines += [f"## `{cls.__name__}({first}, ...)`", "", f"`{first}` is {meaning}.", ""]
        lines += keyword_table(own) + member_table(cls)
    lines += ["## All three calculators", "", "These keywords belong to the whole chain.", ""]
    lines += keyword_table(RUN) + member_table(Chained, WithLevels)
    base = gwase.Spectrum.__mro__[1]
    lines += ["## Results", "", cell(description(base)), "", *member_table(base)]
    for cls in RESULTS:
        fields = ", ".join(f"`{name}`" for name in vars(cls)["__annotations__"])
        lines += [f"### `{cls.__name__}`", "", cell(description(cls)), "", f"Fields: {fields}.", ""]
        lines += member_table(cls)
    lines += ["## The other tables of the input file", ""]
    for name in ("structure", "bands", "spectrum"):
        lines += [f"### `[{name}]`", "", *keyword_table(TABLES[name])]
    return REFERENCE.read_text(encoding="utf-8").split(MARK)[0] + MARK + "\n".join(lines)


def generated() -> dict[Path, str]:
    return sources() | {REFERENCE: reference()}


if __name__ == "__main__":
    for file, content in generated().items():
        file.write_text(content, encoding="utf-8")
