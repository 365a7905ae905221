"""The command line. Nothing heavy is imported until a command runs."""

import argparse
import os
import signal
import sys
from pathlib import Path
from typing import Any

from gwase import __version__
from gwase.errors import GwaseError


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="gwase",
        description="Fully relativistic GW and Bethe-Salpeter calculations for crystals.",
    )
    top.add_argument("--version", action="version", version=f"gwase {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    run = commands.add_parser(
        "run",
        help="run an input file or a list of structures, or resume that",
        description="Run an input file, or structure files with at most one file of options. "
        "Without options each structure gets its converged GW gap. A list goes on after a failure, "
        "and ends with a table.",
    )
    run.add_argument(
        "input", type=Path, nargs="+", metavar="FILE", help="a TOML file or a structure file"
    )
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a keyword of the input file, like accuracy=0.05 or gw.kpts=4x4x4; may be repeated",
    )
    run.add_argument(
        "--table",
        type=Path,
        help="the CSV file of a list (default: gaps.csv, within any --directory)",
    )
    run.add_argument(
        "--directory",
        type=Path,
        help="the output folder, which for a list holds one for each file (default: NAME.gwase "
        "beside each file)",
    )
    run.add_argument(
        "--dry-run",
        action="store_true",
        help="check the input and estimate sizes, memory, disk and time",
    )
    run.add_argument("--quiet", action="store_true", help="show only results and warnings")
    init = commands.add_parser("init", help="write a commented input file for a structure")
    init.add_argument(
        "structure",
        type=Path,
        nargs="?",
        help="a file in any format that ASE reads; without one, the options for a list are written",
    )
    init.add_argument(
        "--output", type=Path, help="the file to write (default: NAME.toml in the current folder)"
    )
    for name, text in (
        ("show", "print the results of a finished run"),
        ("plot", "draw the plots of a finished run again"),
    ):
        commands.add_parser(name, help=text).add_argument("directory", type=Path)
    pseudo = commands.add_parser("pseudo", help="manage tables of potentials").add_subparsers(
        dest="action", required=True
    )
    pseudo.add_parser("list", help="show the tables that are installed and those that can be")
    install = pseudo.add_parser("install", help="put a table in the user's cache")
    install.add_argument(
        "source", help="a name from `gwase pseudo list`, an address, or a local tar archive"
    )
    install.add_argument("--name", help="the name to install it under")
    install.add_argument("--server", help="a mirror of PseudoDojo's download folder")
    write = pseudo.add_parser("write", help="write default potentials as UPF files, like Si.upf")
    write.add_argument("elements", nargs="+", help="chemical symbols")
    write.add_argument("--xc", help="LDA, PBE or PBEsol; by default PBE")
    write.add_argument("--directory", type=Path, default=Path(), help="where the files go")
    return top


def parsed(argv: list[str] | None) -> argparse.Namespace:
    """The files of a run may stand on both sides of an option, which argparse alone refuses."""
    arguments, rest = parser().parse_known_args(argv)
    if rest and arguments.command == "run":
        later = argparse.ArgumentParser(prog="gwase run", usage=argparse.SUPPRESS, add_help=False)
        later.add_argument("input", type=Path, nargs="*")
        arguments.input += later.parse_args(rest).input
        return arguments
    return parser().parse_args(argv)


def main(argv: list[str] | None = None) -> int:
    arguments = parsed(argv)
    if os.path.expanduser("~") == "~":  # ASE and Matplotlib need a home folder to have a name
        os.environ["HOME"] = os.devnull
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(
                errors="replace"
            )  # Γ and ε must not stop a run on a narrow code page
    try:
        if arguments.command == "pseudo":
            from gwase.cli.pseudo import pseudo

            pseudo(arguments)
        else:
            return _calculation(arguments)
    except GwaseError as error:
        return _fail(error)
    except BrokenPipeError:  # the reader has seen enough, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0


def _calculation(arguments: argparse.Namespace) -> int:
    os.environ.setdefault("MPLBACKEND", "agg")
    numbers = (signal.SIGINT, signal.SIGTERM) if arguments.command == "run" else ()
    previous = [signal.signal(number, _stop) for number in numbers]
    try:
        from gwase.cli import commands

        return getattr(commands, arguments.command)(arguments) or 0
    finally:
        for number, handler in zip(numbers, previous):
            signal.signal(number, handler)


def _stop(number: int, _frame: Any) -> None:
    """Every piece is written atomically, so there is nothing to wait for."""
    name = signal.Signals(number).name
    message = f"\nStopped by {name}. Finished pieces are kept; the same command resumes.\n"
    os.write(
        2, (b"\x1b[?25h" if os.isatty(2) else b"") + message.encode()
    )  # a progress bar hides the cursor
    os._exit(128 + number)


def _fail(error: GwaseError) -> int:
    """Under MPI the first rank speaks and ends the job.

    Another does so only if that fails to happen.
    """
    import time

    from gwase.parallel.comm import Communicator, world

    try:
        comm = world()
    except GwaseError:
        comm = Communicator()
    time.sleep(5 * (comm.rank > 0))
    print(f"Error: {error}", file=sys.stderr)
    if comm.size > 1:
        comm.abort(1)
    return 1
