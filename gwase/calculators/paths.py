"""Assembling a band structure from the states along a path."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.calculators.base import Chained
from gwase.crystal.states import States
from gwase.electrons.character import character
from gwase.inputs import values
from gwase.inputs.setup import Setup
from gwase.inputs.structure import as_path
from gwase.results import BandStructure
from gwase.results.bands import mid_gap


def band_range(setup: Setup, bands: Any) -> Array:
    """The user's bands, or those near the gap: four per spin on each side, and more in larger cells."""
    if bands is not None:
        return values.parse("bands", bands, values.bands)
    filled, atoms = setup.filling.bands, len(setup.crystal.symbols)
    below, above = (setup.spinors * n for n in (max(4, 2 * atoms) + 2 * bool(setup.filling.width), max(4, atoms)))
    return np.arange(max(0, filled - below), filled + above)


def contiguous(band_n: Array) -> Array:
    return np.arange(band_n[0], band_n[-1] + 1)


def path_of(calculator: Chained, path: Any, npoints: int | None) -> Any:
    npoints = values.parse("npoints", npoints, values.optional(values.integer(2, 10**5)))
    return as_path(calculator._bandpath if path is None else path, calculator._atoms, npoints)


def along_path(
    calculator: Chained,
    path: Any,
    npoints: int | None,
    band_n: Array,
    correct: Callable[[States], States],
    fermi: float,
    warnings: Callable[[], list[str]] = list,
    **call: Any,
) -> BandStructure:
    """`correct` takes the lowest mean-field states, and gives the final ones of the bands, in rising order."""
    dft, path, band_n = calculator.dft, path_of(calculator, path, npoints), contiguous(band_n)
    setup = dft._setup()
    stars = setup.orbits(path.kpts)

    def reduce(states: States) -> Array:
        final = correct(states)
        columns = np.column_stack([final.energy_n, character(final, setup.symmetry)])
        return np.column_stack([states.energy_n[band_n], columns[band_n - final.band_n.min()]])

    found_knx = np.array(dft._at_points(stars.irreducible_pi, band_n[-1] + 1, reduce))[stars.star_k]
    for k, found_nx in enumerate(found_knx):
        op = stars.operation(k)  # spin is an axial vector, and odd under time reversal
        found_nx[:, 2:5] = found_nx[:, 2:5] @ op.cartesian.T * np.linalg.det(op.cartesian) * (-1) ** op.antiunitary
    filled = None if setup.filling.width else setup.filling.bands
    mean_field_kn, energy_kn = found_knx[..., 0] * Hartree, found_knx[..., 1] * Hartree
    if filled is not None and band_n[0] < filled <= band_n[-1]:
        fermi = mid_gap(energy_kn, band_n, filled)
    return BandStructure(
        cell=calculator._atoms.cell.array,
        kpts=path.kpts,
        route=path.path or "",
        special_points={name: np.asarray(k, float).tolist() for name, k in path.special_points.items()},
        bands=band_n,
        values=energy_kn,
        fermi_level=float(fermi),
        mean_field=None if calculator is dft else mean_field_kn,
        mean_field_fermi_level=dft.get_fermi_level(),
        spin=found_knx[..., 2:5],
        parity=found_knx[..., 5],
        filled=filled,
        **calculator._about(warnings(), **call),
    )
