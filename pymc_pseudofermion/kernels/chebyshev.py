"""The non-stationary kernel of Kielstra and Lindsey."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.gp import cov
from pymc.gp.cov import BaseCovariance
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Numbers
from ..bridge.tables import as_float_array
from ..bridge.tensors import as_float_tensor, check_finite, known_shape, known_value


def _polynomials(x: TensorVariable, order: int) -> TensorVariable:
    """Return T₀(x) to T_{order-1}(x), shape (order, N). The recurrence holds beyond ±1 too."""
    rows = [pt.ones_like(x), x]
    while len(rows) < order:
        rows.append(2 * x * rows[-1] - rows[-2])
    return pt.stack(rows[:order])


class ChebyshevScale(cov.Covariance):
    """A kernel whose amplitude varies in space: ``exp(C(x)) exp(C(x′)) cov_func(x, x′)``.

    ``C(x) = Σ coefficients[i, j, ...] T_i(u¹) T_j(u²) ...``, where T are the Chebyshev
    polynomials and u is x with `domain` mapped to [-1, 1]. It also works in ``pm.gp``.

    Parameters
    ----------
    input_dim : int
        The number of columns of X.
    cov_func : pm.gp.cov.Covariance
        The kernel to scale. It sees the d active columns, unmapped.
    coefficients : array_like or tensor, with one axis for each of the d active columns
        The length of an axis is the order in that column.
    domain : array_like, shape (2,) or (d, 2), optional
        The lower and upper end, for all columns or for each. By default they are taken from the
        first X that the kernel meets, which is the training X, and are then kept.
    active_dims : sequence of int, optional
        The columns to use. The default is all.
    """

    def __init__(
        self,
        input_dim: int,
        cov_func: BaseCovariance,
        coefficients: Numbers,
        domain: ArrayLike | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(input_dim, active_dims)
        if not isinstance(cov_func, cov.BaseCovariance):
            raise TypeError(
                f"ChebyshevScale's cov_func must be a kernel, such as pm.gp.cov.ExpQuad, not "
                f"{type(cov_func).__name__}."
            )
        name, count = "ChebyshevScale's coefficients", len(self.active_dims)
        self.cov_func, self.coefficients = cov_func, as_float_tensor(coefficients, name)
        self._orders = known_shape(self.coefficients, name)
        if len(self._orders) != count or 0 in self._orders:
            raise ValueError(
                f"{name} have shape {self._orders}, but need one axis for each of the {count} "
                f"active columns, as in shape={(3,) * count}."
            )
        check_finite(self.coefficients, name, "Use finite numbers.")
        self.domain = None if domain is None else self._checked_domain(domain)

    def _checked_domain(self, domain: ArrayLike) -> np.ndarray:
        ends, count = as_float_array(domain, "ChebyshevScale's domain"), len(self.active_dims)
        is_valid = ends.shape in ((2,), (count, 2)) and np.isfinite(ends).all()
        if not (is_valid and np.all(ends[..., 0] < ends[..., 1])):
            raise ValueError(
                f"ChebyshevScale's domain is {ends.tolist()}. Pass `domain` as (lower, upper) "
                f"with lower < upper, or as {count} such pairs."
            )
        return np.broadcast_to(ends, (count, 2))

    def _columns(self, X: Numbers) -> TensorVariable:
        return as_float_tensor(X, "X")[:, self.active_dims]

    def scale(self, X: Numbers) -> TensorVariable:
        """Return the amplitude ``exp(C(x))``, shape (N,), at X of shape (N, input_dim)."""
        columns = self._columns(X)
        if self.domain is None:
            if (known := known_value(columns)) is None:
                raise ValueError(
                    "ChebyshevScale cannot take its domain from inputs that are random or "
                    "symbolic. Pass `domain`."
                )
            self.domain = self._checked_domain(np.column_stack([known.min(0), known.max(0)]))
        lower, upper = self.domain.T
        unit = (columns - lower) * (2 / (upper - lower)) - 1
        # One axis at a time, so that the table of all products is never formed.
        first, *others = self._orders
        total = self.coefficients.reshape((first, -1)).T @ _polynomials(unit[:, 0], first)
        for axis, order in enumerate(others, start=1):
            stacked = total.reshape((order, -1, columns.shape[0]))
            total = (stacked * _polynomials(unit[:, axis], order)[:, None]).sum(axis=0)
        return pt.exp(total[0])

    def diag(self, X: Numbers) -> TensorVariable:
        """Return the variances at X, shape (N,)."""
        return self.scale(X) ** 2 * self.cov_func(self._columns(X), diag=True)

    def full(self, X: Numbers, Xs: Numbers | None = None) -> TensorVariable:
        """Return the matrix between X and Xs, shape (N, M); without Xs, that of X with itself."""
        scale = self.scale(X)
        if Xs is None:
            return pt.outer(scale, scale) * self.cov_func(self._columns(X))
        return pt.outer(scale, self.scale(Xs)) * self.cov_func(self._columns(X), self._columns(Xs))
