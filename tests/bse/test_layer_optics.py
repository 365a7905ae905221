"""The excitons and the spectra of a layer."""

from dataclasses import replace

import numpy as np
import pytest
from common import on_gw_grid
from layer_cases import K, boron_phosphide, small_layer
from numpy.testing import assert_allclose

import gwase
from gwase import BSE, GwaseError

ENERGY_W = np.linspace(0.02, 4, 200)
LEFT, RIGHT = (1, 1j, 0), (1, -1j, 0)


@pytest.fixture(scope="module")
def bse():
    gw = small_layer(dft={"kpts": (6, 6, 1)})
    return BSE(gw, valence=1, conduction=1, scissor=1.0, kpts=(12, 12, 1))


def test_the_polarizability_is_that_of_a_stack_for_each_layer(bse):
    atoms = boron_phosphide()
    atoms.pbc = atoms.info["periodic"] = True
    stack = on_gw_grid(
        small_layer(atoms, {"kpts": (6, 6, 1)}), valence=1, conduction=1, scissor=1.0
    )
    layer = on_gw_grid(bse.gw, valence=1, conduction=1, scissor=1.0)
    of_stack, of_layer = (x.spectrum(ENERGY_W, interaction=False) for x in (stack, layer))
    assert of_stack.background[0, 0] == pytest.approx(of_layer.background[0, 0], rel=0.05)
    eps_w = replace(of_stack, background=None).eps
    alpha_w = replace(of_layer, background=None).polarizability
    assert_allclose(alpha_w, 11 * (eps_w - 1) / (4 * np.pi), rtol=1e-3, atol=1e-3)


def test_the_absorbance_is_that_of_a_thin_film(bse):
    """By Fresnel's formulas, with all reflections inside a film of 0.001 Å."""
    spectrum = bse.spectrum(ENERGY_W, 0.02)
    index_w = np.sqrt(1 + 4 * np.pi * spectrum.polarizability / 1e-3)
    phase_w = np.exp(1j * index_w * ENERGY_W * 1e-3 / 1973.2698)
    face_w = (1 - index_w) / (1 + index_w)
    series_w = 1 / (1 - (face_w * phase_w) ** 2)
    reflected_w = abs(face_w * (1 - phase_w**2) * series_w) ** 2
    passed_w = abs((1 - face_w**2) * phase_w * series_w) ** 2
    assert spectrum.absorbance.max() > 0.2
    assert_allclose(spectrum.absorbance, 1 - reflected_w - passed_w, atol=1e-5)


@pytest.mark.parametrize("interaction", [False, True])
def test_a_valley_absorbs_one_helicity(bse, interaction):
    def alpha(polarization, valley):
        found = bse.spectrum(ENERGY_W, 0.05, polarization, interaction, valley=valley)
        return found.polarizability.imag

    opposite = np.negative(K)
    whole_w = alpha(LEFT, None)
    edge = np.argmax(whole_w > 0.3 * whole_w.max())
    weak, strong = sorted(alpha(x, K)[edge] for x in (LEFT, RIGHT))
    assert weak < 0.01 * strong
    assert_allclose(alpha(LEFT, K), alpha(RIGHT, opposite), atol=2e-3 * whole_w.max())
    both_w = alpha(LEFT, K) + alpha(LEFT, opposite)
    assert both_w[edge] == pytest.approx(whole_w[edge], rel=0.1)
    if not interaction:
        assert_allclose(both_w, whole_w, atol=1e-6 * whole_w.max())


@pytest.mark.long
def test_the_excitons_do_not_depend_on_the_height():
    """At the usual cutoff of these tests, the plane waves of each cell give other bands."""
    found = [
        BSE(
            small_layer(boron_phosphide(height), {"kpts": (6, 6, 1), "ecut": 300}, nbands=nbands),
            valence=1,
            conduction=1,
            scissor=1.0,
            kpts=(12, 12, 1),
        )
        for height, nbands in ((11, 24), (16.5, 36))
    ]
    binding = [x.excitons(4).binding_energies for x in found]
    assert_allclose(*binding, atol=0.015)
    area = [x.spectrum(ENERGY_W, 0.1).absorbance.sum() for x in found]
    assert area[0] == pytest.approx(area[1], rel=0.02)


def test_the_fine_grid_needs_no_fine_screening(bse):
    gw = small_layer(dft={"kpts": (6, 6, 1)}, kpts=(12, 12, 1))
    direct = on_gw_grid(gw, valence=1, conduction=1, scissor=1.0).excitons(8)
    assert_allclose(bse.excitons(8).energies, direct.energies, atol=0.02)


def test_nothing_that_depends_on_the_vacuum_is_offered(bse, gaas):
    spectrum = bse.spectrum(ENERGY_W)
    for name in ("eps", "eps2", "tensor", "refractive_index", "absorption", "reflectivity", "loss"):
        with pytest.raises(GwaseError, match="depend on the vacuum"):
            getattr(spectrum, name)
    with pytest.raises(GwaseError, match="normal incidence"):
        _ = bse.spectrum(ENERGY_W, polarization=(0, 0, 1), interaction=False).absorbance
    with pytest.raises(GwaseError, match="Only a layer"):
        _ = on_gw_grid(gaas, valence=2, conduction=2).spectrum(interaction=False).absorbance
    with pytest.raises(GwaseError, match="its own negative"):
        bse.spectrum(ENERGY_W, valley=(0.5, 0, 0))


def test_results_print_plot_and_load(bse, tmp_path):
    results = [
        bse.spectrum(ENERGY_W),
        bse.excitons(4),
        bse.gw.quasiparticles([K], [3, 4]),
        bse.gw.dft.band_structure(npoints=12),
    ]
    loaded = []
    for result in results:
        result.save(tmp_path / "result.json")
        loaded.append(gwase.load(tmp_path / "result.json"))
        assert str(loaded[-1]) == str(result)
    spectrum, excitons, levels, bands = loaded
    assert_allclose(spectrum.plot().lines[0].get_ydata(), results[0].absorbance)
    assert excitons.plot_zone().collections
    assert bands.plot_spin().collections
    assert_allclose(bands.band_edges(), levels.band_edges(mean_field=True), atol=1e-4)
    assert bands.route == "GMKG"
