"""Whatever a pw.x run did that gwase does not know of shows in the bands of its density."""

from pathlib import Path

import numpy as np
from ase.units import Hartree

from gwase.arrays import Array
from gwase.electrons.mean_fields.protocol import MeanField
from gwase.errors import GwaseError
from gwase.formats.espresso import EspressoRun
from gwase.parallel.team import Team
from gwase.xc.functionals import has_gradients

BANDS_AGREE = 0.01 / Hartree
# Codes differ in the gradient of a magnetisation that turns. And the spin-polarised PBE potential
# of pw.x 6.7 is tens of meV from ours, which agrees with ABINIT's.
_MAGNETIC_BANDS_AGREE = 0.1 / Hartree


def compare_bands(
    source: EspressoRun, path: Path, mean_field: MeanField, team: Team
) -> tuple[str, ...]:
    """Refuse a mean field that does not give the bands of the run, and return any doubts."""

    def error_at(k: int) -> Array:
        energy_n = source.energy_kn[k]
        states = mean_field.states(source.point_ki[k], len(energy_n))
        return states.energy_n[: len(energy_n)] - energy_n

    last = len(source.point_ki) - 1
    error_kn = np.array(team.map(error_at, sorted({0, last // 2, last})))
    # Otherwise both codes have the same zero of energy, so a single level can show one too.
    zero = np.median(error_kn) if source.isolated_layer else 0.0
    miss = float(abs(error_kn - zero).max())
    polarized_gradients = bool(source.spin_c) and has_gradients(source.functional)
    if polarized_gradients and BANDS_AGREE < miss <= _MAGNETIC_BANDS_AGREE:
        doubt = (
            f"The bands rebuilt from {path} differ from that run's by "
            f"{miss * Hartree:.3f} eV, as codes do for a magnet with a GGA."
        )
        return (doubt,)
    if miss > BANDS_AGREE:
        raise GwaseError(
            f"The bands rebuilt from {path} differ from that run's by "
            f"{miss * Hartree:.3f} eV. Converge it better, and leave out fields, constraints "
            "and other terms that gwase lacks."
        )
    return ()
