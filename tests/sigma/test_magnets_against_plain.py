"""A crystal without any symmetry, time reversal included, against the plain formulas."""

import numpy as np
import pytest
from ase import Atoms
from ase.units import Hartree
from common import on_gw_grid
from magnets import small
from numpy.testing import assert_allclose
from plain_poles import PlainPoles

from gwase import GW

K = np.array([0, 0, 1 / 3])
BANDS = np.arange(5, 9)  # two filled and two empty


@pytest.fixture(scope="module")
def pair():
    cell = [[0, 4.2, 4.3], [4.1, 0, 4.3], [4.0, 4.2, 0.2]]
    positions = [(0, 0, 0), (0.21, 0.25, 0.3)]
    moments = [(1, 2, 2), (0, 0, 0)]
    atoms = Atoms("SbHe", cell=cell, scaled_positions=positions, pbc=True, magmoms=moments)
    gw = GW(
        small(atoms, kpts=(1, 1, 3)),
        ecut_screening=21,
        nbands=16,
        frequency="hybertsen-louie",
        coulomb_average="head",
        all_electron=False,
        q0_direction=(0, 0, 1),
        static_remainder=False,
    )
    return gw, PlainPoles(gw)


def test_one_pole(pair):
    gw, plain = pair
    exchange, correlation = plain.self_energy(K, BANDS)
    found = gw.quasiparticles([K], BANDS)
    assert_allclose(found.exchange[0], exchange.diagonal().real, atol=1e-4)
    assert_allclose(found.correlation[0], correlation.diagonal().real, atol=1e-3)


def test_full_frequency_tells_the_two_time_orders_apart(pair):
    gw, plain = pair
    settings = {**gw.parameters, "frequency": "contour-deformation", "subspace_threshold": 0}
    full = GW(gw.dft, **settings | {"frequency_step": 0.05, "imaginary_frequencies": 16})
    expected, swapped = plain.correlation(K, BANDS)
    assert abs(swapped - expected).max() > 5e-3
    assert_allclose(full.quasiparticles([K], BANDS).correlation[0], expected, atol=1e-3)
    matrix = full.self_energy_matrix(K, BANDS, energies="row").correlation
    assert_allclose(matrix.diagonal().real, expected, atol=1e-3)


@pytest.mark.parametrize(("kernel", "solver"), [("exact", "dense"), ("factorized", "iterative")])
def test_the_whole_dielectric_tensor(pair, kernel, solver):
    gw, plain = pair
    energy_s, amplitude_ts = np.linalg.eigh(plain.pair_hamiltonian(3, 4, scissor=3.0))
    dipoles = []
    for k in plain.points:
        v, c = plain.states(k)[4:7], plain.states(k)[7:11]
        gap_cv = c.energy_n[:, None] - v.energy_n
        dipoles.append((-1j * plain.field.velocity(c, v) / gap_cv).reshape(3, -1).T)
    dipole_sa = amplitude_ts.conj().T @ np.vstack(dipoles)
    square_sab = dipole_sa.conj()[:, :, None] * dipole_sa[:, None] * 4 * np.pi / plain.volume
    z_w1 = np.linspace(1, 9, 40)[:, None] + 0.3j
    expected = np.tensordot(Hartree / (energy_s - z_w1), square_sab, 1)
    expected += np.tensordot(Hartree / (energy_s + z_w1), square_sab.conj(), 1)

    options = {"kernel": kernel, "solver": solver, "kernel_tolerance": 1e-3}
    bse = on_gw_grid(gw, valence=3, conduction=4, scissor=3.0, **options)
    assert_allclose(bse.excitons(4).energies, energy_s[:4], atol=1e-3)
    circular = np.array([1, 1j, 0]) / np.sqrt(2)
    found = bse.spectrum(z_w1.real.ravel(), 0.3, circular, shape="lorentzian")
    odd = abs(expected - expected.swapaxes(1, 2)).max()
    assert_allclose(found.tensor - np.eye(3), expected, atol=odd / 100)
    assert_allclose(found.eps - 1, expected @ circular @ circular.conj(), atol=odd / 100)
