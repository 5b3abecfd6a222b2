"""Kernels that are a profile of the scaled distance, with PyMC's exact formulas."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pymc.gp import cov

from ..formula import Expr
from ..formula.expression import call
from ..tensors import as_float_tensor, check_positive, known_shape
from .builder import Builder

# PyMC adds this to the squared distance under every square root.
_ROOT_OFFSET = 1e-12


class Profile(NamedTuple):
    """``k = shape(q)`` for ``q = stretch · (r² + offset)``. The stretch goes into the features."""

    stretch: float
    offset: float
    shape: Callable[[Expr, Any, Builder], Expr]


def _matern(polynomial: Callable[[Expr, Expr], Expr | float]) -> Callable[..., Expr]:
    def shape(q: Expr, kernel: Any, builder: Builder) -> Expr:
        s = call("sqrt", q)
        return polynomial(s, q) * call("decay", s)

    return shape


def _rational_quadratic(q: Expr, kernel: Any, builder: Builder) -> Expr:
    name = "RatQuad's alpha"
    check_positive(as_float_tensor(kernel.alpha, name), name)
    alpha = builder.scalar(kernel.alpha, name)
    return call("exp", -alpha * call("log", 1 + q * (1 / alpha)))


PROFILES = {
    cov.ExpQuad: Profile(0.5, 0.0, lambda q, kernel, builder: call("decay", q)),
    cov.RatQuad: Profile(0.5, 0.0, _rational_quadratic),
    cov.Matern12: Profile(1.0, _ROOT_OFFSET, _matern(lambda s, q: 1.0)),
    cov.Matern32: Profile(3.0, _ROOT_OFFSET, _matern(lambda s, q: 1 + s)),
    cov.Matern52: Profile(5.0, _ROOT_OFFSET, _matern(lambda s, q: 1 + s + q * (1 / 3))),
}


def per_column(kernel: Any, attribute: str) -> Any:
    """Return a positive parameter that has one value, or one for each active column."""
    name = f"{type(kernel).__name__}'s {attribute}"
    tensor = as_float_tensor(getattr(kernel, attribute), name)
    shape, count = known_shape(tensor, name), len(kernel.active_dims)
    if shape not in ((), (1,), (count,)):
        raise ValueError(
            f"{name} has shape {shape}, but the kernel has {count} active columns. "
            "Give one value, or one for each column."
        )
    check_positive(tensor, name)
    return tensor.reshape(()) if shape == (1,) else tensor


def stationary(kernel: Any, columns: Any, builder: Builder) -> Expr:
    """Translate one of `PROFILES`, given its active columns."""
    stretch, offset, shape = PROFILES[type(kernel)]
    # Without centring, the scaling would round away the differences of large coordinates.
    scaled = (columns - columns[0]) * (math.sqrt(stretch) / per_column(kernel, "ls"))
    q = builder.squared_distance(scaled, len(kernel.active_dims), stretch * offset)
    return shape(q, kernel, builder)
