"""The all-electron atom, against Dirac's exact levels and Quantum ESPRESSO's ld1.x."""

import re

import numpy as np
import pytest
from ase.data import atomic_numbers
from ase.units import alpha
from espresso import execute
from numpy.testing import assert_allclose

from gwase.atom.all_electron import all_electron_atom
from gwase.atom.dirac import bound_state
from gwase.atom.mesh import Mesh
from gwase.atom.shells import Shell, Wave, core_and_valence, ground_state, waves


@pytest.mark.parametrize("number", [1, 30, 83])
def test_the_levels_of_a_bare_nucleus(number):
    mesh = Mesh(number)
    for n, l in [(1, 0), (2, 0), (2, 1), (3, 2)]:
        for wave in waves(l):
            gamma = np.sqrt(wave.kappa**2 - (number * alpha) ** 2)
            ratio = number * alpha / (n - abs(wave.kappa) + gamma)
            exact = (1 / np.sqrt(1 + ratio**2) - 1) / alpha**2
            state = bound_state(mesh, -number / mesh.radius_r, n, wave, -0.3)
            assert state.energy == pytest.approx(exact, rel=1e-6)
            assert state.times(state) @ mesh.weight_r == pytest.approx(1)


@pytest.mark.parametrize(
    ("symbol", "functional"),
    [("O", "PBE"), ("Si", "PZ"), ("Zn", "PBEsol"), ("Gd", "PW"), ("Bi", "PBE")],
)
def test_levels_against_ld1(symbol, functional, tmp_path):
    number = atomic_numbers[symbol]
    shells = ground_state(number)
    atom = all_electron_atom(number, shells, functional)
    rows = [
        f"{str(x).upper()} {x.n} {x.l} {electrons * wave.share} {wave.twice_j / 2}"
        for x, electrons in shells.items()
        for wave in waves(x.l)
    ]
    text = f"&input zed={number} rel=2 dft='{functional}' xmin=-8 dx=0.008 config='' /\n"
    printed = execute("ld1.x", text + "\n".join([str(len(rows)), *rows, ""]), tmp_path)
    found = re.findall(r"(?m)^ +(\d) (\d) (\d\.5) \d\w 1\(.*\) +\S+ +(\S+) +\S+$", printed)
    assert len(found) == len(rows)
    ours = [
        atom.states[Shell(int(n), int(l)), Wave(int(l), round(2 * float(j)))].energy
        for n, l, j, _ in found
    ]
    assert_allclose(ours, [float(x[-1]) for x in found], rtol=1e-5, atol=1e-4)


def test_the_valence_is_found_from_its_charge():
    def names(symbol, charge):
        ways = core_and_valence(atomic_numbers[symbol], charge)
        return [" ".join(map(str, valence)) for _, valence in ways]

    assert names("Ga", 13) == ["3d 4s 4p"]
    assert names("Au", 19) == ["5s 5p 5d 6s"]
    assert names("Gd", 11)[-1] == "5s 5p 5d 6s"
    assert names("Si", 5) == []
    assert [sum(ground_state(x).values()) for x in range(1, 104)] == list(range(1, 104))
