"""A user's values for each point, and functions of X, which may be written in NumPy or PyTensor.

On a tensor, NumPy code can give a wrong number without an error: ``X[:, 1] == 1`` is just False.
So a function gets an array where it can, as in pm.gp. Where it must get a tensor, it is also tried
on an array, and refused unless both calls mean the same.
"""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .aliases import PerPoint
from .tensors import (
    as_float_tensor,
    check_finite,
    constant_value,
    is_random,
    known_shape,
    known_value,
    nearest,
    substituted,
)

_EQUALITIES = (np.equal, np.not_equal, np.isin, np.array_equal)
# By floatX. PyTensor computes in float32 with small integers, and with all constants if told to.
_AGREEMENT = {"float64": 1e-6, "float32": 1e-3}
# The functions that mean the same in both libraries, and that users mix arrays and variables in.
_ON_TENSORS: dict[Callable[..., object], Callable[..., TensorVariable]] = {
    np.add: pt.add,
    np.subtract: pt.sub,
    np.multiply: pt.mul,
    np.divide: pt.true_div,
    np.power: pt.pow,
    np.maximum: pt.maximum,
    np.minimum: pt.minimum,
    np.where: pt.where,
    np.dot: pt.dot,
    np.matmul: pt.matmul,
    np.outer: pt.outer,
}
_IN_PYTENSOR = (
    "Write it with the functions of pytensor.tensor: pt.eq(a, b) for `a == b`, pt.switch for "
    "np.where, and X.shape[0] for len(X)."
)


class _Points(np.ndarray):
    """An array that meets tensors in PyTensor's functions. NumPy's would go entry by entry."""

    def _wrapped(self, result: object) -> object:
        return result.view(type(self)) if type(result) is np.ndarray else result

    def _call(
        self, function: Callable[..., object], args: Iterable[object], kwargs: Mapping[str, object]
    ) -> object:
        tensors = []

        def plain(value: object) -> object:
            tensors.extend([value] if isinstance(value, Variable) else [])
            if isinstance(value, list | tuple):
                return (list if isinstance(value, list) else tuple)(map(plain, value))
            return value.view(np.ndarray) if isinstance(value, _Points) else value

        args, kwargs = [*map(plain, args)], {key: plain(value) for key, value in kwargs.items()}
        if tensors and function not in _ON_TENSORS:
            raise TypeError(
                f"np.{function.__name__} cannot take a variable of the model. Use the functions "
                "of pm.math or of pytensor.tensor."
            )
        return self._wrapped((_ON_TENSORS[function] if tensors else function)(*args, **kwargs))

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: object, **kwargs: object
    ) -> object:
        return self._call(ufunc if method == "__call__" else getattr(ufunc, method), args, kwargs)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Iterable[object],
        kwargs: Mapping[str, object],
    ) -> object:
        return self._call(function, args, kwargs)

    def dot(self, other: np.ndarray) -> object:  # type: ignore[override]
        return np.dot(self, other)


def _watched(array: np.ndarray, equalities: list[object]) -> np.ndarray:
    """Return a copy that notes each test for equality on it, or on what is computed from it."""

    class Watched(_Points):
        def _wrapped(self, result: object) -> object:
            return super()._wrapped(np.array(result) if isinstance(result, np.generic) else result)

        def _call(
            self,
            function: Callable[..., object],
            args: Iterable[object],
            kwargs: Mapping[str, object],
        ) -> object:
            caller = sys._getframe(2).f_globals.get("__name__", "")
            if function in _EQUALITIES and not caller.startswith(("pytensor.", "pymc.")):
                equalities.append(function)
            return super()._call(function, args, kwargs)

        def __getitem__(self, index: int) -> object:  # type: ignore[override]
            return self._wrapped(super().__getitem__(index))

    return array.copy().view(Watched)


def _result(value: object, name: str) -> TensorVariable:
    """Return a function's result as a tensor whose constants are ordinary arrays."""
    tensor = as_float_tensor(value, name)
    for variable in ancestors([tensor]):
        if isinstance(variable, Constant) and isinstance(variable.data, _Points):
            variable.data = variable.data.view(np.ndarray)
    return tensor


def _on_arrays(
    function: Callable[..., object], arrays: list[np.ndarray], name: str
) -> TensorVariable:
    try:
        return _result(function(*(x.copy().view(_Points) for x in arrays)), name)
    except (IndexError, TypeError):
        # The user's X may have been of integers, which can serve as indices.
        if not all(np.array_equal(x, np.round(x)) for x in arrays):
            raise
        return _result(function(*(x.astype(np.int64).view(_Points) for x in arrays)), name)


