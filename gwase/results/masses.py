"""Effective masses from the points of a path, in Hartree atomic units."""

from dataclasses import dataclass

import numpy as np

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplets
from gwase.errors import GwaseError

_WORST_FIT = 0.1  # of the range of the energies. A straight line misses a parabola by 0.19.
_LEAST_PARABOLIC = 0.1  # the share of E in E (1 + αE) at the first step


@dataclass(frozen=True, eq=False)
class StraightLine:
    """Some points of a path, and their distance along it from the one where the mass is taken."""

    index_j: Array
    x_j: Array

    def mass(self, energy_kn: Array, band: int, k: Array) -> float:
        """1/(d²E/dk²) at the fractional point k, of one of the bands along the whole path."""
        energy_jn = energy_kn[self.index_j]
        energy_j = energy_jn[:, band] - self._kink(energy_jn, band)
        # Where k is its own negative, time reversal makes the bands even.
        powers = [2, 0] if np.allclose(2 * k, np.rint(2 * k)) else [2, 1, 0]
        design_jx = self.x_j[:, None] ** powers
        fit_x = np.linalg.lstsq(design_jx, energy_j)[0]
        if abs(design_jx @ fit_x - energy_j).max() > _WORST_FIT * np.ptp(energy_j):
            return self._kane_mass(energy_j)
        return float(0.5 / fit_x[0])

    def _kane_mass(self, energy_j: Array) -> float:
        """From k²/2m = E (1 + αE), by which a band at a narrow gap leaves its parabola."""
        centre, nearest = np.argsort(abs(self.x_j))[:2]
        rise_j = energy_j - energy_j[centre]
        mass = np.linalg.lstsq(rise_j[:, None] ** [1, 2], self.x_j**2 / 2)[0][0]
        is_an_edge = (rise_j >= 0).all() or (rise_j <= 0).all()
        share = (
            mass * rise_j[nearest] / (self.x_j[nearest] ** 2 / 2)
        )  # 1 in a parabola, 0 in a cone
        if not (is_an_edge and _LEAST_PARABOLIC < share < 1):
            raise GwaseError(
                "The band is no parabola over these points of the path, so they give no mass. Use "
                "a shorter or a denser path there."
            )
        return float(mass)

    def _kink(self, energy_jn: Array, band: int) -> Array:
        """The term b|k| by which a band leaves its multiplet, if that leads, as Rashba's does."""
        label_n = multiplets(energy_jn[abs(self.x_j).argmin()])
        apart_j = energy_jn[:, band] - energy_jn[:, label_n == label_n[band]].mean(axis=1)
        distance_j = abs(self.x_j)
        linear, quadratic = np.linalg.lstsq(distance_j[:, None] ** [1, 2], apart_j)[0]
        first_step = np.sort(distance_j)[1]
        return linear * distance_j * (abs(linear) > abs(quadratic) * first_step)


def straight_line(
    kpt_kc: Array, start: int, points: int, target_c: Array | None
) -> StraightLine | None:
    """On both sides of `start` if the path allows, and toward the target if there is one."""
    for step_j in (np.arange(1 - points, points), np.arange(points), -np.arange(points)):
        index_j = start + step_j
        if index_j.min() < 0 or index_j.max() >= len(kpt_kc):
            continue
        line_jc = kpt_kc[index_j] - kpt_kc[start]
        axis_c = line_jc[-1] if target_c is None else target_c - kpt_kc[start]
        axis_c = axis_c / max(np.linalg.norm(axis_c), 1e-12)
        x_j = line_jc @ axis_c
        straight = np.allclose(np.outer(x_j, axis_c), line_jc, atol=1e-8)
        if straight and (abs(np.diff(x_j)) > 1e-9).all():
            return StraightLine(index_j, x_j)
    return None
