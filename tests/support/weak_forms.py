"""Problems stated by their own weak forms, most of them with known solutions."""

from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner, pi, sin

import wgocp


class Known(NamedTuple):
    problem: wgocp.FormProblem
    cost: float
    state: object = None
    control: object = None


def square(n, cell="triangle", low=0.0, comm=MPI.COMM_WORLD):
    return mesh.create_rectangle(comm, [[low, low], [1, 1]], [n, n], mesh.CellType[cell])


def boundary(msh):
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    return mesh.exterior_facet_indices(msh.topology)


def held(V, facets=None, value=None):
    """A Dirichlet condition on a space or a subspace, by default zero on all of the boundary."""
    facets = boundary(V.mesh) if facets is None else facets
    dim = V.mesh.topology.dim - 1
    is_part = len(V.component()) > 0
    g = fem.Function(V.collapse()[0] if is_part else V)
    if value is not None:
        g.interpolate(value)
    dofs = fem.locate_dofs_topological((V, g.function_space) if is_part else V, dim, facets)
    return fem.dirichletbc(g, dofs, V) if is_part else fem.dirichletbc(g, dofs)


def total(form):
    comm = form.ufl_domain().ufl_cargo().comm
    return comm.allreduce(fem.assemble_scalar(wgocp.core.jit.compile_form(form, comm)))


def distance(a, b):
    return np.sqrt(total(inner(a - b, a - b) * dx(degree=8)))


class Poisson:
    """The pieces of −Δy = u, with y = 0 on the boundary."""

    def __init__(self, msh=None, state=("P", 2), control=None):
        self.mesh = msh = square(8) if msh is None else msh
        self.V = fem.functionspace(msh, state)
        self.y = fem.Function(self.V)
        self.v = ufl.TestFunction(self.V)
        self.u = fem.Function(fem.functionspace(msh, control or ("DG", 0, *state[2:])))
        self.x = ufl.SpatialCoordinate(msh)
        self.laplace = inner(grad(self.y), grad(self.v)) * dx
        self.F = self.laplace - inner(self.u, self.v) * dx

    @cached_property
    def bcs(self):
        return [held(self.V)]

    def number(self, value):
        return fem.Constant(self.mesh, np.array(value, float))

    def effort(self, beta=1e-3):
        return self.number(beta) / 2 * inner(self.u, self.u) * dx

    def cost(self, target=1.0, beta=1e-3):
        target = self.number(target) if isinstance(target, float) else target
        return (self.y - target) ** 2 / 2 * dx + self.effort(beta)

    def problem(self, F=None, cost=None, **more):
        given = {"state": self.y, "controls": {"u": self.u}} | more
        if "bcs" not in given:
            given["bcs"] = self.bcs
        return wgocp.FormProblem(
            self.F if F is None else F, self.cost() if cost is None else cost, **given
        )


def _smooth_step(s):
    return (35 * s - 35 * s**3 + 21 * s**5 - 5 * s**7) / 16


def vortex(msh, beta):
    """A swirl that is at the speed 1 in a ring, its force, and the target that makes it optimal."""
    x = ufl.SpatialCoordinate(msh)
    r = ufl.variable(ufl.sqrt(dot(x, x) + 1e-30))

    def bent(V):
        return ufl.diff(ufl.diff(V, r), r) + ufl.diff(V, r) / r - V / r**2

    def rings(inner_ring, middle, outer):
        beyond = ufl.conditional(r < 1, outer, 0)
        speed = ufl.conditional(r < 1 / 3, inner_ring, ufl.conditional(r < 2 / 3, middle, beyond))
        return speed / r * ufl.as_vector([-x[1], x[0]])

    pieces = [_smooth_step(3 * r), r / r, (1 - _smooth_step(6 * r - 5)) / 2]
    targets = [V + beta * bent(bent(V)) + ring for V, ring in zip(pieces, (0, 1, 0), strict=True)]
    return rings(*pieces), rings(*(-bent(V) for V in pieces)), rings(*targets)


class Flow:
    """Stokes's equations in Taylor–Hood elements, with walls all round and a force."""

    def __init__(self, msh):
        cell = msh.basix_cell()
        velocity = basix.ufl.element("P", cell, 2, shape=(2,))
        self.W = W = fem.functionspace(
            msh, basix.ufl.mixed_element([velocity, basix.ufl.element("P", cell, 1)])
        )
        self.y = fem.Function(W)
        self.u = fem.Function(fem.functionspace(msh, velocity))
        self.w, self.p = w, p = ufl.split(self.y)
        self.v, self.q = v, q = ufl.TestFunctions(W)
        self.F = (inner(grad(w), grad(v)) - p * div(v) - q * div(w) - dot(self.u, v)) * dx
        corner = mesh.locate_entities(msh, 0, lambda x: np.isclose(x[0], 1) & np.isclose(x[1], 1))
        msh.topology.create_connectivity(0, 2)
        self.walls = held(W.sub(0))
        self.level = fem.dirichletbc(
            0.0, fem.locate_dofs_topological(W.sub(1), 0, corner), W.sub(1)
        )

    def problem(self, target, beta, **more):
        cost = ((self.w - target) ** 2 + beta * self.u**2) / 2 * dx(degree=8)
        given = {"state": self.y, "controls": {"force": self.u}, "bcs": [self.walls, self.level]}
        return wgocp.FormProblem(self.F, cost, **given | more)


