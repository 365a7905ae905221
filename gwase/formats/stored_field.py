"""A mean field that is nothing but BerkeleyGW's files: states on one grid, and no Hamiltonian."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.crystal.cell import Crystal
from gwase.crystal.fields import Field, FieldSpace
from gwase.crystal.multiplets import multiplets, whole_multiplets
from gwase.crystal.states import States
from gwase.crystal.symmetry.operations import Operation, Symmetry
from gwase.crystal.zone.kpoints import Grid, Stars, fold
from gwase.dft.filling import Filling, LowestBands
from gwase.dft.local_potential import LocalPotential
from gwase.electrons.mean_fields.protocol import AtHand, Solved
from gwase.errors import GwaseError
from gwase.formats.berkeleygw import Wavefunctions, is_binary_potential, read_field
from gwase.formats.vxc_table import read_vxc_table
from gwase.parallel.team import Team

_NO_VXC = "Quasiparticle energies need V_xc. Give vxc=... as VXC or vxc.dat."
_OTHER_ROUTE = "For states at any k, start from the pw.x run with DFT.from_espresso."


class StoredField:
    """Implements MeanField.

    `known_cc` projects on the directions in which WFNq gives the velocity.
    """

    def __init__(
        self,
        wfn: Wavefunctions,
        crystal: Crystal,
        symmetry: Symmetry,
        wfnq: Path | None,
        rho: Path | None,
        vxc: Path | None,
    ) -> None:
        self.crystal = crystal
        self.symmetry = symmetry
        self.spinors = wfn.spinors
        self.cutoff = wfn.cutoff
        self._wfn = wfn
        self._shifted = None if wfnq is None else Wavefunctions(wfnq)
        if not wfn.size.all():
            raise GwaseError(
                f"{wfn.path} names no k-grid. Write it with wfng_kgrid and the grid's sizes."
            )
        self.grid = Grid(tuple(wfn.size.tolist()), tuple((wfn.shift.round(9) % 1).tolist()))
        filled = np.count_nonzero(wfn.occupation_kn > 0.5, axis=1)
        if (
            np.ptp(filled)
            or not 0 < filled[0] < wfn.energy_kn.shape[1]
            or abs(wfn.occupation_kn - wfn.occupation_kn.round()).max() > 1e-3
        ):
            raise GwaseError(
                f"{wfn.path} is that of a metal, or has no empty bands. {_OTHER_ROUTE}"
            )
        capacity = 2 // wfn.spinors
        lowest = LowestBands(electrons=float(filled[0] * capacity), capacity=capacity)
        self.filling: Filling = lowest.fitted(wfn.energy_kn, np.zeros(0))
        self.energy_kn = wfn.energy_kn
        self._density = None if rho is None else read_field(rho, "RHO", wfn.cell)
        self._potential = (
            read_field(vxc, "VXC", wfn.cell)
            if vxc is not None and is_binary_potential(vxc)
            else None
        )
        self._table = read_vxc_table(vxc) if vxc is not None and self._potential is None else None
        self.has_density = rho is not None
        self.is_divisible = False
        self.has_potential = self._potential is not None or (
            self._table is not None and any(self._table.others)
        )
        self._step_ji = self._steps()
        step_jc = self._step_ji @ crystal.reciprocal
        self._dual_cj = np.linalg.pinv(step_jc, rcond=1e-6)
        self.known_cc = self._dual_cj @ step_jc
        self.usable: Callable[[int], int] = functools.cache(self._usable)

    @functools.cached_property
    def density(self) -> Field:
        if self._density is None:
            raise GwaseError(
                "The Hybertsen-Louie model needs the density. Give rho=..., or use "
                'frequency="godby-needs".'
            )
        space = FieldSpace(self.crystal, 4 * self.cutoff, self.symmetry)
        return space.field(space.symmetrize(self._density.at(space.miller_Gi)))

    def as_key(self) -> list[str | None]:
        files: list[Any] = [self._wfn, self._shifted, self._density, self._potential]
        return [file and file.digest for file in files] + [
            self._table.as_key() if self._table else "None"
        ]

    def most_bands(self) -> int:
        return min(self.usable(k) for k in range(len(self._wfn.kpt_ki)))

    def states(self, k: Array, count: int, team: Team | None = None) -> States:
        ((stored, op),) = self._locate(self._wfn.kpt_ki, k[None], f"{self._wfn.path} has no states")
        if count > self.usable(stored):
            raise GwaseError(
                f"{count} bands are needed, and {self._wfn.path} has {self.most_bands()} in whole "
                "multiplets. Ask for fewer."
            )
        return self._wfn.states(
            stored, 0, whole_multiplets(self._wfn.energy_kn[stored], 0, count)[1]
        ).moved(op, k)

    def solve(self, k: Array, count: int, precise: int, team: Team) -> Solved:
        return AtHand(self.states(k, count))

    def velocity(self, bra: States, ket: States) -> Array:
        """Only across the gap, from the change of the projector P on the filled states.

        ⟨n|∂P/∂k|m⟩ = (f_n - f_m) ⟨n|∂H/∂k|m⟩ / (ε_n - ε_m)
        """
        if self._shifted is None:
            raise GwaseError(
                "The limit q → 0 needs the states of the shifted grid. Give wfnq=... "
                f"{_OTHER_ROUTE}"
            )
        filled = self.filling.bands
        change_jnm = []
        point_ji = bra.k + self._step_ji
        for k, (stored, op) in zip(
            point_ji,
            self._locate(self._shifted.kpt_ki, point_ji, f"{self._shifted.path} has no states"),
        ):
            shifted = self._shifted.states(stored, 0, filled).moved(op, k)
            change_jnm.append(shifted.overlap(bra).conj().T @ shifted.overlap(ket))
        sign_nm = (bra.band_n < filled)[:, None].astype(int) - (ket.band_n < filled)
        return (
            np.tensordot(self._dual_cj, change_jnm, 1)
            * sign_nm
            * (bra.energy_n[:, None] - ket.energy_n)
        )

    def unshifted(self, states: States) -> tuple[States, "StoredField"]:
        return states, self

    def exchange_correlation(self, states: States) -> Array:
        if self._potential is not None:
            return self._operator.expectation(states.miller_Gi, states.coeff_Gsn)
        if self._table is None:
            raise GwaseError(_NO_VXC)
        ((stored, op),) = self._locate(self._wfn.kpt_ki, states.k[None], "WFN has no states")
        k = self._wfn.kpt_ki[stored]
        rows = np.flatnonzero(abs(fold(self._table.point_ki - k)).max(axis=1) < 1e-5)
        if not len(rows):
            raise GwaseError(
                f"vxc.dat lacks k = {k.round(4).tolist()}, and its elements off the diagonal hold "
                "only for the very states of WFN. Write both from one run."
            )
        # The elements go with the stored states, conjugated where those are reversed in time.
        matrix_nn = self._table.matrix(rows[0], states.band_n)
        matrix_nn = matrix_nn.conj() if op.antiunitary else matrix_nn
        start, stop = states.band_n[0], states.band_n[-1] + 1
        overlap_nm = self._wfn.states(stored, start, stop).moved(op, states.k).overlap(states)
        return overlap_nm.conj().T @ matrix_nn @ overlap_nm

    def diagonal_exchange_correlation(self, states: States) -> Array:
        if self._potential is not None:
            return self.exchange_correlation(states).diagonal()
        if self._table is None:
            raise GwaseError(_NO_VXC)
        ((row, _),) = self._locate(self._table.point_ki, states.k[None], "vxc.dat has no entry")
        return self._table.diagonal(row, states.band_n)

    @functools.cached_property
    def _operator(self) -> LocalPotential:
        assert self._potential is not None
        space = FieldSpace(self.crystal, 4 * self.cutoff, self.symmetry)
        return LocalPotential(
            space.field(self._potential.at(space.miller_Gi)), self.crystal, self.cutoff
        )

    def _steps(self) -> Array:
        """The shift of WFNq, and its images, at which symmetry gives states too."""
        if self._shifted is None:
            return np.zeros((0, 3))
        shifted = self._shifted
        size = np.array(self.grid.size)
        step = fold(shifted.kpt_ki[0] * size - self.grid.shift) / size
        same = shifted.spinors == self.spinors and np.allclose(
            shifted.cell, self._wfn.cell, atol=1e-5
        )
        if not (
            same
            and 1e-5 < abs(step).max() < 0.02
            and shifted.energy_kn.shape[1] >= self.filling.bands
        ):
            raise GwaseError(
                f"{shifted.path} must hold the filled bands of the same crystal, "
                "on the grid of WFN shifted by about 0.001."
            )
        return np.unique((self.symmetry.matrices @ step).round(11), axis=0)

    def _locate(self, stored_ki: Array, point_ki: Array, lack: str) -> list[tuple[int, Operation]]:
        """For each point a stored one, and the operation that takes that to it."""
        stars = Stars(np.vstack([stored_ki, point_ki]), self.symmetry)
        found = [
            (int(stars.chosen_p[stars.star_k[k]]), stars.operation(k))
            for k in range(len(stored_ki), len(stars.point_ki))
        ]
        for k, (stored, _) in zip(point_ki, found):
            if stored >= len(stored_ki):
                raise GwaseError(
                    f"{lack} at k = {k.round(4).tolist()}, and the files give no others. "
                    f"{_OTHER_ROUTE}"
                )
        return found

    def _usable(self, k: int) -> int:
        """All bands of a stored point, less the last multiplet if the file ends inside it."""
        labels = multiplets(self._wfn.energy_kn[k])
        last = self._wfn.states(k, int(np.searchsorted(labels, labels[-1])), len(labels))
        whole = all(
            abs(np.linalg.norm(last.representation(op)) ** 2 - len(last)) < 1e-3
            for op in self.symmetry.little_group(last.k)
        )
        return len(labels) - (0 if whole else len(last))
