"""The on-site term, by which Σ - V_xc becomes that of all electrons."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree
from common import hgh_dft, on_gw_grid, shared, small_gaas, zincblende
from magnets import TILTED, both_spins, ferromagnet, small, without_spin_orbit
from numpy.testing import assert_allclose
from recipes import with_smaller_radii

from gwase import DFT, GW, GwaseError
from gwase.atom.shells import Shell, waves
from gwase.pseudo.atom import pseudo_atom
from gwase.pseudo.files import read_potential
from gwase.pseudo.on_site.exchange import Electrons
from gwase.pseudo.on_site.term import atomic_term
from gwase.pseudo.oncv.generator import generate
from gwase.pseudo.oncv.library import generated
from gwase.pseudo.oncv.recipe import table
from gwase.pseudo.upf_output import upf_text
from gwase.workflow.gw.search import potential_errors

GAMMA = [(0, 0, 0)]
POINTS = [(0, 0, 0), (0.5, 0, 0), (0.1, 0.2, 0.3)]


def in_the_atom(potential, name, part):
    """The mean of one part of the term in a shell of the pseudo-atom, in eV."""
    shell, atom = Shell.named(name), pseudo_atom(potential)
    channel = getattr(atomic_term(potential), part)[shell.l]
    total = 0
    for wave in waves(shell.l):
        radial_r = atom.ion.tabulate(atom.states[shell, wave].large_r)
        overlap_i = channel.beta_ir @ (radial_r * potential.weight_r)
        total += (
            wave.share * overlap_i @ (channel.h_ij + wave.spin_orbit * channel.k_ij) @ overlap_i
        )
    return total * Hartree


@pytest.mark.parametrize(
    ("file", "shell", "exchange", "correlation"),
    [
        ("standard/Si", "3s", 0.01, -0.06),
        ("standard/Si", "3p", 0.13, -0.06),
        ("standard/O", "2s", 0.47, -0.09),
        ("standard/O", "2p", 0.00, -0.15),
        ("stringent/As", "4s", 0.30, 0.02),
        ("standard/Zn", "3d", -1.81, 0.88),
    ],
)
def test_free_atoms_against_an_independent_trial(file, shell, exchange, correlation):
    """The table of shared/accuracy.md, 3a, whose atom is in ZORA and on finite elements."""
    potential = read_potential(shared(f"pseudopotentials/pseudodojo/{file}.upf.gz"))
    found = [in_the_atom(potential, shell, x) for x in ("exchange", "correlation")]
    assert found == pytest.approx([exchange, correlation], abs=0.03, rel=0.05)


@pytest.mark.parametrize("name", ["3s", "4s", "3p", "4p", "3d"])
def test_the_partial_waves_give_each_shell_its_own_exchange(name):
    """A semicore shell has many times the term of the valence shell with the same l."""
    potential, shell = generated("Ga", "PBE"), Shell.named(name)
    atom = pseudo_atom(potential)

    def term(states, shells):
        electrons = Electrons(atom.ion.mesh, "PBE", states, shells)
        parts = {x: electrons.exchange_less_vxc(x, [states[shell, x]]) for x in waves(shell.l)}
        return sum(x.share * part.item() for x, part in parts.items())

    true, pseudo = term(atom.true.states, atom.true.configuration), term(atom.states, atom.valence)
    expected = pytest.approx((true - pseudo) * Hartree, abs=0.01, rel=0.01)
    assert in_the_atom(potential, name, "exchange") == expected


def test_an_f_shell_has_a_term():
    assert [x.l for x in atomic_term(generated("Eu", "PBE")).exchange] == [0, 1, 2, 3]
    assert in_the_atom(generated("Eu", "PBE"), "4f", "exchange") < -1


def test_it_is_a_term_of_its_own_and_changes_no_other(gaas):
    with_it = gaas.quasiparticles(POINTS, range(2, 10))
    without = small_gaas(all_electron=False).quasiparticles(POINTS, range(2, 10))
    assert not without.on_site.any()
    assert "on-site" in str(with_it)
    assert "on-site" not in str(without)
    assert_allclose(with_it.energies - without.energies, with_it.z * with_it.on_site, atol=1e-4)
    matrix = gaas.self_energy_matrix(POINTS[0], range(2, 10))
    assert_allclose(matrix.on_site.diagonal(), with_it.on_site[0], atol=1e-4)


def test_the_bse_has_it(gaas):
    calculators = (gaas, small_gaas(all_electron=False))
    grid = list(np.ndindex(2, 2, 2)) / np.array(2)
    gaps = [x.quasiparticles(grid).gap(direct=True).energy for x in calculators]
    lowest = [on_gw_grid(x, valence=4, conduction=2).excitons(1).energies[0] for x in calculators]
    assert abs(np.diff(gaps)) > 0.05
    assert np.diff(lowest) == pytest.approx(np.diff(gaps), rel=0.2)  # other points mix in


def test_self_consistency_has_it_in_full():
    """One shot takes only Z of it."""
    options = {"self_consistency": "evgw0", "nbands": 12, "ecut_screening": 25}
    with_it, without = (
        small_gaas({"soc": False}, all_electron=x, **options).quasiparticles(GAMMA, [3, 4])
        for x in (True, False)
    )
    share = np.diff(with_it.energies - without.energies) / np.diff(with_it.on_site)
    assert 0.85 < share.item() < 1.3


def test_symmetry_changes_nothing():
    found = [
        small_gaas({"symmetry": x}).quasiparticles(POINTS, range(2, 10)).on_site
        for x in (True, False)
    ]
    assert_allclose(*found, atol=1e-4)


def test_a_magnet_with_spinors_along_any_axis_equals_the_collinear_one():
    options = {"ecut_screening": 21, "coulomb_average": "head"}
    collinear = GW(small(ferromagnet(), soc=False), nbands=12, **options)
    spinors = GW(without_spin_orbit(small(ferromagnet(3 * TILTED))), nbands=24, **options)
    up, down = (collinear.quasiparticles(GAMMA, range(5), spin=x).on_site for x in (0, 1))
    assert abs(up - down).max() > 0.02
    expected = both_spins(lambda spin: (up, down)[spin])
    found = np.sort(spinors.quasiparticles(GAMMA, range(10)).on_site)
    assert_allclose(found, expected, atol=0.003)


def on_site_of_silicon(potentials):
    dft = DFT(bulk("Si"), pseudopotentials=potentials, ecut=200, kpts=(2, 2, 2))
    return GW(dft, ecut_screening=25, nbands=16).quasiparticles(GAMMA, range(10)).on_site


def test_upf_and_psp8_give_the_same():
    files = (shared(f"pseudopotentials/pbe/Si_r.{kind}") for kind in ("upf", "psp8"))
    assert_allclose(*(on_site_of_silicon({"Si": x}) for x in files), atol=0.002)


def test_a_potential_that_is_no_atom_of_its_element_is_refused():
    dft = hgh_dft(bulk("Si"), ecut=100, kpts=(1, 1, 1), soc=False)
    silicon = dft.link.potentials()["Si"]
    wrong = replace(
        silicon, local_r=silicon.local_r - np.exp(-((silicon.radius_r / 2) ** 2)), parameters=None
    )
    dft.link.potentials = lambda: {"Si": wrong}
    with pytest.raises(GwaseError, match=r"no on-site term.*all_electron=False"):
        GW(dft, ecut_screening=25, nbands=8).quasiparticles(GAMMA)


@pytest.mark.long
def test_the_gap_forgets_the_potential(tmp_path):
    """Zinc with its default radii, and with harder ones."""
    harder = with_smaller_radii(table()["Zn"], 0.8)
    (tmp_path / "Zn.upf").write_text(upf_text(generate(harder, "PBE")))
    gaps = []
    for zinc in ("oncv", tmp_path / "Zn.upf"):
        potentials = {"Zn": zinc, "S": "oncv"}
        dft = DFT(zincblende("ZnS", 5.41), pseudopotentials=potentials, kpts=(2, 2, 2), soc=False)
        levels = GW(dft, ecut_screening=300, nbands=480).quasiparticles(GAMMA, [12, 13])
        gaps.append(np.diff([levels.energies - levels.z * levels.on_site, levels.energies]).ravel())
    without, with_it = abs(gaps[0] - gaps[1])
    assert with_it < 0.05 < without


def test_the_potentials_count_in_the_error():
    def error(gallium, all_electron):
        potentials = {"Ga": gallium, "P": "hgh"}
        options = {"pseudopotentials": potentials, "ecut": 400, "kpts": (2, 2, 2), "soc": False}
        link = GW(DFT(zincblende("GaP", 5.45), **options), nbands=20).link
        asked = (link.graph().dft, np.zeros((3, 3)), all_electron)
        return potential_errors(link.runner(), *asked)[0] * Hartree

    assert error("hgh", False) == 0
    assert error("hgh", True) > 0.02
    assert error(shared("pseudopotentials/lda/Ga-d_r.upf"), False) > 0.1  # a split shell
