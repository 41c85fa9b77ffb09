r"""A flow under a speed limit.

A force $u$ is to stir a viscous fluid in a closed box into a rigid rotation $w_d$, which the walls
do not allow. The velocity $w$ and the pressure $p$ solve Stokes's equations,

$$
-\Delta w + \nabla p = u, \qquad \operatorname{div} w = 0 .
$$

We minimise $\frac12 \int |w - w_d|^2 + \frac{\beta}{2} \int |u|^2$, and the speed must stay below
one half. The weak form and its conditions are those of any DOLFINx script. A `FormProblem` adds the
cost and the limit to them.

The picture shows the speed, the pressure, the size of the force, and where the limit binds.
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx.mesh import create_rectangle, locate_entities_boundary
from ufl import div, dot, dx, grad, inner

import wgocp

mesh = create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [24, 24])
velocity = element("P", "triangle", 2, shape=(2,))
W = fem.functionspace(mesh, mixed_element([velocity, element("P", "triangle", 1)]))
y = fem.Function(W)
u = fem.Function(fem.functionspace(mesh, velocity))
w, p = ufl.split(y)
v, q = ufl.TestFunctions(W)
F = (inner(grad(w), grad(v)) - p * div(v) - q * div(w) - dot(u, v)) * dx

walls = locate_entities_boundary(mesh, 1, lambda x: np.full(x.shape[1], True))
corner = locate_entities_boundary(mesh, 0, lambda x: x[0] + x[1] > 1.999)
mesh.topology.create_connectivity(0, 2)
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(1), 0, corner), W.sub(1))]
for part in (W.sub(0).sub(0), W.sub(0).sub(1)):
    bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 1, walls), part))

rotation = ufl.perp(ufl.SpatialCoordinate(mesh))
cost = ((w - rotation) ** 2 + 1e-5 * u**2) / 2 * dx
limit = wgocp.Constraint(dot(w, w), upper=0.5**2, name="squared speed")
problem = wgocp.FormProblem(F, cost, state=y, controls={"force": u}, bcs=bcs, constraints=[limit])
solution = wgocp.solve(problem)

wgocp.plot(solution, "stokes.png")
speed = np.hypot(*solution.evaluate([[2 / 3, 0]])[0, :2])
if mesh.comm.rank == 0:
    print(solution)
    print(f"\nWhere the rotation has the speed 2/3, the fluid has {speed:.4f}.")

assert np.isclose(speed, 0.5)
