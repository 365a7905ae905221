"""Band gaps of a table of levels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.tabulation import point_text


@dataclass(frozen=True, eq=False)
class Gap(float):
    """In eV, from the valence top to the conduction bottom; negative for an overlap.

    It computes as a float does. `error` is infinite where it is unknown. `inverted` says whether a
    state at the gap has the character of the other side, and is None where that was not examined.
    """

    energy: float
    valence_kpt: tuple[float, ...]
    conduction_kpt: tuple[float, ...]
    error: float = math.inf
    inverted: bool | None = None

    def __new__(cls, energy: float, *others: Any, **named: Any) -> Self:
        return super().__new__(cls, energy)

    @property
    def direct(self) -> bool:
        """Whether both edges lie at the same k-point."""
        return self.valence_kpt == self.conduction_kpt

    def __str__(self) -> str:
        top = point_text(self.valence_kpt)
        bottom = point_text(self.conduction_kpt)
        error = f" ± {self.error:.3f}" if math.isfinite(self.error) else ""
        where = f"direct at {top}" if self.direct else f"from {top} to {bottom}"
        return f"{self.energy:.3f}{error} eV, {where}" + ", with inverted bands" * bool(
            self.inverted
        )


def gap_as_data(gap: Gap) -> dict[str, Any]:
    """For JSON, which has no infinity."""
    return vars(gap) | {"error": gap.error if math.isfinite(gap.error) else None}


def gap_from_data(data: Mapping[str, Any]) -> Gap:
    error = math.inf if data["error"] is None else data["error"]
    points = (tuple(data[name]) for name in ("valence_kpt", "conduction_kpt"))
    return Gap(data["energy"], next(points), next(points), error, data["inverted"])


# The number of filled bands, or those of two spin channels. A metal has None.
Filled = int | tuple[int, ...] | None


def holds_the_gap(band_n: Array, filled: Filled) -> bool:
    """Whether a range of bands reaches across it, in every channel."""
    if filled is None:
        return False
    return all(band_n[0] < max(count, 1) <= band_n[-1] for count in np.atleast_1d(filled))


def edges(energy_kn: Array, band_n: Array, filled: Filled) -> tuple[Array, Array]:
    """The highest filled and lowest empty level at each k, in the order of these energies.

    With two channels, the energies are [spin, k, band].
    """
    if filled is None:
        raise GwaseError("A metal has no band gap.")
    if isinstance(filled, tuple):
        top_sk, bottom_sk = zip(*(edges(x_kn, band_n, n) for x_kn, n in zip(energy_kn, filled)))
        return np.max(top_sk, axis=0), np.min(bottom_sk, axis=0)
    if max(filled - 1, 0) not in band_n or filled not in band_n:
        raise GwaseError(f"The gap lies between bands {filled - 1} and {filled}. Ask for both.")
    below = np.count_nonzero(band_n < filled)
    sorted_kn = np.sort(energy_kn, axis=1)
    top_k = sorted_kn[:, below - 1] if filled else np.full(len(sorted_kn), -np.inf)
    return top_k, sorted_kn[:, below]


def find_gap(
    kpts: Array,
    energy_kn: Array,
    band_n: Array,
    filled: Filled,
    direct: bool,
    favour_k: Array | float = 0.0,
) -> Gap:
    """A point counts as an edge unless another goes beyond it by more than its `favour_k`."""
    top_k, bottom_k = edges(energy_kn, band_n, filled)
    v = int((top_k + favour_k).argmax())
    c = int((bottom_k - favour_k).argmin())
    nearest = int((bottom_k - top_k - favour_k).argmin())
    if direct or bottom_k[nearest] - top_k[nearest] < bottom_k[c] - top_k[v] + 1e-6:
        v = c = nearest
    return Gap(float(bottom_k[c] - top_k[v]), tuple(kpts[v].tolist()), tuple(kpts[c].tolist()))


def against_vacuum(
    energy_kn: Array, band_n: Array, filled: Filled, vacuum_levels: Sequence[float] | None
) -> Array:
    """The valence top and the conduction bottom, from the vacuum below and above: [side, edge]."""
    if vacuum_levels is None:
        raise GwaseError("Only a layer with its potentials has vacuum levels.")
    top_k, bottom_k = edges(energy_kn, band_n, filled)
    return np.array([top_k.max(), bottom_k.min()]) - np.array(vacuum_levels)[:, None]
