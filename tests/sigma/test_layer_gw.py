"""The screening and the self-energy of a layer."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import graphene
from common import hgh_dft, python
from layer_cases import OPEN_C, K, boron_phosphide, noble_rectangle, opening, small_layer
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from gwase import BSE, GW, GwaseError


def physics(atoms, order=(0, 1, 2)):
    """With the axes of the usual cell in this order."""
    size_i, fine_i, k_i = np.array([(3, 3, 1), (6, 6, 1), K])[:, order]
    gw = small_layer(atoms, {"kpts": size_i.astype(int).tolist(), "ecut": 110}, nbands=16)
    excitons = BSE(gw, valence=1, conduction=1, scissor=1.0, kpts=fine_i.astype(int).tolist())
    levels = gw.quasiparticles([k_i], [3, 4])
    return [
        gw.dft.get_potential_energy(),
        *np.sort(levels.band_edges().ravel()),
        *np.linalg.eigvalsh(gw.polarizability()),
        *excitons.excitons(3).energies,
    ]


@pytest.mark.long
def test_other_descriptions():
    atoms = boron_phosphide(buckling=0.4)
    expected = physics(atoms.copy())
    for order in ([2, 0, 1], [0, 2, 1]):
        rotation = Rotation.random(rng=np.random.default_rng(order)).as_matrix()
        cell = atoms.cell.array[order] @ rotation
        turned = Atoms("BP", atoms.positions @ rotation, cell=cell, pbc=atoms.pbc[order])
        assert_allclose(physics(turned, order), expected, atol=1e-3)

    straddling = atoms.copy()
    straddling.translate((0, 0, 5.3))
    straddling.wrap(pbc=True)
    assert np.ptp(straddling.positions[:, 2]) > 10
    assert_allclose(physics(straddling), expected, atol=3e-3)

    leaning = atoms.copy()
    leaning.cell[2] += (0.7, 0.4, 0)
    assert_allclose(physics(leaning), expected, atol=1e-3)


@pytest.mark.long
def test_the_height_does_not_matter():
    """With as many bands for each Å. A periodic stack is the check that it could."""
    found = {}
    for pbc in (OPEN_C, True):
        for height in (11, 16.5):
            atoms = boron_phosphide(height)
            atoms.pbc = pbc
            atoms.info["periodic"] = True
            found[pbc, height] = small_layer(atoms, {"kpts": (6, 6, 1)}, nbands=int(4 * height))
    short, tall, *stacks = found.values()
    assert opening(short) == pytest.approx(opening(tall), abs=0.02)
    assert abs(opening(stacks[0]) - opening(stacks[1])) > 0.06
    assert_allclose(short.polarizability(), tall.polarizability(), rtol=0.03, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    "frequency", ["hybertsen-louie", "godby-needs", "contour-deformation", "cohsex"]
)
def test_a_coarse_grid_is_enough_for_an_anisotropic_layer(frequency):
    gw = small_layer(noble_rectangle(), {"kpts": (4, 4, 1), "ecut": 100}, frequency=frequency)
    found = []
    for size in ((6, 4, 1), (12, 8, 1)):
        gw.set(kpts=size)
        found.append(opening(gw, (0, 0, 0)))
    assert found[0] == pytest.approx(found[1], abs=0.05)


def test_symmetry_changes_nothing():
    found = [opening(small_layer(dft={"symmetry": x})) for x in (True, False)]
    assert found[0] == pytest.approx(found[1], abs=1e-3)


def test_the_bands_of_a_path_meet_the_levels_of_the_grid():
    gw = small_layer(dft={"kpts": (6, 6, 1)})
    bands = gw.band_structure("GMK", npoints=7, bands=[2, 4])
    levels = gw.quasiparticles([K], [3, 4])
    assert bands.gap(direct=True).energy == pytest.approx(levels.gap().energy, abs=2e-3)
    assert_allclose(bands.band_edges()[:, 0], levels.band_edges()[:, 0], atol=2e-3)
    between = [x.values for x in (bands, gw.band_structure(bands.path, bands=[2, 4], direct=True))]
    assert_allclose(*between, atol=0.06)


def test_gapless_and_metallic_layers_are_refused():
    gapless = hgh_dft(graphene(vacuum=5.5), ecut=250, kpts=(3, 3, 1), soc=False, smearing=0.1)
    metal = hgh_dft(Atoms("Al", cell=[2.7, 2.7, 11], pbc=OPEN_C), ecut=100, soc=False, smearing=0.2)
    for dft, kind in ((gapless, "gapless"), (metal, "metallic")):
        assert dft.get_vacuum_levels()[0] - dft.get_fermi_level() == pytest.approx(4.5, abs=0.7)
        with pytest.raises(GwaseError, match=f"This layer is {kind}"):
            GW(dft, ecut_screening=25, nbands=12).quasiparticles()


def test_a_layer_has_no_dielectric_tensor(gaas):
    with pytest.raises(GwaseError, match="depend on the vacuum"):
        small_layer().dielectric_tensor()
    with pytest.raises(GwaseError, match="Only a layer has a polarizability"):
        gaas.polarizability()


@pytest.mark.long
def test_an_accuracy_climbs_through_grids_of_the_plane():
    dft = hgh_dft(boron_phosphide(), ecut=110, soc=False)
    found = GW(dft, accuracy=0.05, ecut_screening=25, nbands=24, frequency="godby-needs").converge()
    dense = GW(dft, ecut_screening=25, nbands=24, kpts=(15, 15, 1)).quasiparticles([K], [3, 4])
    assert found.converged
    assert found.direct_gap == pytest.approx(dense.gap().energy, abs=0.05)


EVERY_STAGE = """
import sys
sys.path.insert(0, sys.argv[1])
import ase.parallel
from layer_cases import *
from gwase import BSE
gw = small_layer(boron_phosphide(buckling=0.4), {"quiet": True})
excitons = BSE(gw, valence=1, conduction=1, kpts=(6, 6, 1)).excitons(3)
ase.parallel.parprint(opening(gw), *gw.dft.get_vacuum_levels(), *excitons.energies)
"""


@pytest.mark.long
def test_any_number_of_ranks_gives_the_same_numbers(request):
    runs = [
        python("-c", EVERY_STAGE, request.path.parents[1] / "support", ranks=ranks)
        for ranks in (1, 3)
    ]
    assert not any(x.returncode for x in runs), runs[1].stderr
    assert_allclose(*(np.array(x.stdout.split(), float) for x in runs), atol=1e-5)


def test_plain_sums_are_flagged():
    def flagged(**options):
        found = small_layer(**options).quasiparticles([K], [3, 4])
        return any("plain sum" in text for text in found.warnings)

    assert flagged(coulomb_average="head")
    assert not flagged()
