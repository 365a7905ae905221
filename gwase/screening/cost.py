"""The cost of the screening. See `parallel/cost.py`."""

import numpy as np

from gwase.arrays import Array
from gwase.dft.cost import Sizes
from gwase.electrons.cost import BandSums
from gwase.pairs.cost import SLOWNESS, TYPICAL_REACH, PairCost, kramers_gain
from gwase.pairs.reach import has_long_tails
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.screening.settings import Frequencies, ScreeningSettings
from gwase.screening.sums import SPECTRAL_NODES, takes_one_pass
from gwase.screening.transfer import time_orders

CURE = "{third:.0%} of ecut_screening"
# Calibrated.
_SCALING_PER_WAVE = 400  # weights and phases on M, which run at the speed of the memory
_UPDATE_SLOWNESS = 1.2
_KET_TRANSFORM = 9  # of a state to real space, in units of the operations of a pair
_INVERSION = 80  # times size³ for each frequency, with the symmetrising, in double precision
_TASK_OVERHEAD = 7e7
_PROJECTION_SLOWNESS = 2  # of the thin products with one atom's projectors
_PROJECTOR_WORK = 8e3  # for each coefficient: it is made with its gradient, three times at a point
_REFINEMENT_OVERHEAD = 6e9  # for each irreducible point
_SPECTRAL_PASSES = 2.3  # if one will not do: a static pass, and a dearer one in the subspace
_SPECTRAL_WORK = 4e3  # for each frequency and element: from the spectral function to ε⁻¹
_BATCH = 8  # q-points whose sums are open
_INVERSION_BYTES = 100  # for each element: about six matrices in double precision


def screening_step(
    sizes: Sizes, sums: BandSums, settings: ScreeningSettings, item: int, team: Team
) -> Step:
    """The cost of χ and ε⁻¹ at all q.

    `item` is the size of a complex number in bytes. Double precision takes twice the time.
    """
    sampling = sums.sampling
    small = sums.has_small_box and has_long_tails(sizes.crystal, sizes.cutoff)
    pair = PairCost.of(sizes, settings.cutoff, TYPICAL_REACH if small else 1)
    points = len(sampling.transfers)
    count = 1 + len(settings.frequencies.points)
    spectral = bool(settings.frequencies.reals)
    vectors = dynamic_size(sizes, settings.frequencies, pair.size)
    sets = [x for x in (sums.in_chi, sums.between) if x is not None]
    orders = np.mean([time_orders(q, sampling.group) for q in sampling.transfers.irreducible_pi])
    image_p = orders * np.hstack([x.images(sampling.transfers) for x in sets])
    empty_p = np.hstack([x.empty_p for x in sets])
    tasks = image_p @ (empty_p > 0)
    holes = sizes.filled / kramers_gain(sizes, sampling)
    pairs = holes * image_p @ empty_p / sizes.channels
    transforms = tasks * holes + points * empty_p.sum()
    # A Hermitian update fills half a matrix for each frequency, and with inversion a real one. A
    # transition goes to two nodes of a spectral function, or in two passes to a smaller basis.
    once = takes_one_pass(settings, sizes.crystal, np.dtype(f"c{item}"), team)
    update = (2 if sampling.transfers.symmetry.conjugation else 4) * pair.size**2
    update = _UPDATE_SLOWNESS * update * (2 if spectral else count) if once else 2 * pair.size**2
    per_pair = SLOWNESS * pair.work + update + _SCALING_PER_WAVE * pair.size
    one_pass = pairs * per_pair + transforms * _KET_TRANSFORM * pair.work
    one_pass += (
        points * _INVERSION * (pair.size**3 + (count - 1) * vectors**3 / (4 if spectral else 1))
    )
    one_pass += spectral * points * _SPECTRAL_WORK * count * vectors**2
    one_pass += _velocity_work(sizes, sums.in_chi.empty_p)
    overhead = tasks * _TASK_OVERHEAD + len(sums.in_chi.empty_p) * _REFINEMENT_OVERHEAD
    elements = pair.size**2 + (count - 1) * vectors**2  # of one q, at all frequencies
    per_thread = item * (2 * elements + spectral * SPECTRAL_NODES * vectors**2)
    per_thread += pair.real_space_bytes(sizes, item) + _INVERSION_BYTES * pair.size**2
    whole = spectral * once * 2 * item * SPECTRAL_NODES * pair.size**2
    frequencies = f"{count} frequenc{'y' if count == 1 else 'ies'}"
    return Step(
        name="screening",
        sizes=f"{points} q-points, {pair.size:.0f} G-vectors, {frequencies}",
        memory=team.threads * per_thread + 2 * 16 * elements,
        flexible=min(_BATCH * 16 * elements, 0.1 * team.memory) + team.threads * whole,
        stored=points * item * (elements + spectral * pair.size * vectors),
        work=item / 8 * (1 if once else _SPECTRAL_PASSES) * one_pass + overhead,
        cure=CURE,
        threads=team.threads,
    )


def dynamic_size(sizes: Sizes, frequencies: Frequencies, size: float) -> float:
    """The order of the matrices at frequencies other than zero, for `size` G-vectors.

    With real frequencies it is that of the subspace. At large G, an electron gas of density n has

        -v χ = 16π n / G⁴,

    so its eigenvalues above the threshold fill a sphere. An uneven density has fewer of them.
    """
    if not frequencies.reals:
        return size
    if frequencies.rank is not None:
        return min(size, frequencies.rank)
    if frequencies.threshold <= 0:
        return size
    density = 2 * sizes.filled / sizes.spinors / sizes.crystal.volume
    radius = (16 * np.pi * density / frequencies.threshold) ** 0.25
    return min(size, sizes.crystal.sphere_size(radius**2 / 2))


def _velocity_work(sizes: Sizes, empty_p: Array) -> float:
    """The operation count of the non-local part of the velocity at q → 0.

    The states meet the projectors β and their gradient, the filled ones once for each use.
    """
    states = empty_p.sum() + 4 * sizes.filled * len(empty_p)
    products = _PROJECTION_SLOWNESS * 4 * 8 * states * sizes.spinors
    return sizes.waves * sizes.projectors * (products + _PROJECTOR_WORK * len(empty_p))
