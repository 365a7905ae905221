"""`gwase pseudo`."""

import argparse

from gwase.pseudo import tables
from gwase.pseudo.files import read_potential
from gwase.shell import command


def pseudo(arguments: argparse.Namespace) -> None:
    if arguments.action == "install":
        folder = tables.install(arguments.source, arguments.name, arguments.server or tables.SERVER)
        files = tables.potential_files(folder)
        print(
            f'Installed {len(files)} potentials. Use them with pseudopotentials = "{folder.name}".'
        )
        unhinted = [x.symbol for x in map(read_potential, files) if x.cutoff_hint is None]
        if unhinted:
            print(f"These recommend no cutoff, so set ecut when you use them: {' '.join(unhinted)}")
        return
    installed = tables.installed()
    print(f"{'hgh':<28}built in: LDA, H to Rn, for a first look")
    for name, folder in installed.items():
        print(f"{name:<28}{len(tables.potential_files(folder))} potentials in {folder}")
    for name in (name for name in tables.KNOWN if name not in installed):
        print(f"{name:<28}PseudoDojo, not installed: {command('pseudo', 'install', name)}")
