"""The input file: reading it, and checking it whole."""

import hashlib
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.data import chemical_symbols

from gwase import BSE, DFT, GW, __version__
from gwase.calculators.band_paths import checked_path, sparse_path
from gwase.errors import GwaseError
from gwase.inputs import keywords, values
from gwase.inputs.layers import PERIODIC
from gwase.inputs.structure_file import read_structure
from gwase.inputs.tables import TABLES
from gwase.pseudo import tables
from gwase.pseudo.choice import BUILTIN
from gwase.text import read_text
from gwase.workflow.plan import Outputs

_LONGEST = 10**6
SOURCES = ("file", "espresso", "wfn", "wfnq", "rho", "vxc")  # the keywords that name a file to read
_TABLE_HEADER = re.compile(
    rf"(?im)^[ \t]*(\[ *({'|'.join(TABLES)}) *\]|structure *(\.\w+ *=|= *\{{))"
)
Tables = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Job:
    """The calculators of the tables that are present, and the options of the outputs."""

    dft: DFT
    gw: GW | None
    bse: BSE | None
    quasiparticles: bool
    bands: dict[str, Any] | None
    spectrum: dict[str, Any]
    only_for_the_gap: bool = False  # so that a metal needs no GW

    @property
    def digest(self) -> str:
        """Of all that decides the results. How and where they are computed does not."""
        later = [calculator and calculator.parameters for calculator in (self.gw, self.bse)]
        asked = (self.dft.link.request(), later, self.quasiparticles, self.bands, self.spectrum)
        return hashlib.sha256(repr((__version__, asked)).encode()).hexdigest()


def is_input_file(path: Path) -> bool:
    """Whether a file is TOML and not a structure. Under any other name, its tables show that."""
    if path.suffix.lower() == ".toml":
        return True
    try:
        return os.path.isfile(path) and bool(_TABLE_HEADER.search(read_text(path)))
    except GwaseError:
        return False


def read_job(path: Path, change: Callable[[Tables], Tables] = dict) -> Job:
    """The job of an input file, after any change to its tables."""
    tables = change(read_tables(path))
    with _naming(path):
        return build_job(tables)


def read_tables(path: Path) -> Tables:
    text = read_text(path, strict=True)
    if len(text) > _LONGEST:
        raise GwaseError(f"{path} is over {_LONGEST} characters long. Is it the right file?")
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise GwaseError(
            f"{path} is not valid TOML: {str(error)[:200]}.{_hint(text, str(error))}"
        ) from None
    with _naming(path):
        return checked_tables(content, path.parent)


def checked_tables(content: Mapping[str, Any], base: Path) -> Tables:
    """With every value parsed, and with paths that start at the folder `base`."""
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
        parsed = keywords.checked(table, TABLES[name], f"[{name}]")
        found[name] = {key: _anchored(key, value, base) for key, value in parsed.items()}
    return found


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except GwaseError as error:
        raise error if str(path) in str(error) else GwaseError(f"{path}: {error}") from None


def _hint(text: str, error: str) -> str:
    where = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(where[1]) - 1][:200] if where else ""
    hints = {
        "[“”‘’]": "Use straight quotes.",
        "[\u00a0\u200b\u2212]": "It holds a special space or minus sign; type it again.",
        r"\\": "Write paths with / or in single quotes.",
        r"\{[^}]*:": "Write tables with =, like { Ni = 6 }.",
        r"\d,\d": "Use a decimal point.",
        r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
        r"=\s*\(": "Lists take square brackets.",
        r"=\s*[^\s\"'\[{]": 'Text and numbers with units need quotes, like "30 Ry".',
    }
    return next((f" {hint}" for pattern, hint in hints.items() if re.search(pattern, line)), "")


