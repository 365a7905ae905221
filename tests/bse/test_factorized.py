"""The factorized kernel meets its tolerance, and its levels have their true degeneracy."""

import numpy as np
import pytest
from ase.build import bulk
from common import hgh_dft, on_gw_grid, small_gaas
from inside import hamiltonian_of
from numpy.testing import assert_allclose

from gwase import BSE, GW, GwaseError
from gwase.bse.kernels.factorized import density_fitting
from gwase.bse.kernels.factorized.regions import Regions
from gwase.bse.transitions.window import CONDUCTION
from gwase.crystal.zone.kpoints import fold
from gwase.pairs.densities import PairBox

WINDOW = {"valence": 4, "conduction": 2, "scissor": 0.8}


@pytest.fixture(scope="module")
def silicon():
    dft = hgh_dft(bulk("Si", a=5.43), ecut=140, kpts=(2, 2, 2), soc=False)
    return GW(dft, ecut_screening=40, nbands=12)


@pytest.mark.parametrize(
    "kpts",
    [(2, 2, 2), (5, 1, 3), (6, 6, 6), {"size": (7, 7, 7), "shift": (0.5, 0.5, 0.5)}],
    ids=str,
)
def test_the_pair_densities_of_real_bands_meet_the_tolerance(gaas, kpts):
    """On pairs of the bands themselves, where the fit measures itself on their mixtures."""
    bse = BSE(gaas, kpts=kpts, kernel="factorized", kernel_tolerance=0.05, **WINDOW)
    hamiltonian, random = hamiltonian_of(bse), np.random.default_rng(5)
    window, fit = hamiltonian.window, hamiltonian.direct.electron
    assert max(fit.error, hamiltonian.direct.hole.error) <= 0.05
    crystal, cutoff = window.mean_field.crystal, gaas.link.graph().basis.cutoff
    regions = Regions(window.grid, crystal, cutoff)
    box = PairBox(crystal, window.mean_field.cutoff, cutoff, complex, hamiltonian.team)
    miss = norm = 0
    for q, k in zip(
        random.choice(regions.half_q, 400), random.integers(len(window.grid), size=400)
    ):
        label, transfer = regions.label_q[q], fold(window.grid.transfers.points[q])
        ket = window.side(CONDUCTION, k)
        bra = window.side(CONDUCTION, int(window.grid.index(ket.k + transfer))).relabelled(
            ket.k + transfer
        )
        left, right = (box.values(x.coeff_Gsn, x.miller_Gi) for x in (bra, ket))
        product = np.einsum("xyzsn,xyzsm->nmxyz", left.conj(), right).reshape(-1, *box.shape)
        exact = box.coefficients(product, -regions.spheres[label])
        fitted = product.reshape(len(product), -1)[:, fit.point_m] @ fit.zeta[label]
        weight = 1 / (
            np.square((regions.spheres[label] + transfer) @ crystal.reciprocal).sum(axis=1) + 1
        )
        miss += (abs(fitted - exact) ** 2 @ weight).sum()
        norm += (abs(exact) ** 2 @ weight).sum()
    assert np.sqrt(miss / norm) < 0.05 * 1.1  # 400 pairs know it to a tenth


def test_a_tolerance_out_of_reach_is_an_error(gaas, monkeypatch):
    monkeypatch.setattr(density_fitting, "_ROUNDS", 1)
    monkeypatch.setattr(density_fitting, "_AIM", 3)
    with pytest.raises(GwaseError, match="and not kernel_tolerance"):
        BSE(gaas, kpts=(3, 3, 3), kernel="factorized", **WINDOW).excitons(1)


@pytest.mark.parametrize("tda", [True, False])
@pytest.mark.parametrize("solver", ["iterative", "dense"])
@pytest.mark.parametrize("shift", [(0, 0, 0), (0.5, 0.5, 0.5)])
def test_spinor_levels_have_the_degeneracy_of_the_exact_kernel(gaas, tda, solver, shift):
    options = {"kpts": {"size": (3, 3, 3), "shift": shift}, "tda": tda, "solver": solver, **WINDOW}
    exact, factorized = (
        on_gw_grid(gaas, kernel=x, kernel_tolerance=0.06, **options).excitons(7)
        for x in ("exact", "factorized")
    )
    assert list(factorized.degeneracies) == list(exact.degeneracies)
    assert list(factorized.bright) == list(exact.bright)
    assert_allclose(factorized.energies, exact.energies, atol=0.06 * exact.binding_energies[0])
    # What symmetry makes equal is equal to rounding, far below the rule for one level.
    assert list(np.diff(factorized.energies) < 5e-6) == list(np.diff(exact.energies) < 5e-6)


def test_the_triplets_of_silicon(silicon):
    exact, factorized = (
        BSE(silicon, valence=3, conduction=3, scissor=0.7, kpts=(5, 5, 5), kernel=x).excitons(9)
        for x in ("exact", "factorized")
    )
    assert list(factorized.degeneracies) == list(exact.degeneracies) == [3] * 6 + [2, 2, 1]
    assert_allclose(factorized.energies, exact.energies, atol=1e-3)


def test_the_translations_of_a_supercell_count_too():
    dft = hgh_dft(bulk("Ar", a=5.3, cubic=True), ecut=85, kpts=(1, 1, 1), soc=False)
    gw = GW(dft, ecut_screening="14 eV", nbands=26)
    options = {
        "valence": 12,
        "conduction": 1,
        "scissor": 5,
        "kpts": (2, 2, 2),
        "kernel_tolerance": 0.1,
    }
    exact, factorized = (
        on_gw_grid(gw, kernel=x, **options).excitons(4) for x in ("exact", "factorized")
    )
    assert list(factorized.degeneracies) == list(exact.degeneracies)


@pytest.mark.parametrize("kernel", ["exact", "factorized"])
@pytest.mark.parametrize("solver", ["iterative", "dense"])
def test_a_list_that_ends_inside_a_multiplet_knows_its_size(silicon, kernel, solver):
    bse = BSE(
        silicon, valence=3, conduction=3, scissor=0.7, kpts=(3, 3, 3), kernel=kernel, solver=solver
    )
    assert list(bse.excitons(1).degeneracies) == [3]
    assert list(bse.excitons(4).degeneracies) == [3] * 4


def test_time_reversal_halves_the_work_and_changes_nothing():
    bse = BSE(small_gaas(), kpts=(3, 3, 2), kernel="factorized", tda=False, **WINDOW)
    whole = hamiltonian_of(bse)
    half = whole.on_even_amplitudes()
    even = half.project(
        np.random.default_rng(0).standard_normal((len(whole.window), 4)).view(complex)
    )
    assert half.reversal is not None
    assert_allclose(half(even, 1.0, 0.7), whole(even, 1.0, 0.7), atol=1e-6)
