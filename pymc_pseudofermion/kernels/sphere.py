"""Kernels on longitudes and latitudes."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pymc.gp.cov import BaseCovariance
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Numbers
from ..bridge.tensors import as_float_tensor, checked, known_shape

# With room for rounding, as in a sum of float32 steps. Just beyond a pole is still a place.
_POLE = 90.01
_COLUMNS = (
    "Its kernel sees three Cartesian coordinates in place of longitude and latitude, so give that "
    "kernel input_dim=3, and one more for each further column such as time."
)


class OnSphere(cov.Covariance):
    """A kernel on the straight-line, or chordal, distance between points on a sphere.

    The first two active columns are longitude and latitude, in degrees. They become three
    Cartesian coordinates, and any further columns, such as time, follow unchanged. A kernel that
    is valid on those columns is valid on the sphere. It also works in ``pm.gp``.

    Parameters
    ----------
    cov_func : pm.gp.cov.Covariance
        A kernel with ``input_dim=3``, plus one for each further column. Give the first three
        columns one and the same length scale, or the kernel will depend on direction.
    radius : float, default 1
        The sphere's radius, in the unit of that length scale: 6371 for kilometres on Earth.
    input_dim : int, optional
        The number of columns of X. The default is that of the active ones.
    active_dims : sequence of int, optional
        The columns to use, in the order longitude, latitude, others. The default is all.

    Examples
    --------
    >>> in_space = OnSphere(pm.gp.cov.Matern32(3, ls=500), radius=6371)
    >>> with_time = OnSphere(pm.gp.cov.Matern32(4, ls=[500, 500, 500, 30]), radius=6371)
    """

    def __init__(
        self,
        cov_func: BaseCovariance,
        radius: float = 1.0,
        input_dim: int | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(cov_func, cov.Covariance):
            raise TypeError(
                "OnSphere's cov_func must be a kernel with an input_dim, such as "
                f"pm.gp.cov.Matern32(3, ls), not {type(cov_func).__name__}."
            )
        if not (isinstance(radius, Real) and 0 < radius < np.inf):
            raise ValueError(f"OnSphere's radius must be a positive number, not {radius!r}.")
        if active_dims is not None and input_dim is None:
            raise ValueError("With active_dims, OnSphere needs input_dim, X's number of columns.")
        super().__init__(input_dim or max(2, cov_func.input_dim - 1), active_dims)
        if (count := len(self.active_dims)) < 2 or cov_func.input_dim != count + 1:
            raise ValueError(
                f"OnSphere reads {count} columns, and its kernel has input_dim="
                f"{cov_func.input_dim}. {_COLUMNS}"
            )
        self.cov_func: BaseCovariance = cov_func
        self.radius: float = float(radius)

    def embedded(self, X: Numbers) -> TensorVariable:
        """Return the columns that the inner kernel sees, shape (N, d + 1), for d active ones."""
        X = as_float_tensor(X, "X")
        if (width := known_shape(X, "X")[1]) != self.input_dim:
            raise ValueError(
                f"OnSphere expects {self.input_dim} columns, but X has {width}. {_COLUMNS} To "
                "leave columns out, pass input_dim and active_dims to OnSphere."
            )
        columns = X[:, self.active_dims]
        latitude = checked(
            columns[:, 1],
            pt.all(pt.abs(columns[:, 1]) <= _POLE),
            "OnSphere's second column has latitudes beyond ±90. It takes longitude first and "
            "latitude second, both in degrees: swap the columns, or order them by active_dims.",
        )
        lon, lat = pt.deg2rad(columns[:, 0]), pt.deg2rad(latitude)
        unit = [pt.cos(lat) * pt.cos(lon), pt.cos(lat) * pt.sin(lon), pt.sin(lat)]
        places = np.float64(self.radius) * pt.stack(unit, axis=1)
        return pt.concatenate([places, columns[:, 2:]], axis=1)

    def diag(self, X: Numbers) -> TensorVariable:
        """Return the variances at X, shape (N,)."""
        return self.cov_func(self.embedded(X), diag=True)

    def full(self, X: Numbers, Xs: Numbers | None = None) -> TensorVariable:
        """Return the matrix between X and Xs, shape (N, M); without Xs, that of X with itself."""
        return self.cov_func(self.embedded(X), None if Xs is None else self.embedded(Xs))
