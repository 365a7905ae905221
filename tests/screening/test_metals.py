import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Hartree
from common import hgh_dft
from numpy.testing import assert_allclose

from gwase import BSE, GW
from gwase.crystal.states import States
from gwase.crystal.zone.kpoints import Grid
from gwase.crystal.zone.sampling import Sampling
from gwase.dft.filling import Gaussian
from gwase.electrons.bands import Bands
from gwase.electrons.fermi_surface import free_carriers_of
from gwase.electrons.mean_fields.protocol import AtHand
from gwase.electrons.occupations import Edges
from gwase.electrons.orbitals import Orbitals
from gwase.inputs.structure import as_crystal
from gwase.parallel.team import Team
from gwase.screening.chi0.sources import Sources
from gwase.screening.dyson import DysonEquation, RandomPhase
from gwase.screening.matrices import Screening
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.settings import Frequencies, ScreeningSettings
from gwase.screening.sums import screen


class ElectronGas:
    """One electron in an empty cubic lattice."""

    spinors, cutoff, is_divisible = 1, 2.0, False

    def __init__(self):
        self.crystal, self.symmetry = as_crystal(Atoms("H", cell=[3.2] * 3, pbc=True), 1e-4)
        self.fermi_vector = (3 * np.pi**2 / self.crystal.volume) ** (1 / 3)
        self.filling = Gaussian(electrons=1, capacity=2, width=0.015)

    def solve(self, k, count, precise, team):
        miller_Gi = self.crystal.sphere(k, self.cutoff)
        energy_n = 0.5 * np.square((miller_Gi + k) @ self.crystal.reciprocal).sum(axis=1)
        waves = np.eye(len(energy_n), dtype=complex)[:, None]
        return AtHand(States(k, miller_Gi, waves, energy_n, np.arange(len(energy_n))))

    def velocity(self, bra, ket):
        return bra.momentum(ket, self.crystal.reciprocal)


def test_electron_gas():
    gas, grid, team, frequency = ElectronGas(), Grid((12, 12, 12)), Team(), 0.3
    sampling = Sampling(gas.crystal, grid, gas.symmetry)
    bands = Bands.filled(Orbitals(gas, sampling.stars, 10, np.complex128, team), Edges())
    plasma = 4 * np.pi / gas.crystal.volume
    carriers = free_carriers_of(bands, sampling, team)
    assert_allclose(np.sqrt(np.linalg.eigvalsh(carriers.plasma_cc)), np.sqrt(plasma), rtol=0.02)
    assert carriers.thomas_fermi == pytest.approx(4 * gas.fermi_vector / np.pi, rel=0.03)

    points = np.array([[0, 0, 0], [1, 0, 0], [2, 1, 1], [4, 2, 0], [5, 5, 3]]) / 12
    chosen = sampling.transfers.star_k[grid.index(points)].tolist()
    screening = Screening(sampling, ScreeningSettings(0.3, Frequencies((frequency,))), team)
    limit = OpticalLimit(sampling, None, carriers)
    dyson = DysonEquation(RandomPhase(), limit, screening.settings.frequencies, bands.dtype)
    screen(screening, chosen, Sources(bands), dyson, team)
    for q in chosen[1:]:
        found = screening.local(q)
        z = np.linalg.norm(found.q @ gas.crystal.reciprocal) / (2 * gas.fermi_vector)
        for loss_GG, u in (
            (found.static_GG, 1e-12),
            (found.dynamic_wbb[0], frequency / (2 * z * gas.fermi_vector**2)),
        ):
            lindhard = 0.5 + (1 - z**2 + u**2) / (8 * z) * np.log(
                ((z + 1) ** 2 + u**2) / ((z - 1) ** 2 + u**2)
            )
            lindhard -= u / 2 * (np.arctan((1 + z) / u) + np.arctan((1 - z) / u))
            assert 1 / (1 - loss_GG[0, 0].real) - 1 == pytest.approx(
                lindhard / (np.pi * gas.fermi_vector * z**2), rel=0.03
            )
    limit = screening.local(0)
    assert 1 - limit.static_GG[0, 0].real < 0.005
    assert 1 / (1 - limit.dynamic_wbb[0, 0, 0].real) == pytest.approx(
        1 + plasma / frequency**2, rel=0.02
    )


@pytest.fixture(scope="module")
def aluminium():
    return GW(
        hgh_dft(bulk("Al", a=4.05), ecut=150, kpts=(10, 10, 10), smearing=0.3),
        kpts=(6, 6, 6),
        ecut_screening=50,
        nbands=24,
        frequency="hybertsen-louie",
    )


def test_band_width_and_fermi_level(aluminium):
    """Photoemission gives 10.6 eV (Levinson et al., Phys. Rev. B 27, 727 (1983)); GW narrows LDA's
    11.1 eV.
    """
    widths = [
        calculator.get_fermi_level() - calculator.get_eigenvalues(0)[0]
        for calculator in (aluminium.dft, aluminium)
    ]
    assert widths[0] == pytest.approx(11.1, abs=0.25)
    assert widths[1] == pytest.approx(10.6, abs=0.2)
    assert widths[0] - widths[1] == pytest.approx(11.1 - 10.6, abs=0.15)
    dos = aluminium.dos(width=0.3)
    assert np.trapezoid(
        dos.densities[dos.energies < dos.fermi_level], dos.energies[dos.energies < dos.fermi_level]
    ) == pytest.approx(3, abs=0.2)


def test_symmetry_on_equals_off():
    found = [
        GW(
            hgh_dft(bulk("Al", a=4.05), ecut=130, kpts=(3, 3, 3), smearing=0.5, symmetry=x),
            ecut_screening=40,
            nbands=16,
        ).quasiparticles([(1 / 3, 0, 0)], range(4))
        for x in (True, False)
    ]
    assert_allclose(found[0].energies, found[1].energies, atol=1e-4)


def test_interband_and_drude_terms_share_the_sum_rule(aluminium):
    bse = BSE(aluminium, valence=3, conduction=10, kpts=(12, 12, 12), scissor=0)
    interband, total = (
        bse.spectrum(np.linspace(0.1, 20, 400), 0.3, interaction=False, drude=x) for x in (0, 0.1)
    )
    assert total.valence_plasma_frequency == pytest.approx(
        np.sqrt(4 * np.pi * 12 / (4.05 / 0.529177) ** 3) * Hartree, rel=1e-4
    )
    assert interband.sum_rule < 0.5
    assert total.sum_rule == pytest.approx(1, abs=0.15)
    assert total.energies[total.loss.argmax()] == pytest.approx(15.3, abs=1)


def test_the_kernel_of_a_metal_moves_strength_and_keeps_its_sum(aluminium):
    bse = BSE(aluminium, valence=3, conduction=4, kpts=(4, 4, 4))
    free, bound = (bse.spectrum(interaction=x, drude=0) for x in (False, True))
    assert bound.strengths.sum() == pytest.approx(free.strengths.sum(), rel=1e-5)
    assert bound.sum_rule < 0.99 * free.sum_rule


def test_k_points_without_any_occupied_band():
    sodium = GW(
        hgh_dft(bulk("Na"), ecut=100, kpts=(4, 4, 4), smearing=0.2), ecut_screening=25, nbands=16
    )
    assert sodium.dft.band_energies([(0.5, 0.5, -0.5)], 2).min() > sodium.dft.get_fermi_level() + 2
    assert 2.4 < sodium.get_fermi_level() - sodium.get_eigenvalues(0)[0] < 3.8
