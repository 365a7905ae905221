"""`gwase pseudo`."""

import argparse

from gwase.pseudo import tables


def pseudo(arguments: argparse.Namespace) -> None:
    if arguments.action == "install":
        folder = tables.install(arguments.source, arguments.name, arguments.server or tables.SERVER)
        print(
            f"Installed {len(tables.potential_files(folder))} potentials. "
            f'Use them with pseudopotentials = "{folder.name}".'
        )
        return
    installed = tables.installed()
    print(f"{'hgh':<26}built in: LDA, H to Rn, for a first look")
    for name, folder in installed.items():
        print(f"{name:<26}{len(tables.potential_files(folder))} potentials in {folder}")
    for name in (name for name in tables.KNOWN if name not in installed):
        print(f"{name:<26}PseudoDojo, not installed: gwase pseudo install {name}")
