"""One-shot GW."""

from dataclasses import fields
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.calculators.base import Chained, Key, computes
from gwase.calculators.dft import DFT
from gwase.calculators.gw_bands import direct_corrections, fermi_level, interpolation, lost_weight_report
from gwase.calculators.gw_stages import Basis, Stages
from gwase.calculators.paths import along_path, band_range, path_of
from gwase.crystal.kpoints import Stars
from gwase.crystal.states import States
from gwase.errors import GwaseError
from gwase.inputs import keywords, values
from gwase.inputs.setup import grid_settings
from gwase.inputs.structure import as_grid
from gwase.results import BandStructure, Convergence, Quasiparticles, SelfEnergyMatrix, SpectralFunction
from gwase.results.bands import mid_gap
from gwase.results.base import point_text
from gwase.sigma.interpolation import is_reordered
from gwase.sigma.quasiparticles import Levels, hermitian, point_name
from gwase.workflow.plan import Plan, gw_steps

_SCREENING_CUTOFF = 110 / Hartree


class GW(Chained):
    """G0W0 on a DFT calculator, or on a default one. docs/reference.md lists the keywords."""

    _role = "gw"
    _keywords = keywords.GW
    default_parameters = keywords.defaults(keywords.GW)

    def __init__(self, dft: Any = None, **kwargs: Any) -> None:
        self.dft = dft if isinstance(dft, DFT) else DFT(dft)
        super().__init__(**kwargs)
        if dft is not None and dft is not self.dft:
            self._atoms.calc = self

    @computes
    def quasiparticles(self, kpts: Any = None, bands: Any = None, dyson: bool = False) -> Quasiparticles:
        """Diagonal Σ at any k-points; by default the irreducible ones, for the bands near the gap.

        The energies are linearised with Z or, with `dyson`, solve E = ε + Σ(E) - V_xc.
        """
        point_ki = None if kpts is None else values.parse("kpts", kpts, values.points)
        band_n, dyson = self._bands(bands), values.parse("dyson", dyson, values.flag)
        return self._quasiparticles(self._run(), point_ki, band_n, dyson)

    @computes
    def self_energy_matrix(
        self, kpt: Any, bands: Any = None, energies: str = "hermitized", dyson: bool = False
    ) -> SelfEnergyMatrix:
        """Σ_nm at the mean-field energy of the "row", of the "column", or "hermitized" as the mean of the two.

        With `dyson`, it is iterated until energies and states are those that `diagonalize()` returns.
        """
        energies = values.parse("energies", energies, values.choice("hermitized", "row", "column"))
        if dyson and energies != "hermitized":
            raise GwaseError('Dyson\'s equation is iterated with energies="hermitized" only.')
        run, states = self._one_point(kpt, bands, "The self-energy matrix")
        solver = run.solver(states.energy_n, (6.0 if dyson else 1.0) / Hartree)
        with self._team.stage("self-energy"):
            found = solver.dyson_matrices(states) if dyson else next(solver.levels([states], matrix=True))[2]
        rows_nn = found.correlation_nn
        return SelfEnergyMatrix(
            kpt=states.k,
            bands=found.band_n,
            mean_field=found.mean_field_n * Hartree,
            vxc=hermitian(found.vxc_nn.astype(complex)) * Hartree,
            exchange=hermitian(found.exchange_nn) * Hartree,
            correlation={"row": rows_nn, "column": rows_nn.conj().T, "hermitized": hermitian(rows_nn)}[energies]
            * Hartree,
            **self._about(energies=energies, dyson=bool(dyson)),
        )

    @computes
    def spectral_function(
        self, kpt: Any, bands: Any = None, energies: Any = None, broadening: float = 0.05
    ) -> SpectralFunction:
        """The complex Σ(ω) and A(ω); by default from 25 eV below the Fermi level to 25 eV above."""
        if self.parameters["frequency"] != "contour-deformation":
            raise GwaseError(
                'A spectral function needs the full frequency dependence. Use frequency="contour-deformation".'
            )
        broadening = values.parse("broadening", broadening, values.energy(1e-6, 10))
        energies = self.dft.get_fermi_level() + np.linspace(-25, 25, 1001) if energies is None else energies
        energy_w = values.parse("energies", energies, values.energies)
        run, states = self._one_point(kpt, bands, "A spectral function")
        solver = run.solver(energy_w / Hartree, 0.0)
        with self._team.stage("self-energy"):
            static_n, correlation_nw = solver.scan(states, energy_w / Hartree)
        return SpectralFunction(
            kpt=states.k,
            bands=states.band_n,
            energies=energy_w,
            mean_field=states.energy_n * Hartree,
            static=static_n * Hartree,
            correlation=correlation_nw * Hartree,
            broadening=broadening,
            **self._about(),
        )

    @computes
    def band_structure(  # type: ignore[override]
        self,
        path: Any = None,
        off_diagonal: bool = False,
        bands: Any = None,
        npoints: int | None = None,
        direct: bool = False,
    ) -> BandStructure:
        """Corrections are interpolated from the grid, or with `direct` computed at each point of the path.

        `off_diagonal` lets the bands mix, as inverted ones need.
        """
        band_n, path = self._bands(bands), path_of(self, path, npoints)
        run, (start, stop), lost = self._run(), (int(band_n[0]), int(band_n[-1]) + 1), []
        if off_diagonal:
            run.require_spinor_sigma("off_diagonal=True")
        if direct:
            known = direct_corrections(run, run.setup.orbits(path.kpts).irreducible_pi, start, stop, off_diagonal)
        else:
            carry = interpolation(run, start, stop)

        def correct(states: States) -> States:
            if direct:
                return known[point_name(states.k)].solved(off_diagonal)
            corrected, lost_n = carry(states.window(start, stop))
            lost.append(lost_n[np.searchsorted(corrected.states.band_n, band_n)])
            return corrected.solved(off_diagonal)

        def report() -> list[str]:
            if direct:
                return []
            warnings = lost_weight_report(run, [x for part in self._team.comm.allgather(lost) for x in part], band_n)
            if carry.reordered and not off_diagonal:
                warnings.append(
                    "GW changes the order of the bands at the gap, so they mix near that point. Use off_diagonal=True."
                )
            return warnings

        around_gap = not run.setup.filling.width and start < run.setup.filling.bands < stop
        fermi = 0.0 if around_gap else self.get_fermi_level()  # the path's own gap gives the former
        return along_path(
            self,
            path,
            None,
            band_n,
            correct,
            fermi,
            warnings=report,
            off_diagonal=bool(off_diagonal),
            direct=bool(direct),
        )

    @computes
    def dielectric_tensor(self) -> Array:
        """The static macroscopic tensor ε_∞ with local fields, on the GW grid; the interband part in a metal."""
        self.dft._require_velocity(np.eye(3), "Start from DFT.from_espresso")
        return self._run().screening().fetch(0, "tensor_wcc")[0].real.copy()

    @computes
    def converge(self) -> Convergence:
        """Choose the open ones of kpts, ecut_screening and nbands for `accuracy`, and extrapolate the gaps."""
        from gwase.workflow.search import converge

        if self.parameters["accuracy"] is None:
            raise GwaseError("Say how well the gaps should be converged, like GW(dft, accuracy=0.05).")
        return self._stage("convergence", (self.dft._setup().key, dict(self.parameters)), lambda: converge(self))

    def get_fermi_level(self, mean_field: bool = False) -> float:
        """Mid-gap, or a metal's by tetrahedra on the GW grid; with `mean_field`, found the same way before GW."""
        return self._levels(mean_field)[0]

    def plan(self) -> Plan:
        run = Stages(self, self.parameters, self._basis(converged=False))
        return self.dft.plan().then(
            gw_steps(run.setup, run.basis, run.frequencies(), run.dtype, self._team), self._team
        )

    def _basis(self, converged: bool = True) -> Basis:
        setup, parameters = self.dft._setup(), dict(self.parameters)
        if converged and parameters["accuracy"] is not None:
            parameters |= self.converge().chosen
        grid = self.dft._default_gw_grid() if parameters["kpts"] is None else as_grid(parameters["kpts"], self._atoms)
        given = parameters["ecut_screening"]
        cutoff = min(_SCREENING_CUTOFF, setup.cutoff) if given is None else values.in_hartree(given)
        if cutoff > setup.cutoff * (1 + 1e-9):
            raise GwaseError(
                f"ecut_screening is above the wave functions' cutoff of {setup.cutoff * Hartree:.1f} eV. Lower it, "
                "or raise ecut."
            )
        nbands = parameters["nbands"] or self.dft._default_bands(cutoff)
        if nbands <= setup.filling.bands:
            raise GwaseError(
                f"nbands = {nbands} leaves no empty band: {setup.filling.bands} are occupied, and it counts those too."
            )
        self.dft._check_bands(grid, nbands)
        return Basis(grid, cutoff, nbands)

    def _run(self) -> Stages:
        basis = self._basis()
        key = (
            self.dft._setup().key,
            dict(self.parameters),
            basis,
            self.dft.parameters["threads"],
            self.dft.parameters["memory"],
        )
        return self._stage("run", key, lambda: Stages(self, self.parameters, basis))

    def _bands(self, bands: Any) -> Array:
        """The default range stops where the sums do."""
        band_n = band_range(self.dft._setup(), bands)
        return band_n[band_n < self._basis().nbands] if bands is None else band_n

    def _one_point(self, kpt: Any, bands: Any, what: str) -> tuple[Stages, States]:
        point_ki, band_n = values.parse("kpt", kpt, values.points), self._bands(bands)
        if len(point_ki) > 1:
            raise GwaseError(f"{what} is computed for one k-point at a time.")
        run = self._run()
        run.require_spinor_sigma(what)
        (states,) = run.outer_states(point_ki, band_n[0], band_n[-1] + 1)
        if len(states) > len(band_n):
            self._team.log.info(
                f"The bands are widened to {states.band_n[0]} to {states.band_n[-1]}, to cut no multiplet"
            )
        return run, states

    def _quasiparticles(self, run: Stages, point_ki: Array | None, band_n: Array, dyson: bool) -> Quasiparticles:
        point_ki, filling = run.stars.irreducible_pi if point_ki is None else point_ki, run.setup.filling
        found = run.levels(point_ki, int(band_n[0]), int(band_n[-1]) + 1, dyson)
        kn = {
            item.name: np.array([getattr(x, item.name)[band_n - x.band_n[0]] for x in found]) for item in fields(Levels)
        }
        warnings = []
        strange = np.argwhere((kn["z_n"] < 0.3) | (kn["z_n"] > 1 + 1e-6))
        if len(strange):
            k, n = strange[0]
            warnings.append(
                f"Z is outside 0.3 to 1 for {len(strange)} states, "
                f"first band {band_n[n]} at k = {point_text(point_ki[k])} "
                f"with {kn['z_n'][k, n]:.2f}: they lie among the poles of Σ, "
                "and their linearised energies are unreliable."
            )
        if band_n[0] < filling.bands <= band_n[-1] and len(band_n) == np.ptp(band_n) + 1:
            for k, before_n, after_n in zip(point_ki, kn["mean_field_n"], kn["energy_n"]):
                if is_reordered(before_n, after_n, band_n[0], filling):
                    self._team.log.info(
                        f"  GW changes the order of the bands at the gap at k = {point_text(k)}; "
                        "the gap follows the new order"
                    )
        return Quasiparticles(
            kpts=point_ki,
            bands=band_n,
            mean_field=kn["mean_field_n"] * Hartree,
            vxc=kn["vxc_n"] * Hartree,
            exchange=kn["exchange_n"] * Hartree,
            correlation=kn["correlation_n"].real * Hartree,
            z=kn["z_n"],
            energies=kn["energy_n"] * Hartree,
            band_error=kn["tail_n"] * Hartree,
            imaginary=kn["correlation_n"].imag * Hartree
            if run.parameters["frequency"] == "contour-deformation"
            else None,
            filled=None if filling.width else filling.bands,
            **self._about(warnings, run=run, dyson=dyson),
        )

    def _about(self, warnings: list[str] | None = None, run: Stages | None = None, **call: Any) -> dict[str, Any]:
        if self.parameters["accuracy"] is not None:
            warnings = [*self.converge().warnings[len(self.dft._setup().warnings) :], *(warnings or [])]
        return self.dft._about(warnings, gw=self._resolved(run or self._run()), **call)

    def _source(self) -> Chained:
        return self.dft

    def _stars(self) -> Stars:
        return self._run().stars

    @computes
    def _levels(self, mean_field: bool = False) -> tuple[float, Array]:
        run = self._run()

        def compute() -> tuple[float, Array]:
            band_n, filling = np.arange(self._bands(None)[-1] + 1), run.setup.filling
            found = self.quasiparticles(bands=band_n)
            energy_pn = np.sort(found.mean_field if mean_field else found.energies, axis=1)
            return fermi_level(run, energy_pn) if filling.width else mid_gap(
                energy_pn, band_n, filling.bands
            ), energy_pn

        return self._stage(f"eigenvalues {mean_field}", run.sigma_key(), compute)

    def _resolved(self, run: Stages) -> Key:
        basis = run.basis
        return run.parameters | {
            "kpts": grid_settings(basis.grid),
            "ecut_screening": basis.cutoff * Hartree,
            "nbands": basis.nbands,
        }

    def _settings(self) -> Key:
        return self.dft._settings() | {"gw": self._resolved(self._run())}
