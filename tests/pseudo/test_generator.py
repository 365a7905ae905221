"""The default potentials: against PseudoDojo, the true atom and pw.x, and how they are kept."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.data import atomic_numbers
from ase.units import Hartree
from common import python, shared, zincblende
from espresso import SPINOR, bands_of, pw
from numpy.testing import assert_allclose
from recipes import dojo_recipe

from gwase import DFT, GwaseError
from gwase.atom.all_electron import all_electron_atom
from gwase.atom.field import spin_potentials
from gwase.atom.shells import Shell
from gwase.cli.main import main
from gwase.pseudo.atom import Ion, pseudo_atom, solved_beside
from gwase.pseudo.files import read_potential
from gwase.pseudo.ghosts import find_ghosts
from gwase.pseudo.oncv import library
from gwase.pseudo.oncv.generator import generate
from gwase.pseudo.oncv.library import generated
from gwase.pseudo.oncv.recipe import table
from gwase.pseudo.tables import cache
from gwase.pseudo.upf_output import upf_text

POINT = [(0.1, 0.2, 0.3)]


@pytest.fixture
def fresh():
    """`generated` as a new process has it."""
    return generated.__wrapped__


@pytest.mark.parametrize(("symbol", "a", "bands"), [("Si", 3.86, 12), ("I", 5.2, 14)])
def test_the_parameters_of_pseudodojo_give_its_bands(symbol, a, bands, tmp_path):
    theirs = shared(f"pseudopotentials/pseudodojo/standard/{symbol}.upf.gz")
    (tmp_path / "ours.upf").write_text(upf_text(generate(dojo_recipe(theirs), "PBE")))
    found = [
        DFT(
            bulk(symbol, "fcc", a=a), pseudopotentials={symbol: x}, ecut=350, kpts=(2, 2, 2)
        ).band_energies(POINT, bands)[0]
        for x in (theirs, tmp_path / "ours.upf")
    ]
    assert np.ptp(found[0] - found[1]) < 0.005


@pytest.mark.long
@pytest.mark.parametrize("functional", ["PBE", "PBEsol", "PW"])
def test_no_element_has_a_ghost(functional):
    """The generator itself refuses a potential whose valence levels are not its lowest."""
    assert len(table()) == 86
    assert [x for x in table() if find_ghosts(generate(table()[x], functional))] == []


@pytest.mark.parametrize("symbol", ["O", "Ga", "Bi"])
def test_the_pseudo_atom_has_the_true_level_of_each_j(symbol):
    atom = pseudo_atom(generated(symbol, "PBE"))
    assert atom.valence == dict(table()[symbol].valence)
    for key, state in atom.states.items():
        deep = abs(state.energy) > 1
        tolerance = 0.05 if deep else 0.005
        assert abs(state.energy - atom.true.states[key].energy) * Hartree < tolerance, key


@pytest.mark.parametrize("symbol", ["Ce", "Eu", "Yb"])
def test_the_4f_level_follows_its_occupation(symbol):
    """A crystal may hold an f electron more than the atom that the potential was made for."""
    potential, recipe = generated(symbol, "PBE"), table()[symbol]
    f, d = Shell.named("4f"), Shell.named("5d")
    moved = {f: recipe.configuration[f] + 0.7, d: 0.3}
    true = all_electron_atom(atomic_numbers[symbol], recipe.configuration | moved, "PBE")
    pseudo = solved_beside(Ion(potential), true, dict(recipe.valence) | moved)
    assert abs(pseudo.states.level(f) - true.states.level(f)) * Hartree < 0.1


@pytest.mark.parametrize("symbol", ["Ce", "Sm", "Gd", "Er"])
def test_the_4f_shell_has_the_exchange_splitting_of_the_true_atom(symbol):
    """With the model core of a d element it is 30 to 130% too large."""
    recipe, f = table()[symbol], Shell.named("4f")
    true = all_electron_atom(atomic_numbers[symbol], recipe.configuration, "PBE")
    pseudo = solved_beside(Ion(generated(symbol, "PBE")), true, dict(recipe.valence))
    mesh = true.mesh

    def splitting(states, shells, core_r):
        """With one 4f electron more of one spin than of the other."""
        one_r = states.charge({f: 1})
        density_r = mesh.density(states.charge(shells)) + core_r
        density_sr = (density_r + np.outer([1, -1], mesh.density(one_r))) / 2
        up_r, down_r = spin_potentials("PBE", mesh, density_sr)
        return (down_r - up_r) * one_r @ mesh.weight_r

    assert splitting(pseudo.states, pseudo.valence, pseudo.ion.core_r) == pytest.approx(
        splitting(true.states, true.configuration, 0), rel=0.03
    )


def test_a_recipe_with_a_ghost_is_refused():
    with pytest.raises(GwaseError, match="ghost"):
        generate(replace(table()["Ga"], local_shift=-200), "PBE")


def test_pw_gives_our_bands_from_our_files(tmp_path):
    assert main(["pseudo", "write", "al,", "I", "--directory", str(tmp_path / "upf")]) == 0
    atoms = zincblende("AlI", 6.0)
    files = {x: tmp_path / f"upf/{x}.upf" for x in atoms.symbols}
    system = SPINOR.replace("16", "18") + ", occupations='smearing', degauss=0.04"
    points, expected, _ = bands_of(pw(tmp_path, atoms, files, system, forces=False))
    dft = DFT(atoms, ecut="16 Ry", kpts=(2, 2, 2), smearing="0.04 Ry")
    assert np.ptp(dft.band_energies(points, 18) - expected) < 0.003


def test_a_written_file_is_read_back_and_never_replaced(tmp_path, capsys):
    command = ["pseudo", "write", "Si", "--xc", "PBEsol", "--directory", str(tmp_path)]
    assert main(command) == 0
    own, read = generated("Si", "PBEsol"), read_potential(tmp_path / "Si.upf")
    assert (read.functional, read.cutoff_hint) == ("PBEsol", own.cutoff_hint)
    assert [x.name.lower() for x in read.orbitals] == ["3s", "3p"]
    found = [
        DFT(bulk("Si"), ecut=200, kpts=(1, 1, 1), **x).band_energies(POINT, 12)
        for x in ({"xc": "PBEsol"}, {"pseudopotentials": tmp_path})
    ]
    assert_allclose(*found, atol=1e-4)
    assert main(command) == 1
    assert "Si.upf exists" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "functional"),
    [
        ({}, "PBE"),
        ({"xc": "LDA"}, "PW"),
        ({"xc": "PBEsol"}, "PBEsol"),
        ({"pseudopotentials": {"Al": "oncv", "P": "hgh"}}, "PZ"),
    ],
)
def test_the_default_is_made_for_the_functional(keywords, functional):
    setup = DFT(zincblende("AlP"), kpts=(1, 1, 1), **keywords).link.setup
    assert setup.settings["xc"] == setup.potentials["Al"].functional == functional


def test_a_cutoff_for_other_potentials_is_refused_with_both_cures():
    with pytest.raises(GwaseError, match=r"of Ga, which needs 1388 eV. Leave ecut out, or .*hgh"):
        DFT(zincblende(), ecut=330).get_potential_energy()
    (warning,) = DFT(zincblende(), ecut=1000, kpts=(1, 1, 1)).link.setup.warnings
    assert "too low" in warning


def test_an_element_beyond_the_table_is_refused():
    with pytest.raises(GwaseError, match="cover H to Rn, and not Th"):
        DFT(bulk("Th")).plan()


def test_the_cache_is_read_and_a_damaged_file_is_made_again(fresh, monkeypatch):
    first = fresh("Si", "PBE")
    (file,) = cache().rglob("Si-PBE*")
    with monkeypatch.context() as patch:
        patch.setattr(library, "generate", None)
        assert_allclose(fresh("Si", "PBE").local_r, first.local_r, rtol=0)
    whole = file.read_bytes()
    file.write_bytes(whole[: len(whole) // 2])
    assert_allclose(fresh("Si", "PBE").local_r, first.local_r, rtol=0)
    assert len(file.read_bytes()) == len(whole)


def test_a_cache_that_cannot_be_written_stops_nothing(fresh, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("GWASE_CACHE", str(tmp_path / "file/cache"))
    assert_allclose(fresh("Si", "PBE").local_r, generated("Si", "PBE").local_r, rtol=0)


@pytest.mark.long
def test_ranks_generate_at_once():
    script = """
from ase.build import bulk
from ase.parallel import parprint
from gwase import DFT
parprint(DFT(bulk("Si"), ecut=200, kpts=(2, 2, 2), soc=False, quiet=True).get_potential_energy())
"""
    done = python("-c", script, ranks=2)
    assert done.returncode == 0, done.stderr
    assert len([x for x in cache().rglob("*") if x.is_file()]) == 1
    alone = DFT(bulk("Si"), ecut=200, kpts=(2, 2, 2), soc=False).get_potential_energy()
    assert float(done.stdout.split()[0]) == pytest.approx(alone, abs=1e-6)
