"""From what the user names, be it a folder, a table or files, to a potential for each element."""

import difflib
import functools
import re
from collections.abc import Iterable
from pathlib import Path

from gwase.errors import GwaseError
from gwase.pseudo import hgh, tables
from gwase.pseudo.files import read_potential
from gwase.pseudo.oncv.library import generated
from gwase.pseudo.potential import Potential
from gwase.shell import command
from gwase.xc.functionals import FAMILIES

DEFAULT = "oncv"
BUILTIN = re.compile(rf"(?i){DEFAULT}|hgh(?:-(\d{{1,2}}))?")


def choose_potentials(
    symbols: Iterable[str], choice: str | dict[str, str] | None, xc: str | None = None
) -> dict[str, Potential]:
    """The default ones are made for `xc`, or else for the functional of the others, or PBE."""
    found = {symbol: _named(symbol, choice) for symbol in dict.fromkeys(symbols)}
    named = {symbol: x for symbol, x in found.items() if x is not None}
    functional = choose_functional(named, xc) if named else {None: "PBE", "LDA": "PW"}.get(xc, xc)
    return {symbol: x or generated(symbol, functional) for symbol, x in found.items()}


def _named(symbol: str, choice: str | dict[str, str] | None) -> Potential | None:
    """None stands for the default."""
    if isinstance(choice, dict) and symbol not in choice:
        raise GwaseError(
            f"pseudopotentials names no file for {symbol}. Add one, or {DEFAULT!r} for the default "
            "potential."
        )
    name = choice[symbol] if isinstance(choice, dict) else choice or DEFAULT
    if name.lower() == DEFAULT:
        return None
    if match := BUILTIN.fullmatch(name):
        return hgh.builtin(symbol, int(match[1]) if match[1] else None)
    path = Path(name) if isinstance(choice, dict) else _in_folder(name, symbol)
    try:
        status = path.stat()
    except (OSError, ValueError):
        raise GwaseError(
            f"The potential {path} for {symbol} does not exist. Check the path."
        ) from None
    potential = _read(path, status.st_mtime_ns, status.st_ctime_ns, status.st_size)
    if potential.symbol != symbol:
        raise GwaseError(
            f"{path} is a potential for {potential.symbol}, not {symbol}. Name the right file."
        )
    return potential


def choose_functional(potentials: dict[str, Potential], xc: str | None) -> str:
    """Plain "LDA", or no choice, follows the potentials: of several LDAs, the first listed."""
    family = FAMILIES[xc] if xc else FAMILIES.get(next(iter(potentials.values())).functional)
    for symbol, potential in potentials.items():
        made_for = FAMILIES.get(potential.functional)
        if made_for is None:
            raise GwaseError(
                f"{potential.source} was made for {potential.functional}. gwase has LDA, PBE and "
                "PBEsol: use potentials for those."
            )
        if made_for != family:
            raise GwaseError(
                f"The potential for {symbol} ({potential.source}) was made for {made_for}, but the "
                f"calculation uses {family}. Set xc='{made_for}' with such potentials throughout, "
                f"or give {family} potentials."
            )
    if xc not in (None, "LDA"):
        return str(xc)
    return min(
        (potential.functional for potential in potentials.values()), key=list(FAMILIES).index
    )


@functools.lru_cache(maxsize=64)
def _read(path: Path, *_changes_with_the_file: int) -> Potential:
    return read_potential(path)


def _in_folder(name: str, symbol: str) -> Path:
    folder = Path(name) if Path(name).is_dir() else tables.installed().get(name)
    if folder is None:
        raise GwaseError(_not_found(name))
    found = [
        p
        for p in tables.potential_files(folder)
        if re.match(rf"(?i)[\d_-]*{symbol}(?![a-z])", p.name)
    ]
    # The same potential in two formats is no ambiguity.
    stems = {
        Path(p.name.removesuffix(".gz")).stem: p
        for p in sorted(found, key=lambda p: ".upf" in p.name.lower())
    }
    plain = [path for stem, path in stems.items() if stem.lower() == symbol.lower()]
    if len(plain) == 1 or len(stems) == 1:
        return (plain or list(stems.values()))[0]
    if not stems:
        raise GwaseError(
            f"{folder} holds no potential for {symbol}. Add one, or name files by element."
        )
    raise GwaseError(
        f"{folder} holds several potentials for {symbol}: "
        f"{', '.join(p.name for p in stems.values())}. Choose with "
        f"pseudopotentials={{'{symbol}': path, ...}}."
    )


def _not_found(name: str) -> str:
    if name in tables.KNOWN:
        return f"The table {name} is not installed.{_how_to_install(name)}"
    message = f"pseudopotentials = {name!r} is neither a folder nor an installed table."
    installed = tables.installed()
    for near in difflib.get_close_matches(Path(name).name.lower(), [*installed, *tables.KNOWN], 1):
        cure = "" if near in installed else _how_to_install(near)
        return f"{message} Did you mean {near!r}?{cure}"
    return f"{message} See `{command('pseudo', 'list')}`, or name files by element."


def _how_to_install(name: str) -> str:
    return f" Install it with: {command('pseudo', 'install', name)}"
