import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Hartree
from common import hgh_dft, on_gw_grid, zincblende
from inside import screening_of
from numpy.testing import assert_allclose

from gwase import GW

SELENIUM = Atoms(
    "Se3",
    cell=[4.37, 4.37, 4.96, 90, 90, 120],
    scaled_positions=[(0.225, 0, 1 / 3), (0, 0.225, 2 / 3), (-0.225, -0.225, 0)],
    pbc=True,
)
WURTZITE = bulk("AlP", "wurtzite", a=3.85, c=6.3)


def energies(atoms, kpts, **options):
    dft = hgh_dft(atoms.copy(), **{"ecut": 110, "kpts": kpts, **options})
    filled = int(dft.get_number_of_electrons())
    gw = GW(dft, ecut_screening=30, nbands=filled + 13)
    bands = range(filled - 4, filled + 2)
    points = [(0, 0, 0), (0, 0, 0.2)] if not isinstance(kpts, dict) else dft.get_bz_k_points()[:2]
    return np.append(
        gw.quasiparticles(points, bands).energies,
        on_gw_grid(gw, valence=4, conduction=2).excitons(None).energies,
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("atoms", "kpts"),
    [
        (zincblende(), (3, 3, 3)),
        (SELENIUM, (1, 1, 3)),
        (bulk("Si", a=5.43), (2, 2, 2)),
        (zincblende(), (1, 2, 3)),
        (WURTZITE, {"size": (2, 2, 1), "shift": (0.5, 0.5, 0.5)}),
        (zincblende(), (1, 1, 1)),
    ],
    ids=[
        "no inversion",
        "screw axis",
        "inversion off the origin",
        "unequal sizes",
        "hexagonal half shift",
        "one point",
    ],
)
def test_symmetry_on_equals_off(atoms, kpts):
    assert_allclose(energies(atoms, kpts), energies(atoms, kpts, symmetry=False), atol=1e-4)


def test_cut_multiplets_stay_degenerate_and_are_logged(caplog):
    gw = GW(hgh_dft(zincblende(), ecut=140, kpts=(2, 2, 2)), ecut_screening=40, nbands=13)
    # The matrix shows the true symmetry of Σ, where the diagonal is averaged anyway.
    levels = gw.self_energy_matrix((0, 0, 0), range(6, 9)).diagonalize().energies
    assert len(levels) == 6
    assert np.ptp(levels[:4]) < 1e-4
    excitons = on_gw_grid(gw, valence=2, conduction=2, scissor=1.0).excitons(8)
    # A doublet and a triplet lie within 0.1 meV, and so count as one level.
    ends = np.flatnonzero(np.diff(excitons.energies) > 1e-5) + 1
    assert sorted(np.diff([0, *ends, 8])) == [2, 3, 3]
    for message in (
        "space group F-43m",
        "nbands cuts a multiplet",
        "widened to 4 to 9",
        "window is widened",
    ):
        assert message in caplog.text


def test_clean_counts_are_used_as_given(gaas, caplog):
    assert (
        len(
            on_gw_grid(
                GW(gaas.dft, ecut_screening=40, nbands=16), valence=4, conduction=2, scissor=1.0
            ).excitons(None)
        )
        == 8 * 4 * 2
    )
    assert "multiplet" not in caplog.text


def test_cutoffs_exactly_on_a_shell():
    atoms = bulk("Si", a=5.43)
    shell = 0.5 * (2 * np.pi / 5.43 * 0.5291772105638411) ** 2 * Hartree
    gw = GW(hgh_dft(atoms, ecut=24 * shell, kpts=(2, 2, 2)), ecut_screening=8 * shell, nbands=16)
    assert len(screening_of(gw).local(0).miller_Gi) == 27
    assert np.ptp(gw.self_energy_matrix((0, 0, 0), range(4, 8)).diagonalize().energies) < 1e-4


@pytest.mark.parametrize("digits", [3, *(pytest.param(n, marks=pytest.mark.long) for n in (4, 5))])
def test_rounded_thirds_keep_the_space_group(digits):
    atoms = WURTZITE.copy()
    atoms.set_scaled_positions(atoms.get_scaled_positions().round(digits))
    assert hgh_dft(atoms).link.setup.symmetry.name == "P6_3mc (186)"


def test_rounding_in_the_translations_leaves_no_subnormal_numbers_to_multiply():
    """The mean over this group leaves 1e-31 of its translations, which are zero."""
    a, c = 4.138, 28.64
    cell = [[a / 2, a / 12**0.5, c / 3], [-a / 2, a / 12**0.5, c / 3], [0, -a / 3**0.5, c / 3]]
    sites = np.outer([0.399, -0.399, 0, 0.206, -0.206], [1, 1, 1])
    atoms = Atoms("Bi2Se3", cell=cell, scaled_positions=sites, pbc=True)
    gw = GW(hgh_dft(atoms, ecut=110, kpts=(2, 2, 2), soc=False), ecut_screening=30, nbands=24)
    screening = screening_of(gw)
    for q in range(len(screening.stars)):
        loss_GG = screening.local(q).static_GG
        part_x = abs(np.append(loss_GG.real, loss_GG.imag))
        assert part_x[part_x > 0].min() > 1e-25
