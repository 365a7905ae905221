"""The other reference crystals, against Quantum ESPRESSO 6.7, BerkeleyGW 3.0 and ABINIT 9.6.2."""

import numpy as np
import pytest
from common import pseudo_gw, reference
from comparisons import MARGIN, check_ground_state, check_screening, check_sigma, screening_figures
from inside import mean_field_of
from numpy.testing import assert_allclose

from gwase import BSE


@pytest.mark.long
def test_aluminium_nitride():
    data, dft = reference("aln")
    check_ground_state(data, dft)
    gw = pseudo_gw(dft, **data["screening"]["settings"])
    check_screening(data, gw)
    check_sigma(data, gw, "hybertsen_louie", 0.5, 0.2)


@pytest.mark.long
def test_gallium_arsenide():
    data, dft = reference("gaas")
    check_ground_state(data, dft)
    gw = pseudo_gw(dft, **data["screening"]["settings"])
    check_screening(data, gw, first=1)
    check_sigma(data, gw, "hybertsen_louie", 0.1, 0.3)
    assert_allclose(
        BSE(gw, **data["bse"]["settings"]).excitons(None).energies,
        data["bse"]["energies"],
        atol=0.0012 + MARGIN,
    )

    # The reference's head at q → 0 is a finite difference over q = 0.001 b₃, which a gap of 0.15 eV
    # makes too coarse: it lies 3% below the limit. Nearly all of the head comes from Γ, so redo
    # that term both ways.
    mean_field, step = mean_field_of(dft), np.array([0, 0, 0.001])
    states, shifted = mean_field.states(np.zeros(3), 20), mean_field.states(step, 18)[:18]
    valence, conduction, q_c = states[:18], states[18:], step @ mean_field.crystal.reciprocal
    gap_vc = conduction.energy_n - valence.energy_n[:, None]
    limit = (
        abs(np.tensordot(q_c, mean_field.velocity(valence, conduction), 1)) ** 2 / gap_vc**3
    ).sum()
    finite = (
        abs(shifted.overlap(conduction)) ** 2 / (conduction.energy_n - shifted.energy_n[:, None])
    ).sum()
    change = 8 * np.pi / (27 * mean_field.crystal.volume * q_c @ q_c) * (finite - limit)
    assert screening_figures(data, gw)[0][0] + change == pytest.approx(
        data["screening"]["head"][0], rel=1e-3
    )
