"""Formulas in the state, as UFL, which can differentiate them."""

import ast
import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import pairwise

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from wgocp.core.errors import InputError
from wgocp.io.problem_file.formula import Formula, TimeFormula, names_in, parse_tree, value_of
from wgocp.problem.symbols import Clock, State
from wgocp.tables.text import quote

MAX_NESTING = 80
"""Deeper functions of the state take minutes to differentiate and to compile."""

_DOUBLING = ("asinh", "acosh", "atanh", "cbrt")  # These repeat their argument, and count eightfold.


def _truth(compare: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Expr], Expr]:
    return lambda a, b: ufl.conditional(compare(a, b), 1.0, 0.0)


def _where(condition: Expr, a: Expr | float, b: Expr | float) -> Expr:
    return ufl.conditional(ufl.ne(condition, 0), a, b)


_PLAIN = "sin cos tan sinh cosh tanh exp ln sqrt sign erf asin acos atan atan2"
_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(ufl, name) for name in _PLAIN.split()},
    **{"abs": abs, "log": ufl.ln, "where": _where},
    "min": lambda *values: reduce(ufl.min_value, values),
    "max": lambda *values: reduce(ufl.max_value, values),
    "log2": lambda a: ufl.ln(a) / math.log(2),
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "cbrt": lambda a: ufl.sign(a) * abs(a) ** (1 / 3),
    "hypot": lambda a, b: ufl.sqrt(a**2 + b**2),
    "asinh": lambda a: ufl.ln(a + ufl.sqrt(a**2 + 1)),
    "acosh": lambda a: ufl.ln(a + ufl.sqrt(a**2 - 1)),
    "atanh": lambda a: ufl.ln((1 + a) / (1 - a)) / 2,
}
_OPERATORS: dict[type, Callable[..., Expr]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.UAdd: lambda a: a, ast.USub: operator.neg},
    **{ast.Lt: _truth(ufl.lt), ast.LtE: _truth(ufl.le), ast.Eq: _truth(ufl.eq)},
    **{ast.Gt: _truth(ufl.gt), ast.GtE: _truth(ufl.ge), ast.NotEq: _truth(ufl.ne)},
    ast.Not: lambda a: _where(a, 0.0, 1.0),
    ast.And: lambda a, b: _where(a, _where(b, 1.0, 0.0), 0.0),
    ast.Or: lambda a, b: _where(a, 1.0, _where(b, 1.0, 0.0)),
}


def as_ufl(formula: Formula | TimeFormula, mesh: Mesh) -> Expr:
    """Return a checked formula in UFL. Its numbers are constants, so new ones compile nothing."""
    symbols = dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False))
    symbols |= {"state": State(mesh), "t": Clock(mesh)}

    def translate(node: ast.expr, is_exponent: bool = False) -> Expr | float:
        if names_in(node).isdisjoint(symbols):
            number = value_of(node)
            if not math.isfinite(number):
                raise InputError(f"its part {quote(ast.unparse(node))} is not finite.")
            return number if is_exponent else fem.Constant(mesh, number)
        match node:
            case ast.Name(id=name):
                return symbols[name]
            case ast.BinOp(base, ast.Pow(), power) | ast.Call(ast.Name(id="pow"), [base, power]):
                return translate(base) ** translate(power, is_exponent=True)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](translate(left), translate(right))
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](translate(operand))
            case ast.BoolOp(op, values):
                return reduce(_OPERATORS[type(op)], map(translate, values))
            case ast.Compare(left, ops, rest):
                pairs = zip(ops, pairwise(map(translate, [left, *rest])), strict=True)
                return reduce(operator.mul, (_OPERATORS[type(op)](*pair) for op, pair in pairs))
            case ast.Call(ast.Name(id=name), arguments) if name.replace("arc", "a") in _FUNCTIONS:
                return _FUNCTIONS[name.replace("arc", "a")](*map(translate, arguments))
        raise InputError("a coefficient that holds the state cannot have floor, ceil or %.")

    try:
        tree = parse_tree(formula.text)
        if _nesting(tree) > MAX_NESTING:
            raise InputError(
                f"its functions of the state are nested deeper than the limit of {MAX_NESTING}."
            )
        return translate(tree)
    except InputError as error:
        raise InputError(f"Cannot use the formula {quote(formula.text)}: {error}") from None


def _nesting(node: ast.AST) -> int:
    """Return how many functions the state lies within, at most. It is negative without one."""
    match node:
        case ast.Name(id="state"):
            return 0
        case ast.Call(ast.Name(id=name), arguments):
            inner = max(map(_nesting, arguments))
            own = 8 if name.replace("arc", "a") in _DOUBLING else 1
            return inner + own if inner >= 0 else -1
    return max(map(_nesting, ast.iter_child_nodes(node)), default=-1)
