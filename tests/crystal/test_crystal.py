import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Hartree
from numpy.testing import assert_allclose

from gwase.coulomb.bulk import Bulk
from gwase.coulomb.geometry import Average
from gwase.crystal.box import Box
from gwase.crystal.cell import Crystal
from gwase.crystal.symmetry.operations import PAULI
from gwase.crystal.symmetry.tensors import tensor_directions
from gwase.crystal.zone.grid_cell import GridCell
from gwase.crystal.zone.kpoints import Grid, Stars
from gwase.crystal.zone.neighbours import Neighbours
from gwase.crystal.zone.tetrahedra import Tetrahedra
from gwase.inputs.structure import as_crystal, as_grid
from gwase.kernels.convolution import convolve
from gwase.kernels.transform import multiply, to_box

SILICON, DIAMOND = as_crystal(bulk("Si", a=5.43), 1e-4)
ZNO, WURTZITE = as_crystal(bulk("ZnO", "wurtzite", a=3.25, c=5.2), 1e-4)


def test_spinor_rotations_turn_the_spin_as_an_axial_vector():
    for op in (*DIAMOND, *WURTZITE):
        axial = op.cartesian * np.linalg.det(op.cartesian) * (-1) ** op.antiunitary
        turned = op.spin @ (PAULI.conj() if op.antiunitary else PAULI) @ op.spin.conj().T
        assert_allclose(turned, np.tensordot(axial.T, PAULI, 1), atol=1e-12)


def test_irreducible_points_and_factors():
    assert [len(Stars(Grid((n, n, n)).points, DIAMOND)) for n in (4, 8)] == [8, 29]
    assert np.prod([1 + len(factor) for factor in DIAMOND.factors]) == len(DIAMOND) == 96


def test_ase_dictionaries_follow_ase():
    atoms = bulk("Si")
    assert as_grid({"size": [2, 3, 4]}, atoms) == Grid((2, 3, 4), (0.5, 0, 0.5))
    assert (
        as_grid({"size": [2, 3, 4], "gamma": True}, atoms)
        == as_grid([2, 3, 4], atoms)
        == Grid((2, 3, 4))
    )


def test_head_of_the_coulomb_kernel():
    """BerkeleyGW's mean of 4π/q² for silicon on 4×4×4, over the crystal's volume, is 2.600 eV."""
    head = Bulk(SILICON).averaged(
        np.zeros((1, 3)), GridCell(SILICON, Grid((4, 4, 4))), Average.HEAD
    )[0]
    assert head / (64 * SILICON.volume) * Hartree == pytest.approx(2.600, abs=0.001)


def test_averages_against_sampling():
    crystal = as_crystal(Atoms("He", cell=[3, 4, 7], pbc=True), 1e-4)[0]
    grid, vector_Gi = (
        Grid((3, 2, 2)),
        np.array([[1 / 3, 0, 0], [0, 0, 0.5], [1, 0.5, 1], [3, 2, 4]]),
    )
    sample_ji = (np.indices((60, 60, 60)).reshape(3, -1).T + 0.5 - 30) / 60 / grid.size
    expected = [
        np.mean(4 * np.pi / np.square((sample_ji + x) @ crystal.reciprocal).sum(axis=1))
        for x in vector_Gi
    ]
    assert_allclose(
        Bulk(crystal).averaged(vector_Gi, GridCell(crystal, grid), Average.ALL),
        expected,
        rtol=3e-4,
    )


