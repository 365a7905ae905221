"""The tables of the input file."""

from gwase.bse.lineshape import SHAPES
from gwase.inputs import keywords, values
from gwase.inputs.arguments import MEANINGS
from gwase.inputs.keywords import Keyword
from gwase.inputs.values import choice, energy, flag, integer, optional

TABLES: dict[str, dict[str, Keyword]] = {
    "structure": {
        "file": Keyword(
            None,
            optional(values.path),
            "a CIF, or any format that ASE reads; by default espresso or wfn is needed",
        ),
        "format": Keyword(None, optional(lambda name: str(name).lower()), MEANINGS["format"]),
        "primitive": Keyword(False, flag, MEANINGS["primitive"]),
        "pbc": Keyword(
            None,
            optional(values.periodicity),
            "[true, true, false] for a layer; by default as in the file, and open along an axis "
            "with a wide vacuum",
        ),
        "magmoms": Keyword(None, optional(values.moments), MEANINGS["magmoms"]),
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
        "npoints": Keyword(None, optional(integer(2, 10**5)), MEANINGS["npoints"]),
        "bands": Keyword(
            None,
            optional(lambda x: values.bands(x).tolist()),
            MEANINGS["band_structure.bands"],
        ),
        "off_diagonal": Keyword(None, optional(flag), MEANINGS["off_diagonal"]),
        "direct": Keyword(False, flag, MEANINGS["band_structure.direct"]),
    },
    "spectrum": {
        "emax": Keyword(
            None,
            optional(energy(0.1, 1000)),
            "the highest photon energy in eV; by default 5 above the direct gap, 2 in a layer, and "
            "6 in a metal",
        ),
        "step": Keyword(0.01, energy(1e-3, 1), "the step in eV"),
        "broadening": Keyword(
            0.15,
            energy(1e-4, 10),
            MEANINGS["broadening"],
        ),
        "shape": Keyword("gaussian", choice(*SHAPES), MEANINGS["shape"]),
        "polarization": Keyword(
            None,
            optional(lambda x: values.polarization(x).tolist()),
            'Cartesian, like [1, "1j", 0] for circular light; by default x, or in a layer\'s plane',
        ),
        "tensor": Keyword(False, flag, MEANINGS["tensor"]),
        "drude": Keyword(
            None,
            optional(energy(0, 10)),
            MEANINGS["drude"],
        ),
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
        "integrate": Keyword(None, optional(flag), MEANINGS["integrate"]),
        "excitons": Keyword(20, integer(0), "how many of the lowest excitons to list"),
        "exciton_path": Keyword(
            None, optional(str), 'for their dispersion, like "GX"; by default no dispersion'
        ),
    },
}
