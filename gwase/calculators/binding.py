"""Telling `atoms.calc = calculator` in a user's script from the same line inside a copy.

`Atoms(atoms)` and pymatgen's conversions hand a calculator on to the Atoms that they make, by the
very assignment with which a user moves it to another structure. Only the caller tells them apart.
"""

import inspect

from ase import Atoms


def is_handed_on(calculator: object, atoms: object) -> bool:
    """Whether ASE or pymatgen is taking the calculator from another structure for these Atoms."""
    frame = inspect.currentframe()
    while frame is not None and _within(frame.f_globals, "gwase.calculators", "gwase.inputs"):
        frame = frame.f_back
    while frame is not None and _within(frame.f_globals, "ase.atoms", "pymatgen.io.ase"):
        others = (x for x in frame.f_locals.values() if x is not atoms)
        structures = (x for x in others if isinstance(x, Atoms) or hasattr(x, "is_ordered"))
        if any(getattr(x, "calc", None) is calculator for x in structures):
            return True
        frame = frame.f_back
    return False


def _within(names: dict[str, object], *modules: str) -> bool:
    return str(names.get("__name__")).startswith(modules)