def trial_value(
    tensor: TensorVariable,
    magnitude: float = 1.0,
    is_unknown: Callable[[Variable], bool] = is_random,
) -> np.ndarray | None:
    """Evaluate with made-up values for the unknown variables, or return None if that fails."""
    with (
        suppress(ArithmeticError, AssertionError, IndexError, ValueError),
        np.errstate(all="ignore"),
    ):
        swaps = {}
        for rv in nearest([tensor], is_unknown):
            shape, offset = known_shape(rv, str(rv)), sum(map(ord, rv.name or ""))
            numbers = 0.6 + 0.3 * np.cos(offset + np.arange(np.prod(shape))).reshape(shape)
            swaps[rv] = pt.constant((magnitude * numbers).astype(rv.dtype))
        return known_value(substituted([tensor], swaps)[0])
    return None


def disagree(one: TensorVariable, other: TensorVariable) -> bool:
    """Say whether two tensors differ at made-up values of their random variables."""
    a, b = trial_value(one), trial_value(other)
    if a is None or b is None:
        return False
    tolerance = _AGREEMENT[pytensor.config.floatX] * np.abs(b[np.isfinite(b)]).max(initial=0.0)
    is_comparable = a.size == b.size or 1 in (a.size, b.size)
    return not (is_comparable and np.allclose(a.ravel(), b.ravel(), 0, tolerance, equal_nan=True))


def on_tensors(
    function: Callable[..., object], tensors: Sequence[TensorVariable], name: str, reason: str
) -> TensorVariable:
    """Call a user's function on tensors, unless it needs arrays. `reason` says why it gets none."""
    refusal = TypeError(
        f"{name} is written for NumPy arrays, but gets a tensor, {reason}. {_IN_PYTENSOR}"
    )
    arrays = [x for x in map(trial_value, tensors) if x is not None]
    try:
        result = as_float_tensor(function(*tensors), name)
    except Exception as error:
        try:
            _on_arrays(function, arrays, name)
        except Exception:
            raise error from None
        raise refusal from error
    equalities: list[object] = []
    is_misread = False
    # A function that is written in PyTensor may fail on arrays, in any way.
    with suppress(Exception), np.errstate(all="ignore"):
        from_arrays = function(*(_watched(array, equalities) for array in arrays))
        is_misread = disagree(result, _result(from_arrays, name))
    if is_misread or equalities:
        raise refusal
    return result


def _of_points(
    function: Callable[..., object], points: TensorVariable, name: str
) -> TensorVariable:
    # pm.do can replace whatever has a name.
    has_name = any(variable.name for variable in ancestors([points]))
    if has_name or (array := constant_value(points)) is None:
        reason = "because X is pm.Data or random, and not an array"
        return on_tensors(function, [points], name, reason)
    try:
        return _on_arrays(function, [array], name)
    except Exception:
        with suppress(Exception):
            return on_tensors(function, [points], name, "")
        raise


def per_point(
    value: PerPoint,
    name: str,
    points: TensorVariable,
    of: str = "X",
    n_replicates: int | None = None,
) -> TensorVariable:
    """Broadcast a scalar, a vector or a function of `points` to shape (N,).

    Given `n_replicates`, a value with a row for each keeps those rows, and gets the shape (R, N).
    """
    tensor = _of_points(value, points, name) if callable(value) else as_float_tensor(value, name)
    shape, n = known_shape(tensor, name), known_shape(points, "X")[0]
    has_rows = shape in ((n_replicates, 1), (n_replicates, n))
    if has_rows and shape == (n, 1) and n > 1:
        raise ValueError(
            f"{name} has shape {shape}, which could be a value for each point or for each "
            f"replicate. Give it the shape ({n},) or ({n}, {n})."
        )
    if not (has_rows or shape in ((), (1,), (n,), (n, 1))):
        by_rows = f", or for each replicate the shape ({n_replicates}, 1) or ({n_replicates}, {n})"
        raise ValueError(
            f"{name} has shape {shape}, but {of} has {n} rows. Give a scalar or one value for "
            f"each row of {of}{by_rows if n_replicates else ''}."
        )
    check_finite(tensor, name, "Use finite numbers.")
    if has_rows:
        tensor = tensor[:, 0, None] if shape[1] == 1 else tensor
        return pt.full((tensor.shape[0], points.shape[0]), tensor, dtype="float64")
    if shape == (1,) and n > 1:
        tensor = tensor.reshape(())
    tensor = tensor[:, 0] if tensor.ndim == 2 else tensor
    return pt.full((points.shape[0],), tensor, dtype="float64")
