"""The Bethe-Salpeter equation from bands and a screened interaction, and from nothing else.

    window = transitions(bands, sampling, valence=4, conduction=2, scissor=0.03)
    excitons = lowest.iterative(pair_hamiltonian(window, interaction, team), count=10)

The workflow builds the same parts one by one, so that it can store and reuse each of them.
"""

from dataclasses import replace

import numpy as np

from gwase.bse.blocks import Blocks
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.bse.kernels.exact import ExactKernel
from gwase.bse.kernels.exchange import ActingField, Exchange
from gwase.bse.kernels.factorized.kernel import FactorizedKernel
from gwase.bse.kernels.patch import PatchKernel
from gwase.bse.kernels.protocol import DirectKernel
from gwase.bse.transitions.levels import scissored_levels
from gwase.bse.transitions.sources import GridSource
from gwase.bse.transitions.symmetry import PairSymmetry
from gwase.bse.transitions.window import Pairing, TransitionWindow
from gwase.crystal.symmetry.operations import Symmetry
from gwase.crystal.zone.sampling import Sampling
from gwase.electrons.bands import Bands
from gwase.parallel.team import Team
from gwase.screening.w.fine import FineInteraction
from gwase.screening.w.interaction import ScreenedInteraction
from gwase.storage.checkpoint import NOWHERE, Checkpoint

# The states on a patch and their pair densities each get this share of a tolerance.
_PATCH_SHARE = 0.25
_NEARLY_EXACT = 0.004  # about what single precision allows there


def transitions(
    bands: Bands, sampling: Sampling, valence: int, conduction: int, scissor: float = 0.0
) -> TransitionWindow:
    """The vertical transitions of bands on a grid, with the empty levels raised by a scissor."""
    span = range(bands.occupations.filling.bands + conduction)
    levels_p = [scissored_levels(bands, span, scissor, p) for p in range(len(sampling.stars))]
    source = GridSource(bands, sampling.stars, levels_p)
    return TransitionWindow(
        sampling, sampling.stars, Pairing(source, source, valence, conduction, np.zeros(3))
    )


def pair_hamiltonian(
    window: TransitionWindow,
    interaction: ScreenedInteraction,
    team: Team,
    blocks: Blocks = Blocks.RESONANT,
    tolerance: float | None = None,
) -> PairHamiltonian:
    """Return the electron-hole Hamiltonian with the exchange and the direct kernel.

    The pair densities of the direct kernel are fitted to a `tolerance`, or exact without one.
    """
    symmetry = PairSymmetry(window, pair_group(window, interaction.sampling), team)
    direct = direct_kernel(window, interaction, blocks, tolerance, team)
    bare = replace(interaction.bare, sampling=window.sampling)
    exchange = Exchange(
        window, bare, interaction.screening.settings.cutoff, ActingField.WHOLE, team
    )
    return PairHamiltonian(window, direct, exchange, blocks, symmetry, team)


def pair_group(window: TransitionWindow, coarse: Sampling) -> Symmetry:
    """The operations that keep a whole grid, its momentum, and the W of the `coarse` sampling."""
    return window.grid.subgroup(coarse.group).little_group(window.momentum)


def direct_kernel(
    window: TransitionWindow,
    interaction: ScreenedInteraction,
    blocks: Blocks,
    tolerance: float | None,
    team: Team,
    checkpoint: Checkpoint = NOWHERE,
    of_a_patch: PairSymmetry | None = None,
) -> DirectKernel:
    """Return the direct kernel: on a patch, exact without a `tolerance`, and else factorized.

    For a patch, pass its symmetry as `of_a_patch`, from which most rows of its kernel follow.
    """
    fine = FineInteraction(interaction, window.sampling, team)
    kind = "on a patch" if of_a_patch else "exact" if tolerance is None else "factorized"
    team.log.info(f"Kernel: {kind}, {len(window)} transitions")
    if of_a_patch:
        tolerance = _PATCH_SHARE * (tolerance or _NEARLY_EXACT)
        return PatchKernel(window, fine, of_a_patch, tolerance, team)
    if tolerance is None:
        return ExactKernel(window, fine, blocks, team, checkpoint)
    return FactorizedKernel(window, fine, blocks, tolerance, team, checkpoint)
