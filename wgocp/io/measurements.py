"""Values from files: tables of measurements, and earlier results."""

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError, warn
from wgocp.core.parallel import on_root, read_on_root
from wgocp.io.results.folder import read_summary
from wgocp.io.results.state import load_results, load_state
from wgocp.meshes.coordinates import pad_to_3d
from wgocp.problem.data import Uncovered, format_point
from wgocp.problem.saved_run import SavedRun
from wgocp.problem.tabulated import StateTable, TimeTable
from wgocp.tables.curves import read_curve
from wgocp.tables.points import Table, read_table

_COORDINATE_ERROR = 1e-5  # Printed coordinates may be off by this part of a table's extent.
_NOISE_OF_GAP = 1e-3  # On a grid, a gap below this part of the widest is such an error too.
_ON_SIDE = 1e-6
_INWARD = 4 * _COORDINATE_ERROR * np.array([1e-6, 1e-4, 1e-2, 1])


class Measurements:
    """A table's values as a callable: multilinear on a full grid, and else linear on simplices."""

    def __init__(self, path: Path, table: Table) -> None:
        """Check a table. Not collective."""
        if "value" not in table.data:
            raise InputError(
                f"{path} has no column 'value'. Name the measured column so, or pick one."
            )
        x, first, same = np.unique(
            table.coordinates, axis=0, return_index=True, return_inverse=True
        )
        values = table.data["value"][first]
        differs = values[same] != table.data["value"]
        if differs.any():
            row = differs.argmax()
            raise InputError(
                f"{path}, rows {table.rows[first[same[row]]]} and {table.rows[row]}: the point "
                f"{format_point(x[same[row]])} has two values."
            )
        self._path = path
        x = pad_to_3d(x)
        self._low = x.min(axis=0)
        self._extent = np.ptp(x, axis=0).max() or 1.0
        self._dim = 3 if np.ptp(x[:, 2]) else 2
        self._centre = self._scaled(x).mean(axis=0)
        self._interpolate = _interpolator(path, self._scaled(x), values)

    def __call__(self, x: Array) -> Array:
        """Return the values at coordinates of shape (3, n)."""
        if self._dim == 2:
            off = abs(x[2] - self._low[2]) > _COORDINATE_ERROR * self._extent
            if off.any():
                where = format_point(x.T[off.argmax()])
                raise Uncovered(f"{where}, as {self._path} does not vary in z")
        points = self._scaled(x.T)
        values = self._interpolate(points)
        for share in _INWARD:  # Rounding may have shrunk the hull.
            if (outside := np.isnan(values)).any():
                inward = self._centre - points[outside]
                values[outside] = self._interpolate(points[outside] + share * inward)
        outside = np.isnan(values)
        if outside.any():
            where = format_point(x[: self._dim, outside.argmax()])
            raise Uncovered(f"{where}, which lies outside the points of {self._path}")
        return values

    def _scaled(self, x: Array) -> Array:
        return (x - self._low)[:, : self._dim] / self._extent


def _interpolator(path: Path, x: Array, values: Array) -> Callable[[Array], Array]:
    """Return the interpolant at distinct points. It is NaN outside their convex hull."""
    from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator  # Slow to load.
    from scipy.spatial import QhullError

    axes, lines = zip(*map(_grid_lines, x.T), strict=True)
    shape = [len(axis) for axis in axes]
    if math.prod(shape) == len(x) and min(shape) > 1:
        table = np.full(shape, np.nan)
        table[lines] = values
        if not np.isnan(table).any():
            return RegularGridInterpolator(axes, table, bounds_error=False)
    try:
        return LinearNDInterpolator(_onto_sides(x), values)
    except QhullError:
        raise InputError(
            f"The points of {path} lie on a line or in one plane, and so cover nothing."
        ) from None


