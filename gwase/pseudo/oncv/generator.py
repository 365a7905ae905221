"""From a recipe to a fully relativistic potential: Hamann, Phys. Rev. B 88, 085117 (2013).

For each l and j, the pseudo-waves φ_i are solutions at the energies ε_i of their all-electron
states if

    V = V_local + Σ_ij |χ_i⟩ (B⁻¹)_ij ⟨χ_j|,    χ_i = (ε_i - T - V_local) φ_i,    B_ij = ⟨φ_i|χ_j⟩.

The potential of the ion is V less the Hartree and exchange-correlation potential of the valence.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers
from scipy.interpolate import CubicSpline
from scipy.special import binom

from gwase.arrays import Array
from gwase.atom.all_electron import AllElectronAtom, all_electron_atom
from gwase.atom.mesh import Mesh
from gwase.atom.shells import Shell, waves
from gwase.errors import GwaseError
from gwase.pseudo.atom import Ion
from gwase.pseudo.oncv.recipe import Recipe
from gwase.pseudo.oncv.references import STENCIL, reference_states
from gwase.pseudo.oncv.waves import PseudoWave, gauss_rule, pseudo_waves, taylor_terms
from gwase.pseudo.potential import (
    Channel,
    Orbital,
    Potential,
    Projector,
    Provenance,
    channels_of,
    simpson_weights,
)

_REVISION = 1  # raised by any change that gives other potentials from the same recipes
_STEP = 0.01  # bohr, of the even mesh on which a potential is tabulated
_POINTS = 1600
_SAME_LEVEL = 2e-3  # Hartree
# For each l, the first element in which its spin-orbit coupling counts. In lighter ones it is below
# 1 meV in a band, and one j serves for both.
_FIRST_WITH_SPIN_ORBIT = (1, 1, 13, 55)
_WIDEST_CORE = 5.0  # bohr
Radial = Callable[[Array], Array]


def generate(recipe: Recipe, functional: str) -> Potential:
    atom = all_electron_atom(atomic_numbers[recipe.symbol], recipe.configuration, functional)
    mesh = atom.mesh
    valence = dict(recipe.valence)
    core = {shell: count for shell, count in atom.configuration.items() if shell not in valence}
    local = _local_potential(atom, recipe)
    blank = blank_potential(recipe, functional)
    radius_r = blank.radius_r
    channels = _channels(atom, recipe, local, radius_r)
    screened = replace(blank, local_r=local(radius_r), channels=channels)

    # The eigenstates differ a little from the pseudo-waves, whose tails are relativistic.
    ion = Ion(screened)
    local_r = local(mesh.radius_r)
    states = ion.states(local_r - ion.local_r, recipe.shells)
    for shell in valence:
        if abs(states.level(shell) - atom.states.level(shell)) > _SAME_LEVEL:
            raise GwaseError(
                f"The potential of {recipe.symbol} has a ghost below its {shell} shell."
            )
    charge_r = states.charge(valence)
    model = _model_core(mesh, atom.states.charge(core), charge_r, recipe.core)
    ion.core_r = model(mesh.radius_r)

    def orbital(shell: Shell) -> Orbital:
        radial_r = np.sum([w.share * states[shell, w].large_r for w in waves(shell.l)], axis=0)
        return Orbital(str(shell), shell.l, valence.get(shell, 0.0), ion.tabulate(radial_r))

    return replace(
        screened,
        local_r=ion.tabulate(local_r - ion.screening(charge_r)),
        core_r=model(radius_r) if recipe.core else None,
        valence_r=ion.tabulate(charge_r),
        orbitals=tuple(map(orbital, recipe.shells)),
    )


def blank_potential(recipe: Recipe, functional: str) -> Potential:
    """With all that is known before it is generated."""
    return Potential(
        symbol=recipe.symbol,
        charge=recipe.charge,
        functional=functional,
        source="built-in ONCV",
        radius_r=_STEP * np.arange(_POINTS),
        weight_r=simpson_weights(np.full(_POINTS, _STEP)),
        local_r=np.zeros(_POINTS),
        channels=(),
        relativistic=True,
        cutoff_hint=recipe.cutoff,
        parameters=repr((_REVISION, functional, recipe)),
        provenance=Provenance.GENERATED,
    )


def _local_potential(atom: AllElectronAtom, recipe: Recipe) -> Radial:
    """The atom's, continued inward from a radius by a polynomial with three equal derivatives."""
    mesh = atom.mesh
    power_p = np.array(recipe.local_powers)
    edge = mesh.beyond(recipe.local_radius)
    radius_j, term_tj = taylor_terms(mesh, edge, len(power_p))
    taylor_t = term_tj @ atom.potential_r[edge - STENCIL :][: len(radius_j)]
    coefficient_p = np.linalg.solve(binom(power_p, np.arange(len(power_p))[:, None]), taylor_t)
    outside = CubicSpline(mesh.radius_r, atom.potential_r)

    def local(radius_r: Array) -> Array:
        x_r = radius_r / radius_j[STENCIL]
        inside_r = x_r[:, None] ** power_p @ coefficient_p + recipe.local_shift * (1 - x_r**4) ** 4
        return np.where(x_r < 1, inside_r, outside(radius_r))

    return local