def test_transforms_against_fft():
    random, miller_Gi, shape = (
        np.random.default_rng(1),
        ZNO.sphere(np.array([0.3, -0.5, 0.1]), 4.0),
        (13, 12, 19),
    )
    value_Gn, field = (
        random.normal(size=(len(miller_Gi), 70)).view(complex),
        random.normal(size=shape),
    )
    box = np.zeros((*shape, 35), complex)
    box[tuple(miller_Gi.T)] = value_Gn
    expected = np.fft.ifftn(box, axes=(0, 1, 2), norm="forward")
    assert_allclose(to_box(value_Gn, miller_Gi, shape), expected, atol=1e-11)
    product = np.fft.fftn(expected * field[..., None], axes=(0, 1, 2), norm="forward")
    assert_allclose(multiply(field, value_Gn, miller_Gi), product[tuple(miller_Gi.T)], atol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_no_wave_within_the_radius_aliases_in_a_box(seed):
    random = np.random.default_rng(seed)
    shear = np.eye(3) + np.triu(random.integers(-2, 3, (3, 3)), 1)
    crystal = Crystal(
        shear @ (np.diag(random.uniform(3, 12, 3)) + random.normal(size=(3, 3))),
        (),
        np.zeros((0, 3)),
    )
    radius = random.uniform(0.3, 6)
    box, miller_Gi = Box(crystal, radius), crystal.sphere(np.zeros(3), radius**2 / 2)
    mean_G = np.exp(2j * np.pi * miller_Gi @ box.positions(np.arange(box.points)).T).mean(axis=1)
    assert_allclose(mean_G, ~miller_Gi.any(axis=1), atol=1e-10)
    value_G = random.normal(size=2 * len(miller_Gi)).view(complex) * (
        np.arange(len(miller_Gi)) < len(miller_Gi) / 12
    )
    point_m = random.integers(box.points, size=5)
    expected_m = np.exp(2j * np.pi * box.positions(point_m) @ miller_Gi.T) @ value_G
    assert_allclose(box.values(value_G[:, None], miller_Gi).ravel()[point_m], expected_m, atol=1e-9)


def test_the_box_of_a_long_rhombohedron_is_near_the_densest_packing():
    """No lattice with distances above R has a cell smaller than R³/√2."""
    crystal = as_crystal(Atoms("Bi", cell=[9.84, 9.84, 9.84, 24.3, 24.3, 24.3], pbc=True), 1e-4)[0]
    assert 1 < Box(crystal, 15).points / (crystal.volume * (15 / 2 / np.pi) ** 3 / np.sqrt(2)) < 1.4


@pytest.mark.parametrize("size", [(4, 3, 5), (1, 2, 6)])
def test_convolution_against_fft(size):
    random = np.random.default_rng(2)
    pair, kernel = (
        random.normal(size=(*size, 2, 2, 2, 6)).view(complex),
        random.normal(size=(*size, 2, 3)),
    )
    expected = np.fft.fftn(
        np.fft.ifftn(pair, axes=(0, 1, 2), norm="forward") * kernel[..., None, None, :],
        axes=(0, 1, 2),
    )
    flat = pair.reshape(np.prod(size), -1)
    convolve(flat, kernel, 4)
    assert_allclose(flat.ravel(), expected.ravel(), atol=1e-11)


@pytest.mark.parametrize("degree", [1, 3])
def test_interpolation_is_exact_for_polynomials(degree):
    grid = Grid((5, 5, 1), (0, 0, 0.5))
    neighbours = Neighbours(grid, GridCell(ZNO, grid), degree)
    for k in np.random.default_rng(3).uniform(-1, 1, (20, 3)):
        point_ji, weight_j = neighbours(k).point_ki, neighbours(k).weight_k
        assert (grid.index(point_ji) >= 0).all()
        assert weight_j @ (point_ji @ [1, 2, -0.7] + 0.3) ** degree == pytest.approx(
            (k @ [1, 2, -0.7] + 0.3) ** degree
        )


def test_tetrahedra_give_the_fermi_level_of_free_electrons():
    grid, miller_Gi = Grid((20, 20, 20)), SILICON.sphere(np.zeros(3), 1.0)
    energy_kn = np.sort(
        0.5 * np.square((grid.points[:, None] + miller_Gi) @ SILICON.reciprocal).sum(axis=2)
    )[:, :4]
    expected = 0.5 * (6 * np.pi**2 * 1.5 / SILICON.volume) ** (2 / 3)
    assert Tetrahedra(SILICON, grid, energy_kn).fermi_level(1.5) == pytest.approx(
        expected, rel=0.005
    )


def test_symmetry_leaves_few_directions_of_a_tensor():
    tensor = np.diag([2.0, 2.0, 5.0])
    assert [
        len(tensor_directions(group.rotations)) for group in (DIAMOND, WURTZITE, WURTZITE.trivial())
    ] == [
        1,
        2,
        6,
    ]
    for group in (WURTZITE, WURTZITE.trivial()):
        assert_allclose(
            sum(d @ tensor @ d * dual for d, dual in tensor_directions(group.rotations)),
            tensor,
            atol=1e-12,
        )
