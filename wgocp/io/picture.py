"""A picture of a solution: its state, its control and its contact set."""

import os
from pathlib import Path

from wgocp.io.scene import compose
from wgocp.parallel import on_root
from wgocp.solution import Solution


def plot(solution: Solution, path: str | os.PathLike) -> None:
    """Draw the state, the control and the contact set, with the tracked sets on them. Collective.

    A 3D solution is shown in its widest slice through the vertex where the bounds push hardest or,
    if they do not, where the state is largest. No display is needed.

    Args:
        solution: The solution, converged or not.
        path: The file, whose ending chooses the format: PNG, PDF, SVG or any other that Matplotlib
            writes.
    """
    scene = compose(solution)

    def write() -> None:
        from wgocp.io.figure import draw  # Matplotlib loads slowly, and only rank 0 needs it.

        draw(scene, Path(path))

    on_root(solution.state.function_space.mesh.comm, write)
