"""Excitons and the loss function at a finite momentum."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, Hartree
from common import SMALL_INPUT, hgh_dft, on_gw_grid, small_gaas, write_input, zincblende
from inside import screening_of
from layer_cases import boron_phosphide, small_layer
from numpy.testing import assert_allclose

import gwase
from gwase import BSE, GW, GwaseError
from gwase.cli.main import main


def test_the_cell_that_folds_a_momentum_to_zero():
    """Spinors without inversion, at a momentum that is not its own negative."""
    found = []
    for cells, momenta in ((1, [None, (0, 0, 1 / 3), (0, 0, -1 / 3)]), (3, [None])):
        dft = hgh_dft(zincblende().repeat((1, 1, cells)), ecut=90, kpts=(1, 1, 3 // cells))
        gw = GW(dft, ecut_screening="15 eV", nbands=110 * cells, coulomb_average="head")
        bse = on_gw_grid(gw, valence=8 * cells, conduction=2 * cells, scissor=3.0)
        found.append(np.sort(np.concatenate([bse.excitons(None, x).energies for x in momenta])))
    assert_allclose(*found, atol=1e-3)


@pytest.fixture(scope="module")
def with_and_without_symmetry():
    return [small_gaas({"symmetry": x}, coulomb_average="head") for x in (True, False)]


@pytest.mark.parametrize(
    "momentum", [(0.5, 0, 0.5), (0.5, 0.5, 0.5), (0.1, 0.1, 0), (0.2, 0.2, 0.2)]
)
def test_symmetry_changes_nothing(with_and_without_symmetry, momentum):
    pair = [on_gw_grid(gw, valence=6, conduction=2) for gw in with_and_without_symmetry]
    assert_allclose(*(bse.excitons(None, momentum).energies for bse in pair), atol=1e-4)
    loss = [bse.spectrum(np.linspace(1, 12, 12), 0.5, momentum=momentum).loss for bse in pair]
    assert_allclose(*loss, atol=2e-3 * loss[0].max())


@pytest.mark.long
def test_a_screw_axis_and_the_factorized_kernel():
    """At the zone's edge the operations of diamond make a group only up to phases."""
    gw = GW(hgh_dft(bulk("Si", a=5.43), ecut=120, kpts=(2, 2, 2)), ecut_screening=30, nbands=24)
    options = {"valence": 4, "conduction": 4, "kpts": (4, 4, 4), "scissor": 0.6}
    exact, fitted = (
        on_gw_grid(gw, kernel=kernel, solver=solver, **options).excitons(16, (0.5, 0, 0.5))
        for kernel, solver in (("exact", "dense"), ("factorized", "iterative"))
    )
    assert_allclose(fitted.energies, exact.energies, atol=1e-3)
    assert (
        exact.energies[0] < on_gw_grid(gw, **options).excitons(1).energies[0] - 1
    )  # it is indirect
    assert not exact.bright.any()


def test_momenta_that_symmetry_relates(gaas):
    bse = on_gw_grid(gaas, valence=6, conduction=2)
    first, *others = (
        bse.excitons(8, x).energies
        for x in [(0.2, 0.1, 0), (-0.2, -0.1, 0), (0, 0.2, 0.1), (1.2, 0.1, 0)]
    )
    assert_allclose(others, [first] * 3, atol=1e-4)


def test_a_small_momentum_gives_the_optical_limit(gaas):
    bse = on_gw_grid(gaas, valence=6, conduction=2, scissor=1)
    energy_w = np.linspace(0, 9, 19)
    optical = bse.spectrum(energy_w, 0.3)
    moving = bse.spectrum(energy_w, 0.3, momentum=(5e-4, 0, 0))
    assert_allclose(moving.eps, optical.eps, atol=3e-3 * abs(optical.eps).max())
    assert moving.plot(quantity="loss").get_xlabel() == "Energy (eV)"


def test_without_the_attraction_it_is_the_screening_of_gw():
    """Two separate codes for the random-phase approximation, with all its bands."""
    dft = hgh_dft(zincblende(), ecut=120, kpts=(3, 3, 3), soc=False)
    gw = GW(dft, ecut_screening=30, nbands=15, coulomb_average="head")
    dielectric = screening_of(gw).local(1)
    bse = on_gw_grid(gw, valence=4, conduction=11, scissor=0, direct=False, tda=False)
    static = bse.spectrum([0.0], 0.3, shape="lorentzian", momentum=dielectric.q)
    epsilon = 1 + 2 * (static.strengths / static.poles).sum()
    assert 1 / epsilon == pytest.approx(1 - dielectric.static_GG[0, 0].real, rel=2e-3)


