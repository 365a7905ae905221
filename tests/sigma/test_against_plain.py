"""Single precision, symmetry, pruned transforms and compiled loops against the plain formulas."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.units import Hartree
from common import hgh_dft, on_gw_grid
from inside import bands_of, interaction_of
from numpy.testing import assert_allclose
from plain import Plain

from gwase import BSE, GW
from gwase.bse.kernels.exact import DirectElements
from gwase.crystal.multiplets import multiplet_mean
from gwase.screening.chi0.sources import Sources
from gwase.screening.dyson import DysonEquation, RandomPhase
from gwase.screening.matrices import Screening
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.sums import screen
from gwase.screening.w.fine import FineInteraction


@pytest.fixture(scope="module", params=[True, False], ids=["spinor", "scalar"])
def pair(request):
    """Strained GaAs with one mirror plane, which holds the direction of q → 0."""
    cell = np.array([[0, 2.7, 2.8], [2.7, 0, 2.8], [2.65, 2.65, 0.1]])
    atoms = Atoms(
        "GaAs", cell=cell, scaled_positions=[(0.03, 0.03, 0.1), (0.28, 0.28, 0.33)], pbc=True
    )
    spinors = 1 + request.param
    dft = hgh_dft(atoms, ecut=135, kpts=(1, 1, 3), soc=request.param)
    gw = GW(
        dft,
        ecut_screening=40,
        nbands=10 * spinors,
        frequency="hybertsen-louie",
        coulomb_average="head",
        all_electron=False,
        q0_direction=(0, 0, 1),
        static_remainder=False,
    )
    return gw, Plain(gw), spinors


@pytest.mark.parametrize("k", [(0, 0, 1 / 3), (0.1, 0.1, 0.2)], ids=["on the grid", "off the grid"])
def test_self_energy(pair, k):
    gw, plain, spinors = pair
    bands = np.arange(3 * spinors, 5 * spinors)
    exchange, correlation = plain.self_energy(np.array(k), bands)
    diagonal, matrix = (
        gw.quasiparticles([k], bands),
        gw.self_energy_matrix(k, bands, energies="row"),
    )
    levels = plain.states(np.array(k)).energy_n[bands]
    assert_allclose(
        diagonal.exchange[0], multiplet_mean(levels, exchange.diagonal().real), atol=1e-4
    )
    assert_allclose(diagonal.correlation[0], correlation.diagonal().real, atol=1e-3)
    assert_allclose(
        abs(matrix.exchange + matrix.correlation), abs(exchange + correlation), atol=1e-3
    )


@pytest.mark.parametrize("energies", ["column", "hermitized"])
def test_other_energies_of_the_matrix(pair, energies):
    """Σ(E) is Hermitian, so the element at the column's energy mirrors that at the row's."""
    gw, plain, spinors = pair
    k, bands = np.array([0.1, 0.1, 0.2]), np.arange(2 * spinors, 6 * spinors)
    exchange, by_row = plain.self_energy(k, bands)
    expected = by_row.conj().T if energies == "column" else (by_row + by_row.conj().T) / 2
    assert abs(abs(exchange + expected) - abs(exchange + by_row)).max() > 2e-3
    found = gw.self_energy_matrix(k, bands, energies=energies)
    assert_allclose(abs(found.exchange + found.correlation), abs(exchange + expected), atol=1e-3)


def test_screening_follows_the_current_energies(pair):
    """Orbitals and dipoles stay, so raising the empty bands by Δ acts like the BSE's scissor."""
    gw, plain, spinors = pair
    bands, team, stage = bands_of(gw), gw.link.dft.team, gw.link.graph().screening
    shifted = [e_n + (1 - f_n) / Hartree for e_n, f_n in zip(bands.energy_pn, bands.occupation_pn)]
    screening = Screening(stage.bands.sampling, stage.settings, team)
    limit = OpticalLimit(screening.sampling, stage.direction)
    dyson = DysonEquation(RandomPhase(), limit, stage.settings.frequencies, bands.dtype)
    screen(screening, [0], Sources(replace(bands, energy_pn=shifted)), dyson, team)
    bse = on_gw_grid(gw, valence=4 * spinors, conduction=6 * spinors, scissor=1.0)
    spectrum = bse.spectrum([0.0], 1e-3, polarization=plain.direction, interaction=False)
    assert screening.local(0).head == pytest.approx(spectrum.eps1[0], rel=1e-4)


def test_excitons(pair):
    gw, plain, spinors = pair
    hamiltonian = plain.pair_hamiltonian(2 * spinors, spinors, 0.8)
    found = on_gw_grid(gw, valence=2 * spinors, conduction=spinors, scissor=0.8).excitons(None)
    assert_allclose(found.energies, np.linalg.eigvalsh(hamiltonian), atol=1e-4)


@pytest.mark.parametrize("coupling", [False, True])
def test_kernel_is_hermitian_before_any_symmetrising(gaas, coupling):
    window = BSE(gaas, valence=4, conduction=2, scissor=1.0, kpts=(3, 3, 2)).link.optics().window
    team, points = gaas.link.dft.team, len(window.grid)
    interaction = FineInteraction(interaction_of(gaas), window.sampling, team)
    elements = DirectElements(window, interaction, [len(window.grid) - 1], team)
    matrix = np.vstack([elements.row(k, points, coupling) for k in range(points)])
    assert (
        abs(matrix - (matrix.T if coupling else matrix.conj().T)).max() < 1e-5 * abs(matrix).max()
    )
