"""Control in time: `python benchmarks/transient.py [PART ...]`, on one rank.

The parts are sweeps, warmup, again, radiating and peer. Each time runs from the problem to the
result, with a warm form cache. The part large runs only if it is named, and is meant for `mpirun`.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

from cases import PATCH, heated, square
from measure import timed

import wgocp
from support import plateau
from wgocp.optimize.sweeps import Sweeps

CENTRES = [[0.25, 0.25], [0.75, 0.27], [0.5, 0.5], [0.22, 0.75], [0.75, 0.75]]
CASES = {
    "five heaters": (1.2, [{"region": wgocp.Disc(c, 0.1), "uniform": True} for c in CENTRES]),
    "field on a patch": (1.5, [{"region": PATCH}]),
}
EXAMPLE = Path(wgocp.__file__).parent / "examples" / "hotplate"
PENALTY = 1e3  # Over the weight of the tracking.


def problem(case: str, n: int, steps: int) -> wgocp.ControlProblem:
    """Heat the unit square from 0 toward 1 until the time ½, under a cap."""
    cap, heaters = CASES[case]
    controls = [wgocp.Control(lower=0, upper=400, **each) for each in heaters]
    return replace(heated(square(n), cap, controls=controls), time=wgocp.Time(0.5, steps))


def clocked[T](work: Callable[[], T]) -> tuple[T, float]:
    """Return the result of some work, and its seconds."""
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def passed(simulation: wgocp.simulation.Simulation, cap: float) -> float:
    """Return how far a state passes the cap at the nodes, after any step."""
    return max(0.0, *(float(each.x.array.max()) - cap for each in simulation.states))


def header(*names: str) -> None:
    """Begin a Markdown table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def sweeps() -> None:
    """Time some cases against the bare sweep of `wgocp.simulate` through their steps."""
    header("Case", "Tolerance", "Seconds", "Bare sweep", "Ratio", "Sweeps", "Outer steps", "GB")
    for case, make, steps, tolerance in [
        ("five heaters", partial(problem, "five heaters"), 100, 1e-8),
        ("wide plateau", plateau.problem, 50, "auto"),
        ("field on a patch", partial(problem, "field on a patch"), 100, "auto"),
    ]:
        wgocp.solve(make(8, 4), tolerance=tolerance)
        solve = partial(wgocp.solve, make(64, steps), tolerance=tolerance)
        with timed(Sweeps, "forward") as forward, timed(Sweeps, "backward") as backward:
            solution, seconds = clocked(solve)
        with timed(Sweeps, "forward") as bare:
            for _ in range(2):
                wgocp.simulate(solution.problem, solution.controls)
        counts = len(forward) + len(backward), solution.outer_iterations
        row(case, tolerance, seconds, min(bare), seconds / min(bare), *counts, _gigabytes())


def warmup() -> None:
    """Time the example, with ten times its steps, and on its mesh refined once."""
    header("Case", "Unknowns", "Steps", "Seconds", "Ratio", "GB")
    first = wgocp.read_problem(EXAMPLE / "warmup.toml").problem
    longer = replace(first, time=replace(first.time, steps=400))
    finer = replace(first, mesh=wgocp.read_mesh(EXAMPLE / "hotplate.msh", refinements=1))
    wgocp.solve(replace(first, time=replace(first.time, steps=2)))
    times = []
    for case, each in (("warm-up", first), ("more steps", longer), ("refined", finer)):
        solution, seconds = clocked(partial(wgocp.solve, each))
        times.append(seconds)
        row(case, solution.unknowns, each.time.steps, seconds, seconds / times[0], _gigabytes())


def large() -> None:
    """Solve the example on its mesh refined twice, and add up the memory of the ranks."""
    comm = MPI.COMM_WORLD
    first = wgocp.read_problem(EXAMPLE / "warmup.toml").problem
    finer = replace(first, mesh=wgocp.read_mesh(EXAMPLE / "hotplate.msh", refinements=2))
    solution, seconds = clocked(partial(wgocp.solve, finer))
    gigabytes = comm.allreduce(_gigabytes())
    if comm.rank == 0:
        header("Ranks", "Unknowns", "Cost", "Seconds", "GB")
        row(comm.size, solution.unknowns, f"{solution.cost:.7g}", seconds, gigabytes)


def again() -> None:
    """Time the five heaters from the state after their first step, without the estimates."""
    header("First solve", "From a new initial state", "Ratio")
    wgocp.solve(problem("five heaters", 8, 4))
    solver, assembly = clocked(partial(wgocp.Solver, problem("five heaters", 64, 100)))
    first, seconds = clocked(solver.solve)
    updating = clocked(partial(solver.update, initial=first.states[1]))[1]
    solving = clocked(partial(solver.solve, estimate=False))[1]
    row(assembly + seconds, updating + solving, (updating + solving) / (assembly + seconds))


def radiating() -> None:
    """Time a rod that loses y² at its heated end, against Ipopt with as many cells and steps."""
    from ipopt import radiating_by_ipopt, radiating_by_wgocp

    header("Solver", "Seconds", "Cost")
    for name, solve in (("wgocp", radiating_by_wgocp), ("Ipopt", radiating_by_ipopt)):
        solve(4, 4)
        cost, seconds = clocked(partial(solve, 40, 100))
        row(name, seconds, f"{cost:.5g}")


def peer() -> None:
    """Give dolfinx-adjoint a small field on a patch, and fifty times our seconds for it."""
    if find_spec("dolfinx_adjoint") is None:
        print("\nThe peer needs dolfinx-adjoint: see docs/performance.md.")
        return
    from penalty_peer import solve_by_penalty

    header("Solver", "Seconds", "Gradients", "Cost", "Past the cap")
    small, case = (problem("field on a patch", n, steps) for n, steps in ((8, 4), (16, 20)))
    wgocp.solve(small)
    solution, seconds = clocked(partial(wgocp.solve, case))
    ours = wgocp.simulate(case, solution.controls)
    row("wgocp", seconds, "", f"{ours.cost:.6f}", passed(ours, 1.5))
    solve_by_penalty(small.mesh.mesh, 4, PENALTY, 0)
    by_peer = partial(solve_by_penalty, case.mesh.mesh, 20, PENALTY, 50 * seconds)
    (controls, count), spent = clocked(by_peer)
    theirs = wgocp.simulate(case, {"control 1": controls})
    row("dolfinx-adjoint", spent, count, f"{theirs.cost:.6f}", passed(theirs, 1.5))


def _gigabytes() -> float:
    """Return the peak of this process so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9


PARTS = {part.__name__: part for part in (sweeps, warmup, again, radiating, peer)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", wgocp.AccuracyWarning)
    for name in sys.argv[1:] or PARTS:
        {**PARTS, "large": large}[name]()
