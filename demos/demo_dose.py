r"""A thermal dose, as a second component in time.

Two applicators heat a tumour for ten minutes. Tissue is harmed by how long it is how hot, and the
usual measure is the number of equivalent minutes at 43 °C. We take its rate to double with each
degree. So beside Pennes's equation for the temperature $T$, the state holds the dose $D$:

$$
\rho c\, \partial_t T - k \Delta T + w\,(T - 37) = u_1 g_1 + u_2 g_2, \qquad
\partial_t D = 2^{T - 43} / 60\,\text{s} .
$$

At the end, each point of the tumour must have a dose of 60 minutes, and no point of a nerve beside
it more than 5. Of all schedules that do this, we seek the one with the least $\int u_1^2 + u_2^2$.
The lower bound on the dose is not convex, so that minimum is a local one.

The picture shows the last temperature and the dose, where the limits bind in the tumour and the
nerve, the schedule, and the two doses against their limits.
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx.mesh import create_rectangle, locate_entities, meshtags
from ufl import dot, dx, grad

import wgocp

CAPACITY = 3.8e6
CONDUCTIVITY = 0.5
PERFUSION = 2e4

mesh = create_rectangle(MPI.COMM_WORLD, [[-0.03, -0.02], [0.03, 0.02]], [30, 20])
W = fem.functionspace(
    mesh, mixed_element([element("P", "triangle", 1), element("DG", "triangle", 0)])
)
y = fem.Function(W)
T, D = ufl.split(y)
v, q = ufl.TestFunctions(W)

# Each control is one number in each step: the peak of an applicator's power, in W/m³.
x = ufl.SpatialCoordinate(mesh)
powers = {"left": fem.Constant(mesh, 0.0), "right": fem.Constant(mesh, 0.0)}
heating = sum(
    power * ufl.exp(-((x[0] - centre) ** 2 + x[1] ** 2) / 0.007**2)
    for power, centre in zip(powers.values(), (-0.005, 0.003), strict=True)
)
F = (CONDUCTIVITY * dot(grad(T), grad(v)) + (PERFUSION * (T - 37) - heating) * v) * dx
F -= 2 ** (T - 43) / 60 * q * dx
mass = (CAPACITY * T * v + D * q) * dx

tumour = locate_entities(mesh, 2, lambda x: np.hypot(x[0], x[1]) < 0.0065)
nerve = locate_entities(mesh, 2, lambda x: np.hypot(x[0] - 0.012, x[1]) < 0.0045)
regions = [wgocp.Tagged(1, meshtags(mesh, 2, cells, 1)) for cells in (tumour, nerve)]
end = 600
problem = wgocp.FormProblem(
    F,
    sum((power / 1e6) ** 2 for power in powers.values()) * dx(mesh),
    state=y,
    controls=powers,
    constraints=[
        wgocp.Constraint(D, lower=60, on=regions[0], at=end, name="tumour"),
        wgocp.Constraint(D, upper=5, on=regions[1], at=end, name="nerve"),
        *(wgocp.Constraint(power, 0, 1e6, name=f"{name} power") for name, power in powers.items()),
    ],
    time=wgocp.Time(end, steps=8, initial=ufl.as_vector([37.0, 0.0])),
    mass=mass,
)
solution = wgocp.solve(problem)
wgocp.plot(solution, "dose.png")

doses = [solution.constraints[name]["value"] for name in ("tumour", "nerve")]
if mesh.comm.rank == 0:
    print(f"The tumour gets at least {doses[0]:.2f} minutes, and the nerve at most {doses[1]:.2f}.")
    for name, schedule in solution.controls.items():
        print(f"{name:5} in kW/m³:", *(f"{power / 1e3:4.0f}" for power in schedule))

assert np.allclose(doses, [60, 5])
