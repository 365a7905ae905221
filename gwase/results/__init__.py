"""Immutable results, their plots and exports."""

from gwase.results.bands import BandStructure
from gwase.results.base import load
from gwase.results.convergence import Convergence
from gwase.results.dos import DensityOfStates
from gwase.results.history import History
from gwase.results.optics.exciton_bands import ExcitonBands
from gwase.results.optics.exciton_models import PhononScreening, RadiativeLifetimes
from gwase.results.optics.excitons import Excitons
from gwase.results.optics.spectrum import Spectrum
from gwase.results.quasiparticles import Quasiparticles
from gwase.results.self_energy import QuasiparticleStates, SelfEnergyMatrix, SpectralFunction

__all__ = [
    "BandStructure",
    "Convergence",
    "DensityOfStates",
    "ExcitonBands",
    "Excitons",
    "History",
    "PhononScreening",
    "QuasiparticleStates",
    "Quasiparticles",
    "RadiativeLifetimes",
    "SelfEnergyMatrix",
    "SpectralFunction",
    "Spectrum",
    "load",
]
