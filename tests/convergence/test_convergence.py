from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree
from common import hgh_dft, shared
from numpy.testing import assert_allclose

import gwase
from gwase import DFT, GW
from gwase.convergence.extrapolation import SATURATING, extrapolate
from gwase.convergence.gaps.targets import Gaps
from gwase.electrons.occupations import Verdict
from gwase.inputs.basis import Basis
from gwase.workflow.gw.levels import LevelTable


@pytest.mark.parametrize(("second", "followed"), [(0.4, 6), (1.5, 5)])
def test_the_search_follows_an_empty_band_that_gw_may_put_lowest(second, followed):
    """GW raises the lowest empty level by 1.5 eV, and the next one by 0.9 eV."""
    before_n = np.array([-12, -1, -1, 0, 3, 3 + second, 9, 9]) / Hartree
    after_n = before_n + np.array([0, 0, 0, 0, 1.5, 0.9, 1, 1]) / Hartree
    setup = hgh_dft(bulk("Si"), soc=False).link.expected_stage().setup

    def energies(point_ki, count):
        return np.tile(before_n[:count], (len(point_ki), 1))

    def levels(point_ki, band_n):
        return np.array([[x_n[band_n]] * len(point_ki) for x_n in (before_n, after_n, 0 * after_n)])

    gaps = Gaps.at(np.zeros((3, 3)), setup, Verdict.GAPPED, energies, 1.0)
    assert gaps.band_n[-1] + 1 == followed
    assert gaps(levels).after_g == pytest.approx([after_n[4:].min()] * 2)


def test_extrapolation():
    size_r = np.array([50.0, 80, 120])
    exact = extrapolate(size_r, 1.2 - 5 / size_r[:, None], 0.01)
    assert exact.value_g == pytest.approx(1.2)
    assert exact.smooth
    assert not extrapolate(size_r, np.array([[1.10], [1.11], [1.2]]), 0.01).smooth


# Godby-Needs gaps from PseudoDojo's standard table on 2×2×2, from 156 to 672 eV of screening.
# With them stands the larger cutoff_error of the two levels at the third.
LADDERS = {
    "C": ([6.185, 6.238, 6.274, 6.284, 6.293, 6.297], 0.12),
    "BN": ([6.166, 6.254, 6.290, 6.306, 6.318, 6.318], 0.17),
    "MgO": ([7.190, 7.280, 7.333, 7.347, 7.354, 7.344], 0.26),
    "LiF": ([13.467, 13.593, 13.663, 13.675, 13.681, 13.672], 0.41),
}


@pytest.mark.parametrize(("gap_r", "beyond"), LADDERS.values(), ids=LADDERS)
def test_the_error_of_three_bases_covers_a_series_that_ends_early(gap_r, beyond):
    size_r = 1.55 ** np.arange(3)
    found = extrapolate(size_r, np.array(gap_r)[:3, None], 0.025, SATURATING)
    assert abs(found.value_g - gap_r[-1]) < found.between_levels_lacking(beyond).error_g


@pytest.mark.long
def test_a_gap_that_stands_still_between_tight_states_is_not_converged():
    """That of ZnS moves by 3 and 23 meV in the first two steps, and then by 50 more."""
    table = shared("pseudopotentials/pseudodojo/standard")
    zns = bulk("ZnS", "zincblende", a=5.409)
    dft = DFT(zns, pseudopotentials=table, kpts=(2, 2, 2), soc=False)
    found = GW(dft, accuracy=0.2, kpts=(2, 2, 2), frequency="godby-needs").converge()
    assert np.ptp(found.run_gaps[:, 0]) < 0.05
    assert found.errors[0] > 0.08
    assert found.chosen["ecut_screening"] > found.run_cutoffs[0] + 1


@pytest.mark.parametrize("scheme", ["hybertsen-louie", "godby-needs"])
def test_nested_bases_equal_separate_runs(gaas, scheme):
    gw = GW(gaas.dft, frequency=scheme, nbands=40)
    start = gw.link.graph()
    ladder = tuple(Basis(start.basis.grid, *x) for x in ((1.0, 13), (1.6, 22), (2.1, 40)))

    def energies(calculator, graph):
        levels = LevelTable(graph.sigma).diagonal(calculator.link.runner(), np.zeros((1, 3)), 4, 10)
        return levels[0].energy_n

    for basis in ladder:
        nested = energies(gw, replace(start, basis=basis, nested_bases=ladder))
        assert_allclose(nested, energies(GW(gaas.dft), replace(start, basis=basis)), atol=1e-6)


@pytest.mark.long
def test_fixed_settings_stay_fixed_and_the_estimate_covers_a_larger_run(tmp_path):
    dft = hgh_dft(bulk("Si", a=5.43), ecut=340, kpts=(2, 2, 2), soc=False)
    gw = GW(dft, accuracy=0.05, kpts=(2, 2, 2), frequency="godby-needs")
    found = gw.converge()
    assert found.converged
    assert (found.run_grids == 2).all()
    larger = [
        GW(dft, ecut_screening=x, nbands=n).quasiparticles(found.kpts, [3, 4]).energies
        for x, n in ((225, 308), (300, 477))
    ]
    limit = extrapolate(
        np.array([308, 477]), np.array([[x[1, 1] - x[0, 0]] for x in larger]), 1
    ).value_g[0]
    assert abs(limit - found.gap) < found.errors[0]
    levels = gw.quasiparticles(found.kpts, [3, 4])
    assert levels.settings["gw"]["nbands"] == found.chosen["nbands"]
    assert levels.energies[1, 1] - levels.energies[0, 0] == pytest.approx(found.gap, abs=0.05)
    found.save(tmp_path / "found.json")
    assert str(gwase.load(tmp_path / "found.json")) == str(found)
    assert found.plot().lines


@pytest.mark.long
def test_a_time_limit_stops_the_search_and_says_so(gaas):
    found = GW(gaas.dft, accuracy=0.005, time_limit=1, nbands=20, ecut_screening=30).converge()
    assert not found.converged
    assert any("time limit" in warning for warning in found.warnings)
