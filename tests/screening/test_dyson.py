"""Dyson's equation for W on random matrices, against W = (1 - v χ)⁻¹ v written out."""

import numpy as np
import pytest
from common import hgh_dft, zincblende
from inside import setup_of
from numpy.testing import assert_allclose

from gwase.screening.dielectric import Response
from gwase.screening.dyson import DysonEquation, RandomPhase
from gwase.screening.optical_limit import OpticalLimit
from gwase.screening.settings import Frequencies
from gwase.screening.transfer import QPoint


def positive_matrix(random, size):
    root = random.standard_normal((size, 2 * size)).view(complex)
    return root @ root.conj().T / size


@pytest.mark.parametrize("diagonal", [True, False])
def test_w_solves_dysons_equation(diagonal):
    random = np.random.default_rng(0)
    setup = setup_of(hgh_dft(zincblende(), kpts=(2, 2, 2)))
    transfer = QPoint(np.array([0.5, 0, 0]), 1.0, setup.symmetry, setup.crystal)
    unit_GG, root_GG = np.eye(transfer.size), np.outer(transfer.root_G, transfer.root_G)
    relative_GG = unit_GG if diagonal else unit_GG + positive_matrix(random, transfer.size)
    chi_wGG = -np.array([positive_matrix(random, transfer.size) for _ in range(2)])

    kernel = RandomPhase(None if diagonal else lambda _: relative_GG)
    limit = OpticalLimit(setup.sampling(setup.grid), None)
    dyson = DysonEquation(kernel, limit, Frequencies(imaginary=(1.0,)), complex)
    found = dyson(transfer, Response(-root_GG * chi_wGG[0], -root_GG * chi_wGG[1:]))

    bare_GG = root_GG * relative_GG
    for chi_GG, loss_GG in zip(chi_wGG, [found.static_GG, *found.dynamic_wbb], strict=True):
        expected_GG = np.linalg.solve(unit_GG - bare_GG @ chi_GG, bare_GG)
        assert_allclose(root_GG * (unit_GG - loss_GG), expected_GG, atol=1e-9)
