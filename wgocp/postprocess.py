"""From the solver's last iterate to a `Solution`, with the checks that need one."""

import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from wgocp.discretization.bounds import overshoot
from wgocp.discretization.discrete import DiscreteProblem
from wgocp.discretization.fields import Fields
from wgocp.discretization.spaces import assign
from wgocp.discretization.steering import check_steering
from wgocp.problem.problems import Problem
from wgocp.solution import Solution
from wgocp.solvers.linalg import largest, total
from wgocp.solvers.minimise import Outcome
from wgocp.solvers.program import Step

_KINKED = 0.01  # Below this ratio of stabiliser to control, the state follows its control.
_FAR = 0.1  # An overshoot of this fraction of the state draws a warning.


class Postprocessor:
    """Makes the solutions of one discrete problem. All methods are collective."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self._discrete, self._fields = discrete, Fields(discrete)

    def solution(
        self, problem: Problem, beta: float, outcome: Outcome, history: list[Step], started: float
    ) -> Solution:
        """Describe the outcome of a solve for the price β, which began at the time `started`.

        Raises:
            InfeasibleError: If it shows that no control within its bounds meets those of the state.
        """
        discrete, fields, point = self._discrete, self._fields, outcome.point
        spaces, program, x = discrete.spaces, point.program, point.x
        inside = ~discrete.boundary.fixed[: spaces.owned]
        multiplier = -beta * point.multipliers[program.unknowns] * inside
        contact = program.sides(program.values(x))[program.unknowns] * inside
        contact = np.where(program.fixed & (multiplier > 0), -1, contact)
        costs = discrete.costs(x, beta)
        excess = overshoot(spaces, problem.bounds, assign(fem.Function(spaces.V), x).x.array)

        notes = []
        if discrete.bounds_control and costs.get("stabilizer", np.inf) > _KINKED * costs["control"]:
            notes += check_steering(discrete, x, -multiplier)
        if outcome.failure is None and excess > _FAR * largest(spaces.comm, abs(x)):
            notes.append(
                f"The state passes a bound by {excess:.3g} between vertices. Refine the mesh."
            )
        return Solution(
            problem=problem,
            state=fields.state(x),
            control=fields.control(x),
            piecewise_control=fields.piecewise_control(x),
            multiplier=fields.at_vertices(multiplier, "multiplier"),
            contact=fields.at_vertices(contact, "contact"),
            cost=sum(costs.values()),
            costs=costs,
            converged=outcome.failure is None,
            kkt_residual=float(outcome.residual),
            overshoot=excess,
            unknowns=spaces.V.dofmap.index_map.size_global,
            active=int(total(spaces.comm, contact != 0)),
            active_controls=int(total(spaces.comm, point.sides[program.unknowns.stop :] != 0)),
            history=tuple(history),
            seconds=spaces.comm.allreduce(time.perf_counter() - started, op=MPI.MAX),
            warnings=(*discrete.effort.notes, *notes),
        )
