"""What is built on a self-consistent scheme, and how one stops, fails and resumes."""

import json

import numpy as np
import pytest
from ase.build import bulk
from ase.dft.kpoints import BandPath
from common import SMALL_INPUT, hgh_dft, on_gw_grid, python, write_input, zincblende
from numpy.testing import assert_allclose

import gwase
from gwase import BSE, GW, ConvergenceError, GwaseError
from gwase.cli.main import main
from gwase.sigma.self_consistency.updates import OrbitalUpdate

GAMMA = (0, 0, 0)
SMALL = {"ecut_screening": 30, "nbands": 16, "frequency": "godby-needs"}


def scalar_gaas(size=2, **run):
    return hgh_dft(zincblende(a=5.6), ecut=140, kpts=(size,) * 3, soc=False, **run)


@pytest.fixture(scope="module")
def start():
    return scalar_gaas(3)


@pytest.fixture(scope="module")
def qsgw(start):
    return GW(start, **SMALL, self_consistency="qsgw")


def test_bands_between_the_points_are_those_of_sigma_there(qsgw):
    path = BandPath(qsgw.dft.atoms.cell, np.outer([0, 0.1, 0.5], (1, 0, 1)))
    near, exact = (qsgw.band_structure(path, bands=[3, 4], direct=x) for x in (False, True))
    assert_allclose(near.values, exact.values, atol=0.06)
    assert_allclose(near.values[:1], qsgw.quasiparticles([GAMMA], [3, 4]).energies, atol=1e-4)
    for bands in (near, exact):
        assert_allclose(bands.mean_field, qsgw.dft.band_energies(path.kpts, 5)[:, 3:], atol=1e-4)


def test_the_bse_has_the_gap_and_the_screening_of_the_fixed_point(qsgw, start):
    one_shot = GW(start, **SMALL)
    gap = qsgw.quasiparticles().gap(direct=True).energy
    found = on_gw_grid(qsgw, valence=3, conduction=1).excitons(3)
    assert found.gap == pytest.approx(gap, abs=1e-4)
    assert list(found.degeneracies) == [3, 3, 3]
    assert 0.6 < qsgw.dielectric_tensor()[0, 0] / one_shot.dielectric_tensor()[0, 0] < 0.85
    # On the same states of the mean field, the weaker screening binds more.
    new, old = (
        on_gw_grid(x, valence=3, conduction=1, scissor=1).excitons(1) for x in (qsgw, one_shot)
    )
    assert new.gap == pytest.approx(old.gap, abs=1e-6)
    assert new.binding_energies[0] > 1.1 * old.binding_energies[0]


def test_updated_energies_keep_the_dipoles(start):
    def static_sum(gw):
        """Σ |d|² of all free pairs."""
        spectrum = on_gw_grid(gw, valence=3, conduction=1).spectrum(
            np.linspace(0.01, 14, 1400), 0.1, interaction=False
        )
        return spectrum.eps2.sum()

    new, old = (static_sum(GW(start, **SMALL, self_consistency=x)) for x in ("evgw", "none"))
    assert new == pytest.approx(old, rel=1e-3)


@pytest.mark.long
def test_patches_have_the_masses_of_the_bands_and_dipoles_like_the_grid(qsgw):
    path = BandPath(qsgw.dft.atoms.cell, np.outer([0, 0.004, 0.008], (1, 0, 1)))
    bands = qsgw.band_structure(path, bands=[3, 4])
    found = BSE(qsgw, valence=3, conduction=1, accuracy=0.005).excitons(1)
    assert found.gap == pytest.approx(bands.gap().energy, abs=1e-3)
    assert found.electron_mass == pytest.approx(bands.effective_mass(4, GAMMA), rel=0.05)

    # At Γ alone: how fast the states turn, against the velocities of the fixed point.
    def dipoles(size, window):
        kpts = {"size": (size,) * 3, "window": window}
        link = BSE(qsgw, valence=3, conduction=1, kpts=kpts).link
        run = link.runner()
        with run.working():
            return np.linalg.norm(link.graph().dipoles(run))

    assert dipoles(3, 0.01) == pytest.approx(dipoles(300, 1e-4), rel=0.15)


