"""Which solvers to try on a linear problem, and in what order. It is a pure function."""

import math
from dataclasses import dataclass

from wgocp.core.errors import InputError
from wgocp.linalg.direct import FACTORISATIONS
from wgocp.linalg.subdomains import Schwarz
from wgocp.optimize import route
from wgocp.optimize.options import SolverOptions
from wgocp.optimize.route import Attempt

AUTOMATIC = "auto"
STATE_ADJOINT = "state-adjoint"
WEAK_GALERKIN = "weak-galerkin"


@dataclass(frozen=True, kw_only=True)
class Facts:
    """All that the plan knows of a problem. Counts are over all ranks."""

    method: str
    """The name of the method that the user has asked for."""
    dim: int
    degree: int
    nodes: int
    free_nodes: int
    """The nodes without a Dirichlet value."""
    controls: int
    """The unknowns of the controls, in one step. A plate has none."""
    steps: int = 0
    """The time steps, of which a steady problem has none."""

    points: int = 0
    """The points between the nodes at which the state is bounded."""
    pointwise_rows: int = 0
    """The points at which constraints hold."""
    has_limits: bool = False
    """Whether there are any constraints besides bounds."""
    auxiliary: int = 0
    """The unknowns of one step that stand for kinks in the cost."""
    is_smoothed: bool = False
    """Whether the gradient of a control has a cost."""

    obstacle: str | None = None
    """What keeps the control from being eliminated, if anything does."""
    fills_domain: bool = False
    """Whether the only control is a source with a polynomial in every cell."""
    has_control_bounds: bool = False
    is_floating: bool = False
    """Whether some part has only Neumann conditions and no reaction, which makes A singular."""
    has_diagonal_cost: bool = False
    """Whether the cost of the controls has a positive, diagonal Hessian, and there is no other."""
    has_moving_controls: bool = False
    """Whether the profile of a control depends on the time."""
    can_hold_contact: bool = False
    """Whether the start has a contact set, on which unbounded controls can hold the state."""
    is_multigrid_futile: bool = False
    """Whether weak Galerkin's multigrid would solve exactly for most of its unknowns."""
    is_regular: bool = False
    """Whether the cells, the coefficients and the cost leave its V-cycle no mode to miss."""
    newton_steps: int = 0
    """The linearised problems of a nonlinear equation that have been solved so far."""
    has_handed_over: bool = False
    """Whether weak Galerkin has handed one of those over."""


def plan(facts: Facts, options: SolverOptions) -> list[Attempt]:
    """Return the attempts. Each runs only if those before it have fallen short.

    Raises:
        InputError: If the method cannot state the problem, or cannot follow the options.
    """
    if facts.steps:
        return _in_time(facts, options)
    if facts.method not in (AUTOMATIC, STATE_ADJOINT):
        require_eliminable(facts.method, facts.obstacle)
        return [*_mild(facts.method, facts, options), _in_state(facts.method, facts, options)]
    is_over = facts.newton_steps >= options.tuning.thresholds.newton_steps or facts.has_handed_over
    mild = [] if facts.method == STATE_ADJOINT or is_over else _mild(WEAK_GALERKIN, facts, options)
    if facts.method == STATE_ADJOINT or _passes_over_weak_galerkin(facts, options):
        _require_state_adjoint_can(facts, options)
        return [*mild, *_by_state_adjoint(facts, options)]

    first = _in_state(WEAK_GALERKIN, facts, options)
    if not facts.controls or options.asks_for_state_only:
        return [first]
    in_state = [] if is_over else [*mild, first]
    return [*in_state, *_by_state_adjoint(facts, options)]


def may_be_mild(facts: Facts, options: SolverOptions) -> bool:
    """Tell whether a rough control will do, whose bounds are the only rows of the state alone."""
    has_other_rows = facts.points or facts.pointwise_rows or facts.has_limits
    is_open = options.preconditioner in ("auto", "multigrid") and options.optimizer == "auto"
    is_open &= options.pc_type is None and facts.obstacle is None and facts.degree == 2
    return bool(
        options.control_error and facts.has_control_bounds and is_open and not has_other_rows
    )


def require_eliminable(method: str, obstacle: str | None) -> None:
    """Raise `InputError` if something keeps a method from eliminating the control."""
    if obstacle is not None:
        raise InputError(f"The {method} method cannot state {obstacle}. Leave the method to wgocp.")


def _mild(method: str, facts: Facts, options: SolverOptions) -> list[Attempt]:
    suits = may_be_mild(facts, options) and facts.is_regular and not facts.is_multigrid_futile
    return [Attempt(method, route.MILD_PENALTY, route.MULTIGRID)] * suits


def _passes_over_weak_galerkin(facts: Facts, options: SolverOptions) -> bool:
    """Tell whether it cannot state the problem, or would be the slower.

    With bounds on the control it factors a matrix at each step, and above degree 2 it may take
    hundreds of steps to find their active set.
    """
    is_open = options.preconditioner == "auto" and options.optimizer == "auto"
    is_dear = facts.has_control_bounds and (facts.degree > 2 or _is_large(facts, options))
    is_dear |= bool((facts.points or facts.pointwise_rows) and facts.controls)
    return facts.obstacle is not None or facts.degree == 1 or (is_open and is_dear)


