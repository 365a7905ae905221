"""A few bands at very many k-points, from shared bases that each cover a part of the zone."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from gwase.arrays import Array
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Operation, Symmetry
from gwase.crystal.zone.first_zone import shortest_vectors
from gwase.dft.eigen.shared_basis import SharedBasis
from gwase.dft.eigen.shared_channels import SharedChannels
from gwase.electrons.mean_fields.kohn_sham import KohnSham
from gwase.parallel.team import Team

R = TypeVar("R")

_REACH = 0.3  # of a basis, in 1/bohr, and as a share of the shortest reciprocal vector
# Of images that are equally near, the one furthest along this is taken. So a basis needs to span
# only one wedge around its centre.
_WEDGE_C = 1e-4 * np.array([0.83, 0.51, 0.23])
_LARGEST_BATCH = 64  # points for each worker, between two chances for the bases to grow


class _Place(NamedTuple):
    """The image of a point that lies next to the centre of a basis."""

    basis: int
    op: Operation
    k: Array
    distance: float


class ShirleyInterpolation:
    """The states of some `bands` at any k-points, from bases that are made and grown on demand.

    `centres` are lists of points at which a new basis may have its centre, the best list first.

    All points of a basis have the plane waves of its centre. So the levels are exact only there,
    and a valley at a symmetric point must get that point, whether or not symmetry is used.
    """

    def __init__(
        self, mean_field: KohnSham, group: Symmetry, bands: range, centres: list[Array], team: Team
    ) -> None:
        crystal = mean_field.crystal
        self._mean_field = mean_field
        self._group = group
        self._bands = bands
        self._team = team
        self._bases: list[SharedBasis | SharedChannels] = []
        self._centres = centres
        shortest = np.linalg.norm(crystal.reciprocal[crystal.periodic_i], axis=1).min()
        self._reach = _REACH * min(1.0, shortest)

    def map(self, reduce: Callable[[States], R], point_ki: Array) -> list[R]:
        """Apply `reduce` to the states at each point. All ranks call it, and get all results."""
        team = self._team
        places = [self._place(k) for k in point_ki]

        def one(index: int) -> tuple[R, States | None]:
            place = places[index]
            states, new = self._bases[place.basis].states(place.k, self._bands)
            return reduce(states.moved(place.op.inverse, point_ki[index])), new

        # The furthest first, since a basis that holds those holds the others.
        waiting = sorted(range(len(places)), key=lambda index: -round(places[index].distance, 9))
        found: dict[int, R] = {}
        share = 1
        while waiting:
            batch = waiting[: share * team.workers]
            waiting = waiting[len(batch) :]
            share = min(2 * share, _LARGEST_BATCH)
            for index, (found[index], new) in zip(batch, team.map(one, batch)):
                if new is not None:
                    self._learn(places[index].basis, new)
                    share = 1
        return [found[index] for index in range(len(places))]

    def _learn(self, number: int, states: States) -> None:
        self._bases[number] = self._team.once(lambda: self._bases[number].with_states(states))

    def _place(self, k: Array) -> _Place:
        """Place k in the oldest basis that reaches it, so that a valley lies within one basis.

        If none reaches it, a new basis is made.
        """
        for number, basis in enumerate(self._bases):
            place = self._beside(number, basis.centre, k)
            if place.distance <= self._reach:
                return place
        centre = self._centre_near(k)
        self._bases.append(
            self._team.once(
                lambda: self._mean_field.around(centre, self._bands.stop, self._reach, self._team)
            )
        )
        return self._beside(len(self._bases) - 1, centre, k)

    def _centre_near(self, k: Array) -> Array:
        for centre_ki in self._centres:
            distance_k = np.array([self._beside(0, x, k).distance for x in centre_ki])
            if distance_k.min() < self._reach / 2:
                return centre_ki[distance_k.round(9).argmin()]
        return k

    def _beside(self, number: int, centre: Array, k: Array) -> _Place:
        """The image of k that lies nearest to `centre`, as a place in basis `number`."""
        crystal = self._mean_field.crystal
        apart_gi = shortest_vectors(self._group.matrices @ k - centre, crystal)
        apart_gc = apart_gi @ crystal.reciprocal
        best = int(np.linalg.norm(apart_gc - _WEDGE_C, axis=1).round(12).argmin())
        distance = float(np.linalg.norm(apart_gc[best]))
        return _Place(number, self._group.operations[best], centre + apart_gi[best], distance)
