"""The outputs of GW's stages as the fields of results, in eV."""

from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.analysis.band_edges import SAME_EDGE, ZoneEdges
from gwase.arrays import Array
from gwase.convergence.gaps.record import SearchRecord
from gwase.results.gaps import Gap, edges, gap_as_data
from gwase.sigma.correlation.scheme import Scheme
from gwase.sigma.levels import EXCHANGE, INTEGRATION, LIMIT, MINUS_VXC, ON_SITE, Matrices, hermitian
from gwase.workflow.gw.listed import ListedBands, ListedQuasiparticles
from gwase.workflow.gw.one_point import SigmaOfEnergy
from gwase.workflow.gw.self_consistency import FixedPoint
from gwase.workflow.stage import Runner

Fields = dict[str, Any]


def quasiparticles(found: ListedQuasiparticles, channel: int, scheme: Scheme) -> Fields:
    levels_k = found.levels_sk[channel]
    error_skn = found.shortcut_error_skn
    correlation_kn = np.array([x.correlation_n for x in levels_k]) * Hartree
    has_widths = scheme is Scheme.CONTOUR_DEFORMATION

    def term(name: str) -> Array:
        return np.array([x.term(name) for x in levels_k]) * Hartree

    return {
        "mean_field": np.array([x.mean_field_n for x in levels_k]) * Hartree,
        "vxc": -term(MINUS_VXC),
        "exchange": term(EXCHANGE) + term(INTEGRATION),
        "correlation": correlation_kn.real + term(LIMIT),
        "on_site": term(ON_SITE),
        "integration": term(INTEGRATION),
        "limit": term(LIMIT),
        "imaginary": correlation_kn.imag if has_widths else None,
        "z": np.array([x.z_n for x in levels_k]),
        "energies": np.array([x.energy_n for x in levels_k]) * Hartree,
        "band_error": np.array([x.tail_n for x in levels_k]) * Hartree,
        "cutoff_error": np.array([x.beyond_n for x in levels_k]) * Hartree,
        "shortcut_error": None if error_skn is None else error_skn[channel] * Hartree,
    }


def gap(found: ZoneEdges, direct: bool, error: float = np.inf) -> Gap:
    top, bottom, nearest = found.extreme_k
    if direct or found.height_3k[:2, nearest].sum() < SAME_EDGE:
        top = bottom = nearest
    return Gap(
        energy=float(found.bottom_k[bottom] - found.top_k[top]) * Hartree,
        valence_kpt=tuple(found.point_ki[top].tolist()),
        conduction_kpt=tuple(found.point_ki[bottom].tolist()),
        error=float(error) * Hartree,
        inverted=found.inverted,
    )


def beyond_the_table(before: ZoneEdges, after: ZoneEdges, error_g: Array) -> Fields:
    """The field of `Quasiparticles` with that name."""
    fields: Fields = {}
    for prefix, found, own_g in (("mean_field_", before, [np.inf] * 2), ("", after, error_g)):
        fields[f"{prefix}gap"] = gap_as_data(gap(found, False, own_g[0]))
        fields[f"{prefix}direct_gap"] = gap_as_data(gap(found, True, own_g[1]))
        fields[f"{prefix}edges"] = [found.edges.top * Hartree, found.edges.bottom * Hartree]
    return fields


def edges_of_both_spins(
    found: ListedQuasiparticles, listed: ListedBands
) -> tuple[ZoneEdges, ZoneEdges]:
    """Before GW and after, at the listed points of a collinear magnet."""
    filled_s = listed.channels(listed.final).filled_s

    def of(level_skn: list[list[Array]]) -> ZoneEdges:
        return ZoneEdges(
            listed.point_ki, *edges(np.array(level_skn), listed.band_n, filled_s), None
        )

    return (
        of([[levels.mean_field_n for levels in x_k] for x_k in found.levels_sk]),
        of([[levels.energy_n for levels in x_k] for x_k in found.levels_sk]),
    )


def iterations(stage: FixedPoint, run: Runner) -> Array:
    return stage.point(run).history_t3 * Hartree


def self_energy_matrix(found: Matrices, energies: str) -> Fields:
    row_nn = found.correlation_nn + found.term(LIMIT)
    by_energies = {"row": row_nn, "column": row_nn.conj().T, "hermitized": hermitian(row_nn)}
    return {
        "bands": found.band_n,
        "mean_field": found.mean_field_n * Hartree,
        "vxc": -hermitian(found.term(MINUS_VXC)) * Hartree,
        "exchange": hermitian(found.term(EXCHANGE) + found.term(INTEGRATION)) * Hartree,
        "correlation": by_energies[energies] * Hartree,
        "on_site": hermitian(found.term(ON_SITE)) * Hartree,
    }


def spectral_function(found: SigmaOfEnergy) -> Fields:
    return {
        "bands": found.band_n,
        "mean_field": found.mean_field_n * Hartree,
        "static": found.static_n * Hartree,
        "correlation": found.correlation_nw * Hartree,
    }


def convergence(found: SearchRecord, channels: int) -> Fields:
    scheme = {"frequency": Scheme.CONTOUR_DEFORMATION.value} if found.full_frequency else {}
    return {
        "gaps": found.gap_g * Hartree,
        "errors": found.error_g * Hartree,
        "mean_field_gaps": found.mean_field_g * Hartree,
        "kpts": found.point_ki,
        "run_kpts": found.point_ki,
        "metal": found.metal,
        "chosen": found.chosen.as_keywords(channels) | scheme,
        "chosen_gaps": found.chosen_gap_g * Hartree,
        "run_cutoffs": found.cutoff_r * Hartree,
        "run_bands": found.bands_r // channels,
        "run_grids": found.size_ri,
        "run_gaps": found.gap_rg * Hartree,
        "basis_runs": found.basis_run_j,
        "basis_sizes": found.basis_size_j,
        "grid_runs": found.grid_run_j,
        "basis_limits": found.basis_limit_g * Hartree,
        "grid_limits": found.grid_limit_g * Hartree,
    }
