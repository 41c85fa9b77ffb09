"""The numbers that set how fast the optimisers are. A unique solution does not depend on them."""

import math
from dataclasses import dataclass, field

from wgocp.linalg.coupled import CoupledTuning
from wgocp.linalg.krylov import PATIENCE


@dataclass(frozen=True, kw_only=True)
class InteriorPointTuning:
    """For the interior point loop. The defaults suit Newton steps that are exact, or nearly."""

    max_step_fraction: float = 0.995
    """The fraction of the way to a zero slack or multiplier that a step may go."""
    max_centring: float = 0.2
    """The greatest σ. A short predictor alone would ask for nearly 1."""
    short_predictor: float = 1 / 3
    """After a shorter predictor, Mehrotra's second-order term is scaled down."""
    corrector_up_to: float = 0.9
    """A step up to this length gets Gondzio's corrector, which takes one more solve."""
    corrector_spread: float = 10
    """The factor by which that corrector lets a product s z differ from its aim."""
    corrector_weights: tuple[float, ...] = (1, 0.75, 0.5, 0.25)
    """The weights that are tried for it. The longest step wins."""
    predictor_rtol: float = 1e-2
    """The relative error that the predictor may have."""
    corrector_rtol: float = 1e-3
    """That of the correctors."""
    least_gap: float = 0.0
    """The part of the tolerance below which no gap is aimed at."""

    first_slack: float = 0.05
    """The first slack, as a fraction of the size of y or u."""
    harmless_violation: float = math.inf
    """A steady state that starts further past its bounds gets a gap that grows like the square."""
    least_guess_error: float = 1e-6
    """The error that even a perfect guess is taken to have, since it needs some slack."""
    guess_caution: float = 2
    """A steady guess is taken to have this many times the error that it claims."""
    first_hold: float = 1e3
    """Without a guess, the penalty that holds steady controls near their bounds at first."""
    state_cap: float = 1e13
    """The greatest penalty on an output, over its energy. Three digits survive beside it."""
    control_cap: float = 1e13
    """That on a control."""

    short_step: float = 0.1
    """Steps below this length show that the first gap was too small,"""
    short_steps: int = 2
    """and so many in a row cause a restart,"""
    negligible_violation: float = 1e-9
    """unless the violation is below this times the square of the guess's error."""
    gap_growth: float = 100
    """The factor by which a restart raises the gap."""
    max_starts: int = 15
    """The most starts, the first included."""
    stuck_violation: float = 0.5
    """A step that leaves this part of the violation hints that the bounds conflict."""
    stuck_steps: int = 1
    """The test for that runs once for so many such steps."""
    patience: float = math.inf
    """The steps in which the residual has to halve."""
    crawl_below: float = 1e-3
    """If a residual below this"""
    crawl_steps: int = 2
    """has not halved in so many steps, the proximal terms are what holds it back."""
    weakening: float = 30
    """In time, each such step then weakens them by this factor,"""
    max_weakening: float = 1e5
    """up to this in all. From the start, that would make Newton's equations harder to solve."""


@dataclass(frozen=True, kw_only=True)
class NonconvexTuning:
    """For the local minimum of a smooth programme.

    Shifts and curvatures are in a metric in which moving a control by its size costs the energy.
    """

    interior_point: InteriorPointTuning = InteriorPointTuning(max_starts=6, patience=40)

    least_shift: float = 1e-12
    """The shift that the Hessian always gets, so that flat directions leave it regular."""
    first_shift: float = 1e-2
    """Where that is not convex, the shift begins here the first time, and later where it ended,"""
    shift_decay: float = 3
    """divided by this."""
    shift_growth: float = 8
    """It grows by this factor,"""
    max_shift: float = 1e30
    """up to this."""

    model_share: float = 0.5
    """The part of the model's gain, and of the duality gap, by which a step may fall short."""
    harmless: float = 1e-7
    """It may always fall short by what an error of this size in the controls is taken to cost."""
    surprise: float = 1
    """The part of its size by which a constraint may be missed further than its model said."""
    max_halvings: int = 40
    """Of one step."""
    unfelt: float = 1e-4
    """An error in the controls counts as no more than the relative cost that it has, over this."""
    brisk_gain: float = 0.01
    """After a step that gains this part of the energy, R″ is left out before any shift is tried."""
    descent: float = 1e-6
    """A step that gains this part of the energy counts as headway, whatever its residual."""
    vanished_gap: float = 1e-40
    """The relative gap at which steps that have not converged never will."""
    runaway: float = 1e20
    """Controls that have grown by this factor show that there is no minimum."""

    inverse_iterations: int = 3
    """Those that find the direction of least curvature, at the end."""
    flat: float = 1e-13
    """Below this curvature, the minimum is not unique."""
    nudge: float = 0.1
    """The part of their size by which the controls leave a saddle point."""
    max_saddles: int = 4
    """The most searches, the first included."""


