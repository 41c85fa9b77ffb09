"""Turning users' numbers, callables, expressions and tables into coefficients of forms.

Data are sampled inside the cells, never on facets. So a formula such as x < ½ gives each side of a
facet its own value, and changing it compiles nothing. All functions are collective.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from numbers import Real
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from ufl.core.expr import Expr

from wgocp.core.arrays import Array, dot, global_any, global_min, global_range, global_sum, max_norm
from wgocp.core.errors import InputError
from wgocp.core.parallel import collective
from wgocp.fem.data.roughness import with_true_moments
from wgocp.fem.spaces import Spaces
from wgocp.geometry.evaluate import evaluate_in_cells
from wgocp.geometry.samples import interior_rule
from wgocp.meshes.functions import shared_function
from wgocp.meshes.validity import place
from wgocp.problem.time import takes_time

_SAME_VALUE = 1e-14  # Values that differ by less than this fraction are the same.
# Two rules differ by about this much on a jump around a patch three cells across.
_MOST_DISAGREEMENT = 0.1
_SEARCHED_POINTS = 500_000  # On a square, they find a spot that is a 500th of its side across.
_BEYOND_SEEN = 2  # A spot passes what the rule has seen in its cell by so many times the range,
_MOST_MISSED = 0.02  # and counts if it has this part of the whole.
_EVEN = basix.LatticeType.equispaced


def sample(
    spaces: Spaces,
    value: Any,
    points: Array,
    name: str,
    cells: npt.NDArray | None = None,
    allow_infinite: bool = False,
    elsewhere: float = np.nan,
) -> Array:
    """Return a value, or a table by group, at reference points in some or all of the cells.

    A table has to cover those cells, unless there is a value for `elsewhere`.
    """
    cells = spaces.cells if cells is None else cells
    if not isinstance(value, Mapping):
        value = spaces.read(value, name)
        known = spaces.compiled.get(value) if isinstance(value, Expr) else None
        return evaluate_in_cells(value, spaces.mesh, cells, points, name, allow_infinite, known)
    values = _by_group(spaces, value, points, name, cells, allow_infinite)
    values[np.isnan(values)] = elsewhere
    refuse(spaces, cells, np.isnan(values), f"{name} lists no group for the cell")
    return values


def groups_by_size(spaces: Spaces, table: Mapping) -> tuple[dict[Any, npt.NDArray], dict]:
    """Return the cells of each group of a table, the largest first, and how many all ranks own."""
    members = {key: spaces.domain.group(key, spaces.dim).entities for key in table}
    sizes = {key: global_sum(spaces.comm, members[key] < spaces.owned_cells) for key in table}
    keys = sorted(table, key=sizes.__getitem__, reverse=True)
    return {key: members[key] for key in keys}, sizes


def _by_group(
    spaces: Spaces, table: Mapping, points: Array, name: str, cells: npt.NDArray, infinite: bool
) -> Array:
    """Sample a table. A group within another overrides it; other overlaps must agree."""
    members, sizes = groups_by_size(spaces, table)
    keys = list(members)
    values = np.full((len(cells), len(points)), np.nan)
    for position, key in enumerate(keys):
        inside = np.isin(cells, members[key])
        new = sample(spaces, table[key], points, f"{name} on {key!r}", cells[inside], infinite)
        overlapping = keys[:position] if global_sum(spaces.comm, ~np.isnan(values[inside])) else []
        for other in overlapping:
            sticks_out = global_sum(spaces.comm, ~np.isin(members[key], members[other]))
            if sticks_out or sizes[key] == sizes[other]:
                clash = np.isin(cells[inside], members[other])[:, None] & (values[inside] != new)
                message = f"{name} has two values where {key!r} and {other!r} overlap,"
                refuse(spaces, cells[inside], clash, message)
        values[inside] = new
    return values


def refuse(spaces: Spaces, cells: npt.NDArray, faulty: npt.NDArray, message: str) -> None:
    """Raise `InputError`, with the place, if any row of `faulty` has a true entry."""
    with collective(spaces.comm):
        if faulty.any():
            cell = cells[faulty.nonzero()[0][0]]
            raise InputError(f"{message} at {place(spaces.corners(cell))}.")


def integrand(
    spaces: Spaces, value: Any, name: str, cells: npt.NDArray | None = None, signed: bool = True
) -> Expr:
    """Return a value as a constant, or as a function at the quadrature points of some or all cells.

    Unless it is `signed`, a negative value raises `InputError`.
    """
    cells = spaces.cells if cells is None else cells
    if isinstance(value, Real):
        coefficient = constant(spaces, value, name)
        values = np.full(len(cells[:1]), value)
    else:
        points, element = at_quadrature_points(spaces)
        coefficient = shared_function(spaces.mesh, element(()))
        values = sample(spaces, value, points, name, cells)
        _check_means(spaces, value, name, cells, values)
        if signed:  # A weight has to stay positive.
            values = with_true_moments(
                spaces, values, cells, lambda x, own: sample(spaces, value, x, name, own)
            )
        coefficient.x.array[coefficient.function_space.dofmap.list[cells]] = values
    if not signed:
        refuse(spaces, cells, values < 0, f"{name} is negative")
    return coefficient


def held_values(spaces: Spaces, held: Expr) -> Array:
    """Return the values of an `integrand` at the quadrature points, a row for each owned cell."""
    if isinstance(held, fem.Constant):
        return at_points(spaces, float(held.value), "A constant")
    return held.x.array[held.function_space.dofmap.list[: spaces.owned_cells]]


def hold(spaces: Spaces, values: Array) -> Expr:
    """Return the `integrand` that has such values."""
    function = shared_function(spaces.mesh, at_quadrature_points(spaces).element(()))
    function.x.array[function.function_space.dofmap.list[: spaces.owned_cells]] = values
    return function


def held_plus(spaces: Spaces, held: Expr, tabulated: Array) -> Expr:
    """Return an `integrand` plus more values at its points, which are laid out as by `tabulate`."""
    if tabulated.shape[1] == 1 and not tabulated.any():
        return held
    total = shared_function(spaces.mesh, at_quadrature_points(spaces).element(()))
    dofs = total.function_space.dofmap.list
    own = float(held.value) if isinstance(held, fem.Constant) else held.x.array[dofs]
    total.x.array[dofs] = own + tabulated[:, :-1]
    return total


def constant(spaces: Spaces, value: Any, name: str) -> fem.Constant:
    """Return a finite number as a constant."""
    if not np.isfinite(value):
        raise InputError(f"{name} is {'NaN' if np.isnan(value) else 'infinite'}.")
    return fem.Constant(spaces.mesh, float(value))


def at_points(spaces: Spaces, value: Any, name: str, signed: bool = True) -> Array:
    """Return a value at the quadrature points of each owned cell."""
    cells = spaces.cells[: spaces.owned_cells]
    points = spaces.rule[0]
    if isinstance(value, Real):
        return np.broadcast_to(constant(spaces, value, name).value, (len(cells), len(points)))
    values = sample(spaces, value, points, name, cells)
    if not signed:
        refuse(spaces, cells, values < 0, f"{name} is negative")
    _check_means(spaces, value, name, cells, values, power=1 if signed else -1)
    return values


def project(spaces: Spaces, values: Array) -> Array:
    """Return the coefficients of the source that is closest in L² to what `at_points` gave."""
    return spaces.fitted(spaces.means(values, spaces.control_basis(spaces.rule[0]))).ravel()


def _check_means(
    spaces: Spaces, value: Any, name: str, cells: npt.NDArray, values: Array, power: int = 1
) -> None:
    """Note a warning if a finer rule finds other cell means than `values` at the quadrature points.

    The finer rule is applied only in the cells where the values vary. The means are compared to a
    `power`, which is −1 for β, since the control is −p / β.
    """
    owned = cells < spaces.owned_cells
    cells = cells[owned]
    values = values[owned]
    weights = spaces.rule[1]
    first = values @ (weights / weights.sum())
    volumes = spaces.volumes[cells]
    typical = dot(spaces.comm, volumes, abs(first)) / global_sum(spaces.comm, volumes)
    varies = np.ptp(values, axis=1) > _MOST_DISAGREEMENT * (typical if power > 0 else first)
    if global_any(spaces.comm, varies):
        points, weights = interior_rule(spaces.mesh.basix_cell(), spaces.quadrature_degree + 1)
        second = first.copy()
        finer = sample(spaces, value, points, name, cells[varies])
        second[varies] = finer @ weights / weights.sum()
        with np.errstate(all="ignore"):
            compare_integrals(spaces, name, cells, volumes * first**power, volumes * second**power)


def note_missed_spots(spaces: Spaces, value: Any, name: str, seen: Array) -> None:
    """Note a warning if a callable has spots so small that the quadrature points miss them.

    A fixed number of further points is shared among the cells, so a fine mesh gets none.

    Args:
        spaces: The spaces.
        value: A source, or the profile of one.
        name: What messages call it.
        seen: Its values at the quadrature points of each owned cell.
    """
    share = _SEARCHED_POINTS / spaces.comm.allreduce(spaces.owned_cells)
    divisions = int((math.factorial(spaces.dim) * share) ** (1 / spaces.dim))
    is_plain = callable(value) and not isinstance(value, Expr) and not takes_time(value)
    if not is_plain or name in spaces.data_warnings or divisions < 4 * spaces.degree:
        return
    cells = spaces.cells[: spaces.owned_cells]
    points = basix.create_lattice(spaces.mesh.basix_cell(), divisions, _EVEN, exterior=False)
    with suppress(InputError):  # It need not be valid where it is never used.
        found = sample(spaces, value, points, name, cells)
        low, high = (each(seen, axis=1, keepdims=True) for each in (np.min, np.max))
        allowed = _BEYOND_SEEN * global_range(spaces.comm, seen) + _SAME_VALUE * abs(high)
        beyond = abs(found - found.clip(low, high))
        missed = np.where(beyond > allowed, beyond, 0).mean(axis=1) * spaces.volumes
        whole = dot(spaces.comm, abs(found).mean(axis=1), spaces.volumes)
        if global_sum(spaces.comm, missed) > _MOST_MISSED * whole:
            spaces.data_warnings[name] = (
                f"{name} has a spot at {spaces.name_greatest(missed, spaces.midpoints)} that is "
                "too small for the mesh, which misses it. Refine the mesh there, or state it as a "
                "control on a small region, with equal bounds."
            )


def compare_integrals(
    spaces: Spaces, name: str, cells: npt.NDArray, first: Array, second: Array
) -> None:
    """Note a warning if two rules disagree on a datum's integrals in or around owned cells."""
    differences = abs(first - second)
    size = global_sum(spaces.comm, np.maximum(abs(first), abs(second)))
    if global_sum(spaces.comm, differences) > _MOST_DISAGREEMENT * size:
        where = spaces.name_greatest(differences, spaces.midpoints[cells])
        spaces.data_warnings[name] = (
            f"{name} varies too fast for the mesh to integrate it, most at {where}. Refine the "
            "mesh there, or let it follow a jump."
        )


