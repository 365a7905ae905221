from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from common import hgh_dft, small_gaas
from inside import bands_of, screening_of
from numpy.testing import assert_allclose

from gwase import GW, GwaseError
from gwase.sigma.solver import QuasiparticleSolver

GAMMA, K = (0, 0, 0), (0.1, 0.2, 0.05)


@pytest.fixture(scope="module")
def full(gaas):
    return GW(
        gaas.dft,
        ecut_screening=40,
        nbands=24,
        frequency="contour-deformation",
        static_remainder=False,
    )


def test_energies_are_smooth_across_a_grid_point(gaas):
    points = [(0.5 + x, 0, 0) for x in (0, 0.002, 0.004)]
    found = gaas.quasiparticles(points, range(4, 10))
    corrections = (found.energies - found.mean_field).reshape(3, 3, 2).mean(axis=2)
    assert abs(np.diff(corrections, axis=0)).max() < 0.003


@pytest.mark.parametrize("scheme", ["hybertsen-louie", "contour-deformation", "cohsex"])
def test_matrix_agrees_with_the_diagonal(gaas, scheme):
    gw, k = GW(gaas.dft, ecut_screening=40, nbands=24, frequency=scheme), (0.1, 0.1, 0.1)
    row, mean = (gw.self_energy_matrix(k, range(2, 10), energies=x) for x in ("row", "hermitized"))
    diagonal = gw.quasiparticles([k], range(2, 10))
    assert_allclose(row.correlation.diagonal(), diagonal.correlation[0], atol=1e-4)
    assert_allclose(row.diagonalize().energies, mean.diagonalize().energies, atol=0.005)
    assert abs(mean.matrix - np.diag(mean.matrix.diagonal())).max() > 1e-3


@pytest.mark.parametrize("k", [GAMMA, (0.1, 0.2, 0.05)], ids=["with quartets", "general"])
def test_matrix_from_one_state_of_each_kramers_pair(k):
    found = []
    for symmetry in (True, False):
        dft = hgh_dft(bulk("Ge", a=5.4), ecut=110, kpts=(2, 2, 2), symmetry=symmetry)
        found.append(GW(dft, ecut_screening=30, nbands=24).self_energy_matrix(k, range(2, 10)))
    for name in ("exchange", "correlation"):
        assert_allclose(*(np.linalg.eigvalsh(getattr(x, name)) for x in found), atol=3e-4)
    assert_allclose(*(x.diagonalize().energies for x in found), atol=3e-4)


def test_dyson_matrix_equals_the_diagonal_solution_where_symmetry_makes_it_diagonal(gaas):
    linear, solved = (gaas.quasiparticles([GAMMA], range(2, 10), dyson=x) for x in (False, True))
    assert_allclose(
        solved.energies,
        solved.mean_field + solved.exchange + solved.correlation + solved.on_site - solved.vxc,
        atol=2e-4,
    )
    assert_allclose(
        gaas.self_energy_matrix(GAMMA, range(2, 10), dyson=True).diagonalize().energies,
        solved.energies[0],
        atol=2e-4,
    )
    assert 1e-5 < abs(solved.energies - linear.energies).max() < 0.05


def test_dyson_matrix_stays_near_the_linearised_one(gaas):
    solved = gaas.self_energy_matrix(K, range(4, 10), dyson=True).diagonalize()
    assert_allclose(solved.energies, gaas.quasiparticles([K], range(4, 10)).energies[0], atol=0.03)
    assert_allclose(solved.amplitudes.conj().T @ solved.amplitudes, np.eye(6), atol=1e-10)


def test_cohsex_is_the_static_limit_with_all_bands(gaas):
    """The closed form needs no empty bands; the remainder of a pole model is half of its Coulomb
    hole.
    """
    static = GW(gaas.dft, ecut_screening=25, nbands=24, frequency="cohsex")
    found = static.quasiparticles([GAMMA], range(4, 10))
    assert_allclose(found.z, 1, atol=1e-6)
    run, sigma = static.link.runner(), static.link.graph().sigma
    (states,) = sigma.outer_states(run, np.zeros((1, 3)), 4, 10)
    closed = sigma.solver(run, states.energy_n, 0).sigma
    # The static kernel, summed over nearly all the bands of the basis.
    by_bands = replace(
        closed,
        correlation=replace(closed.correlation, remainder=0.0),
        inner_bands=lambda _: bands_of(GW(gaas.dft, nbands=236)),
    )
    summed = next(QuasiparticleSolver(by_bands).levels([states]))[1].correlation_n.real * 27.211386
    assert_allclose(summed, found.correlation[0], atol=0.05)


