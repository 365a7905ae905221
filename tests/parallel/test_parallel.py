import json
import os
import select
import subprocess
import sys

import numpy as np
import pytest
from common import on_gw_grid, python, small_gaas
from inside import screening_of
from numpy.testing import assert_allclose

from gwase import GwaseError
from gwase.parallel.budget import ArrayStore, MemoryBudget
from gwase.parallel.columns import AMPLE, MemoryLimit
from gwase.parallel.layout import Layout
from gwase.parallel.team import Team

# Three irreducible k-points, so five ranks outnumber them; with 48 bands, two and three ranks share
# out the bands.
EVERY_STAGE = """
import json, sys
import ase.io, ase.parallel
from ase.build import bulk
from gwase import BSE, DFT, GW
ase.io.write(sys.argv[1], bulk("GaAs", "zincblende", a=5.5))
atoms = ase.io.read(sys.argv[1])
dft = DFT(atoms, pseudopotentials="hgh", ecut=140, kpts=(2, 2, 2), quiet=True)
gw = GW(dft, ecut_screening=40, nbands=48)
levels = gw.quasiparticles([(0, 0, 0), (0.1, 0.1, 0.1)], range(4, 10))
found = [atoms.get_potential_energy(), *levels.energies.ravel()]
bse = BSE(gw, valence=4, conduction=2)
found += [*bse.excitons(None).energies]
bse.set(kpts=(3, 3, 3), kernel="factorized", kernel_tolerance=0.05, solver="iterative")
found += [*bse.excitons(2).energies, *bse.spectrum().peaks()]
gw.set(frequency="contour-deformation")
found += [*gw.self_energy_matrix((0.5, 0, 0), range(4, 10)).diagonalize().energies]
ase.parallel.parprint(json.dumps(found))
"""


@pytest.mark.long
def test_any_number_of_ranks_gives_the_same_numbers(tmp_path):
    results = []
    for ranks in (1, 2, 3, 5):
        done = python(
            "-W", "error::FutureWarning", "-c", EVERY_STAGE, tmp_path / f"{ranks}.xyz", ranks=ranks
        )
        assert done.returncode == 0, done.stderr
        results.append(json.loads(done.stdout))
        assert_allclose(results[-1], results[0], rtol=0, atol=1e-5)


@pytest.mark.parametrize("where", ["script", "task"])
def test_an_error_on_one_rank_stops_all(where):
    script = f"""
from ase.build import bulk
from gwase import DFT
from gwase.parallel.comm import world
import gwase.dft.scf.occupied
if world().rank == 1:
    gwase.dft.scf.occupied.solve = None
    assert {where!r} == "task", "in the script"
DFT(bulk("Si"), pseudopotentials="hgh", ecut=140, kpts=(2, 2, 2)).get_potential_energy()
"""
    done = python("-c", script, ranks=2)
    assert done.returncode != 0
    assert ("in the script" if where == "script" else "not callable") in done.stderr


def test_an_abort_waits_until_the_launcher_has_read_the_message():
    """The test stands in for a launcher that gets no core for a while."""
    script = "from gwase.parallel.output import *; print('last words'); wait_until_output_is_read()"
    process = subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE)
    select.select([process.stdout], [], [], 100)
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(1.5)
    assert process.communicate()[0] == b"last words\n"


CAUGHT = """
import sys, threading
from ase.build import bulk
from ase.parallel import parprint
from gwase import DFT, GW
from gwase.parallel.comm import world
import gwase.dft.scf.occupied, gwase.dft.scf.mixing, gwase.calculators.gw_results

class Unsendable(Exception):
    def __init__(self, first, second):
        self.lock = threading.Lock()

def fail(*_):
    raise error

dft = DFT(bulk("Si"), pseudopotentials="hgh", ecut=100, kpts=(2, 2, 2), soc=False)
gw = GW(dft, ecut_screening=25, nbands=8)
caught = []
for module, name, error in [
    (gwase.dft.scf.occupied, "solve", MemoryError()),  # in a task
    (gwase.dft.scf.mixing, "charge_mixer", KeyError("x")),  # between two collectives
    (gwase.dft.scf.mixing, "charge_mixer", Unsendable(1, 2)),
    (gwase.calculators.gw_results, "quasiparticles", OSError()),  # after the last one
]:
    original = getattr(module, name)
    if world().rank == 1:
        setattr(module, name, fail)
    try:
        gw.quasiparticles()
    except Exception as found:
        caught.append(type(found).__name__)
    setattr(module, name, original)
parprint(*caught, len(set(world().allgather(round(gw.quasiparticles().gap().energy, 6)))))
"""


