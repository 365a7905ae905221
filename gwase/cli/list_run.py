"""`gwase run` on structure files or on several input files: one after the other, into one table."""

import argparse
import gc
import hashlib
import os
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from gwase.cli import gap_table, report
from gwase.cli.changes import changed
from gwase.cli.gap_table import FAILED, Row, TableFile, printable
from gwase.cli.input_file import SOURCES, Job, Tables, read_job, read_tables, structure_job
from gwase.cli.single_run import FOLDER_SUFFIX, default_folder, prepare, run_job, say
from gwase.errors import GwaseError
from gwase.parallel.comm import world
from gwase.parallel.log import Log

_LONGEST_NAME = 50  # characters of a file's name in that of its folder, which has 255 bytes


def run_list(
    arguments: argparse.Namespace, input_files: Sequence[Path], structures: Sequence[Path]
) -> int:
    """Returns the exit status, which is 1 if any file has failed."""
    options = _options(input_files, arguments.set) if structures else None
    # Input files have options of their own, but a fault in --set need not fail each of them.
    common = (options or changed({"gw": {}}, arguments.set)).get("dft", {})
    given = arguments.directory or common.get("directory")
    quiet = arguments.quiet or common.get("quiet", False)
    log = Log(world().rank == 0, quiet)
    run = ListRun(arguments, options, given and Path(given), log)
    files = structures or input_files
    rows = [Row(str(file)) for file in files]
    table = TableFile(arguments.table or Path(given or "", gap_table.DEFAULT_NAME))
    world().on_first(table.require_no_foreign_file)

    def write_table() -> None:
        if not arguments.dry_run and (aside := world().on_first(lambda: table.write(rows))):
            log.info(f"The earlier table is now {aside}")

    write_table()
    for number, file in enumerate(files):
        log.info(f"\n{printable(str(file))} ({number + 1} of {len(files)})")
        rows[number] = run.attempt(file, in_full=len(files) == 1)
        write_table()
        gc.collect()  # a calculator and its Atoms hold each other, and with that all their arrays
    if run.citations:
        say(report.citations_text({"citations": run.citations}) + "\n")
    say(gap_table.table_text(rows))
    if not arguments.dry_run:
        log.info(f"The table is in {table.path}")
    return int(any(row.status == FAILED for row in rows))


@dataclass
class ListRun:
    """What the files of a list share. Input files have no common `options`."""

    arguments: argparse.Namespace
    options: Tables | None
    directory: Path | None
    log: Log
    citations: dict[str, str] = field(default_factory=dict)
    _row: Row = field(init=False)  # as far as it is known, so that a failure has that much

    def attempt(self, file: Path, in_full: bool) -> Row:
        """Any error on any rank ends this file on all ranks, and goes into its row."""
        self._row = Row(str(file))
        start = time.perf_counter()
        try:
            world().together(partial(self._run, file, in_full))
        except BrokenPipeError:  # nobody reads the output any more, which is no fault of this file
            raise
        except Exception as error:
            seconds = round(time.perf_counter() - start, 1)
            self._row = replace(self._row, status=FAILED, seconds=seconds, message=_cause(error))
            if not isinstance(error, GwaseError) and self.log.speaks:
                traceback.print_exc()
            self.log.warn(printable(f"{file} has failed: {self._row.message}"))
        return self._row

    def _run(self, file: Path, in_full: bool) -> None:
        job = self._job(file)
        folder = self._folder(job, file)
        formula = job.dft.link.atoms.get_chemical_formula("metal")
        self._row = replace(self._row, formula=formula, folder=str(folder))
        plan = prepare(job, folder, self.arguments.quiet)
        if self.arguments.dry_run:
            say(f"{printable(str(file))}\n{plan}\n")
        plan.require_memory()
        if self.arguments.dry_run:
            self._row = replace(self._row, status="ready", seconds=plan.seconds)
            return
        results = run_job(job, folder)
        self._row = self._row.with_results(results)
        self.citations |= results["citations"]
        if in_full:
            say(report.summary_text(results))

    def _job(self, file: Path) -> Job:
        if self.options is None:
            return read_job(file, partial(changed, assignments=self.arguments.set))
        if file.is_dir():
            raise GwaseError(f"{file} is a folder. Name the structure files in it.")
        return structure_job(file, self.options)

    def _folder(self, job: Job, file: Path) -> Path:
        """It depends on that file alone, so a run resumes in whatever list the file comes again.

        Within one directory, a digest of the way to the file keeps a/POSCAR from b/POSCAR.
        """
        if self.directory is not None:
            way = os.path.relpath(file.parent.resolve() / file.name, self.directory.resolve())
            digest = hashlib.sha256(os.fsencode(way)).hexdigest()[:8]
            return self.directory / f"{file.name[:_LONGEST_NAME]}-{digest}{FOLDER_SUFFIX}"
        if self.options is None:
            return default_folder(job, file)
        return file.with_name(file.name + FOLDER_SUFFIX)


def _options(input_files: Sequence[Path], assignments: Sequence[str]) -> Tables:
    """The tables for all structures. If no file says what to compute, that is the gap of GW."""
    if len(input_files) > 1:
        raise GwaseError(
            f"Structure files take one file of options, and {input_files[0]} and {input_files[1]} "
            "are two. Keep one, or run the input files without the structure files."
        )
    tables = read_tables(input_files[0]) if input_files else {}
    if tables.keys() <= {"structure"}:
        tables["gw"] = {}
    tables = changed(tables, assignments)
    for name in (name for name in SOURCES if tables.get("structure", {}).get(name)):
        raise GwaseError(
            f"The options have a structure of their own, and the command names others. Take {name} "
            "out of [structure], or leave out the structure files."
        )
    return tables


def _cause(error: Exception) -> str:
    text = str(error) if isinstance(error, GwaseError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())
