"""Magnets with small gaps, near the loss of their moment, and with orbitals that must order."""

import numpy as np
import pytest
from ase.build import bulk
from common import hgh_dft, shared
from magnets import carbon, lattice_of

from gwase import DFT, GW, GwaseError
from gwase.inputs.magnetism import hubbard_shells
from gwase.pseudo.choice import choose_potentials


def arsenic(half_edge, **keywords):
    return hgh_dft(lattice_of("As", half_edge, 3), ecut=82, kpts=(2, 2, 2), **keywords)


def test_a_gap_narrower_than_the_first_smearing_needs_no_keyword():
    dft = arsenic(3.3)
    energy = arsenic(3.3, smearing=0.02).get_potential_energy()
    assert dft.get_potential_energy() == pytest.approx(energy, abs=1e-3)
    assert dft.link.energy_stage().setup.smearing is None


@pytest.mark.parametrize(("half_edge", "smearing"), [(3.3, 0.1), (3.3, 0.05), (3.25, None)])
def test_a_state_that_has_just_ceased_to_exist_is_left(half_edge, smearing):
    """The moment of 3 μB is lost, and the next state has about 1."""
    dft = arsenic(half_edge, smearing=smearing)
    assert 0.9 < np.linalg.norm(dft.get_magnetic_moments()) < 1.4


@pytest.mark.long
@pytest.mark.parametrize("smearing", [0, 0.1])
def test_a_mott_insulator_lowers_its_symmetry(smearing):
    dft = carbon(smearing=smearing)
    unsymmetric = carbon(smearing=0.1)
    # The same state, from a strain that splits the orbitals.
    unsymmetric.link.given.cell[:, 2] *= 1.003
    assert dft.get_potential_energy() == pytest.approx(unsymmetric.get_potential_energy(), abs=0.02)
    assert dft.gap() > 3
    assert len(dft.link.setup.symmetry) == 32  # tetragonal, with conjugation


@pytest.mark.long
def test_ordered_orbitals_go_on_to_gw_and_are_resumed(tmp_path):
    def gap(**keywords):
        gw = GW(carbon(**keywords), ecut_screening=25, nbands=12)
        return gw.quasiparticles([(0, 0, 0)], [2, 3]).energies, gw.timings()

    first, _ = gap(directory=tmp_path)
    again, timings = gap(directory=tmp_path)
    assert again == pytest.approx(first, abs=1e-6)
    assert "ground state" not in timings
    assert gap(symmetry=False)[0] == pytest.approx(first, abs=2e-3)


@pytest.mark.parametrize(
    "name", ["Ta-5d", "Hf-5d", "Ni-3d", "Ga-3d", "Se-4p", "Br-4p", "O-2p", "Sr-5s"]
)
@pytest.mark.parametrize("table", ["standard", "stringent"])
def test_u_lands_on_one_shell_with_any_table(name, table):
    symbol, shell = name.split("-")
    potentials = choose_potentials([symbol], str(shared(f"pseudopotentials/pseudodojo/{table}")))
    assert hubbard_shells({symbol: 3}, potentials)[symbol].orbital.name == shell


def test_u_on_a_shell_that_the_potential_lacks_is_refused():
    potentials = choose_potentials(["Ga"], {"Ga": str(shared("pseudopotentials/lda/Ga-low_r.upf"))})
    with pytest.raises(GwaseError, match=r"no orbital d\. In hubbard, name one of 4s, 4p"):
        hubbard_shells({"Ga": 3}, potentials)


@pytest.mark.long
def test_an_f_shell_fills_from_a_start_with_another_count():
    """The potential of Eu is made for six f electrons, and EuO has seven."""
    atoms = bulk("EuO", "rocksalt", a=5.141)
    atoms.set_initial_magnetic_moments([7, 0])
    dft = DFT(atoms, hubbard={"Eu": 7.5}, soc=False, kpts=(2, 2, 2), maxiter=25)
    assert dft.get_magnetic_moment() == pytest.approx(7, abs=1e-3)
    assert 0.2 < dft.gap() < 2