def _grid_lines(coordinates: Array) -> tuple[Array, npt.NDArray]:
    """Return the values that differ by more than their printing, and which each is taken for."""
    distinct, same = np.unique(coordinates, return_inverse=True)
    gaps = np.diff(distinct)
    is_apart = gaps > _NOISE_OF_GAP * gaps.max(initial=0)
    if (gaps[~is_apart] > _COORDINATE_ERROR).any() or is_apart.all():
        return distinct, same
    lines = np.append(0, is_apart.cumsum())
    return np.bincount(lines, distinct) / np.bincount(lines), lines[same]


def _onto_sides(x: Array) -> Array:
    """Put points that are nearly on a side of their hull onto it.

    Otherwise slivers form there, which join points that are far apart and skip those between.
    """
    from scipy.spatial import ConvexHull

    x = x.copy()
    planes = ConvexHull(x).equations
    done = np.zeros(len(planes), bool)
    for number in range(len(planes)):
        if not done[number]:
            is_near = planes[number, :-1] @ x.T + planes[number, -1] > -_ON_SIDE
            done |= abs(planes - planes[number]).max(axis=1) < _COORDINATE_ERROR
            centre = x[is_near].mean(axis=0)
            normal = np.linalg.svd(x[is_near] - centre, full_matrices=False)[2][-1]
            x[is_near] -= np.outer((x[is_near] - centre) @ normal, normal)
    return x


def read_value(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    column: str | None = None,
    against: Mapping[str, str] | None = None,
) -> Measurements | TimeTable | StateTable | fem.Function:
    """Read a table, or the state in a folder of results, as a value. Collective.

    The result can stand wherever a problem takes a value, such as a target or a bound. It must
    cover every place where it is needed, or assembling the problem raises an `InputError`.

    A table is a text file, such as a CSV file, with the columns x, y, in 3D z, and value. If it has
    just one column beside the coordinates, that may have any name. Points that form a full grid are
    interpolated multilinearly, and cover its box. Scattered points are interpolated linearly on
    their Delaunay triangulation, and cover their convex hull. Every rank holds the whole table.

    A table `against` the time or the state is linear between its rows, and two rows at one argument
    are a jump. It is an error if the time or the final state leaves its range.

    Args:
        path: The table, or a folder that `save` has written.
        comm: The ranks that share the problem.
        column: The heading of the values, if the table has several columns that could be them.
        against: `{"t": heading}` or `{"state": heading}`, to take the values against that column.

    Returns:
        For a table, a callable of coordinates of shape (3, n), and perhaps of the time. One against
        the state is a value too, and gives UFL if it is called with a `State`. For a folder, the
        saved state as a `fem.Function` on the mesh that was saved with it. For results in time that
        is the last state, as an initial state or in a steady problem. As any other value of a
        problem in time, it follows the whole run.

    Raises:
        InputError: If the file is missing or not valid, or a point has two values.

    Warns:
        AccuracyWarning: If the saved results are those of a solve that did not converge.
    """
    path = Path(path)
    if column is not None and not isinstance(column, str):
        raise InputError(f"column is a heading, not {column!r}.")
    if against is not None:
        return _read_against(path, comm, column, against)
    if column is not None or not on_root(comm, path.is_dir):
        return Measurements(path, read_on_root(comm, lambda: read_table(path, ("value",), column)))
    summary = on_root(comm, lambda: read_summary(path))
    if "time" in summary:
        results = load_results(path, comm)
        space = results.state.function_space
        state: fem.Function = SavedRun(space, results.times, results.states, results._stages)
    else:
        state = load_state(path, comm)
    if not summary.get("converged"):
        warn(f"The results in {path} are the last iterate of a solve that did not converge.")
    return state


def _read_against(
    path: Path, comm: MPI.Comm, column: str | None, against: Mapping[str, str]
) -> TimeTable | StateTable:
    match list(against.items()) if isinstance(against, Mapping) else None:
        case [("t" | "state" as variable, str(heading))]:
            curve = read_on_root(comm, lambda: read_curve(path, column, heading, variable == "t"))
            name = str(path) if column is None else f"the column {column!r} of {path}"
            return (TimeTable if variable == "t" else StateTable)(name, *curve)
    raise InputError(f'against is {{"t": heading}} or {{"state": heading}}, not {against!r}.')
