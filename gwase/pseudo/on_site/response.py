"""How the on-site term changes when a crystal fills the partial waves otherwise than the atom.

A change δn of the density matrix changes Σ by its screened exchange, -δn W(0), and V_xc through
the density. Both differ between the true partial waves and the pseudo ones. Blocks between
different l are left out. A block of one l is over (i, m, spinor), and counts the electrons in one
state of one spin.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from gwase.arrays import Array
from gwase.atom.angular import gaunt, multipoles
from gwase.atom.field import spin_potentials
from gwase.atom.mesh import Mesh
from gwase.crystal.symmetry.operations import PAULI
from gwase.pseudo.atom import PseudoAtom
from gwase.pseudo.on_site.correlation import ScreenedAtom
from gwase.pseudo.on_site.partial_waves import PartialWaves
from gwase.pseudo.potential import Channel
from gwase.storage.checkpoint import Piece

# In bohr. Between these radii, where the expansion in partial waves fails and the two atoms are
# alike, the change fades out.
_FADING = (1.8, 2.8)
_EMPTY = 1e-8  # electrons per volume
_UNIT_AND_PAULI = np.array([np.eye(2), *PAULI])


def response_tables(
    atom: PseudoAtom,
    partial_l: Sequence[PartialWaves],
    atomic: Sequence[Channel],
    true: ScreenedAtom,
    pseudo: ScreenedAtom,
) -> Piece:
    """All that an `OccupationResponse` needs. `atomic` is the density matrix of the free atom."""
    mesh, states = atom.ion.mesh, atom.true.states
    core = {s: x for s, x in atom.true.configuration.items() if s not in atom.valence}
    outside_r = 1 - _fading(mesh) ** 2
    tables = {
        "true_r": states.charge(core) + outside_r * states.charge(atom.valence),
        "pseudo_r": outside_r * atom.states.charge(atom.valence),
    }
    for x in partial_l:
        tables |= {f"true{x.l}": x.true_ir, f"pseudo{x.l}": x.pseudo_ir}
    spheres = _spheres(tables, mesh, atom.true.functional, [x.l for x in partial_l])
    for (key, true_ikr), (_, own_ikr) in zip(*(x.pairs() for x in spheres)):
        screened = true.static_integrals(key[2], true_ikr) - pseudo.static_integrals(
            key[2], own_ikr
        )
        tables[_name("screened", key)] = screened
    atomic_lcij = [np.array([2 * x.h_ij]) for x in atomic]
    true_contact, pseudo_contact = (x.contact_integrals(atomic_lcij) for x in spheres)
    return tables | {
        _name("contact", key): x - pseudo_contact[key] for key, x in true_contact.items()
    }


def _name(kind: str, key: tuple[int, int, int]) -> str:
    return "-".join(map(str, (kind, *key)))


def _fading(mesh: Mesh) -> Array:
    share_r = np.clip((mesh.radius_r - _FADING[0]) / np.diff(_FADING), 0, 1)
    return np.cos(np.pi / 2 * (share_r - np.sin(2 * np.pi * share_r) / (2 * np.pi)))


def _spheres(tables: Piece, mesh: Mesh, functional: str, momenta: list[int]) -> list["_Sphere"]:
    """The true side and the pseudo one."""
    common = (mesh, functional, momenta, _fading(mesh))
    return [
        _Sphere(*common, [tables[f"{side}{l}"] for l in momenta], tables[f"{side}_r"])
        for side in ("true", "pseudo")
    ]


class OccupationResponse:
    """The change of D with the density matrix, from the `response_tables` of an element."""

    def __init__(
        self, tables: Piece, mesh: Mesh, functional: str, atomic: Sequence[Channel]
    ) -> None:
        self._tables = tables
        self._momenta = [x.l for x in atomic]
        self._atomic_lcij = [np.array([2 * x.h_ij]) for x in atomic]
        self._true, self._pseudo = _spheres(tables, mesh, functional, self._momenta)

    def __call__(self, change_lPP: Sequence[Array], spinors: int) -> list[Array]:
        """The change of D for this δn."""
        change_limsjnt = [
            x_PP.reshape([len(x_cij[0]), 2 * l + 1, spinors] * 2)
            for l, x_cij, x_PP in zip(self._momenta, self._atomic_lcij, change_lPP)
        ]
        round_lisjt = [np.einsum("imsjmt->isjt", x) / x.shape[1] for x in change_limsjnt]
        found = [-_on_each_m(x, l) for x, l in zip(self._vxc(round_lisjt), self._momenta)]
        for key, _ in self._true.pairs():
            a, b, multipole = key
            screened_ikjl, contact_ikjl = (
                self._tables[_name(x, key)] for x in ("screened", "contact")
            )
            change = change_limsjnt[b]
            uneven = change - _on_each_m(round_lisjt[b], self._momenta[b])
            radial = np.einsum("ikjl,kmslnt->imsjnt", screened_ikjl, change)
            radial += np.einsum("ikjl,kmslnt->imsjnt", contact_ikjl, uneven)
            gaunt_Mmk = gaunt(self._momenta[a], multipole, self._momenta[b])
            found[a] -= np.einsum(
                "Mmk,Mnl,iksjlt->imsjnt", gaunt_Mmk, gaunt_Mmk, radial, optimize=True
            )
        return [x.reshape(y_PP.shape) for x, y_PP in zip(found, change_lPP)]

    def _vxc(self, round_lisjt: list[Array]) -> list[Array]:
        """What the spherical part of δn changes in the true V_xc, less that in the pseudo one."""
        spinors = round_lisjt[0].shape[1]
        pauli_cst = _UNIT_AND_PAULI if spinors == 2 else np.ones((1, 1, 1))
        change_lcij = [
            2 / spinors * np.einsum("isjt,cts->cij", x, pauli_cst).real for x in round_lisjt
        ]
        for change_cij, atomic_cij in zip(change_lcij, self._atomic_lcij):
            change_cij[0] += atomic_cij[0]

        def difference(density_lcij: list[Array]) -> list[Array]:
            both = zip(self._true.vxc(density_lcij), self._pseudo.vxc(density_lcij))
            return [np.einsum("cij,cst->isjt", x - y, pauli_cst[: len(x)]) for x, y in both]

        return [x - y for x, y in zip(difference(change_lcij), difference(self._atomic_lcij))]


@dataclass(frozen=True, eq=False)
class _Sphere:
    """The true or the pseudo side. `fixed_r` is the charge that the partial waves do not carry.

    A spherical density matrix is [c, i, j] for each l: the charge and any three components of the
    spin, in one m.
    """

    mesh: Mesh
    functional: str
    momenta: list[int]
    fade_r: Array
    wave_lir: list[Array]
    fixed_r: Array

    def pairs(self) -> Iterator[tuple[tuple[int, int, int], Array]]:
        """The pair densities of the channels a and b, once for each of their multipoles."""
        for (a, first_ir), (b, second_kr) in product(enumerate(self.wave_lir), repeat=2):
            for multipole in multipoles(self.momenta[a], self.momenta[b]):
                yield (a, b, multipole), first_ir[:, None] * second_kr * self.fade_r

    def contact_integrals(self, density_lcij: list[Array]) -> dict[tuple[int, int, int], Array]:
        """Slater's integrals of the kernel ∂V_x/∂n δ(r - r') of one spin, in the local form.

        It gives the V_xc of a density that is not spherical, to first order.
        """
        density_r = self._density(density_lcij)[0] + _EMPTY
        kernel_r = -2 / 3 * np.cbrt(3 / np.pi / density_r**2)
        weight_r = self.mesh.density(kernel_r * self.mesh.weight_r)
        return {
            key: (2 * key[2] + 1) * np.tensordot(pair_ikr * weight_r, pair_ikr, (2, 2))
            for key, pair_ikr in self.pairs()
        }

    def vxc(self, density_lcij: list[Array]) -> list[Array]:
        """V and any B between the partial waves, for a spin along the axis where it is largest."""
        density_cr = self._density(density_lcij)
        spin_cr = density_cr[1:]
        moment_cr = spin_cr * self.mesh.radius_r**2
        axis_c = np.linalg.eigh(moment_cr @ moment_cr.T)[1][:, -1:].ravel()
        spin_r = axis_c @ spin_cr
        density_sr = np.array([density_cr[0] + spin_r, density_cr[0] - spin_r]) / 2
        up_r, down_r = spin_potentials(self.functional, self.mesh, density_sr)
        field_cr = np.array([up_r + down_r, *np.outer(axis_c, up_r - down_r)]) / 2
        weighted_cr = field_cr * self.mesh.weight_r
        return [np.einsum("cr,ir,jr->cij", weighted_cr, x_ir, x_ir) for x_ir in self.wave_lir]

    def _density(self, density_lcij: list[Array]) -> Array:
        charge_cr = self.fade_r**2 * sum(
            (2 * l + 1) * np.einsum("cij,ir,jr->cr", x_cij, wave_ir, wave_ir)
            for l, x_cij, wave_ir in zip(self.momenta, density_lcij, self.wave_lir)
        )
        charge_cr[0] += self.fixed_r
        return self.mesh.density(charge_cr)


def _on_each_m(matrix_isjt: Array, l: int) -> Array:
    return np.einsum("isjt,mn->imsjnt", matrix_isjt, np.eye(2 * l + 1, dtype=complex))