@pytest.mark.long
def test_a_script_can_catch_any_error_of_one_rank_and_go_on():
    done = python("-c", CAUGHT, ranks=3)
    assert done.stdout.split() == ["MemoryError", "KeyError", "RuntimeError", "OSError", "1"], (
        done.stderr
    )


def test_no_launcher_loads_no_mpi_and_a_foreign_launcher_is_refused():
    heavy = {"mpi4py.MPI", "matplotlib", "pymatgen"}
    script = f"import sys; from gwase import DFT; print({heavy} & set(sys.modules))"
    assert python("-c", script).stdout == "set()\n"
    assert (
        "another MPI" in python("-c", script, env=os.environ | {"OMPI_COMM_WORLD_SIZE": "2"}).stderr
    )


def test_threads_and_spilling_change_nothing(monkeypatch):
    """In double precision, where the order of a sum does not show."""

    def energies(threads):
        gw = small_gaas({"threads": threads}, precision="double")
        return on_gw_grid(gw, valence=4, conduction=2).excitons(None).energies

    expected = energies(1)
    monkeypatch.setattr(Team, "kept", MemoryBudget(0))
    monkeypatch.setattr(Team, "scratch", 1e6)
    monkeypatch.setattr(Team, "room", lambda _: MemoryLimit(MemoryBudget(0), AMPLE.block_bytes))
    assert_allclose(energies(3), expected, rtol=0, atol=1e-8)


def test_stores_share_their_budget():
    budget = MemoryBudget(1000)
    first, second = ArrayStore(budget), ArrayStore(budget)
    first["a"], second["b"] = np.arange(100.0), np.arange(100.0).reshape(10, 10).T
    assert (budget.taken, budget.spilled) == (800, 800)
    assert_allclose(second["b"], np.arange(100.0).reshape(10, 10).T)
    for number in range(5):  # what is dropped leaves its place in the file to the next
        second["b"] = np.full(100, float(number))
    assert (budget.spilled, second["b"][99]) == (1600, 4)
    del first
    assert budget.taken == 0


def test_pools_widen_until_the_states_fit():
    assert Layout.choose(64, 1000, 841, 1e8, 1e9) == Layout(1, 64)
    assert Layout.choose(64, 1000, 841, 15e9, 1e9) == Layout(16, 4)


def test_a_job_beyond_the_budget_is_refused_with_settings_that_fit():
    with pytest.raises(GwaseError, match=r"needs about [\d.]+ GB .* budget is 1.00 GB.*% of"):
        small_gaas({"ecut": 6000, "memory": 1}, nbands=4000).plan().require_memory()


@pytest.mark.parametrize("subspace", [{"subspace_threshold": 0.1}, {"subspace_size": 30}])
def test_the_plan_of_contour_deformation_counts_its_subspace(subspace):
    mean_field = {"ecut": 200, "kpts": (1, 1, 2), "soc": False}
    options = {"ecut_screening": 130, "nbands": 150, "frequency": "contour-deformation"}
    gw = small_gaas(mean_field, **options, **subspace)
    planned = next(step.stored for step in gw.plan().steps if step.name == "screening")
    kept = screening_of(gw).map(lambda x: sum(array.nbytes for array in x.encode().values()))
    assert 0.5 < planned / sum(kept) < 2


@pytest.mark.parametrize("threads", [1, 2])
def test_a_refusal_suggests_fewer_threads_only_where_there_are_several(threads):
    plan = small_gaas({"ecut": 6000, "memory": 1, "threads": threads}, nbands=4000).plan()
    with pytest.raises(GwaseError, match="% of") as refusal:
        plan.require_memory()
    assert ("fewer threads" in str(refusal.value)) == (threads > 1)


SPLIT = """
import numpy as np
from gwase.parallel.team import Team
team = Team.create()
with team.split(2) as (number, group):
    total = group.comm.sum(np.array([team.comm.rank]))[0]
    squares = group.map(lambda x: x * x, range(3 + number))
try:
    with team.split(2) as (number, group):
        group.map(lambda x: 1 / (x - number + 1), range(2))  # which fails in the second group alone
except ZeroDivisionError:
    everyone = team.comm.allgather((number, int(total), squares))
    if team.comm.rank == 0:
        print(everyone)
"""


def test_groups_work_apart_and_fail_together():
    done = python("-c", SPLIT, ranks=3)
    assert done.stdout.strip() == str([(0, 1, [0, 1, 4])] * 2 + [(1, 2, [0, 1, 4, 9])]), done.stderr
