"""From a user's path to the band structure along it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.dft.kpoints import BandPath, parse_path_string
from ase.units import Hartree

from gwase.analysis.path import PathBands, PathLevels
from gwase.arrays import Array
from gwase.calculators.links.dft import DFTLink
from gwase.inputs.layers import with_layer_cell
from gwase.inputs.paths import as_path, pymatgen_labels
from gwase.results.bands import mid_gap
from gwase.workflow.gw.listed import ListedBands

_POINTS_PER_LEG = 6


@dataclass(frozen=True)
class CheckedPath:
    """`labels` are pymatgen's own, if the path is one of its."""

    ase: BandPath
    labels: dict[str, str]

    @property
    def kpts(self) -> Array:
        return self.ase.kpts


def checked_path(path: Any, npoints: int | None, dft: DFTLink) -> CheckedPath:
    found = as_path(path, dft.atoms, dft.parameters["symprec"], npoints)
    return CheckedPath(found, pymatgen_labels(path))


def sparse_path(path: Any, npoints: int | None, dft: DFTLink) -> CheckedPath:
    """The same with few points by default, for results that take a calculation at each."""
    checked = checked_path(path, npoints, dft)
    if npoints is not None or not (path is None or isinstance(path, str)):
        return checked
    legs = sum(len(part) - 1 for part in parse_path_string(checked.ase.path))
    return checked_path(path, _POINTS_PER_LEG * max(legs, 1) + 1, dft)


def mid_gap_along(asked: PathBands, found: PathLevels, filled: int | None) -> float | None:
    """In eV, if the bands hold both sides of a gap."""
    if filled is None or not asked.start < filled < asked.stop:
        return None
    return mid_gap(found.energy_kn * Hartree, asked.band_n, filled)


def path_of(atoms: Atoms, path: CheckedPath) -> dict[str, Any]:
    """What every result along a path has."""
    return {
        "cell": with_layer_cell(atoms).cell.array,
        "kpts": path.kpts,
        "route": path.ase.path or "",
        "special_points": {
            x: np.asarray(k, float).tolist() for x, k in path.ase.special_points.items()
        },
        "labels": path.labels,
    }


def path_fields(
    atoms: Atoms, path: CheckedPath, listed: ListedBands, found: PathLevels, filled: int | None
) -> dict[str, Any]:
    """What every BandStructure has. `filled` counts the merged list."""
    band_n = np.arange(listed.band_n[0], listed.band_n[-1] + 1)
    fields = {**path_of(atoms, path), "bands": band_n}
    if found.by_channel_2skn is None:
        return fields | {
            "values": found.energy_kn * Hartree,
            "mean_field": found.mean_field_kn * Hartree,
            "spin": found.spin_knc,
            "parity": found.parity_kn,
            "filled": filled,
        }
    energy_skn, parity_skn = found.by_channel_2skn[..., band_n]
    spin_sc = np.array([[0.0, 0, 1], [0, 0, -1]])
    return fields | {
        "values": energy_skn * Hartree,
        "mean_field": listed.channels(listed.dft).energy_skn[..., band_n] * Hartree,
        "spin": np.ones_like(energy_skn)[..., None] * spin_sc[:, None, None],
        "parity": parity_skn,
        "filled": listed.filled(filled),
    }
