"""The values of users' data at samples: numbers, callables, functions and UFL expressions alike.

Every function here is collective, and raises a fault of any rank as an `InputError` on all.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Expr, ScalarValue, Zero

from wgocp.core.errors import InputError
from wgocp.core.jit import compile_expression
from wgocp.core.parallel import collective
from wgocp.geometry.foreign import evaluate_foreign, is_foreign
from wgocp.geometry.locate import locate_points
from wgocp.geometry.pointwise import Pointwise
from wgocp.geometry.samples import Samples
from wgocp.meshes.coordinates import cell_corners
from wgocp.problem.data import Uncovered, Value, as_reals, format_point

_CHUNK = 2**13  # Points at a time, so that intermediate arrays stay small.

type Compiled = dict[bytes, fem.Expression]
"""One expression, compiled for each of some sets of reference points."""


def evaluate(
    value: Value | npt.ArrayLike,
    mesh: Mesh,
    samples: Samples,
    name: str,
    allow_infinite: bool = False,
) -> npt.NDArray:
    """Return a value at each of this rank's samples. Collective.

    Args:
        value: A number, a callable of `x` with shape (3, n), a function, a constant or a scalar UFL
            expression. For samples that have an `index`, also one number for each listed point.
            Where it jumps between cells, each sample sees its own cell.
        mesh: The mesh of the samples.
        samples: Where to evaluate.
        name: What messages call the value, such as "the target".
        allow_infinite: Whether ±inf is valid. NaN never is.
    """
    values = np.empty(len(samples.cells))
    listed = mesh.comm.allreduce(len(values))
    if is_foreign(value, mesh):
        return _foreign(value, mesh, samples.cells, samples.x, name, allow_infinite)
    if isinstance(value, Expr):
        _check_expression(value, mesh, name)
        with blame(name):
            pointwise = Pointwise(value, mesh)
    with collective(mesh.comm), blame(name):
        if isinstance(value, Expr):
            for part in _chunks(len(values), _CHUNK):
                values[part] = as_reals(pointwise(samples, part), name)
        elif callable(value):
            values[:] = _call(value, samples.x, name)
        elif samples.index is None or as_reals(value, name).ndim == 0:
            values[:] = _number(value, name)
        else:
            numbers = as_reals(value, name)
            if numbers.shape != (listed,):
                given = len(numbers) if numbers.ndim == 1 else f"an array of shape {numbers.shape}"
                raise InputError(
                    f"{name} needs one number for each of the {listed} points, not {given}."
                )
            values[:] = numbers[samples.index]
        _check_values(values, lambda i: samples.x[i], name, allow_infinite)
    return values


def evaluate_in_cells(
    value: Value | npt.ArrayLike,
    mesh: Mesh,
    cells: npt.NDArray,
    reference_points: npt.NDArray,
    name: str,
    allow_infinite: bool = False,
    known: Compiled | None = None,
) -> npt.NDArray:
    """Return a value at the same reference points in each cell, owned or ghost. Collective.

    The other arguments are those of `evaluate`. A callable is called once for each chunk of cells.
    An expression is compiled unless it is `known` for those points, and is then added there.

    Returns:
        An array of shape (len(cells), len(reference_points)).
    """
    values = np.empty((len(cells), len(reference_points)))

    def place(part: slice | list[int]) -> npt.NDArray:
        """Return the points in some of the cells, one to a row."""
        corners = cell_corners(mesh, cells[part]).T
        origins = corners[:, 0, :, None]
        x = origins + (corners[:, 1:].swapaxes(1, 2) - origins) @ reference_points.T
        return x.reshape(len(x), x[0].size).T

    if isinstance(value, ScalarValue | Zero):
        value = value.evaluate(None, None, (), None)
    if is_foreign(value, mesh):
        each = cells.repeat(len(reference_points))
        x = place(slice(None))
        return _foreign(value, mesh, each, x, name, allow_infinite).reshape(values.shape)
    if isinstance(value, Expr):
        known = {} if known is None else known
        if (key := reference_points.tobytes()) not in known:
            _check_expression(value, mesh, name)
            with blame(name):
                known[key] = compile_expression(value, reference_points, mesh.comm)
        compiled = known[key]
    with collective(mesh.comm), blame(name):
        if not callable(value):
            values[:] = _number(value, name)
        else:
            for part in _chunks(len(cells), 1 + _CHUNK // len(reference_points)):
                if isinstance(value, Expr):
                    values[part] = compiled.eval(mesh, cells[part])
                else:
                    values[part].reshape(-1)[:] = _call(value, place(part), name)
        _check_values(values, lambda cell, i: place([cell])[i], name, allow_infinite)
    return values


def call(
    function: Callable[[npt.NDArray], npt.ArrayLike], x: npt.NDArray, comm: MPI.Comm, name: str
) -> npt.NDArray:
    """Return a user's callable at this rank's points `x`, one to a row. Collective.

    The result is n floats, so a condition gives 0 or 1. A rank with no points makes no call.
    """
    with collective(comm), blame(name):
        values = np.full(len(x), _call(function, x, name))
        _check_values(values, lambda i: x[i], name, allow_infinite=False)
    return values


def evaluate_at_points(function: fem.Function, points: npt.ArrayLike) -> npt.NDArray:
    """Return a scalar function at all the points, on every rank.

    Collective, with the same points everywhere. They are found as by `locate_points`.
    """
    mesh = function.function_space.mesh
    samples = locate_points(mesh, points)
    values = np.zeros(mesh.comm.allreduce(len(samples.cells)))
    values[samples.index] = evaluate(function, mesh, samples, "The function", allow_infinite=True)
    mesh.comm.Allreduce(MPI.IN_PLACE, values)
    return values


def _call(function: Callable, x: npt.NDArray, name: str) -> npt.NDArray:
    """Call a function of coordinates on a copy of them. It returns n numbers, or one for all."""
    if len(x) == 0:
        return np.empty(0)
    padded = np.zeros((3, len(x)))
    padded[: x.shape[1]] = x.T
    values = as_reals(function(padded), name)
    if values.shape not in ((), (len(x),), (1, len(x))):
        raise InputError(
            f"{name} must return one number for each column of x, which has shape {padded.shape}, "
            f"not an array of shape {values.shape}."
        )
    return values.ravel()


def _foreign(
    function: fem.Function,
    mesh: Mesh,
    cells: npt.NDArray,
    x: npt.NDArray,
    name: str,
    allow_infinite: bool,
) -> npt.NDArray:
    if function.ufl_shape:
        raise InputError(f"{name} must be a scalar, not of shape {function.ufl_shape}.")
    values = evaluate_foreign(function, mesh, cells, x, name)[:, 0]
    with collective(mesh.comm):
        _check_values(values, lambda i: x[i], name, allow_infinite)
    return values


def _number(value: Any, name: str) -> npt.NDArray:
    number = as_reals(value, name)
    if number.ndim:
        raise InputError(f"{name} cannot be a list here: only points take one number each.")
    return number


def _check_expression(expression: Expr, mesh: Mesh, name: str) -> None:
    with collective(mesh.comm):
        if expression.ufl_shape or expression.ufl_free_indices:
            raise InputError(f"{name} must be a scalar, not of shape {expression.ufl_shape}.")
        if ufl.algorithms.extract_arguments(expression):
            raise InputError(f"{name} must not hold a test or trial function.")
        for function in ufl.algorithms.extract_coefficients(expression):
            if not isinstance(function, fem.Function) or function.function_space.mesh is not mesh:
                raise InputError(f"{name} holds a function that is not on the problem's mesh.")


def _check_values(
    values: npt.NDArray, place: Callable[..., npt.NDArray], name: str, allow_infinite: bool
) -> None:
    """Refuse the first invalid value, at the point that `place` gives for its indices."""
    invalid = np.isnan(values) if allow_infinite else ~np.isfinite(values)
    if invalid.any():
        at = np.unravel_index(invalid.argmax(), values.shape)
        kind = "NaN" if np.isnan(values[at]) else "infinite"
        raise InputError(f"{name} is {kind} at {format_point(place(*at))}.")


@contextmanager
def blame(name: str) -> Iterator[None]:
    """Turn what a user's value raises into an `InputError`, and silence NumPy meanwhile."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Uncovered as error:
        raise InputError(f"{name} is not known at {error}.") from None
    except Exception as error:
        raise InputError(f"{name} raised {type(error).__name__}: {error}") from error


def _chunks(count: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, count, size))