@dataclass(frozen=True, kw_only=True)
class GmresTuning:
    """For GMRES on a steady problem's Newton equations, with the coupled multigrid cycle."""

    max_iterations: int = 100
    """For one system. Multigrid that works takes a few for each digit."""
    slow_iterations: float = 4
    """With more iterations than this for each digit, larger subdomains pay."""
    useless_error: float = 0.1
    """The relative error from which a step is not worth taking, unless no less is asked for."""
    state_cap: float = 1e8
    """The cap that it allows. With more it fails more often, and with less it takes more steps."""


@dataclass(frozen=True, kw_only=True)
class RiccatiTuning:
    """For GMRES on the Newton equations in time, with Riccati's recursion on a small model."""

    max_iterations: int = 50
    """For one system. A step that is still rough then is taken as it is."""
    slow_iterations: int = 15
    """After a solve with more iterations than this, the model's rank doubles."""
    first_rank: int = 50
    """The size of the model's basis at first."""
    max_rank: int = 800
    """Its greatest size."""
    max_watched: int = 3000
    """The most outputs in one step that the model has exactly. The time grows like their cube."""
    unchecked_rtol: float = 0.3
    """A solve for no more than this trusts the model, if that was so good in the last."""
    watch_from: float = 0.01
    """It has an output exactly if its penalty times the square of the model's error is this."""
    watch_up_to: float = 1
    """That threshold may rise to this, which takes more iterations,"""
    dense_work: float = 1e4
    """to keep the dense work of a step within so many operations for each node."""
    max_models: int = 8
    """An equation that changes with time gets so many models, each for a run of steps."""


@dataclass(frozen=True, kw_only=True)
class ReducedTuning:
    """For constraint generation, and for its Hessian of low rank."""

    max_steps: int = 40
    """More are a sign of a plateau of contact, which suits the interior point method."""
    patience: int = 12
    """The steps without a new row in which the residual has to fall tenfold."""
    first_rows: int = 50
    """So many rows for each time step may be added at once, plus as many as there are already."""
    refresh_below: float = 1e-5
    """The residual from which the rounding that the steps leave in y is removed."""
    remainder: float = 0.1
    """What the low rank may leave out, beside β. Each step then gains a digit or more."""
    max_rank: int = 320
    """With a higher rank, the interior point method is the faster."""
    max_rows: int = 1200
    """So it is with more rows."""
    max_entries: float = 2e8
    """The most entries in the dense rows of all ranks together, which then take 1.6 GB."""


@dataclass(frozen=True, kw_only=True)
class ProjectionTuning:
    """For the small model of a few controls in time."""

    accuracy: float = 1e-11
    """What its basis may miss of the response to a control. One correction then gives 8 digits."""
    varying_accuracy: float = 1e-6
    """That for each of the stages that stand for all, if the matrices vary."""
    sampled_stages: int = 3
    """The number of those."""
    max_krylov: int = 3000
    """The most vectors from which the basis is chosen."""
    interior_point: InteriorPointTuning = InteriorPointTuning(
        max_step_fraction=0.9999,
        first_slack=0.3,
        least_guess_error=1e-12,
        guess_caution=1,
        state_cap=1e7,
        negligible_violation=0,
        short_steps=3,
        stuck_steps=2,
    )
    """For the loop that solves its programmes."""
    first_error: float = 1e-4
    """What it may leave while the rows that matter are still being found."""
    error_growth: float = 10
    """The factor by which a restart of that loop raises the error that it assumes."""
    max_interior_steps: int = 150
    """For one programme."""
    noise: float = 1e-6
    """A residual below this may be rounding,"""
    idle_steps: int = 4
    """and is if it has not halved in so many steps."""


