import numpy as np
import pytest
from ase.build import bulk
from ase.io.cube import read_cube
from ase.units import Hartree
from common import hgh_dft, on_gw_grid, small_gaas
from inside import bands_of, interaction_of, screening_of
from numpy.testing import assert_allclose

from gwase import BSE, GW, GwaseError
from gwase.bse.equation import pair_hamiltonian, transitions
from gwase.bse.solvers import lowest
from gwase.coulomb.geometry import Average
from gwase.screening.w.fine import FineInteraction
from gwase.screening.w.interaction import ScreenedInteraction

ENERGIES = np.linspace(0, 10, 201)
WINDOW = {"valence": 4, "conduction": 2, "scissor": 0.8}


def apart(a, b):
    return abs(a.eps2 - b.eps2).sum() / b.eps2.sum()


@pytest.mark.parametrize("tda", [True, False])
def test_dense_lanczos_and_davidson_agree(gaas, tda):
    dense, iterative = (
        BSE(gaas, kpts=(3, 3, 3), tda=tda, solver=x, **WINDOW) for x in ("dense", "iterative")
    )
    assert apart(iterative.spectrum(ENERGIES), dense.spectrum(ENERGIES)) < 2e-3
    assert_allclose(iterative.spectrum(ENERGIES).eps1, dense.spectrum(ENERGIES).eps1, atol=0.1)
    lowest = [x.excitons(8) for x in (dense, iterative)]
    assert_allclose(lowest[0].energies, lowest[1].energies, atol=1e-4)
    assert lowest[0].oscillator_strengths.sum() == pytest.approx(
        lowest[1].oscillator_strengths.sum(), rel=0.01
    )


@pytest.mark.long
@pytest.mark.parametrize("tda", [True, False])
def test_factorized_kernel_against_the_exact_one(gaas, tda):
    kpts = {"size": (4, 3, 3), "shift": (0.13, 0.3, 0.41)}
    exact, factorized = (
        BSE(gaas, kpts=kpts, tda=tda, kernel=x, kernel_tolerance=0.004, **WINDOW)
        for x in ("exact", "factorized")
    )
    assert_allclose(factorized.excitons(4).energies, exact.excitons(4).energies, atol=1e-3)
    assert apart(factorized.spectrum(ENERGIES), exact.spectrum(ENERGIES)) < 0.005


def test_interpolation_is_continuous_with_the_coarse_grid(gaas):
    """Equal grids are not interpolated at all, so move the fine one, and W's q, by a hair."""
    same, moved = (
        BSE(gaas, valence=4, conduction=2, kpts=x).excitons(None)
        for x in (None, {"size": (2, 2, 2), "shift": (2e-6,) * 3})
    )
    assert_allclose(moved.energies, same.energies, atol=1e-4)
    coarse = interaction_of(gaas)
    interaction = FineInteraction(coarse, coarse.screening.sampling, gaas.link.dft.team)
    on, off = (np.linalg.eigvalsh(interaction(np.array([0.5 + x, 0, 0]))[1]) for x in (0, 2e-6))
    assert_allclose(on, off, rtol=1e-4)


@pytest.mark.long
def test_fine_grid_against_a_direct_calculation():
    dft = hgh_dft(bulk("Si", a=5.43), ecut=130, kpts=(4, 4, 4), soc=False)
    interpolated, direct = (
        BSE(
            GW(dft, kpts=(n,) * 3, ecut_screening=40, nbands=20),
            valence=3,
            conduction=3,
            scissor=0.7,
            kpts=(6, 6, 6),
        ).spectrum(ENERGIES)
        for n in (4, 6)
    )
    assert_allclose(interpolated.peaks(0.05), direct.peaks(0.05), atol=0.02)


@pytest.mark.parametrize("soc", [True, False])
def test_full_equation_without_the_direct_term_is_the_rpa(soc):
    spinors = 1 + soc
    gw = small_gaas(
        {"soc": soc},
        nbands=8 * spinors,
        coulomb_average="head",
        all_electron=False,
        frequency="godby-needs",
        pole_frequency=5.0,
    )
    spectrum = on_gw_grid(
        gw, valence=4 * spinors, conduction=4 * spinors, scissor=0, tda=False, direct=False
    ).spectrum([0.0], 1e-3)
    tensor_wcc = screening_of(gw).long_wave().tensor_wcc
    assert spectrum.eps1[0] == pytest.approx(gw.dielectric_tensor()[0, 0], rel=1e-4)
    assert 1 + (
        2 * spectrum.poles / (spectrum.poles**2 + 5.0**2)
    ) @ spectrum.strengths == pytest.approx(tensor_wcc[1, 0, 0].real, rel=1e-4)


def test_spinors_without_coupling_give_a_singlet_and_three_triplets(monkeypatch):
    scalar = on_gw_grid(small_gaas({"soc": False}, nbands=8), valence=3, conduction=1, scissor=0.8)
    singlets, spectrum = scalar.excitons(None), scalar.spectrum(ENERGIES)
    scalar.set(spin="triplet")
    triplets = scalar.excitons(None)
    assert not triplets.bright.any()
    assert triplets.energies[0] < singlets.energies[0]

    monkeypatch.setattr("gwase.pseudo.potential.PAULI", np.zeros((3, 2, 2)))
    spinor = on_gw_grid(small_gaas(nbands=16), valence=6, conduction=2, scissor=0.8)
    found = spinor.excitons(None)
    assert_allclose(
        found.energies, np.sort([*singlets.energies, *np.repeat(triplets.energies, 3)]), atol=1e-4
    )
    assert_allclose(found.singlet_weights[:12], [0] * 9 + [1] * 3, atol=1e-3)
    assert apart(spinor.spectrum(ENERGIES), spectrum) < 1e-3


