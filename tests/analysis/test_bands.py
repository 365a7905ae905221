from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.dft.kpoints import BandPath
from common import hgh_dft, on_gw_grid, pseudo_gw, zincblende
from numpy.testing import assert_allclose

from gwase import GW, GwaseError
from gwase.results.masses import StraightLine


@pytest.mark.long
@pytest.mark.parametrize("atoms", [bulk("Si", a=5.43), zincblende(a=5.61)], ids=["Si", "GaAs"])
def test_interpolated_against_direct(atoms):
    gw = GW(
        hgh_dft(atoms, ecut=150, kpts=(4, 4, 4), soc=False),
        kpts=(6, 6, 6),
        ecut_screening=45,
        nbands=20,
    )
    path = BandPath(
        atoms.cell,
        kpts=[(0, 0, 0), (0.06, 0.06, 0.06), (0.08, 0, 0.08), (0.42, 0, 0.42), (0.42, 0.42, 0.42)],
    )
    interpolated, direct = (
        gw.band_structure(path, bands=range(1, 5), direct=x).values for x in (False, True)
    )
    assert_allclose(interpolated[0], direct[0], atol=1e-4)
    assert_allclose(interpolated, direct, atol=0.02)


@pytest.mark.parametrize("off_diagonal", [False, True])
def test_silicon(off_diagonal):
    gw = GW(hgh_dft(bulk("Si", a=5.43), ecut=150, kpts=(3, 3, 3)), ecut_screening=40, nbands=28)
    bands = gw.band_structure("LGX", npoints=21, bands=range(2, 14), off_diagonal=off_diagonal)
    assert_allclose(bands.values[:, ::2], bands.values[:, 1::2], atol=1e-4)
    assert abs(bands.spin).max() < 1e-5
    gap = bands.gap()
    assert gap.valence_kpt == (0, 0, 0)
    assert 0.38 < gap.conduction_kpt[0] < 0.47
    assert bands.gap(mean_field=True).energy < gap.energy < bands.gap(direct=True).energy
    assert [(x.degeneracy, x.parity) for x in bands.levels("G")[:4]] == [
        (2, 1),
        (4, 1),
        (2, -1),
        (4, -1),
    ]
    assert bands.splitting("G") == pytest.approx(0.048, abs=0.006)


def test_effective_mass_and_spin(gaas):
    cell, k = gaas.dft.link.atoms.cell, np.array([0.004, 0, 0.004])
    path = BandPath(cell, special_points={"G": (0, 0, 0), "A": k}, path="GA").interpolate(npoints=3)
    energies = gaas.dft.band_energies([(0, 0, 0), k], 10)[:, 8]
    expected = 3.80998 * np.square(2 * np.pi * k @ cell.reciprocal()).sum() / np.diff(energies)[0]
    bands = gaas.dft.band_structure(path)
    assert bands.effective_mass(8, "G", toward="A") == pytest.approx(expected, rel=0.01)
    assert bands.effective_mass(7, "G") < 0
    # The Dresselhaus splitting along [110] polarises the conduction band, oppositely at -k.
    spin = gaas.band_structure(
        BandPath(cell, kpts=[(0.05, 0.05, 0.1), (-0.05, -0.05, -0.1)]), bands=[8, 9]
    ).spin
    assert np.linalg.norm(spin[0, 0]) > 0.7
    assert_allclose(spin[0], -spin[1], atol=1e-6)
    assert spin[0, 0] @ spin[0, 1] < -0.5


def test_inverted_start_gives_a_gap_in_the_quasiparticle_order(caplog):
    dft = hgh_dft(zincblende("GaSb", 6.09), ecut=200, kpts=(4, 4, 4))
    gw = GW(dft, ecut_screening=50, nbands=40)
    found = gw.quasiparticles([(0, 0, 0)], range(2, 10))
    assert found.gap(mean_field=True).energy == pytest.approx(0, abs=1e-4)
    # The s-like pair, bands 4 and 5, starts below the four p states and ends above them.
    assert found.gap().energy == pytest.approx(found.energies[0, 2] - found.energies[0, 7])
    assert 0.2 < found.gap().energy < 0.9
    assert "gapless" in found.warnings[0]
    assert "changes the order" in caplog.text
    unmixed = gw.band_structure(
        "LG", npoints=2, bands=range(2, 10), direct=True, off_diagonal=False
    )
    assert any("out off_diagonal=False" in text for text in unmixed.warnings)
    bands = gw.band_structure("LG", npoints=8, bands=range(2, 10), off_diagonal=True)
    assert [x.degeneracy for x in bands.levels("G")] == [2, 4, 2]
    assert bands.gap(direct=True).energy == pytest.approx(found.gap().energy, abs=0.002)
    excitons = on_gw_grid(gw, valence=4, conduction=2).excitons(8)
    assert excitons.gap == pytest.approx(found.gap().energy, abs=1e-4)
    assert list(excitons.bright) == [False] * 5 + [True] * 3
    with pytest.raises(GwaseError, match="scissor needs a gap"):
        on_gw_grid(gw, scissor=0.7).excitons()


