"""The benchmarks: `python benchmarks/run.py [--small] [--repeat N] [--out DIR] [PART ...]`.

Each measurement runs alone, in a process of its own, from the creation of the mesh to the solution,
with a warm form cache. Tables are printed as Markdown. Run nothing else meanwhile. The parts
`quick`, `again` and `command` take about five minutes, and cover most that tuning can change.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

from matplotlib.figure import Figure

HERE = Path(__file__).parent
PEERS = ("clarabel", "gpcg", "tron")
STIFF = ("β = 1", "β = 0.0001", "β = 1e-07", "β = 1e-10", "20 points of weight 1")
STIFF += ("20 points of weight 10000", "20 points of weight 1e+08", "unstructured, refined")
CONFORMING = [("wide", 64, "direct"), ("wide", 128, "direct"), ("cube", 12, "direct")]
CONFORMING += [("cube", n, "multigrid") for n in (12, 24)]
IRREGULAR = ("graded", "wavy", "slender", "stretched", "layered")
CUBES = ("graded cube", "slender cube", "stretched cube")
MUMPS = ("lu", "cholesky")
MULTIGRID = ("gamg", "cycle")
LONG = 10  # Seconds after which a measurement is not repeated.

type Rows = Iterator[tuple[object, ...]]


def measure(case: str, n: int, solver: str = "wgocp", ranks: int = 1) -> SimpleNamespace:
    """Measure one solve, once for all the tables that show it."""
    return _measure(case, n, solver, ranks)


@cache
def _measure(case: str, n: int, solver: str, ranks: int) -> SimpleNamespace:
    n = max(n // 8, 6) if options.small else n
    command = [sys.executable, str(HERE / "measure.py"), case, str(n), solver]
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    runs: list[SimpleNamespace] = []
    while len(runs) < options.repeat and sum(run.seconds for run in runs) < LONG:
        done = subprocess.run(launcher + command, stdout=subprocess.PIPE, check=True)
        runs.append(SimpleNamespace(**json.loads(done.stdout.splitlines()[-1])))
    return min(runs, key=lambda run: run.seconds)


def poisson_seconds(case: str, n: int, ranks: int, kinds: tuple[str, ...] = MUMPS) -> float:
    """Time one P2 Poisson solve on a case's mesh, by the faster of some solvers."""
    shape = "cube" if case in ("cube", "wall") else "wide"
    return min(measure(shape, n, f"poisson {kind}", ranks).seconds for kind in kinds)


def peers() -> Rows:
    """Against the peers, on one rank. At n = 256, only the one that was fastest at n = 128."""
    yield "Case", "n", "Solver", "Seconds", "Times ours", "Outer steps", "GB"
    for case, n in (("paper", 128), ("wide", 128), ("wide", 256)):
        ours = measure(case, n)
        yield case, n, "wgocp", ours.seconds, 1, ours.outer, ours.gigabytes
        ranked = sorted(PEERS, key=lambda peer: measure(case, 128, peer).seconds)
        for peer in ranked if n == 128 else ranked[:1]:
            theirs = measure(case, n, peer)
            if abs(theirs.cost - ours.cost) > 1e-6 * abs(ours.cost):
                sys.exit(f"{peer} reached the cost {theirs.cost}, and wgocp {ours.cost}.")
            ratio = theirs.seconds / ours.seconds
            yield case, n, peer, theirs.seconds, ratio, theirs.outer, theirs.gigabytes


def check() -> Rows:
    """What the check and the estimates add, as a part of the rest of the time, on one rank."""
    yield "Case", "n", "Method", "Seconds", "Check", "Estimates"
    sizes = {"wide": 256, "paper": 256, "cube": 24, "patch": 128, "20 heaters": 256}
    for case, n in [("wide", 32), *sizes.items()]:
        run = measure(case, n)
        rest = run.seconds - run.check - run.estimates
        yield case, n, run.method, run.seconds, run.check / rest, run.estimates / rest


