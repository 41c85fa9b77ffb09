"""The program that talks to Gmsh, in a process of its own. It imports neither wgocp nor MPI.

It is run in a folder that holds the pickled name and arguments of a task, and leaves there the
result, or the exception that the task raised.
"""

import pickle
import resource
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

_CELLS_PER_TURN = 16  # Around a hole or a fillet, however small that is.
_UNNAMED = ("Open CASCADE", "SOLID", "COMPOUND", "FACE", "=>")


def read(gmsh: Any, file: str, version: float) -> tuple:
    """Return the node tags, coordinates, blocks of elements and names of groups in a mesh file.

    A block is the name and dimension of a type of element, the node tags of its elements, and the
    numbers of the groups that they are all in.
    """
    with suppress(ValueError, OSError):  # Gmsh allocates whatever count a damaged file states.
        most = 2**30 + 100 * Path(file).stat().st_size
        resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    # Version 2 gives each element its own group, but Gmsh would pool the groups of a geometric
    # entity. With the two tags switched, the entities are the groups themselves.
    switched = version < 3
    gmsh.option.setNumber("Mesh.SwitchElementTags", switched)
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)  # That would renumber the entities.
    gmsh.merge(file)
    return _listed(gmsh.model, switched)


def fill(gmsh: Any, file: str, unit: str, size: float, most: float) -> tuple:
    """Mesh the shapes of a STEP file, and return what `read` does.

    Each solid and each of its faces is a group with Gmsh's number, and each name is a group too.
    """
    model = gmsh.model
    occ = model.occ
    gmsh.option.setString("Geometry.OCCTargetUnit", unit)
    occ.importShapes(file)
    occ.synchronize()
    dim = model.getDimension()
    shapes = [*model.getEntities(dim), *model.getEntities(dim - 1)]
    names = [model.getEntityName(*each).rpartition("/")[2] for each in shapes]
    pieces = [[each] for each in shapes]
    if len(model.getEntities(dim)) > 1:  # So that solids which touch share their nodes.
        pieces = occ.fragment(shapes, [])[1]
        occ.synchronize()
    count = 8 * sum(occ.getMass(*each) for each in model.getEntities(dim)) / size**dim
    if count > most:
        raise ValueError(f"That size would give some {count:.0e} cells. Is it in the right unit?")

    named: dict[tuple[int, str], set[int]] = {}
    for (own, _), name, parts in zip(shapes, names, pieces, strict=True):
        if name and not name.startswith(_UNNAMED):
            named.setdefault((own, name), set()).update(tag for _, tag in parts)
    for own, tag in (*model.getEntities(dim), *model.getEntities(dim - 1)):
        model.addPhysicalGroup(own, [tag], tag)
    for (own, name), tags in named.items():
        model.addPhysicalGroup(own, sorted(tags), name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _CELLS_PER_TURN)
    model.mesh.generate(dim)
    return _listed(model, switched=False)


def _listed(model: Any, switched: bool) -> tuple:
    blocks = []
    names: dict[tuple[int, int], str | None] = {}
    for dim, entity in model.getEntities():
        numbers = [entity] if switched else model.getPhysicalGroupsForEntity(dim, entity)
        numbers = [abs(int(number)) for number in numbers if number]
        names |= {(dim, number): _name(model, dim, number) for number in numbers}
        types, _, connectivity = model.mesh.getElements(dim, entity)
        for element_type, nodes in zip(types, connectivity, strict=True):
            kind, _, _, width, *_ = model.mesh.getElementProperties(element_type)
            blocks.append((kind.split()[0].lower(), dim, nodes.reshape(-1, width), numbers))
    tags, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    return tags, coordinates.reshape(-1, 3), blocks, names


def triangulate(gmsh: Any, loops: list[npt.NDArray], size: float) -> tuple:
    """Fill the first loop of points, less the others, with triangles. No side is divided.

    Returns:
        The new points, and the cells. These count the points of the loops first.
    """
    geo = gmsh.model.geo
    model = gmsh.model
    sides = []
    for loop in loops:
        points = [geo.addPoint(x, y, 0) for x, y in loop]
        sides.append([geo.addLine(*ends) for ends in pairwise([*points, points[0]])])
    geo.addPlaneSurface([geo.addCurveLoop(lines) for lines in sides])
    lines = [line for loop in sides for line in loop]
    for line in lines:
        geo.mesh.setTransfiniteCurve(line, 2)
    geo.synchronize()

    # Cells grow from the length of the nearest side to `size`, however short that side is.
    field = model.mesh.field
    growth = field.add("Extend")
    field.setNumbers(growth, "CurvesList", lines)
    field.setNumber(growth, "DistMax", 3 * size)
    field.setNumber(growth, "SizeMax", size)
    field.setAsBackgroundMesh(growth)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    model.mesh.generate(2)

    outer, _, _ = model.mesh.getNodes(0)
    inner, coordinates, _ = model.mesh.getNodes(2)
    tags = np.concatenate([outer, inner]).astype(np.int64)
    _, nodes = model.mesh.getElementsByType(model.mesh.getElementType("Triangle", 1))
    position = np.zeros(tags.max() + 1, dtype=np.int64)
    position[tags] = np.arange(len(tags))
    return coordinates.reshape(-1, 3)[:, :2], position[nodes].reshape(-1, 3)


def _name(model: Any, dim: int, number: int) -> str | None:
    try:
        return model.getPhysicalName(dim, number) or None
    except UnicodeDecodeError as error:  # Written on Windows, in its Western code page.
        return error.object.decode("cp1252", errors="replace")


def _perform(task: str, arguments: tuple) -> Any:
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False)
    except (ImportError, OSError, AttributeError) as error:  # Module, library or symbol missing.
        return ImportError(str(error))
    try:
        return globals()[task](gmsh, *arguments)
    except Exception as error:  # Gmsh raises nothing more specific.
        return RuntimeError(str(error) or "The input is damaged")


if __name__ == "__main__":
    Path("result").write_bytes(pickle.dumps(_perform(*pickle.loads(Path("task").read_bytes()))))