def stokes_with_speed_limit(n):
    flow = Flow(square(n, low=-1.0))
    velocity, force, target = vortex(flow.W.mesh, 1e-6)
    limit = wgocp.Constraint(dot(flow.w, flow.w), upper=1, name="speed")
    return Known(flow.problem(target, 1e-6, constraints=limit), 0.52619301, velocity, force)


def stokes_without_bounds(n):
    flow = Flow(square(n))
    x = ufl.SpatialCoordinate(flow.W.mesh)
    psi = 10 * np.prod([(1 - ufl.cos(0.8 * pi * x[i])) * (1 - x[i]) ** 2 for i in range(2)])
    return Known(flow.problem(ufl.as_vector([psi.dx(1), -psi.dx(0)]), 1e-5), 0.00529402)


def elasticity_with_limit(n, lame=1.0):
    own = Poisson(square(n, low=-1.0), ("P", 2, (2,)), ("P", 2, (2,)))
    y, v, u = own.y, own.v, own.u
    stress = 2 * ufl.sym(grad(y)) + own.number(lame) * div(y) * ufl.Identity(2)
    displacement, force, target = vortex(own.mesh, 1e-6)
    cost = ((y - target) ** 2 + 1e-6 * u**2) / 2 * dx(degree=8)
    F = (inner(stress, grad(v)) - dot(u, v)) * dx
    problem = own.problem(F, cost, constraints=wgocp.Constraint(dot(y, y), upper=1))
    return Known(problem, 0.52619301, displacement, force)


def control_in_a_coefficient(n, cell="triangle"):
    own = Poisson(square(n, cell), control=("DG", 1))
    y, v, u, x = own.y, own.v, own.u, own.x
    m = sin(pi * x[0]) * sin(pi * x[1])
    best = ufl.min_value(ufl.max_value(4 * m**2, 1), 3)
    F = own.laplace + (u * y - (2 * pi**2 + best) * m) * v * dx(degree=8)
    cost = ((y - m + (2 * pi**2 + best) * 0.04 * m) ** 2 + 0.01 * u**2) / 2 * dx(degree=8)
    return Known(own.problem(F, cost, constraints=wgocp.Constraint(u, 1, 3)), 0.1086033, m, best)


def radiating_end(cells, steps):
    """Mittelmann's example 5.1. The control is one number in each step."""
    length = np.pi / 4
    own = Poisson(mesh.create_interval(MPI.COMM_WORLD, cells, [0, length]))
    msh, y, v = own.mesh, own.y, own.v
    right = mesh.locate_entities_boundary(msh, 0, lambda x: x[0] > length / 2)
    end = ufl.ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 0, right, 1))
    t = wgocp.Clock(msh)
    u = own.number(0)
    low, high = np.exp([1 / 3, 2 / 3])
    best = ufl.min_value(ufl.max_value((ufl.exp(t) - low) / (high - low), 0), 1)
    F = own.laplace + (y + y * abs(y) ** 3 - u - ufl.exp(-4 * t) / 4 + best) * v * end
    cost = (((high - low) * u**2 / 2 + low * u) / np.sqrt(2) - ufl.exp(-2 * t) * y) * end
    problem = own.problem(
        F,
        cost,
        controls={"u": u},
        bcs=[],
        constraints=wgocp.Constraint(u, 0, 1),
        tracking=wgocp.Tracking("all", lambda x: (np.e + 1 / np.e) * np.cos(x[0]), at=1),
        time=wgocp.Time(1, steps, initial=lambda x: np.cos(x[0])),
        mass=y * v * dx,
    )
    return Known(
        problem,
        2.7197988,
        ufl.cos(own.x[0]) / np.e,
        lambda t: np.clip((np.exp(t) - low) / (high - low), 0, 1),
    )


def curved_disc(n, radius):
    """Triangles of degree 2 in 2n rings, of which the n-th ends at half the radius."""
    comm = MPI.COMM_WORLD
    flat = mesh.create_rectangle(
        MPI.COMM_SELF, [[-1, -1], [1, 1]], [4 * n, 4 * n], diagonal=mesh.DiagonalType.crossed
    )
    nodes = fem.functionspace(flat, ("P", 2))
    x = nodes.tabulate_dof_coordinates()[:, :2]
    x = radius * x * (abs(x).max(axis=1) / np.maximum(np.hypot(*x.T), 1e-300))[:, None]
    own = slice(None if comm.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    return mesh.create_mesh(comm, nodes.dofmap.list[own].astype(np.int64), domain, x[own])
