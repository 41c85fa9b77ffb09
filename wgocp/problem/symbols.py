"""The symbols by which UFL data depend on the state and on the time."""

from collections.abc import Mapping
from typing import Any

import basix.ufl
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from wgocp.meshes.domain import Domain, as_domain


class State(ufl.Coefficient):
    """The state y as a UFL symbol, with which data make the equation nonlinear.

    It may stand in any coefficient of an equation, in the value of a `Neumann` condition, and in
    the `transfer` and the `flux` of a `Robin` condition. The problem is then solved by Newton's
    method, and its minimum is a local one.

    Args:
        mesh: The problem's mesh or `Domain`.

    Example:
        A surface that radiates heat::

            Neumann("skin", -4.5e-8 * (State(mesh) ** 4 - 293**4))
    """

    def __init__(self, mesh: Mesh | Domain) -> None:
        mesh = as_domain(mesh).mesh
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), 2)
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))


class Clock(ufl.Coefficient):
    """The time t as a UFL symbol, which may stand in any value of a problem in time.

    `ufl.diff` differentiates by it. A callable needs no symbol, as it may take `(x, t)`.

    Args:
        mesh: The problem's mesh or `Domain`.

    Example:
        A target that rises to 1::

            Tracking("all", 1 - ufl.exp(-Clock(mesh)))
    """

    def __init__(self, mesh: Mesh | Domain) -> None:
        mesh = mesh if isinstance(mesh, Mesh) else as_domain(mesh).mesh
        element = basix.ufl.element("DG", mesh.basix_cell(), 0)
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))


def symbols_in[T: ufl.Coefficient](data: Any, kind: type[T]) -> list[T]:
    """Return the symbols of one kind in a value, or in a list or table of values."""
    if isinstance(data, Expr | ufl.Form):
        return [each for each in extract_coefficients(data) if isinstance(each, kind)]
    parts = data.values() if isinstance(data, Mapping) else data
    is_nested = isinstance(data, Mapping | list | tuple)
    return [each for part in parts for each in symbols_in(part, kind)] if is_nested else []
