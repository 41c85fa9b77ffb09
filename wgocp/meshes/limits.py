"""Limits on the size of a mesh, checked before it is made."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx.mesh import Mesh

from wgocp.core.checks import whole_number
from wgocp.core.errors import InputError

MAX_CELLS = 1_000_000_000
"""Beyond this, the unknowns no longer fit the 32-bit indices of a usual PETSc build."""

LIBRARY_BYTES = 2e8
"""The memory that Python and its libraries take on each rank."""

MAX_REFINEMENTS = 14  # One more would turn a single triangle into over `MAX_CELLS`.
MAX_GROUPS = 10_000  # Each group takes a pass over the mesh. More values are likely a field.

_UNKNOWNS_PER_CELL = {2: 2, 3: 4 / 3}  # Of P2 elements on a grid, by dimension.
_BYTES_PER_UNKNOWN = {2: 1500, 3: 4000}
"""The least that a solve needs, so that only hopeless sizes are refused."""

_BYTES_PER_CELL = {2: {3: 1.4e4, 4: 2.6e4}, 3: {3: 3.5e4, 4: 1.3e5}}
"""What weak Galerkin takes at the higher degrees, with no bounds, on meshes of 50,000 unknowns."""

_CONFORMING_SHARE = 0.7  # One uniform control takes this part of that.
_USABLE = 0.8  # Larger meshes take more for each cell, and the system needs some too.


def check_refinements(refinements: int) -> int:
    """Return the number of refinements as an int, or raise `InputError` if it is not valid."""
    count = whole_number(refinements, "refinements", 0)
    if count > MAX_REFINEMENTS:
        raise InputError(f"refinements is {count}, and the limit is {MAX_REFINEMENTS}.")
    return count


def check_size(comm: MPI.Comm, cells: float, dim: int, refinements: int = 0) -> None:
    """Raise `InputError` if a mesh, once refined, is too large to solve on. Collective."""
    cells *= 2 ** (dim * check_refinements(refinements))
    advice = "Use a coarser mesh or fewer refinements"
    if cells > MAX_CELLS:
        raise InputError(f"The mesh would pass the limit of {MAX_CELLS:,} cells. {advice}.")
    needed = cells * _UNKNOWNS_PER_CELL[dim] * _BYTES_PER_UNKNOWN[dim]
    if needed > (memory := job_memory(comm)):
        raise InputError(
            f"A solve on {round(cells):,} cells needs at least {needed / 1e9:,.1f} GB of memory, "
            f"and this job has {memory / 1e9:,.1f} GB. {advice}, or run on more machines."
        )


def check_degree(mesh: Mesh, degree: int, is_conforming: bool) -> None:
    """Raise `InputError` if a mesh is too large to solve on at a high degree. Collective."""
    if degree <= 2:
        return
    dim = mesh.topology.dim
    cells = mesh.topology.index_map(dim).size_global
    share = _CONFORMING_SHARE if is_conforming else 1
    needed = share * cells * _BYTES_PER_CELL[dim][min(degree, 4)]
    if needed > _USABLE * (memory := job_memory(mesh.comm)):
        raise InputError(
            f"A solve of degree {degree} on {cells:,} cells needs {needed / 1e9:,.1f} GB of memory "
            f"or more, and this job has {memory / 1e9:,.1f} GB in all. Use a lower degree or a "
            "coarser mesh, or run on more machines."
        )


def job_memory(comm: MPI.Comm) -> float:
    """Return the bytes open to the rank that has the fewest, times the ranks. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    share = min([physical, *_cgroup_limits()]) / node.size
    node.Free()
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    share = min([share, *(limit for limit in limits if limit != resource.RLIM_INFINITY)])
    return comm.size * comm.allreduce(share, op=MPI.MIN)


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits that a container or a batch system puts on this process."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # Version 1, or 2.
        folder = Path(group.lstrip("/"))
        for level in (folder, *folder.parents):
            with suppress(OSError, ValueError):  # A level without a limit has no file, or "max".
                yield int((root / "sys/fs/cgroup" / controllers / level / name).read_text())
