"""Time to accuracy on Maurer and Mittelmann's problems: `python benchmarks/ipopt.py`.

Each solver gets the coarsest grid from which on its cost stays within 3e-4 of the reference, and
its best of five runs there, from making the grid to the solution, on one rank and one thread.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import numpy as np
import scipy.sparse
from cases import semilinear, square

import wgocp

ACCURACY = 3e-4
ROD_TIME = 1.58
SIZES = sorted({2 * round(2 ** (k / 6)) for k in range(6, 43)})


def by_wgocp(n: int, beta: float, graded: bool = False) -> float:
    """Return the cost on n × n squares, perhaps at Chebyshev's points, which crowd at the walls."""
    grid = square(n)
    if graded:
        grid.mesh.geometry.x[:] = np.sin(np.pi / 2 * grid.mesh.geometry.x) ** 2
    problem = wgocp.ControlProblem(
        grid,
        beta=beta,
        tracking=wgocp.Tracking("all", lambda x: 3 + 5 * x[0] * (x[0] - 1) * x[1] * (x[1] - 1)),
        bounds=wgocp.Bounds(upper=3.5),
        equation=wgocp.Equation(source=20),
        controls=wgocp.Control(dirichlet="all", lower=0, upper=10),
    )
    return wgocp.solve(problem).cost


def five_point_formula(n: int) -> casadi.DM:
    """Return −h² Δ, from all nodes to the inner ones."""
    second = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[0, 1, 2], shape=(n - 1, n + 1))
    inner = scipy.sparse.eye_array(n - 1, n + 1, k=1)
    laplacian = scipy.sparse.kron(second, inner) + scipy.sparse.kron(inner, second)
    return casadi.DM(scipy.sparse.csc_matrix(laplacian))


def semilinear_by_ipopt(n: int) -> float:
    """Return the cost of Distributed 1 likewise, with a control at each inner node.

    On the boundary the state is zero and the control at its least, which the rule counts too.
    """
    t = np.linspace(0, 1, n + 1)
    line = np.r_[0.5, np.ones(n - 1), 0.5] / n
    target = 1 + 2 * np.add.outer(t * (t - 1), t * (t - 1))
    areas = np.outer(line, line)
    inner = np.pad(np.ones((n - 1, n - 1), bool), 1)
    on_edge = (areas * (target**2 + 1e-3 * 1.5**2))[~inner].sum()
    y, u = (casadi.MX.sym(name, (n - 1) ** 2) for name in "yu")
    cost = (on_edge + (casadi.sumsqr(y - target[inner]) + 1e-3 * casadi.sumsqr(u)) / n**2) / 2
    laplacian = five_point_formula(n)[:, np.flatnonzero(inner).tolist()]
    equation = casadi.mtimes(laplacian, y) + (y**3 - y - u) / n**2
    options = {"print_level": 0, "sb": "yes", "mehrotra_algorithm": "yes"}
    program = {"x": casadi.vertcat(y, u), "f": cost, "g": equation}
    solver = casadi.nlpsol("peer", "ipopt", program, {"print_time": False, "ipopt": options})
    start, lower, upper = np.repeat([[0.1, 3], [-np.inf, 1.5], [0.185, 4.5]], y.numel(), axis=1)
    result = solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=0)
    if not solver.stats()["success"]:
        raise RuntimeError(solver.stats()["return_status"])
    return float(result["f"])


def radiating_by_wgocp(n: int, steps: int) -> float:
    """Return the cost of heating a rod by the flux u − y² at its end, as a strip of n cells."""
    strip = wgocp.rectangle([[0, 0], [1, 1 / n]], [n, 1])

    def end(x: np.ndarray) -> np.ndarray:
        return x[0] > 1 - 1e-9

    problem = wgocp.ControlProblem(
        strip,
        beta=1e-3 * n,
        tracking=wgocp.Tracking("all", lambda x: (1 - x[0] ** 2) / 2, n, at=ROD_TIME),
        boundary=[wgocp.Neumann("all", 0), wgocp.Neumann(end, -(wgocp.State(strip) ** 2))],
        controls=wgocp.Control(flux=end, uniform=True, lower=-1, upper=1),
        time=wgocp.Time(ROD_TIME, steps),
    )
    return wgocp.solve(problem).cost


