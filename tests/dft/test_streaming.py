"""States that do not fit in memory are solved, stored and summed in blocks."""

import numpy as np
import pytest
from ase.build import bulk
from common import hgh_dft, zincblende
from numpy.testing import assert_allclose

from gwase import GW
from gwase.dft.eigen.algebra import Algebra, PairedAlgebra
from gwase.parallel.budget import MemoryBudget
from gwase.parallel.columns import Columns, MemoryLimit
from gwase.parallel.log import ProgressLines
from gwase.parallel.team import Team


def narrow_room():
    """With nothing in memory, and the narrowest blocks."""
    return MemoryLimit(MemoryBudget(0), 1)


@pytest.mark.parametrize("algebra", [Algebra(), PairedAlgebra()], ids=["plain", "paired"])
def test_products_in_blocks_are_those_of_the_whole(algebra):
    random = np.random.default_rng(5)
    left, right = (random.standard_normal((40, 2 * x)).view(complex) for x in (9, 6))
    basis, columns = (Columns.of(x, narrow_room()) for x in (left, right))
    assert len(basis.blocks) > 1
    left, right = map(algebra.with_partners, (left, right))
    overlap = algebra.inner(basis, columns)
    assert_allclose(overlap, left.conj().T @ right, atol=1e-12)
    combined = algebra.combined(basis, overlap, onto=columns).take(slice(0, 6))
    assert_allclose(algebra.with_partners(combined), right + left @ overlap, atol=1e-11)


def test_eigenvectors_come_in_pairs_also_within_a_quartet():
    algebra = PairedAlgebra()
    columns = Columns.of(np.random.default_rng(6).standard_normal((10, 10)).view(complex))
    unitary = algebra.with_partners(algebra.orthonormal(columns).take(slice(0, 5)))
    matrix = (unitary * np.repeat([1, 2, 2, 2, 3], 2)) @ unitary.conj().T
    value_n, vectors = algebra.eigh(matrix)
    assert_allclose(vectors.conj().T @ matrix @ vectors, np.diag(value_n), atol=1e-12)
    assert_allclose(vectors, algebra.with_partners(vectors[:, ::2]))


@pytest.mark.parametrize(
    ("atoms", "soc"), [(bulk("Si", a=5.43), True), (zincblende(), False)], ids=["paired", "plain"]
)
def test_a_run_from_disk_gives_the_same_numbers_and_resumes(atoms, soc, tmp_path, monkeypatch):
    def run(directory=None):
        dft = hgh_dft(atoms.copy(), ecut=620, kpts=(1, 1, 2), soc=soc, directory=directory)
        return GW(dft, ecut_screening=30, nbands=40 * (1 + soc), coulomb_average="head")

    def numbers(gw, k):
        energies = gw.quasiparticles([k], [3, 8]).energies[0]
        return [gw.dft.get_potential_energy(), *energies]

    whole = run()
    monkeypatch.setattr(Team, "kept", MemoryBudget(0))
    expected = [numbers(whole, k) for k in ((0, 0, 0), (0, 0, 0.5))]
    monkeypatch.setattr(Team, "room", lambda _: MemoryLimit(MemoryBudget(0), 3e5))
    assert_allclose(numbers(run(tmp_path), (0, 0, 0)), expected[0], atol=1e-3)
    assert len(list(tmp_path.glob("stages/states-*/k0-block*.h5"))) > 2

    monkeypatch.setattr(Team, "room", None)  # so that nothing can be solved again
    assert_allclose(numbers(run(tmp_path), (0, 0, 0.5)), expected[1], atol=1e-3)


def test_the_time_left_of_a_stalled_run_is_not_shown_to_grow():
    lines = ProgressLines(10, 0.0)
    shown = [lines.after(amount, 40.0 * (1 + x)) for x, amount in enumerate([4, 0, 0, 0.01, 5])]
    assert shown == [
        "40%, 60 s left",
        "40%, 120 s left",
        "40%, and slower than expected",
        "40%, and slower than expected",
        "90%, 22 s left",
    ]


def test_the_time_left_returns_when_a_run_settles_at_a_slower_pace():
    lines = ProgressLines(100, 0.0)
    shown = [lines.after(amount, 40.0 * (1 + x)) for x, amount in enumerate([4, 1, 1, 3])]
    assert shown[2:] == ["6%, and slower than expected", "9%, 1618 s left"]
