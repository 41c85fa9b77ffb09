"""Random problems against finer solves: `python benchmarks/reliability.py PART FIRST END [STRIDE]`.

The part "estimates" solves each seed in plain and in other units, and on a finer mesh. The part
"accuracy" asks for 3%, for 10% in 3D and 25% in time, and checks each claim against a solve for a
fifth of that. The part "auto" compares that tolerance with the default one, on a finer mesh. Solves
that take longer than a limit are left out.

It prints a line of JSON for each seed, and the part "count" sums up files of such lines.
"""

import json
import signal
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import wgocp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.random_problems import build, draw, is_near, sample, true_errors, verdict

SECONDS = {"estimates": 60, "reference": 15, "accuracy": 15}


def solve(limit: str, problem: wgocp.ControlProblem, estimate: bool = True, **options: Any) -> Any:
    """Return a solution, or `None` if it takes longer than a limit."""
    signal.setitimer(signal.ITIMER_PROF, SECONDS[limit])
    try:
        return wgocp.Solver(problem, **options).solve(estimate=estimate)
    except Exception:
        if signal.getitimer(signal.ITIMER_PROF)[0]:
            raise
        return None  # PETSc wraps the alarm in an error of its own.
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def estimates(seed: int, row: dict[str, Any]) -> None:
    """Compare a problem with its twin in other units, and its estimates with its errors."""
    s = draw(seed)
    if (first := solve("estimates", build(s), degree=s.degree)) is None:
        return
    row |= {"solved": True, "estimates": first.estimated_error}
    if twin := solve("estimates", build(s, s.units), degree=s.degree):
        row["same_verdict"] = verdict(twin) == verdict(first)
        row["twin"] = twin.estimated_error
    finer = 2 if s.dim == 3 or s.in_time or s.n > 8 else 4
    problem = build(s, finer=finer, shorter=4)
    if better := solve("reference", problem, estimate=False, degree=max(s.degree, 5 - s.dim)):
        row["true"] = true_errors(sample(s, first), sample(s, better))
        row["near"] = all(is_near(row["estimates"][k], v) for k, v in row["true"].items())


def accuracy(seed: int, row: dict[str, Any]) -> None:
    """Check a claim of accuracy."""
    s = draw(seed)
    asked = 0.25 if s.in_time else 0.1 if s.dim == 3 else 0.03
    if (first := solve("accuracy", build(s), accuracy=asked, max_unknowns=40_000)) is None:
        return
    row |= {"solved": True, "claimed": first.accuracy_reached, "warnings": first.warnings}
    most = 10_000 + 2 * first.unknowns * max(len(first.times), 1)
    if first.accuracy_reached and (
        better := solve("accuracy", build(s), accuracy=asked / 5, max_unknowns=most)
    ):
        row["over_asked"] = max(true_errors(sample(s, first), sample(s, better)).values()) / asked
        row["kept"] = row["over_asked"] <= 2


def auto(seed: int, row: dict[str, Any]) -> None:
    """Check the promises of the tolerance "auto"."""
    s = draw(seed)
    problem = build(s, finer=2)
    exact = solve("reference", problem, estimate=False, degree=s.degree)
    if not exact or not (rough := solve("reference", problem, degree=s.degree, tolerance="auto")):
        return
    error = true_errors(sample(s, rough), sample(s, exact))["control"]
    share = error / rough.estimated_error["control"] if error > 1e-6 else 0.0
    row |= {"solved": True, "share": share, "route": [each.optimizer for each in rough.route]}
    row |= {"same_method": rough.method == exact.method, "ended_early": rough.kkt_residual > 1e-8}
    row["under_a_tenth"] = share <= 0.1


def count(*files: str) -> None:
    """Print how often each finding was true and false."""
    rows = [json.loads(line) for file in files for line in Path(file).read_text().splitlines()]
    found = Counter((k, v) for row in rows for k, v in row.items() if isinstance(v, bool))
    print(len(rows), "problems")
    for key in dict.fromkeys(key for key, _ in found):
        print(f"{key}: {found[key, True]} yes, {found[key, False]} no")


def main(part: str, *words: str) -> None:
    """Run one part."""
    if part == "count":
        return count(*words)
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, _ring)
    for seed in range(*map(int, words)):
        row: dict[str, Any] = {"seed": seed, "solved": False, "failed": False}
        start = time.process_time()
        try:
            {"estimates": estimates, "accuracy": accuracy, "auto": auto}[part](seed, row)
        except (wgocp.ConvergenceError, wgocp.InputError) as error:
            row |= {"failed": True, "error": str(error)}
        row["seconds"] = round(time.process_time() - start, 1)
        print(json.dumps(row, default=bool), flush=True)


def _ring(*_: Any) -> None:
    raise TimeoutError


if __name__ == "__main__":
    main(*sys.argv[1:])
