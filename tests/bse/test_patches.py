"""Excitons on patches of fine grids, and to an accuracy."""

import numpy as np
import pytest
from ase.units import Hartree
from common import hgh_dft, python, small_gaas, zincblende
from inside import mean_field_of
from layer_cases import K, small_layer
from numpy.testing import assert_allclose

import gwase
from gwase import BSE, GW, GwaseError
from gwase.parallel.team import Team

BANDS = {"valence": 4, "conduction": 2}


def patch(size, window, **more):
    return {"size": (size,) * 3, "window": window, **more}


@pytest.fixture(scope="module")
def converged(gaas):
    return BSE(gaas, accuracy=0.002).excitons(8)


def test_a_shared_basis_gives_the_states_of_the_hamiltonian(gaas):
    mean_field = mean_field_of(gaas)
    centre = np.array([0.11, 0.05, 0.02])
    basis = mean_field.around(centre, 12, 0.3, Team())
    k = centre + np.array([2e-3, -1e-3, 0])
    exact = mean_field.states(k, 12)[4:10]
    assert {*map(tuple, exact.miller_Gi)} == {*map(tuple, basis.miller_Gi)}
    found, is_new = basis.states(k, range(4, 10))
    assert is_new
    assert_allclose(found.energy_n * Hartree, exact.energy_n * Hartree, atol=2e-5)
    assert_allclose(np.linalg.svd(found.overlap(exact))[1], 1, atol=1e-6)
    assert not basis.with_states(found).states(k, range(4, 10))[1]


@pytest.mark.parametrize("momentum", [None, (0.25, 0.25, 0)])
def test_a_patch_that_covers_the_zone_gives_the_uniform_result(gaas, momentum):
    uniform = BSE(gaas, kpts=(4, 4, 4), **BANDS)
    whole = uniform.excitons(12, momentum)
    covering = BSE(gaas, kpts=patch(4, 50), **BANDS).excitons(12, momentum)
    assert_allclose(covering.energies, whole.energies, atol=1e-5)
    # Without its highest star it has the kernel of patches, and little is missing.
    run = uniform.link.runner()
    moved = None if momentum is None else np.array(momentum)
    gap_k = run.get(uniform.link.graph(moved).window(run)).gap_k * Hartree
    nearly = BSE(gaas, kpts=patch(4, np.ptp(gap_k) - 0.01), **BANDS).excitons(12, momentum)
    assert 50 < len(nearly.kpts) < 64
    assert_allclose(nearly.energies, whole.energies, atol=1e-3)
    assert (nearly.degeneracies == whole.degeneracies).all()


@pytest.mark.long
def test_symmetry_changes_nothing_on_a_patch(gaas):
    plain = [small_gaas({"symmetry": x}, coulomb_average="head") for x in (True, False)]
    reduced, full = (BSE(gw, kpts=patch(60, 0.3), scissor=1, **BANDS).excitons(8) for gw in plain)
    assert len(reduced.kpts) == len(full.kpts) > 50
    assert_allclose(reduced.energies, full.energies, atol=3e-5)
    assert reduced.oscillator_strengths.sum() == pytest.approx(
        full.oscillator_strengths.sum(), rel=1e-3
    )


def test_gallium_arsenide_is_nearly_hydrogen(converged):
    """Light and heavy holes add a few percent (Baldereschi and Lipari, Phys. Rev. B 3, 439)."""
    assert 1 < converged.binding_energies[0] / converged.wannier_mott < 1.15
    assert converged.errors.max() < 0.002
    assert converged.resolved.all()
    assert not any("binding" in x or "errors" in x for x in converged.warnings)
    # J = 2 is dark, and exchange lifts the bright J = 1 above it.
    assert converged.bright.tolist() == [False] * 5 + [True] * 3


def test_the_quasiparticle_gap_makes_the_electron_heavier(gaas, converged):
    """k·p theory: 1/m - 1 goes as P²/E_g, where GW raises P a little too."""
    rigid = BSE(gaas, scissor=0, accuracy=0.002).excitons(1)
    assert converged.gap == pytest.approx(gaas.gap(direct=True), abs=2e-3)
    assert 1.03 < converged.electron_mass / rigid.electron_mass < converged.gap / rigid.gap


