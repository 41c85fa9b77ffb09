r"""A heated part with a limit on its stress.

A stainless sheet of 200 by 100 mm lies freely in air. A heating foil, which can give up to 20 kW/m²
anywhere, is to bring a disc on it to 450 K with little power. The hot disc expands against the
colder steel around it, and the stress of von Mises must stay below 50 MPa.

The state is the temperature $T$ and the displacement $d$ together. With the thickness $s$,

$$
-s k \Delta T + h\,(T - T_0) = u, \qquad \operatorname{div} \sigma = 0, \qquad
\sigma = C \left( \varepsilon(d) - \alpha\,(T - T_0)\, I \right)
$$

in plane stress. All is in SI units, and nothing needs scaling. The stress is linear in each cell,
so its limit at the nodes holds between them too.

The picture shows that the foil warms the long edges too, where the stress is greatest.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx.mesh import create_rectangle, locate_entities_boundary
from ufl import dot, dx, grad, inner, tr

import wgocp

THICKNESS = 1e-3
CONDUCTIVITY = 15.0
TRANSFER = 25.0
AMBIENT = 293.0
YOUNG = 200e9
POISSON = 0.3
EXPANSION = 16e-6
LIMIT = 50e6

mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.2, 0.1]], [32, 16])
parts = [element("P", "triangle", 1), element("P", "triangle", 2, shape=(2,))]
W = fem.functionspace(mesh, mixed_element(parts))
y = fem.Function(W)
u = fem.Function(fem.functionspace(mesh, ("DG", 0)))
T, d = ufl.split(y)
theta, v = ufl.TestFunctions(W)

identity = ufl.Identity(2)
strain = ufl.sym(grad(d)) - EXPANSION * (T - AMBIENT) * identity
stress = YOUNG / (1 - POISSON**2) * ((1 - POISSON) * strain + POISSON * tr(strain) * identity)
heat = THICKNESS * CONDUCTIVITY * dot(grad(T), grad(theta)) + (TRANSFER * (T - AMBIENT) - u) * theta
F = (heat + inner(stress, grad(v))) * dx

# Two corners keep the plate from sliding and turning, and bear no load.
left, right = (
    locate_entities_boundary(mesh, 0, lambda x, end=end: np.hypot(x[0] - end, x[1]) < 1e-9)
    for end in (0, 0.2)
)
mesh.topology.create_connectivity(0, 2)
held = [(W.sub(1).sub(0), left), (W.sub(1).sub(1), left), (W.sub(1).sub(1), right)]
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 0, corner), V) for V, corner in held]

# The square is smooth where the stress vanishes, which the stress itself is not.
squared_stress = 1.5 * inner(stress, stress) - 0.5 * tr(stress) ** 2
foil = wgocp.Constraint(u, lower=0, upper=20e3, name="foil")
problem = wgocp.FormProblem(
    F,
    1e-6 / 2 * u**2 * dx,
    state=y,
    controls={"foil": u},
    bcs=bcs,
    tracking=[wgocp.Tracking(wgocp.Disc([0.11, 0.05], 0.02), target=450, name="disc", of=T)],
    constraints=[foil, wgocp.Constraint(squared_stress, upper=LIMIT**2, name="squared stress")],
)
limited = wgocp.solve(problem)
wgocp.plot(limited, "thermal_stress.png")

# Without the limit, the same foil would strain the sheet more.
unlimited = wgocp.solve(replace(problem, constraints=[foil]))
peaks = []
for title, solution in (("With the limit", limited), ("Without it", unlimited)):
    applied = wgocp.simulate(problem, solution.controls)
    peaks.append(np.sqrt(applied.constraints["squared stress"]["value"]))
    centre = applied.evaluate([[0.11, 0.05]])[0, 0]
    if mesh.comm.rank == 0:
        print(f"{title:15} {centre:.1f} K at the centre, and up to {peaks[-1] / 1e6:.1f} MPa")

assert np.isclose(peaks[0], LIMIT, rtol=1e-6) and peaks[1] > 1.2 * LIMIT
