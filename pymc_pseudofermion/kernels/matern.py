"""The Matérn kernel of any smoothness."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Numbers
from ..bridge.support import extreme_values
from ..bridge.tensors import as_float_tensor, checked
from ..formula import Expr
from .builder import Builder
from .matern_series import LEAST_ORDER, MOST_ORDER, matern_shape
from .own_formula import OwnFormula
from .parameters import number, per_column

_RANGE = f"Matern's nu must lie from {LEAST_ORDER:g} to {MOST_ORDER:g}"
_CURE = (
    "If it is random, give it a prior within those bounds, such as pm.Uniform('nu', 0.2, 6) or a "
    "pm.Truncated one. For a smoother field, use ExpQuad."
)
# A transform's rounding may pass a bound by so much. The polynomials are as good there.
_ROUNDING = 1e-6


def _is_outside(nu: np.ndarray | TensorVariable) -> np.ndarray | TensorVariable:
    return (nu < LEAST_ORDER - _ROUNDING) | (nu > MOST_ORDER + _ROUNDING)


class Matern(OwnFormula, cov.Stationary):
    """The Matérn kernel ``2^(1-ν) / Γ(ν) · s^ν K_ν(s)`` with ``s = √(2ν) r / ls``.

    At ν = 1/2, 3/2 and 5/2 it equals PyMC's ``Matern12``, ``Matern32`` and ``Matern52``, which are
    faster. It also works in ``pm.gp``.

    Parameters
    ----------
    input_dim : int
        The number of columns of X.
    ls : scalar or array_like of shape (d,)
        The length scale, for all d active columns or for each. It may be random.
    nu : scalar
        The smoothness, from 0.1 to 10. It may be random, with a prior that keeps to that range.
    active_dims : sequence of int, optional
        The columns to use. The default is all.
    """

    def __init__(
        self, input_dim: int, ls: Numbers, nu: Numbers, active_dims: Sequence[int] | None = None
    ) -> None:
        super().__init__(input_dim, as_float_tensor(ls, "Matern's ls"), active_dims=active_dims)
        self.nu = nu
        for value in extreme_values(number(self, "nu")):
            if _is_outside(value):
                raise ValueError(f"{_RANGE}, but can be {value:.3g}. {_CURE}")

    def order(self) -> TensorVariable:
        """Return ν, as a tensor that raises an error outside the supported range."""
        nu = number(self, "nu")
        return checked(nu, ~_is_outside(nu), f"{_RANGE}. {_CURE}")

    def expression(self, columns: TensorVariable, builder: Builder) -> Expr:
        """Return the formula for a pair of rows of the active columns."""
        nu = self.order()
        scaled = (columns - columns[0]) * (pt.sqrt(nu / 2) / per_column(self, "ls"))
        return matern_shape(builder.squared_distance(scaled, len(self.active_dims)), nu, builder)

    def full_from_distance(self, dist: Numbers, squared: bool = False) -> TensorVariable:
        """Return the kernel at distances of any shape, in length scales."""
        dist, nu = as_float_tensor(dist, "dist"), self.order()
        builder = Builder(dist)
        q, _ = builder.feature(nu / 2 * (dist if squared else dist**2).ravel())
        return builder.diagonal(matern_shape(q, nu, builder)).reshape(dist.shape, ndim=dist.ndim)
