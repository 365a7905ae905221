"""A group of ranks that shares one k-point gets what a single rank gets."""

import json

import numpy as np
import pytest
from ase import Atoms
from common import hgh_dft, python
from numpy.testing import assert_allclose
from ranks import on_ranks

from gwase.crystal.states import States
from gwase.dft.eigen import eigensolver
from gwase.dft.eigen.hermitian import eigenpairs
from gwase.electrons.mean_fields.kohn_sham import KohnSham
from gwase.parallel.rows import Rows
from gwase.parallel.team import Team, fastest_groups
from gwase.screening.dense import diagonalized, inverted


@pytest.mark.parametrize("ranks", [2, 5])
@pytest.mark.parametrize(
    "size, sets, count, dtype",
    [(3, 1, None, "D"), (211, 1, 40, "d"), (70, 2, None, "D"), (66, 2, 8, "F")],
)
def test_a_shared_matrix_has_the_eigenpairs_of_the_whole_one(ranks, size, sets, count, dtype):
    random = np.random.default_rng(size)
    level_n = np.sort(np.resize(random.normal(size=size // 3), size))  # in triplets
    mixed = random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))
    unitary = np.linalg.qr(mixed if dtype in "FD" else mixed.real)[0]
    matrix = (unitary * level_n @ unitary.conj().T).astype(dtype)

    def solve(comm):
        rows = Rows(comm)
        own = rows.mine(matrix if sets == 1 else matrix.reshape(-1, sets, size)).copy()
        value_n, vectors = eigenpairs(own, rows, count)
        return value_n, rows.whole(vectors).reshape(size, -1)

    value_n, vectors = on_ranks(ranks, solve)[-1]
    noise = 3000 * np.finfo(dtype).eps
    assert_allclose(value_n, level_n[:count], atol=noise)
    assert_allclose(matrix @ vectors, vectors * value_n, atol=noise)
    assert_allclose(vectors.conj().T @ vectors, np.eye(len(value_n)), atol=noise)


@pytest.mark.parametrize("dense", [True, False], ids=["dense", "augmented"])
@pytest.mark.parametrize(
    "symbols, moments, soc",
    [("Si2", None, True), ("GaP", None, False), ("GaP", [(0, 0, 1), (1, 0, 0)], True)],
    ids=["Kramers pairs", "scalar", "magnetic field"],
)
def test_three_ranks_find_the_states_of_one_with_a_third_of_the_work(
    symbols, moments, soc, dense, monkeypatch
):
    monkeypatch.setattr(eigensolver, "is_dense", lambda *_: dense)
    atoms = Atoms(symbols, [(0, 0, 0), (1.3, 1.4, 1.2)], cell=[3, 3.2, 3.4], pbc=True)
    atoms.set_initial_magnetic_moments(moments)
    setup = hgh_dft(atoms, ecut=300, soc=soc, kpts=(1, 1, 1)).link.kohn_sham_setup()
    field = KohnSham(setup.system, setup.system.atomic_density(), setup.filling)

    def solve(rows):
        team = Team(rows=rows)
        with team.log.stage("states"):
            blocks = list(field.solve(np.array([0.1, 0.2, 0.3]), 40, 10, team).blocks(40))
        return blocks, team.log.costs["states"].flops

    alone, work = solve(Rows())
    found = on_ranks(3, lambda comm: solve(Rows(comm)))
    blocks = sorted((x for own, _ in found for x in own if len(x)), key=lambda x: x.band_n[0])
    expected, shared = States.joined(alone), States.joined(blocks)
    assert shared.band_n.tolist() == list(range(40))
    assert_allclose(shared.energy_n, expected.energy_n, atol=2e-6)
    assert_allclose(np.linalg.norm(expected.overlap(shared[:30]), axis=0), 1, atol=1e-4)
    assert max(own for _, own in found) < 0.4 * work


@pytest.mark.parametrize("ranks, owners", [(2, [1]), (7, [0, 3]), (3, [0, 1])])
def test_idle_ranks_help_to_invert_and_diagonalize(ranks, owners):
    random = np.random.default_rng(ranks)
    rows_Gt = random.normal(size=(150, 200)) + 1j * random.normal(size=(150, 200))
    response_GG = rows_Gt @ rows_Gt.conj().T
    # Among the poles of χ, where ε is neither Hermitian nor positive.
    epsilon_GG = np.eye(150) + rows_Gt / (np.arange(200) - 60 - 1j) @ rows_Gt.conj().T

    def task(_, helpers):
        found = inverted(epsilon_GG, helpers), *diagonalized(response_GG, helpers)
        return helpers.rows.comm.size, *found

    found = on_ranks(ranks, lambda x: Team(x).with_helpers(task, [0] * (x.rank in owners), True))
    assert [rank for rank, results in enumerate(found) if results] == owners
    assert sum(found[rank][0][0] for rank in owners) == (2 if ranks == 3 else ranks)
    for _, inverse_GG, value_b, basis_Gb in (found[rank][0] for rank in owners):
        assert_allclose(inverse_GG @ epsilon_GG, np.eye(150), atol=1e-10)
        assert_allclose(basis_Gb * value_b @ basis_Gb.conj().T, response_GG, atol=1e-9)


def test_groups_form_only_where_ranks_would_be_idle():
    assert fastest_groups(8, [1.0] * 8) == fastest_groups(8, [1.0] * 29) == 8
    assert fastest_groups(2, [1.0]) == 1
    assert fastest_groups(64, [1.0] * 8) == 8
    assert fastest_groups(4, [9.0, 1.0, 1.0, 1.0]) < 4


ONE_POINT = """
import json, sys
import ase.parallel
from ase.build import bulk
import gwase.dft.system, gwase.screening.matrices
from gwase import DFT, GW
gwase.dft.system.FEWEST_SHARED_WAVES = gwase.screening.matrices.FEWEST_SHARED_VECTORS = 0
atoms = bulk("AlP", "zincblende", a=5.5)
atoms.positions[1] += 0.05
dft = DFT(atoms, pseudopotentials="hgh", ecut=300, kpts=(1, 1, 1), directory=sys.argv[1])
gw = GW(dft, ecut_screening=40, nbands=60, coulomb_average="head", frequency="contour-deformation")
levels = gw.quasiparticles([(0, 0, 0)], range(int(sys.argv[2]), 10)).energies[0, -4:]
ase.parallel.parprint(json.dumps([atoms.get_potential_energy(), *atoms.get_forces()[0], *levels]))
"""


@pytest.mark.long
def test_a_run_on_one_point_is_shared_and_resumes_on_other_ranks(tmp_path):
    def run(ranks, folder, start):
        done = python("-c", ONE_POINT, tmp_path / folder, start, ranks=ranks)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout), done.stderr

    expected = run(1, "alone", 6)[0]
    found, log = run(3, "shared", 6)
    assert "groups of 3 ranks solve each k-point" in log
    assert_allclose(found, expected, rtol=0, atol=5e-5)
    stored = {x: x.stat().st_mtime_ns for x in tmp_path.glob("shared/stages/states-*/*")}
    assert_allclose(run(2, "shared", 2)[0], expected, rtol=0, atol=5e-5)
    assert len(stored) > 3 and stored == {x: x.stat().st_mtime_ns for x in stored}