def test_the_longitudinal_branch_of_a_layer_rises_as_its_dipoles_say():
    """By 2π |Q| |Q̂·d|²/S, where the dipoles of scalar singlets hold the factor for the spin."""
    gw = small_layer()
    bse = BSE(gw, valence=1, conduction=1, kpts=(6, 6, 1), scissor=1.0)
    at_rest = bse.excitons(2)
    momentum = np.array([1e-3, 0, 0])
    cell = gw.dft.get_atoms().cell
    vector_c = 2 * np.pi * momentum @ cell.reciprocal() * Bohr
    length = np.linalg.norm(vector_c)
    square = np.square(abs(at_rest.dipoles / Bohr @ vector_c)).sum() / length**2
    expected = 2 * np.pi * length * square / (cell.area(2) / Bohr**2) * Hartree
    transverse, longitudinal = bse.excitons(2, momentum).energies - at_rest.energies
    assert longitudinal == pytest.approx(expected, rel=0.05)
    assert abs(transverse) < 0.03 * expected


def test_the_loss_of_a_layer_does_not_depend_on_its_height():
    energy_w = np.linspace(0.5, 6, 56)
    losses = []
    for height in (11, 15):
        gw = small_layer(boron_phosphide(height), nbands=round(2 * height))
        bse = on_gw_grid(gw, valence=1, conduction=1, scissor=1.0, direct=False, tda=False)
        spectrum = bse.spectrum(energy_w, 0.3, shape="lorentzian", momentum=(0.05, 0, 0))
        losses.append(replace(spectrum, background=None).loss)  # which has rough local fields
    assert losses[0].sum() == pytest.approx(losses[1].sum(), rel=0.02)  # the cells differ by 36%
    with pytest.raises(GwaseError, match="only its loss"):
        spectrum.absorbance  # noqa: B018


def test_the_dispersion_along_a_path(gaas, tmp_path):
    bse = on_gw_grid(gaas, valence=4, conduction=2)
    found = bse.exciton_bands("GX", count=3, npoints=3)
    assert_allclose(found.energies[1], bse.excitons(3, found.kpts[1]).energies)
    assert_allclose(found.energies[0], bse.excitons(3).energies)
    assert (found.binding_energies[:, 0] > 0).all()
    found.save(tmp_path / "x.json")
    ax = gwase.load(tmp_path / "x.json").plot()
    assert [x.get_text() for x in ax.get_xticklabels()] == ["Γ", "X"]


def test_the_input_file_takes_a_momentum_and_a_path(tmp_path, capsys):
    text = SMALL_INPUT + 'momentum = [0.5, 0, 0.5]\nexciton_path = "GX"\n'
    assert main(["run", str(write_input(tmp_path, text)), "--directory", str(tmp_path / "o")]) == 0
    assert "at the momentum (0.5, 0, 0.5)" in capsys.readouterr().out
    stored = gwase.load(tmp_path / "o")
    assert_allclose(stored["exciton_bands"].energies[-1], stored["excitons"].energies, atol=1e-4)
    assert (tmp_path / "o/exciton_bands.png").exists()


def test_refusals(gaas):
    full = on_gw_grid(gaas, valence=2, conduction=2, tda=False)
    for call, message in [
        (lambda: full.excitons(2, (0.5, 0, 0)), "need tda=True"),
        (lambda: full.spectrum(momentum=(0.5, 0, 0)), "direct=False"),
        (lambda: full.spectrum(momentum=(0.5, 0, 0), tensor=True), "no tensor"),
        (lambda: full.excitons(2, (9, 0, 0)), "beyond ecut_screening"),
        (lambda: full.excitons(2, [(0.5, 0, 0), (0, 0, 0)]), "one point"),
        (lambda: on_gw_grid(small_layer()).excitons(2, (0, 0, 0.5)), "momentum"),
    ]:
        with pytest.raises(GwaseError, match=message):
            call()
