"""The stages of the BSE for one set of resolved settings."""

from dataclasses import dataclass, replace

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.bse.cost import prefers_dense_solver
from gwase.bse.kernels.exchange import ActingField
from gwase.bse.optics.dipoles import Velocity
from gwase.bse.optics.sub_cells import COARSEST
from gwase.bse.solvers.lowest import Solver
from gwase.crystal.symmetry.operations import Magnetism
from gwase.errors import GwaseError
from gwase.inputs.values import MOST_KPOINTS
from gwase.workflow.bse.fine_grid import FineStates, spare_bands
from gwase.workflow.bse.kernel import HamiltonianSettings, KernelStage, Spin
from gwase.workflow.bse.patch import PatchWindow
from gwase.workflow.bse.settings import BSESettings
from gwase.workflow.bse.solutions import ExcitonTable, Recursions
from gwase.workflow.bse.transitions import (
    ChannelPairs,
    DividedCells,
    Selection,
    TransitionStage,
    WindowStage,
    transition_dipoles,
)
from gwase.workflow.dft.points import Metallicity, channel_bands
from gwase.workflow.gw.corrections import GridCorrections
from gwase.workflow.stage import Runner
from gwase.workflow.valleys import EdgeBands, ScanStage

# In 1/bohr. A coarser grid is solved whole, and a patch of it has the very same states and levels.
_FINE_SPACING = 0.05
_OPENING = 2 / Hartree  # by which GW may widen the range of the gaps
_BAND_REACH = (0.1 / Hartree, 1 / Hartree)  # from the edges, of the bands of a patch by default
_COVER = 2  # more bands of the merged list, for the points at which it was not looked at
_PATCH_NEEDS_TDA = "A window in kpts and an accuracy need tda=True."


