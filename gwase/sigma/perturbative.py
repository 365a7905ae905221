"""GW+SOC: spin-orbit coupling added to scalar quasiparticle levels by diagonalisation."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from gwase.arrays import Array
from gwase.crystal.multiplets import multiplet_mean
from gwase.crystal.states import States
from gwase.electrons.mean_fields.kohn_sham import KohnSham
from gwase.sigma.levels import Levels


def add_spin_orbit(spinor_field: KohnSham, scalar: States, levels: Levels, count: int) -> Levels:
    """The lowest `count` spinor levels of E_QP + H_SO, in the basis of all `scalar` states.

    `levels` covers the lowest of those; the rest, which matter in second order, share its last
    correction.
    """

    def doubled(value_n: Array) -> Array:
        return np.repeat(np.pad(value_n, (0, len(scalar) - len(value_n)), mode="edge"), 2)

    coeff_Gsn = np.kron(scalar.coeff_Gsn, np.eye(2))
    energy_n = doubled(scalar.energy_n)
    basis = States(scalar.k, scalar.miller_Gi, coeff_Gsn, energy_n, np.arange(len(energy_n)))
    hamiltonian_nn = np.diag(energy_n) + spinor_field.spin_orbit(basis)
    mean_field_m, before_nm = np.linalg.eigh(hamiltonian_nn)
    energy_m, after_nm = np.linalg.eigh(
        hamiltonian_nn + np.diag(doubled(levels.energy_n - levels.mean_field_n))
    )
    # Each level keeps the number of the mean-field band that it resembles most, as in the full
    # calculation.
    partner_m = linear_sum_assignment(abs(before_nm.conj().T @ after_nm), maximize=True)[1]

    def mixed(value_n: Array) -> Array:
        return multiplet_mean(mean_field_m, doubled(value_n) @ abs(before_nm) ** 2)[:count]

    has_density = np.isfinite(levels.beyond_n).all()
    return Levels(
        band_n=np.arange(count),
        mean_field_n=mean_field_m[:count],
        static={name: mixed(x_n) for name, x_n in levels.static.items()},
        correlation_n=mixed(levels.correlation_n),
        z_n=mixed(levels.z_n),
        energy_n=multiplet_mean(mean_field_m, energy_m[partner_m])[:count],
        tail_n=mixed(levels.tail_n),
        beyond_n=mixed(levels.beyond_n) if has_density else np.full(count, np.inf),
        probe_n=mixed(levels.probe_n),
    )
