"""The paper's Table 1: the error of a simply supported plate, and the same study on a cube.

On Ω = (−½, ½)ᵈ, the function u = 10 ∏ cos πxᵢ has u = Δu = 0 on the boundary and Δ²u = d²π⁴u.
The weak Galerkin solution is compared with the P2 interpolant of u, in the method's energy norm.
"""

import warnings

from mpi4py import MPI  # noqa: F401

import numpy as np
import numpy.typing as npt
from harness import Demo, Panel

import wgocp
from wgocp.analysis import convergence_table, errors

PAPER = {8: 11.6, 16: 3.78, 32: 1.27, 64: 0.438, 128: 0.153, 256: 0.0536}


def error(dim: int, n: int) -> float:
    """Solve on a grid of n cells a side, and return ‖u_I − u_h‖_w."""

    def exact(x: npt.NDArray) -> npt.NDArray:
        return 10 * np.cos(np.pi * x[:dim]).prod(axis=0)

    grid = wgocp.rectangle if dim == 2 else wgocp.box
    mesh = grid([[-0.5] * dim, [0.5] * dim], [n] * dim)
    plate = wgocp.BiharmonicProblem(mesh, load=lambda x: dim**2 * np.pi**4 * exact(x))
    return errors(wgocp.solve(plate), exact, interpolant=True)["w"]


demo = Demo(__file__, __doc__)
warnings.simplefilter("ignore", wgocp.AccuracyWarning)  # Coarse meshes are part of the study.

# The square. The method as the paper states it has order 2 here, where the paper prints 1.5.
squares = list(PAPER)[: demo.choose(2, 5, 6)]
on_square, papers = [error(2, n) for n in squares], [PAPER[n] for n in squares]
h_square = [1 / n for n in squares]
demo.say("Square", convergence_table(h_square, {"ours": on_square, "paper": papers}))

# The cube, which the paper does not try.
cubes = demo.choose([2, 4], [4, 8, 16], [4, 8, 16, 32])
on_cube, h_cube = [error(3, n) for n in cubes], [1 / n for n in cubes]
demo.say("Cube", convergence_table(h_cube, {"ours": on_cube}))

demo.save({"square": on_square, "cube": on_cube})
demo.plot(
    Panel(r"Square: $\|u_I - u_h\|_w$", "$h$", h_square, {"wgocp": on_square}, {"paper": papers}),
    Panel(r"Cube: $\|u_I - u_h\|_w$", "$h$", h_cube, {"wgocp": on_cube}),
)
