"""Small layers that several test modules use."""

from ase import Atoms
from ase.build import mx2
from common import hgh_dft

from gwase import GW

K = (1 / 3, 1 / 3, 0)
OPEN_C = (True, True, False)


def boron_phosphide(height=11.0, buckling=0.0):
    """A honeycomb with a direct gap at K like hBN, in soft potentials. Buckled, it is polar."""
    sites = [(0, 0, 0.5), (2 / 3, 1 / 3, 0.5 + buckling / height)]
    return Atoms("BP", scaled_positions=sites, cell=[3.2, 3.2, height, 90, 90, 120], pbc=OPEN_C)


def noble_rectangle(height=11.0):
    """Closed shells, so an insulator, whose rows are much closer along x than along y."""
    return Atoms("Xe", cell=[3.3, 4.6, height], pbc=OPEN_C)


def molybdenum_sulphide():
    return mx2("MoS2", a=3.184, thickness=3.127, vacuum=7)


def small_layer(atoms=None, dft=None, **gw):
    options = {"ecut": 130, "kpts": (3, 3, 1), "soc": False, **(dft or {})}
    mean_field = hgh_dft(boron_phosphide() if atoms is None else atoms, **options)
    return GW(mean_field, **{"ecut_screening": 25, "nbands": 24, **gw})


def opening(gw, k=K, filled=4):
    """By how much GW opens the direct gap, in eV."""
    found = gw.quasiparticles([k], [filled - 1, filled])
    shift_n = (found.energies - found.mean_field)[0]
    return shift_n[1] - shift_n[0]
