"""Formulas in x, y, z and t, as data.

Python's parser finds the structure of a formula, but Python never runs it. Each node of the tree
is looked up in the tables below, and all numbers are floats, so the work is bounded by the length.

Truth is 1 and falsehood 0. A comparison with an undefined number is undefined (NaN) too, unless
`and`, `or` or `where` have no need of it.
"""

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
import numpy.typing as npt

from wgocp.core.arrays import Array
from wgocp.core.errors import InputError
from wgocp.core.special import special
from wgocp.tables.text import quote, suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 200

_TOO_DEEP = f"it is nested deeper than the limit of {MAX_DEPTH} operations."


def _where(condition: Array, a: npt.ArrayLike, b: npt.ArrayLike) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def _not(a: Array) -> Array:
    return _where(a, 0.0, 1.0)


def _and(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), 0.0, _where(a, _where(b, 1.0, 0.0), 0.0))


def _or(a: Array, b: Array) -> Array:
    return _not(_and(_not(a), _not(b)))


_AXES = ("x", "y", "z")
_ELSEWHERE = {
    "state": "only the equation, a neumann value and a robin transfer may hold the state.",
    "t": "the time t may stand only in a value, and only if the file has a table [time].",
}
_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_PLAIN = "sin cos tan sinh cosh tanh exp log log2 log10 sqrt cbrt abs sign floor ceil hypot"
_INVERSE = "sin cos tan tan2 sinh cosh tanh"
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in _PLAIN.split()},
    **{arc + name: getattr(np, f"arc{name}") for arc in ("a", "arc") for name in _INVERSE.split()},
    **{"ln": np.log, "pow": np.power, "erf": special("erf"), "where": _where},
    **{"min": np.minimum, "max": np.maximum},
}
_OPERATORS: dict[type, Callable[..., Array]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: np.power, ast.Mod: np.mod, ast.UAdd: np.positive, ast.USub: np.negative},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Not: _not, ast.And: _and, ast.Or: _or},
}
_SPELLINGS = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">="}
)


@dataclass(frozen=True)
class Formula:
    """A checked formula, which maps coordinates of shape (3, n) to n values."""

    text: str

    def __call__(self, x: npt.NDArray) -> npt.NDArray:
        """Return the values, with NaN wherever the formula is undefined."""
        return _values(self.text, x, {})


@dataclass(frozen=True)
class TimeFormula:
    """A checked formula, which maps coordinates and the time to values."""

    text: str

    def __call__(self, x: npt.NDArray, t: float) -> npt.NDArray:
        """Return the values, as a `Formula` does."""
        return _values(self.text, x, {"t": t})


class Condition(Formula):
    """A checked formula that is true or false at each point."""

    def __call__(self, x: npt.NDArray) -> npt.NDArray:
        """Return where the condition holds."""
        values = super().__call__(x)
        if np.isnan(values).any():
            point = tuple(x[:, np.isnan(values).argmax()].tolist())
            raise InputError(f"The condition {quote(self.text)} is undefined at {point}.")
        return values != 0