class Sampling(NamedTuple):
    """A way to hold a coefficient: by its values at some points inside each cell.

    Attributes:
        points: The points, in the reference cell.
        element: Returns the element with these nodes, for a shape of the values.
    """

    points: Array
    element: Callable[[tuple[int, ...]], Any]

    def basis(self, reference: Array) -> Array:
        """Return the basis of a `polynomial_fit`, with a row for each reference point."""
        return self.element(()).basix_element.tabulate(0, reference)[0, :, :, 0]


def polynomial_fit(spaces: Spaces) -> Sampling:
    """Return the fit by a polynomial in each cell, which has derivatives and values on facets.

    It has the degree of the state, and is at least quadratic.
    """
    cell = spaces.mesh.basix_cell()
    variant = basix.LagrangeVariant.gl_centroid

    def element(shape: tuple[int, ...]) -> Any:
        return basix.ufl.element("DG", cell, max(2, spaces.degree), variant, shape=shape or None)

    return Sampling(element(()).basix_element.points, element)


def at_quadrature_points(spaces: Spaces) -> Sampling:
    """Return the values at the spaces' quadrature points, which serve cell integrals alone."""
    points, weights = spaces.rule
    rule = (spaces.mesh.basix_cell(), points.tobytes(), weights.tobytes())
    return Sampling(points, partial(_quadrature_element, *rule))


