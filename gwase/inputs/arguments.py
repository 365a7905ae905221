"""The meaning of each parameter of a public function, with its unit.

An entry is found under "Class.function.name", "function.name" or "name", in that order, and that of
a constructor under "Class.name". With the keywords, this generates the docstrings' `Args` and
docs/reference.md: `python tools/generate_reference.py`.
"""

_CALCULATORS = {
    "DFT.atoms": "ASE Atoms or a pymatgen Structure; by default the Atoms whose `calc` it becomes",
    "GW.dft": "a DFT calculator, or a structure for a default one",
    "BSE.gw": "a GW calculator, or a DFT calculator or a structure for a default one",
    "atoms": "ASE Atoms or a pymatgen Structure",
    "tol": "the change of a position or the cell, in Å, that counts as none",
    "name": "energy, free_energy, forces, magmom or magmoms",
    "allow_calculation": "compute it if it is not known, and else return None",
    "properties": "ASE's list of what is wanted; all are computed",
    "system_changes": "ASE's list of what has changed; gwase finds that itself",
    "skip_default": "leave out the keywords that have their defaults",
    "get_eigenvalues.kpt": "the number of an irreducible point",
    "spin": "0 for up or 1 for down, in a magnet with soc=False",
    "dos.energies": "in eV; by default steps of a fifth of the width over all bands",
    "width": "the standard deviation of the Gaussians in eV",
    "from_espresso.path": "the run's .save folder",
    "wfn": "the file WFN, binary or HDF5",
    "wfnq": "the file WFNq, for the limit q → 0",
    "rho": "the file RHO, for the pole of Hybertsen and Louie",
    "vxc": "the file VXC or vxc.dat; Σ as a matrix needs the rows off its diagonal",
    "kpts": "fractional k-points",
    "nbands": "how many; by default up to the end of the bands near the gap",
    "bands": "band numbers from 0; by default those near the gap",
    "kpt": "one fractional k-point",
    "band_structure.path": (
        'a BandPath, a text like "LGX" or a path of pymatgen; by default the standard one'
    ),
    "band_structure.bands": "the first and the last band; by default those near the gap",
    "npoints": "points along the path; by default 25 per 1/Å",
    "off_diagonal": "let the bands mix; by default only if they are inverted before GW or after it",
    "band_structure.direct": "compute Σ at every point in place of interpolating",
    "plan.kpts": "fractional k-points; by default the irreducible ones of the grid",
    "quasiparticles.kpts": "fractional k-points; by default the irreducible ones of the grid",
    "quasiparticles.dyson": "solve E = ε + Σ(E) - V_xc in place of linearising it with Z",
    "self_energy_matrix.energies": (
        'Σ_nm at the mean-field energy of the "row" or the "column", or "hermitized" as their mean'
    ),
    "self_energy_matrix.dyson": "iterate until energies and states are those of `diagonalize()`",
    "spectral_function.energies": (
        "in eV; by default from 25 eV below the Fermi level to 25 eV above"
    ),
    "spectral_function.broadening": "added to |Im Σ|, in eV",
    "get_fermi_level.mean_field": "that of the bands before GW, found in the same way",
    "count": "how many; None gives all",
    "excitons.momentum": (
        "fractional, as k-points are: the electron's less the hole's; by default zero"
    ),
    "exciton_bands.path": (
        'a BandPath, a text like "LGX" or a path of pymatgen; by default the standard one'
    ),
    "integrate": (
        "between the points of the grid too; by default in a bulk crystal on a fine grid"
    ),
    "exciton_bands.count": "how many",
    "exciton_bands.npoints": "points along the path; by default 6 steps for each leg",
    "spectrum.momentum": "fractional, as k-points are: ε and the loss are then those along it",
    "spectrum.energies": (
        "photon energies in eV; by default in steps of 0.01 up to 5 above the direct gap, 2 in a "
        "layer, and up to 6 in a metal"
    ),
    "broadening": "in eV: a Gaussian's standard deviation, or a Lorentzian's half-width",
    "polarization": (
        "Cartesian, like (1, 1j, 0) for circular light; by default x, or in a layer's plane"
    ),
    "interaction": "include the interaction of electron and hole",
    "shape": "gaussian or lorentzian",
    "tensor": "solve for the whole tensor",
    "drude": "damping in eV of the free carriers' term, or 0 to leave that out; by default 0.1",
    "valley": (
        "a fractional k-point: only the half of the zone that is nearer to it than to its negative "
        "absorbs"
    ),
    "index": "the number of an exciton, from 0",
    "hole": "its fractional position; by default near the last atom",
    "cells": (
        "the size of the block, at most that of the grid; by default up to 6 cells along each axis"
    ),
}
_RESULTS = {
    "path": "of the file",
    "load.path": "of a saved result, or the folder or results.json of a run",
    "format": "ASE's name of the format; by default that which the file suggests",
    "primitive": "reduce to the standard primitive cell, to which k-points then refer",
    "pbc": (
        "three flags, like (True, True, False) for a layer; by default as in the file, and open "
        "along an axis with a wide vacuum"
    ),
    "magmoms": (
        "initial moments in μB, numbers or vectors: one for each atom of the file, or by element; "
        "by default as in the file"
    ),
    "gap.spin": "take that within one channel; by default that between any two levels",
    "substrate": "its dielectric constant",
    "direction": "Cartesian, along which the spin is taken",
    "fd": "a path or an open file",
    "data": "what `as_dict` gave",
    "ax": "Matplotlib axes to draw on; by default a new figure",
    "filename": "where to save the figure as well",
    "label": "for the legend",
    "show": "open a window",
    "emin": "the lower end of the axis in eV",
    "emax": "the upper end of the axis in eV",
    "plot.mean_field": "draw the bands of the mean field too",
    "quantity": (
        "eps1, eps2, refractive_index, extinction, absorption, reflectivity or loss; for a layer "
        "absorbance (its default), alpha1 or alpha2; for a magnet also kerr, faraday or "
        "circular_dichroism"
    ),
    "plot_weights.bands": "a BandStructure of the same crystal",
    "direct": "take the smallest gap at one k-point",
    "mean_field": "take the energies before GW",
    "point": "the name of a special point, or the fractional coordinates of a point of the path",
    "band": "its number from 0",
    "splitting.band": "its number from 0; by default the highest filled one",
    "toward": "another point, which gives the direction; by default the first that the path offers",
    "points": "how many points of the path to fit, on each side",
    "eps": "how near, in fractional coordinates, a point must be to a special one",
    "temperature": "in K. In a bulk crystal it must be above zero.",
    "mass": "of the whole exciton, in electron masses; by default what an accuracy found",
    "refractive_index": "of what the light goes into; by default √ε∞, and 1 around a layer",
    "lo_energy": "of the longitudinal optical phonon, in eV",
    "eps_static": "the static dielectric constant, with the part of the ions",
    "prominence": "the share of the largest value by which a maximum must stand out",
    "with_broadening.shape": "gaussian or lorentzian; by default the shape that it has",
}
MEANINGS = _CALCULATORS | _RESULTS
