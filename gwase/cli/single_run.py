"""One job, from its checks to the files in its folder."""

import time
from dataclasses import replace
from pathlib import Path

from gwase.cli import outputs, report
from gwase.cli.compute import compute, is_metal
from gwase.cli.input_file import Job, checked_outputs
from gwase.parallel.comm import world
from gwase.workflow.plan import Plan

FOLDER_SUFFIX = ".gwase"


def default_folder(job: Job, input_file: Path) -> Path:
    """The one that the input file names, or else NAME.gwase beside it."""
    return Path(job.dft.parameters["directory"] or input_file.with_suffix(FOLDER_SUFFIX))


def prepare(job: Job, folder: Path, quiet: bool) -> Plan:
    """Give the job its folder, and check all that can be checked without computing."""
    job.dft.set(directory=folder.absolute(), quiet=quiet or job.dft.parameters["quiet"])
    return (job.bse or job.gw or job.dft).link.plan(checked_outputs(job))


def run_job(job: Job, folder: Path) -> report.Results:
    """Compute a prepared job, or what its folder still lacks, and write the outputs there."""
    start = time.perf_counter()
    world().on_first(lambda: outputs.require_no_foreign_files(folder))
    with job.dft.link.runner().working():
        if job.only_for_the_gap and is_metal(job.dft):
            job = replace(job, gw=None, quasiparticles=False)
        results = compute(job)
        results["summary"] = report.summarize(results)
        results["timings"] = {name: vars(cost) for name, cost in job.dft.timings().items()}
        # A run that only reads its stages again must not hide what they have cost.
        earlier = world().on_first(lambda: outputs.earlier_seconds(folder, results["input"]))
        results["seconds"] = max(round(time.perf_counter() - start, 1), earlier)
        aside = world().on_first(lambda: outputs.write(results, folder))
    log = job.dft.link.team.log
    if aside is not None:
        log.warn(f"The results of another input have been moved to {aside}.")
    log.info(f"\n{job.dft.timings()}\nResults, tables and plots are in {folder}")
    return results


def say(text: str) -> None:
    """Print a result, once however many ranks there are."""
    if world().rank == 0:
        print(text, flush=True)