@dataclass(frozen=True, eq=False)
class BSEGraph(BSESettings):
    """Builds the stages of the BSE for its settings.

    Its methods take the runner, since the settings of a stage may depend on an earlier output.
    """

    def as_solved(self, run: Runner) -> "BSEGraph":
        """Return the graph with the bands and kernel that a patch has chosen, for `settings`."""
        if self.depth is None:
            return self
        window = self.window(run)
        counts = {}
        if isinstance(window, PatchWindow) and self.setup.channels == 1:
            counts = {"valence": window.valence, "conduction": window.conduction}
        on_a_patch = _is_a_patch(window, run)
        return replace(self, parameters={**self.parameters, **counts}, on_a_patch=on_a_patch)

    def window(self, run: Runner) -> TransitionStage:
        """Return the stage of the transitions, with states on a patch or on the whole grid."""
        if self.searched is not None:
            return PatchWindow(self.edge_bands(run), self.grid, *self.searched, self.selection)
        if self.depth is None and not any(self.momentum):
            return self._on_the_whole_grid(run, None)
        self.require_an_insulator(run)
        fine = self.setup.sampling(self.grid).spacing < _FINE_SPACING
        if (
            self.depth is None
            or not fine
            or self.depth > np.ptp(run.get(self._scan(run)).gap_k) + _OPENING
        ):
            return self._on_the_whole_grid(run, self.selection)
        bands = self.edge_bands(run)
        near = run.get(bands.scan).bands_within(float(np.clip(self.depth, *_BAND_REACH)))
        valence = self.parameters["valence"] or min(near[0], bands.valence)
        conduction = self.parameters["conduction"] or min(near[1], bands.conduction)
        return PatchWindow(bands, self.grid, valence, conduction, self.selection)

    def edge_bands(self, run: Runner) -> EdgeBands:
        """Return the stage of the bands of a patch, which are those within 1 eV of the edges.

        A patch that the user sets may ask for more. A collinear magnet takes all that hold the
        window of each channel.
        """
        scissor = self.scissor
        if self.blocks.coupled:
            raise GwaseError(_PATCH_NEEDS_TDA)
        if not self.has_dipoles_on_a_patch:
            raise GwaseError(
                'The quasiparticles of a patch have no dipoles="momentum". Leave that out, or use '
                "a scissor."
            )
        scan = self._scan(run)
        valence, conduction = self._merged_counts(run)
        if self.setup.channels == 1:
            near = run.get(scan).bands_within(_BAND_REACH[1])
            own = self.searched is None and self.depth is not None
            valence = (own and self.parameters["valence"]) or min(near[0], valence)
            conduction = (own and self.parameters["conduction"]) or min(near[1], conduction)
        levels = self._corrections(run) if scissor is None else scissor
        return EdgeBands(scan, levels, valence, conduction, self.gw.precision, self.shift)

    def require_an_insulator(self, run: Runner) -> None:
        if run.get(Metallicity(self.field)).metal:
            raise GwaseError(
                "A metal has no bound excitons. Leave out accuracy, momentum and the window of "
                "kpts."
            )

    def _corrections(self, run: Runner) -> GridCorrections:
        """Return the stage of the GW corrections for a patch, the same as for a whole fine grid."""
        valence, conduction = self._merged_counts(run)
        spare = spare_bands(self.setup, metal=False, scissor=False)
        filled = self.setup.filling.bands
        used = range(filled - valence, filled + conduction)
        solved = range(max(0, used.start - spare), self._fine_bands(conduction, metal=False))
        return GridCorrections.for_transitions(self.gw.sigma, used, solved)

    def _fine_bands(self, conduction: int, metal: bool) -> int:
        """Return the number of bands up to the top of the window, with its spare bands.

        An insulator has only those spare bands that lie within the sums of GW.
        """
        needed = self.setup.filling.bands + conduction
        count = needed + spare_bands(self.setup, metal, self.scissor is not None)
        return count if metal else max(needed, min(count, self.gw.basis.nbands))

    def _scan(self, run: Runner) -> ScanStage:
        if self.setup.system is None:
            raise GwaseError(
                "Patches need states at any k-point, which BerkeleyGW's files do not give. Start "
                "from DFT or DFT.from_espresso."
            )
        spin_change = int(self.spin is Spin.TRIPLET) if self.setup.channels == 2 else None
        return ScanStage(self.field, self._corrections(run).stop + 1, spin_change)

    def _on_the_whole_grid(self, run: Runner, selection: Selection | None) -> WindowStage:
        if len(self.grid) > MOST_KPOINTS:
            raise GwaseError(
                f"The window of kpts covers the whole {self.grid} grid. Lower it: it is in eV."
            )
        gw = self.gw
        scissor = self.scissor
        metal = run.get(Metallicity(self.field)).metal
        valence, conduction = self._merged_counts(run)
        gw_bands = gw.one_shot.screening.bands.on(self.field)
        same_states = self.grid == gw_bands.grid and gw_bands.spinors == self.setup.spinors
        states = FineStates(
            dft=self.field,
            grid=self.grid,
            nbands=self._fine_bands(conduction, metal),
            precision=gw.precision,
            chosen_by=gw.chosen_by,
            reusable=gw_bands if same_states else None,
            check_later_stages=self.require_memory,
        )
        levels = gw.sigma if scissor is None else scissor
        pairs = ChannelPairs(self.valence, self.conduction, int(self.spin is Spin.TRIPLET))
        split = self.setup.channels == 2
        counts = (valence, conduction)
        return WindowStage(states, levels, *counts, selection, pairs if split else None, self.shift)

    def _merged_counts(self, run: Runner) -> tuple[int, int]:
        """Return the numbers of valence and conduction bands that hold those of each channel."""
        setup = self.setup
        if setup.channels == 1:
            return self.valence, self.conduction
        filled = setup.filling.bands
        fermi = run.get(Metallicity(self.field)).filling.fermi
        count = filled // 2 + self.conduction
        while True:
            found = channel_bands(run, self.field, setup.stars.irreducible_pi, count)
            needed = int((found.energy_skn < fermi).sum(axis=2).max()) + self.conduction
            if needed <= count:
                break
            count = needed
        span = found.around(fermi, self.valence, self.conduction)
        most = self.gw.basis.nbands if self.scissor is None else span.stop + _COVER
        stop = max(span.stop, min(span.stop + _COVER, most))
        return min(filled, filled - span.start + _COVER), stop - filled

    def dipoles(self, run: Runner) -> Array:
        return transition_dipoles(run, self.window(run), Velocity(self.parameters["dipoles"]))

    def hamiltonian(
        self, run: Runner, field: ActingField = ActingField.WHOLE
    ) -> HamiltonianSettings:
        """Return the settings of the electron-hole Hamiltonian, with the stage of its kernel."""
        window = self.window(run)
        on_patch = _is_a_patch(window, run)
        if on_patch and self.blocks.coupled:
            raise GwaseError(_PATCH_NEEDS_TDA)
        exact = self.parameters["kernel"] == "exact" if on_patch else self.exact
        kernel = KernelStage(
            static_screening=self.gw.screening.static_part,
            average=self.gw.sigma.average,
            digest=run.get(window).digest,
            nbands=window.nbands,
            grid=self.grid,
            blocks=self.blocks,
            tolerance=None if exact else self.parameters["kernel_tolerance"],
            window=window,
            screening=self.gw.screening,
            on_patch=on_patch,
        )
        return HamiltonianSettings(kernel, window, self.spin, self.parameters["direct"], field)

    def solver(self, run: Runner, count: int | None) -> Solver:
        """Choose the solver for the lowest `count` excitons, or with None for a spectrum."""
        size = len(run.get(self.window(run)))
        if self.parameters["solver"] == "auto":
            dense = prefers_dense_solver(size, count, self.blocks, self.exact and not self.depth)
        else:  # an iteration needs room for a few times as many vectors as it finds
            dense = self.parameters["solver"] == "dense" or (count or 0) > size // 3
        return Solver.DENSE if dense else Solver.ITERATIVE

    def excitons(self, run: Runner, count: int) -> ExcitonTable:
        """Return the table of excitons, with the solver that suits this `count`."""
        if self.blocks.coupled and any(self.momentum):
            raise GwaseError("Excitons with a momentum need tda=True.")
        return ExcitonTable(self.hamiltonian(run), self.solver(run, count))

    def parts(self, run: Runner, integrate: bool | None) -> DividedCells | None:
        """Return the stage of the divided cells of a spectrum, or None for a plain sum.

        With `integrate=None` the cells are divided if that is possible and `integrates_by_default`
        holds.
        """
        possible = self._can_be_integrated and self.setup.sampling(self.grid).spacing <= COARSEST
        if integrate and not possible:
            raise GwaseError(
                "integrate=True needs states from a Hamiltonian, on a whole grid without a "
                f"momentum, whose steps are below {COARSEST / Bohr:.2f}/Å. Leave it out, or raise "
                "kpts."
            )
        if not (possible and self.integrates_by_default if integrate is None else integrate):
            return None
        window = self.window(run)
        assert isinstance(window, WindowStage)
        return DividedCells(window, Velocity(self.parameters["dipoles"]))

    def recursions(self, run: Runner, parts: DividedCells | None = None) -> Recursions:
        """Return the Lanczos recursions of a spectrum, on any divided cells."""
        if self.blocks.coupled and self.parameters["direct"] and any(self.momentum):
            raise GwaseError("A spectrum with a momentum needs tda=True, or else direct=False.")
        self._require_reciprocity()
        field = ActingField.LOCAL if any(self.momentum) else ActingField.WHOLE
        return Recursions(self.hamiltonian(run, field), Velocity(self.parameters["dipoles"]), parts)

    def _require_reciprocity(self) -> None:
        """Refuse a momentum in a non-collinear magnet where Q and -Q may differ.

        A spectrum takes the de-excitations at Q to be the excitations there, time-reversed.
        """
        momentum = np.array(self.momentum)
        if self.setup.magnetism is not Magnetism.NONCOLLINEAR or not momentum.any():
            return
        reversed_g = abs(self.setup.symmetry.matrices @ momentum + momentum).max(axis=1) < 1e-7
        if self.blocks.coupled or not reversed_g.any():
            raise GwaseError(
                "In a magnet with soc=True, a spectrum with a momentum needs tda=True, and a "
                "symmetry that reverses the momentum. Use excitons(), or soc=False."
            )


def _is_a_patch(window: TransitionStage, run: Runner) -> bool:
    """Return whether a window takes the kernel of a patch.

    Its states may be solved only on the patch, or be a selection from a whole grid.
    """
    return isinstance(window, PatchWindow) or run.get(window).is_patch
