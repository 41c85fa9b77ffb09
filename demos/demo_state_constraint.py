"""The paper's Table 2 and Figure 1: weak Galerkin beside interior penalty, under a state bound.

The exact solution is our reconstruction (see paper_example.py), so the errors compare with the
paper's in size and order only. The interior penalty method runs with the paper's ρ = 100, and with
ρ = 5, which suits these meshes. `--force` sets the force of each tracked point.
"""

import warnings
from functools import partial

from mpi4py import MPI

import numpy as np
import paper_example
from harness import Demo, Figures, Panel

import wgocp
from wgocp.analysis import convergence_table, errors

METHODS: dict[str, wgocp.WeakGalerkin | wgocp.InteriorPenalty] = {
    "WG": wgocp.WeakGalerkin(),
    "IP, ρ = 100": wgocp.InteriorPenalty(100),
    "IP, ρ = 5": wgocp.InteriorPenalty(5),
}
NORMS = {"max": r"L^\infty", "L2": "L^2", "H1": "H^1", "w": "w", "h": "h"}
PAPER = {  # From h = 1/2 to 1/64.
    "WG": {
        "max": [4.84e-1, 1.62e-1, 4.91e-2, 8.24e-3, 3.32e-3, 9.07e-4],
        "L2": [3.74e-1, 3.32e-2, 6.95e-3, 2.37e-3, 7.40e-4, 1.86e-4],
        "H1": [7.30e-1, 1.94e-1, 1.07e-1, 2.04e-2, 5.82e-3, 1.54e-3],
        "w": [5.54e-1, 3.02e-1, 3.69e-1, 1.06e-1, 2.93e-2, 7.77e-3],
    },
    "IP, ρ = 100": {
        "max": [3.46e-1, 1.46e-1, 1.41e-1, 5.73e-2, 2.16e-2, 6.71e-3],
        "L2": [2.07e-1, 8.57e-2, 4.65e-2, 1.78e-2, 5.86e-3, 1.70e-3],
        "H1": [5.45e-1, 2.55e-1, 1.67e-1, 7.18e-2, 2.81e-2, 9.13e-3],
        "h": [9.64e-1, 6.15e-1, 5.11e-1, 2.68e-1, 1.35e-1, 6.40e-2],
    },
}

demo = Demo(__file__, __doc__, force=paper_example.FORCE)
warnings.simplefilter("ignore", wgocp.AccuracyWarning)  # Coarse meshes are part of the study.
force = demo.options.force
exact = partial(paper_example.exact_state, force=force)
sizes = [2.0**-k for k in range(1, 1 + demo.choose(3, 4, 6))]
demo.say(f"The exact solution is our reconstruction, with a force of {force:g} at each point.")


def measure(solution: wgocp.Solution) -> dict[str, float]:
    """Return the relative errors, the whole multiplier over π, and the mean force of the points."""
    vertices = solution.multiplier.function_space.dofmap.index_map.size_local
    multiplier = MPI.COMM_WORLD.allreduce(solution.multiplier.x.array[:vertices].sum())
    shortfall = exact(paper_example.POINTS.T) - solution.evaluate(paper_example.POINTS)
    forces = {
        "multiplier/π": multiplier / np.pi,
        "force": force + paper_example.WEIGHT * shortfall.mean(),
    }
    return errors(solution, exact, relative=True) | forces


# Solve by each method on each mesh, and draw the finest weak Galerkin solution: Figure 1.
results: dict[str, list[dict[str, float]]] = {name: [] for name in METHODS}
for h in sizes:
    problem = paper_example.problem(round(8 / h), force)
    for name, method in METHODS.items():
        solution = wgocp.solve(problem, method=method, preconditioner="multigrid")
        results[name].append(measure(solution))
        if name == "WG" and h == sizes[-1]:
            wgocp.plot(solution, demo.path("_solution.png"))

# Table 2, one norm at a time. The multiplier should total −86π.
panels = []
for norm, symbol in NORMS.items():
    ours: dict[str, Figures] = {name: [row[norm] for row in results[name]] for name in METHODS}
    papers = {f"paper's {name}": of[norm][: len(sizes)] for name, of in PAPER.items() if norm in of}
    demo.say(f"Relative error in the {norm} norm", convergence_table(sizes, {**ours, **papers}))
    panels.append(Panel(f"Relative error in ${symbol}$", "$h$", sizes, ours, papers))
for name, (*_, finest) in results.items():
    demo.say(
        f"{name}: on the finest mesh the multiplier totals {finest['multiplier/π']:.3f}π "
        f"(exact: −86π), and the points exert {finest['force']:.3f} (exact: {force:g})."
    )

demo.save(results)
demo.plot(*panels[:3])