def test_static_subspace_and_precision_stay_within_a_mev(gaas, full):
    plain = GW(
        gaas.dft,
        **full.parameters
        | {"subspace_threshold": 0, "imaginary_frequencies": 24, "precision": "double"},
    )
    assert_allclose(
        full.quasiparticles([GAMMA], range(4, 10)).energies,
        plain.quasiparticles([GAMMA], range(4, 10)).energies,
        atol=1e-3,
    )
    plain.set(subspace_size=6)
    assert np.ptp(plain.self_energy_matrix(GAMMA, range(4, 8)).diagonalize().energies) < 1e-4
    assert screening_of(plain).local(0).basis_Gb.shape[1] < 15


def test_spectral_function(full):
    energies = np.arange(-110, 110, 0.1)
    # The plain sum damps the plasmon at q = 0 enough for this coarse step to resolve it.
    full = GW(full.dft, **full.parameters | {"frequency_step": 0.5, "coulomb_average": "head"})
    spectral = full.spectral_function(GAMMA, range(4, 10), energies, broadening=0.15)
    sigma, fermi = spectral.correlation, full.dft.get_fermi_level()
    assert_allclose(np.trapezoid(spectral.values, energies), 1, atol=0.02)
    assert (sigma.imag * np.sign(energies - fermi) < 0.01).all()
    # Kramers-Kronig, at energies between the nodes.
    middle = (energies[1:] + energies[:-1])[1000:1250:10] / 2
    transform = 0.1 / np.pi * abs(sigma.imag) @ (1 / (middle - energies[:, None]))
    assert_allclose(
        transform, [np.interp(middle, energies, x) for x in sigma.real], atol=0.03, rtol=0.002
    )
    solved = full.quasiparticles([GAMMA], range(4, 10), dyson=True)
    assert_allclose(energies[spectral.values.argmax(axis=1)], solved.energies[0], atol=0.06)


def test_only_states_far_from_the_gap_decay(gaas, full):
    lifetimes = full.quasiparticles([GAMMA], range(10)).lifetimes[0]
    assert lifetimes[0] < 5
    assert (lifetimes[4:] > 1000).all()
    with pytest.raises(GwaseError, match="contour-deformation"):
        _ = gaas.quasiparticles([GAMMA], [7]).lifetimes


def test_cheap_routes_are_near_the_full_result(gaas):
    def levels(route):
        energies = (
            small_gaas(spin_orbit=route, coulomb_average="head")
            .quasiparticles([GAMMA], range(2, 10))
            .energies[0]
        )
        return energies - energies[5]

    for route in ("scalar-screening", "perturbative"):
        assert 1e-5 < abs(levels(route) - levels("full")).max() < 0.03


@pytest.mark.parametrize("remainder", [False, True])
def test_band_error_points_to_the_converged_sum(remainder):
    """180 bands are nearly all that the basis holds."""
    dft = hgh_dft(bulk("Si", a=5.43), ecut=180, kpts=(2, 2, 2), soc=False)
    few, some, many = (
        GW(
            dft,
            ecut_screening=90,
            nbands=n,
            static_remainder=remainder,
            frequency="hybertsen-louie",
        ).quasiparticles([GAMMA], [3, 4])
        for n in (20, 60, 180)
    )
    ratio = few.band_error / (many.energies - few.energies)
    assert (abs(np.log2(ratio)) < 1).all()
    assert (abs(many.energies - some.energies) < abs(some.band_error)).all()
    assert (abs(many.band_error) < abs(few.band_error) / 5).all()


@pytest.mark.parametrize("dyson", [False, True])
def test_the_terms_add_up_to_the_gap(gaas, dyson):
    found = gaas.quasiparticles([GAMMA, (0.5, 0, 0.5)], range(6, 10), dyson=dyson)
    terms = found.gap_terms()
    assert list(terms) == ["mean field", "-V_xc", "Σ_x", "Σ_c", "on-site", "integration over q"]
    assert sum(terms.values()) == pytest.approx(found.gap(), abs=5e-4)
    assert all(name in str(found).partition("makes up the gap")[2] for name in terms)