def plain_name(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _lowercase(table: Mapping[str, Any]) -> dict[str, Any]:
    result = {plain_name(key): value for key, value in table.items()}
    if len(result) < len(table):
        raise GwaseError(
            f"One of {', '.join(table)[:200]} is given twice, in different spellings. Keep one."
        )
    return result


def structure_job(file: Path, options: Tables) -> Job:
    """The job of one structure in a list, on its primitive cell unless the options say otherwise.

    The options serve the whole list, so they may name elements that this structure lacks.
    """
    source = keywords.defaults(TABLES["structure"]) | options.get("structure", {})
    source["file"] = str(file)
    dft = dict(options.get("dft", {}))
    for table, key in ((source, "magmoms"), (dft, "hubbard")):
        if isinstance(table.get(key), dict):
            atoms = _read(source | {"magmoms": {}}, primitive=False)
            absent = set(chemical_symbols) - set(atoms.symbols)
            kept = {name: x for name, x in table[key].items() if name.split("-")[0] not in absent}
            table[key] = kept or None
    if source["primitive"] is None:
        source["primitive"] = has_a_smaller_cell(partial(_read, source))
    job = build_job(options | {"structure": source, "dft": dft})
    one_shot = job.gw is not None and job.gw.parameters["self_consistency"] == "none"
    return replace(job, only_for_the_gap=one_shot and job.bse is None and job.bands is None)


def has_a_smaller_cell(read: Callable[..., Atoms]) -> bool:
    """Whether the primitive cell has fewer atoms. If not, the user's own axes are kept."""
    return len(read(primitive=True)) < len(read(primitive=False))


def _read(source: Mapping[str, Any], primitive: bool) -> Atoms:
    options = {name: source[name] for name in ("format", "pbc", "magmoms")}
    return read_structure(source["file"], primitive=primitive, **options)


def build_job(found: Tables) -> Job:
    source = keywords.defaults(TABLES["structure"]) | found.get("structure", {})
    files = {name: source[name] for name in SOURCES if source[name] is not None}
    if len(files.keys() & {"file", "espresso", "wfn"}) != 1 or (
        files.keys() & {"wfnq", "rho", "vxc"} and "wfn" not in files
    ):
        raise GwaseError(
            '[structure] needs one of file, espresso and wfn, like file = "crystal.cif". Or '
            "name structure files after the input file."
        )
    options = found.get("dft", {})
    if "file" in files:
        dft = DFT(_read(source, bool(source["primitive"])), **options)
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
    bands = dict(found["bands"]) if "bands" in found else None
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


def checked_outputs(job: Job) -> Outputs:
    """What is asked for, without any fault that would show only after the long stages."""
    outputs = Outputs(exciton_points=int(job.spectrum["excitons"] > 0))
    if job.spectrum["exciton_path"] is not None:
        momenta = len(sparse_path(job.spectrum["exciton_path"], None, job.dft.link).kpts)
        outputs = Outputs(exciton_points=outputs.exciton_points + momenta)
    if job.bands is not None:
        path = checked_path(job.bands.get("path"), job.bands.get("npoints"), job.dft.link)
        outputs = replace(outputs, path_ki=path.kpts, direct=job.bands.get("direct", False))
        if job.dft.link.expected_stage().setup.system is None:
            raise GwaseError(
                "[bands] needs states off the grid, which BerkeleyGW's files do not give. Start "
                "from espresso."
            )
        if job.gw and job.quasiparticles and job.gw.link.accuracy is None:
            nbands = job.gw.link.expected_graph().basis.nbands
            if max(job.bands.get("bands") or [0]) >= nbands:
                raise GwaseError("[bands] asks for bands beyond nbands. Raise that.")
    return outputs


def _anchored(key: str, value: Any, base: Path) -> Any:
    """The value of a keyword, with any path in it joined to `base`."""
    if value is not None and key in (*SOURCES, "directory"):
        return str(base / value)
    return _anchored_potentials(value, base) if value and key == "pseudopotentials" else value


def _anchored_potentials(choice: str | dict[str, str], base: Path) -> str | dict[str, str]:
    """Built-in potentials and tables are no paths."""
    if isinstance(choice, dict):
        return {
            symbol: name if BUILTIN.fullmatch(name) else str(base / name)
            for symbol, name in choice.items()
        }
    named = BUILTIN.fullmatch(choice) or (
        choice in (*tables.installed(), *tables.KNOWN) and not (base / choice).is_dir()
    )
    return choice if named else str(base / choice)
