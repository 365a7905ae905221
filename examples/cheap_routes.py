"""GaAs with spin-orbit coupling in full, with scalar screening, and as a perturbation."""

import time

from ase.build import bulk

from gwase import DFT, GW

dft = DFT(
    bulk("GaAs", "zincblende", a=5.61), pseudopotentials="hgh", ecut=400, kpts=(4, 4, 4), quiet=True
)
GW(dft, ecut_screening=40, nbands=20, frequency="hybertsen-louie").quasiparticles(
    [(0, 0, 0)]
)  # the ground state and the compiled kernels
print(f"{'':<18}{'gap':>7}{'Δ(Γ)':>7}{'Δ(L)':>7}{'gap at L':>10}{'seconds':>9}")
for route in ("full", "scalar-screening", "perturbative"):
    start = time.perf_counter()
    gw = GW(dft, ecut_screening=160, nbands=200, spin_orbit=route, frequency="hybertsen-louie")
    gamma, ell = gw.quasiparticles([(0, 0, 0), (0.5, 0, 0)], range(2, 10)).energies
    figures = (
        gamma[6] - gamma[5],
        gamma[2] - gamma[1],
        ell[4] - ell[3],
        ell[6] - ell[5],
        time.perf_counter() - start,
    )
    print("{:<18}{:7.3f}{:7.3f}{:7.3f}{:10.3f}{:9.1f}".format(route, *figures))