def degrees() -> Rows:
    """Each degree on wide contact, with about 66,000 unknowns, on one rank."""
    yield "Method", "n", "Seconds", "Outer steps", "Iterations", "Estimated error of u", "GB"
    for name, degree in [
        *(("weak Galerkin", k) for k in (2, 3, 4)),
        *(("state-adjoint", k) for k in (1, 2, 3, 4)),
    ]:
        run = measure("wide", n := 256 // degree, solver := f"{name} {degree}")
        yield solver, n, run.seconds, run.outer, run.linear, run.estimate, run.gigabytes


def conforming() -> Rows:
    """The state–adjoint method with each of its solvers, on two ranks."""
    yield "Case", "n", "Solver", "Seconds", "Times weak Galerkin", "Outer steps", "Iterations", "GB"
    for case, n, solver in CONFORMING:
        run = measure(case, n, solver, 2)
        first = measure(case, n, "weak Galerkin", 2).seconds
        ratio = run.seconds / first
        yield case, n, solver, run.seconds, ratio, run.outer, run.linear, run.gigabytes


def poisson() -> Rows:
    """Against one P2 Poisson solve by MUMPS, the faster of LU and Cholesky, on two ranks."""
    yield "Case", "n", "Seconds", "Poisson", "Ratio", "On one rank", "Speed-up", "GB"
    for case, n in (("wide", 512), ("paper", 512), ("cube", 32)):
        yardstick = poisson_seconds(case, n, 2)
        two = measure(case, n, "wgocp", 2)
        one = measure(case, n).seconds
        yield (
            case,
            n,
            two.seconds,
            yardstick,
            two.seconds / yardstick,
            one,
            one / two.seconds,
            two.gigabytes,
        )


def controls() -> Rows:
    """Named controls, against a Poisson solve on as many ranks."""
    yield "Case", "n", "Ranks", "Seconds", "Growth", "Poisson", "Ratio", "Outer steps", "GB"
    patches = [("patch", n, 1) for n in (64, 128, 256, 512)]
    for case, n, ranks in [*patches, ("20 heaters", 512, 2), ("wall", 32, 2)]:
        run = measure(case, n, "wgocp", ranks)
        yardstick = poisson_seconds(case, n, ranks)
        has_coarser = (case, n // 2, ranks) in patches
        growth = run.seconds / measure(case, n // 2, "wgocp", ranks).seconds if has_coarser else ""
        ratio = run.seconds / yardstick
        yield case, n, ranks, run.seconds, growth, yardstick, ratio, run.outer, run.gigabytes


def scaling() -> Rows:
    """Growth with each doubling of n on two ranks, with rank 0's seconds in the kernel."""
    yield "Case", "n", "Unknowns", "Seconds", "Growth", "GB", "Growth", "Outer", "CG", "Kernel"
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    sizes = (128, 256, 512, 1024)
    axes = figure.subplots(subplot_kw={"xlabel": "unknowns", "ylabel": "seconds on two ranks"})
    for case, label in (("wide", "wide contact"), ("paper", "the paper's example")):
        runs = [measure(case, n, "wgocp", 2) for n in sizes]
        for n, (before, run) in zip(sizes, pairwise([None, *runs]), strict=True):
            growth = run.seconds / before.seconds if before else ""
            memory = run.gigabytes / before.gigabytes if before else ""
            yield (
                case,
                n,
                run.unknowns,
                run.seconds,
                growth,
                run.gigabytes,
                memory,
                run.outer,
                run.linear,
                run.system,
            )
        unknowns = [run.unknowns for run in runs]
        axes.loglog(unknowns, [run.seconds for run in runs], "o-", label=label)
    linear = [runs[-1].seconds * count / unknowns[-1] / 2 for count in unknowns]
    axes.loglog(unknowns, linear, "k:", label="in proportion")
    axes.legend(frameon=False)
    figure.savefig(options.out / "scaling.png", dpi=130)


def variants() -> Rows:
    """Variants of wide contact at n = 256, on one rank."""
    yield "Variant", "Method", "Seconds", "Times wide contact"
    for case in ("wide", "points", "polyline", "control bounds"):
        run = measure(case, 256)
        yield case, run.method, run.seconds, run.seconds / measure("wide", 256).seconds


def nonlinear() -> Rows:
    """Distributed 1 against its linearised problem, on one rank."""
    yield "n", "Seconds", "Linearised", "Ratio", "Newton steps", "Outer steps", "Linearised"
    for n in (64, 128, 256):
        run = measure("semilinear", n)
        linear = measure("linearised", n)
        seconds = run.seconds, linear.seconds, run.seconds / linear.seconds
        yield n, *seconds, run.newton, run.outer, linear.outer


def again() -> Rows:
    """Further solves by one `Solver` on one rank, as multiples of its first."""
    yield "Change", "Times the first solve", "CG steps"
    for change in ("new target", "new bound", "ten values of β"):
        run = measure("wide", 256, change)
        yield change, run.share, run.linear


def auto() -> Rows:
    """The tolerance "auto" against a yardstick, which has the default tolerance."""
    yield "Case", "n", "Ranks", "Seconds", "Yardstick", "Its seconds", "Ratio", "Outer steps", "GB"
    for case, n, ranks, other, solver in [
        *(("heater", n, 1, "wide", "wgocp") for n in (128, 256)),
        ("heater in a cube", 32, 2, "cube", "wgocp"),
        ("cube", 24, 1, "cube", "weak Galerkin"),
    ]:
        run = measure(case, n, "auto", ranks)
        base = measure(other, n, solver, ranks).seconds
        name = other if solver == "wgocp" else solver
        yield case, n, ranks, run.seconds, name, base, run.seconds / base, run.outer, run.gigabytes
    for case, n in (("wall", 32), ("wide", 512)):
        run = measure(case, n, "auto", 2)
        for name, kinds in (("Poisson by MUMPS", MUMPS), ("Poisson by multigrid", MULTIGRID)):
            base = poisson_seconds(case, n, 2, kinds)
            yield case, n, 2, run.seconds, name, base, run.seconds / base, run.outer, run.gigabytes


def heaters() -> Rows:
    """Bounds on the state and the control that bind together, against the state's alone."""
    yield "Case", "n", "Ranks", "Method", "Seconds", "Times that", "Outer steps", "GB"
    for case, alone, n, ranks in [
        *(("heater", "wide", n, 1) for n in (128, 256)),
        ("heater in a cube", "cube", 32, 2),
    ]:
        run = measure(case, n, "wgocp", ranks)
        base = measure(alone, n, "wgocp", ranks).seconds
        yield case, n, ranks, run.method, run.seconds, run.seconds / base, run.outer, run.gigabytes


def irregular() -> Rows:
    """Weak Galerkin on irregular meshes, against a factorised solve and a uniform mesh."""
    yield "Mesh", "Unknowns", "Times factorised", "Unknowns", "Seconds", "Times uniform", "CG steps"
    for case in (*IRREGULAR, *CUBES):
        uniform, small, large = ("cube", 10, 23) if case in CUBES else ("wide", 64, 160)
        own, factored = (measure(case, small, solver) for solver in ("weak Galerkin", "factored"))
        run, base = (
            measure(name, 3 * large // 2 if name == "wavy" else large, "weak Galerkin")
            for name in (case, uniform)
        )
        ratio = run.without_mesh / run.unknowns / (base.without_mesh / base.unknowns)
        on_small = (own.unknowns, own.without_mesh / factored.without_mesh)
        yield case, *on_small, run.unknowns, run.without_mesh, ratio, run.linear


def command() -> Rows:
    """The whole command on the channel example, against the solve within it."""
    yield "Seconds", "Of which solving", "The rest"
    wgocp = [sys.executable, "-m", "wgocp"]
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        run = partial(subprocess.run, cwd=folder, capture_output=True, check=True)
        run([*wgocp, "example", "channel"])
        for _ in range(1 + options.repeat):  # The first may have to compile.
            started = time.perf_counter()
            summary = json.loads(run([*wgocp, "solve", "channel.toml", "--json"]).stdout)
            runs.append((time.perf_counter() - started, summary["seconds"]))
    whole, solving = min(runs)
    yield whole, solving, whole - solving


def quick() -> Rows:
    """A little of everything, with the seconds of each unknown as a multiple of wide contact's."""
    yield "Case", "n", "Ranks", "Seconds", "Times wide", "Outer steps", "CG steps", "GB"
    base = measure("wide", 256)
    for case, n, solver, ranks in [
        *((case, 256, "wgocp", ranks) for case in ("wide", "paper") for ranks in (1, 2)),
        ("wide", 512, "wgocp", 2),
        *((case, 160, "weak Galerkin", 1) for case in IRREGULAR),
        *((case, 16, "weak Galerkin", 1) for case in ("cube", *CUBES)),
        *((case, 128, "wgocp", 1) for case in ("control bounds", "heater", "patch")),
        ("heater in a cube", 12, "wgocp", 1),
    ]:
        run = measure(case, n, solver, ranks)
        ratio = run.seconds / run.unknowns / (base.seconds / base.unknowns)
        yield case, n, ranks, run.seconds, ratio, run.outer, run.linear, run.gigabytes


def meshes() -> Rows:
    """Wide contact on meshes that come with no hierarchy, on two ranks, without making the mesh."""
    yield "Mesh", "Unknowns", "Seconds", "Seconds a million", "Outer steps", "CG steps"
    for case, n in (("wide", 512), ("DOLFINx mesh", 512), ("unstructured", 384)):
        run = measure(case, n, "wgocp", 2)
        rate = run.without_mesh / run.unknowns * 1e6
        yield case, run.unknowns, run.without_mesh, rate, run.outer, run.linear


def iterations() -> Rows:
    """Weak Galerkin's outer steps and, in brackets, CG steps on the finest level, on one rank."""
    yield "Case", "n = 64", "n = 128", "n = 256"
    for case in (*STIFF, "control bounds"):
        runs = [measure(case, n, "weak Galerkin") for n in (64, 128, 256)]
        yield case, *(f"{run.outer} ({run.linear})" for run in runs)


def rounding() -> Rows:
    """The greatest error at the nodes in a smooth problem, on two ranks."""
    yield "n", "Error", "Reduction"
    errors = {n: measure("smooth", n, "wgocp", 2).error for n in (128, 256, 512, 1024)}
    for n, error in errors.items():
        yield n, error, errors[n // 2] / error if n > 128 else ""


PARTS = {
    part.__name__: part
    for part in (
        *(peers, check, degrees, conforming, poisson, controls, auto),
        *(scaling, variants, again, heaters, meshes, irregular, iterations, rounding),
        *(nonlinear, command, quick),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--small", action="store_true", help="divide every n by 8, as a trial")
    parser.add_argument("--repeat", type=int, default=1, help="take the best of so many short runs")
    parser.add_argument("--out", type=Path, default=Path("output"), help="the folder for the plot")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()!r}")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.parts or PARTS:
        print(f"\n{PARTS[name].__doc__}\n")
        for number, row in enumerate(PARTS[name]()):
            cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
            print(
                f"| {' | '.join(cells)} |" + ("" if number else "\n|" + "---|" * len(row)),
                flush=True,
            )