def test_the_history_is_saved_and_plots(qsgw, tmp_path):
    on_the_grid = qsgw.get_ibz_k_points()[qsgw.get_k_point_weights() > 0]
    qsgw.quasiparticles(on_the_grid).save(tmp_path / "levels.json")
    levels = gwase.load(tmp_path / "levels.json")
    history = levels.history
    assert history.gaps[0] == pytest.approx(levels.gap(mean_field=True).energy, abs=1e-5)
    assert history.gaps[-1] == pytest.approx(levels.gap().energy, abs=1e-5)
    assert history.residuals[-1] <= 0.01 < history.residuals[:-1].min()
    assert str(history).splitlines()[:3] == str(qsgw.history()).splitlines()[:3]
    assert_allclose(history.plot().lines[0].get_ydata(), history.gaps)


def test_bands_beyond_the_window_are_named(start):
    gw = GW(start, **SMALL, self_consistency="evgw0", updated_bands=7)
    assert not any("self-consistent" in x for x in gw.quasiparticles(bands=range(7)).warnings)
    for result in (gw.quasiparticles([GAMMA], range(9)), gw.band_structure("GX", npoints=2)):
        assert any("Only the bands 0 to 6 are self-consistent" in x for x in result.warnings)


def test_a_run_that_fails_goes_on_from_its_last_iteration(tmp_path, monkeypatch):
    def history(**more):
        return GW(
            scalar_gaas(**more.pop("run", {})), **SMALL, self_consistency="qsgw", **more
        ).history()

    whole = history()
    with pytest.raises(ConvergenceError, match=r"in 2 iterations.*Raise maxiter"):
        history(run={"directory": tmp_path}, maxiter=2)
    calls = []
    update = OrbitalUpdate.__call__
    monkeypatch.setattr(OrbitalUpdate, "__call__", lambda *x: calls.append(1) or update(*x))
    for _ in range(2):
        assert_allclose(history(run={"directory": tmp_path}).gaps, whole.gaps, atol=1e-4)
        assert len(calls) == len(whole) - 2
    assert len(history(run={"directory": tmp_path}, tolerance=0.3)) < len(whole)
    assert len(list(tmp_path.glob("stages/screening-*"))) == 1


@pytest.mark.long
def test_a_run_that_stalls_says_why(monkeypatch):
    update = OrbitalUpdate.__call__
    random = np.random.default_rng(3)

    def noisy(*arguments):
        found = update(*arguments)
        shift = random.normal(0, 0.01)
        return found._replace(shift_pnn=[x + shift * np.eye(len(x)) for x in found.shift_pnn])

    monkeypatch.setattr(OrbitalUpdate, "__call__", noisy)
    dft = hgh_dft(bulk("Si", a=5.43), ecut=100, kpts=(2, 2, 2), soc=False)
    settings = SMALL | {"nbands": 8, "coulomb_average": "head"}
    with pytest.raises(ConvergenceError, match=r"rough there\. Use frequency="):
        GW(dft, **settings, self_consistency="qsgw", tolerance=1e-4).history()


def test_what_cannot_be_done_is_refused(gaas, qsgw):
    with pytest.raises(GwaseError, match="no iterations"):
        gaas.history()
    with pytest.raises(GwaseError, match='spin_orbit="full"'):
        GW(gaas.dft, self_consistency="evgw", spin_orbit="perturbative").history()
    with pytest.raises(GwaseError, match="updated_bands counts all bands"):
        GW(gaas.dft, self_consistency="evgw", updated_bands=8, nbands=20).history()
    with pytest.raises(GwaseError, match='no dipoles="momentum"'):
        on_gw_grid(qsgw, dipoles="momentum").spectrum()


