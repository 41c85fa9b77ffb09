"""The errors of a result against the exact solution.

Each has a local part, from the residuals in each cell, and a part that comes from afar. That
pollution is of second order: products of the errors of the state and the adjoint in the energy
norm, as in the method of dual weighted residuals. The factors are fitted to known solutions.

Source: Becker and Rannacher, "An optimal control approach to a posteriori error estimation in
finite element methods", 2001.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from wgocp.core.arrays import Array, Mask, dot, global_any, global_sum
from wgocp.estimates.cells import Cells
from wgocp.estimates.controls import ControlError, Surroundings, control_errors
from wgocp.estimates.fields import examine
from wgocp.estimates.loads import tracking_density, tracking_rule_error
from wgocp.estimates.sizes import Variation, noise_in, variation_of
from wgocp.fem.controls.cellwise import CellActuator
from wgocp.fem.data.roughness import remainder, rule_error
from wgocp.fem.model import Model
from wgocp.meshes.refine import edge_ends, edge_midpoints
from wgocp.methods.interface import Result
from wgocp.problem.controls import KINDS

LARGE_ERROR = 0.05
"""The estimated error of the state from which the mesh, or the time steps, draw a warning."""

# By dimension, how much of the adjoint's local error reaches u.
_ADJOINT_FACTOR = {2: 0.55, 3: 1.1}
# The state's error in L², over the local error that its residuals give.
_STATE_FACTOR = 0.7
# The pollution, over the energy of the state's error, and over its product with the adjoint's.
_OWN_POLLUTION = 0.6
_CROSS_POLLUTION = 0.4
# Both shrink by this for a fourth-order method in P2, whose check measures the rest.
_UNCHECKED_SHARE = 0.25
# A control at its bounds cannot undo its own errors, however cheap it is.
_LEAST_DAMPING = 0.04
# The range of that damping for the constants in cut cells, whose errors no second solve shows.
_CUT_DAMPING = (0.1, 0.3)
# Of the cells' quadrature errors, the share that does not cancel.
_UNCANCELLED_SHARE = 0.2
# The relative error of u in a cell at a curved boundary, over its `_slivers`.
_SLIVER_FACTOR = 2
# The error of the rule in a cell, over what `rule_error` makes of it.
_QUADRATURE_FACTOR = 0.4
# The share of pairs of cells whose quadrature errors add up.
_CORRELATED_SHARE = 1e-3
# A field whose variation is below this part of its scale is flat, or zero.
_LEAST_VARIATION = 1e-11
# The exact cost is taken to be at least this part of the computed one.
_LEAST_COST = 0.05


class Estimate(NamedTuple):
    """Relative errors, and where they lie.

    Attributes:
        errors: Those of the "state" and the "control" in L², and of the "cost".
        indicators: The share of each owned cell in the squares of the first two, in two rows.
        control_share: The norm of the controls with their error, over that of the state's load.
        unseen: The part of those indicators that no higher degree would lessen.
        unseen_cost: That part of the error of the cost.
        of_steps: The parts of the errors of the state and of the control that time steps cause.
        is_measured: Whether a second solve has given the errors and the indicators.
    """

    errors: dict[str, float]
    indicators: Array
    control_share: float
    unseen: Array
    unseen_cost: float
    of_steps: tuple[float, float] = (0.0, 0.0)
    is_measured: bool = False


def estimate(
    model: Model,
    result: Result,
    beta: float,
    inertia: Sequence[Array] = (),
    variation: Variation | None = None,
) -> Estimate:
    """Estimate the errors of a result that has converged. Collective.

    A time step has `inertia`: more load on the state and on the adjoint, at the quadrature points.
    It has the `variation` of all steps too.
    """
    variation = variation or variation_of(model, result.state[None])
    return _Estimator(model, result, beta, inertia, variation).estimate()


class _Pollution(NamedTuple):
    """The relative error that each cell causes afar, and the error in the cost.

    Attributes:
        lasting: The part that no control undoes: from a curved boundary, and from overshoot.
        of_shape: The first of those.
        own: The part that the state equation would leave for a given control.
        cross: The part that comes through the error of the adjoint.
    """

    lasting: Array
    of_shape: Array
    own: Array
    cross: Array
    cost: float


class _Estimator:
    """The estimates of one result. Arrays hold an integral over each owned cell, unless named here.

    Attributes:
        _fields: The state and the adjoint, with the means of their local errors.
        _excess: The greatest overshoot in each cell.
        _weight: The mean tracking weight in each cell.
        _force: Each cell's share of the force of the state's bounds.
        _control_energy: The number ∫ β u².
        _state_energy: The number a(y, y), the state's energy in its equation.
        _square: The number ∫ (y − mean y)², which the state's error is relative to.
        _variation: The lesser of 4 times that and ∫ (y − level)².
    """

    def __init__(
        self, model: Model, result: Result, beta: float, inertia: Sequence[Array], size: Variation
    ) -> None:
        spaces = model.spaces
        self._model = model
        self._result = result
        self._volumes = spaces.volumes
        self._comm = spaces.comm
        self._cells = Cells(spaces)
        self._fields = fields = examine(model, self._cells, result, beta, inertia)
        self._excess, gap = model.overshoot.by_cell(fields.y)
        self._weight = tracking_density(model, self._cells)
        is_zero = not global_any(self._comm, result.control)
        is_off = is_zero and global_any(self._comm, result.control_contact)
        around = self._surroundings(gap, is_off)
        self._controls = list(control_errors(model, result, beta, fields.p, around, size))
        shares = spaces.share_out(np.ones(spaces.owned_cells)) * len(fields.y)
        self._force = spaces.in_cells(abs(result.multiplier) / shares).sum(axis=0)
        self._slivers = _slivers(model, self._cells)
        self._control_energy = sum(self._sum(each.energy) for each in self._controls)
        self._state_energy = self._integral(fields.state.own_energy)
        self._measure_state(size)

    def _surroundings(self, gap: Array, is_off: bool) -> Surroundings:
        """Return what the controls meet. They are off if a bound holds them at zero."""
        fields = self._fields
        adjoint_error = _ADJOINT_FACTOR[self._model.spaces.dim] * np.sqrt(fields.adjoint.square)
        if is_off:  # Beside a control of zero, any doubt would count as 100%.
            adjoint_error *= 0
        return Surroundings(
            state_error=np.sqrt(fields.state.square),
            adjoint_error=adjoint_error,
            adjoint_jump=np.sqrt(fields.jump),
            weight=self._weight,
            compliance=fields.residuals.compliance,
            length=fields.residuals.length,
            gap=np.where(fields.touches, gap, np.inf),
        )

    def _measure_state(self, size: Variation) -> None:
        cells = self._cells
        away = self._fields.y - self._model.level
        volume = self._sum(self._volumes)
        means = cells.reference.mass.sum(axis=0) @ away
        centred = away - self._integral(means) / volume
        variance = self._integral(cells.mean(centred, centred))
        self._square = volume * size.deviation**2
        self._variation = min(self._integral(cells.mean(away, away)), 4 * variance)
        self._is_flat = variance <= volume * noise_in(self._model, self._result.state) ** 2

    def estimate(self) -> Estimate:
        control, size = self._worst_kind()
        local = _ratio(control.square, size)
        far = self._pollution()
        # Where sources or boundary values drive the state, its load may far exceed the control.
        load = _ratio(self._state_energy**2, self._variation) if control.kind == "region" else 0.0
        leverage = math.sqrt(max(_ratio(load, size), 1))
        in_state, in_control = self._of_rough_targets()

        afar = self._control_from_afar(far, leverage, size) + in_control
        free = self._free_share(control, size * self._sum(afar))
        of_control = local + free * afar
        through_control = local / (1 + self._sum(local)) / leverage
        of_state = self._state_error(far, free, through_control) + in_state
        share = math.sqrt(size * (1 + self._sum(of_control)) / load) if load else np.inf

        # The exact fields have the norm of what the mesh holds of them, and of what it does not.
        missing = of_control if self._result.nonconformity is None else local
        of_control = of_control / (1 + self._sum(missing))
        of_state = _ratio(of_state, self._square + self._sum(of_state))
        errors = {
            "state": math.sqrt(self._sum(of_state)),
            "control": math.sqrt(self._sum(of_control)),
            "cost": self._cost_error(far),
        }
        of_shape = far.of_shape * self._sum(far.of_shape)
        at_corners = _ratio(self._at_corners(control), size)
        in_cut_cells = local * self._cut_cells(control.kind) / (1 + self._sum(local))
        from_cut_cells = np.clip(self._damping, *_CUT_DAMPING) * in_cut_cells / leverage
        of_shape_and_cuts = of_shape + from_cut_cells * self._sum(from_cut_cells)
        unseen = [
            _ratio(of_shape_and_cuts * self._variation, self._square),
            of_shape + at_corners + np.maximum(in_cut_cells, _ratio(control.hidden, size)),
        ]
        indicators = np.array([of_state, of_control])
        return Estimate(errors, indicators, share, np.array(unseen), self._sum(far.of_shape))

    def _at_corners(self, control: ControlError) -> Array:
        """Return ∫ e², by which u differs at a polygon's corners from that of the true curve."""
        return (_SLIVER_FACTOR * self._slivers) ** 2 * control.size

    def _cut_cells(self, kind: str) -> Mask:
        """Mark the cells in which a field of one kind is constant, as its set cuts them."""
        is_cut = np.zeros(len(self._volumes), bool)
        for each in self._model.controls.actuators:
            if isinstance(each, CellActuator) and each.control.kind == kind:
                is_cut[each.cut_cells] = True
        return is_cut

    def _control_from_afar(self, far: _Pollution, leverage: float, size: float) -> Array:
        """Return the squared relative error that pollution would leave in a free control."""
        spaces = self._model.spaces
        found = self._result.nonconformity
        # The control has to undo an error of the state as far as tracking or a bound holds that.
        on_thin_sets = any(each.dim < spaces.dim for each in self._model.tracked.values())
        is_held = on_thin_sets or self._sum(self._force) > 0
        undone = (1.0 if is_held else 1 - self._damping) * (leverage - 1)
        shared = far.lasting + self._kept * (far.own + far.cross) + undone * (far.lasting + far.own)
        square = shared * self._sum(shared)
        if found is not None:
            square += _ratio(self._apart + undone**2 * self._squares(found.drift), self._variation)
            change = found.control.reshape(-1, spaces.control_basis.size)
            means = (change @ spaces.control_basis.mass * change).sum(axis=1)
            square += _ratio(self._volumes * means, size)
        return square

    def _state_error(self, far: _Pollution, free: float, of_control: Array) -> Array:
        """Return the squared error of the state, given the control's and the share that is free."""
        richness = 1 + self._model.spaces.control_basis.degree / 2
        shared = far.lasting + (1 - free * (1 - self._kept)) * (far.own + far.cross)
        shared += max(self._damping, _LEAST_DAMPING) * richness * of_control
        local = _STATE_FACTOR**2 * self._fields.state.square + self._excess**2 / 4
        square = self._volumes * local
        square += sum(each.state for each in self._controls) + self._apart
        return square + shared * self._sum(shared) * self._variation

    def _cost_error(self, far: _Pollution) -> float:
        found = self._result.nonconformity
        cost = abs(sum(self._result.costs.values()))
        error = far.cost + (0.0 if found is None else found.cost)
        error += sum(self._sum(each.cost) for each in self._controls)
        error += dot(self._comm, self._force, self._excess)
        error += tracking_rule_error(self._model, self._cells, self._fields.y)
        least = max(cost - error, _LEAST_COST * cost)
        return float(error / least if least else error > 0)

    @cached_property
    def _apart(self) -> Array:
        """The squared error of the state that the method's own check has found."""
        found = self._result.nonconformity
        return 0 * self._volumes if found is None else self._squares(found.state)

    @property
    def _kept(self) -> float:
        """The share of the pollution that a free control leaves. Listed ones undo none of it."""
        return self._damping if self._model.controls.fills_domain else 1.0

    def _squares(self, nodal: Array) -> Array:
        """Return ∫ v² over each owned cell, for a function v in the space of the state."""
        values = self._model.spaces.in_cells(nodal)
        return self._volumes * self._cells.mean(values, values)

    def _worst_kind(self) -> tuple[ControlError, float]:
        """Return the sum of the controls of one kind, and ∫ u² with a floor above rounding.

        Sources, fluxes and Dirichlet values differ in their units, so the worst kind counts.
        """
        residuals = self._fields.residuals
        level = self._cells.mean(self._fields.y, self._fields.y)
        gains = {"region": residuals.compliance, "flux": residuals.compliance / residuals.length}
        gains["transfer"] = gains["flux"] * np.sqrt(level + _LEAST_VARIATION)
        kinds = []
        for kind in KINDS:
            same = [each[1:] for each in self._controls if each.kind == kind]
            if not same:
                continue
            total = ControlError(kind, *(reduce(np.add, v) for v in zip(*same, strict=True)))
            total = total._replace(square=total.square + self._at_corners(total))
            noise = self._sum(total.measure * level / gains.get(kind, 1) ** 2 + total.square)
            kinds.append((total, self._sum(total.size) + _LEAST_VARIATION**2 * noise))
        return max(kinds, key=lambda pair: _ratio(self._sum(pair[0].square), pair[1]))

    def _free_share(self, control: ControlError, square: float) -> float:
        """Return the share of a control that an error from afar moves, given that error's ∫ e².

        The part off the bounds moves, and so does the rest as far as e outweighs its `margin`.
        """
        measure = self._sum(control.measure)
        pinned = self._sum(control.pinned)
        margin = self._sum(control.margin)
        push = math.sqrt(square / measure) * pinned
        staying = 1 - min(push / margin, 1) ** 2 if margin else 0.0
        return max(1 - pinned / measure * staying, 0.0)

    @cached_property
    def _damping(self) -> float:
        """The factor by which tracking damps an error of the control, from 0 to 1.

        It is ∫ β u² / (∫ β u² + ∫ w (S u)²), where S u is the state that u adds and w is the
        tracking weight. That is β's share in the reduced Hessian, along u itself.
        """
        response = self._variation
        size = sum(self._sum(each.size) for each in self._controls)
        # Rayleigh quotients tell the scale of S.
        compliance = _ratio(self._variation, self._state_energy)
        if self._model.controls.fills_domain:
            response = size * min(_ratio(self._state_energy, size), compliance) ** 2
        elif all(each.kind == "region" for each in self._controls):
            response = min(response, size * compliance**2)
        tracked = response * self._integral(self._weight) / self._sum(self._volumes)
        return self._control_energy / (self._control_energy + tracked) if tracked else 1.0

    def _pollution(self) -> _Pollution:
        fields = self._fields
        volumes = self._volumes
        spaces = self._model.spaces
        state = fields.state
        adjoint = fields.adjoint
        steps = fields.jump / fields.residuals.compliance
        cross = volumes * np.sqrt(state.energy * (adjoint.energy + steps))
        pairing = volumes * np.sqrt(state.own_energy * (adjoint.own_energy + steps))
        control_energies = np.sum([each.energy for each in self._controls], axis=0)
        rough = _UNCANCELLED_SHARE * remainder(spaces) * volumes
        rough *= rule_error(spaces, fields.on_state.in_cells)
        cost = self._sum(cross / 2 + self._slivers * (pairing + control_energies))
        cost += dot(self._comm, rough, np.sqrt(self._cells.mean(fields.p, fields.p)))
        if self._is_flat:
            return _Pollution(0 * volumes, 0 * volumes, 0 * volumes, 0 * volumes, cost)

        is_checked = self._result.nonconformity is not None and spaces.degree == 2
        factor = _UNCHECKED_SHARE if is_checked else 1.0
        typical = math.sqrt(self._variation / self._sum(volumes))
        work = self._force * self._excess
        own = factor * _OWN_POLLUTION * volumes * state.energy + rough * typical
        own = _ratio(own, self._state_energy)
        cross = factor * _CROSS_POLLUTION * _ratio(cross + work, self._sum(pairing + cross + work))
        state_shares = _ratio(volumes * state.own_energy, self._state_energy)
        control_shares = _ratio(control_energies, self._control_energy)
        lasting = of_shape = self._slivers * (state_shares + control_shares)
        # A bound that few controls keep moves all of the state.
        if not self._model.controls.fills_domain:
            lasting = lasting + _ratio(work / (2 * typical), self._sum(self._force))
        return _Pollution(lasting, of_shape, own, cross, cost)

    def _of_rough_targets(self) -> tuple[Array, Array]:
        """Return the squared error in the state, and the relative one in u, from the cells' rule.

        Where a target jumps inside a cell, the rule errs by a force. The state yields to that as a
        plate does on a bed of springs, which are the tracking.
        """
        spaces = self._model.spaces
        fields = self._fields
        volumes = self._volumes
        forces = remainder(spaces) * volumes * rule_error(spaces, fields.on_adjoint.in_cells)
        forces *= ~fields.touches
        energy = self._control_energy
        whole = self._sum(volumes)
        bending = _ratio(energy, self._variation)
        if self._model.controls.fills_domain:  # It is least for the widest wave.
            diffusion = self._integral(fields.residuals.diffusion) / whole
            width = self._sum(spaces.cell_measures) ** (1 / spaces.dim)
            eigenvalue = spaces.dim * np.pi**2 * diffusion / width**2
            mean_beta = _ratio(energy, self._sum(self._controls[0].size))
            bending = min(bending, mean_beta * eigenvalue**2)
        stiffness = np.where(self._weight + bending > 0, self._weight + bending, np.inf)
        reach = np.maximum(whole * (bending / stiffness) ** (spaces.dim / 4), volumes)
        moves = _QUADRATURE_FACTOR * forces / (stiffness * np.sqrt(reach))
        squares = moves * (moves + _CORRELATED_SHARE * self._sum(moves))
        return squares, _ratio(squares * (self._weight + bending), energy)

    def _sum(self, values: Array) -> float:
        return global_sum(self._comm, values)

    def _integral(self, means: Array) -> float:
        return dot(self._comm, self._volumes, means)


def _ratio[T: (Array, float)](part: T, whole: float) -> T:
    """Return part / whole, or zero if the whole is zero."""
    return part / whole if whole else part * 0.0


def _slivers(model: Model, cells: Cells) -> Array:
    """Return the area between each owned cell and a curved boundary, over that of the cell."""
    domain = model.spaces.domain
    if domain.onto_boundary is None:
        return np.zeros(model.spaces.owned_cells)
    ends = edge_ends(domain.mesh)
    bulges = np.linalg.norm(edge_midpoints(domain, ends) - (ends[:, 0] + ends[:, 1]) / 2, axis=1)
    return 4 / 3 * (bulges[cells.facets] / cells.heights).sum(axis=0)