def test_tensor_and_polarizations():
    atoms = bulk("AlP", "wurtzite", a=3.85, c=6.3)
    atoms.rotate(30, (1, 2, 0.5), rotate_cell=True)
    bse = on_gw_grid(
        GW(hgh_dft(atoms, ecut=110, kpts=(2, 2, 1), soc=False), ecut_screening=25, nbands=16),
        valence=4,
        conduction=4,
        scissor=1,
    )
    tensor = bse.spectrum(ENERGIES).tensor
    bse.set(solver="iterative")
    circular = bse.spectrum(ENERGIES, polarization=(1, 1j, 0), tensor=True)
    assert_allclose(circular.tensor, tensor, atol=0.05)
    assert_allclose(circular.eps, (tensor[:, 0, 0] + tensor[:, 1, 1]) / 2, atol=0.05)
    values = np.linalg.eigvalsh(tensor[0].real)
    assert min(np.diff(values)) < 1e-3 < 0.1 < max(np.diff(values))
    with pytest.raises(GwaseError, match="tensor=True"):
        _ = bse.spectrum(ENERGIES).tensor
    with pytest.raises(GwaseError, match="converged down to"):
        circular.with_broadening(0.01)


@pytest.mark.parametrize("shape", ["gaussian", "lorentzian"])
def test_optical_constants(gaas, shape, tmp_path):
    energies = np.arange(0, 60, 0.02)
    spectrum = on_gw_grid(gaas, **WINDOW).spectrum(energies, 0.3).with_broadening(0.1, shape)
    middle = energies[:400:20] + 0.01
    transform = 1 + 2 / np.pi * 0.02 * (energies * spectrum.eps2) @ (
        1 / (energies[:, None] ** 2 - middle**2)
    )
    between = on_gw_grid(gaas, **WINDOW).spectrum(middle, 0.1, shape=shape)
    outside = between.background[0, 0] / (1 - (middle / between.background_pole) ** 2)
    assert_allclose(transform + outside, between.eps1, atol=0.02)
    assert np.trapezoid(energies * spectrum.eps2, energies) == pytest.approx(
        np.pi / 2 * spectrum.sum_rule * spectrum.valence_plasma_frequency**2, rel=0.01
    )
    n, k = spectrum.refractive_index, spectrum.extinction
    assert_allclose((n + 1j * k) ** 2, spectrum.eps, atol=1e-8)
    assert_allclose(spectrum.reflectivity, ((n - 1) ** 2 + k**2) / ((n + 1) ** 2 + k**2))
    assert_allclose(spectrum.absorption, 4 * np.pi * k * energies / 1.2398420e-4, rtol=1e-6)
    spectrum.write(tmp_path / "spectrum.txt")
    assert_allclose(np.loadtxt(tmp_path / "spectrum.txt")[:, 2], spectrum.eps2, atol=1e-5)


def test_exciton_analysis(gaas, tmp_path):
    bse = BSE(gaas, valence=4, conduction=2, kpts=(3, 3, 3))
    excitons, spectrum = bse.excitons(None), bse.spectrum(ENERGIES, interaction=True)
    assert excitons.binding_energies[0] > 0
    assert list(excitons.bright[:8]) == [False] * 5 + [True] * 3
    assert excitons.oscillator_strengths.sum() == pytest.approx(8 * spectrum.sum_rule, rel=1e-3)
    assert_allclose(excitons.hole_weights.sum(axis=(1, 2)), 1, atol=1e-5)
    assert excitons.electron_weights[0, 0, excitons.bands >= 8].sum() > 0.9
    assert_allclose(excitons.singlet_weights[:8], [0] * 5 + [2 / 3] * 3, atol=0.03)
    assert excitons.plot_weights(gaas.band_structure("LGX", npoints=9)).collections
    bse.write_exciton_cube(tmp_path / "exciton.cube", index=5, cells=(2, 2, 2))
    with open(tmp_path / "exciton.cube") as stream:
        cube = read_cube(stream)
    assert len(cube["atoms"]) == 16
    assert cube["data"].mean() * cube["atoms"].get_volume() == pytest.approx(1, rel=1e-3)
    assert cube["data"].max() > 2 * cube["data"].mean()


def test_the_equation_needs_only_bands_and_w(gaas):
    bands, team = bands_of(gaas), gaas.link.dft.team
    interaction = ScreenedInteraction.of(screening_of(gaas), Average.ALL)
    window = transitions(bands, interaction.sampling, 4, 2, scissor=1 / Hartree)
    found = lowest.dense(pair_hamiltonian(window, interaction, team), 6)
    expected = on_gw_grid(gaas, valence=4, conduction=2, scissor=1).excitons(6)
    assert_allclose(found.energy_s[:6] * Hartree, expected.energies, atol=1e-5)
