"""Batch jobs, launchers and installs. The kernel's files and the launchers are mocked."""

import fcntl
import os
import shutil
import sys

import pytest
from common import ROOT, python, write_input
from threadpoolctl import threadpool_info

from gwase import GwaseError
from gwase.parallel import control_groups, machine
from gwase.parallel.launcher import find_launch
from gwase.parallel.team import Team
from gwase.storage.lock import locked

NO_LIMIT = 9223372036854771712
LAYOUTS = {
    "Slurm, version 2": (
        "0::/slurm/job_7/step_0/task_0",
        {
            "slurm/job_7/memory.max": 2 * 10**9,
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/cpu.max": "max 100000",
            "slurm/job_7/step_0/cpu.max": "300000 100000",
        },
    ),
    "Slurm, version 1": (
        "5:cpuset:/other\n4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm/job_7\n0::/",
        {
            "memory/memory.limit_in_bytes": NO_LIMIT,
            "memory/slurm/job_7/memory.limit_in_bytes": 2 * 10**9,
            "memory/slurm/job_8/memory.limit_in_bytes": 10**9,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 350000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 100000,
        },
    ),
    "a container that sees only its root": (
        "0::/docker/abc",
        {"memory.max": 2 * 10**9, "cpu.max": "300000 100000"},
    ),
}


@pytest.fixture
def node(monkeypatch):
    """128 cores, and control groups that say what the test puts into this dictionary."""
    files = {}
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(machine, "allowed_cores", lambda: set(range(64)))
    monkeypatch.setattr(control_groups, "_text", lambda file: str(files.get(str(file), "")))
    return files


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_limits_of_a_job(node, name):
    groups, files = LAYOUTS[name]
    node["/proc/self/cgroup"] = groups
    node.update({f"/sys/fs/cgroup/{path}": text for path, text in files.items()})
    assert (machine.total_memory(), machine.default_threads(1)) == (2 * 10**9, 3)


def test_cores_are_divided_once(node, monkeypatch):
    first, second = set(range(64)), set(range(64, 128))
    assert machine.default_threads(2, [first, second]) == 64
    assert machine.default_threads(2, [first, first]) == 32
    assert machine.default_threads(6, [first] * 3 + [second] * 3) == 21
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    assert machine.default_threads(2, [first, second]) == 8


def step(tasks, **more):
    return {"SLURM_STEP_NUM_TASKS": str(tasks), "SLURM_NTASKS": str(tasks), **more}


@pytest.mark.parametrize(
    ("environment", "size"),
    [
        (step(4, SLURM_PROCID="0"), 4),
        (step(2, OMPI_COMM_WORLD_SIZE="8"), 8),
        (step(1, PMI_SIZE="8"), 8),
        ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "4"}, 8),
        ({"PMI_ID": "1", "PMI_PORT": "x"}, 2),
        ({"PMIX_RANK": "3"}, 4),
        (step(1, PMIX_RANK="0"), 1),
        (step(4, SLURM_PTY_PORT="1"), 4),
        (step(1, PMIX_RANK="1", PMIX_NAMESPACE="prterun-1"), 2),
        (step(4, GWASE_SERIAL="1"), 1),
        ({"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, 1),
    ],
)
def test_launchers(environment, size):
    launch = find_launch(environment)
    if size == 1:
        assert launch is None
    else:
        assert launch.agrees_with(size)
        assert not launch.agrees_with(1)


def test_a_shell_of_srun_is_one_process():
    assert find_launch(step(4, SLURM_PTY_PORT="1"), terminals=3) is None


SUMS = """
import numpy as np
from gwase.parallel import comm

comm._LARGEST_MESSAGE = 48
world = comm.world()
part = np.arange(10).reshape(2, 5) * (1 + 1j)
everywhere = world.sum(part * (world.rank + 1))
on_one = world.sum(part * (world.rank + 1), root=1)
if world.rank == 1:
    print(np.array_equal(everywhere, 3 * part), np.array_equal(on_one, 3 * part))
"""


def test_a_sum_goes_in_parts_also_in_the_port_mode_of_mpich():
    done = python("-c", SUMS, ranks=2, flags=["-pmi-port", "-localhost", "127.0.0.1"])
    assert done.stdout == "True True\n", done.stderr


def test_the_lock_is_on_a_regular_file(tmp_path):
    with locked(str(tmp_path), Team()):
        pass
    with open(tmp_path / "stages/lock", "r+") as other:
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(GwaseError, match="Another run"), locked(str(tmp_path), Team()):
            pass


WITHOUT_A_HOME = """
import pwd

def nobody(_):
    raise KeyError

pwd.getpwuid = nobody
from gwase.cli.main import main

raise SystemExit(main(["pseudo", "list"]) or main(["run", "input.toml"]))
"""


def test_a_read_only_install_without_a_home(tmp_path):
    """A file in the place of each __pycache__ stops root too."""
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "gwase", tmp_path / "gwase", ignore=ignore)
    for folder in [package, *(x for x in package.rglob("*") if x.is_dir())]:
        (folder / "__pycache__").touch()
    unset = ("HOME", "NUMBA_CACHE_DIR", "GWASE_CACHE", "MPLCONFIGDIR", "XDG_CACHE_HOME")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    dft = "[dft]\npseudopotentials = 'hgh'\necut = 140\nkpts = [1, 1, 1]\nsoc = false\n"
    dft += "[bands]\npath = 'GX'\nnpoints = 2"
    write_input(tmp_path, f"[structure]\nfile = 'gaas.vasp'\n{dft}")
    done = python("-c", WITHOUT_A_HOME, cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "input.gwase/bands.png").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="Apple's BLAS has no pool of threads to limit")
def test_the_threads_of_blas_can_be_limited():
    with Team().blas(3):
        pools = [x for x in threadpool_info() if x["user_api"] == "blas"]
    assert {pool["num_threads"] for pool in pools} == {3}
