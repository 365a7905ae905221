"""The input file: reading it, and checking it whole."""

import hashlib
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gwase import BSE, DFT, GW, __version__
from gwase.calculators.band_paths import checked_path
from gwase.errors import GwaseError
from gwase.inputs import keywords, values
from gwase.inputs.layers import PERIODIC
from gwase.inputs.structure_file import read_structure
from gwase.inputs.tables import TABLES
from gwase.pseudo import tables
from gwase.pseudo.choice import BUILTIN
from gwase.text import read_text

_LONGEST = 10**6
_FILES = ("file", "espresso", "wfn", "wfnq", "rho", "vxc")


@dataclass(frozen=True)
class Job:
    """The calculators of the tables that are present, and the options of the outputs."""

    dft: DFT
    gw: GW | None
    bse: BSE | None
    quasiparticles: bool
    bands: dict[str, Any] | None
    spectrum: dict[str, Any]

    @property
    def digest(self) -> str:
        """Of all that decides the results. How and where they are computed does not."""
        later = [calculator and calculator.parameters for calculator in (self.gw, self.bse)]
        asked = (self.dft.link.request(), later, self.quasiparticles, self.bands, self.spectrum)
        return hashlib.sha256(repr((__version__, asked)).encode()).hexdigest()


def read_job(path: Path) -> Job:
    try:
        return _build(_tables(path), path.parent)
    except GwaseError as error:
        raise error if str(path) in str(error) else GwaseError(f"{path}: {error}") from None


def _tables(path: Path) -> dict[str, dict[str, Any]]:
    text = read_text(path, strict=True)
    if len(text) > _LONGEST:
        raise GwaseError(f"{path} is over {_LONGEST} characters long. Is it the right file?")
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise GwaseError(
            f"{path} is not valid TOML: {str(error)[:200]}.{_hint(text, str(error))}"
        ) from None
    found = {}
    for name, table in _lowercase(content).items():
        if not isinstance(table, dict):
            raise GwaseError(
                f"{name[:100]} stands outside the tables. Put it under one of "
                f"{', '.join(f'[{x}]' for x in TABLES)}."
            )
        if name not in TABLES:
            raise values.unknown("table", name, TABLES)
        table = _lowercase(table)
        for key in table.keys() - TABLES[name].keys():
            for other in (other for other in TABLES if key in TABLES[other]):
                raise GwaseError(f"{key} belongs in [{other}], not in [{name}].")
        found[name] = keywords.checked(table, TABLES[name], f"[{name}]")
    return found


def _hint(text: str, error: str) -> str:
    where = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(where[1]) - 1][:200] if where else ""
    hints = {
        "[“”‘’]": "Use straight quotes.",
        "[\u00a0\u200b\u2212]": "It holds a special space or minus sign; type it again.",
        r"\\": "Write paths with / or in single quotes.",
        r"\d,\d": "Use a decimal point.",
        r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
        r"=\s*\(": "Lists take square brackets.",
        r"=\s*[^\s\"'\[{]": 'Text and numbers with units need quotes, like "30 Ry".',
    }
    return next((f" {hint}" for pattern, hint in hints.items() if re.search(pattern, line)), "")


def _lowercase(table: Mapping[str, Any]) -> dict[str, Any]:
    result = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(result) < len(table):
        raise GwaseError(
            f"One of {', '.join(table)[:200]} is given twice, in different spellings. Keep one."
        )
    return result


def _build(found: dict[str, dict[str, Any]], base: Path) -> Job:
    source = keywords.defaults(TABLES["structure"]) | found.get("structure", {})
    files = {name: base / source[name] for name in _FILES if source[name] is not None}
    if len(files.keys() & {"file", "espresso", "wfn"}) != 1 or (
        files.keys() & {"wfnq", "rho", "vxc"} and "wfn" not in files
    ):
        raise GwaseError(
            '[structure] needs one of file, espresso and wfn, like file = "crystal.cif".'
        )
    options = found.get("dft", {})
    if options.get("directory"):
        options["directory"] = base / options["directory"]
    if options.get("pseudopotentials"):
        options["pseudopotentials"] = _anchored(options["pseudopotentials"], base)
    if "file" in files:
        atoms = read_structure(
            files["file"], source["format"], source["primitive"], source["pbc"], source["magmoms"]
        )
        dft = DFT(atoms, **options)
    elif source["magmoms"] is not None:
        raise GwaseError("magmoms needs file. An imported ground state has its own moments.")
    else:
        dft = (
            DFT.from_espresso(files["espresso"], **options)
            if "espresso" in files
            else DFT.from_berkeleygw(**files, **options)
        )
        if source["pbc"] is not None:
            dft.link.given.pbc = source["pbc"]
            dft.link.given.info[PERIODIC] = all(source["pbc"])
    optics = "bse" in found or "spectrum" in found
    gw = GW(dft, **found.get("gw", {})) if optics or "gw" in found else None
    bse = BSE(gw, **found.get("bse", {})) if optics else None
    quasiparticles = "gw" in found or (bse is not None and bse.parameters["scissor"] is None)
    bands = found.get("bands")
    if (
        bands is not None
        and not quasiparticles
        and any([bands.pop("direct", False), bands.pop("off_diagonal", None)])
    ):
        raise GwaseError("direct and off_diagonal in [bands] need a [gw] table.")
    return Job(
        dft,
        gw,
        bse,
        quasiparticles,
        bands,
        keywords.defaults(TABLES["spectrum"]) | found.get("spectrum", {}),
    )


def check_outputs(job: Job) -> None:
    """What would otherwise fail only after the long stages."""
    if job.spectrum["exciton_path"] is not None:
        checked_path(job.spectrum["exciton_path"], None, job.dft.link)
    if job.bands is not None:
        checked_path(job.bands.get("path"), None, job.dft.link)
        if job.dft.link.expected_stage().setup.system is None:
            raise GwaseError(
                "[bands] needs states off the grid, which BerkeleyGW's files do not give. Start "
                "from espresso."
            )
        if job.gw and job.quasiparticles and job.gw.link.accuracy is None:
            nbands = job.gw.link.expected_graph().basis.nbands
            if max(job.bands.get("bands") or [0]) >= nbands:
                raise GwaseError("[bands] asks for bands beyond nbands. Raise that.")


def _anchored(choice: str | dict[str, str], base: Path) -> str | dict[str, str]:
    """Paths are relative to the input file. Built-in potentials and tables are no paths."""
    if isinstance(choice, dict):
        return {
            symbol: name if BUILTIN.fullmatch(name) else str(base / name)
            for symbol, name in choice.items()
        }
    named = BUILTIN.fullmatch(choice) or (
        choice in (*tables.installed(), *tables.KNOWN) and not (base / choice).is_dir()
    )
    return choice if named else str(base / choice)
