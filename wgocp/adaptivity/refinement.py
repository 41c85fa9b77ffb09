"""The next mesh and the next time steps, on which an error is to fall. All is collective."""

import math
from dataclasses import replace

import numpy as np
import numpy.typing as npt

from wgocp.adaptivity import choice
from wgocp.adaptivity.marking import halvings
from wgocp.adaptivity.pinning import pin, pressing_points
from wgocp.core.arrays import global_sum
from wgocp.driver import Outcome
from wgocp.fem.model import Model
from wgocp.meshes.adapted import Descent, adapt
from wgocp.meshes.domain import Domain
from wgocp.meshes.ghosts import GhostedDomain
from wgocp.problem.problems import ControlProblem, Problem
from wgocp.problem.time import MAX_STEPS

_FEWEST_CELLS = {2: 64, 3: 160}  # On fewer, the estimates can miss the whole solution.
_FEWEST_FACETS = 32  # On fewer, two degrees can both miss a peak of a wall's control.
_RATE = 2  # The order in h that is expected of the cells with most error, which are seldom smooth.
_LEAST_GROWTH = 1.1  # Under a limit, a mesh that cannot grow by this factor is the last.
_RETRY = 0.9  # A mesh that came out too large is planned again, for this part of the room left.
_MOST_PARTS = 4  # One level cuts a step into so many at most.


class NoRefinement(Exception):
    """Refinement cannot go on. The message says why."""


def fine_enough(domain: Domain, degree: int, max_unknowns: int) -> Domain:
    """Refine a mesh of very few cells all over."""
    dim = domain.mesh.topology.dim
    while domain.mesh.topology.index_map(dim).size_global < _FEWEST_CELLS[dim]:
        ghosted = GhostedDomain(domain)
        times = np.full(ghosted.domain.mesh.topology.index_map(dim).size_local, dim)
        finer = adapt(ghosted, times)[0]
        if not choice.fits(finer.mesh, degree, max_unknowns):
            break
        domain = finer
    return domain


def wall_halvings(model: Model) -> npt.NDArray:
    """Return how often to bisect each owned cell, so that fields on walls have enough facets."""
    spaces = model.spaces
    times = np.zeros(spaces.owned_cells, int)
    for each in model.controls.actuators:
        if each.control.kind != "region" and not each.control.uniform:
            cells = np.unique(each.samples.cells)
            lack = _FEWEST_FACETS / spaces.comm.allreduce(len(cells))
            needed = spaces.dim * math.ceil(math.log2(lack) / (spaces.dim - 1))
            times[cells] = np.maximum(times[cells], needed)
    return times


def refined(
    last: Outcome, error: float, goal: float, max_unknowns: int, all_over: bool
) -> tuple[Problem, Descent]:
    """Return a problem whose error should fall to a goal, or as far as the limit allows.

    In time, the mesh and the steps each get half of the goal's square. With `all_over`, every
    cell and every step is cut too.

    Raises:
        NoRefinement: If there is no room.
    """
    problem = last.model.problem
    spaces = last.model.spaces
    if not isinstance(problem, ControlProblem) or problem.time is None:
        domain, descent = _finer_mesh(last, error / goal, max_unknowns, 1, all_over)
        return replace(problem, mesh=domain), descent

    assert last.estimate is not None
    share = goal / math.sqrt(2)
    of_state, of_control = last.estimate.of_steps
    of_mesh = math.sqrt(max(global_sum(spaces.comm, row) for row in last.estimate.indicators))
    needed = max(math.sqrt(of_state / share), of_control / share, 1 + all_over)
    parts = min(math.ceil(needed), _MOST_PARTS)
    room = min(max_unknowns // spaces.unknowns, MAX_STEPS // 2) // problem.time.steps
    steps = problem.time.steps * max(min(parts, room), 1)
    has_more_steps = steps > problem.time.steps
    problem = replace(problem, time=replace(problem.time, steps=steps))
    if parts > 1 and not has_more_steps:
        raise NoRefinement(f"max_unknowns is {max_unknowns:,}, for all steps together")
    if has_more_steps and ((of_mesh <= share and not all_over) or room <= parts):
        return problem, Descent.of_itself(spaces.mesh)
    reduction = max(of_mesh / share, _LEAST_GROWTH)
    domain, descent = _finer_mesh(last, reduction, max_unknowns, steps, all_over)
    return replace(problem, mesh=domain), descent


def _finer_mesh(
    last: Outcome, reduction: float, max_unknowns: int, steps: int, all_over: bool
) -> tuple[Domain, Descent]:
    """Return a mesh on which the error falls by a factor, or as far as the limit allows."""
    spaces = last.model.spaces
    limit = choice.most_unknowns(spaces.mesh, spaces.degree, max_unknowns // steps)
    assert last.estimate is not None
    shares = last.estimate.indicators.sum(axis=0)
    rate = min(_RATE, spaces.control_basis.degree + 1)
    order = 1 + 2 * rate / spaces.dim  # A cell's squared error is its volume times h^(2 rate).
    cells = spaces.comm.allreduce(spaces.owned_cells)
    growth = limit / spaces.unknowns
    while growth >= _LEAST_GROWTH:
        times = halvings(spaces.comm, shares, order, reduction, growth * cells)
        if all_over and growth >= 2 ** (spaces.dim + 1):
            times = np.maximum(times, spaces.dim)
        if growth >= 2**spaces.dim:
            times = np.maximum(times, wall_halvings(last.model))
        finer = adapt(spaces.ghosted, times)
        count = choice.unknowns(finer[0].mesh, spaces.degree)
        if count <= limit:
            pin(finer[0], pressing_points(last))
            return finer
        # The cells around those that were marked have taken more than was left for them.
        planned = spaces.comm.allreduce(float((2.0**times).sum())) / cells
        room = limit - spaces.unknowns
        taken = count - spaces.unknowns
        growth = 1 + _RETRY * (min(planned, growth) - 1) * room / taken
    if limit == max_unknowns // steps:
        raise NoRefinement(f"max_unknowns is {max_unknowns:,}")
    raise NoRefinement("more would not fit in memory")
