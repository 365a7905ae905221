"""The tables of the input file."""

from typing import Any

from gwase.inputs import keywords, values
from gwase.inputs.arguments import ARGUMENTS
from gwase.inputs.keywords import Keyword
from gwase.inputs.values import energy, flag, integer, optional


def _like(name: str, default: Any = None) -> Keyword:
    """The keyword for a parameter of the Python interface."""
    parser, meaning = ARGUMENTS[name]
    return Keyword(default, optional(parser) if default is None else parser, meaning)


TABLES: dict[str, dict[str, Keyword]] = {
    "structure": {
        "file": Keyword(
            None,
            optional(values.path),
            "a CIF, or any format that ASE reads; by default espresso or wfn is needed",
        ),
        "format": _like("format"),
        "primitive": Keyword(
            None,
            optional(flag),
            f"{ARGUMENTS['primitive'].meaning}; by default only a structure on the command line, "
            "if that makes it smaller",
        ),
        "pbc": Keyword(
            None,
            optional(values.periodicity),
            "[true, true, false] for a layer; by default as in the file, and open along an axis "
            "with a wide vacuum",
        ),
        "magmoms": _like("magmoms"),
        "espresso": Keyword(
            None, optional(values.path), "the .save folder of a pw.x run; by default file is read"
        ),
        "wfn": Keyword(None, optional(values.path), "BerkeleyGW's WFN; by default file is read"),
        "wfnq": Keyword(
            None, optional(values.path), "with wfn: the shifted grid; by default no such file"
        ),
        "rho": Keyword(
            None, optional(values.path), "with wfn: the density; by default no such file"
        ),
        "vxc": Keyword(
            None, optional(values.path), "with wfn: VXC or vxc.dat; by default no such file"
        ),
    },
    "dft": keywords.DFT | keywords.RUN,
    "gw": keywords.GW,
    "bse": keywords.BSE,
    "bands": {
        "path": Keyword(
            None, optional(str), 'special points, like "LGX"; by default the standard path'
        ),
        "npoints": _like("npoints"),
        "bands": Keyword(
            None,
            optional(lambda x: values.bands(x).tolist()),
            ARGUMENTS["band_structure.bands"].meaning,
        ),
        "off_diagonal": _like("off_diagonal"),
        "direct": _like("band_structure.direct", False),
    },
    "spectrum": {
        "emax": Keyword(
            None,
            optional(energy(0.1, 1000)),
            "the highest photon energy in eV; by default 5 above the direct gap, 2 in a layer, and "
            "6 in a metal",
        ),
        "step": Keyword(0.01, energy(1e-3, 1), "the step in eV"),
        "broadening": _like("broadening", 0.15),
        "shape": _like("shape", "gaussian"),
        "polarization": Keyword(
            None,
            optional(lambda x: values.polarization(x).tolist()),
            'Cartesian, like [1, "1j", 0] for circular light; by default x, or in a layer\'s plane',
        ),
        "tensor": _like("tensor", False),
        "drude": _like("drude"),
        "valley": Keyword(
            None,
            optional(values.triple(values.number())),
            "a k-point, whose valley alone absorbs; by default the whole zone",
        ),
        "momentum": Keyword(
            None,
            optional(values.triple(values.number())),
            "fractional, of the spectrum and the excitons; by default zero",
        ),
        "integrate": _like("integrate"),
        "excitons": Keyword(20, integer(0), "how many of the lowest excitons to list"),
        "exciton_path": Keyword(
            None, optional(str), 'for their dispersion, like "GX"; by default no dispersion'
        ),
    },
}
