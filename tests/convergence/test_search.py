"""The decisions of the search, on gaps that follow a formula."""

import numpy as np
import pytest
from ase.units import Hartree
from common import hgh_dft, zincblende
from layer_cases import boron_phosphide

from gwase import GW
from gwase.convergence.gaps.search import Search
from gwase.convergence.gaps.series import GrowingSettings
from gwase.convergence.gaps.targets import Gaps
from gwase.parallel.cost import Step
from gwase.parallel.team import Team


class Formula:
    """One-shot runs whose gap in eV is a function of the number of bands and of k-points."""

    def __init__(self, gap):
        self.gap = gap

    def levels(self, basis, nested):
        gap = self.gap(basis.nbands, len(basis.grid)) / Hartree
        return lambda *_: np.tile([[[0, 0.1]], [[0, gap]], [[0, 0]]], (1, 3, 1))

    def steps(self, basis):
        return [Step("screening", "", 0, 0, basis.nbands * len(basis.grid))]


def searched(gap, atoms=None, **keywords):
    stage = GW(hgh_dft(atoms or zincblende(), ecut=900, soc=False), **keywords).link
    start = stage.expected_graph()
    growing = GrowingSettings(start.dft.setup, start.parameters | {"accuracy": 0.1}, start.basis)
    search = Search(Formula(gap), growing, Gaps(np.zeros((3, 3)), np.arange(2), 1), False, Team())
    search.climb()
    return search.record()


def grids_of_the_bases(record):
    return record.size_ri[record.basis_run_j, 0].tolist()


def test_the_largest_bases_take_a_coarse_grid_whose_own_error_drops_out():
    def gap(bands, points):
        return 3 - 60 / bands + 2 / points

    found, expected = searched(gap), searched(gap, coulomb_average="head")
    assert grids_of_the_bases(found) == [4, 4, 4, 2, 2, 2]
    assert grids_of_the_bases(expected) == [4] * 6
    assert found.basis_limit_g == pytest.approx(expected.basis_limit_g, abs=1e-12)
    assert found.chosen.grid.size[0] >= 4
    assert found.at_hand.nbands == found.bands_r[2] == found.solved_bands(found.at_hand.grid)


def test_a_coarse_grid_that_changes_the_steps_is_not_taken():
    found = searched(lambda bands, points: 3 - 60 / bands * (1 + 2 / points))
    assert grids_of_the_bases(found) == [4] * 6


@pytest.mark.parametrize("step, grids", [(0.005, 2), (0.02, 3)])
def test_a_layer_gets_a_third_grid_unless_two_agree(step, grids):
    found = searched(lambda bands, points: 3 + step * (points > 36), boron_phosphide())
    assert len(found.grid_run_j) == grids
