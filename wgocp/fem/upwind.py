"""Streamline upwinding, which keeps dominant convection from making the state wiggle.

Inside each cell, the whole equation is tested with v + w·∇v in place of v. Here w points along the
flow, is constant in the cell, and vanishes where the nodes resolve the layers. The exact state
still solves that equation, and its matrix has no further entries.

Source: Brooks and Hughes, Streamline upwind/Petrov–Galerkin formulations for convection dominated
flows (1982).
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from wgocp.core.arrays import Array, global_any
from wgocp.fem.data.facets import barycentric_gradients
from wgocp.fem.operator import Operator, symmetric_part
from wgocp.fem.spaces import Spaces
from wgocp.geometry.samples import Samples
from wgocp.meshes.functions import shared_function


def follow_flow(spaces: Spaces, operator: Operator) -> None:
    """Set `Spaces.upwind` for an operator. It stays `None` until a cell needs it. Collective."""
    if spaces.upwind is None:
        if not global_any(spaces.comm, operator.velocity):
            return
        directions = _directions(spaces, operator)
        if not global_any(spaces.comm, directions):
            return
        spaces.upwind = shared_function(spaces.mesh, ("DG", 0, spaces.dim))
    spaces.upwind.x.array[:] = _directions(spaces, operator).ravel()


@contextmanager
def without_upwind(spaces: Spaces) -> Iterator[None]:
    """Test with v itself for a while."""
    upwind = spaces.upwind
    spaces.upwind = None
    try:
        yield
    finally:
        spaces.upwind = upwind


def upwinded(spaces: Spaces, v: Expr) -> Expr:
    """Return v + w·∇v."""
    return v if spaces.upwind is None else v + ufl.dot(spaces.upwind, ufl.grad(v))


def upwinded_flux(spaces: Spaces, flux: Expr, v: Expr) -> Expr:
    """Return −div flux, tested with w·∇v."""
    return -spaces.solid.divergence(flux) * ufl.dot(spaces.upwind, ufl.grad(v))


def upwinded_basis(spaces: Spaces, samples: Samples) -> Array:
    """Return that for the basis of V, with a row for each of some points inside cells."""
    values = spaces.basis(samples.reference)
    if spaces.upwind is None:
        return values
    steps = _reference_steps(spaces, samples.cells)
    return values + np.einsum("sr,rsn->sn", steps, _slopes(spaces, samples.reference))


def upwinded_products(spaces: Spaces, other: Array) -> Array:
    """Return the `Spaces.mean_products` of another basis with that one."""
    points = spaces.rule[0]
    products = spaces.mean_products(other, spaces.basis(points))
    if spaces.upwind is not None:
        steps = _reference_steps(spaces, spaces.cells[: spaces.owned_cells])
        for step, slope in zip(steps.T, _slopes(spaces, points), strict=True):
            products = products + step[:, None, None] * spaces.mean_products(other, slope)
    return products


def upwinded_at_rule(spaces: Spaces, v: Array) -> Array:
    """Return v + w·∇v for a function in V, laid out as by `Spaces.at_rule`. Collective."""
    values = spaces.at_rule(v)
    if spaces.upwind is None:
        return values
    steps = _reference_steps(spaces, spaces.cells[: spaces.owned_cells])
    slopes = _slopes(spaces, spaces.rule[0]) @ spaces.in_cells(v)
    return values + np.einsum("cr,rqc->cq", steps, slopes)


def _directions(spaces: Spaces, operator: Operator) -> Array:
    """Return w = τ b in each cell. There 1 / τ is about the fastest rate between two nodes."""
    dim = spaces.dim
    degree = spaces.degree
    slopes = barycentric_gradients(spaces.corners())
    velocity = np.broadcast_to(operator.velocity, (len(slopes), dim))
    diffusion = symmetric_part(operator.diffusion[:, -1:])[:, 0]
    diffusion = diffusion * (np.eye(dim) if diffusion.shape[-1] == 1 else 1)
    diffusion = np.broadcast_to(diffusion, (len(slopes), dim, dim))

    carried = degree * abs(np.einsum("cfd,cd->cf", slopes, velocity)).sum(axis=1)
    spread = degree**3 / 2 * np.einsum("cfi,cij,cfj->c", slopes, diffusion, slopes)
    rate = np.sqrt(carried**2 + spread**2 + operator.reaction[:, -1] ** 2)

    speed = np.linalg.norm(velocity, axis=1)
    speed[speed == 0] = np.inf
    along = velocity / speed[:, None]
    peclet_inverse = carried * np.einsum("ci,cij,cj->c", along, diffusion, along) / speed**2
    return velocity * (np.maximum(1 - peclet_inverse, 0) / np.where(rate, rate, np.inf))[:, None]


def _reference_steps(spaces: Spaces, cells: npt.NDArray) -> Array:
    """Return w in the coordinates of the reference cell."""
    assert spaces.upwind is not None
    directions = spaces.upwind.x.array.reshape(-1, spaces.dim)[cells]
    return np.einsum("crd,cd->cr", barycentric_gradients(spaces.corners(cells))[:, 1:], directions)


def _slopes(spaces: Spaces, reference: Array) -> Array:
    element = spaces.V.element.basix_element
    return element.tabulate(1, np.ascontiguousarray(reference))[1:, :, :, 0]