@dataclass(frozen=True, kw_only=True)
class StateOnlyTuning:
    """For the active set and the augmented Lagrangian steps in the state alone."""

    first_rtol: float = 0.03
    """CG's tolerance in the first step, and the greatest relative error that any may leave."""
    changing_rtol: float = 0.1
    """That in later steps, while the active set changes."""
    stalled_rtol: float = 1e-4
    """That in a stall, where rough steps might be what keeps the set changing."""
    final_rtol: float = 1e-10
    """That once the active set has stopped changing."""
    stall_steps: int = 6
    """The steps without a new low in the number of changes that make a stall."""
    give_up_steps: int = 30
    """Those after which the augmented Lagrangian method takes over."""
    max_patch: float = 0.3
    """The share of the unknowns from which a patch costs as much as a full step."""
    cg_patience: int = PATIENCE
    """The CG steps for one system after which it is factored."""
    nodes_per_cycle: int = 100
    """In 3D it gets one step for so many nodes, if that is more."""

    good_start: float = 0.02
    """A given start with a larger residual is worse than the coarse levels' guess."""
    guess_steps: int = 40
    """The most steps that are spent on a guess."""
    guess_residual: float = 1e-2
    """Where it stops if rows are bounded, which a coarse level only approximates anyway."""

    few_changes: int = 20
    """Full Newton steps that change no more constraints than this are nearly done,"""
    max_full_steps: int = 10
    """and get this many steps to finish."""
    entangled_share: float = 0.6
    """Full steps fail once this share of the active unknowns lies in active rows."""
    entangled_error: float = 0.15
    """The error that the interior point steps then assume. With less, they stay short."""
    interior_gap: float = 1e-8
    """The relative duality gap at which their active set is clear enough for Newton steps."""
    max_interior_steps: int = 50
    """Over twice the steps that they take to get there."""
    interior_point: InteriorPointTuning = InteriorPointTuning()
    """For the loop that takes them."""
    inner_error: float = 0.1
    """The multipliers are updated once the inner error is this fraction of their update."""


@dataclass(frozen=True, kw_only=True)
class MildTuning:
    """For the augmented Lagrangian steps with mild penalties."""

    on_unknowns: float = 1e-2
    """The penalty on a bound of the state, over the Hessian's diagonal."""
    on_rows: float = 20
    """That on a bound of the control, over its cost. Its root sets the number of cycles."""
    rtol: float = 0.3
    """CG's tolerance in each step."""
    max_cycles: int = 100
    """For one step."""
    long_step: float = 0.3
    """After a step of this length, the multipliers are updated."""
    stale_share: float = 0.05
    """The share of the held unknowns that may change before the cycle is made anew."""
    guess_steps: int = 12
    """On each coarse level."""
    max_steps: int = 80
    """More cost as much as the steps with factorisations."""


