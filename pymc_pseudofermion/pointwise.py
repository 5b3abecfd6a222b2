"""A user's values for each point, and functions of X, which may be written in NumPy or PyTensor.

On a tensor, NumPy code can give a wrong number without an error: ``X[:, 1] == 1`` is just False.
So a function gets an array where it can, as in pm.gp. Where it must get a tensor, it is also tried
on an array, and refused unless both calls mean the same.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from .tensors import (
    as_float_tensor,
    check_finite,
    constant_value,
    is_random,
    known_shape,
    known_value,
    nearest,
)

_EQUALITIES = (np.equal, np.not_equal, np.isin, np.array_equal)
# Misreadings are gross, while with floatX=float32 the two calls round their constants differently.
_AGREEMENT = 1e-3
_IN_PYTENSOR = (
    "Write it with the functions of pytensor.tensor: pt.eq(a, b) for `a == b`, pt.switch for "
    "np.where, and X.shape[0] for len(X)."
)


class _Points(np.ndarray):
    """An array that NumPy does not combine with a tensor, which it would do entry by entry."""

    def _wrapped(self, result: Any) -> Any:
        return result.view(type(self)) if type(result) is np.ndarray else result

    def _call(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        def plain(value: Any) -> Any:
            if isinstance(value, Variable):
                raise TypeError(
                    f"np.{function.__name__} cannot take a variable of the model. Use "
                    f"pytensor.tensor.{function.__name__}, or one of pm.math."
                )
            if isinstance(value, list | tuple):
                return (list if isinstance(value, list) else tuple)(map(plain, value))
            return value.view(np.ndarray) if isinstance(value, _Points) else value

        return self._wrapped(function(*plain(args), **{k: plain(x) for k, x in kwargs.items()}))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        return self._call(ufunc if method == "__call__" else getattr(ufunc, method), args, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return self._call(function, args, kwargs)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return pt.dot(self, other) if isinstance(other, Variable) else np.dot(self, other)


def _watched(array: np.ndarray, equalities: list[object]) -> np.ndarray:
    """Return a copy that notes each test for equality on it, or on what is computed from it."""

    class Watched(_Points):
        def _wrapped(self, result: Any) -> Any:
            return super()._wrapped(np.array(result) if isinstance(result, np.generic) else result)

        def _call(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
            equalities.extend([function] if function in _EQUALITIES else [])
            return super()._call(function, args, kwargs)

        def __getitem__(self, index: Any) -> Any:
            return self._wrapped(super().__getitem__(index))

    return array.copy().view(Watched)


def _on_array(function: Callable[..., Any], array: np.ndarray, name: str) -> TensorVariable:
    try:
        return as_float_tensor(function(array.copy().view(_Points)), name)
    except (IndexError, TypeError):
        # The user's X may have been of integers, which can serve as indices.
        if not np.array_equal(array, np.round(array)):
            raise
        return as_float_tensor(function(array.astype(np.int64).view(_Points)), name)


def _trial_value(tensor: TensorVariable) -> np.ndarray | None:
    """Evaluate with made-up values for the random variables, or return None if that fails."""
    with suppress(ArithmeticError, AssertionError, IndexError, ValueError):
        swaps = {}
        for rv in nearest([tensor], is_random):
            shape, offset = known_shape(rv, str(rv)), sum(map(ord, rv.name or ""))
            numbers = 0.6 + 0.3 * np.cos(offset + np.arange(np.prod(shape))).reshape(shape)
            swaps[rv] = pt.constant(numbers.astype(rv.dtype))
        return known_value(graph_replace(tensor, swaps) if swaps else tensor)
    return None


def _disagree(one: TensorVariable, other: TensorVariable) -> bool:
    a, b = _trial_value(one), _trial_value(other)
    if a is None or b is None:
        return False
    size = np.abs(b[np.isfinite(b)]).max(initial=0.0)
    is_comparable = a.size == b.size or 1 in (a.size, b.size)
    return not (is_comparable and np.allclose(a.ravel(), b.ravel(), 0, _AGREEMENT * size, True))


def on_tensors(
    function: Callable[..., Any], tensors: Sequence[TensorVariable], name: str, reason: str
) -> TensorVariable:
    """Call a user's function on tensors, unless it needs arrays. `reason` says why it gets none."""
    equalities: list[object] = []
    result, failure, from_arrays = None, None, None
    try:
        result = as_float_tensor(function(*tensors), name)
    except Exception as error:
        failure = error
    # A function that is written in PyTensor may fail on arrays, in any way.
    with suppress(Exception), np.errstate(all="ignore"):
        arrays = [_watched(np.asarray(_trial_value(x), float), equalities) for x in tensors]
        from_arrays = as_float_tensor(function(*arrays), name)
    if result is None and from_arrays is None and not equalities:
        raise failure or AssertionError
    with np.errstate(all="ignore"):
        if (
            result is None
            or equalities
            or (from_arrays is not None and _disagree(result, from_arrays))
        ):
            raise TypeError(
                f"{name} is written for NumPy arrays, but gets a tensor, {reason}. {_IN_PYTENSOR}"
            ) from failure
    return result


def _of_points(function: Callable[..., Any], points: TensorVariable, name: str) -> TensorVariable:
    if (array := constant_value(points)) is None:
        reason = "because X is pm.Data or random; with an array as X it would get one"
        return on_tensors(function, [points], name, reason)
    try:
        return _on_array(function, array, name)
    except Exception:
        with suppress(Exception):
            return on_tensors(function, [points], name, "")
        raise


def per_point(value: Any, name: str, points: TensorVariable, of: str = "X") -> TensorVariable:
    """Broadcast a scalar, a vector or a function of `points` to shape (N,)."""
    tensor = _of_points(value, points, name) if callable(value) else as_float_tensor(value, name)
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
