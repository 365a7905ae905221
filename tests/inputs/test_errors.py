import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from common import hgh_dft, on_gw_grid, zincblende

from gwase import GW, GwaseError


def changed(**attributes):
    atoms = zincblende()
    for name, value in attributes.items():
        setattr(atoms, name, value)
    return atoms


def magnetic():
    atoms = zincblende()
    atoms.set_initial_magnetic_moments([4, 0])
    return atoms


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (bulk("U"), {}, "H to Rn, and not U"),
        (zincblende(), {"pseudopotentials": {"Ga": "hgh"}}, "no file for As"),
        (
            zincblende(),
            {"pseudopotentials": {"Ga": "nowhere.upf", "As": "hgh"}},
            "nowhere.upf.*does not exist",
        ),
        (zincblende(), {"pseudopotentials": "nowhere"}, "neither a folder nor an installed table"),
        (zincblende(), {"xc": "PBE"}, "made for LDA"),
        (zincblende(), {"xc": "HSE06"}, "one of 'LDA'"),
        (changed(pbc=(True, False, False)), {}, "wires and molecules"),
        (Atoms("H2", [(0, 0, 0), (0, 0, 1)], pbc=True), {}, "not periodic"),
        (magnetic(), {}, "only 3 electrons"),
        (changed(positions=[(0, 0, 0), (0, 2.75, 2.9)]), {}, "overlap"),
        (changed(positions=[(0, 0, 0), (0, np.nan, 1)]), {}, "NaN"),
        (changed(info={"occupancy": {"0": {"Ga": 0.9}}}), {}, "partial occupancies"),
        (bulk("Al"), {"smearing": 0}, "odd number.*smearing"),
        (
            bulk("Pb"),
            {"kpts": (3, 3, 3), "ecut": 130, "soc": False, "smearing": 0},
            "metal.*smearing|smearing.*metal",
        ),
        (zincblende(), {"ecut": 30}, "looks like Ry or Hartree"),
        (zincblende(), {"ecut": float("nan")}, "ecut = nan"),
        (zincblende(), {"kpts": (4, 4)}, "three grid sizes"),
        (zincblende(), {"ecutt": 300}, "Did you mean 'ecut'"),
        (zincblende(), {"ecut": 140, "kpts": (1, 1, 1), "maxiter": 2}, "did not converge in 2"),
        (None, {}, "no structure"),
    ],
)
def test_bad_ground_states(atoms, options, message):
    with pytest.raises(GwaseError, match=message):
        hgh_dft(atoms, **options).get_potential_energy()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda gw: GW(gw.dft, nbands=5000).quasiparticles(),
            "more than the .* states that the basis holds",
        ),
        (lambda gw: gw.dft.band_energies([(0, 0, 0)], 5000), "basis holds only"),
        (lambda gw: GW(gw.dft, nbands=8).quasiparticles(), "no empty band"),
        (
            lambda gw: GW(gw.dft, ecut_screening=200).quasiparticles(),
            "above the wave functions' cutoff",
        ),
        (lambda gw: GW(gw.dft, ecut_screening=10), "looks like Ry"),
        (lambda gw: gw.quasiparticles(bands=range(20, 30)), "Raise nbands"),
        (lambda gw: gw.quasiparticles(bands=[-1]), "bands = "),
        (lambda gw: gw.quasiparticles(kpts=[(0, 0)]), "fractional k-points"),
        (lambda gw: gw.spectral_function((0, 0, 0)), "contour-deformation"),
        (lambda gw: gw.band_structure("GQ"), "must consist of the points"),
        (lambda gw: gw.band_structure(bulk("Cu").cell.bandpath()), "another cell"),
        (lambda gw: on_gw_grid(gw, valence=10).excitons(), "only 8 bands are occupied"),
        (lambda gw: on_gw_grid(gw, spin="triplet").excitons(), "soc=False"),
        (lambda gw: on_gw_grid(gw, scissor=-3).excitons(), "closes the gap"),
        (lambda gw: on_gw_grid(gw).spectrum(polarization=(0, 0, 0)), "not zero"),
        (lambda gw: on_gw_grid(gw).spectrum(drude=-0.1), "drude"),
    ],
)
def test_bad_requests(gaas, call, message):
    with pytest.raises(GwaseError, match=message):
        call(gaas)


def test_doubts_are_kept_in_the_results():
    gw = GW(
        hgh_dft(zincblende(), ecut=100, kpts=(1, 1, 1)),
        ecut_screening=40,
        nbands=60,
        coulomb_average="head",
        all_electron=False,
    )
    warnings = gw.quasiparticles(bands=range(50)).warnings
    assert "far below" in warnings[0]
    assert "Z is outside" in warnings[-1]
