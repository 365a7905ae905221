"""When the revision of a stage is raised, nothing that was built on it is found again."""

import pytest
from ase.build import bulk
from common import hgh_dft, zincblende
from magnets import carbon
from stored_cases import arsenic_atom

from gwase import BSE, GW
from gwase.workflow.dft.points import Metallicity
from gwase.workflow.gw.screening import ScreeningStage
from gwase.workflow.stage import Runner, Specification


def run_every_stored_stage(directory):
    options = {"ecut": 85, "soc": False, "directory": directory, "quiet": True}
    gw = GW(hgh_dft(zincblende(), kpts=(2, 2, 2), **options), ecut_screening=25, nbands=10)
    gw.quasiparticles([(0.25, 0, 0)], [3, 4])
    bse = BSE(gw, valence=3, conduction=1, kpts=(2, 2, 3), solver="iterative")
    bse.excitons(2)
    bse.spectrum([2.0], broadening=1)
    direct = GW(hgh_dft(zincblende(a=5.7), kpts=(2, 2, 2), **options | {"ecut": 150}), nbands=10)
    direct.set(ecut_screening=25)
    BSE(direct, accuracy=0.9).excitons(1)
    GW(gw.dft, kpts=(1, 1, 1), accuracy=2).converge()
    gw.set(self_consistency="evgw0", tolerance=1)
    gw.quasiparticles()
    hgh_dft(bulk("Si"), **options).get_potential_energy()
    GW(
        hgh_dft(arsenic_atom(), kpts=(1, 1, 1), **options), ecut_screening=21, nbands=9
    ).quasiparticles()
    hgh_dft(bulk("MgO", "rocksalt", a=4.2), kpts=(1, 1, 1), **options | {"ecut": 300}).gap()
    carbon(directory=directory, kpts=(1, 1, 1), ecut=150).get_potential_energy()
    sodium = hgh_dft(bulk("Na"), kpts=(3, 3, 3), smearing=0.3, **options)
    GW(sodium, kpts=(2, 2, 2), ecut_screening=21, nbands=8).quasiparticles()


@pytest.fixture(scope="module")
def read_by_stored(tmp_path_factory):
    """Each stage that stores pieces, with the kinds of all that was read on the way to them.

    This follows the calls, and knows nothing of what the stages declare. Whatever a stage reads
    counts with all that was read for that in turn.
    """
    read, stored = {}, []
    within, folder = Runner.within, Runner.folder

    def name(stage):
        return type(stage), repr(stage.key)

    def watched_within(run, stage):
        if run.scope is not None:
            read.setdefault(name(run.scope), set()).add(name(stage))
        return within(run, stage)

    def behind(node, seen):
        if node not in seen:
            seen.add(node)
            for each in read.get(node, ()):
                behind(each, seen)
        return seen

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Runner, "within", watched_within)
        patch.setattr(Runner, "folder", lambda run, x: stored.append(x) or folder(run, x))
        run_every_stored_stage(tmp_path_factory.mktemp("run"))
    distinct = {name(stage): stage for stage in stored}
    return [(stage, {kind for kind, _ in behind(node, set())}) for node, stage in distinct.items()]


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


def fresh_key(stage):
    return Specification.key.func(stage)


def test_every_kind_of_folder_is_reached(read_by_stored):
    names = {x.folder_name for x in subclasses(Specification) if hasattr(x, "folder_name")}
    assert {stage.folder_name for stage, _ in read_by_stored} == names


def test_each_revision_in_turn(read_by_stored, monkeypatch):
    for kind in set().union(*(kinds for _, kinds in read_by_stored)):
        # The kernel has a digest of its states in place of all that led to them.
        built_on_it = [
            stage
            for stage, kinds in read_by_stored
            if kind in kinds and (stage.folder_name != "kernel" or kind is ScreeningStage)
        ]
        with monkeypatch.context() as patch:
            before = [fresh_key(stage) for stage in built_on_it]
            patch.setattr(kind, "revision", kind.revision + 1)
            unmoved = [x for x, key in zip(built_on_it, before) if fresh_key(x) == key]
        assert not {type(x).__name__ for x in unmoved}, kind.__name__


def test_a_revision_leaves_the_stages_before_it_alone(read_by_stored, monkeypatch):
    earlier = [x for x, _ in read_by_stored if x.folder_name in ("dft", "survey", "fine-states")]
    earlier = [x for x in earlier if not x.origin]
    before = [fresh_key(stage) for stage in earlier]
    monkeypatch.setattr(ScreeningStage, "revision", 1)
    assert [fresh_key(stage) for stage in earlier] == before


def test_a_stage_cannot_read_what_it_has_not_declared(gaas):
    ground_state = gaas.dft.link.stage()
    with pytest.raises(TypeError, match=r"must declare .*Metallicity"):
        gaas.link.runner().within(ground_state).get(Metallicity(ground_state))
