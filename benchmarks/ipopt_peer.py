"""Maurer and Mittelmann's boundary problems by second-order finite differences and Ipopt."""

import casadi
import numpy as np
import scipy.sparse


def solve_by_ipopt(n: int, beta: float) -> tuple[float, int]:
    """Return the cost of Boundary 1 or 2 on a grid of n × n squares, and Ipopt's iterations.

    The unknowns are the nodal values, of which those on the boundary are the control. The equation
    is the five-point formula, and the integrals are by the trapezoidal rule. The problem is stated
    by sparse matrices, so that CasADi spends no time on expression graphs.
    """
    t, line = np.linspace(0, 1, n + 1), np.r_[0.5, np.ones(n - 1), 0.5] / n
    target = (3 + 5 * np.outer(t * (t - 1), t * (t - 1))).ravel()
    areas, on_edge = (
        np.outer(line, line).ravel(),
        np.pad(np.zeros((n - 1,) * 2), 1, constant_values=1).ravel(),
    )
    second = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[0, 1, 2], shape=(n - 1, n + 1))
    inner = scipy.sparse.eye_array(n - 1, n + 1, k=1)
    laplacian = scipy.sparse.kron(second, inner) + scipy.sparse.kron(inner, second)

    y = casadi.MX.sym("y", len(target))
    cost = (casadi.dot(areas, (y - target) ** 2) + beta / n * casadi.dot(on_edge, y**2)) / 2
    equation = casadi.mtimes(casadi.DM(scipy.sparse.csc_matrix(laplacian)), y)
    options = {"print_level": 0, "sb": "yes", "hessian_constant": "yes", "jac_c_constant": "yes"}
    options["mehrotra_algorithm"] = "yes"
    solver = casadi.nlpsol(
        "peer", "ipopt", {"x": y, "f": cost, "g": equation}, {"print_time": False, "ipopt": options}
    )
    result = solver(x0=3, lbx=np.where(on_edge, 0, -np.inf), ubx=3.5, lbg=20 / n**2, ubg=20 / n**2)
    if not solver.stats()["success"]:
        raise RuntimeError(solver.stats()["return_status"])
    return float(result["f"]), solver.stats()["iter_count"]