def test_the_input_file(tmp_path, capsys):
    text = SMALL_INPUT.replace("[gw]", '[gw]\nself_consistency = "evgw0"\ntolerance = "20 meV"')
    main(["run", str(write_input(tmp_path, text)), "--quiet", "--directory", str(tmp_path / "out")])
    assert "Self-consistency" in capsys.readouterr().out
    results = gwase.load(tmp_path / "out")
    assert results["excitons"].gap == pytest.approx(results["history"].direct_gaps[-1], abs=1e-4)
    assert (tmp_path / "out/history.png").exists()


@pytest.mark.long
def test_an_accuracy_covers_the_fixed_point():
    dft = hgh_dft(bulk("Si", a=5.43), ecut=150, kpts=(2, 2, 2), soc=False)
    fixed = {"kpts": (2, 2, 2), "frequency": "godby-needs", "self_consistency": "evgw"}
    found = GW(dft, **fixed, accuracy=0.2).converge()

    def gap(run):
        basis = {"ecut_screening": found.run_cutoffs[run], "nbands": int(found.run_bands[run])}
        return GW(dft, **fixed, **basis).quasiparticles(found.kpts[2:], [3, 4]).gap().energy

    # The same extrapolation, with every run self-consistent.
    gap_j = list(map(gap, found.basis_runs[-2:]))
    limit = np.polyfit(1 / found.basis_sizes[-2:], gap_j, 1)[1]
    assert abs(limit - found.direct_gap) < found.errors[1] < limit - gap_j[0]


@pytest.mark.long
def test_an_accuracy_covers_the_window_of_qsgw():
    dft = hgh_dft(bulk("MgO", "rocksalt", a=4.21), ecut=400, kpts=(2, 2, 2), soc=False)
    fixed = {"kpts": (2, 2, 2), "frequency": "godby-needs", "self_consistency": "qsgw"}
    fixed |= {"accuracy": 0.2, "nbands": 60}
    wide = GW(dft, **fixed).converge()
    narrow = GW(dft, **fixed, updated_bands=16).converge()
    assert wide.errors[1] < 0.2 < narrow.errors[1]
    assert 0.05 < abs(wide.direct_gap - narrow.direct_gap) < narrow.errors[1]
    assert any("updated_bands" in warning for warning in narrow.warnings)


ON_RANKS = """
import json
import ase.parallel
from ase.build import bulk
from gwase import BSE, DFT, GW
atoms = bulk("GaAs", "zincblende", a=5.6)
gw = GW(DFT(atoms, pseudopotentials="hgh", ecut=140, kpts=(2, 2, 2), soc=False, quiet=True))
found = []
for scheme in ("evgw", "qsgw"):
    gw.set(ecut_screening=30, nbands=40, frequency="godby-needs", self_consistency=scheme)
    found += [*gw.quasiparticles([(0, 0, 0), (0.1, 0.1, 0.1)], [3, 4]).energies.ravel()]
    found += [*BSE(gw, valence=3, conduction=1, kpts=(3, 3, 3)).excitons(1).energies]
ase.parallel.parprint(json.dumps(found))
"""


@pytest.mark.long
def test_ranks_give_the_same_fixed_point():
    done = [python("-c", ON_RANKS, ranks=ranks) for ranks in (None, 2)]
    assert done[1].returncode == 0, done[1].stderr
    assert_allclose(*(json.loads(x.stdout) for x in done), rtol=0, atol=1e-4)


@pytest.mark.long
def test_a_search_follows_an_inverted_state():
    """In one shot its bands still touch, and a gap of zero would look converged."""
    dft = hgh_dft(zincblende("InAs", 6.62), ecut=100, kpts=(2, 2, 2), soc=False)
    fixed = {"kpts": (2, 2, 2), "frequency": "godby-needs", "accuracy": 0.6, "all_electron": False}
    found = GW(dft, **fixed, self_consistency="evgw").converge()
    assert found.mean_field_gaps[1] < found.run_gaps[0, 1] < 0 < found.direct_gap
    assert np.ptp(found.run_gaps[:, 1]) > 0.01
    one_shot = GW(dft, **fixed).converge()
    assert_allclose(one_shot.run_gaps[:3, 1], np.maximum(found.run_gaps[:3, 1], 0), atol=1e-4)
    assert any("still touch" in warning for warning in one_shot.warnings)