def _in_state(method: str, facts: Facts, options: SolverOptions) -> Attempt:
    """Return the attempt of a method that eliminates the control."""
    optimizer = options.optimizer
    has_rows = facts.has_control_bounds or facts.points + facts.pointwise_rows > 0
    if optimizer == "auto":
        optimizer = route.AUGMENTED_LAGRANGIAN if has_rows else route.ACTIVE_SET
    elif has_rows:
        what = "the control" if facts.has_control_bounds else "the state between the nodes"
        raise InputError(f'TAO type {optimizer!r} cannot bound {what}. Use the optimizer "auto".')

    choice = options.preconditioner
    if isinstance(choice, Schwarz):
        choice = "two-level-schwarz" if choice.two_level else "schwarz"
    elif choice == "auto":
        is_futile = has_rows or facts.is_multigrid_futile
        choice = route.DIRECT if is_futile else route.MULTIGRID
    return Attempt(method, optimizer, options.pc_type or choice)


def _by_state_adjoint(facts: Facts, options: SolverOptions) -> list[Attempt]:
    """Return the attempts on a steady conforming problem."""
    if options.pc_type in FACTORISATIONS:
        return _factored(facts, options.pc_type)
    attempts = _in_controls(facts, options)
    by_multigrid = Attempt(STATE_ADJOINT, route.INTERIOR_POINT, route.MULTIGRID)
    if options.preconditioner == "multigrid" and facts.free_nodes:
        return [*attempts, by_multigrid]
    limits = options.tuning.thresholds
    rows = facts.points + facts.pointwise_rows  # Each takes multigrid a solve.
    suits_multigrid = rows <= limits.few_controls and not facts.is_smoothed
    if options.preconditioner == "auto" and _is_large(facts, options) and suits_multigrid:
        attempts.append(by_multigrid)
    return [*attempts, *_factored(facts, route.DIRECT)]


def _factored(facts: Facts, linear_solver: str) -> list[Attempt]:
    optimizers = [route.ACTIVE_SET] * facts.can_hold_contact + [route.INTERIOR_POINT]
    return [Attempt(STATE_ADJOINT, optimizer, linear_solver) for optimizer in optimizers]


def _in_controls(facts: Facts, options: SolverOptions) -> list[Attempt]:
    """Return the attempt in the controls alone, if one suits the problem."""
    if facts.fills_domain or facts.is_floating:
        return []
    limits = options.tuning.thresholds
    most = min(
        limits.controls_per_side * math.sqrt(facts.nodes),
        limits.max_dense_controls,
        limits.max_dense_entries / facts.nodes,
    )
    if options.control_error and _is_large(facts, options):  # Then multigrid needs few steps.
        most = 0
    are_few = facts.controls + facts.auxiliary <= max(limits.few_controls, most)

    linear_solver = options.preconditioner
    if linear_solver == "auto":
        factors_pay = are_few and facts.controls * limits.nodes_per_solve > facts.nodes
        is_factored = factors_pay or not _is_large(facts, options)
        linear_solver = route.DIRECT if is_factored else route.MULTIGRID
    if are_few:
        return [Attempt(STATE_ADJOINT, route.REDUCED_DENSE, str(linear_solver))]
    if facts.has_diagonal_cost and linear_solver == route.DIRECT:
        return [Attempt(STATE_ADJOINT, route.REDUCED_LOW_RANK, route.DIRECT)]
    return []


def _in_time(facts: Facts, options: SolverOptions) -> list[Attempt]:
    """Return the attempts on a problem in time."""
    if facts.method not in (AUTOMATIC, STATE_ADJOINT):
        raise InputError(f"The {facts.method} method has no time steps. Leave the method to wgocp.")
    refusal = 'A problem in time takes the optimizer and the preconditioner "auto".'
    if options.optimizer != "auto":
        raise InputError(f"{refusal} Neither optimizer nor tao_type can be {options.optimizer!r}.")
    if options.pc_type is not None:
        raise InputError(f"{refusal} It cannot obey the PETSc option {options.prefix}pc_type.")
    if options.preconditioner not in ("auto", "direct"):
        raise InputError(refusal)

    are_few = facts.controls + facts.auxiliary <= options.tuning.thresholds.few_in_time
    attempts = [Attempt(STATE_ADJOINT, route.INTERIOR_POINT, route.RICCATI)]
    if are_few and not facts.has_moving_controls:
        attempts.insert(0, Attempt(STATE_ADJOINT, route.REDUCED_DENSE, route.DIRECT))
    return attempts


def _require_state_adjoint_can(facts: Facts, options: SolverOptions) -> None:
    if not facts.controls:
        raise InputError("The state-adjoint method has no plates. Use the weak Galerkin method.")
    if isinstance(options.preconditioner, Schwarz):
        raise InputError(
            'The state-adjoint method takes the preconditioners "auto", "direct" and '
            '"multigrid". Schwarz needs the weak Galerkin method.'
        )
    if options.optimizer != "auto":
        raise InputError(
            f"TAO type {options.optimizer!r} cannot hold a state equation. Use the optimizer "
            '"auto" and no tao_type, or the weak Galerkin method.'
        )
    rows = facts.pointwise_rows
    if options.preconditioner == "multigrid" and rows > options.tuning.thresholds.max_border_rows:
        raise InputError(
            f"Multigrid takes a solve for each point of a constraint, and there are {rows:,}. Use "
            'the preconditioner "auto".'
        )
    if options.pc_type not in (None, *FACTORISATIONS):
        raise InputError(
            f"The PETSc option {options.prefix}pc_type cannot be {options.pc_type!r}: the "
            "state-adjoint method solves saddle point systems, and takes only 'cholesky' or 'lu'."
        )


def _is_large(facts: Facts, options: SolverOptions) -> bool:
    """Tell whether Newton's equations are too dear to factor."""
    limits = options.tuning.thresholds
    most = limits.large_in_2d if facts.dim == 2 else limits.large_in_3d
    is_slower = facts.degree > 2 and not options.control_error  # Its last digits are.
    return facts.free_nodes > most * (limits.high_degree_factor if is_slower else 1)
