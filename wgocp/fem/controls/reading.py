"""Choosing the actuator of each control, and finding its set on the mesh."""

from numbers import Real

from wgocp.fem.boundary import Boundary, about_control
from wgocp.fem.controls.actuators import Actuator
from wgocp.fem.controls.cellwise import CellActuator
from wgocp.fem.controls.domain import DomainActuator
from wgocp.fem.controls.nodal import NodeActuator
from wgocp.fem.controls.smooth import SmoothActuator
from wgocp.fem.controls.uniform import UniformActuator
from wgocp.fem.patches import Patch, boundary_patch, region_patch
from wgocp.fem.spaces import Spaces
from wgocp.problem.controls import Control
from wgocp.problem.problems import Problem
from wgocp.problem.shapes import as_shape


def read_actuators(spaces: Spaces, problem: Problem, boundary: Boundary) -> tuple[Actuator, ...]:
    """Return the actuator of each control of a problem. Collective."""
    varying_beta = None if isinstance(problem.beta, Real) else problem.beta
    actuators = list[Actuator]()
    for name, control in problem.acting_controls.items():
        beta = varying_beta if control.beta is None else control.beta
        if name not in problem.named_controls:
            actuators.append(DomainActuator(spaces, name, control, beta))
            continue
        patch = _patch(spaces, boundary, name, control)
        if control.uniform:
            actuators.append(UniformActuator(patch, name, control, beta))
        elif control.kind == "dirichlet":
            actuators.append(NodeActuator(patch, name, control, beta))
        elif control.smoothness:
            actuators.append(SmoothActuator(patch, name, control, beta))
        else:
            actuators.append(CellActuator(patch, name, control, beta))
        if control.previous is not None:
            with spaces.at_time(0.0):
                actuators[-1].previous = actuators[-1].project(control.previous)
    return tuple(actuators)


def _patch(spaces: Spaces, boundary: Boundary, name: str, control: Control) -> Patch:
    with about_control(name):
        if control.region is not None:
            return region_patch(spaces, as_shape(control.region))
        if control.flux is not None:
            return boundary_patch(spaces, boundary.flux_facets(control.flux))
        if control.transfer is not None:
            return boundary_patch(spaces, boundary.transfer_facets(control.transfer))
        return boundary_patch(spaces, boundary.control_facets[name])
