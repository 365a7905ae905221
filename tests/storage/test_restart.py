import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from functools import partial

import h5py
import numpy as np
import pytest
from common import SMALL_INPUT, on_gw_grid, python, shared, small_gaas, write_input, zincblende
from numpy.testing import assert_allclose

import gwase
from gwase import DFT, GwaseError
from gwase.storage.folder import Folder


def pieces(folder):
    """Finished pieces by their inode; the running states of the SCF and of Lanczos are replaced on
    purpose.
    """
    found = (
        path
        for path in folder.glob("stages/*/*.h5")
        if path.stem != "iteration" and "lanczos" not in path.parent.name
    )
    return {path: path.stat().st_ino for path in found}


def stage_of(piece):
    return piece.parent.name.rsplit("-", 1)[0]


def start(file, folder):
    return subprocess.Popen(
        [sys.executable, "-m", "gwase", "run", file, "--directory", folder],
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
    )


def wait_for(condition, process):
    deadline = time.time() + 200
    while not condition() and process.poll() is None and time.time() < deadline:
        time.sleep(0.002)


def numbers(folder):
    results = gwase.load(folder)
    return np.concatenate(
        [
            results["quasiparticles"].energies.ravel(),
            results["excitons"].energies,
            results["spectrum"].peaks(),
        ]
    )


@pytest.mark.long
def test_thirty_kills(tmp_path):
    text = SMALL_INPUT.replace("[gw]", "[gw]\nall_electron = false")  # which each start solves anew
    text = text.replace("[2, 2, 2]", "[3, 3, 3]").replace(
        "kpts = [3, 3, 3]\n[spectrum]", 'kpts = [4, 4, 4]\nsolver = "iterative"\n[spectrum]'
    )
    file, folder, random = (
        write_input(tmp_path, text),
        tmp_path / "killed",
        np.random.default_rng(7),
    )
    assert python("-m", "gwase", "run", file, "--directory", tmp_path / "clean").returncode == 0
    finished, stages = {}, set()
    # One kill comes at the first piece of each of these stages, and the others anywhere before.
    watched = {"dft", "fine-states", "states", "screening", "kernel"}
    clean = sorted(pieces(tmp_path / "clean"), key=lambda path: path.stat().st_mtime_ns)
    order = [stage_of(path) for path in clean]
    firsts = {order.index(name) + 1: name for name in watched}
    others = np.setdiff1d(np.arange(1, max(firsts)), list(firsts))
    goals = sorted([*firsts, *random.choice(others, 30 - len(firsts), replace=False)])

    def has_reached(goal, first):
        if first:
            return any(folder.glob("stages/dft*/*.h5"))
        if goal in firsts:
            # A run that was stopped may hold more pieces than a clean one, so the name decides.
            return firsts[goal] in map(stage_of, pieces(folder))
        return len(pieces(folder)) >= goal

    for kill, goal in enumerate(goals):
        process = start(file, folder)
        wait_for(partial(has_reached, goal, first=not kill), process)
        time.sleep(random.uniform(0, 0.004))
        process.kill()
        process.communicate()
        assert process.returncode == -signal.SIGKILL
        now = pieces(folder)
        assert finished.items() <= now.items()
        stages.add(stage_of(max(now, key=lambda path: path.stat().st_mtime_ns)) if now else "dft")
        finished = now
    assert watched <= stages
    done = python("-m", "gwase", "run", file, "--directory", folder, ranks=2)
    assert done.returncode == 0, done.stderr
    assert "damaged" not in done.stderr
    assert finished.items() <= pieces(folder).items()
    assert_allclose(numbers(folder), numbers(tmp_path / "clean"), atol=1e-4)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_and_a_second_run(tmp_path, number):
    file, folder = (
        write_input(tmp_path, SMALL_INPUT.replace("[2, 2, 2]", "[6, 6, 6]")),
        tmp_path / "out",
    )
    process = start(file, folder)
    wait_for(lambda: any(folder.glob("stages/dft*/*.h5")), process)
    with pytest.raises(GwaseError, match="Another run"):
        small_gaas({"directory": folder}).quasiparticles()
    process.send_signal(number)
    message = process.communicate()[1]
    assert process.returncode == 128 + number
    assert "the same command resumes" in message
    assert "Traceback" not in message


