"""ASE and pymatgen, the real libraries."""

import json

import ase.db
import numpy as np
import pytest
from ase.build import bulk
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS, linear_tetrahedron_integration
from ase.dft.kpoints import monkhorst_pack, parse_path_string
from ase.eos import calculate_eos
from ase.lattice import BCT, FCC, ORCI, RHL
from ase.optimize import BFGS
from ase.spectrum.band_structure import BandStructure, calculate_band_structure
from common import hgh_dft, on_gw_grid, python, small_gaas, zincblende
from monty.json import MontyDecoder, MontyEncoder
from numpy.testing import assert_allclose
from pymatgen.core import Structure
from pymatgen.electronic_structure.plotter import BSPlotter
from pymatgen.io.ase import AseAtomsAdaptor
from pymatgen.symmetry.bandstructure import HighSymmKpath

import gwase
from gwase import BSE, GW, GwaseError


def test_defaults_serve_the_whole_chain():
    atoms = bulk("Si", a=5.43)
    atoms.calc = BSE()
    assert atoms.calc.plan().seconds > 0
    atoms.calc.dft.set(kpts=(2, 2, 2), soc=False)
    assert atoms.get_potential_energy() < -200
    atoms.calc.gw.set(ecut_screening=40)
    assert 2.5 < atoms.calc.gap(direct=True) < 3.6


def test_changes_are_followed():
    atoms = zincblende()
    atoms.calc = gw = GW(hgh_dft(ecut=140, kpts=(2, 2, 2)), ecut_screening=40, nbands=24)
    energy, gap = atoms.get_potential_energy(), gw.quasiparticles().gap(direct=True).energy
    seconds = gw.timings()["ground state"].seconds
    gw.set(nbands=30)
    assert gw.quasiparticles().gap(direct=True).energy != gap
    assert gw.timings()["ground state"].seconds == seconds
    atoms.set_cell(atoms.cell * 1.01, scale_atoms=True)
    assert gw.quasiparticles().gap(direct=True).energy < gap - 0.1
    assert atoms.get_potential_energy() != energy
    energy = atoms.get_potential_energy()
    gw.dft.set(ecut=160)
    assert atoms.get_potential_energy() < energy


def test_optimiser_and_equation_of_state():
    atoms = bulk("Si", a=5.43)
    atoms.positions[1] += 0.06
    atoms.calc = hgh_dft(ecut=200, kpts=(3, 3, 3), soc=False)
    assert BFGS(atoms, logfile=None).run(fmax=0.005, steps=10)
    assert_allclose(atoms.positions[1] - atoms.positions[0], 5.43 / 4, atol=1e-3)
    atoms.positions = bulk("Si", a=5.43).positions
    atoms.calc.set(kpts=(4, 4, 4), ecut=300)
    volume = calculate_eos(atoms, npoints=5, eps=0.06).fit()[0]
    assert (4 * volume) ** (1 / 3) == pytest.approx(5.40, abs=0.03)


def test_gap_dos_and_database(gaas, tmp_path):
    levels = gaas.quasiparticles()
    assert bandgap(gaas)[0] == pytest.approx(levels.gap().energy, abs=1e-5)
    on_the_grid = gaas.quasiparticles(levels.kpts).gap(mean_field=True)
    assert bandgap(gaas.dft)[0] == pytest.approx(on_the_grid, abs=1e-5)  # since kpts are given
    for calculator in (gaas, small_gaas({"soc": False}).dft):
        dos = calculator.dos(width=0.05)
        assert dos.densities[dos.energies < dos.fermi_level].sum() * 0.01 == pytest.approx(
            8, abs=1e-3
        )
    atoms = gaas.get_atoms()
    atoms.get_forces()
    database = ase.db.connect(tmp_path / "a.db")
    row = database.get(database.write(atoms))
    assert (row.calculator, row.energy) == ("gwase-gw", atoms.get_potential_energy())
    assert row.calculator_parameters["dft"]["ecut"] == 140


@pytest.mark.parametrize("width", [0.03, 0.1, 0.4])
def test_pymatgen_finds_the_gap_at_any_broadening(gaas, width):
    dos = gaas.dos(width=width)
    theirs = dos.to_pymatgen()
    assert theirs.get_gap() == pytest.approx(gaas.quasiparticles().gap().energy, abs=0.005)
    below = theirs.energies < dos.fermi_level
    electrons = np.trapezoid(theirs.get_densities()[below], theirs.energies[below])
    assert electrons == pytest.approx(8, abs=0.05)


def test_tetrahedra_of_ase_before_any_energy():
    """On the same bands, listed at the points of ASE's own grid."""
    dft = hgh_dft(bulk("Si"), ecut=100, kpts=(3, 3, 3), soc=False)
    dos = DOS(dft, width=0.0, npts=40)
    levels = dft.band_energies(monkhorst_pack((3, 3, 3)), dft.get_number_of_bands())
    expected = linear_tetrahedron_integration(
        bulk("Si").cell, levels.reshape(3, 3, 3, -1) - dft.get_fermi_level(), dos.energies
    )
    assert_allclose(dos.get_dos(spin=0)[1:-1], expected[1:-1], atol=1e-3)


