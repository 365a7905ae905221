"""The commands that compute or show results. Each returns its exit status, or None for 0."""

import argparse
import os
from functools import partial
from pathlib import Path
from typing import Any

from gwase import DFT
from gwase.cli import gap_table, report
from gwase.cli.changes import changed
from gwase.cli.input_file import has_a_smaller_cell, is_input_file, read_job
from gwase.cli.list_run import run_list
from gwase.cli.single_run import FOLDER_SUFFIX, default_folder, prepare, run_job, say
from gwase.cli.template import template
from gwase.errors import GwaseError
from gwase.inputs.structure_file import read_structure
from gwase.parallel.comm import world
from gwase.results.base import load, write_text
from gwase.shell import command


def run(arguments: argparse.Namespace) -> int | None:
    # One rank looks at the files, so that all of them work through the same list.
    input_files, structures = world().on_first(lambda: _sorted_files(arguments.input))
    if structures or len(input_files) > 1 or arguments.table:
        return run_list(arguments, input_files, structures)
    job = read_job(input_files[0], partial(changed, assignments=arguments.set))
    folder = arguments.directory or default_folder(job, input_files[0])
    plan = prepare(job, folder, arguments.quiet)
    if arguments.dry_run:
        say(str(plan))
    plan.require_memory()
    if not arguments.dry_run:
        _say_all(run_job(job, folder))
    return None


def _sorted_files(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """The input files and the structure files, each once.

    When a command is repeated, a pattern like * takes in its outputs too. Those are left out.
    """
    distinct: dict[str, Path] = {}
    for path in paths:
        is_folder_of_a_run = path.suffix == FOLDER_SUFFIX and os.path.isdir(path)
        if not (is_folder_of_a_run or gap_table.is_table(path)):
            distinct.setdefault(os.path.join(os.path.realpath(path.parent), path.name), path)
    if not distinct:
        raise GwaseError(f"{paths[0]} is an output. Name the input file or the structure file.")
    input_files = list(filter(is_input_file, distinct.values()))
    return input_files, [path for path in distinct.values() if path not in input_files]


def init(arguments: argparse.Namespace) -> None:
    file = arguments.structure
    output = arguments.output or Path(f"{file.stem if file else 'options'}.toml")
    if os.path.lexists(output):
        raise GwaseError(f"{output} exists already. Name another file with --output.")
    if file is None:
        write_text(output, template({}, ("structure", "dft", "gw")))
        print(f"Wrote {output}. Name it before the structure files of a run.")
        return
    write_text(output, template({"structure": _structure_table(file, output)}))
    print(f"Wrote {output}. Estimate its cost with: {command('run', '--dry-run', output)}")


def _structure_table(file: Path, output: Path) -> dict[str, Any]:
    """The keywords for that structure. What its user should know about it is printed."""
    way = os.path.relpath(file.parent.resolve() / file.name, output.parent.resolve())
    is_plain = not way.startswith("~") and way.lower() != "none"
    table: dict[str, Any] = {"file": ("" if is_plain else "./") + Path(way).as_posix()}
    if has_a_smaller_cell(partial(read_structure, file)):
        table["primitive"] = True
    atoms = read_structure(file, primitive="primitive" in table)
    if not atoms.pbc.all():
        print("This is a layer. For a periodic stack, set pbc = [true, true, true].")
    try:
        DFT(atoms, quiet=True).link.expected_stage()
    except GwaseError as error:
        print(f"Note: {error}")
    return table


def show(arguments: argparse.Namespace) -> None:
    _say_all(_finished(arguments.directory))


def _say_all(results: report.Results) -> None:
    say(report.summary_text(results))
    if "citations" in results:  # which release 0.1 did not store
        say(report.citations_text(results))


def plot(arguments: argparse.Namespace) -> None:
    folder = arguments.directory if arguments.directory.is_dir() else arguments.directory.parent
    say("\n".join(map(str, report.write_plots(_finished(arguments.directory), folder))))


def _finished(folder: Path) -> report.Results:
    if folder.is_dir() and not (folder / "results.json").exists():
        if gap_table.is_table(table := folder / gap_table.DEFAULT_NAME):
            raise GwaseError(
                f"{folder} holds the runs of a list. Name one of the folders in {table}."
            )
        raise GwaseError(
            f"{folder} holds no results.json, so its run has not finished. To resume it, repeat "
            "the command that started it."
        )
    results = load(folder)
    if not isinstance(results, dict) or "summary" not in results:
        raise GwaseError(f"{folder} is not the output of gwase run.")
    return results
