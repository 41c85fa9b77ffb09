"""A mesh together with its named parts."""

import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import numpy.typing as npt
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from wgocp.core.checks import whole_number
from wgocp.core.errors import InputError
from wgocp.meshes.axis import check_section
from wgocp.meshes.groups import Group, find_group, groups_of_tags
from wgocp.meshes.overlap import check_overlap
from wgocp.meshes.validity import check_mesh

type Projection = Callable[[npt.NDArray], npt.NDArray]

_DROPPED: list[Any] = []


class Domain:
    """A DOLFINx mesh together with its groups, which are its named or numbered parts.

    A group is a set of cells, facets, edges or vertices, like a physical group in Gmsh. Groups may
    overlap, and every rank lists the same ones. A problem refers to them by name or by number::

        domain = wgocp.Domain(mesh, [cell_tags, facet_tags], {"chip": (2, 1), "inlet": (1, 3)})
        tracking = wgocp.Tracking("chip", target=1)

    The mesh builders and `read_mesh` return a `Domain`. A problem also takes a bare DOLFINx mesh,
    or the `MeshData` of `dolfinx.io.gmsh`. Creating a domain is collective.

    Args:
        mesh: A mesh of straight triangles in the plane, or of straight tetrahedra, in double
            precision. If it has no ghost cells, the solver adds them to a copy.
        tags: One `MeshTags` of that mesh, or several, of any dimensions. Each of their values makes
            a group. It is enough that one rank lists an entity.
        names: The dimension and number of groups by name, as in `{"seam": (1, 3)}`.
        axisymmetric: Whether the mesh is half the section of a solid of revolution, with x as the
            radius and y as the axis. Every integral is then over that solid.

    Attributes:
        mesh: The DOLFINx mesh.
        groups: The groups. Each has a `dim`, a `number`, a `name` or `None`, and `entities`, which
            are the sorted local indices of its entities on this rank, ghosts included.
        warnings: Reasons to doubt that this is the mesh that was meant, such as parts that touch
            without sharing nodes. A solve reports each as an `AccuracyWarning`.

    Raises:
        InputError: If the mesh is of another kind, its cells are degenerate or overlap, or the tags
            or names are not valid.
    """

    # For a curved domain in 2D, maps points near the boundary onto it.
    onto_boundary: Projection | None = None
    axisymmetric = False

    def __init__(
        self,
        mesh: Mesh,
        tags: MeshTags | Iterable[MeshTags | None] | None = (),
        names: Mapping[str, tuple[int, int]] | None = None,
        *,
        axisymmetric: bool = False,
    ) -> None:
        check_mesh(mesh)
        free_late(mesh)
        listed = tags if isinstance(tags, Iterable) else [tags]
        groups = [g for one in listed if one is not None for g in groups_of_tags(mesh, one)]
        self.mesh = mesh
        self.warnings = tuple(check_overlap(mesh))
        self.groups = _named(groups, {} if names is None else names, mesh.topology.dim)
        self.revolved_if(axisymmetric)

    @classmethod
    def from_groups(
        cls, mesh: Mesh, groups: Iterable[Group], source: "Domain | None" = None
    ) -> Self:
        """Make a domain of complete groups, on a mesh that is known not to overlap. Collective.

        If the mesh is a copy or a refinement of a `source`, it takes over the warnings and the
        shape of that.

        :meta private:
        """
        check_mesh(mesh)
        free_late(mesh)
        domain = cls.__new__(cls)
        domain.mesh = mesh
        domain.groups = tuple(groups)
        domain.warnings = ()
        if source is not None:
            domain.take_after(source)
        return domain

    def take_after(self, source: "Domain") -> None:
        """Take the warnings and the shape of another mesh of the same body.

        :meta private:
        """
        self.warnings = source.warnings
        self.onto_boundary = source.onto_boundary
        self.axisymmetric = source.axisymmetric

    def revolved_if(self, axisymmetric: bool) -> Self:
        """Say whether it is a section, and return it. Collective.

        :meta private:
        """
        if not isinstance(axisymmetric, bool):
            raise InputError(f"axisymmetric is True or False, not {axisymmetric!r}.")
        if axisymmetric:
            check_section(self.mesh)
        self.axisymmetric = axisymmetric
        return self

    @property
    def meshes(self) -> tuple[Mesh, ...]:
        """The meshes whose tags and UFL geometric quantities a problem on this domain may use.

        :meta private:
        """
        return (self.mesh,)

    def groups_of(self, tags: MeshTags) -> list[Group]:
        """Make a group of each value in some tags. Collective.

        :meta private:
        """
        return groups_of_tags(self.mesh, tags)

    def group(self, key: str | int, dim: int | None = None, tags: MeshTags | None = None) -> Group:
        """Find a group by its name or number. Collective.

        Args:
            key: Its name or number.
            dim: The dimension that it must have. This tells apart groups with the same number.
            tags: Mesh tags to look in, instead of the domain's groups.

        Returns:
            The group, with the attributes that are described under `groups`.

        Raises:
            InputError: If the group is unknown, ambiguous, of another dimension, empty or not part
                of the mesh.
        """
        groups = self.groups if tags is None else self.groups_of(tags)
        group = find_group(groups, key, dim)
        if group.strays:
            raise InputError(
                f"The group {group} is not part of the mesh: no cell has {group.strays} of its "
                "elements on its boundary. In Gmsh, embed it or fragment the geometry with it."
            )
        if self.mesh.comm.allreduce(len(group.entities)) == 0:
            raise InputError(f"The group {group} is empty.")
        return group


def as_domain(mesh: Mesh | Domain | MeshData) -> Domain:
    """Return a mesh, or what DOLFINx has made of a Gmsh model, as a checked domain. Collective."""
    if isinstance(mesh, Domain):
        return mesh
    if isinstance(mesh, MeshData):
        tags = (mesh.cell_tags, mesh.facet_tags, mesh.ridge_tags, mesh.peak_tags)
        names = {name: group for name, group in mesh.physical_groups.items() if name}
        return Domain(mesh.mesh, tags, names)
    return Domain(mesh)


def free_late(mesh: Mesh) -> None:
    """Keep a dropped mesh's communicator until the next domain is made.

    If a communicator is freed while an exception unwinds the stack, mpi4py 4.1 is left holding a
    lock, and the job hangs instead of ending with the error.
    """
    _DROPPED.clear()
    weakref.finalize(mesh, _DROPPED.append, mesh._cpp_object).atexit = False


def _named(groups: list[Group], names: Any, top: int) -> tuple[Group, ...]:
    """Put the names on the groups. A name for a value that no tag has makes an empty group."""
    usage = 'names maps each name to a dimension and a number, as in {"seam": (1, 3)}'
    if not isinstance(names, Mapping):
        raise InputError(f"{usage}, and cannot be a {type(names).__name__}.")
    by_key: dict[tuple[int, int], str] = {}
    for name, pair in names.items():
        if not (isinstance(name, str) and isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError(f"{usage}, not {name!r} to {pair!r}.")
        dim, number = (whole_number(n, f"Each number for {name!r}", 0) for n in pair)
        if dim > top:
            raise InputError(f"{usage}, and {name!r} cannot have dimension {dim} in {top}D.")
        if by_key.setdefault((dim, number), name) != name:
            raise InputError(f"{by_key[dim, number]!r} and {name!r} name the same group.")
    absent = sorted(by_key.keys() - {(group.dim, group.number) for group in groups})
    empty = [Group(dim, number, None, np.empty(0, np.int32)) for dim, number in absent]
    return tuple(replace(g, name=by_key.get((g.dim, g.number))) for g in groups + empty)