def _channels(
    atom: AllElectronAtom, recipe: Recipe, local: Radial, radius_r: Array
) -> tuple[Channel, ...]:
    core = [shell for shell in atom.configuration if shell not in dict(recipe.valence)]
    projectors: list[Projector] = []
    strengths: list[float] = []
    for l, channel in enumerate(recipe.channels):
        by_j = atom.mesh.number >= _FIRST_WITH_SPIN_ORBIT[l]
        references = reference_states(atom, core, l, channel)
        for wave in waves(l)[: 1 + by_j]:
            found = pseudo_waves(atom.mesh, l, channel, references[wave])
            strength_i, beta_ir = _projectors(found, local, radius_r)
            projectors += [(l, wave.twice_j / 2 if by_j else None, beta_r) for beta_r in beta_ir]
            strengths += list(strength_i)
    return channels_of(projectors, np.diag(strengths), len(radius_r))


def _projectors(found: Sequence[PseudoWave], local: Radial, radius_r: Array) -> tuple[Array, Array]:
    """The strengths and the orthonormal functions r β(r) that make the operator diagonal."""
    radius = found[0].radius

    def chi(r: Array) -> Array:
        return np.array([(x.energy - local(r)) * x(r) - x.kinetic(r) for x in found])

    radius_g, weight_g = gauss_rule(0, radius)
    chi_ig = chi(radius_g)
    b_ij = np.array([x(radius_g) for x in found]) @ (chi_ig * weight_g).T
    # Relativity leaves B short of symmetric by about 1e-4.
    b_ij = (b_ij + b_ij.T) / 2
    root_ij = np.linalg.cholesky((chi_ig * weight_g) @ chi_ig.T)
    strength_a, vector_ia = np.linalg.eigh(root_ij.T @ np.linalg.solve(b_ij, root_ij))
    beta_ar = np.zeros((len(found), len(radius_r)))
    inside_r = radius_r < radius
    beta_ar[:, inside_r] = vector_ia.T @ np.linalg.solve(root_ij, chi(radius_r[inside_r]))
    return strength_a, beta_ar


def _model_core(mesh: Mesh, core_r: Array, valence_r: Array, factors: Sequence[float]) -> Radial:
    """A smooth density for the core correction: Teter, Phys. Rev. B 48, 5031 (1993).

    Its shape is F(x) = [sin 2πx / (2πx (1 - 4x²)(1 - x²))]², up to x = 3. Its scales are set where
    the true core last exceeds the valence.
    """
    if not factors:
        return np.zeros_like
    crossing = np.flatnonzero((core_r > valence_r) & (mesh.radius_r < _WIDEST_CORE))[-1]
    height = factors[0] * mesh.density(core_r)[crossing]
    width = factors[1] * mesh.radius_r[crossing]

    def model(radius_r: Array) -> Array:
        x_r = radius_r / width
        # As a sum of shifted sinc functions, the root of F has no poles that must cancel.
        root_r = sum(binom(4, 2 + n) / 6 * np.sinc(2 * x_r + n) for n in range(-2, 3))
        return height * np.square(root_r) * (x_r < 3)

    return model
