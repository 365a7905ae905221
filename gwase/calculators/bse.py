"""The Bethe-Salpeter equation."""

import os
import tempfile
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.bse import analysis
from gwase.bse.lineshape import SHAPES, broadened
from gwase.calculators.base import Chained, Key, computes
from gwase.calculators.bse_stages import PairStages
from gwase.calculators.gw import GW
from gwase.calculators.gw_stages import Stages
from gwase.crystal.kpoints import Stars
from gwase.crystal.tensors import tensor_directions
from gwase.errors import GwaseError
from gwase.inputs import keywords, values
from gwase.inputs.setup import grid_settings
from gwase.results import BandStructure, Excitons, Spectrum
from gwase.results.base import write_text
from gwase.screening.optical_limit import free_carriers
from gwase.workflow.plan import Plan

_SAME_LEVEL = 1e-4 / Hartree


class BSE(Chained):
    """Excitons and spectra on a GW calculator, or on a default one. docs/reference.md lists the keywords."""

    _role = "bse"
    _keywords = keywords.BSE
    default_parameters = keywords.defaults(keywords.BSE)

    def __init__(self, gw: Any = None, **kwargs: Any) -> None:
        self.gw = gw if isinstance(gw, GW) else GW(gw)
        self.dft = self.gw.dft
        super().__init__(**kwargs)
        if gw is not None and not isinstance(gw, Chained):
            self._atoms.calc = self

    @computes
    def excitons(self, count: int | None = 20) -> Excitons:
        """The lowest `count` excitons, or all for None."""
        count = values.parse("count", count, values.optional(values.integer(1, 10**9)))
        run = self._run()
        window, warnings = run.window()
        count = min(count or len(window), len(window))
        found, dipole_ta = run.solutions(count), self._dipoles(run)
        forward_ts, scale = found.forward_ts[:, :count], np.sqrt(run.setup.filling.capacity / len(run.grid))
        if found.energy_s[0] <= 0:
            warnings = [
                *warnings,
                "The lowest exciton has no positive energy: the gap is too small for this grid, "
                "or the crystal is unstable.",
            ]
        first, hole_skn, electron_skn = analysis.band_weights(window, forward_ts)
        singlet_s = np.full(count, float(self.parameters["spin"] == "singlet"))
        if run.setup.spinors == 2:
            singlet_s = analysis.singlet_weights(window, forward_ts, self._team)
        return Excitons(
            energies=found.energy_s[:count] * Hartree,
            gap=float(window.energy_t.min() * Hartree),
            dipoles=found.dipoles(dipole_ta)[:count] * scale * Bohr,
            singlet_weights=singlet_s,
            hole_weights=hole_skn,
            electron_weights=electron_skn,
            bands=first + np.arange(hole_skn.shape[2]),
            grid_size=run.grid.size,
            grid_shift=run.grid.shift,
            volume=run.setup.crystal.volume * Bohr**3,
            spinors=run.setup.spinors,
            typical_strength=float(
                2 / 3 * scale**2 * np.max(window.energy_t * np.square(abs(run.dipoles())).sum(axis=1))
            ),
            **self._about(warnings),
        )

    @computes
    def spectrum(
        self,
        energies: Any = None,
        broadening: float = 0.15,
        polarization: Any = (1, 0, 0),
        interaction: bool = True,
        shape: str = "gaussian",
        tensor: bool = False,
        drude: float | None = None,
    ) -> Spectrum:
        """ε(ω) for a Cartesian polarisation, which is complex for circular light.

        `broadening` is the standard deviation of a "gaussian", or the half-width of a "lorentzian".
        `tensor` solves for all polarisations, and `drude` adds a metal's intraband term with that damping.
        """
        energy_w = (
            np.linspace(0.01, 10, 1000) if energies is None else values.parse("energies", energies, values.energies)
        )
        broadening = values.parse("broadening", broadening, values.energy(1e-4, 10))
        unit_c, shape = (
            values.parse("polarization", polarization, values.polarization),
            values.parse("shape", shape, values.choice(*SHAPES)),
        )
        drude = values.parse("drude", drude, values.optional(values.energy(1e-6, 10)))
        if drude is not None and not (energy_w.all() and self.dft._setup().filling.width):
            raise GwaseError("The Drude term needs a metal, with smearing, and energies other than zero.")
        run = self._run()
        (window, warnings), crystal, filling = run.window(), run.setup.crystal, run.setup.filling
        scale = 4 * np.pi * filling.capacity / (len(run.grid) * crystal.volume) * Hartree
        # Over 1/|r| in k a valence state turns into a conduction state; a grid step should be shorter.
        step = (8 * np.pi**3 / (len(run.grid) * crystal.volume)) ** (1 / 3)
        length_t = np.linalg.norm(run.dipoles(), axis=1)
        if length_t.max() * step > 2 and not filling.width:
            warnings = [
                *warnings,
                f"The grid has a point where the mean-field gap is too small for its spacing, so the peak near "
                f"{window.energy_t[length_t.argmax()] * Hartree:.1f} eV is too high. Shift it: "
                f'kpts={{"size": ..., "shift": (0.5, 0.5, 0.5)}}.',
            ]
        recursive = interaction and self.parameters["spin"] == "singlet" and not run.dense(None)
        if recursive:
            pole_s, square_s, tensor_s, square_scc = self._by_recursion(
                run, unit_c, energy_w, broadening, shape, tensor
            )
        else:
            pole_s, dipole_sa = window.energy_t, self._dipoles(run)
            if interaction and dipole_sa.any():
                found = run.solutions(len(window))
                pole_s, dipole_sa = found.energy_s, found.dipoles(dipole_sa)
            # Time reversal makes the tensor symmetric; what a shifted grid adds to that is sampling error.
            tensor_s, square_scc = pole_s, (dipole_sa[:, :, None] * dipole_sa[:, None].conj()).real
            square_s = ((square_scc @ unit_c) @ unit_c.conj()).real
        carriers = free_carriers(window.library, run.grid, self._team) if filling.width else None
        share_t = np.full(len(window), 1 / (np.pi * len(window)))
        return Spectrum(
            energies=energy_w,
            polarization=unit_c,
            broadening=broadening,
            shape=shape,
            poles=pole_s * Hartree,
            strengths=square_s * scale,
            tensor_poles=None if tensor_s is None else tensor_s * Hartree,
            tensor_strengths=None if square_scc is None else square_scc * scale,
            resolution=broadening if recursive else 0.0,
            joint_density=broadened(window.energy_t * Hartree, share_t, energy_w, broadening, shape).imag,
            valence_plasma_frequency=float(np.sqrt(4 * np.pi * filling.electrons / crystal.volume) * Hartree),
            drude_plasma_squared=None if carriers is None else carriers.plasma_cc * Hartree**2,
            drude_damping=None if carriers is None else drude,
            **self._about(warnings, interaction=bool(interaction)),
        )

    @computes
    def write_exciton_cube(
        self, path: str | os.PathLike[str], index: int = 0, hole: Any = None, cells: Any = None
    ) -> None:
        """The electron's density in 1/Å³ around a hole at a fractional position, by default near the last atom.

        Degenerate excitons are summed. `cells` is the size of the block shown, at most that of the grid.
        """
        from ase.io.cube import write_cube

        index, run = values.parse("index", index, values.integer(0)), self._run()
        window, crystal = run.window()[0], run.setup.crystal
        # Off the nucleus, where p and d states vanish.
        near = crystal.position_ai[-1] + np.array([0.7, 0.6, 0.5]) @ np.linalg.inv(crystal.cell)
        hole = near if hole is None else np.array(values.parse("hole", hole, values.triple(values.number())))
        cells = (
            np.minimum(run.grid.size, 6)
            if cells is None
            else np.array(values.parse("cells", cells, values.triple(values.integer(1))))
        )
        if (cells > run.grid.size).any() or index >= len(window):
            raise GwaseError(
                f"The {run.grid} grid holds {len(window)} excitons, which repeat after that many cells. Ask for less."
            )
        found = run.solutions(min(index + 12, len(window)))
        members = np.flatnonzero(abs(found.energy_s - found.energy_s[index]) < _SAME_LEVEL)
        shape = tuple(2 * int(reach) + 1 for reach in crystal.extent(np.sqrt(2 * run.setup.cutoff)))
        density = analysis.electron_density(window, found.forward_ts[:, members], hole, cells, shape, self._team)
        block, corner = self._atoms.copy(), (np.floor(hole) - cells // 2) @ self._atoms.cell.array
        block.wrap()
        block = block.repeat(cells.tolist())
        block.translate(corner)
        where = " ".join(f"{x:.4f}" for x in hole @ self._atoms.cell.array)
        density /= density.mean() * block.cell.volume
        with tempfile.TemporaryFile("w+") as text:  # ASE needs a real file
            write_cube(text, block, density, corner, f"Exciton {index}, hole at {where} Angstrom")
            text.seek(0)
            write_text(path, text.read())

    def band_structure(self, path: Any = None, **options: Any) -> BandStructure:
        """That of the GW calculator."""
        return self.gw.band_structure(self._bandpath if path is None else path, **options)

    def plan(self) -> Plan:
        run = PairStages(self, Stages(self.gw, self.gw.parameters, self.gw._basis(converged=False)))
        # Interpolation needs Σ as a matrix, and a scissor does not need it at all.
        sigma = 0.0 if self.parameters["scissor"] is not None else 1.0 if run.grid == run.gw.grid else 2.4
        return self.gw.plan().then(run.steps(), self._team, sigma)

    def _run(self) -> PairStages:
        return PairStages(self, self.gw._run())

    def _dipoles(self, run: PairStages) -> Array:
        """Light does not couple to triplets."""
        return run.dipoles() * (self.parameters["spin"] == "singlet")

    def _by_recursion(
        self, run: PairStages, unit_c: Array, energy_w: Array, broadening: float, shape: str, tensor: bool
    ) -> tuple[Array, Array, Array | None, Array | None]:
        def along(direction_c: Array) -> tuple[Array, Array]:
            length = float(np.linalg.norm(direction_c))
            pole_s, square_s = run.recursion(direction_c / length, energy_w / Hartree, broadening / Hartree, shape)
            return pole_s, square_s * length**2

        parts = [along(part_c) for part_c in (unit_c.real, unit_c.imag) if part_c.any()]
        pole_s, square_s = (np.concatenate(x) for x in zip(*parts))
        if not tensor:
            return pole_s, square_s, None, None
        directions, duals = zip(*tensor_directions(run.setup.symmetry))
        poles, squares = zip(*map(along, directions))
        square_scc = np.concatenate([np.multiply.outer(x_s, dual_cc) for x_s, dual_cc in zip(squares, duals)])
        return pole_s, square_s, np.concatenate(poles), square_scc

    def _source(self) -> Chained:
        return self.gw

    def _stars(self) -> Stars:
        return self.gw._stars()

    def _levels(self) -> tuple[float, Array]:
        return self.gw._levels()

    def _settings(self) -> Key:
        run = self._run()
        chosen = {"valence": run.valence, "conduction": run.conduction, "kpts": grid_settings(run.grid)}
        return self.gw._settings() | {
            "bse": self.parameters | chosen | {"kernel": "exact" if run.exact() else "factorized"}
        }
