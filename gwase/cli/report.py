"""The results of a run as a summary, text tables and plots."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gwase.crystal.multiplets import SAME_LEVEL_EV, members_in_ev
from gwase.results import Quasiparticles, Spectrum
from gwase.results.base import FIXED_SETTINGS, Result, write_text
from gwase.results.gaps import holds_the_gap
from gwase.tabulation import point_text

Results = dict[str, Any]
_SHOWN = (
    "dos",
    "convergence",
    "history",
    "quasiparticles",
    "quasiparticles_down",
    "bands",
    "excitons",
    "exciton_bands",
    "spectrum",
)
# Every name that an output can have, besides results.json.
FILES = (
    *(f"{name}.{kind}" for name in _SHOWN for kind in ("txt", "png")),
    *(f"{name}.png" for name in ("spin", "exciton_convergence", "zone", "kerr", "faraday")),
    *(f"{name}.dat" for name in ("eqp", "eqp_down", "eigenvalues")),
    *("absorption_eh.dat", "absorption_noeh.dat", "bands.json", "summary.txt", "citations.txt"),
)
_WIDEST_SPLITTING = 1.0  # eV. A wider step below the valence top leads to another band altogether.
_MOMENTS = ("magnetic_moment", "magnetic_moments")
_IN_THE_SUMMARY = {
    "convergence": "Convergence",
    "history": "Self-consistency",
    "excitons": "Lowest excitons",
}


def summarize(results: Results) -> dict[str, Any]:
    """The headline figures in eV, as plain numbers."""
    plain = (
        "formula",
        "functional",
        "total_energy",
        "metal",
        "mean_field_gap",
        "mean_field_gap_kpts",
        *_MOMENTS,
    )
    if "quasiparticles_down" in results:
        both = _side_by_side(results["quasiparticles"], results["quasiparticles_down"])
        results = results | {"quasiparticles": both}
    summary: dict[str, Any] = {name: results[name] for name in plain if name in results}
    for source in (results[name] for name in ("quasiparticles", "bands") if name in results):
        # A path may pass nearer to the band edges than a grid, but not than the whole zone does.
        has_the_zone = "gap_inverted" in summary  # which only a gap over the zone can tell
        if has_the_zone or not holds_the_gap(source.bands, source.filled):
            continue
        gaps = {"mean_field_gap": source.gap(mean_field=True)}
        if "quasiparticles" in results:
            gaps |= {"gap": source.gap(), "direct_gap": source.gap(direct=True)}
        for name, gap in gaps.items():
            if gap.energy < summary.get(name, np.inf) + SAME_LEVEL_EV:
                summary[name] = gap.energy
                summary |= {f"{name}_error": gap.error} if np.isfinite(gap.error) else {}
                summary |= {} if gap.inverted is None else {f"{name}_inverted": gap.inverted}
                summary[f"{name}_kpts"] = [gap.valence_kpt, gap.conduction_kpt]
                if name != "direct_gap" and source.vacuum_levels is not None:
                    summary["band_edges"] = source.band_edges(name != "gap").tolist()
    if "quasiparticles" in results and results["quasiparticles"].filled is not None:
        summary |= _at_the_gap(results["quasiparticles"])
    if "quasiparticles" in results and "convergence" not in results:
        used = results["quasiparticles"].settings["gw"]
        summary["not_converged"] = {x: used[x] for x in ("ecut_screening", "nbands", "kpts")}
    if "excitons" in results:
        summary["excitons"] = results["excitons"].energies.tolist()
    if "spectrum" in results:
        summary["peaks"] = results["spectrum"].peaks().tolist()
        summary["spectrum_error"] = results["spectrum"].error
    return summary


def _side_by_side(up: Quasiparticles, down: Quasiparticles) -> Quasiparticles:
    """The levels of both channels in one table, for the gap between any two."""
    names = ("mean_field", "energies", "band_error", "cutoff_error", "shortcut_error")
    columns: dict[str, Any] = {
        name: np.hstack([getattr(up, name), getattr(down, name)])
        for name in names
        if getattr(up, name) is not None
    }
    filled = None if up.filled is None or down.filled is None else up.filled + down.filled
    band_n = 2 * up.bands[0] + np.arange(2 * len(up.bands))
    return replace(up, bands=band_n, filled=filled, **columns)


def _at_the_gap(levels: Quasiparticles) -> dict[str, Any]:
    """The splitting of the valence top, and the estimated errors of the gap."""
    below = (levels.filled or 0) - levels.bands[0]
    order_kn = np.argsort(levels.energies, axis=1)
    energy_kn, mean_field_kn = (
        np.take_along_axis(x, order_kn, 1) for x in (levels.energies, levels.mean_field)
    )
    k = energy_kn[:, below - 1].argmax()
    conduction_k = energy_kn[:, below].argmin()
    edges = ([k, conduction_k], [order_kn[k, below - 1], order_kn[conduction_k, below]])
    found = {"band_error": float(np.diff(levels.band_error[edges])[0])}
    if levels.cutoff_error is not None and np.isfinite(levels.cutoff_error).all():
        found["cutoff_error"] = float(np.diff(levels.cutoff_error[edges])[0])
    if levels.shortcut_error is not None:
        found["shortcut_error"] = float(np.hypot(*levels.shortcut_error[edges]))
    *lower, top = members_in_ev(energy_kn[k, :below])
    if lower:
        # Four states over two, at the top, is the pattern of a p level in a cubic crystal.
        spin_orbit = levels.settings["dft"]["soc"] and len(top) == 4
        name = "spin_orbit_splitting" if spin_orbit else "valence_splitting"
        splitting = float(energy_kn[k, top[-1]] - energy_kn[k, lower[-1][-1]])
        if not spin_orbit and splitting > _WIDEST_SPLITTING:
            return found
        found[name] = splitting
        found[f"mean_field_{name}"] = float(
            mean_field_kn[k, top[-1]] - mean_field_kn[k, lower[-1][-1]]
        )
    return found


def summary_text(results: Results) -> str:
    summary = results["summary"]
    functional = results["summary"]["functional"]
    lines = [f"Results for {summary['formula']}"]

    def line(label: str, name: str, note: str = "") -> None:
        if name in summary:
            top, bottom = map(point_text, summary.get(f"{name}_kpts", [(), ()]))
            where = (
                ""
                if top == "()"
                else f"direct at {top}"
                if top == bottom
                else f"from {top} to {bottom}"
            )
            error = f" ± {summary[f'{name}_error']:.3f}" if f"{name}_error" in summary else ""
            note += ", with inverted bands" * summary.get(f"{name}_inverted", False)
            lines.append(f"  {label:<28}{summary[name]:10.3f}{error} eV  {where}{note}".rstrip())

    line("Total energy", "total_energy")
    for label, name in zip(("Magnetic moment", "Moments of the atoms"), _MOMENTS):
        if name in summary:
            lines.append(f"  {label:<28}{(np.round(summary[name], 2) + 0.0).tolist()!s:>10} μB")
    if summary.get("metal"):
        lines.append(f"  It is a metal in {functional}")
    line(f"{functional} gap", "mean_field_gap")
    line("GW gap", "gap")
    if summary.get("direct_gap") != summary.get("gap"):
        line("GW direct gap", "direct_gap")
    for name, label in (
        ("spin_orbit_splitting", "Spin-orbit splitting"),
        ("valence_splitting", "Splitting of the valence top"),
    ):
        line(label, name, f"GW; {summary.get(f'mean_field_{name}', 0):.3f} eV in {functional}")
    if "convergence" not in results:
        line("Band error of the GW gap", "band_error", "estimated for the sum in Σ, not added")
    line("Error from the shortcuts", "shortcut_error", "estimated, of either sign")
    if "band_edges" in summary:
        lines += _band_edges(summary["band_edges"])
    if summary.get("peaks"):
        lines.append(_peaks(summary["peaks"], results["spectrum"]))
    if summary.get("spectrum_error") is not None:
        lines.append(
            f"  The k-grid leaves an error of {summary['spectrum_error']:.0%} in the spectrum"
        )
    if "not_converged" in summary:
        lines += ["", *_not_converged(summary)]
    for name, title in _IN_THE_SUMMARY.items():
        if name in results:
            lines += [
                "",
                title,
                str(replace(results[name], warnings=())).replace("\n" + FIXED_SETTINGS, ""),
            ]
    return "\n".join(lines + [f"Warning: {warning}" for warning in all_warnings(results)])


def all_warnings(results: Results) -> list[str]:
    """Those of the ground state and of every result, each once."""
    later = (warning for x in results.values() if isinstance(x, Result) for warning in x.warnings)
    return list(dict.fromkeys([*results["warnings"], *later]))


def _peaks(peaks: list[float], spectrum: Spectrum) -> str:
    """With the polarisation, since an anisotropic crystal has other peaks along its other axes."""
    of = "ε₂" if spectrum.height is None else "Im α"
    if spectrum.wave_number is not None:
        listed = ", ".join(f"{x:.2f}" for x in peaks)
        momentum = point_text(spectrum.settings["momentum"])
        return f"  Peaks of {of}: {listed} eV, at the momentum {momentum}"
    light = f"light along {point_text(spectrum.polarization.real)}"
    if spectrum.polarization.imag.any():
        light = "circular or elliptical light"
    return f"  Peaks of {of}: {', '.join(f'{x:.2f}' for x in peaks)} eV, for {light}"


def _band_edges(edge_s2: list[list[float]]) -> list[str]:
    """Against the vacuum, on both sides if the layer is polar."""
    sides = [" below", " above"] if abs(edge_s2[0][0] - edge_s2[1][0]) > 1e-3 else [""]
    return [
        f"  {name:<28}{edge:10.3f} eV  from the vacuum{side}"
        for side, edges in zip(sides, edge_s2)
        for name, edge in zip(("Valence top", "Conduction bottom"), edges)
    ]


def _not_converged(summary: dict[str, Any]) -> list[str]:
    used = summary["not_converged"]
    size = used["kpts"]["size"] if isinstance(used["kpts"], dict) else used["kpts"]

    def effect(name: str) -> str:
        if name not in summary:
            return "its effect is not estimated"
        return f"more would change the gap by roughly {round(summary[name], 2) + 0.0:+.2f} eV"

    return [
        "The GW energies are not converged in these fixed settings:",
        f"  ecut_screening = {used['ecut_screening']:g} eV: its effect is not estimated",
        f"  nbands = {used['nbands']}: {effect('band_error')}",
        f"  kpts = {'×'.join(map(str, size))}: its effect is not estimated",
        "  Leave them out, or set accuracy under [gw], to converge them.",
    ]


def citations_text(results: Results) -> str:
    lines = [f"  {what:<28}{paper}" for what, paper in results["citations"].items()]
    return "\n".join(["", "Please cite", *lines])


def tables(results: Results) -> dict[str, Callable[[Path], None]]:
    """The name of each file of text, with the function that writes it."""
    texts = {"summary": summary_text(results), "citations": citations_text(results).lstrip()}
    texts |= {name: str(results[name]) for name in _SHOWN if name in results}
    found: dict[str, Callable[[Path], None]] = {
        f"{name}.txt": partial(write_text, text=f"{text}\n") for name, text in texts.items()
    }
    for name, file in (("quasiparticles", "eqp.dat"), ("quasiparticles_down", "eqp_down.dat")):
        if name in results:
            found[file] = results[name].write_eqp
    if "bands" in results:
        found["bands.json"] = results["bands"].write
    if "excitons" in results:
        light = results["spectrum"].polarization
        found["eigenvalues.dat"] = partial(
            results["excitons"].write_eigenvalues, polarization=light
        )
    if "spectrum" in results:
        found["spectrum.txt"] = results["spectrum"].write
    if "spectrum" in results and results["spectrum"].height is None:
        found["absorption_eh.dat"] = results["spectrum"].write_absorption
        found["absorption_noeh.dat"] = results["independent"].write_absorption
    return found


def plots(results: Results) -> dict[str, Callable[..., Any]]:
    """The name of each picture, with the function that draws it into a `filename`."""

    def both_spectra(filename: Path) -> Any:
        ax = results["spectrum"].plot(label="with electron-hole interaction")
        style = {"color": "0.55", "ls": "--", "lw": 1.2}
        return results["independent"].plot(ax, label="without", filename=filename, **style)

    found = {
        x: both_spectra if x == "spectrum" else results[x].plot for x in _SHOWN if x in results
    }
    return {f"{name}.png": draw for name, draw in (found | _further_plots(results)).items()}


def write_plots(results: Results, folder: Path) -> list[Path]:
    import matplotlib.pyplot as plt

    drawings = {folder / name: draw for name, draw in plots(results).items()}
    for file, draw in drawings.items():
        plt.close(draw(filename=file).figure)
    return list(drawings)


def _further_plots(results: Results) -> dict[str, Callable[..., Any]]:
    """The excitons' convergence, a layer's spin and first bright exciton, a magnet's angles."""
    found: dict[str, Callable[..., Any]] = {}
    bands = results.get("bands")
    if bands is not None and bands.vacuum_levels is not None and abs(bands.spin).max() > 0.1:
        normal_c = bands.cell[bands.settings["dft"]["pbc"].index(False)]
        found["spin"] = partial(bands.plot_spin, normal_c)
    excitons = results.get("excitons")
    if excitons is not None and excitons.errors is not None:
        found["exciton_convergence"] = excitons.plot_convergence
    if excitons is not None and excitons.open_axis is not None:
        found["zone"] = partial(excitons.plot_zone, int(excitons.bright.argmax()))
    spectrum = results.get("spectrum")
    if spectrum is not None and spectrum.polar_axis is not None:
        found |= {name: partial(spectrum.plot, quantity=name) for name in ("kerr", "faraday")}
    return found
