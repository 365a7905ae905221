"""Where format 1 keeps the pieces of a stage, and how they become pieces of today.

Its keys had other names, were partly flat, and left some fields out while those had their
defaults. A result that was corrected for some settings got a "revision" in the keys of just those.
`format_1_key` builds the key of the last release that wrote format 1. So it finds whatever that
release would have read, and none of the pieces that were known to be wrong by then.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase.units import Hartree

from gwase.crystal.symmetry.fractions import as_fractions
from gwase.crystal.symmetry.space_group import noise
from gwase.dft.filling import Gaussian
from gwase.pairs.reach import has_long_tails
from gwase.screening.w.fine import keeps_cell_means
from gwase.sigma.dyson import is_strange
from gwase.sigma.levels import EXCHANGE, MINUS_VXC
from gwase.storage.checkpoint import Piece
from gwase.storage.keys import Key, keyed_fields, plain

# The rows of the dataset "terms_tx" of a self-consistent step.
_TERMS = (
    "band_n",
    "mean_field_n",
    "vxc_n",
    "exchange_n",
    "correlation_n",
    "z_n",
    "energy_n",
    "tail_n",
    "beyond_n",
    "probe_n",
)


def _setup_revision(setup: Any) -> int:
    """Return the revision of a ground state: the number of these corrections that apply to it.

    The density of a shifted grid has the symmetry of the crystal. A free coordinate that looks
    like a rounded fraction stays where it is.
    """
    shifted = not setup.imported and setup.sampling(setup.grid).has_images
    given_ai = setup.positions @ np.linalg.inv(setup.cell)
    fraction_ai = as_fractions(given_ai)
    looks_rounded = abs(fraction_ai - given_ai).max() > 1e-9
    apart_i = np.ptp(setup.crystal.position_ai - fraction_ai, axis=0)
    return int(shifted) + int(looks_rounded and apart_i.max() > 1e-5)


def _states_revision(stage: Any) -> int:
    """Return the revision of the states on a grid.

    1: a shifted grid stands for all its images. 2, which no release wrote: the sums of a crystal
    that is nearly more symmetric were not continuous.
    """
    return 2 if noise(stage.dft.setup.crystal) else int(stage.sampling.has_images)


def _screening_revision(stage: Any) -> int:
    """Return the revision of a screening.

    1: a smearing no longer makes a metal. 2 and 3: the small box of the shortcuts is larger.
    """
    setup = stage.bands.dft.setup
    if stage.bands.shortcuts and has_long_tails(setup.crystal, setup.cutoff):
        return 3
    if stage.bands.shortcuts and stage.cutoff < 0.999 * 110 / Hartree:
        return 2
    return int(isinstance(setup.filling, Gaussian))


def _kernel_revision(stage: Any) -> int:
    """Return the revision of a direct kernel of the BSE.

    1: a fit meets its tolerance, whatever `symmetry`. 2: the head of W is integrated. 3, which no
    release wrote: after plain sums, a finer grid took the place of theirs in ε at q → 0.
    """
    bands = stage.screening.bands
    setup = bands.dft.setup
    is_plain = not (stage.screening.refined or setup.crystal.layer or setup.filling.has_odd_count)
    if is_plain and len(stage.grid) > len(bands.grid):
        return 3
    if not keeps_cell_means(bands.sampling, stage.grid, stage.average):
        return 2
    return int(stage.tolerance is not None or not bands.dft.setup.reduce)


def _recursion_revision(stage: Any) -> int:
    """Return the revision of the Lanczos recursions.

    1: the exchange kernel has the right v where the grid's cell lacks some symmetry.
    """
    sampling = stage.hamiltonian.window.sampling
    return int(len(sampling.group) < len(sampling.symmetry))


@dataclass(frozen=True)
class _Layout:
    """How the key of one class differed from its fields."""

    renamed: Mapping[str, str] = field(default_factory=dict)
    inline: str | None = None  # the field whose own entries stood beside the others
    if_set: tuple[str, ...] = ()  # the fields that were left out while they had their defaults
    converted: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    revision: Callable[[Any], int] = lambda _: 0


_GRID = {"grid": "kpts"}
_LAYOUTS = {
    "KohnShamSetup": _Layout(
        _GRID
        | {
            "potentials": "pseudopotentials",
            "functional": "xc",
            "cutoff": "ecut",
            "reduce": "symmetry",
        },
        if_set=("lattice_images", "open_axis", "stacked", "moments", "hubbard", "orbital_order"),
        converted={"imported": lambda x: x or False},
        revision=_setup_revision,
    ),
    "StoredSetup": _Layout({"reduce": "symmetry"}, if_set=("open_axis",)),
    "MeanFieldStage": _Layout(inline="setup"),
    "DensityGrid": _Layout(inline="first"),
    "GridBands": _Layout(_GRID, if_set=("shortcuts",), revision=_states_revision),
    "GridOccupations": _Layout(inline="bands"),
    "OffGridBands": _Layout(inline="like"),
    "LowestWindow": _Layout(inline="like"),
    "FilledBetween": _Layout(inline="like"),
    "ScreeningStage": _Layout(
        {"cutoff": "ecut_screening", "direction": "q0_direction"},
        inline="bands",
        if_set=("refined",),
        revision=_screening_revision,
    ),
    "SigmaSettings": _Layout(
        {"scheme": "frequency", "average": "coulomb_average"}, if_set=("own_bands", "all_electron")
    ),
    "CorrelationSums": _Layout({"reals": "real frequencies"}, inline="sigma"),
    "LevelTable": _Layout({"solution": "dyson"}, inline="sigma"),
    # 1: the first step keeps the fixed part of Σ.
    "SelfConsistency": _Layout(
        {"consistency": "self_consistency", "stop": "updated_bands"}, revision=lambda _: 1
    ),
    "FineStates": _Layout(_GRID),
    "WindowStage": _Layout(if_set=("selection", "pairs", "shift")),
    "ScanStage": _Layout(if_set=("spin_change",)),
    "EdgeBands": _Layout(if_set=("shift",)),
    "PatchWindow": _Layout(_GRID),
    "KernelStage": _Layout(
        _GRID
        | {
            "static_screening": "screening",
            "average": "coulomb_average",
            "digest": "states",
            "blocks": "tda",
        },
        if_set=("on_patch",),
        revision=_kernel_revision,
    ),
    "HamiltonianSettings": _Layout(if_set=("field",)),
    # 1: the solutions come in whole multiplets.
    "ExcitonTable": _Layout(
        {"solver": "dense"},
        inline="hamiltonian",
        converted={"solver": lambda x: x == "dense"},
        revision=lambda _: 1,
    ),
    "Recursions": _Layout(
        {"velocity": "dipoles"},
        inline="hamiltonian",
        if_set=("parts",),
        revision=_recursion_revision,
    ),
}


def format_1_key(specification: Any) -> Key:
    """The key that format 1 had for a stage, or for any dataclass within one."""
    names = (kind.__name__ for kind in type(specification).__mro__)
    layout = next((_LAYOUTS[name] for name in names if name in _LAYOUTS), _Layout())
    key: Key = {}
    revision = int(layout.revision(specification))
    for item, digits in keyed_fields(specification):
        value = getattr(specification, item.name)
        if item.name in layout.if_set and value == item.default:
            continue
        entry = plain(value, digits, format_1_key)
        if item.name in layout.converted:
            entry = layout.converted[item.name](entry)
        if item.name == layout.inline:
            revision += entry.pop("revision", 0)
            key |= entry
        else:
            key[layout.renamed.get(item.name, item.name)] = entry
    return key | {"revision": revision} if revision else key


def from_format_1(stage: Any, name: str, piece: Piece) -> Piece | None:
    """Convert the piece `name` of a stage to today's datasets, or to None if it is wrong."""
    folder_name = stage.folder_name
    if folder_name == "dft":
        absent = np.zeros((0, 0), complex)
        piece = {"spin_cG": absent, "occupation_PP": absent} | piece
        return piece | {"charge_G": piece["density_G"]} if name == "iteration" else piece
    if "coeff_Gsn" in piece and getattr(stage, "like", stage).dft.setup.channels == 2:
        return piece | {"channel_n": piece["coeff_Gsn"][:, 1].any(axis=0).astype(int)}
    if (
        folder_name == "screening"
        and stage.settings.frequencies.reals > stage.settings.frequencies.even + 1
    ):
        return None  # its real frequencies had even steps to the end
    if folder_name == "quasiparticles":
        if is_strange(piece["z_n"]).any() and not stage.sigma.like_other_codes:
            return None  # such states were linearised all the same
        count = len(piece["band_n"])
        absent_n = {"beyond_n": np.full(count, np.inf), "probe_n": np.zeros(count)}
        return absent_n | piece | _static_terms(piece)
    if folder_name == "self-consistency":
        terms = {x: row_x.real for x, row_x in zip(_TERMS, piece["terms_tx"], strict=True)}
        terms["band_n"] = terms["band_n"].astype(int)
        terms["correlation_n"] = piece["terms_tx"][_TERMS.index("correlation_n")]
        terms |= _static_terms(terms)
        return piece | {f"terms.{x}": row_x for x, row_x in terms.items()}
    return piece


def _static_terms(levels: Piece) -> Piece:
    """Return the static terms of Σ under today's names.

    Format 1 has the integration over q within the exchange, and no on-site term.
    """
    return {f"static.{MINUS_VXC}": -levels["vxc_n"], f"static.{EXCHANGE}": levels["exchange_n"]}
