"""What a file says about magnetism and charge, and the one rule by which gwase treats it.

Moments become the initial moments. A net charge is refused. A magnetic setting that gwase cannot
follow is refused too, unless the user gives the moments. A term of the other code's Hamiltonian is
no part of a structure, and is named in a warning.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms

from gwase.arrays import Array
from gwase.errors import GwaseError

# Databases and population analyses leave a few thousandths where there is nothing.
NOISE = 0.01  # electrons in the cell, or Bohr magnetons
_SAME_ORDER = 0.9  # the least cosine between two sets of moments that describe one magnetic order


@dataclass(eq=False)
class Statements:
    """The readers fill it in. Each text completes a sentence that starts with the file's name.

    `initial_ac` are the moments from which a run starts, and `final_ac` those that it found. Both
    are in μB, and a number for each atom stands for a vector along z.
    """

    initial_ac: Array | None = None
    final_ac: Array | None = None
    unusable: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    # These are void if the user gives the moments.
    moment_doubts: list[str] = field(default_factory=list)
    _totals: dict[str, float] = field(default_factory=dict)
    _fixed: dict[str, float] = field(default_factory=dict)

    def charge(self, name: str, value: float) -> None:
        if not abs(value) <= NOISE:
            raise GwaseError(
                f"{name} gives the cell a charge of {value:+.4g} e, and only neutral cells are "
                "supported. Remove it if the neutral crystal is what you mean."
            )

    def total_moment(self, name: str, value: float | Array) -> None:
        """The moment of the cell, which says nothing about the atoms that carry it."""
        self._totals[name] = float(np.linalg.norm(value))

    def fixed_moment(self, name: str, value: float) -> None:
        """gwase leaves the total free, which is the same only for moments that cancel."""
        self._fixed[name] = value

    def hubbard(self, name: str, shells: Mapping[str, float] | None = None) -> None:
        """`shells` are U - J in eV, by the names that the keyword `hubbard` takes."""
        table = ", ".join(f"{u:g} eV on {shell[:10]}" for shell, u in (shells or {}).items() if u)
        self.doubts.append(
            f"has DFT+U ({name}{f': {table}' if table else ''}), which is no part of a structure. "
            "gwase applies only the U of its own keyword hubbard, which needs UPF potentials. That "
            "is Dudarev's form on atomic orbitals, and other projectors need another U"
        )

    def left_out(self, name: str) -> None:
        self.doubts.append(f"has {name}, which gwase leaves out")

    def give_moments(self, atoms: Atoms) -> None:
        """Set the initial moments: the file's own, or else those that its run found."""
        initial_ac, final_ac = (_vectors(x, len(atoms)) for x in (self.initial_ac, self.final_ac))
        given_ax = self.initial_ac if final_ac is None or _any(initial_ac) else self.final_ac
        moment_ac = _vectors(given_ax, len(atoms))
        self.doubts += self.moment_doubts
        if _any(initial_ac) and _any(final_ac) and not _same_order(initial_ac, final_ac):
            self.doubts.append(
                "has initial and final moments of different magnetic orders, and the initial ones "
                "are used. Give magmoms for the others"
            )
        net = 0.0 if moment_ac is None else np.linalg.norm(moment_ac.sum(axis=0))
        faults = list(self.unusable)
        for name, value in self._fixed.items():
            if abs(value) > NOISE or net > NOISE:
                faults.append(f"fixes the total moment ({name} = {value:g}), which gwase cannot do")
        for name, value in self._totals.items():
            if value > NOISE and final_ac is None and not _any(moment_ac):
                faults.append(f"has a total moment ({name}: {value:g} μB), but none for each atom")
        if faults:
            raise GwaseError(
                f"It {faults[0]}. Give the initial moments with magmoms, from which gwase finds "
                "the magnetic state without constraints."
            )
        if given_ax is not None:
            atoms.set_initial_magnetic_moments(None)
            atoms.set_initial_magnetic_moments(np.array(given_ax, float))


def along(polar: float | Array, azimuth: float | Array) -> Array:
    """The unit vectors [..., c] with these angles in degrees, from z and then from x."""
    theta, phi = np.radians(polar), np.radians(azimuth)
    parts = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    return np.stack(parts, axis=-1).round(14) + 0.0


def _vectors(moment_ax: Array | None, count: int) -> Array | None:
    if moment_ax is None:
        return None
    moment_ax = np.asarray(moment_ax, float)
    if moment_ax.shape not in ((count,), (count, 3)):
        raise GwaseError(
            f"It has {moment_ax.size} numbers for the magnetic moments of {count} atoms. Correct "
            "them, or give magmoms."
        )
    moment_ax = moment_ax.reshape(count, -1)
    return np.pad(moment_ax, ((0, 0), (3 - moment_ax.shape[1], 0)))


def _any(moment_ac: Array | None) -> bool:
    return moment_ac is not None and not (np.linalg.norm(moment_ac, axis=1) <= NOISE).all()


def _same_order(first_ac: Array | None, second_ac: Array | None) -> bool:
    """Compare the products of all pairs of moments, which a common rotation leaves unchanged."""
    assert first_ac is not None and second_ac is not None
    pairs = ((first_ac, second_ac), (first_ac, first_ac), (second_ac, second_ac))
    mixed, first, second = (np.linalg.norm(a.T @ b) for a, b in pairs)
    return bool(mixed > _SAME_ORDER * np.sqrt(first * second))
