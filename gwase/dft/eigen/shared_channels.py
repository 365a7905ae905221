"""The shared bases of the two spin channels of a collinear magnet, as one list of spinor bands."""

from dataclasses import dataclass, replace

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.dft.eigen.shared_basis import SharedBasis

# So many more bands of each channel are solved than it has in the list at the centre, since the two
# trade places from point to point.
SPARE_BANDS = 3


@dataclass(frozen=True, eq=False)
class SharedChannels:
    """One `SharedBasis` for each spin, with the same methods. Each solves `count_s` bands."""

    basis_s: tuple[SharedBasis, ...]
    count_s: tuple[int, ...]

    @property
    def centre(self) -> Array:
        return self.basis_s[0].centre

    def states(self, k: Array, bands: range) -> tuple[States, States | None]:
        """Return these bands of the merged list, and what the bases should grow by.

        The second value is all the bands solved if they needed a larger basis, and else None.
        """
        found_s = [x.states(k, range(n)) for x, n in zip(self.basis_s, self.count_s)]
        both = States.joined([states.in_channel(s) for s, (states, _) in enumerate(found_s)])
        # Rounded, so that levels which symmetry makes equal keep one order.
        merged = both[np.argsort(both.energy_n.round(7), kind="stable")[bands.start : bands.stop]]
        merged = replace(merged, energy_n=np.sort(merged.energy_n), band_n=np.array(bands))
        return merged, both if any(new is not None for _, new in found_s) else None

    def with_states(self, states: States) -> "SharedChannels":
        grown = [
            basis.with_states(states[np.flatnonzero(states.channel_n == s)].component(s))
            for s, basis in enumerate(self.basis_s)
        ]
        return replace(self, basis_s=tuple(grown))
