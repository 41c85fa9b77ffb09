"""The entries `[[constraint]]` of a problem file."""

from collections.abc import Callable
from typing import Any, Protocol

import ufl
from ufl.core.expr import Expr

from wgocp.io.problem_file.entry import Entry
from wgocp.io.problem_file.formula import names_in, parse_tree
from wgocp.problem.constraints import Constraint, MeanConstraint
from wgocp.problem.data import Value
from wgocp.problem.shapes import Shape
from wgocp.problem.symbols import State, symbols_in

SETS = ("points", "polyline", "circle", "curve", "surface", "region")
"""The keys that give a set."""

_SUBJECTS = ("controls", "mean", "value")


class PartReader(Protocol):
    """What reads the parts that other entries have too."""

    def value(self, entry: Entry, *, finite: bool = True, of_state: bool = False) -> Value:
        """Return a value. A formula in the state is UFL, once the mesh is known."""

    def set_of(self, entry: Entry, may_be_log: bool) -> tuple[Shape, dict[str, Any]]:
        """Return the set of a table, with the columns of any file of points."""

    def instants(self, entry: Entry) -> list[float]:
        """Return a list of times."""


def read_constraint(parts: PartReader, entry: Entry) -> Constraint:
    """Read one entry. Collective."""
    readers: dict[str, Callable[[Entry], Any]] = {
        **dict.fromkeys(("lower", "upper"), lambda each: parts.value(each, finite=False)),
        **{"at": parts.instants, "penalty": Entry.positive, "name": Entry.text},
    }
    keys = entry.table((*_SUBJECTS, *SETS, *readers))
    subject = entry.one_of(_SUBJECTS)
    arguments = {key: read(keys[key]) for key, read in readers.items() if key in keys}
    if not keys.keys().isdisjoint(SETS):
        if subject == "controls":
            entry.fail("A sum of controls takes no set: each counts on its own.")
        arguments["on"] = parts.set_of(entry, may_be_log=False)[0]
    given = keys[subject]
    of = _factors(given) if subject == "controls" else _function(parts, given)
    with entry.blamed():
        return (MeanConstraint if subject == "mean" else Constraint)(of, **arguments)


def _factors(entry: Entry) -> dict[str, float]:
    if isinstance(entry.data, dict):
        return {name: each.number() for name, each in entry.table().items()}
    names = [each.text() for each in entry.items("a list of names, or a table of factors")]
    if len(set(names)) < len(names):
        entry.expected("each name once")
    return dict.fromkeys(names, 1.0)


def _function(parts: PartReader, entry: Entry) -> Callable[[Any, Any], Expr]:
    if entry.text() == "gradient":
        return lambda y, _: ufl.sqrt(ufl.grad(y) ** 2)
    formula = parts.value(entry, of_state=True)
    if "state" not in names_in(parse_tree(entry.data)):
        entry.expected('"gradient", "state" or a formula that holds the state')
    return lambda y, _: ufl.replace(formula, dict.fromkeys(symbols_in(formula, State), y))
