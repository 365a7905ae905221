"""Spinor silicon against Quantum ESPRESSO 6.7 and BerkeleyGW 3.0, from our ground state and from
their files.
"""

import numpy as np
import pytest
from common import pseudo_gw, reference, shared
from comparisons import MARGIN, check_ground_state, check_screening, check_sigma
from numpy.testing import assert_allclose

from gwase import BSE, DFT, GW, GwaseError


def from_files(**changes):
    files = {"wfn": "WFN.h5", "wfnq": "WFNq", "rho": "RHO", "vxc": "VXC"} | changes
    return DFT.from_berkeleygw(
        **{key: name and shared(f"berkeleygw/{name}") for key, name in files.items()}
    )


@pytest.fixture(scope="module", params=["own", "files"])
def silicon(request):
    data, dft = reference("si")
    if request.param == "own":
        check_ground_state(data, dft)
    return data, pseudo_gw(
        dft if request.param == "own" else from_files(), **data["screening"]["settings"]
    )


def test_screening(silicon):
    check_screening(*silicon)


@pytest.mark.parametrize(
    ("name", "differences"),
    [
        ("hybertsen_louie", (1.2, 0.8)),
        ("static_remainder", (0.1, 0.2)),
        ("averaged_everywhere", (3.5, 4.0, 15)),
        ("godby_needs", (0.1, 0.1)),
        ("contour_deformation", (4.6, 9.2)),
    ],
)
def test_self_energy(silicon, name, differences):
    check_sigma(*silicon, name, *differences)


def test_off_diagonal(silicon):
    data, gw = silicon
    expected = data["off_diagonal"]
    gw.set(**expected["settings"])
    found = gw.self_energy_matrix(expected["kpt"], expected["bands"])
    assert_allclose(
        np.linalg.norm(found.matrix.reshape(5, 2, 5, 2), axis=(1, 3)),
        expected["kramers_block_norms"],
        atol=0.0008 + MARGIN,
    )
    mean_field = data["sigma"]["hybertsen_louie"]["mean_field"][1][:10]
    assert_allclose(
        found.diagonalize().energies - found.mean_field,
        np.subtract(expected["eigenvalues"], mean_field),
        atol=0.005,
    )


def test_excitons_and_spectra(silicon, tmp_path):
    data, gw = silicon
    gw.set(coulomb_average="head", frequency="hybertsen-louie")
    bse, spectra = BSE(gw, **data["bse"]["settings"]), data["spectra"]
    for dipoles in ("momentum", "commutator"):
        bse.set(dipoles=dipoles)
        for name, expected in spectra[dipoles].items():
            spectrum = bse.spectrum(
                spectra["energies"], spectra["broadening"], interaction=name == "bse"
            )
            assert abs(spectrum.eps2 - expected).sum() < 0.0006 * sum(expected)
    excitons = bse.excitons(None)
    assert_allclose(excitons.energies, data["bse"]["energies"], atol=0.0005 + MARGIN)

    excitons.write_eigenvalues(tmp_path / "eigenvalues.dat")
    spectrum.write_absorption(tmp_path / "absorption_eh.dat")
    for name in ("eigenvalues.dat", "absorption_eh.dat"):
        ours, theirs = (
            path.read_text().splitlines()
            for path in (tmp_path / name, shared(f"berkeleygw/{name}"))
        )
        assert [line[:18] for line in ours[:4]] == [line[:18] for line in theirs[:4]]
        assert [len(line) for line in ours[:9]] == [len(line) for line in theirs[:9]]


def test_vxc_table_and_eqp(tmp_path):
    data = reference("si")[0]
    gw = pseudo_gw(from_files(vxc="vxc.dat"), **data["screening"]["settings"])
    check_sigma(data, gw, "hybertsen_louie", 1.2, 0.8)
    gw.quasiparticles(data["sigma"]["hybertsen_louie"]["kpts"], range(16)).write_eqp(
        tmp_path / "eqp.dat"
    )
    ours, theirs = (
        path.read_text() for path in (tmp_path / "eqp.dat", shared("berkeleygw/eqp1.dat"))
    )
    assert list(map(len, ours.splitlines())) == list(map(len, theirs.splitlines()))
    assert_allclose(np.array(ours.split(), float), np.array(theirs.split(), float), atol=0.005)
    with pytest.raises(GwaseError, match="off the diagonal"):
        gw.self_energy_matrix((0, 0, 0), range(8))
    with pytest.raises(GwaseError, match="lacks band 17"):
        gw.quasiparticles([(0, 0, 0)], range(16, 18))


def test_what_the_files_cannot_give():
    dft = from_files()
    for call, message in [
        (lambda: dft.band_energies([(0.1, 0, 0)], 8), "no states at k"),
        (lambda: GW(dft, nbands=200).quasiparticles(), "nbands = 200"),
        (
            lambda: BSE(GW(dft, nbands=20), kpts=(6, 6, 6), scissor=1).spectrum(),
            "no states at k",
        ),
        (dft.get_potential_energy, "no total energy"),
        (lambda: dft.set(ecut=300), "Unknown keyword"),
        (lambda: pseudo_gw(from_files(wfnq=None), nbands=20).quasiparticles(), "WFNq is missing"),
        (
            lambda: pseudo_gw(
                from_files(rho=None), nbands=20, ecut_screening=30, frequency="hybertsen-louie"
            ).quasiparticles(),
            "needs the density",
        ),
    ]:
        with pytest.raises(GwaseError, match=message):
            call()
