"""The outputs of the BSE's stages as the fields of results, in eV and Å."""

from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

from gwase.arrays import Array
from gwase.bse.optics.lineshape import Line
from gwase.bse.optics.oscillators import (
    joint_density,
    strength_per_square,
    valence_plasma_frequency,
)
from gwase.bse.solvers.lowest import Solver
from gwase.convergence.excitons.search import ConvergedLevels
from gwase.inputs.setup import Setup
from gwase.workflow.bse.excitons import ExcitonReport
from gwase.workflow.bse.spectra import Converged

Fields = dict[str, Any]


def excitons(found: ExcitonReport, setup: Setup) -> Fields:
    levels = found.levels
    whole = len(levels.point_ki) == levels.size_i.prod()
    return {
        "energies": levels.energy_s * Hartree,
        "unlisted": levels.unlisted,
        "gap": levels.gap * Hartree,
        "dipoles": levels.dipole_sa * Bohr,
        "singlet_weights": levels.singlet_s,
        "hole_weights": levels.hole_skn,
        "electron_weights": levels.electron_skn,
        "bands": levels.band_n,
        "grid_size": tuple(levels.size_i.tolist()),
        "grid_shift": tuple(levels.shift_i.tolist()),
        "grid_images": found.images,
        "patch": None if whole else levels.point_ki,
        "volume": setup.crystal.volume * Bohr**3,
        "spinors": setup.spinors,
        "typical_strength": levels.largest_strength,
        "cell": setup.crystal.cell * Bohr,
        "open_axis": setup.crystal.open_axis,
        "resolved": found.resolved_s,
        "dielectric_constant": found.epsilon,
        **({} if found.search is None else _search(found.search)),
    }


def _search(search: ConvergedLevels) -> Fields:
    trials = search.refined.trials
    return {
        "errors": search.refined.error_s * Hartree,
        "hole_mass": float(search.edge.mass_s[0]),
        "electron_mass": float(search.edge.mass_s[1]),
        "trial_sizes": search.size_ti,
        "trial_windows": np.array([trial.window for trial in trials]) * Hartree,
        "trial_energies": np.array([trial.energy_s for trial in trials]) * Hartree,
        "trial_of_level": search.refined.trial_s,
    }


def exciton_bands(found_k: list[ExcitonReport]) -> Fields:
    count = min(len(found.levels.energy_s) for found in found_k)
    resolved_ks = [x.resolved_s[:count] for x in found_k if x.resolved_s is not None]
    error_ks = [x.search.refined.error_s[:count] for x in found_k if x.search is not None]
    return {
        "energies": np.array([found.levels.energy_s[:count] for found in found_k]) * Hartree,
        "gaps": np.array([found.levels.gap for found in found_k]) * Hartree,
        "singlet_weights": np.array([found.levels.singlet_s[:count] for found in found_k]),
        "resolved": np.array(resolved_ks) if resolved_ks else None,
        "errors": np.array(error_ks) * Hartree if error_ks else None,
    }


def spectrum(
    converged: Converged, axis_c: Array | None, energy_w: Array, line: Line, drude: float | None
) -> Fields:
    """The energies and the line are in eV. `axis_c` is the polar one of a magnet."""
    found = converged.absorption
    background = converged.background
    window = found.window
    tensors = found.tensors
    odd = found.gyration
    scale = strength_per_square(window) * Hartree
    metal = found.plasma_cc is not None
    in_hartree = Line(line.width / Hartree, line.shape)
    wave_number = float(np.linalg.norm(window.momentum @ window.sampling.crystal.reciprocal)) / Bohr
    layer = window.mean_field.crystal.layer
    return {
        "height": None if layer is None else layer.height * Bohr,
        "normal": None if layer is None else layer.normal_c,
        "wave_number": wave_number if window.momentum.any() else None,
        "energies": energy_w,
        "broadening": line.width,
        "shape": line.shape,
        "poles": found.polarized.pole_s * Hartree,
        "strengths": found.polarized.square_s * scale,
        "tensor_poles": None if tensors is None else tensors.pole_s * Hartree,
        "tensor_strengths": None if tensors is None else tensors.square_s * scale,
        "gyration_poles": None if odd is None else odd.pole_s * Hartree,
        "gyration_strengths": None if odd is None else odd.square_s * scale,
        "polar_axis": None if odd is None else axis_c,
        "resolution": line.width if found.solver is Solver.ITERATIVE else 0.0,
        "joint_density": joint_density(window, energy_w / Hartree, in_hartree) / Hartree,
        "valence_plasma_frequency": valence_plasma_frequency(window) * Hartree,
        "drude_plasma_squared": np.asarray(found.plasma_cc) * Hartree**2 if metal else None,
        "drude_damping": drude if metal else None,
        "error": converged.error if np.isfinite(converged.error) else None,
        "background": None if background is None else background.static_cc,
        "background_pole": None if background is None else background.pole * Hartree,
    }
