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
from gwase.crystal.zone.kpoints import Grid
from gwase.errors import GwaseError
from gwase.formats import espresso_features
from gwase.formats.binary import Records, dataset, finite, miller_indices, reading
from gwase.formats.espresso_hubbard import HubbardRun, read_hubbard
from gwase.pseudo.numbers import espresso_functional, numbers
from gwase.pseudo.potential import Channel, Potential
from gwase.text import read_text

_LEAST_POLARIZATION = 1e-4  # of the density, below which a magnetisation has collapsed


@dataclass(frozen=True)
class EspressoRun:
    """In Hartree atomic units.

    `energy_kn` are the lowest levels at `point_ki`, as many as the electrons fill. `weight_k` is
    None where the density does not come from these points.
    """

    cell: Array
    symbols: list[str]
    position_ac: Array
    potentials: dict[str, Path]
    functional: str
    cutoff: float
    spin_orbit: bool
    grid: Grid | None  # None for a list of points
    uses_symmetry: bool
    occupations: str  # fixed, a kind of smearing, or one of tetrahedra
    smearing: float | None
    density: Field
    spin_c: tuple[Field, ...]  # the magnetisation, with 0, 1 or 3 components
    fft_grid: tuple[int, ...]
    point_ki: Array
    weight_k: Array | None
    energy_kn: Array
    left_out: list[str]  # what it uses and gwase does not
    isolated_layer: bool
    hubbard: HubbardRun | None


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
        _refuse_unsupported(root, folder)
        return _describe(root, folder)


def _child(element: ElementTree.Element, name: str) -> ElementTree.Element:
    found = element.find(name)
    if found is None:
        raise ValueError(f"<{name}> is missing")
    return found


def _numbers(element: ElementTree.Element, name: str = ".") -> Array:
    return numbers(_child(element, name).text or "")


def _true(element: ElementTree.Element, name: str) -> bool:
    return element.findtext(name, "").strip().lower() in ("true", "1")


def _is_self_consistent(root: ElementTree.Element) -> bool:
    calculation = root.findtext("input/control_variables/calculation", "scf")
    return calculation.strip() not in ("nscf", "bands")


def _refuse_unsupported(root: ElementTree.Element, folder: Path) -> None:
    found = espresso_features.unsupported(root)
    if root.findtext("output/band_structure/occupations_kind", "").strip() == "from_input":
        found.append("occupations from its input")
    smeared = root.findtext("output/band_structure/occupations_kind", "").strip() != "fixed"
    if smeared and root.find("output/band_structure/two_fermi_energies") is not None:
        found.append("a fixed total moment with a smearing")
    if found:
        raise GwaseError(
            f"The run in {folder} uses {found[0]}, which gwase does not support. Run pw.x again "
            "without."
        )
    converged = _true(root, "output/convergence_info/scf_conv/convergence_achieved")
    if _is_self_consistent(root) and not converged:
        raise GwaseError(f"The run in {folder} did not converge. Let pw.x finish first.")


def _describe(root: ElementTree.Element, folder: Path) -> EspressoRun:
    output = _child(root, "output")
    structure = _child(output, "atomic_structure")
    bands = _child(output, "band_structure")
    cell = np.array([_numbers(structure, f"cell/a{i}") for i in (1, 2, 3)]).reshape(3, 3)
    atoms = _child(structure, "atomic_positions").findall("atom")
    label_a = [atom.attrib["name"].strip() for atom in atoms]
    element, potentials = _species(output, folder)
    points = [_child(x, "k_point") for x in bands.findall("ks_energies")]
    point_kc = np.array([_numbers(x) for x in points]) / np.float64(structure.attrib["alat"])
    weight_k = finite(np.array([float(x.attrib["weight"]) for x in points]))
    occupations, smearing = _occupations(root, bands)
    density, *spin_c = _densities(folder)
    return EspressoRun(
        cell=cell,
        symbols=[element[label] for label in label_a],
        position_ac=np.array([_numbers(atom) for atom in atoms]).reshape(len(atoms), 3),
        potentials=potentials,
        functional=espresso_functional(output.findtext("dft/functional", "")),
        cutoff=float(_numbers(output, "basis_set/ecutwfc")[0]),
        spin_orbit=_true(bands, "spinorbit"),
        grid=_grid(bands),
        uses_symmetry=not _true(root, "input/symmetry_flags/nosym"),
        occupations=occupations,
        smearing=smearing,
        density=density,
        spin_c=tuple(spin_c),
        fft_grid=tuple(
            int(_child(output, "basis_set/fft_grid").attrib[f"nr{i}"]) for i in (1, 2, 3)
        ),
        point_ki=finite(point_kc @ cell.T, 100),
        weight_k=weight_k if _is_self_consistent(root) else None,
        energy_kn=_lowest_levels(bands, is_magnetic=bool(spin_c)),
        left_out=espresso_features.left_out(root),
        isolated_layer=espresso_features.isolates_a_layer(root),
        hubbard=read_hubbard(root, folder, element, label_a, not _is_before(root, (7, 1))),
    )


