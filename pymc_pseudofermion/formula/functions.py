"""Functions that are built from an expression's operations, and so need no code in any backend."""

import math

from .expression import Expr, Program, Step, as_expr, call

# Far below rounding, yet with a finite reciprocal.
_TINY = 1e-290
# It makes zero's powers vanish at any positive exponent, and leaves their slopes finite.
_LOG_OF_ZERO = -1e30


def where(condition: Expr, if_not_negative: Expr | float, otherwise: Expr | float) -> Expr:
    return call("where", condition, if_not_negative, otherwise)


def where_equal(a: Expr, b: Expr | float, if_equal: Expr | float, otherwise: Expr | float) -> Expr:
    return where(-absolute(a - b), if_equal, otherwise)


def absolute(x: Expr) -> Expr:
    return where(x, x, -x)


def maximum(a: Expr, b: Expr | float) -> Expr:
    return where(a - b, a, b)


def root(x: Expr) -> Expr:
    """Return the square root, with a finite slope at zero, where two points coincide."""
    return call("sqrt", x + _TINY)


def integer_power(base: Expr, exponent: int) -> Expr:
    if exponent <= 0:
        return 1 / integer_power(base, -exponent) if exponent else as_expr(1)
    half = integer_power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1)


def magnitude_power(base: Expr, exponent: Expr) -> Expr:
    """Return ``|base| ** exponent``, with finite slopes where the base is zero."""
    if base.op in ("exp", "decay"):
        return call("exp", (exponent if base.op == "exp" else -exponent) * base.args[0])
    log = call("log", maximum(absolute(base), _TINY))
    at_zero = where(-exponent, math.log(_TINY), _LOG_OF_ZERO)
    return call("exp", exponent * where(-absolute(base), at_zero, log))


def with_tiny_bases(program: Program) -> Program:
    """Make powers take a tiny base for zero, as they do in the definition of the checksum."""
    exact, tiny = (Step("const", (), x) for x in (_LOG_OF_ZERO, math.log(_TINY)))
    return program._replace(steps=tuple(tiny if x == exact else x for x in program.steps))