def radiating_by_ipopt(n: int, steps: int) -> float:
    """Return that cost by finite differences, with Crank and Nicolson's steps."""
    y = casadi.MX.sym("y", n + 1, steps)
    u = casadi.MX.sym("u", 1, steps)
    before = casadi.horzcat(casadi.DM.zeros(n + 1), y[:, :-1])
    middle = (y + before) / 2
    fluxes = casadi.vertcat(
        casadi.DM.zeros(1, steps), n * casadi.diff(middle, 1, 0), u - middle[-1, :] ** 2
    )
    lengths = np.r_[0.5, np.ones(n - 1), 0.5] / n
    stored = casadi.mtimes(casadi.diag(lengths), y - before)
    equation = stored - ROD_TIME / steps * casadi.diff(fluxes, 1, 0)
    misfit = y[:, -1] - (1 - np.linspace(0, 1, n + 1) ** 2) / 2
    cost = (casadi.dot(lengths, misfit**2) + 1e-3 * ROD_TIME / steps * casadi.sumsqr(u)) / 2
    program = {"x": casadi.veccat(y, u), "f": cost, "g": casadi.vec(equation)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("peer", "ipopt", program, options)
    upper = np.r_[np.full(y.numel(), np.inf), np.ones(steps)]
    result = solver(lbx=-upper, ubx=upper, lbg=0, ubg=0)
    if not solver.stats()["success"]:
        raise RuntimeError(solver.stats()["return_status"])
    return float(result["f"])


def semilinear_by_wgocp(n: int, **options: Any) -> float:
    """Return that cost on n × n squares."""
    return wgocp.solve(semilinear(n), **options).cost


def by_ipopt(n: int, beta: float) -> float:
    """Return the cost of Boundary 1 or 2 on a grid of n × n squares, by finite differences.

    The unknowns are the nodal values, of which those on the boundary are the control. The equation
    is the five-point formula, and the integrals are by the trapezoidal rule. The problem is stated
    by sparse matrices, so that CasADi spends no time on expression graphs.
    """
    t = np.linspace(0, 1, n + 1)
    line = np.r_[0.5, np.ones(n - 1), 0.5] / n
    target = (3 + 5 * np.outer(t * (t - 1), t * (t - 1))).ravel()
    areas = np.outer(line, line).ravel()
    on_edge = np.pad(np.zeros((n - 1,) * 2), 1, constant_values=1).ravel()

    y = casadi.MX.sym("y", len(target))
    cost = (casadi.dot(areas, (y - target) ** 2) + beta / n * casadi.dot(on_edge, y**2)) / 2
    equation = casadi.mtimes(five_point_formula(n), y)
    options = {"print_level": 0, "sb": "yes", "hessian_constant": "yes", "jac_c_constant": "yes"}
    options["mehrotra_algorithm"] = "yes"
    solver = casadi.nlpsol(
        "peer", "ipopt", {"x": y, "f": cost, "g": equation}, {"print_time": False, "ipopt": options}
    )
    result = solver(x0=3, lbx=np.where(on_edge, 0, -np.inf), ubx=3.5, lbg=20 / n**2, ubg=20 / n**2)
    if not solver.stats()["success"]:
        raise RuntimeError(solver.stats()["return_status"])
    return float(result["f"])


def time_to_accuracy(solve: Callable[[int], float], reference: float) -> tuple[int, float, float]:
    """Return the grid, its error and its seconds. Two finer ones must confirm it is no fluke."""
    errors: list[float] = []
    for n in SIZES:
        errors.append(abs(solve(n) / reference - 1))
        if len(errors) >= 3 and max(errors[-3:]) <= ACCURACY:
            break
    else:
        raise RuntimeError("no grid is fine enough")
    n = SIZES[len(errors) - 3]
    seconds = []
    for _ in range(5):
        started = time.perf_counter()
        solve(n)
        seconds.append(time.perf_counter() - started)
    return n, errors[-3], min(seconds)


def boundary_solvers(beta: float) -> dict[str, Callable[[int], float]]:
    """Return the solvers of Boundary 1 or 2, with the peer first."""
    solvers = {
        "Ipopt": by_ipopt,
        "wgocp": by_wgocp,
        "wgocp, graded": partial(by_wgocp, graded=True),
    }
    return {label: partial(solver, beta=beta) for label, solver in solvers.items()}


PROBLEMS = {
    "Boundary 1": (0.20506, boundary_solvers(0.01)),
    "Boundary 2": (0.10423, boundary_solvers(0.0)),
    "Distributed 1": (
        0.066744,
        {
            "Ipopt": semilinear_by_ipopt,
            "wgocp": semilinear_by_wgocp,
            "wgocp, state–adjoint of degree 3": partial(
                semilinear_by_wgocp, method=wgocp.StateAdjoint(degree=3)
            ),
        },
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", wgocp.AccuracyWarning)
    print("| Problem | Solver | n | Error | Seconds | Times as fast |\n" + "|---" * 6 + "|")
    for name in sys.argv[1:] or PROBLEMS:
        (reference, solvers) = PROBLEMS[name]
        peer = None
        for label, solver in solvers.items():
            n, error, seconds = time_to_accuracy(solver, reference)
            peer = peer or seconds
            print(
                f"| {name} | {label} | {n} | {error:.1e} | {seconds:.3g} | {peer / seconds:.3g} |"
            )
