"""Seeded problems with every kind of control, caps, convection, nonlinear terms and time.

Each lies on the unit square or cube, can be stated in other units, and is feasible with no control.
"""

from types import SimpleNamespace as Record

import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes

import wgocp
from wgocp.geometry.evaluate import evaluate_at_points

PLAIN = Record(length=1, origin=0, state=1, zero=0, diffusion=1, time=1, cost=1)


class _Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def between(self, low, high):
        return round(float(self.rng.uniform(low, high)), 2)

    def chance(self, share):
        return bool(self.rng.random() < share)


def draw(seed):
    dice = _Dice(seed)
    pick = dice.pick
    s = Record(seed=seed, dim=pick(2, 2, 2, 2, 3), in_time=pick(0, 0, 1))
    s.n = 4 if s.dim == 3 else pick(4, 8) if s.in_time else pick(8, 8, 12, 16)
    s.degree = pick(1, 2, 2, 3, 4) if s.dim == 2 else pick(1, 2, 2)
    s.nonlinear = pick(None, None, None, None, "cubic", "diffusion", "radiation")
    s.slope, s.reaction, s.source = pick(0, 0, 2), pick(0, 0, 5), pick(0, 0, 0.2)
    s.wind = [dice.between(-6, 6) for _ in range(s.dim)] if dice.chance(0.3) else None
    s.sides = [
        Record(kind=pick("D", "N", "R"), transfer=pick(0.5, 3, 30), ambient=pick(0, 0, 0.2))
        for _ in range(2 * s.dim)
    ]
    kind = pick("D", "R")
    s.sides[dice.rng.integers(2 * s.dim)].kind = kind
    s.beta = 10.0 ** -pick(2, 3, 4, 5, 6)
    s.end, s.steps, s.initial = pick(0.05, 0.3, 2), pick(4, 8, 12), pick(0, 0, 0.2)
    free = dice.rng.permutation(2 * s.dim).tolist()
    s.controls = [_draw_control(dice, s, f"c{i}", free.pop()) for i in range(pick(0, 1, 1, 2, 3))]
    s.limits = pick((None, None), (None, None), (0, None), (-20, 20))
    s.tracking = [_draw_term(dice, s) for _ in range(pick(1, 1, 2))]
    s.upper, s.lower = pick(None, 0.6, 0.8, 1.0), pick(None, None, None, -0.15)
    s.units = Record(
        length=pick(1e-3, 0.05, 20.0),
        origin=pick(0, 3, 100),
        state=pick(1.0, 60.0, 500.0),
        zero=pick(0, 20, 293.15),
        diffusion=pick(0.03, 50.0, 400.0),
        time=pick(1e-3, 60.0, 3600.0),
        cost=pick(1e-6, 1.0, 1e6),
    )
    return s


def _draw_control(dice, s, name, side):
    pick = dice.pick
    c = Record(name=name, side=side, kind=pick("region", "region", "flux", "dirichlet"))
    size = {"region": 30, "flux": 5, "dirichlet": 1.5}[c.kind] * pick(0.3, 1, 4)
    c.uniform, c.lower, c.upper = dice.chance(0.45), pick(None, 0, 0, -size), pick(None, size)
    c.budget = size / 10 if c.kind != "dirichlet" and dice.chance(0.25) else None
    c.beta = 0 if None not in (c.lower, c.upper) and dice.chance(0.3) else s.beta
    c.target, c.tilt = pick(0, 0, 0, 0.3), pick(0, 1) * (c.uniform and c.kind != "dirichlet")
    c.corner = [pick(0, 0.25, 0.5) for _ in range(s.dim)]
    c.is_disc = s.dim == 2 and dice.chance(0.25)
    if c.kind == "flux" and s.sides[side].kind == "D":
        s.sides[side].kind = "R"
    return c


def _draw_term(dice, s):
    pick = dice.pick
    t = Record(kind=pick("all", "all", "box", "points", "line"), weight=pick(1, 1, 10))
    t.points = [[dice.between(0.1, 0.9) for _ in range(s.dim)] for _ in range(pick(2, 3))]
    t.corner = [pick(0, 0.25, 0.5) for _ in range(s.dim)]
    t.level, t.tilt = dice.between(0.6, 1.2), pick(0, -1.5, 0.5)
    t.at = pick(None, None, [1.0], [0.5, 1.0]) if s.in_time else None
    t.is_ramp = pick(0, 1)
    return t


