"""Fully relativistic plane-wave GW and Bethe-Salpeter calculations for crystals."""

import importlib
from typing import TYPE_CHECKING, Any

from gwase.errors import ConvergenceError, GwaseError

if TYPE_CHECKING:
    from gwase.calculators.bse import BSE
    from gwase.calculators.dft import DFT
    from gwase.calculators.gw import GW
    from gwase.results import (
        BandStructure,
        Convergence,
        DensityOfStates,
        Excitons,
        Quasiparticles,
        QuasiparticleStates,
        SelfEnergyMatrix,
        SpectralFunction,
        Spectrum,
        load,
    )

__version__ = "0.1.0"
__all__ = [
    "BSE",
    "DFT",
    "GW",
    "BandStructure",
    "Convergence",
    "ConvergenceError",
    "DensityOfStates",
    "Excitons",
    "GwaseError",
    "QuasiparticleStates",
    "Quasiparticles",
    "SelfEnergyMatrix",
    "SpectralFunction",
    "Spectrum",
    "load",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `gwase --help` does not wait for the numerical libraries."""
    if name not in __all__:
        raise AttributeError(f"module 'gwase' has no attribute {name!r}")
    module = f"calculators.{name.lower()}" if name in ("DFT", "GW", "BSE") else "results"
    return getattr(importlib.import_module(f"gwase.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