def test_only_what_depends_on_a_change_runs_again(tmp_path):
    def run(atoms=None, **changes):
        gw = small_gaas({"directory": tmp_path}, **changes)
        (atoms or zincblende()).calc = gw
        before = pieces(tmp_path)
        energies = gw.quasiparticles([(0, 0, 0)]).energies
        assert before.items() <= pieces(tmp_path).items()
        return energies, {
            path.parent.name.rsplit("-", 1)[0] for path in pieces(tmp_path).keys() - before.keys()
        }

    first, _ = run()
    assert run(static_remainder=False)[1] == {"sigma", "quasiparticles"}
    assert run(ecut_screening=50)[1] == {"screening", "sigma", "quasiparticles"}
    assert "dft" in run(zincblende(a=5.51))[1]
    again, new = run()
    assert not new
    assert_allclose(again, first, rtol=0, atol=0)


def test_the_exchange_resumes_between_its_q_points(tmp_path, monkeypatch):
    def energies(**dft):
        gw = small_gaas(dft, kpts=(3, 3, 3))
        return gw.band_structure("LG", off_diagonal=True, npoints=3).energies

    def exchange_pieces():
        return {path: x for path, x in pieces(tmp_path).items() if "exchange" in path.name}

    def save_until_stopped(folder, name, piece, save=Folder.save):
        if name.startswith("exchange") and name.endswith("q3"):
            raise InterruptedError
        save(folder, name, piece)

    with monkeypatch.context() as patch:
        patch.setattr("gwase.sigma.exchange._TASKS_PER_WORKER", 1)
        patch.setattr(Folder, "save", save_until_stopped)
        with pytest.raises(InterruptedError):
            energies(directory=tmp_path)
    finished = exchange_pieces()
    assert finished
    assert_allclose(energies(directory=tmp_path), energies(), rtol=0, atol=1e-4)
    assert finished.items() < exchange_pieces().items()


def test_the_content_of_a_potential_counts(tmp_path):
    file = tmp_path / "Si.upf"
    dft = DFT(
        zincblende("SiSi", 5.43),
        ecut=140,
        kpts=(1, 1, 1),
        pseudopotentials=tmp_path,
        directory=tmp_path / "run",
    )
    energies = []
    for source in ("lda/Si_r.upf", "pbe/Si_r.upf"):
        shutil.copyfile(shared(f"pseudopotentials/{source}"), file)
        energies.append(dft.get_potential_energy())
    assert abs(energies[0] - energies[1]) > 1


def test_damaged_pieces_are_computed_again(tmp_path, caplog):
    def run():
        return (
            on_gw_grid(small_gaas({"directory": tmp_path}), valence=4, conduction=2)
            .excitons(None)
            .energies
        )

    expected, random = run(), np.random.default_rng(0)
    for path in pieces(tmp_path):
        with h5py.File(path) as file:
            assert file.attrs["format"] == 2
        data = bytearray(path.read_bytes())
        data[random.integers(512, len(data))] ^= 1
        path.write_bytes(data[: random.choice([0, len(data) // 2, len(data)])])
    assert_allclose(run(), expected, atol=1e-5)
    assert "is damaged, and is computed again" in caplog.text


@pytest.mark.long
def test_a_full_disk_loses_nothing(tmp_path):
    file, folder = write_input(tmp_path), tmp_path / "out"

    def small_files_only():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    done = python("-m", "gwase", "run", file, "--directory", folder, preexec_fn=small_files_only)
    assert done.returncode == 1
    assert "Cannot write" in done.stderr.splitlines()[-1]
    finished = pieces(folder)
    assert finished
    assert python("-m", "gwase", "run", file, "--directory", folder).returncode == 0
    assert finished.items() <= pieces(folder).items()


def test_a_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    tmp_path.chmod(0o555)
    # Permissions do not stop the superuser, but a file in the way does.
    with pytest.raises(GwaseError, match="Cannot write"):
        small_gaas(
            {"directory": tmp_path / ("file/run" if os.geteuid() == 0 else "run")}
        ).quasiparticles()
    tmp_path.chmod(0o755)
