"""The commands that compute or show results."""

import argparse
import os
import shlex
from pathlib import Path
from typing import Any

from gwase import DFT
from gwase.cli import outputs, report
from gwase.cli.compute import compute
from gwase.cli.input_file import check_outputs, read_job
from gwase.cli.template import template
from gwase.errors import GwaseError
from gwase.inputs.structure_file import read_structure
from gwase.parallel.comm import world
from gwase.results.base import load, write_text


def run(arguments: argparse.Namespace) -> None:
    job = read_job(arguments.input)
    beside = arguments.input.with_name(f"{arguments.input.stem}.gwase")
    folder = Path(arguments.directory or job.dft.parameters["directory"] or beside)
    job.dft.set(directory=folder, quiet=arguments.quiet or job.dft.parameters["quiet"])
    plan = (job.bse or job.gw or job.dft).plan()
    check_outputs(job)
    if arguments.dry_run:
        _say(str(plan))
    plan.require_memory()
    if arguments.dry_run:
        return
    world().on_first(lambda: outputs.require_no_foreign_files(folder))
    with job.dft.link.runner().working():
        results = compute(job)
        results["summary"] = report.summarize(results)
        results["timings"] = {name: vars(cost) for name, cost in job.dft.timings().items()}
        aside = world().on_first(lambda: outputs.write(results, folder))
    if aside is not None:
        job.dft.link.team.log.warn(f"The results of another input have been moved to {aside}.")
    _say(report.summary_text(results))
    job.dft.link.team.log.info(f"\n{job.dft.timings()}\nResults, tables and plots are in {folder}")
    _say(report.citations_text(results))


def init(arguments: argparse.Namespace) -> None:
    output = arguments.output or Path(f"{arguments.structure.stem}.toml")
    if output.exists():
        raise GwaseError(f"{output} exists already. Name another file with --output.")
    atoms, primitive = (read_structure(arguments.structure, primitive=x) for x in (False, True))
    structure: dict[str, Any] = {
        "file": Path(os.path.relpath(arguments.structure, output.parent)).as_posix()
    }
    if len(primitive) < len(atoms):
        structure["primitive"] = True
        atoms = primitive
    if not atoms.pbc.all():
        print("This is a layer. For a periodic stack, set pbc = [true, true, true].")
    try:
        DFT(atoms, quiet=True).link.expected_stage()
    except GwaseError as error:
        print(f"Note: {error}")
    write_text(output, template({"structure": structure}))
    print(f"Wrote {output}. Estimate its cost with: gwase run --dry-run {shlex.quote(str(output))}")


def show(arguments: argparse.Namespace) -> None:
    results = _finished(arguments.directory)
    _say(report.summary_text(results))
    if "citations" in results:  # which release 0.1 did not store
        _say(report.citations_text(results))


def plot(arguments: argparse.Namespace) -> None:
    folder = arguments.directory if arguments.directory.is_dir() else arguments.directory.parent
    _say("\n".join(map(str, report.write_plots(_finished(arguments.directory), folder))))


def _finished(folder: Path) -> report.Results:
    if folder.is_dir() and not (folder / "results.json").exists():
        raise GwaseError(
            f"{folder} holds no results.json, so its run has not finished. Resume it with gwase "
            "run."
        )
    results = load(folder)
    if not isinstance(results, dict) or "summary" not in results:
        raise GwaseError(f"{folder} is not the output of gwase run.")
    return results


def _say(text: str) -> None:
    if world().rank == 0:
        print(text, flush=True)
