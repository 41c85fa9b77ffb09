"""Reading a problem file: the mesh, the problem, the solver's options and the probes."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from wgocp.adaptivity.loop import check_accuracy
from wgocp.core.errors import warn
from wgocp.core.parallel import on_root
from wgocp.geometry.locate import locate_points
from wgocp.io.problem_file.entry import Entry
from wgocp.io.problem_file.statement import Statement, time_keys
from wgocp.io.results.state import load_state
from wgocp.linalg.subdomains import Schwarz
from wgocp.meshes import build
from wgocp.meshes.domain import Domain
from wgocp.meshes.readers.mesh_file import read_mesh
from wgocp.methods.automatic import Automatic
from wgocp.methods.interface import Method
from wgocp.methods.state_adjoint.method import StateAdjoint
from wgocp.methods.weak_galerkin.method import InteriorPenalty, WeakGalerkin
from wgocp.optimize.options import OPTIMIZERS, PRECONDITIONERS
from wgocp.problem.problems import ControlProblem

_KEYS = (
    *("beta", "mesh", "tracking", "bounds", "control", "control_bounds", "constraint"),
    *("equation", "boundary", "time", "solver", "output"),
)

_METHODS: dict[str, Method | None] = {
    "auto": None,
    **{method.name: method for method in (WeakGalerkin(), InteriorPenalty(), StateAdjoint())},
}

# The kinds of mesh, each with the keys that belong to it. The first is required, but for a file.
_MESHES = {
    "rectangle": ("cells", "axisymmetric"),
    "box": ("cells",),
    "polygon": ("size", "holes", "axisymmetric"),
    "disc": ("size", "axisymmetric"),
    "file": ("groups", "size", "scale", "axisymmetric"),
}


@dataclass(frozen=True, eq=False)
class ProblemFile:
    """What a problem file asks for, as `read_problem` returns it.

    Attributes:
        problem: The `ControlProblem`, with its mesh.
        options: The table `[solver]`, as keyword arguments for `solve`.
        probes: The points of `output.probes`, one to a row, for `save` or `Solution.evaluate`.
            There may be none.
        mesh_seconds: The wall time that it took to create the mesh.
    """

    problem: ControlProblem
    options: dict[str, Any]
    probes: npt.NDArray[np.float64]
    mesh_seconds: float


def read_problem(path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> ProblemFile:
    """Read a problem file in TOML, with its tables and its mesh. Collective.

    These lines solve the problem and save its results, as the command `wgocp solve` does::

        file = wgocp.read_problem("plate.toml")
        solution = wgocp.solve(file.problem, **file.options)
        wgocp.save(solution, "plate", file.probes)

    Args:
        path: The problem file. The paths in it are relative to its folder.
        comm: The ranks that share the mesh.

    Returns:
        A `ProblemFile`, which holds the `problem`, the `options` for `solve`, and the `probes`.

    Raises:
        InputError: If anything in the files is not valid. The message names the file, the key and
            the cause. Whatever can be checked without the mesh is checked before that is built.
    """
    root = on_root(comm, partial(Entry.read, Path(path)))
    file = root.table(_KEYS, required=("mesh",) if "control" in root.data else ("beta", "mesh"))
    solver = file.get("solver", root.holding({}))
    output = file.get("output", root.holding({}))

    # The entries are read twice: now, to find mistakes before the slow meshing, and then with it.
    dim, build_mesh = _mesh(file["mesh"])
    end = time_keys(file["time"])["end"].positive() if "time" in file else None
    statement = Statement(comm, dim, end)
    statement.terms(file)
    _probes(output, dim)
    options = _options(solver, comm)

    start = time.perf_counter()
    with file["mesh"].blamed():
        domain = build_mesh(comm=comm)
    seconds = comm.allreduce(time.perf_counter() - start, op=MPI.MAX)

    dim = domain.mesh.topology.dim
    terms = replace(statement, dim=dim, domain=domain).terms(file)
    with root.blamed():
        problem = ControlProblem(domain, **terms)
    probes = np.reshape(_probes(output, dim), (-1, dim))
    if len(probes):
        with output.table()["probes"].blamed():
            locate_points(domain.mesh, probes)
    return ProblemFile(problem, options, probes, seconds)


def _mesh(entry: Entry) -> tuple[int | None, Callable[..., Domain]]:
    """Check the table of the mesh. Return its dimension, if evident, and a way to build it."""
    keys = entry.table(dict.fromkeys(chain(_MESHES, *_MESHES.values(), ["refinements"])))
    kind = entry.one_of(_MESHES)
    for key in keys:
        if key not in (kind, *_MESHES[kind], "refinements"):
            keys[key].fail(f"This key does not go with {kind}.")
    entry.table(required=() if kind == "file" else _MESHES[kind][:1])
    shape = keys[kind]

    dim = {"box": 3, "file": None}.get(kind, 2)
    builder: partial[Domain]
    match kind:
        case "rectangle" | "box":
            corners = [corner.point(dim) for corner in shape.items("two opposite corners", (2,))]
            cells = [count.whole(1) for count in keys["cells"].per_axis("whole numbers", dim)]
            builder = partial(build.box if kind == "box" else build.rectangle, corners, cells)
        case "polygon":
            holes = keys["holes"].items("a list of polygons") if "holes" in keys else []
            outline, *inner = [polygon.points(2, least=3) for polygon in (shape, *holes)]
            builder = partial(build.polygon, outline, keys["size"].positive(), holes=inner)
        case "disc":
            builder = partial(build.disc, *shape.center_and_radius(2), keys["size"].positive())
        case _:
            files = keys["groups"].items("a list of XDMF files") if "groups" in keys else None
            groups = None if files is None else [file.path() for file in files]
            given = [key for key in ("size", "scale") if key in keys]
            lengths: dict[str, Any] = {key: keys[key].positive() for key in given}
            builder = partial(read_mesh, shape.path(), groups=groups, **lengths)
    if "axisymmetric" in keys:
        builder = partial(builder, axisymmetric=keys["axisymmetric"].flag())
    refinements = keys["refinements"].whole(0) if "refinements" in keys else 0
    return dim, partial(builder, refinements=refinements)


def _probes(output: Entry, dim: int | None) -> list[list[float]]:
    keys = output.table(("probes",))
    return keys["probes"].points(dim) if "probes" in keys and keys["probes"].data != [] else []


def _options(solver: Entry, comm: MPI.Comm) -> dict[str, Any]:
    def start(entry: Entry) -> Any:
        with entry.blamed():
            return load_state(entry.path(), comm)

    def accuracy(entry: Entry) -> float:
        with entry.blamed():
            return check_accuracy(entry.number())

    def tolerance(entry: Entry) -> float | str:
        if isinstance(entry.data, str) and entry.data != "auto":
            entry.expected('"auto", or a number without quotation marks')
        return "auto" if entry.data == "auto" else entry.positive()

    def count(entry: Entry) -> int:
        is_whole = isinstance(entry.data, float) and entry.data.is_integer()  # As in 2e6.
        return (entry.holding(int(entry.data)) if is_whole else entry).whole(1)

    readers: dict[str, Callable[[Entry], Any]] = {
        "method": lambda entry: _METHODS[entry.choice(_METHODS)],
        "degree": partial(Entry.whole, least=1),
        "accuracy": accuracy,
        "max_unknowns": count,
        "optimizer": partial(Entry.choice, choices=OPTIMIZERS),
        "preconditioner": partial(Entry.choice, choices=PRECONDITIONERS),
        "subdomains": partial(Entry.whole, least=1),
        "overlap": partial(Entry.whole, least=1),
        "max_iterations": partial(Entry.whole, least=1),
        "tolerance": tolerance,
        "start": start,
    }
    options = {key: readers[key](entry) for key, entry in solver.table(readers).items()}
    if "degree" in options:
        with solver.table()["degree"].blamed():
            replace(options.get("method") or Automatic(), degree=options["degree"])
    if "max_unknowns" in options and "accuracy" not in options:
        warn(f"{solver.file}, solver: Only an accuracy makes use of max_unknowns.", UserWarning)

    layout = {key: options.pop(key) for key in ("subdomains", "overlap") if key in options}
    preconditioner = options.get("preconditioner", "auto")
    if layout and preconditioner.endswith("schwarz"):
        options["preconditioner"] = Schwarz(**layout, two_level=preconditioner != "schwarz")
    elif layout:
        warn(
            f"{solver.file}, solver: The preconditioner {preconditioner!r} makes no use of "
            f"{' or '.join(layout)}. Only the Schwarz methods do.",
            UserWarning,
        )
    return options
