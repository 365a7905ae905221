"""Single precision, symmetry, pruned transforms and compiled loops against the plain formulas."""

import numpy as np
import pytest
from ase import Atoms
from numpy.testing import assert_allclose
from plain import Plain

from gwase import BSE, DFT, GW
from gwase.bse.exact import Elements
from gwase.crystal.states import multiplet_mean
from gwase.screening.fine_interaction import Interaction


@pytest.fixture(scope="module", params=[True, False], ids=["spinor", "scalar"])
def pair(request):
    """Strained GaAs with one mirror plane, which holds the direction of q → 0."""
    cell = np.array([[0, 2.7, 2.8], [2.7, 0, 2.8], [2.65, 2.65, 0.1]])
    atoms = Atoms("GaAs", cell=cell, scaled_positions=[(0.03, 0.03, 0.1), (0.28, 0.28, 0.33)], pbc=True)
    spinors = 1 + request.param
    dft = DFT(atoms, ecut=135, kpts=(1, 1, 3), soc=request.param)
    gw = GW(
        dft,
        ecut_screening=40,
        nbands=10 * spinors,
        coulomb_average="head",
        q0_direction=(0, 0, 1),
        static_remainder=False,
    )
    return gw, Plain(gw), spinors


@pytest.mark.parametrize("k", [(0, 0, 1 / 3), (0.1, 0.1, 0.2)], ids=["on the grid", "off the grid"])
def test_self_energy(pair, k):
    gw, plain, spinors = pair
    bands = np.arange(3 * spinors, 5 * spinors)
    exchange, correlation = plain.self_energy(np.array(k), bands)
    diagonal, matrix = gw.quasiparticles([k], bands), gw.self_energy_matrix(k, bands, energies="row")
    levels = plain.states(np.array(k)).energy_n[bands]
    assert_allclose(diagonal.exchange[0], multiplet_mean(levels, exchange.diagonal().real), atol=1e-4)
    assert_allclose(diagonal.correlation[0], correlation.diagonal().real, atol=1e-3)
    assert_allclose(abs(matrix.exchange + matrix.correlation), abs(exchange + correlation), atol=1e-3)


def test_excitons(pair):
    gw, plain, spinors = pair
    hamiltonian = plain.pair_hamiltonian(2 * spinors, spinors, 0.8)
    found = BSE(gw, valence=2 * spinors, conduction=spinors, scissor=0.8).excitons(None)
    assert_allclose(found.energies, np.linalg.eigvalsh(hamiltonian), atol=1e-4)


@pytest.mark.parametrize("coupling", [False, True])
def test_kernel_is_hermitian_before_any_symmetrising(gaas, coupling):
    run = BSE(gaas, valence=4, conduction=2, scissor=1.0, kpts=(3, 3, 2))._run()
    window, coulomb = run.window()[0], gaas._run().coulomb
    interaction = Interaction(
        gaas._run().screening(), coulomb, type(coulomb)(coulomb.crystal, run.grid, "all"), {}, run.team
    )
    elements = Elements(window, interaction, run.team)
    matrix = np.vstack([elements.row(k, len(run.grid), coupling) for k in range(len(run.grid))])
    assert abs(matrix - (matrix.T if coupling else matrix.conj().T)).max() < 1e-5 * abs(matrix).max()
