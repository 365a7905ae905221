"""The oscillators of a spectrum, from the transitions, from all excitons, or from recursions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse.blocks import Blocks
from gwase.bse.optics import gyration
from gwase.bse.optics.lineshape import Line
from gwase.bse.optics.oscillators import (
    Oscillators,
    Probed,
    from_dipoles,
    of_parts,
    unresolved_peak,
)
from gwase.bse.optics.sub_cells import SubCells
from gwase.bse.solvers.lanczos import Chain
from gwase.bse.solvers.lowest import Solver
from gwase.bse.solvers.solutions import NOT_POSITIVE, Solutions
from gwase.bse.transitions.valleys import Valley
from gwase.bse.transitions.window import TransitionWindow
from gwase.crystal.symmetry.operations import Magnetism
from gwase.errors import GwaseError
from gwase.parallel.team import Team
from gwase.storage.keys import point_name


@dataclass(frozen=True, eq=False)
class Light:
    """What a spectrum is asked for. The meanings are those of the parameters of `BSE.spectrum`."""

    energy_w: Array
    line: Line
    unit_c: Array
    interaction: bool
    tensor: bool
    valley: Valley | None
    integrate: bool | None


@dataclass(frozen=True, eq=False)
class Absorption:
    """The oscillators of one spectrum.

    `polarized` has them for the polarisation that was asked for. `tensors` and `gyration` have the
    symmetric and the antisymmetric part of ε, where those were computed. `integrated` says that the
    cells of the grid were divided.
    """

    window: TransitionWindow
    polarized: Oscillators
    tensors: Oscillators | None = None
    gyration: Oscillators | None = None
    solver: Solver | None = None  # None without the interaction
    plasma_cc: Array | None = None  # ω_p² of a metal's free carriers
    warnings: tuple[str, ...] = ()
    integrated: bool = False


class Interacting(Protocol):
    """The Hamiltonian of the pairs, as a spectrum needs it."""

    def all_excitons(self) -> Solutions | None:
        """Return all eigenstates, or None if Lanczos recursions are the cheaper way."""
        ...

    def chain(self, name: str, start: Callable[[], Array]) -> Chain:
        """Return the recursion from a start vector, resumed where that of this name stopped."""
        ...

    def rotations(self) -> Array:
        """Return the rotations that leave the Hamiltonian unchanged."""
        ...


@dataclass(frozen=True, eq=False)
class Absorber:
    """Computes the oscillators of a spectrum from the transitions of a window.

    `parts` are the divided cells of the grid, if the spectrum is integrated over them. The crystal
    has the point group `rotation_gcc`, and may be gyrotropic about the `axis_xc`.
    """

    window: TransitionWindow
    dipole_ta: Array
    parts: SubCells | None
    pairs: Interacting
    blocks: Blocks
    rotation_gcc: Array
    axis_xc: Array
    team: Team

    def __call__(self, light: Light) -> Absorption:
        interacts = light.interaction and bool(self.dipole_ta.any())
        if self.window.momentum.any() or light.valley is not None:
            return self._polarized(light, interacts)
        return self._interacting(light) if interacts else self._independent(light.unit_c)

    def _independent(self, unit_c: Array) -> Absorption:
        if self.parts is None:
            return self._of_dipoles(self.window.energy_t, self.dipole_ta, unit_c)
        tensors = of_parts(self.parts, self.rotation_gcc)
        odd = gyration.of_parts(self.parts, self.axis_xc) if len(self.axis_xc) else None
        return Absorption(self.window, tensors.along(unit_c), tensors, odd)

    def _interacting(self, light: Light) -> Absorption:
        """Return the oscillators with the interaction, from all excitons or from recursions.

        Recursions give the tensor on demand, and always if it has an antisymmetric part.
        """
        if self.parts is None and (found := self.pairs.all_excitons()):
            dipole_sa = found.dipoles(self.dipole_ta)
            of_excitons = self._of_dipoles(found.energy_s, dipole_sa, light.unit_c)
            return replace(of_excitons, solver=Solver.DENSE)

        gyrotropic = len(self.axis_xc) > 0
        if gyrotropic and self.blocks.coupled:  # a recursion then follows no circular field
            raise GwaseError(
                'With tda=False, the spectrum of this magnet needs solver="dense", and no '
                "integrate=True. Set that, or tda=True."
            )
        recursion = partial(self._along, light)
        probed = Probed(recursion, self.rotation_gcc, self.pairs.rotations())
        polarized = probed.along(light.unit_c)
        whole = probed.tensors() if light.tensor or gyrotropic else None
        odd = gyration.from_recursions(recursion, self.axis_xc) if gyrotropic else None
        return Absorption(self.window, polarized, whole, odd, Solver.ITERATIVE)

    def _polarized(self, light: Light, interacts: bool) -> Absorption:
        """Return the oscillators along the momentum of the window, or those of one valley.

        In the second case light acts on that valley alone, while the excitons still extend over
        both.
        """
        window = self.window
        unit_c, valley = light.unit_c, light.valley
        if window.momentum.any():
            vector_c = window.momentum @ window.sampling.crystal.reciprocal
            unit_c, valley = vector_c / np.linalg.norm(vector_c), None
        if not interacts:
            square_t = np.square(abs(self.dipole_ta @ unit_c))
            square_t = square_t if valley is None else valley.shares(window) * square_t
            return Absorption(window, Oscillators(window.energy_t, square_t))
        if valley is None:
            return Absorption(
                window, Oscillators(*self._along(light, unit_c)), solver=Solver.ITERATIVE
            )
        if window.mean_field.symmetry.magnetism is not Magnetism.NONE and self.blocks.coupled:
            raise GwaseError("The spectrum of a valley in a magnet needs tda=True.")
        name = point_name(np.array([unit_c.real, unit_c.imag, valley.k]))
        starts = enumerate(valley.starts(window, self.dipole_ta, unit_c))
        parts = [self._poles(light, f"{name}-{x}", start.copy) for x, start in starts]
        polarized = Oscillators(*map(np.concatenate, zip(*parts)))
        return Absorption(window, polarized, solver=Solver.ITERATIVE)

    def _along(self, light: Light, unit_c: Array) -> tuple[Array, Array]:
        def start() -> Array:
            return self.dipole_ta @ unit_c if self.parts is None else self.parts.dipoles(unit_c)

        return self._poles(light, point_name(unit_c), start)

    def _poles(self, light: Light, name: str, start: Callable[[], Array]) -> tuple[Array, Array]:
        """The poles and weights of one recursion, converged for these energies and this line."""
        with self.team.stage("spectrum"):
            return self.pairs.chain(name, start).poles(light.energy_w, light.line)

    def _of_dipoles(self, pole_s: Array, dipole_sa: Array, unit_c: Array) -> Absorption:
        odd = gyration.from_dipoles(pole_s, dipole_sa, self.axis_xc) if len(self.axis_xc) else None
        tensors = from_dipoles(pole_s, dipole_sa, self.rotation_gcc)
        return Absorption(self.window, tensors.along(unit_c), tensors, odd)


def sampling_warnings(found: Absorption, dipole_ta: Array) -> tuple[str, ...]:
    """Return the warnings about a spectrum that come from its grid or its patch."""
    window = found.window
    warnings: tuple[str, ...] = ()
    if found.solver is not None and (found.polarized.pole_s <= 0).any():
        warnings += (NOT_POSITIVE,)
    peak = unresolved_peak(window, dipole_ta)
    if peak is not None and not found.integrated:
        warnings += (
            "The grid has a point where the mean-field gap is too small for its spacing, so "
            f"the peak near {peak * Hartree:.1f} eV is too high. Shift it: "
            'kpts={"size": ..., "shift": (0.5, 0.5, 0.5)}.',
        )
    if window.is_patch:
        warnings += (
            "A patch holds only the transitions near the edge. This spectrum lacks those above "
            f"{window.gap_k.max() * Hartree:.2f} eV, and ε₁ their part. Leave out the window "
            "of kpts.",
        )
    return warnings
