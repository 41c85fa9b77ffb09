"""Tagged parts of a mesh: making them from DOLFINx tags, and finding them by name or number."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from unicodedata import normalize

import numpy as np
import numpy.typing as npt
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.meshes.limits import MAX_GROUPS

_KINDS = ("points", "curve", "surface", "volume")
_MOST_LISTED = 20  # Groups that a message names.


@dataclass(frozen=True, eq=False)
class Group:
    """A physical group: entities of one dimension under a number, and perhaps a name.

    Attributes:
        entities: Sorted local indices of the group's entities on this rank, ghosts included.
        strays: How many of its elements in a mesh file were no entities of the mesh.
    """

    dim: int
    number: int
    name: str | None
    entities: npt.NDArray[np.int32]
    strays: int = 0

    def __str__(self) -> str:
        kind = f"{_KINDS[self.dim]} {self.number}"
        return kind if self.name is None else f"{self.name!r} ({kind})"


def groups_of_tags(mesh: Mesh, tags: MeshTags) -> list[Group]:
    """Make a group of each value that the tags have on any rank. Collective."""
    if not isinstance(tags, MeshTags):
        raise InputError(f"Tags must be DOLFINx MeshTags, not {type(tags).__name__}.")
    if tags.topology is not mesh.topology._cpp_object:
        raise InputError("The tags belong to another mesh than the problem's.")
    mesh.topology.create_entities(tags.dim)
    index_map = mesh.topology.index_map(tags.dim)
    indices = tags.indices
    values = tags.values
    with collective(mesh.comm):
        if ((indices < 0) | (indices >= index_map.size_local + index_map.num_ghosts)).any():
            raise InputError(f"The tags list entities of dimension {tags.dim} that do not exist.")
        if not (np.isfinite(values) & (values == np.round(values))).all():
            raise InputError("The values of tags must be whole numbers.")
    numbers = np.unique(np.concatenate(mesh.comm.allgather(np.unique(values))))
    if len(numbers) > MAX_GROUPS:
        raise InputError(f"The tags have {len(numbers):,} values; the limit is {MAX_GROUPS:,}.")
    return [
        Group(tags.dim, int(number), None, on_all_ranks(mesh, tags.dim, indices[values == number]))
        for number in numbers
    ]


def on_all_ranks(mesh: Mesh, dim: int, entities: npt.NDArray) -> npt.NDArray[np.int32]:
    """Return the entities of this rank, owned or ghost, that any rank lists. Collective."""
    return np.flatnonzero(sums_by_entity(mesh, dim, entities)).astype(np.int32)


def sums_by_entity(
    mesh: Mesh, dim: int, entities: npt.NDArray, values: Array | float = 1.0
) -> Array:
    """Add up what all ranks give to each entity of this rank, owned or ghost. Collective."""
    sums = la.vector(mesh.topology.index_map(dim))
    np.add.at(sums.array, entities, values)
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return sums.array


def cell_entities(mesh: Mesh, dim: int) -> npt.NDArray[np.int32]:
    """Return the entities of dimension `dim` of each owned cell, one cell to a row. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    width = mesh.ufl_cell().num_sub_entities(dim)
    table = topology.connectivity(topology.dim, dim).array.reshape(-1, width)
    return table[: topology.index_map(topology.dim).size_local]


def find_group(groups: Sequence[Group], key: str | int, dim: int | None) -> Group:
    """Return the one group with this name or number, and with this dimension if one is given."""
    if isinstance(key, bool) or not isinstance(key, str | Integral):
        raise InputError(f"A group goes by a name or a whole number, not by {key!r}.")
    key = key if isinstance(key, str) else int(key)
    called = [group for group in groups if _is_called(group, key)]
    fitting = [group for group in called if dim in (None, group.dim)]
    if not called:
        raise InputError(f"The mesh has no group {key!r}. {_alternatives(groups, key)}")
    if not fitting:
        raise InputError(
            f"The group {called[0]} has dimension {called[0].dim}, where {dim} is needed."
        )
    if len(fitting) > 1:
        raise InputError(
            f"The group {key!r} is ambiguous: it may be {' or '.join(map(str, fitting))}. "
            "Give its dimension, or a name or number that it has alone."
        )
    return fitting[0]


def _is_called(group: Group, key: str | int) -> bool:
    """Compare a number, or a name whose accents may or may not be characters of their own."""
    if isinstance(key, int):
        return key == group.number
    return group.name is not None and normalize("NFC", key) == normalize("NFC", group.name)


def _alternatives(groups: Sequence[Group], key: str | int) -> str:
    if str(key).strip().lower() == "all" and key != "all":
        return "Did you mean 'all'?"
    if not groups:
        return "It has no groups: define physical groups in its file, or pass tags to Domain."
    names = {group.name.lower(): group.name for group in groups if group.name}
    nearest = difflib.get_close_matches(str(key).lower(), names, n=1)
    guess = f"Did you mean {names[nearest[0]]!r}? " if nearest else ""
    rest = f" and {len(groups) - _MOST_LISTED} more" if len(groups) > _MOST_LISTED else ""
    return f"{guess}Its groups are {', '.join(map(str, groups[:_MOST_LISTED]))}{rest}."
