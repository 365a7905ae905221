"""UPF files, versions 1 and 2.

Published files are often not valid XML, so sections are found by their tags and entities are never
expanded.
"""

import re

import numpy as np

from gwase.arrays import Array
from gwase.errors import GwaseError
from gwase.pseudo.numbers import espresso_functional, leading_numbers, numbers
from gwase.pseudo.potential import Orbital, Potential, Projector, channels_of, simpson_weights

RYDBERG = 0.5
_MAX_PROJECTORS = 64
Section = tuple[dict[str, str], str]


def parse_upf(text: str, source: str) -> Potential:
    end_of_notes = text.find("</PP_INFO>")
    body = text[max(end_of_notes, 0) :] if "<PP_HEADER" in text[max(end_of_notes, 0) :] else text
    header, header_text = _section(body, "PP_HEADER")
    first_version = not header
    if first_version:
        header = _first_version_header(header_text)
    kind = header.get("pseudo_type", "").upper()
    if kind not in ("NC", "SL") or _true(header.get("is_ultrasoft")) or _true(header.get("is_paw")):
        name = (
            "PAW"
            if kind == "PAW" or _true(header.get("is_paw"))
            else "ultrasoft"
            if "US" in kind
            else kind
        )
        raise GwaseError(
            f"{source} is a potential of the {name} kind, and gwase needs norm-conserving ones. "
            "Use a fully relativistic PseudoDojo table (gwase pseudo list)."
        )
    radius_r = numbers(_section(body, "PP_R")[1])

    def on_mesh(tag: str) -> Array:
        values = numbers(_section(body, tag)[1])
        if len(values) < len(radius_r):
            raise ValueError(f"{tag} is shorter than the mesh")
        return values[: len(radius_r)]

    count = int(header["number_of_proj"])
    if not 0 <= count <= _MAX_PROJECTORS:
        raise ValueError("the number of projectors is out of range")
    projectors, d_ij = (_first_version_projectors if first_version else _projectors)(
        body, count, header
    )
    relativistic = _true(header.get("has_so")) or any(j for _, j, _ in projectors)
    hint = numbers(header.get("wfc_cutoff") or "0")[0] * RYDBERG
    return Potential(
        symbol=header["element"].capitalize(),
        charge=float(numbers(header["z_valence"])[0]),
        functional=espresso_functional(header["functional"]),
        source=source,
        radius_r=radius_r,
        weight_r=simpson_weights(on_mesh("PP_RAB")),
        local_r=on_mesh("PP_LOCAL") * RYDBERG,
        channels=channels_of(projectors, d_ij * RYDBERG, len(radius_r)),
        relativistic=relativistic,
        core_r=on_mesh("PP_NLCC") if _true(header.get("core_correction")) else None,
        valence_r=on_mesh("PP_RHOATOM"),
        cutoff_hint=float(hint) or None,
        orbitals=_orbitals(body, len(radius_r)),
    )


def _sections(text: str, tag: str) -> list[Section]:
    """Attributes and content of each <tag> or <tag.N>, in file order: the indices can be wrong."""
    found = []
    for match in re.finditer(
        rf"""<{tag}(?:\.[\d*]+)?(\s(?:[^<>"]|"[^"]{{0,500}}"){{0,5000}}+)?>([^<]*)""", text
    ):
        pairs = re.findall(r"""\b(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)')""", match[1] or "")
        if not (match[1] or "").endswith("/") and match.end() == len(text):
            raise ValueError(f"it ends inside {tag}")
        found.append(
            ({key.lower(): (double or single).strip() for key, double, single in pairs}, match[2])
        )
    return found


def _section(text: str, tag: str) -> Section:
    found = _sections(text, tag)
    if not found:
        raise ValueError(f"{tag} is missing")
    return found[0]


def _true(flag: str | None) -> bool:
    return (flag or "").strip(".").upper() in ("T", "TRUE")


def _projectors(body: str, count: int, header: dict[str, str]) -> tuple[list[Projector], Array]:
    betas = _sections(body, "PP_BETA")[:count]
    momenta: list[float | None] = [None] * count
    if _true(header.get("has_so")):
        momenta = [float(numbers(tags["jjj"])[0]) for tags, _ in _sections(body, "PP_RELBETA")]
    if len(betas) < count or len(momenta) < count:
        raise ValueError("projectors are missing")
    projectors = [
        (int(tags["angular_momentum"]), j, numbers(content))
        for (tags, content), j in zip(betas, momenta)
    ]
    return projectors, numbers(_section(body, "PP_DIJ")[1] if count else "").reshape(count, count)


def _orbitals(body: str, mesh: int) -> tuple[Orbital, ...]:
    """Of version 2, with those of j = l ± 1/2 averaged by their 2j + 1 states, as in pw.x.

    Only DFT+U needs them, so a file whose orbitals are damaged has none.
    """
    shells: dict[tuple[str, int], list[tuple[float, float, Array]]] = {}
    try:
        momenta = [float(numbers(tags["jchi"])[0]) for tags, _ in _sections(body, "PP_RELWFC")]
        for number, (tags, content) in enumerate(_sections(body, "PP_CHI")):
            states = 2 * momenta[number] + 1 if momenta else 1.0
            electrons = max(float(numbers(tags["occupation"])[0]), 0.0)
            radial_r = numbers(content)[:mesh].reshape(mesh)
            name = tags["label"].lower()
            shells.setdefault((name, int(tags["l"])), []).append((states, electrons, radial_r))
    except (KeyError, IndexError, ValueError):
        return ()
    found = []
    for (name, l), members in shells.items():
        states_j, electrons_j, radial_jr = map(np.array, zip(*members))
        found.append(Orbital(name, l, electrons_j.sum(), states_j @ radial_jr / states_j.sum()))
    return tuple(found)


def _first_version_header(text: str) -> dict[str, str]:
    lines = [line for line in text.splitlines() if line.strip()]
    words = [line.split() for line in lines]
    return {
        "element": words[1][0],
        "pseudo_type": words[2][0],
        "core_correction": words[3][0],
        "functional": re.split("(?i)exchange", lines[4])[0],
        "z_valence": words[5][0],
        "wfc_cutoff": words[7][0],
        "number_of_wfc": words[10][0],
        "number_of_proj": words[10][1],
    }


def _first_version_projectors(
    body: str, count: int, header: dict[str, str]
) -> tuple[list[Projector], Array]:
    momenta: list[float | None] = [None] * count
    for _, content in _sections(body, "PP_ADDINFO"):
        lines = content.strip().splitlines()[int(header["number_of_wfc"]) :]
        momenta = [leading_numbers(line, 2)[1] or None for line in lines[:count]]
    projectors = []
    for (_, content), j in zip(_sections(body, "PP_BETA"), momenta):
        title, length, values = content.strip().split("\n", 2)
        beta_r = np.array(leading_numbers(values, int(length.split()[0])))
        projectors.append((int(title.split()[1]), j, beta_r))
    if len(projectors) < count:
        raise ValueError("projectors are missing")
    d_ij = np.zeros((count, count))
    for line in _section(body, "PP_DIJ")[1].strip().splitlines()[1:] if count else []:
        row, column, value = leading_numbers(line, 3)
        d_ij[int(row) - 1, int(column) - 1] = d_ij[int(column) - 1, int(row) - 1] = value
    return projectors, d_ij