def test_the_result_saves_and_plots(converged, gaas, tmp_path):
    converged.save(tmp_path / "x.json")
    loaded = gwase.load(tmp_path / "x.json")
    assert str(loaded) == str(converged)
    assert "± (eV)" in str(loaded)
    assert loaded.hole_weights.shape[1] == len(loaded.kpts) < np.prod(loaded.grid_size)
    assert loaded.plot_convergence().get_ylabel() == "Binding energy (meV)"
    ax = loaded.plot_weights(gaas.dft.band_structure("GX", npoints=3))
    size_kn = ax.collections[0].get_sizes().reshape(3, -1)
    assert size_kn[0].any()
    assert not size_kn[1:].any()


def test_what_is_not_resolved_is_flagged(gaas, converged):
    for kpts, fault in (
        (gaas.dft.parameters["kpts"], "grid is too coarse"),
        (patch(200, 0.02), "window of kpts"),
    ):
        found = BSE(gaas, kpts=kpts, **BANDS).excitons(2)
        assert abs(found.binding_energies[0] / converged.binding_energies[0] - 1) > 0.07
        assert not found.resolved.any()
        assert "unresolved" in str(found)
        assert any(fault in x and "Leave out the kpts" in x for x in found.warnings)


def test_both_valleys_of_a_layer_are_found():
    found = BSE(small_layer(), kpts={"size": (30, 30, 1), "window": 1.0}).excitons(2)
    near_k = [abs(found.kpts - sign * np.array(K)).max(axis=1) < 0.2 for sign in (1, -1)]
    assert near_k[0].sum() == near_k[1].sum() == len(found.kpts) / 2
    assert found.degeneracies.tolist() == [2, 2]
    assert found.plot_zone().get_title().startswith("Exciton at")


def scalar(atoms):
    dft = hgh_dft(atoms, ecut=140, kpts=(3, 3, 3), soc=False)
    return GW(dft, ecut_screening=30, nbands=20)


# With the count, and the accuracy of the first run.
CRYSTALS = {
    "spinor GaAs": (small_gaas, 8, 0.004),
    "GaP": (lambda: scalar(zincblende("GaP", 5.45)), 3, 0.004),
    "a layer": (small_layer, 2, 0.02),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CRYSTALS)
def test_the_errors_cover_a_much_finer_run(name):
    make, count, accuracy = CRYSTALS[name]
    gw = make()
    found = BSE(gw, accuracy=accuracy).excitons(count)
    finer = BSE(gw, accuracy=found.errors.max() / 2.5).excitons(count)
    assert len(finer.kpts) > 2 * len(found.kpts)
    assert found.errors.max() <= accuracy
    assert (abs(found.energies - finer.energies) <= found.errors).all()


def test_a_search_resumes_from_its_folder(tmp_path, monkeypatch):
    def excitons():
        return BSE(small_gaas(), scissor=1, accuracy=0.002, directory=tmp_path).excitons(1)

    first = excitons()
    monkeypatch.setattr("gwase.workflow.valleys.ShirleyInterpolation", None)
    assert str(excitons()) == str(first)


@pytest.mark.long
def test_ranks_share_a_patch(tmp_path):
    script = tmp_path / "patch.py"
    script.write_text(
        "from ase.build import bulk\n"
        "from gwase import BSE, DFT, GW\n"
        'atoms = bulk("GaAs", "zincblende", a=5.5)\n'
        'dft = DFT(atoms, pseudopotentials="hgh", ecut=140, kpts=(2, 2, 2), soc=False)\n'
        "gw = GW(dft, ecut_screening=40, nbands=12, threads=1, quiet=True)\n"
        'found = BSE(gw, kpts={"size": (60, 60, 60), "window": 0.2}).excitons(3, (0.01, 0, 0.01))\n'
        f'found.save(f"{tmp_path}/{{gw.link.dft.team.comm.size}}.json")\n'
    )
    for ranks in (None, 2):
        done = python(script, ranks=ranks)
        assert done.returncode == 0, done.stderr
    one, two = (gwase.load(tmp_path / f"{size}.json") for size in (1, 2))
    assert_allclose(one.energies, two.energies, atol=3e-5)


@pytest.mark.parametrize(
    ("keywords", "count", "message"),
    [
        ({"kpts": patch(60, 0.1), "tda": False}, 2, "need tda=True"),
        ({"accuracy": 0.002, "tda": False}, 2, "need tda=True"),
        ({"accuracy": 0.002}, None, "give a count"),
        ({"accuracy": 0.002, "direct": False}, 2, "direct=True"),
        ({"kpts": patch(400, 300)}, 2, "covers the whole"),
        ({"kpts": patch(60, 0.1), "dipoles": "momentum"}, 2, "no dipoles"),
    ],
)
def test_refusals(gaas, keywords, count, message):
    with pytest.raises(GwaseError, match=message):
        BSE(gaas, **keywords).excitons(count)
