import math
import pickle
import random

import numpy as np
import pytest

from wgocp.core.errors import InputError
from wgocp.io.problem_file.formula import (
    _FUNCTIONS,
    MAX_DEPTH,
    MAX_LENGTH,
    parse_condition,
    parse_formula,
)

pytestmark = pytest.mark.serial

X = np.array([[-1.0, 0.0, 0.25, 4.0], [2.0, 3.0, 0.5, -1.0], [1.0, 1.0, 2.0, 2.0]])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 + 3*4^2", 50),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("7/2 + 7 % 2", 4.5),
        (" 1e-3\n+ .5 ", 0.501),
        ("−2 × π", -2 * math.pi),
        ("ln(e) + log(e) + log10(100)", 4),
        ("atan2(1, 1) + arctan(1)", math.pi / 2),
        ("min(3, 1, 2) + max(4, 5)", 6),
        ("(1 < 2) + (2 < 3)", 2),
        ("-inf", -math.inf),
        ("9**9**9", math.inf),
        ("1" + "0" * 400, math.inf),
    ],
)
def test_constant_formulas_become_floats(text, value):
    result = parse_formula(text)
    assert type(result) is float
    assert result == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x + 2*y^2 - z", [6, 17, -1.25, 4]),
        ("0 <= x < 1", [0, 1, 1, 0]),
        ("x > 0 and y > 0", [0, 0, 1, 0]),
        ("x < 0 or y < 0", [1, 0, 0, 1]),
        ("not x == 0", [1, 0, 1, 1]),
        ("-(x > 0)", [0, 0, -1, -1]),
        ("where(x > 0, 1/sqrt(x), 7)", [7, 7, 2, 0.5]),
        ("where(x > 0, inf, 0)", [0, 0, np.inf, np.inf]),
        ("x > 0 and sqrt(x) > 1", [0, 0, 0, 1]),
        ("x < 0 or sqrt(x) > 1", [1, 0, 0, 1]),
        ("where(sqrt(x) > 1, 1, 2)", [np.nan, 2, 2, 1]),
        ("max(sqrt(x), 1)", [np.nan, 1, 1, 2]),
    ],
)
def test_formulas_in_the_coordinates(text, values):
    formula = pickle.loads(pickle.dumps(parse_formula(text)))
    np.testing.assert_allclose(formula(X), values)
    assert formula(X[:, :0]).shape == (0,)


def test_the_result_is_no_view_of_the_coordinates():
    assert not np.shares_memory(parse_formula("x")(X), X)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "has no meaning"),
        ("x.real", "only arithmetic"),
        ("(x)(1)", "function 'x' is unknown"),
        ("exit()", "function 'exit' is unknown"),
        ("sin(x, out=x)", "only arithmetic"),
        ("sin(x, y)", "takes 1 argument"),
        ("max(*x)", "only arithmetic"),
        ("1j", "only arithmetic"),
        ("x in y", "only arithmetic"),
        ("1 << 99999", "only arithmetic"),
        ("sine(x)", "Did you mean 'sin'"),
        ("X", "Did you mean 'x'"),
        ("nan", "unknown"),
        ("sqrt", "is a function"),
        ("2x", "not well formed"),
        ("", "not well formed"),
        ("0,5", "decimals with a point"),
        ("x > 0 & y > 0", "'and' and 'or'"),
        ("1 if x else 2", "where"),
        ("x # + 1", "has no meaning"),
        ("0/0", "undefined"),
        pytest.param("x" + " " * MAX_LENGTH, "longer than", id="long"),
        pytest.param("-" * (MAX_DEPTH + 1) + "x", "nested deeper", id="deep"),
        pytest.param("-" * 9999 + "x", "nested deeper", id="signs"),
        pytest.param("(" * 4000 + "x" + ")" * 4000, "nested deeper", id="brackets"),
        pytest.param("x+" * 4999 + "x", "nested deeper", id="sum"),
    ],
)
def test_bad_formulas_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_formula(text)


def test_the_deepest_formula_works():
    np.testing.assert_allclose(parse_formula("x+" * MAX_DEPTH + "x")(X), (MAX_DEPTH + 1) * X[0])


def test_z_needs_three_dimensions():
    with pytest.raises(InputError, match="two-dimensional"):
        parse_formula("x + z", dim=2)


def test_conditions():
    assert parse_condition("x < 1e-9")(X).tolist() == [True, True, False, False]
    for text in ("x + 1", "1 < 2"):
        with pytest.raises(InputError, match="not a condition"):
            parse_condition(text)
    with pytest.raises(InputError, match=r"undefined at \(-1.0, 2.0, 1.0\)"):
        parse_condition("sqrt(x) < 1")(X)


def test_random_formulas_have_their_value():
    rng = random.Random(1)

    def grow(depth):
        if depth == 0:
            return rng.choice([("x", X[0]), ("y", X[1]), ("z", X[2]), ("1.5", 1.5)])
        (a, u), (b, v) = grow(depth - 1), grow(rng.randrange(depth))
        return rng.choice(
            [
                (f"({a} - {b})", u - v),
                (f"({a} + 2*{b}^2)", u + 2 * v**2),
                (f"sin(-{a}/(1 + abs({b})))", np.sin(-u / (1 + abs(v)))),
                (f"where({a} < {b}, x, min({a}, 1))", np.where(u < v, X[0], np.minimum(u, 1))),
            ]
        )

    for _ in range(200):
        text, values = grow(4)
        np.testing.assert_allclose(parse_formula(f"0*x + {text}")(X), values, atol=1e-12)


def test_random_text_gives_a_value_or_an_input_error():
    rng = random.Random(2)
    words = [*"xyz0129e.,()()+-*/^%<>=!_ é\0\\", "**", " and ", " not ", " if ", " for ", "sin("]
    words += ["where(", "max(", "inf", "lambda", "None", "True", "...", "1e999", "await ", "yield"]
    accepted = 0
    for _ in range(10_000):
        try:
            result = parse_formula("".join(rng.choices(words, k=rng.randint(1, 8))))
        except InputError:
            continue
        accepted += 1
        assert isinstance(result, float) or result(X).shape == (4,)
    assert accepted > 200


@pytest.mark.parametrize("name", sorted(set(_FUNCTIONS) - {"where"}))
def test_each_function_has_the_value_that_python_gives(name):
    others = {"abs": abs, "ln": math.log, "max": max, "min": min, "sign": lambda _: 1}
    expected = others.get(name) or getattr(math, name.replace("arc", "a"))
    arguments = [1.5 if "cosh" in name else 0.5]
    arguments += [2.0] * (name.endswith("tan2") or name in ("hypot", "max", "min", "pow"))
    assert parse_formula(f"{name}{tuple(arguments)}") == pytest.approx(expected(*arguments))
