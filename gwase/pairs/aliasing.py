"""A test, on the states at hand, of how much a small box for pair densities aliases.

The model of `pairs/reach.py` knows only the filled states, and nothing of how the aliases add up at
the atoms. So a sample of χ on the model's box is compared with the same on a much larger one.
"""

from dataclasses import replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import SAME_LEVEL
from gwase.electrons.bands import Bands
from gwase.pairs.densities import Bras, PairBox
from gwase.pairs.reach import LEAST_SCREENING, product_reach
from gwase.parallel.team import Team

# The relative error of the sample. In twelve crystals, a box within this moved no gap by over
# 3 meV. A box with an error of 7% moved the gap of LiF by 49 meV.
_TOLERANCE = 0.01
_GROWTH = 1.05  # of the radius from one box to the next
_STEPS = 8  # to the box that stands for the exact one


def tested_reach(bands: Bands, team: Team) -> float | None:
    """The estimate of `product_reach`, raised until its box passes the test.

    The result is None, which stands for the full box, if no small box passes.
    """
    room = np.sqrt(2 * LEAST_SCREENING)
    reach_j = (product_reach(bands) + room) * _GROWTH ** np.arange(_STEPS + 1) - room
    trials: dict[str, Bands] = {}  # the shortest reach for each box
    for reach in reach_j:
        trial = replace(bands, reach=float(reach))
        trials.setdefault(PairBox.for_bands(trial, LEAST_SCREENING, team).name, trial)
    *smaller, largest = trials.values()

    exact_GG = _sample_of_chi(largest, team)
    for trial in smaller:
        error = np.linalg.norm(_sample_of_chi(trial, team) - exact_GG)
        if team.comm.broadcast(error <= _TOLERANCE * np.linalg.norm(exact_GG)):
            return trial.reach
    return None


def _sample_of_chi(bands: Bands, team: Team) -> Array:
    """A sample of χ at q = 0 and G, G' ≠ 0, from the k-point with the most bands. Up to a factor:

    Σ_vc M_vc(G) conj(M_vc(G')) / (|G| |G'| (ε_c - ε_v)).
    """
    crystal = bands.mean_field.crystal
    miller_Gi = crystal.sphere(np.zeros(3), LEAST_SCREENING)[1:]
    length_G = np.linalg.norm(miller_Gi @ crystal.reciprocal, axis=1)
    p = int(np.argmax([np.count_nonzero(weight_n) for weight_n in bands.weight_pn]))
    filled = bands.occupied(p)
    share_n = bands.share_pn[p] * (1 - bands.occupation_pn[p])
    probe = Bras(filled, miller_Gi, 1 / length_G, False, None, np.arange(len(filled)))
    box = PairBox.for_bands(bands, LEAST_SCREENING, team)

    chi_GG = np.zeros((len(miller_Gi),) * 2, complex)
    blocks = bands.orbitals.parts(p, share_n)
    for own, kets, block, pair_Gnm in box.with_blocks(lambda: [probe], blocks):
        gap_nm = np.maximum(kets.energy_n[block] - own.bra.energy_n[:, None], SAME_LEVEL)
        pair_Gnm *= np.sqrt(share_n[kets.band_n[block]] / gap_nm).astype(pair_Gnm.real.dtype)
        rows_Gt = pair_Gnm.reshape(len(miller_Gi), -1)
        chi_GG += rows_Gt @ rows_Gt.conj().T
    return team.comm.sum(chi_GG)
