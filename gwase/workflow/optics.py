"""What is observed of the BSE's solutions: excitons, their shape, and the dielectric function."""

from dataclasses import dataclass, replace

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.bse import analysis, gyration
from gwase.bse.lineshape import Line
from gwase.bse.oscillators import Oscillators, Probed, from_dipoles, of_parts, unresolved_peak
from gwase.bse.sources import GridSource
from gwase.bse.valleys import Valley
from gwase.bse.window import VALENCE, Window
from gwase.crystal.magnetic_group import gyration_axes
from gwase.crystal.multiplets import multiplets
from gwase.crystal.symmetry import Magnetism
from gwase.crystal.tensors import symmetrized_tensor
from gwase.errors import GwaseError
from gwase.workflow.bse_graph import BSEGraph
from gwase.workflow.exciton_report import NOT_POSITIVE
from gwase.workflow.stage import Runner, Specification
from gwase.workflow.stages.carriers import carriers_of
from gwase.workflow.stages.excitons import Solver
from gwase.workflow.stages.kernel import Spin
from gwase.workflow.stages.window import DividedCells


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
    window: Window
    polarized: Oscillators
    tensors: Oscillators | None
    solver: Solver | None  # None without the interaction
    plasma_cc: Array | None  # ω_p² of a metal's free carriers
    warnings: tuple[str, ...]
    gyration: Oscillators | None = None
    integrated: bool = False


