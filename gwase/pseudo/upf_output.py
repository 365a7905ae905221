"""A generated potential as a UPF file of version 2, which Quantum ESPRESSO and gwase read."""

from collections.abc import Iterator
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from gwase import __version__
from gwase.arrays import Array
from gwase.atom.shells import Wave, waves
from gwase.pseudo.potential import Channel, Potential
from gwase.pseudo.upf import RYDBERG

_NEGLIGIBLE = 1e-9  # Hartree, for the strength of a projector
_CREDIT = """Made by gwase {} with the method of Hamann, Phys. Rev. B 88, 085117 (2013).
Its parameters derive from those of PseudoDojo: van Setten et al., Comput. Phys. Commun. 226, 39
(2018), under CC BY 4.0."""


def upf_text(potential: Potential) -> str:
    """For a potential on an even mesh."""
    r = potential.radius_r
    projectors = [x for channel in potential.channels for x in _by_j(channel, potential.weight_r)]
    orbitals = [(wave, x) for x in potential.orbitals for wave in waves(x.l)]
    reach = 2 + int(max(np.flatnonzero(beta_r)[-1] for _, _, beta_r in projectors))
    cutoff = (potential.cutoff_hint or 0.0) / RYDBERG
    header = {
        "generated": f"gwase {__version__}",
        "element": potential.symbol,
        "pseudo_type": "NC",
        "relativistic": "full",
        **dict.fromkeys(("is_ultrasoft", "is_paw", "is_coulomb", "has_wfc", "has_gipaw"), "F"),
        "has_so": "T",
        "core_correction": "F" if potential.core_r is None else "T",
        "functional": potential.functional.upper(),
        "z_valence": potential.charge,
        "wfc_cutoff": cutoff,
        "rho_cutoff": 4 * cutoff,
        "l_max": potential.channels[-1].l,
        "l_local": -1,
        "mesh_size": len(r),
        "number_of_wfc": len(orbitals),
        "number_of_proj": len(projectors),
    }
    betas, chis, relativistic_betas, relativistic_chis = [], [], [], []
    for i, (wave, _, beta_r) in enumerate(projectors, 1):
        extent = {"cutoff_radius_index": reach, "cutoff_radius": r[reach - 1]}
        betas += _table(f"PP_BETA.{i}", beta_r, index=i, angular_momentum=wave.l, **extent)
        relativistic_betas += [
            _tag(f"PP_RELBETA.{i}", "/", index=i, lll=wave.l, jjj=wave.twice_j / 2)
        ]
    for i, (wave, x) in enumerate(orbitals, 1):
        about = {"label": x.name.upper(), "l": x.l, "occupation": wave.share * x.electrons}
        chis += _table(f"PP_CHI.{i}", x.radial_r, index=i, **about)
        about = {"lchi": x.l, "jchi": wave.twice_j / 2, "nn": x.name[0]}
        relativistic_chis += [_tag(f"PP_RELWFC.{i}", "/", index=i, **about)]
    strength_ij = np.diag([strength for _, strength, _ in projectors]) / RYDBERG
    assert potential.valence_r is not None
    body = [
        *_section("PP_INFO", [escape(_CREDIT.format(__version__))]),
        _tag("PP_HEADER", "/", **header),
        *_section("PP_MESH", _table("PP_R", r) + _table("PP_RAB", np.gradient(r))),
        *_table("PP_LOCAL", potential.local_r / RYDBERG),
        *_section("PP_NONLOCAL", betas + _table("PP_DIJ", strength_ij.ravel())),
        *_section("PP_PSWFC", chis),
        *([] if potential.core_r is None else _table("PP_NLCC", potential.core_r)),
        *_table("PP_RHOATOM", potential.valence_r),
        *_section("PP_SPIN_ORB", relativistic_betas + relativistic_chis),
    ]
    return "\n".join(_section("UPF", body, version="2.0.1")) + "\n"


def _by_j(channel: Channel, weight_r: Array) -> Iterator[tuple[Wave, float, Array]]:
    """The eigenvalues and eigenfunctions of h + k L·S, in the pairs of j that pw.x averages."""
    root_r = np.sqrt(weight_r)
    basis_rx, part_xi = np.linalg.qr((channel.beta_ir * root_r).T)
    by_wave = []
    for wave in waves(channel.l)[::-1]:
        operator_ij = channel.h_ij + wave.spin_orbit * channel.k_ij
        strength_a, vector_xa = np.linalg.eigh(part_xi @ operator_ij @ part_xi.T)
        beta_ar = (basis_rx @ vector_xa).T / root_r * channel.beta_ir.any(axis=0)
        kept = np.flatnonzero(abs(strength_a) > _NEGLIGIBLE)
        by_wave.append([(wave, float(strength_a[a]), beta_ar[a]) for a in kept])
    for pair in zip(*by_wave, strict=True):
        for wave, strength, beta_r in pair:
            yield wave, strength, beta_r * np.sign(beta_r @ pair[0][2])


def _tag(name: str, ending: str = "", **attributes: object) -> str:
    pairs = "".join(f" {key}={quoteattr(str(value))}" for key, value in attributes.items())
    return f"<{name}{pairs}{ending}>"


def _section(name: str, lines: list[str], **attributes: object) -> list[str]:
    return [_tag(name, "", **attributes), *lines, f"</{name}>"]


def _table(name: str, value_x: Array, **attributes: object) -> list[str]:
    words = [f"{x:.15e}" if abs(x) > 1e-90 else "0.0" for x in value_x]
    lines = [" ".join(words[i : i + 4]) for i in range(0, len(words), 4)]
    return _section(name, lines, type="real", size=len(words), columns=4, **attributes)
