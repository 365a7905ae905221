import numpy as np
import pytest
from ase import Atoms
from ase.calculators.fd import calculate_numerical_forces
from common import hgh_dft, shared, zincblende
from numpy.testing import assert_allclose

from gwase import DFT
from gwase.dft.eigen import augmented, eigensolver
from gwase.dft.filling import Gaussian
from gwase.dft.system import System
from gwase.electrons.mean_fields.kohn_sham import KohnSham
from gwase.inputs.structure import as_crystal
from gwase.parallel.columns import AMPLE
from gwase.pseudo.hgh import builtin

K = np.array([0.11, -0.23, 0.37])


def with_f_projectors(spinors, cutoff=6.0):
    """Not self-consistent, which none of these identities needs."""
    crystal, symmetry = as_crystal(
        Atoms("CeAs", [(0, 0, 0), (1.5, 1.4, 1.9)], cell=[3.6, 3.9, 4.1, 80, 95, 100], pbc=True),
        1e-4,
    )
    system = System(
        crystal,
        symmetry,
        {symbol: builtin(symbol) for symbol in crystal.symbols},
        "PZ",
        cutoff,
        spinors,
    )
    return KohnSham(
        system, system.atomic_density(), Gaussian(electrons=17, capacity=2 // spinors, width=0.01)
    )


def matrix(field, k):
    hamiltonian = field.system.hamiltonian(k, field.effective)
    return hamiltonian(np.eye(hamiltonian.order, dtype=complex))


@pytest.mark.parametrize("spinors", [1, 2])
def test_velocity_is_the_derivative_of_the_hamiltonian(spinors):
    field, step = with_f_projectors(spinors), 1e-6
    states, inverse = field.states(K, 12), np.linalg.inv(field.crystal.reciprocal)
    for axis, velocity in enumerate(field.velocity(states, states)):
        # The same plane waves in the same order on both sides.
        order = [
            np.lexsort(field.crystal.sphere(K + sign * step * inverse[axis], field.cutoff).T)
            for sign in (0, 1, -1)
        ]
        rows = [(spinors * x[:, None] + np.arange(spinors)).ravel() for x in order]
        ahead, behind = (
            matrix(field, K + sign * step * inverse[axis])[np.ix_(x, x)]
            for sign, x in zip((1, -1), rows[1:])
        )
        columns = states.columns[rows[0]]
        assert_allclose(
            velocity, columns.conj().T @ (ahead - behind) @ columns / (2 * step), atol=1e-6
        )


@pytest.mark.parametrize("spinors", [1, 2])
@pytest.mark.parametrize("dense", [True, False])
def test_both_solvers_find_the_lowest_states(spinors, dense, monkeypatch):
    field = with_f_projectors(spinors, 9.0)
    monkeypatch.setattr(eigensolver, "is_dense", lambda *_: dense)
    assert_allclose(
        field.states(K, 30).energy_n, np.linalg.eigvalsh(matrix(field, K))[:30], atol=1e-8
    )


@pytest.mark.parametrize(
    "symbols, position, k",
    [("Cu2", (1.4, 1.3, 1.5), (0, 0, 0)), ("CuO", (1.2, 1.1, 1.3), K), ("H2", (0.1, 0.2, 0.7), K)],
    ids=["real", "complex", "no projectors"],
)
@pytest.mark.parametrize("steps", [1, 12], ids=["finished by iteration", "alone"])
def test_augmented_basis_gives_the_states_of_the_whole_one(
    symbols, position, k, steps, monkeypatch
):
    crystal, symmetry = as_crystal(
        Atoms(symbols, [(0, 0, 0), position], cell=[2.6, 2.7, 2.8], pbc=True), 1e-4
    )
    system = System(
        crystal, symmetry, {symbol: builtin(symbol) for symbol in crystal.symbols}, "PZ", 24.0, 2
    )
    field, found = (
        KohnSham(system, system.atomic_density(), Gaussian(electrons=20, capacity=1, width=0.01)),
        [],
    )
    monkeypatch.setattr(augmented, "_STEPS", steps)
    hamiltonian = system.hamiltonian(np.array(k), field.effective)
    assert augmented.augmented_states(hamiltonian, np.full(44, 1e-5), 40, AMPLE).converged == (
        steps > 1
    )
    for dense in (True, False):
        monkeypatch.setattr(eigensolver, "is_dense", lambda *_, dense=dense: dense)
        found.append(field.states(np.array(k), 40))
    assert_allclose(found[1].energy_n, found[0].energy_n, atol=5e-8)
    assert_allclose(np.linalg.svd(found[0].overlap(found[1]))[1], 1, atol=1e-5)


def test_forces_against_finite_differences():
    atoms = zincblende()
    atoms.positions[0] += (0.1, 0.05, -0.03)
    atoms.calc = hgh_dft(ecut=140, kpts=(1, 2, 2), smearing=0.3)
    expected = calculate_numerical_forces(atoms, 0.005, [0], force_consistent=True)
    assert_allclose(atoms.get_forces()[:1], expected, atol=1e-3)
    assert abs(expected).max() > 0.1


def test_scalar_bands_are_the_centres_of_the_spinor_ones():
    potentials = {"Si": shared("pseudopotentials/lda/Si_r.upf")}
    scalar, spinor = (
        DFT(
            zincblende("SiSi", 5.43), ecut=200, kpts=(2, 2, 2), soc=soc, pseudopotentials=potentials
        ).band_energies([(0, 0, 0)], 4 + 4 * soc)[0]
        for soc in (False, True)
    )
    assert scalar[3] == pytest.approx(spinor[2:].mean(), abs=5e-4)
    assert spinor[4] - spinor[3] > 0.04
