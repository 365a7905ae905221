"""The cost of the screening. See `parallel/cost.py`."""

from gwase.crystal.sampling import Sampling
from gwase.dft.cost import Sizes
from gwase.pairs.cost import SLOWNESS, PairCost, distinct_pairs, kramers_gain
from gwase.parallel.cost import Step
from gwase.parallel.team import Team
from gwase.screening.settings import ScreeningSettings

CURE = "{third:.0%} of ecut_screening, or fewer threads"
# Calibrated.
_SCALING_PER_WAVE = 400  # weights and phases on M, which run at the speed of the memory
_KET_TRANSFORM = 2  # the transform of an empty state, in pairs
_INVERSION = 80  # times size³ for each frequency, with the symmetrising, in double precision
_TASK_OVERHEAD = 1e8
_SPECTRAL_PASSES = 2.3  # with real frequencies: a static pass, and a dearer one in the subspace
_SPECTRAL_NODES = 200  # matrices that a thread holds in that pass
_INVERSION_BYTES = 100  # for each element: about six matrices in double precision


def screening_step(
    sizes: Sizes, sampling: Sampling, settings: ScreeningSettings, bands: int, item: int, team: Team
) -> Step:
    """`item` is the size of a complex number. Double precision takes twice the time."""
    pair = PairCost.of(sizes, settings.cutoff)
    points = len(sampling.transfers)
    count = 1 + len(settings.frequencies.points)
    spectral = bool(settings.frequencies.reals)
    tasks = distinct_pairs(sampling)
    holes = sizes.filled / kramers_gain(sizes, sampling) + _KET_TRANSFORM
    pairs = tasks * holes * (bands - sizes.filled)
    # A Hermitian update fills half a matrix for each frequency; a spectral one has a smaller basis.
    update = 4 * pair.size**2 * (0.5 if spectral else count)
    per_pair = SLOWNESS * pair.work + update + _SCALING_PER_WAVE * pair.size
    one_pass = pairs * per_pair + points * count * _INVERSION * pair.size**3
    matrices = 2 * count + _SPECTRAL_NODES * spectral
    element_bytes = item * matrices + _INVERSION_BYTES
    per_thread = pair.real_space_bytes(sizes, item) + pair.size**2 * element_bytes
    frequencies = f"{count} frequenc{'y' if count == 1 else 'ies'}"
    return Step(
        name="screening",
        sizes=f"{points} q-points, {pair.size:.0f} G-vectors, {frequencies}",
        memory=team.threads * per_thread + 2 * 16 * count * pair.size**2,
        stored=points * pair.size**2 * item * count,
        work=item / 8 * (_SPECTRAL_PASSES if spectral else 1) * one_pass + tasks * _TASK_OVERHEAD,
        cure=CURE,
    )
