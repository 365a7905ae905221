"""The methods and potentials of a calculation, with the papers to cite for them."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from gwase import __version__
from gwase.pseudo.potential import Potential, Provenance

Citation = tuple[str, str]  # what it is for, and the reference

_BARKER = "Barker et al., Phys. Rev. B 106, 115127 (2022)"
_HYBERTSEN = "Hybertsen and Louie, Phys. Rev. B 34, 5390 (1986)"
_SHISHKIN = "Shishkin and Kresse, Phys. Rev. B 75, 235102 (2007)"
_HAMANN = ("ONCV potentials", "Hamann, Phys. Rev. B 88, 085117 (2013)")
_DOJO = "van Setten et al., Comput. Phys. Commun. 226, 39 (2018)"
_POTENTIALS: dict[Provenance, list[Citation]] = {
    Provenance.GENERATED: [_HAMANN, ("Their parameters", _DOJO)],
    Provenance.HGH: [
        ("HGH potentials", "Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998)")
    ],
    Provenance.ONCV: [_HAMANN],
    Provenance.PSEUDODOJO: [_HAMANN, ("PseudoDojo", _DOJO)],
}
_FUNCTIONALS: dict[str, Citation] = {
    "PZ": ("LDA", "Perdew and Zunger, Phys. Rev. B 23, 5048 (1981)"),
    "PW": ("LDA", "Perdew and Wang, Phys. Rev. B 45, 13244 (1992)"),
    "Teter": ("LDA", "Goedecker, Teter and Hutter, Phys. Rev. B 54, 1703 (1996)"),
    "PBE": ("PBE", "Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)"),
    "PBEsol": ("PBEsol", "Perdew et al., Phys. Rev. Lett. 100, 136406 (2008)"),
}
_FREQUENCIES: dict[str, Citation] = {
    "hybertsen-louie": ("Plasmon pole", _HYBERTSEN),
    "godby-needs": ("Plasmon pole", "Godby and Needs, Phys. Rev. Lett. 62, 1169 (1989)"),
    "contour-deformation": (
        "Contour deformation",
        "Lebègue et al., Phys. Rev. B 67, 155208 (2003)",
    ),
    "cohsex": ("COHSEX", _HYBERTSEN),
}
_SCHEMES: dict[str, Citation] = {
    "evgw0": ("evGW0", _SHISHKIN),
    "evgw": ("evGW", _SHISHKIN),
    "qsgw": ("QSGW", "Kotani, van Schilfgaarde and Faleev, Phys. Rev. B 76, 165106 (2007)"),
}


def citations(settings: Mapping[str, Any], potentials: Mapping[str, Potential]) -> dict[str, str]:
    """For a chain of calculators with these settings. Other codes' states bring no potentials."""
    found = {"Program": f"gwase {__version__}, by the gwase contributors"}
    found.update(_of_potentials(potentials))
    found.update(_of_mean_field(settings["dft"]))
    if "gw" in settings:
        found.update(_of_many_bodies(settings))
    return found


def _of_potentials(potentials: Mapping[str, Potential]) -> Iterator[Citation]:
    for symbol, potential in potentials.items():
        yield from _POTENTIALS.get(potential.provenance, [])
        if potential.provenance in (Provenance.ONCV, Provenance.UNKNOWN):
            yield f"Potential of {symbol}", f"the authors of {Path(potential.source).name}"


def _of_mean_field(dft: Mapping[str, Any]) -> Iterator[Citation]:
    if dft.get("xc") in _FUNCTIONALS:
        yield _FUNCTIONALS[dft["xc"]]
    if dft.get("hubbard"):
        yield "DFT+U", "Dudarev et al., Phys. Rev. B 57, 1505 (1998)"


def _of_many_bodies(settings: Mapping[str, Any]) -> Iterator[Citation]:
    dft, bse = settings["dft"], settings.get("bse")
    if dft["soc"]:
        yield "GW and BSE with spinors", _BARKER
    if "pbc" in dft:
        yield "Truncated interaction", "Ismail-Beigi, Phys. Rev. B 73, 233103 (2006)"
    if bse is None or bse["scissor"] is None:
        yield from _of_self_energy(settings["gw"])
    if bse is not None:
        yield "BSE", "Rohlfing and Louie, Phys. Rev. B 62, 4927 (2000)"
    if bse is not None and not bse["tda"]:
        yield "Beyond Tamm-Dancoff", "Sander, Maggio and Kresse, Phys. Rev. B 92, 045209 (2015)"


def _of_self_energy(gw: Mapping[str, Any]) -> Iterator[Citation]:
    yield "GW", "Hedin, Phys. Rev. 139, A796 (1965)"
    yield _FREQUENCIES[gw["frequency"]]
    if gw["static_remainder"] and gw["frequency"] != "cohsex":
        yield "Static remainder", "Deslippe et al., Phys. Rev. B 87, 165124 (2013)"
    if gw["self_consistency"] in _SCHEMES:
        yield _SCHEMES[gw["self_consistency"]]
    if gw["accuracy"] is not None:
        yield "Limit of the basis", "Klimeš, Kaltak and Kresse, Phys. Rev. B 90, 075125 (2014)"
