"""What `plan`, `memory` and the settings of a result promise."""

import re
import tracemalloc

import numpy as np
import pytest
from common import SMALL_INPUT, hgh_dft, small_gaas, write_input, zincblende
from layer_cases import small_layer

from gwase import BSE, GW, GwaseError
from gwase.cli.main import main
from gwase.parallel.budget import ArrayStore, MemoryBudget
from gwase.parallel.team import INTERPRETER
from gwase.screening.w.bulk import BulkScreening


def stages(plan):
    return [step.name for step in plan.steps]


def test_a_default_plan_has_the_search_the_bands_and_the_excitons():
    bse = BSE(hgh_dft(zincblende()))
    of_gw = ["ground state", "band edges", "search", "states", "screening", "self-energy"]
    assert stages(bse.gw.plan()) == of_gw
    optics = ["fine states", "kernel", "spectrum", "excitons"]
    assert stages(bse.plan(path="LGX")) == [*of_gw, "bands", *optics]
    assert stages(bse.gw.dft.plan(path="LGX")) == ["ground state", "band edges", "bands"]
    assert not bse.timings()


@pytest.mark.parametrize(
    "keywords", [{"accuracy": 0.002}, {"kpts": {"size": (60, 60, 60), "window": 0.1}}]
)
def test_patches_are_planned_as_patches(keywords):
    plan = BSE(small_gaas(), **keywords).plan()
    assert "patch" in plan.steps[-1].sizes
    assert "size of a patch" in str(plan)


def test_a_dry_run_plans_the_bands_of_its_input(tmp_path, capsys):
    def seconds(bands):
        main(["run", "--dry-run", str(write_input(tmp_path, f"{SMALL_INPUT}[bands]\n{bands}"))])
        rows = [line.split() for line in capsys.readouterr().out.splitlines()]
        return next(float(row[-1]) for row in rows if row[0] == "bands")

    assert (
        seconds("npoints = 10") < seconds("npoints = 100") < seconds("npoints = 100\ndirect = true")
    )


def test_the_budget_that_a_refusal_names_is_enough():
    gw = small_gaas({"memory": 0.25, "threads": 1})
    with pytest.raises(GwaseError, match="needs about") as refusal:
        gw.plan().require_memory()
    gw.set(memory=float(re.search(r"needs about ([\d.]+) GB", str(refusal.value))[1]))
    assert gw.quasiparticles([(0, 0, 0)], [7, 8]).gap() > 0


def test_a_new_budget_reaches_what_is_held(gaas):
    gw = small_gaas({"threads": 1})
    gw.dielectric_tensor()
    team = gw.dft.link.team
    held = team.kept.taken
    gw.set(memory=INTERPRETER / 1e9 + held / 1e9, threads=2)
    assert gw.dft.link.team.kept.taken <= held / 2 < held <= team.kept.taken + team.kept.spilled
    gw.set(memory=0.4)
    assert (gw.dft.link.team is team, team.threads) == (True, 2)
    assert gw.quasiparticles().energies == pytest.approx(gaas.quasiparticles().energies, abs=1e-4)
    assert {"screening", "self-energy"} <= gw.timings().keys()


def test_a_smaller_budget_moves_the_oldest_arrays_to_the_file():
    budget = MemoryBudget(1600)
    store = ArrayStore(budget)
    store["old"], store["new"] = np.zeros(100), np.ones(100)
    budget.resize(800)
    assert (budget.taken, budget.spilled) == (800, 800)
    assert (store["old"].sum(), store["new"].sum()) == (0, 100)
    del store
    assert budget.taken == 0


def test_a_fine_kernel_stays_within_a_small_budget():
    def spectrum():
        dft = hgh_dft(zincblende(), ecut=100, kpts=(2, 2, 2), soc=False, memory=0.33, threads=1)
        bse = BSE(GW(dft, ecut_screening=22, nbands=13), valence=3, conduction=1, kpts=(3, 3, 3))
        bse.spectrum([2.0], broadening=1)

    spectrum()  # which compiles and imports
    tracemalloc.start()
    try:
        spectrum()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.33e9 - INTERPRETER


def test_a_patch_records_the_settings_that_it_used():
    bse = BSE(small_layer(), kpts={"size": (36, 36, 1), "window": 0.4})
    for result in (bse.excitons(1), bse.spectrum([2.0])):
        used = result.settings["bse"]
        assert (used["valence"], used["conduction"], used["kernel"]) == (1, 1, "auto")


def test_plain_sums_keep_their_screening_under_a_finer_grid(monkeypatch):
    fitted, tensors = BulkScreening.fitted, []

    def watched(screening, geometry):
        tensors.append(screening.long_wave().tensor_wcc[0].real)
        return fitted(screening, geometry)

    monkeypatch.setattr(BulkScreening, "fitted", watched)
    gw = small_gaas({"soc": False}, nbands=12, coulomb_average="head")
    BSE(gw, valence=3, conduction=1, kpts=(3, 3, 3), scissor=1).excitons(1)
    assert tensors[-1] == pytest.approx(gw.dielectric_tensor(), abs=1e-3)
