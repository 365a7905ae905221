"""The one statement of each keyword of the calculators and of the input file.

`tools/generate_reference.py` writes the signatures, their docstrings and the reference from it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gwase.inputs import values
from gwase.inputs.values import choice, energy, flag, integer, number, optional

BY_DEFAULT = "; by default "  # between a meaning and that rule


@dataclass(frozen=True)
class Keyword:
    default: Any
    parser: values.Parser
    meaning: str  # where the default is None, it ends with the rule that then applies
    kind: str = ""  # its type in a signature, unless it is a choice or the type of its default


RUN = {
    "directory": Keyword(
        None,
        optional(values.path),
        "where stages are stored; by default nothing is stored",
        "FilePath",
    ),
    "memory": Keyword(
        None,
        optional(values.memory),
        "budget of each rank in GB; by default 80% of its share of the machine",
        "float | str",
    ),
    "threads": Keyword(
        None,
        optional(integer(1, 4096)),
        "threads of each rank; by default its share of the cores",
        "int",
    ),
    "quiet": Keyword(False, flag, "show warnings only"),
}
DFT = {
    "xc": Keyword(
        None,
        optional(choice("LDA", "PBE", "PBEsol", "PZ", "PW", "Teter")),
        "LDA, PBE or PBEsol (or the LDAs PZ, PW, Teter); by default that of the potentials, "
        "which is PBE for the default ones",
    ),
    "ecut": Keyword(
        None,
        optional(values.cutoff(81.0)),
        "wave-function cutoff in eV; by default the potentials' recommendation",
        "Energy",
    ),
    "kpts": Keyword(
        None,
        optional(values.grid),
        "a Γ-centred grid, or one of ASE's dictionaries; by default steps of 0.5/Å (0.4 in a "
        "layer, 0.3 with smearing), less if a gap is small, and kept while the cell is strained",
        "KGrid",
    ),
    "soc": Keyword(True, flag, "spinor states with spin-orbit coupling, or scalar ones"),
    "pseudopotentials": Keyword(
        None,
        optional(values.potentials),
        'a folder, an installed table, files by element, or "hgh" for a first look; by default '
        "gwase's own",
        "FilePath | Mapping[str, FilePath]",
    ),
    "smearing": Keyword(
        None,
        optional(energy(0, 5)),
        "Gaussian width in eV, or 0 to fill the lowest bands; by default 0.1 in a metal, and "
        "else 0",
        "Energy",
    ),
    "symmetry": Keyword(True, flag, "reduce sums over k by symmetry"),
    "symprec": Keyword(2e-4, number(1e-10, 0.1), "tolerance of the symmetry search in Å"),
    "maxiter": Keyword(100, integer(1), "most iterations of the self-consistent field"),
    "allow_ghosts": Keyword(False, flag, "go on although a potential has a ghost state"),
    "hubbard": Keyword(
        None,
        optional(values.hubbard),
        'U - J in eV by element or shell, like {"Ni": 6} or {"Ni-3d": 6}; by default no U',
        "Mapping[str, Energy]",
    ),
}
GW = {
    "kpts": Keyword(
        None,
        optional(values.grid),
        "grid of χ and Σ; by default what the search chooses, and without one that of the density",
        "KGrid",
    ),
    "ecut_screening": Keyword(
        None,
        optional(values.cutoff(20.5)),
        "cutoff of the dielectric matrix in eV; by default what the search chooses, and without "
        "one 110, or ecut if that is lower",
        "Energy",
    ),
    "nbands": Keyword(
        None,
        optional(integer(2)),
        "occupied and empty bands in χ and Σ; by default what the search chooses, and without one "
        "half as many empty ones per spin as ecut_screening holds plane waves",
        "int",
    ),
    "accuracy": Keyword(
        None,
        optional(energy(0.005, 2)),
        "a search chooses the open ones of the three above to converge the gaps to this, in eV; by "
        "default 0.1, and no search if ecut_screening or nbands is given, or with "
        'coulomb_average="head"',
        "Energy",
    ),
    "time_limit": Keyword(
        None,
        optional(number(1, 1e8)),
        "seconds after which the search for that accuracy stops; by default no limit",
        "float",
    ),
    "frequency": Keyword(
        None,
        optional(choice("hybertsen-louie", "godby-needs", "contour-deformation", "cohsex")),
        "hybertsen-louie, godby-needs, contour-deformation or cohsex; by default "
        "contour-deformation in a search, and else godby-needs",
    ),
    "static_remainder": Keyword(
        True, flag, "add half the static Coulomb hole of the bands beyond nbands"
    ),
    "coulomb_average": Keyword(
        "all",
        choice("all", "head"),
        "all: integrate over the cells of the grid; head: the plain sums of other codes",
    ),
    "q0_direction": Keyword(
        None,
        optional(values.direction),
        "direction of q → 0 in reciprocal-lattice coordinates, with plain sums; by default the "
        "mean over all directions",
        "Sequence[float]",
    ),
    "spin_orbit": Keyword(
        "full",
        choice("full", "scalar-screening", "perturbative"),
        "full, or the cheaper scalar-screening or perturbative",
    ),
    "precision": Keyword(
        "single", choice("single", "double"), "single or double, for pair densities and their sums"
    ),
    "pole_frequency": Keyword(
        27.2114, energy(0.5, 500), "Godby-Needs: the imaginary frequency in eV", "Energy"
    ),
    "imaginary_frequencies": Keyword(
        12, integer(6, 64), "contour deformation: points on the imaginary axis"
    ),
    "frequency_step": Keyword(
        0.25,
        energy(0.01, 2),
        "contour deformation: step and broadening on the real axis in eV",
        "Energy",
    ),
    "subspace_threshold": Keyword(
        0.005, number(0, 10), "contour deformation: smallest static eigenvalue of ε - 1 to keep"
    ),
    "subspace_size": Keyword(
        None,
        optional(integer(1)),
        "contour deformation: how many eigenvectors to keep; by default those above "
        "subspace_threshold",
        "int",
    ),
    "all_electron": Keyword(
        True,
        flag,
        "add the on-site term that makes Σ - V_xc that of all electrons; false to compare with "
        "other plane-wave codes",
    ),
    "shortcuts": Keyword(
        True, flag, "sum high bands on fewer k-points, which moves gaps by a few meV"
    ),
    "self_consistency": Keyword(
        "none",
        choice("none", "evgw0", "evgw", "qsgw"),
        "none; or update the energies in G (evgw0), in W too (evgw), or the orbitals too (qsgw)",
    ),
    "updated_bands": Keyword(
        None,
        optional(integer(2)),
        "self-consistency: the bands below this number are updated; by default 12 empty ones per "
        "spin, or 6 per atom, and more if the accuracy of qsgw needs it",
        "int",
    ),
    "tolerance": Keyword(
        0.01,
        energy(1e-4, 1),
        "self-consistency: stop when no level within 2 eV of the gap moves by more, in eV",
        "Energy",
    ),
    "maxiter": Keyword(25, integer(1), "self-consistency: the most iterations"),
}
SELF_CONSISTENCY = ("self_consistency", "updated_bands", "tolerance", "maxiter")
BSE = {
    "valence": Keyword(
        None,
        optional(integer(1, 1000)),
        "valence bands; by default those that a spectrum's axis or the lowest excitons need",
        "int",
    ),
    "conduction": Keyword(
        None,
        optional(integer(1, 1000)),
        "conduction bands; by default those that a spectrum's axis or the lowest excitons need",
        "int",
    ),
    "kpts": Keyword(
        None,
        optional(values.grid_or_patch),
        "a finer grid, which may be shifted, or its patch within a window in eV; by default "
        "refined until the result is converged, and with plain sums the grid of GW",
        "KGrid",
    ),
    "accuracy": Keyword(
        None,
        optional(energy(1e-5, 1)),
        "in eV: excitons come from patches that converge their binding to this; by default 10% of "
        "that, from 1 to 50 meV, unless kpts is given",
        "Energy",
    ),
    "scissor": Keyword(
        None,
        optional(energy(-20, 20)),
        "a rigid shift of the empty bands in eV; by default GW energies",
        "Energy",
    ),
    "tda": Keyword(True, flag, "the Tamm-Dancoff approximation"),
    "dipoles": Keyword(
        "commutator",
        choice("commutator", "momentum"),
        "commutator, or momentum without the non-local term",
    ),
    "spin": Keyword(
        "singlet",
        choice("singlet", "triplet", "flip"),
        "with soc=False: singlet or triplet; in a magnet singlet keeps the spin, and flip does not",
    ),
    "direct": Keyword(True, flag, "the screened attraction; without it, the RPA with local fields"),
    "kernel": Keyword("auto", choice("auto", "exact", "factorized"), "auto, exact or factorized"),
    "kernel_tolerance": Keyword(
        0.02,
        number(1e-3, 0.2),
        "largest relative error of the pair densities in the factorized kernel",
    ),
    "solver": Keyword("auto", choice("auto", "dense", "iterative"), "auto, dense or iterative"),
}


def checked(
    given: Mapping[str, Any], keywords: Mapping[str, Keyword], where: str
) -> dict[str, Any]:
    for name in given.keys() - keywords.keys():
        raise values.unknown(f"keyword of {where}", name, keywords)
    return {name: values.parse(name, value, keywords[name].parser) for name, value in given.items()}


def defaults(keywords: Mapping[str, Keyword]) -> dict[str, Any]:
    return {name: keyword.default for name, keyword in keywords.items()}