@cache  # Basix takes longer to make one than a small mesh takes to assemble.
def _quadrature_element(
    cell: basix.CellType, points: bytes, weights: bytes, shape: tuple[int, ...]
) -> Any:
    sizes = np.frombuffer(weights).copy()
    places = np.frombuffer(points).reshape(len(sizes), -1).copy()
    return basix.ufl.quadrature_element(cell, shape, points=places, weights=sizes)


def with_midpoint(sampling: Sampling) -> Array:
    """Return the points of a sampling, and last the midpoint of the reference cell."""
    dim = sampling.points.shape[1]
    return np.vstack([sampling.points, np.full(dim, 1 / (dim + 1))])


def tabulate(spaces: Spaces, sampling: Sampling, value: Any, name: str) -> Array:
    """Return a value by cell and point: at the points of `sampling`, and last at the midpoint.

    If it is the same everywhere, the shape is (1, 1).
    """
    if isinstance(value, Real):
        return np.full((1, 1), constant(spaces, value, name).value)
    values = sample(spaces, value, with_midpoint(sampling), name)
    least = global_min(spaces.comm, values)
    varies = max_norm(spaces.comm, values - least) > _SAME_VALUE * abs(least)
    return values if varies else np.full((1, 1), least)


def coefficient(spaces: Spaces, sampling: Sampling, values: Array) -> Expr:
    """Return tabulated values, of any shape, as a constant, in DG0, or as they were sampled."""
    if values.shape[1] == 1:
        return fem.Constant(spaces.mesh, values[0, 0])
    shape = values.shape[2:]
    middle = values[:, -1:]
    if global_any(spaces.comm, abs(values - middle) > _SAME_VALUE * abs(middle)):
        element = sampling.element(shape)
        values = values[:, :-1]
    else:
        element = basix.ufl.element("DG", spaces.mesh.basix_cell(), 0, shape=shape or None)
        values = middle
    function = shared_function(spaces.mesh, element)
    function.x.array.reshape(-1, *shape)[function.function_space.dofmap.list] = values
    return function
