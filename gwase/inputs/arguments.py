"""The parser and the meaning of each parameter of a public function.

`parsing.py` applies the parsers. With the keywords, the meanings generate the docstrings' `Args`
and docs/reference.md: `python tools/generate_reference.py`.
"""

import math
from typing import NamedTuple

from gwase.bse.optics.lineshape import SHAPES
from gwase.inputs import values
from gwase.inputs.values import as_given, choice, energy, flag, integer, number, triple


class Argument(NamedTuple):
    parser: values.Parser
    meaning: str


_INDEX = integer(-(10**9), 10**9)  # a negative one counts from the end, as in a list
_ENERGY = energy(-math.inf, math.inf)
_CALCULATORS = {
    "DFT.atoms": Argument(
        as_given, "ASE Atoms or a pymatgen Structure; by default the Atoms whose `calc` it becomes"
    ),
    "GW.dft": Argument(as_given, "a DFT calculator, or a structure for a default one"),
    "BSE.gw": Argument(
        as_given, "a GW calculator, or a DFT calculator or a structure for a default one"
    ),
    "atoms": Argument(as_given, "ASE Atoms or a pymatgen Structure"),
    "tol": Argument(
        number(0, math.inf), "the change of a position or the cell, in Å, that counts as none"
    ),
    "name": Argument(as_given, "energy, free_energy, forces, magmom or magmoms"),
    "allow_calculation": Argument(flag, "compute it if it is not known, and else return None"),
    "properties": Argument(as_given, "ASE's list of what is wanted; all are computed"),
    "system_changes": Argument(as_given, "ASE's list of what has changed; gwase finds that itself"),
    "skip_default": Argument(flag, "leave out the keywords that have their defaults"),
    "get_eigenvalues.kpt": Argument(_INDEX, "the number of an irreducible point"),
    "spin": Argument(integer(0, 1), "0 for up or 1 for down, in a magnet with soc=False"),
    "dos.energies": Argument(
        values.energies,
        "in eV; by default steps of a fifth of the width over all bands, but in GW not over shells "
        "that lie over 25 eV below the valence top",
    ),
    "width": Argument(energy(1e-4, 10), "the standard deviation of the Gaussians in eV"),
    "from_espresso.path": Argument(values.path, "the run's .save folder"),
    "wfn": Argument(values.path, "the file WFN, binary or HDF5"),
    "wfnq": Argument(values.path, "the file WFNq, for the limit q → 0"),
    "rho": Argument(values.path, "the file RHO, for the pole of Hybertsen and Louie"),
    "vxc": Argument(
        values.path, "the file VXC or vxc.dat; Σ as a matrix needs the rows off its diagonal"
    ),
    "kpts": Argument(values.points, "fractional k-points"),
    "nbands": Argument(integer(1), "how many; by default up to the end of the bands near the gap"),
    "bands": Argument(values.bands, "band numbers from 0; by default those near the gap"),
    "kpt": Argument(values.point, "one fractional k-point"),
    "plan.path": Argument(as_given, "that of a band structure, which is then planned too"),
    "band_structure.path": Argument(
        as_given, 'a BandPath, a text like "LGX" or a path of pymatgen; by default the standard one'
    ),
    "band_structure.bands": Argument(
        values.bands, "the first and the last band; by default those near the gap"
    ),
    "npoints": Argument(integer(2, 10**5), "points along the path; by default 25 per 1/Å"),
    "off_diagonal": Argument(
        flag, "let the bands mix; by default only if they are inverted before GW or after it"
    ),
    "band_structure.direct": Argument(flag, "compute Σ at every point in place of interpolating"),
    "plan.kpts": Argument(
        values.points, "fractional k-points; by default the irreducible ones of the grid"
    ),
    "quasiparticles.kpts": Argument(
        values.points, "fractional k-points; by default the irreducible ones of the grid"
    ),
    "quasiparticles.dyson": Argument(
        flag, "solve E = ε + Σ(E) - V_xc in place of linearising it with Z"
    ),
    "self_energy_matrix.energies": Argument(
        choice("hermitized", "row", "column"),
        'Σ_nm at the mean-field energy of the "row" or the "column", or "hermitized" as their mean',
    ),
    "self_energy_matrix.dyson": Argument(
        flag, "iterate until energies and states are those of `diagonalize()`"
    ),
    "spectral_function.energies": Argument(
        values.energies, "in eV; by default from 25 eV below the Fermi level to 25 eV above"
    ),
    "spectral_function.broadening": Argument(energy(1e-6, 10), "added to |Im Σ|, in eV"),
    "get_fermi_level.mean_field": Argument(
        flag, "that of the bands before GW, found in the same way"
    ),
    "count": Argument(integer(1, 10**9), "how many; None gives all"),
    "excitons.momentum": Argument(
        values.point, "fractional, as k-points are: the electron's less the hole's; by default zero"
    ),
    "exciton_bands.path": Argument(
        as_given, 'a BandPath, a text like "LGX" or a path of pymatgen; by default the standard one'
    ),
    "integrate": Argument(
        flag, "between the points of the grid too; by default in a bulk crystal on a fine grid"
    ),
    "exciton_bands.count": Argument(integer(1, 10**9), "how many"),
    "exciton_bands.npoints": Argument(
        integer(2, 10**5), "points along the path; by default 6 steps for each leg"
    ),
    "spectrum.momentum": Argument(
        values.point, "fractional, as k-points are: ε and the loss are then those along it"
    ),
    "spectrum.energies": Argument(
        values.energies,
        "photon energies in eV; by default in steps of 0.01 up to 5 above the direct gap, 2 in "
        "a layer, and up to 6 in a metal",
    ),
    "broadening": Argument(
        energy(1e-4, 10), "in eV: a Gaussian's standard deviation, or a Lorentzian's half-width"
    ),
    "polarization": Argument(
        values.polarization,
        "Cartesian, like (1, 1j, 0) for circular light; by default x, or in a layer's plane",
    ),
    "interaction": Argument(flag, "include the interaction of electron and hole"),
    "shape": Argument(choice(*SHAPES), "gaussian or lorentzian"),
    "tensor": Argument(flag, "solve for the whole tensor"),
    "drude": Argument(
        energy(0, 10),
        "damping in eV of the free carriers' term, or 0 to leave that out; by default 0.1",
    ),
    "valley": Argument(
        values.point,
        "a fractional k-point: only the half of the zone that is nearer to it than to its "
        "negative absorbs",
    ),
    "index": Argument(_INDEX, "the number of an exciton, from 0"),
    "write_exciton_cube.index": Argument(integer(0), "the number of an exciton, from 0"),
    "hole": Argument(triple(number()), "its fractional position; by default near the last atom"),
    "cells": Argument(
        triple(integer(1)),
        "the size of the block, at most that of the grid; by default up to 6 cells along each axis",
    ),
}
_RESULTS = {
    "path": Argument(values.path, "of the file"),
    "load.path": Argument(values.path, "of a saved result, or the folder or results.json of a run"),
    "format": Argument(
        values.word, "ASE's name of the format; by default that which the file suggests"
    ),
    "primitive": Argument(
        flag, "reduce to the standard primitive cell, to which k-points then refer"
    ),
    "pbc": Argument(
        values.periodicity,
        "three flags, like (True, True, False) for a layer; by default as in the file, and open"
        " along an axis with a wide vacuum",
    ),
    "magmoms": Argument(
        values.moments,
        "initial moments in μB, numbers or vectors: one for each atom of the file, or by "
        "element; by default as in the file",
    ),
    "gap.spin": Argument(
        integer(0, 1), "take that within one channel; by default that between any two levels"
    ),
    "substrate": Argument(values.complex_number, "its dielectric constant"),
    "direction": Argument(values.direction, "Cartesian, along which the spin is taken"),
    "fd": Argument(values.file, "a path or an open file"),
    "data": Argument(as_given, "what `as_dict` gave"),
    "ax": Argument(as_given, "Matplotlib axes to draw on; by default a new figure"),
    "filename": Argument(values.file, "where to save the figure as well"),
    "label": Argument(str, "for the legend"),
    "show": Argument(flag, "open a window"),
    "emin": Argument(_ENERGY, "the lower end of the axis in eV"),
    "emax": Argument(_ENERGY, "the upper end of the axis in eV"),
    "plot.mean_field": Argument(flag, "draw the bands of the mean field too"),
    "quantity": Argument(
        values.word,
        "eps1, eps2, refractive_index, extinction, absorption, reflectivity or loss; for a "
        "layer absorbance (its default), alpha1 or alpha2; for a magnet also kerr, faraday or "
        "circular_dichroism",
    ),
    "plot_weights.bands": Argument(as_given, "a BandStructure of the same crystal"),
    "direct": Argument(flag, "take the smallest gap at one k-point"),
    "mean_field": Argument(flag, "take the energies before GW"),
    "point": Argument(
        values.name_or_point,
        "the name of a special point, or the fractional coordinates of a point of the path",
    ),
    "band": Argument(integer(0), "its number from 0"),
    "splitting.band": Argument(integer(0), "its number from 0; by default the highest filled one"),
    "toward": Argument(
        values.name_or_point,
        "another point, which gives the direction; by default the first that the path offers",
    ),
    "points": Argument(integer(3), "how many points of the path to fit, on each side"),
    "eps": Argument(
        number(0, 1), "how near, in fractional coordinates, a point must be to a special one"
    ),
    "temperature": Argument(number(), "in K. In a bulk crystal it must be above zero."),
    "mass": Argument(
        number(), "of the whole exciton, in electron masses; by default what an accuracy found"
    ),
    "refractive_index": Argument(
        number(), "of what the light goes into; by default √ε∞, and 1 around a layer"
    ),
    "lo_energy": Argument(_ENERGY, "of the longitudinal optical phonon, in eV"),
    "eps_static": Argument(number(), "the static dielectric constant, with the part of the ions"),
    "prominence": Argument(
        number(0, 1), "the share of the largest value by which a maximum must stand out"
    ),
    "with_broadening.shape": Argument(
        choice(*SHAPES), "gaussian or lorentzian; by default the shape that it has"
    ),
    "with_broadening.broadening": Argument(
        energy(1e-9, 1e6), "in eV: a Gaussian's standard deviation, or a Lorentzian's half-width"
    ),
    "write_eigenvalues.polarization": Argument(
        values.polarization, "Cartesian, like (1, 1j, 0) for circular light"
    ),
}
ARGUMENTS = _CALCULATORS | _RESULTS


def argument(function: str, name: str) -> Argument:
    """The entry for a parameter of "Class.method", of a plain "function", or of a "Class" itself.

    It is found under "Class.method.name", "method.name" or "name", in that order.
    """
    places = (f"{function}.{name}", f"{function.rpartition('.')[2]}.{name}")
    return ARGUMENTS[next((x for x in places if x in ARGUMENTS), name)]