def test_the_axis_follows_the_distance_along_any_path(gaas):
    cell = gaas.get_atoms().cell
    standard = gaas.dft.band_structure("LGX,KG", bands=range(2), npoints=13)
    for ours, theirs in zip(standard.get_labels(), standard.path.get_linear_kpoint_axis()):
        assert list(ours) == pytest.approx(list(theirs))
    share_k = np.array([0, 0.1, 0.2, 0.5, 0.6])  # uneven, and ending on no special point
    path = BandPath(
        cell, np.outer(share_k, [0.5, 0, 0.5]), {"G": np.zeros(3), "X/2": np.array([0.25, 0, 0.25])}
    )
    ax = gaas.dft.band_structure(path, bands=range(2)).plot()
    assert_allclose(
        ax.lines[0].get_xdata(),
        share_k * 2 * np.pi * np.linalg.norm([0.5, 0, 0.5] @ cell.reciprocal()),
    )
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Γ", "X/2"]


def test_narrower_bands_take_their_matrices_from_wider_ones(caplog):
    caplog.set_level("INFO", logger="gwase")
    dft = hgh_dft(zincblende(a=5.61), ecut=130, kpts=(2, 2, 2))

    def narrow(gw):
        return gw.band_structure("LG", off_diagonal=True, bands=range(6, 10), npoints=4).energies

    gw = GW(dft, ecut_screening=25, nbands=30)
    gw.band_structure("LG", bands=range(14), npoints=4)
    from_block = narrow(gw)
    assert caplog.text.count("Self-energy matrix") == 1
    assert_allclose(from_block, narrow(GW(dft, ecut_screening=25, nbands=30)), atol=1e-5)
    assert caplog.text.count("Self-energy matrix") == 2


def test_bands_that_enter_from_outside_the_window_are_taken_in():
    """The s level lies below the p level in LDA, and GW lifts it above."""
    dft = hgh_dft(zincblende(a=6.15), ecut=130, kpts=(3, 3, 3), soc=False)
    gw = pseudo_gw(dft, ecut_screening=25, nbands=16)
    every, lower, upper = (
        gw.band_structure("LG", False, bands, 3).energies[0]
        for bands in (range(8), range(4), range(2, 8))
    )
    assert_allclose(lower, every[:, :4], atol=0.04)  # the error of the interpolation
    assert_allclose(upper, every[:, 2:], atol=0.04)


def test_a_ripple_does_not_move_the_band_edge_off_a_special_point(gaas):
    bands = gaas.band_structure("GX", npoints=9)
    values_kn = bands.values.copy()
    top = list(bands.bands).index(7)
    for rise, k in ((0.003, 0), (0.02, 1)):
        values_kn[1, top] = values_kn[0, top] + rise
        assert replace(bands, values=values_kn).gap().valence_kpt == tuple(bands.kpts[k])


def along_a_line(energy_kn):
    """Bands on a path from Γ, in steps of 0.01/bohr."""
    x_k = 0.01 * np.arange(len(energy_kn))
    return StraightLine(np.arange(len(x_k)), x_k), np.array(energy_kn)


def test_a_mass_leaves_out_a_splitting_that_is_linear_in_k():
    line, energy_kn = along_a_line(
        [x**2 / 0.4 + np.array([-0.1, 0.1]) * x for x in (0, 0.01, 0.02)]
    )
    assert [line.mass(energy_kn, n, np.zeros(3)) for n in (0, 1)] == pytest.approx([0.2, 0.2])


def test_the_mass_at_a_narrow_gap_is_that_of_the_edge():
    gap, mass = 0.002, 0.01
    line, energy_kn = along_a_line(
        [[np.sqrt(gap**2 / 4 + gap * x**2 / (2 * mass))] for x in (0, 0.01, 0.02)]
    )
    assert line.mass(energy_kn, 0, np.zeros(3)) == pytest.approx(mass)


def test_a_band_that_is_no_parabola_has_no_mass():
    line, energy_kn = along_a_line([[0.0], [0.001], [0.002]])
    with pytest.raises(GwaseError, match="no parabola"):
        line.mass(energy_kn, 0, np.zeros(3))
