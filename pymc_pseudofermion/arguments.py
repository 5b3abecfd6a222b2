"""Checks and conversions of the data, noise and mean that `GPHyperPrior` is given."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from .backends.array_formula import check_symmetry
from .formula import Formula
from .tensors import as_float_tensor, check_finite, known_shape, known_value, per_point


def input_points(X: Any) -> tuple[Any, int]:
    """Return X as a matrix, with its present number of rows."""
    points = as_float_tensor(X, "X")
    points = points[:, None] if points.ndim == 1 else points
    shape = known_shape(points, "X")
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"X has shape {shape}. It needs one row for each observation and one column for each "
            "input, and at least one of both."
        )
    check_finite(points, "X", "Drop those rows from X and y, or fill them in.")
    return points, shape[0]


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


def check_kernel(formula: Formula, features: Any, scalars: Any) -> None:
    """Refuse a lopsided formula now, if its parameters are fixed. Backends check it again."""
    if not formula.mirrored:
        points, numbers = known_value(features), known_value(scalars)
        if points is not None and numbers is not None:
            check_symmetry(formula, points, numbers)


def mean_vector(mean_func: Any, points: Any) -> Any:
    return per_point(0.0 if mean_func is None else mean_func, "The mean", points)


def noise_variances(sigma: Any, white: Any, jitter: float, points: Any) -> Any:
    """Return the sum of sigma², the kernels' `white` noise, which may be None, and the jitter."""
    if not (np.ndim(jitter) == 0 and 0 <= jitter < np.inf):
        raise ValueError(f"jitter must be a number of at least 0, not {jitter!r}.")
    sd = per_point(sigma, "sigma", points)
    variances = sd**2 if white is None else sd**2 + white
    variances = variances + np.float64(jitter) if jitter else variances
    value, total = known_value(sd), known_value(variances)
    if value is not None and (value.min() < 0 or (total is not None and total.min() <= 0)):
        raise ValueError(
            f"sigma must be positive, but its least value is {value.min():g}; if it is a kernel, "
            "it needs a WhiteNoise part. For data without noise, give a small floor such as 1e-3 "
            "times the standard deviation of y."
        )
    return variances
