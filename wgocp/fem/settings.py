"""The controls of a result, as users take them away: functions, numbers, tables and figures."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array, dot, global_max, global_min, global_sum
from wgocp.fem.actuators import Actuator
from wgocp.fem.controls import NamedControls
from wgocp.fem.spaces import Spaces
from wgocp.problem.controls import Kind


@dataclass(frozen=True, eq=False)
class Setting:
    """A named control in plain arrays, each of which holds this rank's share.

    Attributes:
        kind: How it acts.
        limits: The bounds on its number, if it is uniform.
        table: A row for each unknown: its coordinates, ∫ |ψ|, its value and its two bounds.
        corners: The cells or facets of its set, with shape (n, vertices, dim).
        values: u at those corners. For a source or a flux, that is its mean in the cell.
    """

    kind: Kind
    limits: tuple[float, float] | None
    table: Array
    corners: Array
    values: Array


def figures(spaces: Spaces, values: Array, weights: Array) -> dict[str, float]:
    """Return the extremes and the integral of a control, from a quadrature rule. Collective."""
    comm = spaces.comm
    extremes = {"min": global_min(comm, values), "max": global_max(comm, values)}
    return extremes | {"total": dot(comm, values, weights)}


def describe(
    spaces: Spaces, controls: NamedControls, u: Array
) -> tuple[dict[str, Setting], dict[str, dict[str, float]], Array]:
    """Return each control's setting and figures, and the mean source in each cell. Collective."""
    comm, settings, summary = spaces.comm, {}, {}
    source = np.zeros(spaces.owned_cells)
    for each, at_samples in zip(controls.actuators, controls.at_samples(u), strict=True):
        samples, part, limits = each.samples, each.unknowns, None
        summary[each.name] = figures(spaces, u[part], controls.integrals[part])
        if each.control.uniform:
            summary[each.name] = figures(spaces, at_samples, samples.weights)
            summary[each.name]["value"] = global_sum(comm, u[part])
            limits = (global_sum(comm, each.bounds[0]), global_sum(comm, each.bounds[1]))
        if each.control.kind == "region":
            integrals = np.bincount(samples.cells, at_samples * samples.weights, len(source))
            source += integrals / spaces.volumes
        cells, vertices, corners = each.patch.simplices()
        if each.control.kind == "dirichlet":
            values = controls.at_nodes(u, each, spaces.V.dofmap.list[cells[:, None], vertices])
        else:
            values = _means(each, at_samples, cells)[:, None].repeat(vertices.shape[1], axis=1)
        table = np.column_stack([each.x, controls.measures[part], u[part], *each.bounds])
        settings[each.name] = Setting(each.control.kind, limits, table, corners, values)
    return settings, summary, source


def _means(actuator: Actuator, values: Array, cells: npt.NDArray) -> Array:
    samples = actuator.samples
    listed, which = np.unique(samples.cells, return_inverse=True)
    means = np.bincount(which, values * samples.weights) / np.bincount(which, samples.weights)
    return means[listed.searchsorted(cells)]
