"""Spin and parity of bands."""

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Symmetry


def character(states: States, symmetry: Symmetry) -> Array:
    """Return the spin and the parity of each band, as [n, (σx, σy, σz, parity)].

    They are averaged over multiplets, within which the choice of states is free. The parity is 0
    unless the crystal has an inversion centre and k is its own negative.
    """
    value_n4 = np.zeros((len(states), 4))
    if states.coeff_Gsn.shape[1] == 2:
        value_n4[:, :3] = states.spin()
    for op in symmetry.little_group(states.k):
        if not op.antiunitary and (op.matrix == -np.eye(3)).all():
            value_n4[:, 3] = states.representation(op).diagonal().real
    return multiplet_mean(states.energy_n, value_n4)
