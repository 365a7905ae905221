"""`gwase pseudo`."""

import argparse

from gwase.errors import GwaseError
from gwase.inputs import keywords
from gwase.pseudo import tables
from gwase.pseudo.choice import DEFAULT, choose_potentials
from gwase.pseudo.files import read_potential
from gwase.pseudo.upf_output import upf_text
from gwase.shell import command
from gwase.storage.files import make_folder, write_atomically


def pseudo(arguments: argparse.Namespace) -> None:
    {"install": _install, "list": _list, "write": _write}[arguments.action](arguments)


def _install(arguments: argparse.Namespace) -> None:
    folder = tables.install(arguments.source, arguments.name, arguments.server or tables.SERVER)
    files = tables.potential_files(folder)
    print(f'Installed {len(files)} potentials. Use them with pseudopotentials = "{folder.name}".')
    unhinted = [x.symbol for x in map(read_potential, files) if x.cutoff_hint is None]
    if unhinted:
        print(f"These recommend no cutoff, so set ecut when you use them: {' '.join(unhinted)}")


def _list(_: argparse.Namespace) -> None:
    installed = tables.installed()
    print(f"{DEFAULT:<28}built in, the default: PBE, PBEsol or LDA, H to Rn")
    print(f"{'hgh':<28}built in: LDA, H to Rn, for a first look")
    for name, folder in installed.items():
        print(f"{name:<28}{len(tables.potential_files(folder))} potentials in {folder}")
    for name in (name for name in tables.KNOWN if name not in installed):
        print(f"{name:<28}PseudoDojo, not installed: {command('pseudo', 'install', name)}")


def _write(arguments: argparse.Namespace) -> None:
    """Never over another potential, which may well have the same name."""
    xc = keywords.checked({"xc": arguments.xc}, keywords.DFT, "DFT")["xc"]
    symbols = (
        word.capitalize() for text in arguments.elements for word in text.replace(",", " ").split()
    )
    potentials = choose_potentials(symbols, DEFAULT, xc)
    files = {arguments.directory / f"{symbol}.upf": x for symbol, x in potentials.items()}
    for path in (path for path in files if path.exists()):
        raise GwaseError(f"{path} exists. Move it, or choose another --directory.")
    make_folder(arguments.directory)
    for path, x in files.items():
        write_atomically(path, upf_text(x).encode())
        print(f"{path}: {x.functional}, {x.charge:g} electrons, {2 * (x.cutoff_hint or 0):g} Ry")
