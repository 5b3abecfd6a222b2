"""Kernels that depend on the difference of two points, with PyMC's exact formulas.

Each function takes the kernel, its active columns and the builder. Columns are centred first:
scaling would otherwise round away the differences of large coordinates.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import pytensor.tensor as pt
from pymc.gp import cov
from pymc.gp.cov import BaseCovariance
from pytensor.tensor import TensorVariable

from ..formula import Expr
from ..formula.expression import call
from ..formula.functions import absolute
from .builder import Builder
from .matern import Matern
from .matern_series import matern_shape
from .parameters import number, only_column, per_column

# PyMC adds this to the squared distance under every square root.
_ROOT_OFFSET = 1e-12


class Profile(NamedTuple):
    """``k = shape(q)`` for ``q = stretch · (r² + offset)``. The stretch goes into the features."""

    stretch: float
    offset: float
    shape: Callable[[Expr, BaseCovariance, Builder], Expr]


def _matern(polynomial: Callable[[Expr, Expr], Expr | float]) -> Callable[..., Expr]:
    def shape(q: Expr, kernel: BaseCovariance, builder: Builder) -> Expr:
        s = call("sqrt", q)
        return polynomial(s, q) * call("decay", s)

    return shape


def _rational_quadratic(q: Expr, kernel: BaseCovariance, builder: Builder) -> Expr:
    alpha = builder.leaf(number(kernel, "alpha", positive=True))
    return call("exp", -alpha * call("log", 1 + q * (1 / alpha)))


_GAUSSIAN = Profile(0.5, 0.0, lambda q, *_: call("decay", q))

PROFILES = {
    cov.ExpQuad: _GAUSSIAN,
    cov.Periodic: _GAUSSIAN,
    cov.RatQuad: Profile(0.5, 0.0, _rational_quadratic),
    cov.Matern12: Profile(1.0, _ROOT_OFFSET, _matern(lambda s, q: 1.0)),
    cov.Exponential: Profile(0.25, _ROOT_OFFSET, _matern(lambda s, q: 1.0)),
    cov.Matern32: Profile(3.0, _ROOT_OFFSET, _matern(lambda s, q: 1 + s)),
    cov.Matern52: Profile(5.0, _ROOT_OFFSET, _matern(lambda s, q: 1 + s + q * (1 / 3))),
    Matern: Profile(0.5, 0.0, lambda q, kernel, builder: matern_shape(q, kernel.order(), builder)),
    cov.Cosine: Profile(4 * math.pi**2, _ROOT_OFFSET, lambda q, *_: call("cos", call("sqrt", q))),
}


def _root_of_stretch(kernel: BaseCovariance) -> TensorVariable | float:
    root = math.sqrt(PROFILES[type(kernel)].stretch)
    # In the features, ν costs nothing for a pair, and halves the gradient's formula for KeOps.
    return root * pt.sqrt(kernel.order()) if type(kernel) is Matern else root


def stationary(kernel: BaseCovariance, columns: TensorVariable, builder: Builder) -> Expr:
    stretch, offset, shape = PROFILES[type(kernel)]
    scaled = (columns - columns[0]) * (_root_of_stretch(kernel) / per_column(kernel, "ls"))
    q = builder.squared_distance(scaled, len(kernel.active_dims), stretch * offset)
    return shape(q, kernel, builder)


def periodic(kernel: BaseCovariance, columns: TensorVariable, builder: Builder) -> Expr:
    """Translate Periodic or WrappedPeriodic: ``sin(π d / period)`` is a chord of a circle."""
    inner = kernel if type(kernel) is cov.Periodic else kernel.cov_func
    stretch, offset, shape = PROFILES[type(inner)]
    turns = (columns - columns[0]) / per_column(kernel, "period")
    radius = _root_of_stretch(inner) / 2 / per_column(inner, "ls")
    q = builder.squared_chord(turns, radius, len(kernel.active_dims), stretch * offset)
    return shape(q, inner, builder)


def circular(kernel: BaseCovariance, columns: TensorVariable, builder: Builder) -> Expr:
    column, tau = only_column(kernel, columns), number(kernel, "tau", positive=True)
    turns = (column - column[0]) / (2 * number(kernel, "c", positive=True))
    # The formula does not read this chord. It tells the neighbour search that the ends meet.
    builder.squared_chord(turns[:, None], tau / math.pi, 1)
    left, right = builder.feature(turns)
    t = 2 * absolute(left - right - call("round", left - right))
    return (1 + builder.leaf(tau) * t) * builder.power(1 - t, tau)
