"""What the results along a path through the zone share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from ase.dft.kpoints import BandPath, parse_path_string

from gwase.arrays import Array
from gwase.results.base import Result
from gwase.results.plots import bands as band_plot
from gwase.results.plots import plotting

Point = str | Sequence[float]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OnPath(Result):
    """`labels` has pymatgen's own name for each point of one of its paths."""

    cell: Array
    kpts: Array
    route: str
    special_points: Mapping[str, Sequence[float]]
    labels: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def path(self) -> BandPath:
        """The k-points, as ASE's BandPath."""
        return BandPath(
            self.cell,
            kpts=self.kpts.copy(),
            special_points=dict(self.special_points),
            path=self.route,
        )

    def get_labels(self, eps: float = 1e-5) -> tuple[Array, Array, list[str]]:
        """The distance along the path, and that and the name of each special point.

        The steps may be uneven.

        Args:
            eps: how near, in fractional coordinates, a point must be to a special one
        """
        sections = [section for section in parse_path_string(self.route) if section]
        routed = {name for section in sections for name in section}
        names = {
            k: x
            for x in sorted(self.special_points, key=routed.__contains__)
            for k in self._matches(x, eps)
        }
        step_k = np.linalg.norm(np.diff(self._cartesian(), axis=0), axis=1)
        for before, after in pairwise(sections):
            step_k[
                [k for k in self._matches(before[-1], eps) if k + 1 in self._matches(after[0], eps)]
            ] = 0
        x_k = np.append(0, np.cumsum(step_k))
        special = sorted(names)
        return x_k, x_k[special], [names[k] for k in special]

    def _axis(self) -> band_plot.PathAxis:
        x_k, ticks, names = self.get_labels()
        jump_k = (np.diff(x_k) < 1e-9) & (abs(np.diff(self.kpts, axis=0)).max(axis=1) > 1e-9)
        labels = list(map(self._label, names))
        return band_plot.PathAxis(x_k, np.flatnonzero(jump_k) + 1, ticks, labels)

    def _label(self, name: str) -> str:
        """For an axis."""
        own = self.labels.get(name)
        if own is None or name == "G":
            return plotting.point_label(name)
        return plotting.pymatgen_label(own)

    def _cartesian(self) -> Array:
        """The k-points in 1/Å."""
        return self.kpts @ np.linalg.inv(self.cell).T * 2 * np.pi

    def _matches(self, point: Point, eps: float = 1e-6) -> list[int]:
        k: Any = point
        if isinstance(point, str):
            theirs = {label: self.special_points[name] for name, label in self.labels.items()}
            k = {**theirs, **self.special_points}.get(point, [np.inf] * 3)
        return np.flatnonzero(abs(self.kpts - np.array(k)).max(axis=1) < eps).tolist()
