"""Radiative lifetimes and phonon screening."""

import numpy as np
import pytest
from ase.units import _c, _e, _eps0, _hbar, _k, _me
from common import on_gw_grid
from layer_cases import small_layer
from scipy.integrate import quad

import gwase
from gwase import GwaseError
from gwase.results.optics.exciton_models import phonon_shift


@pytest.fixture(scope="module")
def layer():
    return on_gw_grid(small_layer(), valence=1, conduction=1, scissor=1.0)


@pytest.fixture(scope="module")
def crystal(gaas):
    return on_gw_grid(gaas, valence=4, conduction=2).excitons(8)


def test_a_layer_absorbs_half_where_its_line_is_as_wide_as_its_decay(layer):
    """The condition of critical coupling, which ties the lifetime to the absorbance."""
    excitons = layer.excitons(2)
    half_width = _hbar / _e / (excitons.radiative_lifetimes().lifetimes[0] * 1e-12) / 2
    for factor, expected in ((1, 0.5), (3, 0.375)):
        spectrum = layer.spectrum(excitons.energies[:1], factor * half_width, shape="lorentzian")
        assert spectrum.absorbance[0] == pytest.approx(expected, abs=0.005)


def test_a_warm_layer_follows_palummo(layer):
    """⟨τ⟩ = τ(0) (3/4) kT / (Ω²/2Mc²)."""
    excitons = layer.excitons(2)
    cone = (excitons.energies[0] * _e) ** 2 / (2 * 0.8 * _me * _c**2)
    warm, cold = (excitons.radiative_lifetimes(*x).lifetimes[0] for x in ((300, 0.8), ()))
    assert warm / cold == pytest.approx(0.75 * _k * 300 / cone, rel=1e-4)


def test_a_bulk_crystal_in_si_units(crystal, tmp_path):
    """Einstein's A in a medium, for the cells within the thermal wavelength."""
    omega = crystal.energies[-1] * _e / _hbar
    square = np.square(abs(crystal.dipoles[-1] * 1e-10 * _e)).sum()
    einstein = 3.5 * omega**3 * square / (3 * np.pi * _eps0 * _hbar * _c**3)
    cells = (2 * np.pi * _hbar**2 / (0.5 * _me * _k * 20)) ** 1.5 / (crystal.volume * 1e-30)
    found = crystal.radiative_lifetimes(20, mass=0.5, refractive_index=3.5)
    assert found.lifetimes[-1] * 1e-12 == pytest.approx(1 / (einstein * cells), rel=1e-5)
    assert np.isinf(found.lifetimes[:5]).all()
    assert found.mean > 8 / 3 * found.lifetimes[-1]  # the five dark ones lie lower
    assert found.warnings == crystal.warnings != ()
    found.save(tmp_path / "x.json")
    assert str(gwase.load(tmp_path / "x.json")) == str(found)


def test_the_phonon_formula_has_the_limits_of_static_and_of_no_screening():
    """A fast phonon screens the mean potential energy, 2 E_B, by 1 - ε∞/ε₀."""
    assert phonon_shift(0.01, 1e5, 0.8) == pytest.approx(-2 * 0.01 * 0.2, rel=1e-5)
    assert phonon_shift(0.01, 1e-7, 0.8) == pytest.approx(-1e-7 * 0.2, rel=1e-4)


def test_the_phonon_formula_is_its_integral():
    """-⟨V⟩ (1 - ε∞/ε₀) with the factor ω/(ω + E_B + k²/2) under the integral over |ψ(k)|²."""
    omega = 0.7

    def term(k):
        return (
            32 / np.pi * k**2 / (1 + k**2) ** 4 * (1 + k**2) / 2 * omega / (omega + (1 + k**2) / 2)
        )

    assert phonon_shift(0.5, omega, 0.6) == pytest.approx(-0.4 * quad(term, 0, np.inf)[0])


def test_phonon_screening_says_that_it_is_a_model(crystal):
    found = crystal.phonon_screening(0.036, crystal.dielectric_constant * 1.2)
    assert 0 < found.binding_energy < crystal.binding_energies[0]
    assert str(found).startswith("A model")


def test_refusals(crystal, layer):
    for call, message in [
        (crystal.radiative_lifetimes, "Give a temperature"),
        (lambda: crystal.radiative_lifetimes(10), "Give the mass"),
        (lambda: crystal.radiative_lifetimes(-1, 0.5), "must be positive"),
        (lambda: crystal.phonon_screening(36, 50), "must be in eV"),
        (lambda: crystal.phonon_screening(0.036, 1.5), "at least this crystal's"),
        (lambda: layer.excitons(1).phonon_screening(0.036, 20), "bulk crystal"),
        (lambda: crystal.wannier_mott, "accuracy"),
        (crystal.plot_convergence, "accuracy"),
    ]:
        with pytest.raises(GwaseError, match=message):
            call()
