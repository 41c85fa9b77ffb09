"""The `wgocp` command."""

import argparse
import json
import shlex
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import Any

from mpi4py import MPI

from wgocp.cli.console import noting_warnings, reserve_stdout, run_as_one
from wgocp.cli.examples import list_examples, write_example
from wgocp.cli.petsc_options import petsc_options
from wgocp.cli.report import report
from wgocp.cli.versions import versions
from wgocp.core.errors import ConvergenceError, InputError
from wgocp.core.parallel import on_root
from wgocp.io.problem_file.reader import read_problem
from wgocp.io.results.folder import check_folder, optional_files
from wgocp.io.results.writer import save
from wgocp.problem.controls import Control
from wgocp.solver import solve


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on all ranks, and return its exit status."""
    comm = MPI.COMM_WORLD
    words = list(sys.argv[1:] if argv is None else argv)
    with (
        redirect_stdout(sys.stdout if comm.rank == 0 else StringIO()),
        redirect_stderr(sys.stderr if comm.rank == 0 else StringIO()),
    ):
        arguments = _parse(words)
    return run_as_one(lambda: arguments.command(arguments, comm), comm)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="wgocp", description="Solve state-constrained optimal control problems."
    )
    parser.add_argument(
        "--version",
        action="store_true",
        help="name the versions of wgocp, DOLFINx, PETSc, MPI and the BLAS",
    )
    commands = parser.add_subparsers(title="commands", prog="wgocp")

    solving = commands.add_parser(
        "solve",
        help="solve a problem file",
        usage="[mpirun -n N] wgocp solve PROBLEM.toml [--out DIR] [--json] [-- PETSc options]",
        epilog="Exit status: 0 solved, 2 bad input, 3 not converged.",
    )
    solving.add_argument("problem", type=Path, metavar="PROBLEM.toml", help="the problem file")
    solving.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder for results (default: PROBLEM)"
    )
    solving.add_argument("--json", action="store_true", help="print the summary alone, as JSON")
    solving.set_defaults(command=_solve)

    example = commands.add_parser("example", help="write a ready problem with its data")
    example.add_argument("name", nargs="?", metavar="NAME", help="leave it out to list the names")
    example.add_argument(
        "folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="(default: here)"
    )
    example.set_defaults(command=_example)

    cut = words.index("--") if "--" in words and words[0] == "solve" else len(words)
    arguments = parser.parse_args(words[:cut], argparse.Namespace(petsc=words[cut + 1 :]))
    if arguments.version:
        arguments.command = _version
    elif "command" not in arguments:
        parser.error("give a command: solve or example")
    return arguments


def _solve(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    path: Path = arguments.problem
    folder = arguments.out or path.parent / (path.stem if path.suffix else f"{path.name}-results")
    stdout = reserve_stdout() if arguments.json else sys.stdout
    with petsc_options(arguments.petsc, comm):
        summary, named, failure = _solve_and_save(path, folder, comm)
    if comm.rank == 0:
        text = json.dumps(summary, indent=2) if arguments.json else report(summary, named, folder)
        print(text, file=stdout, flush=True)
    if failure:
        raise ConvergenceError(f"{failure} The last iterate is in {folder}, marked as such.")


def _solve_and_save(
    path: Path, folder: Path, comm: MPI.Comm
) -> tuple[dict[str, Any], Mapping[str, Control], str | None]:
    """Return the summary, the named controls, and why the solver gave up if it did."""
    check_folder(folder, comm)  # Before the slow meshing, and again once all files are known.
    with noting_warnings() as noted:
        file = read_problem(path, comm)
    check_folder(folder, comm, optional_files(file.problem))
    start = time.perf_counter()
    failure = None
    try:
        solution = solve(file.problem, **file.options, progress=True)
    except ConvergenceError as error:
        if error.solution is None:
            raise
        solution = error.solution
        failure = str(error)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    seconds = file.mesh_seconds + time.perf_counter() - start
    warnings = tuple(dict.fromkeys([*noted, *solution.warnings]))
    solution = replace(solution, seconds=seconds, warnings=warnings)
    return (
        save(solution, folder, file.probes),
        file.problem.named_controls,
        failure,
    )


def _example(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    def work() -> None:
        if arguments.name is None:
            print("\n".join(f"{name:10}{text}" for name, text in list_examples().items()))
        else:
            path = write_example(arguments.name, arguments.folder)
            print(f"Wrote {path}. Solve it with: wgocp solve {shlex.quote(str(path))}")

    on_root(comm, work)


def _version(_: argparse.Namespace, comm: MPI.Comm) -> None:
    if comm.rank == 0:
        print(versions())
