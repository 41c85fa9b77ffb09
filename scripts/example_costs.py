"""Solve every example on two ranks: `python scripts/example_costs.py save|compare COSTS.json`.

Save the costs in one environment, and compare them in another.
"""

import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "wgocp" / "examples"

TOLERANCE = 1e-6


def cost_of(problem: Path) -> float:
    """Solve a problem file with the command, as a user would."""
    with tempfile.TemporaryDirectory() as out:
        command = ["mpirun", "-n", "2", "wgocp", "solve", str(problem), "--json", "--out", out]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{problem.name} ended with status {done.returncode}.\n{done.stderr}")
    return json.loads(done.stdout)["cost"]


def main(action: str, file: str) -> None:
    """Save the costs, or end with an error if any differs from the saved one."""
    costs = {problem.stem: cost_of(problem) for problem in sorted(EXAMPLES.glob("*/*.toml"))}
    if action == "save":
        Path(file).write_text(json.dumps(costs))
        return
    saved = json.loads(Path(file).read_text())
    for name, cost in costs.items():
        print(f"{name:10} {cost:<17.10g} differs by {abs(cost / saved[name] - 1):.0e} of itself")
    if not all(math.isclose(costs[name], saved[name], rel_tol=TOLERANCE) for name in saved):
        sys.exit(f"The costs should agree to {TOLERANCE}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