def test_band_structures_take_the_calls_of_ase(gaas, tmp_path):
    bands = gaas.dft.band_structure("GX", npoints=4)
    bands.write(tmp_path / "bands.json")
    assert_allclose(gwase.BandStructure.read(tmp_path / "bands.json").energies, bands.energies)
    ax = bands.plot(ylabel="E", colors="r", label="ours", loc="lower left", spin=0, linewidth=3)
    assert (ax.get_ylabel(), ax.lines[0].get_color(), ax.lines[0].get_linewidth()) == ("E", "r", 3)
    assert bands.plot(point_colors=bands.spin[None, :, :, 2], cmap="coolwarm").collections
    bands.save(tmp_path / "saved.json")
    with pytest.raises(GwaseError, match=r"gwase\.load"):
        gwase.BandStructure.read(tmp_path / "saved.json")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["setyawan_curtarolo", "latimer_munro", "hinuma"])
@pytest.mark.parametrize(
    "lattice", [FCC(4), BCT(3.8, 5.2), RHL(4, 54), ORCI(3, 4, 5)], ids=lambda x: x.name
)
def test_labels_of_pymatgen_map_one_to_one(kind, lattice):
    structure = Structure(lattice.tocell().array, ["He"], [(0, 0, 0)])
    path = HighSymmKpath(structure, path_type=kind)
    route = [label for section in path.kpath["path"] for label in section]
    theirs = getattr(path, "prim", None) or structure
    dft = hgh_dft(structure, ecut=82, kpts=(1, 1, 1), soc=False)
    bands = dft.band_structure(path, bands=[0, 1], npoints=2)
    names = [name for section in parse_path_string(bands.route) for name in section]
    assert [bands.labels[name] for name in names] == route
    assert not np.any(bands.special_points["G"])
    converted = bands.to_pymatgen().labels_dict
    assert converted.keys() == set(route)
    for label, point in converted.items():
        expected = theirs.lattice.reciprocal_lattice.get_cartesian_coords(
            path.kpath["kpoints"][label]
        )
        assert np.linalg.norm(point.cart_coords) == pytest.approx(np.linalg.norm(expected))
    ticks = {x for text in bands.plot().get_xticklabels() for x in text.get_text().split("|")}
    assert len(ticks) == len(set(route))


def test_band_structures(tmp_path):
    atoms = zincblende()
    atoms.calc = small_gaas(all_electron=False)
    bands = calculate_band_structure(atoms, atoms.cell.bandpath("LGX,KG", npoints=24))
    assert isinstance(bands, BandStructure)
    converted = bands.to_pymatgen()
    assert converted.get_band_gap()["energy"] == pytest.approx(bands.gap().energy)
    ticks = dict.fromkeys(
        zip(
            *(
                np.round(x, 6) if name == "distance" else x
                for name, x in BSPlotter(converted).get_ticks().items()
            )
        )
    )
    assert [label for _, label in ticks] == ["L", r"$\Gamma$", r"X$\mid$K", r"$\Gamma$"]
    assert [label.get_text() for label in bands.plot().get_xticklabels()] == ["L", "Γ", "X|K", "Γ"]
    bands.write(tmp_path / "bands.json")
    assert (
        python(
            "-m", "ase", "band-structure", tmp_path / "bands.json", "-o", tmp_path / "bands.png"
        ).returncode
        == 0
    )
    assert (tmp_path / "bands.png").stat().st_size > 5000


@pytest.mark.filterwarnings("ignore:The input structure does not match")
def test_pymatgen_structures_and_paths(gaas):
    skewed = zincblende()
    skewed.set_cell(np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1]]) @ skewed.cell.array)
    structure = AseAtomsAdaptor.get_structure(skewed)
    dft = hgh_dft(structure, ecut=140, kpts=(2, 2, 2))
    bands, expected = (
        dft.band_structure(HighSymmKpath(structure), npoints=14),
        gaas.dft.band_structure("LWX", npoints=3),
    )
    for point in "LWX":
        assert bands.levels(point)[-1].energy + bands.zero() == pytest.approx(
            expected.levels(point)[-1].energy + expected.zero(), abs=1e-3
        )
    with pytest.raises(GwaseError, match="partial occupancies"):
        hgh_dft(Structure(structure.lattice, [{"Ga": 0.5, "In": 0.5}, "As"], structure.frac_coords))


def test_every_result_prints_plots_and_survives_json(gaas, tmp_path):
    import matplotlib.pyplot as plt

    bse, matrix = (
        on_gw_grid(gaas, valence=4, conduction=2),
        gaas.self_energy_matrix((0.1, 0, 0), range(4, 10)),
    )
    spectral = GW(
        gaas.dft, ecut_screening=30, nbands=16, frequency="contour-deformation"
    ).spectral_function((0, 0, 0), [8, 9], np.linspace(0, 8, 41))
    spectrum = bse.spectrum(polarization=(1, 1j, 0))
    results = [
        gaas.quasiparticles(),
        matrix,
        matrix.diagonalize(),
        spectral,
        gaas.band_structure("GX", npoints=4),
        gaas.dos(),
        spectrum,
        bse.excitons(None),
    ]
    for result in results:
        result.save(tmp_path / "result.json")
        for copy in (
            gwase.load(tmp_path / "result.json"),
            json.loads(json.dumps(result, cls=MontyEncoder), cls=MontyDecoder),
        ):
            assert type(copy) is type(result)
            assert str(copy) == str(result)
        assert "<table>" in result._repr_html_()
        assert result.settings["gw"]["nbands"] in (16, 24)
        ax = plt.subplots()[1]
        assert result.plot(ax=ax) is ax
        plt.close()
        with pytest.raises((AttributeError, ValueError)):
            result.energies[...] = 0
    assert_allclose(spectrum.to_pymatgen().n[:, 0], spectrum.refractive_index, atol=1e-4)
    spectrum.plot(label=r"_$\nonsense$", filename=tmp_path / "label.png")
