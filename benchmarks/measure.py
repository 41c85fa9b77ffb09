"""One measurement in a process of its own: `measure.py CASE N SOLVER` prints a line of JSON."""

import json
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
from cases import CASES, bump, cube, square, wave

import wgocp
from wgocp.estimates import assessment
from wgocp.methods.check import Check

SWEEP = "ten values of β"
CHANGES = {
    "new target": {"targets": {"tracking 1": lambda x: 1.01 * wave(x)}},
    "new bound": {"bounds": wgocp.Bounds(upper=0.101)},
}
OPTIONS: dict[str, dict[str, Any]] = {
    "wgocp": {},
    "auto": {"tolerance": "auto"},
    "weak Galerkin": {"method": wgocp.WeakGalerkin()},
    "factored": {"method": wgocp.WeakGalerkin(), "preconditioner": "direct"},
    **{f"weak Galerkin {k}": {"method": wgocp.WeakGalerkin(degree=k)} for k in (2, 3, 4)},
    **{f"state-adjoint {k}": {"method": wgocp.StateAdjoint(degree=k)} for k in (1, 2, 3, 4)},
    **{
        choice: {"method": wgocp.StateAdjoint(), "preconditioner": choice}
        for choice in ("direct", "multigrid")
    },
}


@contextmanager
def timed(owner: object, name: str) -> Iterator[list[float]]:
    """Collect the seconds of each call of a method, or of a module's function."""
    method = getattr(owner, name)
    seconds = []

    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        result = method(*arguments, **keywords)
        seconds.append(time.perf_counter() - started)
        return result

    with patch.object(owner, name, wrapper):
        yield seconds


def run(case: str, n: int, solver: str) -> dict[str, Any]:
    """Make the mesh and solve, and return what is to be said of it besides the time."""
    if solver.startswith("poisson"):
        from peers import solve_poisson

        solve_poisson(cube(n) if case == "cube" else square(n), solver.removeprefix("poisson "))
        return {}
    problem = CASES[case](n)
    if solver in (*CHANGES, SWEEP):
        assembled = wgocp.Solver(problem)
        first = assembled.solve()
        started = time.perf_counter()
        if solver == SWEEP:  # The sweep has a solver of its own, whose assembly counts.
            assembled = wgocp.Solver(problem)
        assembled.update(**CHANGES.get(solver, {}))
        betas = np.logspace(-2, -6, 10) if solver == SWEEP else [None]
        steps = sum(assembled.solve(beta).linear_iterations for beta in betas)
        return {"share": (time.perf_counter() - started) / first.seconds, "linear": steps}
    if solver not in OPTIONS:
        from peers import solve_by_peer

        return dict(zip(("cost", "outer"), solve_by_peer(problem, solver), strict=True))
    with timed(Check, "__call__") as checks, timed(assessment, "estimate") as estimates:
        solution = wgocp.solve(problem, **OPTIONS[solver])
    facts = {
        "check": sum(checks),
        "estimates": sum(estimates),
        "estimate": solution.estimated_error["control"],
        "method": solution.method,
        "cost": solution.cost,
        "outer": solution.outer_iterations,
        "newton": solution.newton_steps,
        "linear": solution.linear_iterations,
        "unknowns": solution.unknowns,
        "without_mesh": solution.seconds,
    }
    if case == "smooth":
        x = solution.state.function_space.tabulate_dof_coordinates().T
        error = abs(solution.state.x.array - bump(x)).max()
        facts["error"] = MPI.COMM_WORLD.allreduce(error, op=MPI.MAX)
    return facts


def main(case: str, n: str, solver: str) -> None:
    """Warm the form cache on a small mesh, and then measure."""
    comm = MPI.COMM_WORLD
    warnings.simplefilter("ignore", wgocp.AccuracyWarning)
    run(case, 6 if "cube" in case or case == "wall" else 16, solver)
    comm.barrier()
    started = time.perf_counter()
    system = resource.getrusage(resource.RUSAGE_SELF).ru_stime
    facts = run(case, int(n), solver)
    facts["seconds"] = comm.allreduce(time.perf_counter() - started, op=MPI.MAX)
    facts["system"] = resource.getrusage(resource.RUSAGE_SELF).ru_stime - system
    facts["gigabytes"] = (
        comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024e-9
    )
    if comm.rank == 0:
        print(json.dumps(facts))


if __name__ == "__main__":
    main(*sys.argv[1:])
