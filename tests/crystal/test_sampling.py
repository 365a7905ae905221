"""Subsets and copies of a grid, and the rules for the cells around a singularity."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr
from numpy.testing import assert_allclose

from gwase.coulomb.near_zero import near_zero
from gwase.crystal.zone.interleaving import interleaved
from gwase.crystal.zone.kpoints import Grid
from gwase.crystal.zone.sampling import Sampling
from gwase.crystal.zone.subdivision import Division
from gwase.crystal.zone.thinning import grid_range, thinned, whole
from gwase.inputs.structure import as_crystal

CRYSTALS = {
    "fcc": (bulk("Si", a=5.43), (4, 4, 4)),
    "cubic": (Atoms("Xe", cell=[6.0] * 3, pbc=True), (4, 4, 4)),
    "hexagonal": (bulk("AlN", "wurtzite", a=3.1, c=5.0), (6, 6, 4)),
    "triclinic": (Atoms("Xe", cell=[4, 5, 6, 80, 95, 105], pbc=True), (4, 4, 2)),
}


def sampled(name):
    atoms, size = CRYSTALS[name]
    crystal, symmetry = as_crystal(atoms, 1e-4)
    return Sampling(crystal, Grid(size), symmetry)


def first_alias(sampling, point_ki, weight_k):
    """The shortest lattice vector whose plane wave does not sum to zero, by trying them all."""
    lattice_Ri = np.indices((25, 25, 25)).reshape(3, -1).T - 12
    length_R = np.linalg.norm(lattice_Ri @ sampling.crystal.cell, axis=1)
    sum_R = np.cos(2 * np.pi * lattice_Ri @ point_ki.T) @ weight_k
    return length_R[(abs(sum_R) > 1e-9) & (length_R > 0)].min()


@pytest.mark.parametrize("name", CRYSTALS)
def test_a_subset_has_its_range_and_the_symmetry(name):
    sampling = sampled(name)
    subset = thinned(sampling, 7.5 / Bohr, whole(sampling))
    assert subset.size < len(sampling)
    assert subset.range >= 7.5 / Bohr
    weight_k = subset.factor_k / len(sampling)
    assert first_alias(sampling, sampling.points, weight_k) == pytest.approx(subset.range)
    for op in sampling.group:
        assert_allclose(subset.at(sampling.points @ op.matrix.T), subset.factor_k)


def test_the_special_points_of_chadi_and_cohen():
    """Phys. Rev. B 8, 5747 (1973): two with weights 1/4 and 3/4, and then ten."""
    sampling = sampled("fcc")
    subset = thinned(sampling, 10.5 / Bohr, whole(sampling))
    weight_p = subset.at(sampling.stars.irreducible_pi) * sampling.stars.weight_p
    assert_allclose(np.sort(weight_p[weight_p > 0]), [0.25, 0.75])
    assert len(interleaved(sampling).transfers) == 10


@pytest.mark.parametrize("name", CRYSTALS)
def test_copies_lengthen_the_range(name):
    sampling = sampled(name)
    copies = interleaved(sampling)
    between_ki = copies.transfers.point_ki
    weight_k = np.append(
        np.full(len(sampling), copies.own_share / len(sampling)),
        np.full(len(between_ki), (1 - copies.own_share) / len(between_ki)),
    )
    found = first_alias(sampling, np.vstack([sampling.points, between_ki]), weight_k)
    assert found == pytest.approx(copies.range)
    assert found > 1.4 * grid_range(sampling)


@pytest.mark.parametrize("name", CRYSTALS)
def test_the_parts_of_a_cell_fill_it(name):
    sampling = sampled(name)
    parts = Division(sampling)(sampling.group.trivial(), 0)
    delta_ji, share_j = parts.point_ki, parts.weight_k
    # Each point of the finer grid once, in whichever of its equivalent places.
    place_j = np.rint(3 * np.array(delta_ji) * sampling.grid.size).astype(int) % 3 @ [9, 3, 1]
    assert_allclose(np.bincount(place_j, share_j), np.full(27, 1 / 27))
    length_j = np.linalg.norm(delta_ji @ sampling.crystal.reciprocal, axis=1)
    assert length_j.max() < 1.02 * np.linalg.norm(sampling.cell.surface_jc, axis=1).max()


@pytest.mark.parametrize(("name", "madelung"), [("cubic", 2.837297), ("fcc", 4.584862)])
def test_the_rule_near_zero_gives_the_madelung_constant(name, madelung):
    """Of a lattice of charges in jellium, for the edge of its cubic cell."""
    sampling = sampled(name)
    edge = 4 * {"cubic": 6.0, "fcc": 5.43}[name] / Bohr
    assert near_zero(sampling, None).weight_k.sum() == pytest.approx(madelung / edge, rel=0.005)
