"""What can be known about a user's argument while the model is being built."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.type import TensorType


def as_float_tensor(value: Any, name: str) -> Any:
    """Convert to a float64 tensor. Tables and series are read by position."""
    if isinstance(value, Variable):
        return pt.as_tensor_variable(value).astype("float64")
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        return pt.stack([as_float_tensor(item, name) for item in value])
    try:
        return pt.constant(_as_float_array(value), dtype="float64")
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must hold real numbers, in rows of equal length. Convert dates to a unit of "
            "your choice, as in `(t - t.min()) / np.timedelta64(1, 'D')`, and text to codes."
        ) from None


def _as_float(entry: Any) -> float:
    if entry is None or entry is pd.NA or entry is np.ma.masked:
        return np.nan
    # float() would also read text and dates.
    if isinstance(entry, np.timedelta64) or not isinstance(entry, Real | Decimal | np.bool_):
        raise TypeError
    return float(entry)


def _as_float_array(value: Any) -> np.ndarray:
    """Return a contiguous copy, with NaN for whatever is missing."""
    array = np.asarray(value)
    if value is None or array.dtype.kind not in "biufO":
        raise TypeError
    if array.dtype.kind == "O":
        array = np.reshape([_as_float(entry) for entry in array.flat], array.shape)
    array = np.array(array, dtype="float64", order="C")
    if np.ma.is_masked(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def known_value(tensor: Any, data: bool = True) -> np.ndarray | None:
    """Return the present value, or None if it depends on a random or a symbolic variable."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    for root in (variable for variable in ancestors([tensor]) if variable.owner is None):
        is_data = isinstance(root, SharedVariable) and isinstance(root.type, TensorType)
        if not ((data and is_data) or isinstance(root, Constant)):
            return None
    return np.asarray(tensor.eval(mode="FAST_COMPILE"))


def constant_value(tensor: Any) -> np.ndarray | None:
    """Return the value if nothing can change it, not even ``pm.set_data``; otherwise None."""
    return known_value(tensor, data=False)


def known_shape(tensor: Any, name: str) -> tuple[int, ...]:
    """Return the present shape."""
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    try:
        return tuple(int(length) for length in tensor.shape.eval(mode="FAST_COMPILE"))
    except MissingInputError:
        raise ValueError(
            f"The shape of {name} is not known. Use an array, pm.Data or `pt.specify_shape`."
        ) from None


def check_finite(tensor: Any, name: str, cure: str) -> None:
    value = known_value(tensor)
    if value is not None and not np.isfinite(value).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(value)))
        raise ValueError(
            f"{name} has {len(bad)} NaN or infinite values, the first in row {bad[0, 0]}. {cure}"
        )


def check_positive(tensor: Any, name: str) -> None:
    value = known_value(tensor)
    if value is not None and not (value > 0).all():
        raise ValueError(f"{name} must be positive, but its least value is {value.min():g}.")


def per_point(value: Any, name: str, points: Any, of: str = "X") -> Any:
    """Broadcast a scalar, a vector or a function of `points` to shape (N,)."""
    tensor = as_float_tensor(value(points) if callable(value) else value, name)
    shape, n = known_shape(tensor, name), known_shape(points, "X")[0]
    if shape not in ((), (1,), (n,), (n, 1)):
        raise ValueError(
            f"{name} has shape {shape}, but {of} has {n} rows. Give a scalar or one value for "
            f"each row of {of}."
        )
    check_finite(tensor, name, "Use finite numbers.")
    if shape == (1,) and n > 1:
        tensor = tensor.reshape(())
    tensor = tensor[:, 0] if tensor.ndim == 2 else tensor
    return pt.full((points.shape[0],), tensor, dtype="float64")
