"""The .save folder of Quantum ESPRESSO's pw.x, versions 6.4 to 7.x.

Only elements are read that the published schemas of 2018-12 and 2025-05 both have.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from ase.data import chemical_symbols

from gwase.arrays import Array
from gwase.crystal.fields import Field
from gwase.errors import GwaseError
from gwase.formats.binary import Records, dataset, finite, miller_indices, reading
from gwase.pseudo.numbers import espresso_functional, numbers
from gwase.pseudo.potential import Channel, Potential
from gwase.text import read_text


@dataclass(frozen=True)
class EspressoRun:
    """In Hartree atomic units.

    `sample_k` and `sample_n` are its first k-point and the filled levels there.
    """

    cell: Array
    symbols: list[str]
    position_ac: Array
    potentials: dict[str, Path]
    functional: str
    cutoff: float
    spin_orbit: bool
    grid: tuple[list[int], list[float]] | None  # size, and shift in steps
    smearing: float | None  # 0 for tetrahedra
    density: Field
    fft_grid: tuple[int, ...]
    sample_k: Array
    sample_n: Array


def read_espresso(folder: Path) -> EspressoRun:
    path = folder / "data-file-schema.xml"
    if not path.is_file():
        raise GwaseError(
            f"{folder} holds no data-file-schema.xml. Name the .save folder of a finished pw.x "
            "run, version 6.4 or later."
        )
    text = read_text(path)
    with reading(path, "the output of pw.x"):
        if re.search("<!(DOCTYPE|ENTITY)", text):
            raise ValueError("it declares XML entities")
        root = ElementTree.fromstring(text)
        output = _child(root, "output")
        _refuse_unsupported(root, output, folder)
        return _describe(output, folder)


def _child(element: ElementTree.Element, name: str) -> ElementTree.Element:
    found = element.find(name)
    if found is None:
        raise ValueError(f"<{name}> is missing")
    return found


def _numbers(element: ElementTree.Element, name: str = ".") -> Array:
    return numbers(_child(element, name).text or "")


def _true(element: ElementTree.Element, name: str) -> bool:
    return element.findtext(name, "").strip().lower() in ("true", "1")


def _refuse_unsupported(
    root: ElementTree.Element, output: ElementTree.Element, folder: Path
) -> None:
    magnetic = float(output.findtext("magnetization/absolute", "0")) > 1e-3 or _true(
        output, "band_structure/lsda"
    )
    found = {
        "ultrasoft or PAW potentials": _true(output, "algorithmic_info/uspp")
        or _true(output, "algorithmic_info/paw"),
        "spin polarisation": magnetic,
        "a hybrid functional": output.find("dft/hybrid") is not None,
        "DFT+U": output.find("dft/dftU") is not None,
        "a charged cell": float(root.findtext("input/bands/tot_charge", "0")) != 0,
        "a truncated Coulomb interaction": output.findtext(
            "boundary_conditions/assume_isolated", "none"
        ).strip()
        != "none",
        "occupations from its input": output.findtext("band_structure/occupations_kind", "").strip()
        == "from_input",
    }
    for what in (what for what, present in found.items() if present):
        raise GwaseError(
            f"The run in {folder} uses {what}, which gwase does not support. Run pw.x again "
            "without."
        )
    self_consistent = root.findtext("input/control_variables/calculation", "scf").strip() not in (
        "nscf",
        "bands",
    )
    if self_consistent and not _true(output, "convergence_info/scf_conv/convergence_achieved"):
        raise GwaseError(f"The run in {folder} did not converge. Let pw.x finish first.")


def _describe(output: ElementTree.Element, folder: Path) -> EspressoRun:
    structure = _child(output, "atomic_structure")
    bands = _child(output, "band_structure")
    cell = np.array([_numbers(structure, f"cell/a{i}") for i in (1, 2, 3)]).reshape(3, 3)
    atoms = _child(structure, "atomic_positions").findall("atom")
    element = {}
    potentials: dict[str, Path] = {}
    for species in _child(output, "atomic_species").findall("species"):
        label = species.attrib["name"].strip()
        symbol = next(
            (x for x in (label[:2].capitalize(), label[:1].upper()) if x in chemical_symbols), None
        )
        # pw.x copies the potentials into the folder, and nothing outside it is opened.
        file = folder / Path((_child(species, "pseudo_file").text or "").strip()).name
        if symbol is None or potentials.setdefault(symbol, file) != file:
            raise ValueError(
                f"the species {label!r} is no element, or shares one with another potential"
            )
        element[label] = symbol
    mesh = bands.find("starting_k_points/monkhorst_pack")
    kind = bands.findtext("occupations_kind", "").strip()
    grid = None
    if mesh is not None:
        grid = (
            [int(mesh.attrib[f"nk{i}"]) for i in (1, 2, 3)],
            [int(mesh.get(f"k{i}", 0)) / 2 for i in (1, 2, 3)],
        )
    smearing = (
        None
        if kind == "fixed"
        else float(_child(bands, "smearing").attrib["degauss"])
        if kind == "smearing"
        else 0.0
    )
    sample = _child(bands, "ks_energies")
    spin_orbit = _true(bands, "spinorbit")
    sample_n = _numbers(sample, "eigenvalues")[
        : int(_numbers(bands, "nelec")[0]) // (1 if _true(bands, "noncolin") else 2)
    ]
    return EspressoRun(
        cell=cell,
        symbols=[element[atom.attrib["name"].strip()] for atom in atoms],
        position_ac=np.array([_numbers(atom) for atom in atoms]).reshape(len(atoms), 3),
        potentials=potentials,
        functional=espresso_functional(output.findtext("dft/functional", "")),
        cutoff=float(_numbers(output, "basis_set/ecutwfc")[0]),
        spin_orbit=spin_orbit,
        grid=grid,
        smearing=smearing,
        density=_density(folder),
        fft_grid=tuple(
            int(_child(output, "basis_set/fft_grid").attrib[f"nr{i}"]) for i in (1, 2, 3)
        ),
        sample_k=finite(
            cell @ _numbers(sample, "k_point") / np.float64(structure.attrib["alat"]), 100
        ),
        sample_n=sample_n[:: 2 if _true(bands, "noncolin") and not spin_orbit else 1],
    )


def _density(folder: Path) -> Field:
    path = folder / "charge-density.hdf5"
    path = path if path.exists() else folder / "charge-density.dat"
    with reading(path, "a charge density of pw.x"):
        if path.suffix == ".hdf5":
            import h5py

            with h5py.File(path) as file:
                miller_Gi = miller_indices(dataset(file, "MillerIndices")[()])
                value_G = dataset(file, "rhotot_g")[()]
            value_G = (
                value_G
                if np.iscomplexobj(value_G)
                else np.ascontiguousarray(value_G, float).ravel().view(complex)
            )
        else:
            with open(path, "rb") as stream:
                records = Records(stream)
                records.raw(), records.raw()
                miller_Gi = miller_indices(records.read("<i4"))
                value_G = records.read("<c16")
        if len(value_G) != len(miller_Gi):
            raise ValueError("the numbers of G-vectors and coefficients differ")
        # A run at Γ alone stores one of G and -G. The density is real, so adding the other is
        # always right.
        return Field(np.vstack([-miller_Gi, miller_Gi]), np.append(finite(value_G).conj(), value_G))


def averaged_like_espresso(potential: Potential) -> Potential:
    """A scalar pw.x merges the projectors of j = l ± 1/2, where gwase averages the operator."""
    channels = []
    for channel in potential.channels:
        l = channel.l
        h_i = channel.h_ij.diagonal()
        k_i = channel.k_ij.diagonal()
        upper = np.flatnonzero(h_i * k_i > 0)
        lower = np.flatnonzero(h_i * k_i < 0)
        if len(upper) and len(upper) == len(lower):
            mean_i = h_i[upper] + h_i[lower]
            beta_ir = sum(
                np.sqrt(abs(share * h_i[side] / mean_i))[:, None] * channel.beta_ir[side]
                for side, share in ((upper, (l + 1) / (2 * l + 1)), (lower, l / (2 * l + 1)))
            )
            channel = Channel(l, np.asarray(beta_ir), np.diag(mean_i), np.diag(0 * mean_i))
        channels.append(channel)
    return replace(potential, channels=tuple(channels), parameters=None)