@dataclass(frozen=True, eq=False)
class Optics:
    graph: BSEGraph
    run: Runner
    parts: DividedCells | None = None  # of the cells, if the spectrum is integrated over them

    @classmethod
    def of(cls, graph: BSEGraph, run: Runner, light: Light) -> "Optics":
        return cls(graph, run, graph.parts(run, light.integrate))

    def absorption(self, light: Light) -> Absorption:
        if any(self.graph.momentum):
            return self._longitudinal(light)
        if light.valley is not None:
            return self._in_a_valley(light, light.valley)
        found = self._interacting(light) if light.interaction else self._independent(light.unit_c)
        return replace(found, integrated=self.parts is not None)

    @property
    def window(self) -> Window:
        return self.run.get(self.graph.window(self.run))

    def electron_density(self, index: int, hole: Array, cells: Array) -> Array:
        """Around a hole, summed over the multiplet of an exciton, in arbitrary units."""
        window = self.window
        if (cells > window.grid.size).any() or index >= len(window):
            raise GwaseError(
                f"The {window.grid} grid holds {len(window)} excitons, which repeat after that "
                "many cells. Ask for less."
            )
        found = self.graph.excitons(self.run, index + 1).lowest(self.run, index + 1)
        labels = multiplets(found.energy_s)
        members_ts = found.forward_ts[:, labels == labels[index]]
        return analysis.electron_density(window, members_ts, hole, cells, self.run.team)

    def _independent(self, unit_c: Array) -> Absorption:
        """Without the electron-hole interaction."""
        window = self.window
        if self.parts is not None and self._dipoles().any():
            parts = self.run.get(self.parts)
            tensors = of_parts(parts, self._rotations)
            odd = gyration.of_parts(parts, self._axes) if self._gyrotropic else None
        else:
            tensors, odd = self._of_dipoles(window.energy_t, self._dipoles())
        found = self._absorption(tensors.along(unit_c), tensors, None, self.graph.window(self.run))
        return replace(found, gyration=odd)

    def _interacting(self, light: Light) -> Absorption:
        """Converged for these energies and this line.

        A recursion gives the `tensor` on demand, and always if that has an antisymmetric part.
        """
        run = self.run
        graph = self.graph
        unit_c = light.unit_c
        size = len(self.window)
        if not self._dipoles().any():
            return self._independent(unit_c)
        if self.parts is None and graph.solver(run, None) is Solver.DENSE:
            table = graph.excitons(run, size)
            found = table.lowest(run, size)
            tensors, odd = self._of_dipoles(found.energy_s, found.dipoles(self._dipoles()))
            absorption = self._absorption(tensors.along(unit_c), tensors, Solver.DENSE, table)
            return replace(absorption, gyration=odd)
        if self._gyrotropic:
            self._require_resonant()
        recursions = graph.recursions(run, self.parts)

        def recursion(direction_c: Array) -> tuple[Array, Array]:
            with run.team.stage("spectrum"):
                return recursions.along(run, direction_c).poles(light.energy_w, light.line)

        probed = Probed(
            recursion, self._rotations, recursions.hamiltonian.kernel.group(self.window).rotations
        )
        polarized = probed.along(unit_c)
        whole = probed.tensors() if light.tensor or self._gyrotropic else None
        odd = gyration.from_recursions(recursion, self._axes) if self._gyrotropic else None
        return replace(
            self._absorption(polarized, whole, Solver.ITERATIVE, recursions), gyration=odd
        )

    def _longitudinal(self, light: Light) -> Absorption:
        """The macroscopic ε(Q, ω) at the momentum of the window."""
        run = self.run
        window = self.window
        vector_c = window.momentum @ window.sampling.crystal.reciprocal
        unit_c = vector_c / np.linalg.norm(vector_c)
        if not (light.interaction and self._dipoles().any()):
            free = Oscillators(window.energy_t, np.square(abs(self._dipoles() @ unit_c)))
            return self._absorption(free, None, None, self.graph.window(run))
        recursions = self.graph.recursions(run)
        with run.team.stage("spectrum"):
            polarized = Oscillators(
                *recursions.along(run, unit_c).poles(light.energy_w, light.line)
            )
        return self._absorption(polarized, None, Solver.ITERATIVE, recursions)

    def _in_a_valley(self, light: Light, valley: Valley) -> Absorption:
        """With light that acts on one valley alone. The excitons still extend over both."""
        run = self.run
        unit_c = light.unit_c
        if not (light.interaction and self._dipoles().any()):
            square_t = valley.shares(self.window) * np.square(abs(self._dipoles() @ unit_c))
            free = Oscillators(self.window.energy_t, square_t)
            return self._absorption(free, None, None, self.graph.window(run))
        if self.graph.setup.magnetism is not Magnetism.NONE and self.graph.blocks.coupled:
            raise GwaseError("The spectrum of a valley in a magnet needs tda=True.")
        recursions = self.graph.recursions(run)
        with run.team.stage("spectrum"):
            parts = [
                x.poles(light.energy_w, light.line)
                for x in recursions.in_valley(run, unit_c, valley)
            ]
        polarized = Oscillators(*map(np.concatenate, zip(*parts)))
        return self._absorption(polarized, None, Solver.ITERATIVE, recursions)

    @property
    def _rotations(self) -> Array:
        return self.graph.setup.point_group

    @property
    def _axes(self) -> Array:
        return gyration_axes(self.graph.setup.space_group)

    @property
    def _gyrotropic(self) -> bool:
        return len(self._axes) > 0

    def _of_dipoles(
        self, pole_s: Array, dipole_sa: Array
    ) -> tuple[Oscillators, Oscillators | None]:
        """The symmetric and any antisymmetric part of ε."""
        odd = gyration.from_dipoles(pole_s, dipole_sa, self._axes) if self._gyrotropic else None
        return from_dipoles(pole_s, dipole_sa, self._rotations), odd

    def _require_resonant(self) -> None:
        """Beyond Tamm and Dancoff a recursion follows only real fields, and no circular ones."""
        if self.graph.blocks.coupled:
            raise GwaseError(
                'With tda=False, the spectrum of this magnet needs solver="dense", and no '
                "integrate=True. Set that, or tda=True."
            )

    def _dipoles(self) -> Array:
        """Light does not couple to triplets."""
        return self.run.get(self.graph.dipoles(self.run)) * (self.graph.spin is Spin.SINGLET)

    def _absorption(
        self,
        polarized: Oscillators,
        tensors: Oscillators | None,
        solver: Solver | None,
        source: Specification,
    ) -> Absorption:
        run = self.run
        window = self.window
        warnings = run.warnings(source)
        if solver is not None and (polarized.pole_s <= 0).any():
            warnings += (NOT_POSITIVE,)
        peak = unresolved_peak(window, run.get(self.graph.dipoles(run)))
        if peak is not None and self.parts is None:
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
        holes = window.sources[VALENCE]
        carriers = None
        if isinstance(holes, GridSource):
            carriers = carriers_of(run, self.graph.field, holes.bands, window.sampling)
        plasma_cc = (
            None if carriers is None else symmetrized_tensor(carriers.plasma_cc, self._rotations)
        )
        return Absorption(window, polarized, tensors, solver, plasma_cc, warnings)
