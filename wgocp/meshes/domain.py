"""A mesh together with its named parts."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from wgocp.errors import InputError


@dataclass(frozen=True, eq=False)
class Group:
    """A physical group: entities of one dimension under a number, and perhaps a name.

    Attributes:
        entities: Sorted local indices of the group's entities on this rank, ghosts included.
    """

    dim: int
    number: int
    name: str | None
    entities: npt.NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Domain:
    """A DOLFINx mesh and its groups, which may overlap. Every rank lists the same groups."""

    mesh: Mesh
    groups: tuple[Group, ...] = ()

    def group(self, key: str | int, dim: int | None = None) -> Group:
        """Find a group by name or number. Collective."""
        for group in self.groups:
            if key in (group.name, group.number) and dim in (None, group.dim):
                return group
        raise InputError(f"The mesh has no group {key!r}.")
