"""Checks and conversions of the data, noise and mean that `GPHyperPrior` is given."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.graph.basic import Variable

from .tensors import as_float_tensor, check_finite, known_shape, known_value


def input_points(X: Any) -> tuple[Any, int, int]:
    """Return X as a matrix, with its present numbers of rows and columns."""
    points = as_float_tensor(X, "X")
    points = points[:, None] if points.ndim == 1 else points
    shape = known_shape(points, "X")
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"X has shape {shape}. It needs one row for each observation and one column for each "
            "input, and at least one of both."
        )
    check_finite(points, "X", "Drop those rows from X and y, or fill them in.")
    return points, *shape


def observations(y: Any, n: int) -> Any:
    """Return y in the form that PyMC registers: an array of shape (N,), or the user's tensor."""
    tensor = as_float_tensor(y, "observed")
    shape = known_shape(tensor, "observed")
    if shape not in ((n,), (n, 1)):
        raise ValueError(
            f"observed has shape {shape}, but X has {n} rows. Give one value for each row of X."
        )
    check_finite(tensor, "observed", "Drop those rows from X and y; that loses nothing.")
    if isinstance(y, Variable):
        return y if len(shape) == 1 else y[:, 0]
    return tensor.data.ravel()


def _per_point(value: Any, name: str, points: Any, n: int) -> Any:
    """Broadcast a scalar, a vector or a function of X to shape (N,)."""
    tensor = as_float_tensor(value(points) if callable(value) else value, name)
    shape = known_shape(tensor, name)
    if shape not in ((), (1,), (n,), (n, 1)):
        raise ValueError(
            f"{name} has shape {shape}, but X has {n} rows. Give a scalar or one value for each "
            "row of X."
        )
    check_finite(tensor, name, "Use finite numbers.")
    if shape == (1,) and n > 1:
        tensor = tensor.reshape(())
    tensor = tensor[:, 0] if tensor.ndim == 2 else tensor
    return pt.full((points.shape[0],), tensor, dtype="float64")


def mean_vector(mean_func: Any, points: Any, n: int) -> Any:
    return _per_point(0.0 if mean_func is None else mean_func, "The mean", points, n)


def noise_variances(sigma: Any, jitter: float, points: Any, n: int) -> Any:
    if type(sigma) is cov.WhiteNoise:
        sigma = sigma.sigma
    elif isinstance(sigma, cov.BaseCovariance):
        raise TypeError(
            f"sigma cannot be a {type(sigma).__name__}. Add correlated noise to cov_func, and "
            "give the white noise's standard deviation as sigma."
        )
    if not (np.ndim(jitter) == 0 and 0 <= jitter < np.inf):
        raise ValueError(f"jitter must be a number of at least 0, not {jitter!r}.")
    sd = _per_point(sigma, "sigma", points, n)
    value = known_value(sd)
    if value is not None and (value.min() < 0 or value.min() ** 2 + jitter == 0):
        raise ValueError(
            f"sigma must be positive, but its least value is {value.min():g}. For data without "
            "noise, give a small floor such as 1e-3 times the standard deviation of y."
        )
    return sd**2 + np.float64(jitter) if jitter else sd**2
