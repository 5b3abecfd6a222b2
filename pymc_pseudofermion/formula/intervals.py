"""Interval arithmetic: bounds on a formula over boxes of features."""

from collections.abc import Callable

import numpy as np

from .expression import interpret
from .pair import Formula

Bound = np.ndarray | np.float64
Interval = tuple[Bound, Bound]
Boxes = tuple[np.ndarray, np.ndarray]


def _multiply(a: Interval, b: Interval) -> Interval:
    corners = np.broadcast_arrays(*(x * y for x in a for y in b))
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    if a is b:
        low = np.where((a[0] > 0) | (a[1] < 0), np.minimum(corners[0], corners[3]), 0.0)
    return low, high


def _reciprocal(a: Interval) -> Interval:
    one_sign = (a[0] > 0) | (a[1] < 0)
    return np.where(one_sign, 1 / a[1], -np.inf), np.where(one_sign, 1 / a[0], np.inf)


def _choice(condition: Interval, a: Interval, b: Interval) -> Interval:
    either = np.minimum(a[0], b[0]), np.maximum(a[1], b[1])
    low, high = (
        np.where(condition[0] >= 0, a[end], np.where(condition[1] < 0, b[end], either[end]))
        for end in (0, 1)
    )
    return low, high


def _increasing(function: Callable[[Bound], Bound]) -> Callable[[Interval], Interval]:
    return lambda a: (function(a[0]), function(a[1]))


_OPERATIONS: dict[str, Callable[..., Interval]] = {
    "const": lambda value: (np.float64(value), np.float64(value)),
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "mul": _multiply,
    "div": lambda a, b: _multiply(a, _reciprocal(b)),
    "neg": lambda a: (-a[1], -a[0]),
    "exp": _increasing(np.exp),
    "decay": lambda a: (np.exp(-a[1]), np.exp(-a[0])),
    "log": _increasing(np.log),
    "sqrt": _increasing(np.sqrt),
    "atan": _increasing(np.arctan),
    "round": _increasing(np.rint),
    "sin": lambda a: (np.float64(-1), np.float64(1)),
    "cos": lambda a: (np.float64(-1), np.float64(1)),
    "where": _choice,
}


def magnitude_bound(formula: Formula, left: Boxes, right: Boxes, scalars: np.ndarray) -> np.ndarray:
    """Bound |k| between pairs of boxes, whose corners have shape (F, pairs).

    The result has shape (pairs,), and is NaN or infinite where no bound is known.
    """
    boxes = [list(zip(*corners, strict=True)) for corners in (left, right, (scalars, scalars))]
    with np.errstate(all="ignore"):
        [(low, high)] = interpret(formula.value, _OPERATIONS, *boxes)
    return np.broadcast_to(np.maximum(np.abs(low), np.abs(high)), left[0].shape[1:])
