"""What the printed output of pw.x says about magnetism and charge. ASE reads its geometry."""

import re
from pathlib import Path

import numpy as np
from ase import Atoms

from gwase.formats.espresso import element_of_species
from gwase.formats.structures.fortran import number, numbers
from gwase.formats.structures.statements import NOISE, Statements

_REAL = r"-?\d+\.\d+"


def add_statements(text: str, file: Path, atoms: Atoms, stated: Statements) -> None:
    """ASE takes the last column of the moments, which in many versions is their constraint."""
    text = text.rpartition("Program PWSCF")[2]
    _charge(text, atoms, stated)
    collinear = re.findall(rf"(?m)^ *+atom\b.{{0,80}} magn[:=] *({_REAL})", text)
    vectors = re.findall(rf"(?m)^ *+magnetization : *({_REAL}) *({_REAL}) *({_REAL})", text)
    found = (collinear or vectors)[-len(atoms) :]
    stated.final_ac = np.array(found, float) if found else None
    absolute = re.findall(rf"absolute magnetization *= *({_REAL})", text)
    if not found and absolute and number(absolute[-1]) > NOISE:
        stated.unusable.append("has an absolute magnetization, but no moment for each atom")
    if not found and not absolute and "Starting magnetic structure" in text:
        stated.unusable.append("is that of a spin-polarised run, but has no moment for each atom")
    if spins := re.search(rf"\(up: *({_REAL}), *down: *({_REAL})\)", text):
        stated.fixed_moment("tot_magnetization", number(spins[1]) - number(spins[2]))
    if re.search(r"constraint energy|External magnetic field|constrained (moment|theta)", text):
        stated.unusable.append("constrains its moments (constrained_magnetization)")
    if hubbard := re.search(r"(LDA|DFT)\+U(\+V)? calculation|Hubbard (projectors|energy)", text):
        stated.hubbard(hubbard[0])
    if "running with the 2D cutoff" in text:
        atoms.pbc = (True, True, False)


def _charge(text: str, atoms: Atoms, stated: Statements) -> None:
    """The output gives the electrons of the cell, and the valence of each species."""
    electrons = re.search(rf"number of electrons *= *({_REAL})", text)
    table = text.partition("atomic species   valence")[2].split("\n\n")[0].split("\n")[1:]
    valence = {row[0]: row[1] for row in map(str.split, table) if len(row) > 1}
    label_a = re.findall(r"(?m)^ *+\d++ ++(\S++) ++tau\(", text)[: len(atoms)]
    if electrons and list(map(element_of_species, label_a)) == list(atoms.symbols):
        ions = numbers(valence[label] for label in label_a).sum()
        stated.charge("The number of electrons (tot_charge)", ions - number(electrons[1]))