@dataclass(frozen=True, kw_only=True)
class NonlinearTuning:
    """For Newton's method on the optimality conditions of a nonlinear problem."""

    loosest_tolerance: float = 1e-4
    """That for a linearisation that is far from the solution."""
    least_defect: float = 0.0
    """A defect within this ends the steps, even if the tolerance is less."""
    near_defect: float = 0.3
    """The defect below which a step starts from the last, and has the whole curvature."""
    retry_factor: float = 100
    """A curvature that was not convex is tried again once the defect has fallen so much."""
    max_rounds: int = 60
    """The most programmes that stand for constraints which are not linear."""
    round_order: float = 1.5
    """Each is solved to this power of its tangents' error, so that they converge superlinearly,"""
    round_tightening: float = 0.2
    """and to no more than this part of the last one's tolerance, so that they cannot stall."""
    max_bend: float = 0.8
    """The part of what the Lagrangian's slope promises that its curvature may take back."""
    least_straight: float = 0.2
    """In time, once the equation allows less of a step, each base is marched to the true state,"""
    straight_below: float = 1e-4
    """unless the defect is below this."""
    undamped_steps: int = 4
    """After so many steps that were cut short, each further one damps the next,"""
    damping_growth: float = 8
    """to as little as one part in so many."""
    damping_decay: float = 3
    """Each full step divides the damping by this."""
    widening: float = 1.5
    """Bounds that a linearised equation cannot meet are widened to this many times the miss."""
    max_widenings: int = 4
    """After so many tries they are dropped for that step."""
    infeasible_step: float = 1e-3
    """If a step with wider bounds is this small, the problem counts as infeasible."""


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """The sizes at which the plan changes from one solver to another."""

    large_in_2d: float = math.inf
    """The free nodes from which multigrid is faster than a factorisation: in 2D it never is."""
    large_in_3d: float = 3000
    """Those in 3D, up to degree 2."""
    high_degree_factor: float = 13
    """At higher degrees it takes this many times as many."""
    nodes_per_solve: int = 8000
    """In 3D, factoring A costs as much as one multigrid solve for so many nodes."""
    few_controls: int = 64
    """The states of so many controls take less memory than the factors of A."""
    controls_per_side: float = 3
    """So many times √nodes are still few. A field on the whole boundary of a square has two."""
    max_dense_controls: int = 600
    """But no more than these,"""
    max_dense_entries: float = 1e8
    """nor more than give A⁻¹B so many entries."""
    max_border_rows: int = 1000
    """With more points of constraints, even a user cannot have multigrid."""
    few_in_time: int = 32
    """In time, so many unknowns in each step are few. The time grows like their cube."""
    fine_cells_in_2d: int = 6000
    """For an accuracy, the cells from which a user's mesh is cheaper by weak Galerkin."""
    fine_cells_in_3d: int = 4000
    """The same in 3D."""
    cheap_second_solve: int = 60_000
    """A second solve with so many unknowns in all its steps is made even if there is no doubt."""
    held_steps: int = 12
    """The active set steps from a coarser mesh's contact, before interior point steps follow."""
    multigrid_steps: int = 60
    """A failure after more interior point steps is blamed on multigrid, and not on the limit."""
    newton_steps: int = 15
    """The Newton steps on a nonlinear equation after which weak Galerkin hands over for good."""


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The tuning of every optimiser."""

    thresholds: Thresholds = Thresholds()
    nonlinear: NonlinearTuning = NonlinearTuning()
    state_only: StateOnlyTuning = StateOnlyTuning()
    mild: MildTuning = MildTuning()
    reduced: ReducedTuning = ReducedTuning()
    projection: ProjectionTuning = ProjectionTuning()
    interior_point: InteriorPointTuning = InteriorPointTuning()
    rough_interior_point: InteriorPointTuning = InteriorPointTuning(
        corrector_up_to=0, predictor_rtol=0.3, corrector_rtol=0.03, harmless_violation=0.03
    )
    """By multigrid, where two or three digits of the controls will do."""
    interior_point_in_time: InteriorPointTuning = InteriorPointTuning(
        corrector_up_to=0,
        predictor_rtol=0.3,
        corrector_rtol=0.1,
        least_gap=0.1,
        first_slack=0.3,
        least_guess_error=1e-2,
        state_cap=1e9,
        short_steps=3,
        negligible_violation=0,
        gap_growth=30,
        stuck_steps=3,
        patience=20,
    )
    """In time each solve and each test takes sweeps, so there are fewer, and they are rough."""
    nonconvex: NonconvexTuning = NonconvexTuning()
    gmres: GmresTuning = GmresTuning()
    coupled: CoupledTuning = field(default_factory=CoupledTuning)
    riccati: RiccatiTuning = RiccatiTuning()
    rough_riccati: RiccatiTuning = RiccatiTuning(watch_up_to=100)
    """Where two or three digits will do, the penalties stay so mild that GMRES can bear that."""
