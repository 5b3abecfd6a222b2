"""PyTensor's scalar operations, by the name of their class, as expressions. Truth is 1 or 0."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce

from ..formula import Expr
from ..formula.expression import call
from ..formula.functions import absolute, magnitude_power, maximum, root, where, where_equal

exp, log, sin, cos, atan = (partial(call, name) for name in ("exp", "log", "sin", "cos", "atan"))


def _folded(combine: Callable[[Expr, Expr], Expr]) -> Callable[..., Expr]:
    return lambda *arguments: reduce(combine, arguments)


def _minimum(a: Expr, b: Expr) -> Expr:
    return where(a - b, b, a)


def _floor(x: Expr) -> Expr:
    nearest = call("round", x)
    return where(x - nearest, nearest, nearest - 1)


def _tanh(x: Expr) -> Expr:
    small = call("decay", 2 * absolute(x))
    return where(x, 1, -1) * (1 - small) / (1 + small)


def _angle(y: Expr, x: Expr) -> Expr:
    """Return arctan2(y, x) by the half angle, which divides by zero nowhere but at the origin."""
    acute = 2 * atan(y / (root(x * x + y * y) + absolute(x)))
    return where(x, acute, where(y, math.pi, -math.pi) - acute)


def _other_side(x: Expr) -> Expr:
    # Rounding can put the cosine of a zero angle just above 1.
    return root(maximum(1 - x * x, 0))


RULES: dict[str, Callable[..., Expr]] = {
    "Add": _folded(operator.add),
    "Mul": _folded(operator.mul),
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Neg": operator.neg,
    "Identity": lambda x: x,
    "Second": lambda template, x: x,
    "Reciprocal": lambda x: 1 / x,
    "Sqr": lambda x: x * x,
    "Sqrt": root,
    "Pow": lambda a, b: magnitude_power(a, b) / where(a, 1, 0),
    "Abs": absolute,
    "Sign": lambda x: where_equal(x, 0, 0, where(x, 1, -1)),
    "Exp": exp,
    "Expm1": lambda x: exp(x) - 1,
    "Exp2": lambda x: exp(x * math.log(2)),
    "Log": log,
    "Log1p": lambda x: log(1 + x),
    "Log2": lambda x: log(x) * (1 / math.log(2)),
    "Log10": lambda x: log(x) * (1 / math.log(10)),
    "Sin": sin,
    "Cos": cos,
    "Tan": lambda x: sin(x) / cos(x),
    "ArcTan": atan,
    "ArcTan2": _angle,
    "ArcSin": lambda x: 2 * atan(x / (1 + _other_side(x))),
    "ArcCos": lambda x: math.pi / 2 - 2 * atan(x / (1 + _other_side(x))),
    "Deg2Rad": lambda x: x * (math.pi / 180),
    "Sinh": lambda x: 0.5 * (exp(x) - exp(-x)),
    "Cosh": lambda x: 0.5 * (exp(x) + exp(-x)),
    "Tanh": _tanh,
    "Sigmoid": lambda x: 0.5 + 0.5 * _tanh(0.5 * x),
    "Softplus": lambda x: maximum(x, 0) + log(1 + call("decay", absolute(x))),
    "Floor": _floor,
    "Ceil": lambda x: -_floor(-x),
    "RoundHalfToEven": partial(call, "round"),
    "Mod": lambda a, b: a - b * _floor(a / b),
    "Clip": lambda x, low, high: _minimum(maximum(x, low), high),
    "Switch": lambda condition, a, b: where_equal(condition, 0, b, a),
    "GE": lambda a, b: where(a - b, 1, 0),
    "LE": lambda a, b: where(b - a, 1, 0),
    "GT": lambda a, b: where(b - a, 0, 1),
    "LT": lambda a, b: where(a - b, 0, 1),
    "EQ": lambda a, b: where_equal(a, b, 1, 0),
    "NEQ": lambda a, b: where_equal(a, b, 0, 1),
    # PyTensor has renamed these two.
    **dict.fromkeys(["Maximum", "ScalarMaximum"], _folded(maximum)),
    **dict.fromkeys(["Minimum", "ScalarMinimum"], _folded(_minimum)),
}

#: On integers these act on bits, so they are translated for booleans only.
LOGICAL_RULES: dict[str, Callable[..., Expr]] = {
    "AND": RULES["Mul"],
    "OR": RULES["Maximum"],
    "Invert": lambda x: 1 - x,
}
