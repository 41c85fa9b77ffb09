"""Turning the entries of a problem file into a `ControlProblem`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from wgocp.core.parallel import read_on_root
from wgocp.io.measurements import read_value
from wgocp.io.problem_file.constraints import SETS, read_constraint
from wgocp.io.problem_file.entry import Entry
from wgocp.io.problem_file.formula import (
    Formula,
    TimeFormula,
    names_in,
    parse_condition,
    parse_formula,
    parse_tree,
)
from wgocp.io.problem_file.symbolic import as_ufl
from wgocp.meshes.domain import Domain
from wgocp.problem.controls import KINDS, Control
from wgocp.problem.data import Value
from wgocp.problem.logs import sensor_labels
from wgocp.problem.pde import STABILIZATIONS, ConvectionDiffusion, Dirichlet, Neumann, Part, Robin
from wgocp.problem.problems import Bounds, Tracking
from wgocp.problem.shapes import Circle, Disc, Everywhere, Points, Polygon, Polyline, Shape, Tagged
from wgocp.problem.symbols import State, symbols_in
from wgocp.problem.tabulated import tables_in_ufl
from wgocp.problem.time import Time
from wgocp.tables.logs import read_log
from wgocp.tables.points import Table
from wgocp.tables.tracked import read_tracked

_OF_FILE = ("file", "column", "against")


def time_keys(entry: Entry) -> dict[str, Entry]:
    """Return the entries of the table [time]."""
    return entry.table(("end", "steps", "initial"), required=("end", "steps"))


@dataclass(frozen=True)
class Statement:
    """A reader of entries, which checks them against as much as it knows of the mesh.

    Attributes:
        dim: The dimension of the mesh, if known.
        end: The end of its time, unless it is steady.
        domain: The mesh and its groups, once they are built.
        tables: The tables of points read so far.
        values: The values and the logs read from files so far.
    """

    comm: MPI.Comm
    dim: int | None
    end: float | None
    domain: Domain | None = None
    tables: dict[tuple[Path, bool], Table] = field(default_factory=dict)
    values: dict[tuple, Any] = field(default_factory=dict)

    @property
    def has_time(self) -> bool:
        """Whether the problem is one in time."""
        return self.end is not None

    def terms(self, file: dict[str, Entry]) -> dict[str, Any]:
        """Return the keyword arguments of `ControlProblem`. Collective."""
        readers: dict[str, Callable[[Entry], Any]] = {
            "beta": self._beta,
            "control": lambda entry: [self._control(each) for each in entry.tables()],
            "tracking": lambda entry: [self._tracking(term) for term in entry.tables()],
            "constraint": lambda entry: [read_constraint(self, each) for each in entry.tables()],
            "bounds": partial(self._bounds, on_state=True),
            "control_bounds": partial(self._bounds, on_state=False),
            "equation": self._equation,
            "time": self._time,
            "boundary": lambda entry: [self._boundary(part) for part in entry.tables()],
        }
        terms = {key: read(file[key]) for key, read in readers.items() if key in file}
        controls = terms.pop("control", [])
        beta = terms.get("beta")
        no_cost = isinstance(beta, float) and beta == 0
        if no_cost and not controls and "control_bounds" not in file:
            file["beta"].expected("a number above zero, unless the control has finite bounds")
        return {"controls": controls, "constraints": terms.pop("constraint", [])} | terms

    def value(self, entry: Entry, *, finite: bool = True, of_state: bool = False) -> Value:
        """Return a value. A formula in the state is UFL, once the mesh is known."""
        if isinstance(entry.data, dict):
            return self._from_file(entry, of_state)
        if isinstance(entry.data, str):
            with entry.blamed():
                value = self._formula(entry.data, of_state)
            return value if callable(value) else entry.holding(value).number(finite=finite)
        if type(entry.data) not in (int, float):
            entry.expected("a number, or a formula in quotation marks, or { file = ... }")
        return entry.number(finite=finite)

    def _from_file(self, entry: Entry, of_state: bool) -> Value:
        keys = entry.table(_OF_FILE, required=("file",))
        column = keys["column"].text() if "column" in keys else None
        against = None
        if "against" in keys:
            variables = keys["against"].table(("t", "state"))
            variable = keys["against"].one_of(("t", "state"))
            against = {variable: variables[variable].text()}
            if variable == "t" and not self.has_time:
                entry.fail("Only a problem in time has a table against t. Add a table [time].")
            if variable == "state" and not of_state:
                entry.fail("Only the equation, a neumann value and a transfer may hold the state.")
        key = (keys["file"].path(), column, str(against))
        if key not in self.values:
            with keys["file"].blamed():
                self.values[key] = read_value(key[0], self.comm, column=column, against=against)
        value = self.values[key]
        return value if self.domain is None else tables_in_ufl(value, self.domain)

    def _formula(self, text: str, of_state: bool) -> Value:
        """Return a number, a callable or, for a formula in the state on a known mesh, UFL."""
        variables = ["state"] * of_state + ["t"] * self.has_time
        value = parse_formula(text, self.dim or 3, variables)
        if self.domain is not None and callable(value) and "state" in names_in(parse_tree(text)):
            return as_ufl(value, self.domain.mesh)
        return value

    def _time(self, entry: Entry) -> Time:
        keys = time_keys(entry)
        initial = self.value(keys["initial"]) if "initial" in keys else 0.0
        return Time(keys["end"].positive(), keys["steps"].whole(1), initial)

    def _positive(self, entry: Entry) -> Value:
        value = self.value(entry, of_state=True)
        return value if callable(value) else entry.holding(value).positive()

    def _beta(self, entry: Entry) -> Value:
        value = self.value(entry)
        if not callable(value) and value < 0:
            entry.expected("a number that is not negative")
        return value

    def _number(self, entry: Entry) -> float:
        value = self.value(entry, finite=False)
        return entry.expected("a number") if callable(value) else value

    def _control(self, entry: Entry) -> Control:
        limit = partial(self.value, finite=False)
        readers: dict[str, Callable[[Entry], Any]] = {
            "region": partial(self._shape, "region"),
            **dict.fromkeys(("flux", "dirichlet", "transfer"), self._part),
            **{"name": Entry.text, "uniform": Entry.flag, "beta": self._beta},
            **dict.fromkeys(("lower", "upper"), limit),
            "budget": self._number,
            **dict.fromkeys(("profile", "target", "previous"), self.value),
            **dict.fromkeys(("l1", "smoothness", "rate", "rate_cost"), self._number),
        }
        keys = entry.table(readers)
        entry.one_of(KINDS)
        arguments = {key: readers[key](each) for key, each in keys.items()}
        with entry.blamed():
            return Control(**arguments)

    def _group(self, entry: Entry, dim: int | None) -> str | int:
        """Return a group's name or number. Digits are a number, unless they are some name."""
        key = entry.data if type(entry.data) is int else entry.text()
        if self.domain is not None:
            names = [group.name for group in self.domain.groups]
            if isinstance(key, str) and key.isdecimal() and key not in names:
                key = int(key)
            with entry.blamed():
                self.domain.group(key, dim)
        return key

    def set_of(self, entry: Entry, may_be_log: bool) -> tuple[Shape, dict[str, Any]]:
        """Return the set of a table, with the columns of any file of points."""
        kind = entry.one_of(SETS)
        given = entry.table()[kind]
        if kind == "points" and isinstance(given.data, str):
            return self._table(given, may_be_log)
        return self._shape(kind, given), {}

    def _tracking(self, entry: Entry) -> Tracking:
        keys = entry.table((*SETS, "target", "weight", "name", "at", "norm", "readings"))
        is_squared = "norm" not in keys or keys["norm"].data == "l2"
        shape, data = self.set_of(entry, may_be_log=is_squared and "at" not in keys)
        for name in ("target", "weight"):
            if name not in keys:
                continue
            if name in data:
                keys[name].fail(
                    f"{keys['points'].data} has a column {name!r} too. Remove one of them."
                )
            if isinstance(shape, Points) and isinstance(keys[name].data, list):
                count = len(shape.coordinates)
                items = keys[name].items(f"one number for each of the {count} points", (count,))
                data[name] = np.array([item.number() for item in items])
            else:
                data[name] = self.value(keys[name])
            if name == "weight" and not callable(data[name]) and np.min(data[name]) < 0:
                keys[name].fail("A weight cannot be negative.")
        if "readings" in keys:
            data["readings"] = self._readings(keys["readings"], shape)
        elif "target" not in data:
            entry.fail("The target is missing. Give a key 'target', or such a column in a table.")
        if "at" in keys:
            data["at"] = self.instants(keys["at"])
        if "norm" in keys:
            data["norm"] = keys["norm"].choice(("l2", "max"))
        with entry.blamed():
            return Tracking(shape, **data, name=keys["name"].text() if "name" in keys else None)

    def _readings(self, entry: Entry, sensors: Shape) -> dict[str, Any]:
        if not self.has_time:
            entry.fail("Only a problem in time has readings. Add a table [time].")
        with entry.blamed():
            key = (entry.path(), tuple(sensor_labels(sensors)))
            if key not in self.values:
                self.values[key] = read_on_root(self.comm, partial(read_log, *key))
        return self.values[key]

    def instants(self, entry: Entry) -> list[float]:
        """Return a list of times."""
        if not self.has_time:
            entry.fail("Only a problem in time has instants. Add a table [time].")
        if entry.data == []:
            entry.expected("a list of one time or more")
        listed = entry.items("a list of times") if isinstance(entry.data, list) else [entry]
        return [item.number() for item in listed]

    def _table(self, entry: Entry, may_be_log: bool) -> tuple[Shape, dict[str, Any]]:
        path = entry.path()
        key = (path, may_be_log)
        if key not in self.tables:
            self.tables[key] = read_on_root(
                self.comm, partial(read_tracked, path, self.end, may_be_log)
            )
        table = self.tables[key]
        if self.dim == 3 and table.coordinates.shape[1] == 2:
            entry.fail(f"{path} has no column z, but the mesh is three-dimensional.")
        if self.dim == 2 and table.coordinates[:, 2:].any():
            entry.fail(f"{path} has a column z that is not zero, but the mesh is two-dimensional.")
        return Points(table.coordinates[:, : self.dim], table.labels, table.times), dict(table.data)

    def _shape(self, kind: str, entry: Entry) -> Shape:
        if self.dim == 2 and kind == "surface":
            entry.fail("A two-dimensional mesh has no surfaces. Use region or curve.")
        with entry.blamed():
            match kind, entry.data:
                case "points", _:
                    return Points(entry.points(self.dim))
                case "polyline", _:
                    return Polyline(entry.points(self.dim, least=2))
                case "circle", _:
                    center, radius = entry.center_and_radius(self.dim, "normal")
                    normal = entry.table().get("normal")
                    return Circle(center, radius, normal.point(3) if normal else None)
                case "region", "all":
                    return Everywhere()
                case "region", dict():
                    return self._figure(entry)
        dim = {"curve": 1, "surface": 2}.get(kind, self.dim)
        return Tagged(self._group(entry, dim), dim=dim)

    def _figure(self, entry: Entry) -> Polygon | Disc:
        keys = entry.table(("polygon", "disc"))
        if self.dim == 3:
            entry.fail('In three dimensions a region is "all" or a physical group.')
        if entry.one_of(("polygon", "disc")) == "polygon":
            return Polygon(keys["polygon"].points(2, least=3))
        return Disc(*keys["disc"].center_and_radius(2))

    def _bounds(self, entry: Entry, on_state: bool) -> Bounds:
        keys = entry.table(("lower", "upper", "everywhere") if on_state else ("lower", "upper"))
        everywhere = keys.pop("everywhere", entry.holding(False)).flag()
        read: Callable[[Entry], Any] = partial(self.value, finite=False)
        if on_state:
            read = partial(self._by_group, read=read)
        bounds = {side: read(bound) for side, bound in keys.items()}
        lower = bounds.get("lower")
        upper = bounds.get("upper")
        if isinstance(lower, float) and isinstance(upper, float) and lower > upper:
            entry.fail(f"The bounds cross: lower = {lower} lies above upper = {upper}.")
        return Bounds(lower, upper, everywhere)

    def _equation(self, entry: Entry) -> ConvectionDiffusion:
        readers: dict[str, Callable[[Entry], Any]] = {
            "diffusion": self._diffusion,
            "convection": self._convection,
            **dict.fromkeys(("reaction", "source"), partial(self.value, of_state=True)),
            "capacity": self._positive,
        }
        keys = entry.table((*readers, "stabilization"))
        if "capacity" in keys and not self.has_time:
            keys["capacity"].fail("Only a problem in time has a capacity. Add a table [time].")
        choice = keys.pop("stabilization", entry.holding("auto")).choice(STABILIZATIONS)
        coefficients = {key: self._by_group(keys[key], readers[key]) for key in keys}
        return ConvectionDiffusion(**coefficients, stabilization=choice)

    def _by_group(self, entry: Entry, read: Callable[[Entry], Any]) -> Any:
        if not isinstance(entry.data, dict):
            return read(entry)
        if "file" in entry.data and not entry.data.keys().isdisjoint(_OF_FILE[1:]):
            return read(entry)
        if list(entry.data) == ["file"]:  # A mesh may also have a group of that name.
            if self.domain is None:
                return {}  # The second reading will tell.
            if not any(group.name == "file" for group in self.domain.groups):
                return read(entry)
        parts = entry.table().items()
        values = {self._group(part.holding(key), self.dim): read(part) for key, part in parts}
        if not values or len(values) < len(parts):
            entry.expected("one value for each physical group")
        return values

    def _vector(self, entry: Entry) -> list[Value]:
        return [self.value(item, of_state=True) for item in entry.per_axis("values", self.dim)]

    def _convection(self, entry: Entry) -> list[Value]:
        return self._alike(entry, [self._vector(entry)])[0]

    def _diffusion(self, entry: Entry) -> Any:
        if not isinstance(entry.data, list):
            return self._positive(entry)
        return self._alike(entry, [self._vector(row) for row in entry.per_axis("rows", self.dim)])

    def _alike(self, entry: Entry, rows: list[list[Value]]) -> list[list[Value]]:
        """Return some rows with all their formulas in UFL, if any holds the state."""
        if self.domain is None or not symbols_in(rows, State):
            return rows
        with entry.blamed():
            mesh = self.domain.mesh
            return [
                [as_ufl(v, mesh) if isinstance(v, Formula | TimeFormula) else v for v in row]
                for row in rows
            ]

    def _boundary(self, entry: Entry) -> Dirichlet | Neumann | Robin:
        keys = entry.table(("on", "dirichlet", "neumann", "robin"), required=("on",))
        if "robin" not in keys or "dirichlet" in keys:
            kind = entry.one_of(("dirichlet", "neumann", "robin"))
            condition = Dirichlet if kind == "dirichlet" else Neumann
            return condition(
                self._part(keys["on"]), self.value(keys[kind], of_state=kind == "neumann")
            )
        given = keys["robin"].table(("transfer", "ambient"), required=("transfer",))
        given |= {"flux": keys["neumann"]} if "neumann" in keys else {}
        values = {key: self.value(each, of_state=key != "ambient") for key, each in given.items()}
        if not callable(values["transfer"]) and values["transfer"] < 0:
            given["transfer"].fail("A transfer coefficient cannot be negative.")
        return Robin(self._part(keys["on"]), **values)

    def _part(self, entry: Entry) -> Part:
        if entry.data == "all":
            return "all"
        if isinstance(entry.data, str) and set(entry.data) & set("<>=≤≥"):
            with entry.blamed():
                return parse_condition(entry.data, self.dim or 3)
        return self._group(entry, self.dim and self.dim - 1)