def parse_formula(
    text: str, dim: int = 3, variables: Collection[str] = ()
) -> float | Formula | TimeFormula:
    """Check a formula in `dim` coordinates and some other variables, or evaluate a constant one."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula is longer than the limit of {MAX_LENGTH} characters.")
    try:
        tree = parse_tree(text)
        used = names_in(tree)
        if dim < 3 and "z" in used:
            raise InputError("it uses z, but the mesh is two-dimensional.")
        for name, rule in _ELSEWHERE.items():
            if name in used and name not in variables:
                raise InputError(rule)
        value = value_of(tree, (*_AXES, *variables))  # This visits and checks every node.
        if not used.isdisjoint((*_AXES, *variables)):
            return TimeFormula(text) if "t" in used else Formula(text)
        if math.isnan(value):
            raise InputError("its value is undefined.")
    except InputError as error:
        raise InputError(f"Cannot use the formula {quote(text)}: {error}") from None
    return value


def names_in(node: ast.expr) -> set[str]:
    """Return the names that a part of a formula uses."""
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def value_of(node: ast.expr, zeros: Collection[str] = ()) -> float:
    """Return the value of a part of a formula, where some variables are zero."""
    with np.errstate(all="ignore"):
        return float(_evaluate(node, _CONSTANTS | dict.fromkeys(zeros, 0.0)))


def parse_condition(text: str, dim: int = 3) -> Condition:
    """Check a condition on `dim` coordinates, such as "x < 1e-9 and y > 0"."""
    constant = isinstance(parse_formula(text, dim), float)
    match parse_tree(text):
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()) if not constant:
            return Condition(text)
    raise InputError(f'{quote(text)} is not a condition on the coordinates, such as "x < 1e-9".')


def parse_tree(text: str) -> ast.expr:
    """Return the structure of a formula, or raise `InputError`."""
    source = " ".join(text.translate(_SPELLINGS).split())
    if stray := re.search(r"[^\w .,+\-*/%()<>=!]", source, re.ASCII):
        hint = " Join conditions with 'and' and 'or'." if stray[0] in "&|" else ""
        raise InputError(f"the character {stray[0]!r} has no meaning here.{hint}")
    try:
        with warnings.catch_warnings(action="error"):
            return ast.parse(source, mode="eval").body
    except SyntaxError as error:
        if "too many nested" not in error.msg:
            raise InputError(
                "it is not well formed. Check the brackets, and write 2*x for 2x and == for =."
            ) from None
    except (RecursionError, MemoryError):
        pass
    raise InputError(_TOO_DEEP)


def _values(text: str, x: npt.NDArray, more: dict[str, float]) -> Array:
    x = np.asarray(x, dtype=np.float64)
    with np.errstate(all="ignore"):
        values = _evaluate(parse_tree(text), _CONSTANTS | dict(zip(_AXES, x, strict=False)) | more)
    return np.full(x.shape[1:], values)


def _evaluate(node: ast.expr, names: dict, depth: int = 0) -> Array:
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)

    def operands(*children: ast.expr) -> list[Array]:
        return [_evaluate(child, names, depth + 1) for child in children]

    match node:
        case ast.Constant(value=int(number) | float(number)):
            return np.array(float(number) if number < 1e308 else math.inf)
        case ast.Name(id=name) if name in names:
            return np.asarray(names[name])
        case ast.Name(id=name) if name in _FUNCTIONS:
            raise InputError(f"{name} is a function, as in {name}(x).")
        case ast.Name(id=name):
            raise InputError(f"the name {quote(name)} is unknown. {suggest(name, names)}")
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](*operands(operand))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](*operands(left, right))
        case ast.BoolOp(op, values):
            return reduce(_OPERATORS[type(op)], operands(*values))
        case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
            links = (
                np.where(np.isnan(a) | np.isnan(b), np.nan, _OPERATORS[type(op)](a, b))
                for op, (a, b) in zip(ops, pairwise(operands(left, *rest)), strict=True)
            )
            return reduce(_and, links)
        case ast.Call(ast.Name(id=name), arguments, []):
            return _call(name, operands(*arguments))
        case ast.Tuple():
            raise InputError("a comma stands outside a function. Write decimals with a point.")
        case ast.IfExp():
            raise InputError("write where(condition, a, b) for a choice.")
    raise InputError("only arithmetic, comparisons and mathematical functions are allowed.")


def _call(name: str, arguments: list[Array]) -> Array:
    if name not in _FUNCTIONS:
        raise InputError(f"the function {quote(name)} is unknown. {suggest(name, _FUNCTIONS)}")
    function = _FUNCTIONS[name]
    if name in ("min", "max") and len(arguments) > 2:
        return reduce(function, arguments)
    needed = 3 if name == "where" else getattr(function, "nin", 1)
    if len(arguments) != needed:
        raise InputError(f"{name} takes {needed} argument{'s' * (needed > 1)}.")
    return function(*arguments)