class _Statement:
    """A drawn problem in some units, perhaps on a finer mesh."""

    def __init__(self, s, units, finer):
        self.s, self.q = s, units
        self.second = units.time if s.in_time else 1.0
        builder = wgocp.rectangle if s.dim == 2 else wgocp.box
        self.domain = builder(self.place([[0] * s.dim, [1] * s.dim]), [s.n * finer] * s.dim)
        self.y = (wgocp.State(self.domain) - self.number(units.zero)) / self.number(units.state)

    def place(self, points):
        return (np.array(points, float) + self.q.origin) * self.q.length

    def plain(self, x):
        return x / self.q.length - self.q.origin

    def level(self, value):
        return None if value is None else self.q.zero + self.q.state * value

    def number(self, value):
        return fem.Constant(self.domain.mesh, float(value))

    def side(self, number):
        return lambda x: abs(self.plain(x)[number // 2] - number % 2) < 1e-7

    def box(self, corner):
        if self.s.dim == 2:
            return wgocp.Polygon(
                self.place(np.add(corner, [[0, 0], [0.5, 0], [0.5, 0.5], [0, 0.5]]))
            )

        def inside(x):
            return (abs(self.plain(x).T - corner - 0.25) < 0.25 + 1e-9).all(axis=1)

        cells = meshes.locate_entities(self.domain.mesh, 3, inside)
        return wgocp.Tagged(1, meshes.meshtags(self.domain.mesh, 3, cells, 1))

    def equation(self):
        s, q = self.s, self.q
        kappa = (
            (lambda x: q.diffusion * (1 + s.slope * self.plain(x)[0])) if s.slope else q.diffusion
        )
        if s.nonlinear == "diffusion":
            kappa = self.number(q.diffusion) * (1 + self.y**2)
        source = unit_of("region", q) * (s.source + s.reaction * q.zero / q.state)
        if s.nonlinear == "cubic":
            source = self.number(source) - self.number(20 * unit_of("region", q)) * self.y**3
        wind = s.wind and [b * q.diffusion / q.length for b in s.wind]
        rate = q.diffusion / q.length**2
        return wgocp.ConvectionDiffusion(kappa, wind, s.reaction * rate, source, self.second * rate)

    def boundary(self):
        s, q = self.s, self.q
        loss = 0.0
        if s.nonlinear == "radiation":
            absolute = self.y + 1  # With its sign, or a state below zero would run away.
            loss = -self.number(2 * unit_of("flux", q)) * (absolute * abs(absolute) ** 3 - 1)
        taken = [c.side for c in s.controls if c.kind == "dirichlet"]
        for number, each in enumerate(s.sides):
            on, transfer = self.side(number), each.transfer * q.diffusion / q.length
            conditions = {
                "D": wgocp.Dirichlet(on, self.level(0.1)),
                "N": wgocp.Neumann(on, loss),
                "R": wgocp.Robin(on, transfer, self.level(each.ambient), loss),
            }
            if number not in taken:
                yield conditions[each.kind]

    def control(self, c):
        q = self.q
        unit, extent = unit_of(c.kind, q), q.length ** (self.s.dim - (c.kind != "region"))
        value = self.level if c.kind == "dirichlet" else lambda v: v and unit * v
        where = self.side(c.side) if c.kind != "region" else self.box(c.corner)
        if c.kind == "region" and c.is_disc:
            where = wgocp.Disc(self.place(np.add(c.corner, 0.27)), 0.21 * q.length)
        return wgocp.Control(
            **{c.kind: where, "name": c.name, "uniform": c.uniform, "target": value(c.target)},
            lower=value(c.lower),
            upper=value(c.upper),
            budget=c.budget and c.budget * unit * extent,
            profile=(lambda x: 1 + self.plain(x)[0]) if c.tilt else None,
            beta=q.cost * c.beta / (unit**2 * extent * self.second),
        )

    def term(self, t):
        s, q, end = self.s, self.q, self.s.end * self.second
        sets = {"points": (wgocp.Points, 0), "line": (wgocp.Polyline, 1)}
        shape, dim = sets.get(t.kind, (None, s.dim))
        where = (
            "all"
            if t.kind == "all"
            else shape(self.place(t.points))
            if shape
            else self.box(t.corner)
        )

        def target(x, t_now):
            x = self.plain(x)
            return self.level((t.level + t.tilt * x[0] * x[1]) * (t_now / end if t.is_ramp else 1))

        weight = q.cost * t.weight / (q.state**2 * q.length**dim * (1 if t.at else self.second))
        aim = target if s.in_time else lambda x: target(x, end)
        return wgocp.Tracking(where, aim, weight, at=t.at and [share * end for share in t.at])


def unit_of(kind, q):
    return q.state * {"region": q.diffusion / q.length**2, "flux": q.diffusion / q.length}.get(
        kind, 1
    )


def build(s, units=PLAIN, finer=1, shorter=1):
    it = _Statement(s, units, finer)
    unit = unit_of("region", units)
    own = {"controls": list(map(it.control, s.controls))}
    if not s.controls:
        own["beta"] = units.cost * s.beta / (unit**2 * units.length**s.dim * it.second)
        own["control_bounds"] = wgocp.Bounds(*(v and unit * v for v in s.limits))
    time = wgocp.Time(s.end * it.second, s.steps * shorter, it.level(s.initial))
    return wgocp.ControlProblem(
        it.domain,
        tracking=list(map(it.term, s.tracking)),
        bounds=wgocp.Bounds(it.level(s.lower), it.level(s.upper)),
        equation=it.equation(),
        boundary=list(it.boundary()),
        time=time if s.in_time else None,
        **own,
    )


def sample(s, solution, count=1500):
    """Return the states, and each kind of control, at random points of a problem in plain units."""
    rng = np.random.default_rng(0)
    states = _at(solution.states or [solution.state], rng.random((count, s.dim)))
    default = Record(name="control", kind="region", uniform=False, tilt=0, corner=None)
    kinds = {}
    for c in s.controls or [default]:
        x, size = rng.random((count, s.dim)), 1.0
        if c.kind != "region":
            x[:, c.side // 2] = abs(c.side % 2 - 1e-7)
        elif c.corner:
            x, size = c.corner + x / 2, 0.5**s.dim
            x = x[np.hypot(*(x - c.corner - 0.27).T) < 0.21] if c.is_disc else x
        steps = solution.controls[c.name] if s.in_time else [solution.controls[c.name]]
        rows = np.outer(steps, 1 + c.tilt * x[:, 0]) if c.uniform else _at(steps, x)
        kinds.setdefault(c.kind, []).append(rows * np.sqrt(size))
    return states, {kind: np.hstack(rows) for kind, rows in kinds.items()}


def _at(functions, x):
    return np.array([evaluate_at_points(each, x) for each in functions])


def true_errors(found, better):
    """Return the errors of a `sample` against a better one, relative to how the state varies."""
    (states, controls), (truth, true_controls) = found, better
    steps, true_steps = max(len(states) - 1, 1), max(len(truth) - 1, 1)
    shared = np.gcd(steps, true_steps)
    ours, theirs = (
        y[::-1][: len(y) - 1 or 1 : n // shared] for y, n in ((states, steps), (truth, true_steps))
    )
    errors = {"state": _size(ours - theirs) / max(truth.std(), 1e-9), "control": 0.0}
    for kind, true in true_controls.items():
        size = (
            np.hypot(_size(true - truth.mean()), truth.std())
            if kind == "dirichlet"
            else _size(true)
        )
        apart = controls[kind].repeat(true_steps // shared, axis=0) - true.repeat(
            steps // shared, axis=0
        )
        errors["control"] = max(errors["control"], _size(apart) / max(size, 1e-4))
    return errors


def _size(values):
    return np.sqrt(np.mean(values**2))


def verdict(solution):
    """Return what a solution says of itself: the first words of its warnings."""
    return [" ".join(warning.split()[:4]) for warning in solution.warnings]


def is_near(estimate, true):
    """Tell whether an estimate is between a half and five times an error, or both are noise."""
    return true / 2 <= estimate <= 5 * true or max(estimate, true) < 1e-5