def element_of_species(label: str) -> str:
    """From a label of pw.x like Fe1, FE_up or O2."""
    for symbol in (label[:2].capitalize(), label[:1].upper()):
        if symbol in chemical_symbols[1:]:
            return symbol
    raise ValueError(f"the species {label[:20]!r} is no element")


def _species(output: ElementTree.Element, folder: Path) -> tuple[dict[str, str], dict[str, Path]]:
    """The element of each label, and the potential of each element."""
    element = {}
    potentials: dict[str, Path] = {}
    for species in _child(output, "atomic_species").findall("species"):
        label = species.attrib["name"].strip()
        symbol = element_of_species(label)
        # pw.x copies the potentials into the folder, and nothing outside it is opened.
        file = folder / Path((_child(species, "pseudo_file").text or "").strip()).name
        if potentials.setdefault(symbol, file) != file:
            raise ValueError(f"the species {label!r} shares its element with another potential")
        element[label] = symbol
    return element, potentials


def _grid(bands: ElementTree.Element) -> Grid | None:
    mesh = bands.find("starting_k_points/monkhorst_pack")
    if mesh is None:
        return None
    size = tuple(int(mesh.attrib[f"nk{i}"]) for i in (1, 2, 3))
    return Grid(size, tuple(int(mesh.get(f"k{i}", 0)) / 2 for i in (1, 2, 3)))


def _is_before(root: ElementTree.Element, version: tuple[int, int]) -> bool:
    written = re.findall(r"\d+", _child(root, "general_info/creator").attrib["VERSION"])
    return (0,) < tuple(map(int, written[:2])) < version


def _occupations(root: ElementTree.Element, bands: ElementTree.Element) -> tuple[str, float | None]:
    """Their kind, and the width of a smearing, which versions before 6.5 write in Ry."""
    kind = bands.findtext("occupations_kind", "").strip()
    if kind != "smearing":
        return kind, None
    smearing = _child(bands, "smearing")
    unit = 0.5 if _is_before(root, (6, 5)) else 1.0
    return (smearing.text or "").strip(), unit * float(smearing.attrib["degauss"])


def _lowest_levels(bands: ElementTree.Element, is_magnetic: bool) -> Array:
    """Those above are converged only loosely. Of levels that hold both spins, one of each pair."""
    energy_kn = np.array([_numbers(x, "eigenvalues") for x in bands.findall("ks_energies")])
    energy_kn = np.sort(energy_kn, axis=1)  # two channels stand one after the other
    spinors = 2 if _true(bands, "spinorbit") or is_magnetic else 1
    if (_true(bands, "noncolin") or _true(bands, "lsda")) and spinors == 1:
        energy_kn = energy_kn[:, ::2]
    energy_kn = energy_kn[:, : int(np.ceil(_numbers(bands, "nelec")[0] * spinors / 2 - 1e-6))]
    if not energy_kn.size:
        raise ValueError("it holds no levels")
    return energy_kn


def _densities(folder: Path) -> list[Field]:
    """The charge, and the components of a magnetisation unless that vanishes."""
    path = folder / "charge-density.hdf5"
    path = path if path.exists() else folder / "charge-density.dat"
    with reading(path, "a charge density of pw.x"):
        miller_Gi, value_cG = _from_hdf5(path) if path.suffix == ".hdf5" else _from_records(path)
        if any(len(value_G) != len(miller_Gi) for value_G in value_cG):
            raise ValueError("the numbers of G-vectors and coefficients differ")
        charge_G, *spin_cG = map(finite, value_cG)
        magnetic = np.linalg.norm(spin_cG) > _LEAST_POLARIZATION * np.linalg.norm(charge_G)
        # A run at Γ alone stores one of G and -G. The density is real, so adding the other is
        # always right.
        both_Gi = np.vstack([-miller_Gi, miller_Gi])
        return [
            Field(both_Gi, np.append(x.conj(), x)) for x in (charge_G, *spin_cG * int(magnetic))
        ]


def _from_hdf5(path: Path) -> tuple[Array, list[Array]]:
    import h5py

    with h5py.File(path) as file:
        names = ["rhotot_g", *(x for x in ("rhodiff_g", "m_x", "m_y", "m_z") if x in file)]
        if len(names) not in (1, 2, 4):
            raise ValueError("components of the magnetisation are missing")
        stored = [dataset(file, name)[()] for name in names]
        return miller_indices(dataset(file, "MillerIndices")[()]), [
            x if np.iscomplexobj(x) else np.ascontiguousarray(x, float).ravel().view(complex)
            for x in stored
        ]


def _from_records(path: Path) -> tuple[Array, list[Array]]:
    with open(path, "rb") as stream:
        records = Records(stream)
        components = int(records.read("<i4")[2])
        if components not in (1, 2, 4):
            raise ValueError(f"it has {components} components")
        records.raw()
        return miller_indices(records.read("<i4")), [
            records.read("<c16") for _ in range(components)
        ]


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
