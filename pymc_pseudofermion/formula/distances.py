"""Whether a formula is a function of distances between its two points, and of which ones."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .arrays import OPERATIONS
from .expression import interpret
from .pair import Formula

# A function of a distance is not a function of nearness if it passes through these.
_PERIODIC = ("sin", "cos", "round")


class _Leaf(NamedTuple):
    side: str
    feature: int


class _Gap(NamedTuple):
    """A multiple of the two points' difference in one feature."""

    feature: int
    scale: float


class _Square(NamedTuple):
    """A squared distance, by each feature's weight in it, plus any number."""

    weights: dict[int, float]


class _Function(NamedTuple):
    """Any other function of some squared distances."""

    squares: tuple[_Square, ...]


# None is what depends on the points in some other way.
_Value = float | _Leaf | _Gap | _Square | _Function | None


def _squares(value: _Value) -> tuple[_Square, ...]:
    if isinstance(value, _Gap):
        return (_Square({value.feature: value.scale**2}),)
    if isinstance(value, _Square):
        return (value,)
    return value.squares if isinstance(value, _Function) else ()


def _linear(op: str, a: _Value, b: _Value) -> _Gap | _Square | None:
    """Return the result of a step that leaves a gap or a squared distance, else None."""
    match op, a, b:
        case "sub", _Leaf(side, one), _Leaf(other_side, other):
            return _Gap(one, 1.0) if one == other and side != other_side else None
        case "add" | "mul", float(), _Gap() | _Square():
            return _linear(op, b, a)
        case "div", _Gap() | _Square(), float(divisor) if divisor:
            return _linear("mul", a, 1 / divisor)
        case "mul", _Gap(feature, scale), float(factor):
            return _Gap(feature, scale * factor)
        case "mul", _Gap(one, scale), _Gap(other, factor) if one == other:
            return _Square({one: abs(scale * factor)})
        case "mul", _Square(weights), float(factor):
            return _Square({feature: abs(factor) * x for feature, x in weights.items()})
        case "add", _Square() as square, float():
            return square
        case "add", _Square(some), _Square(others):
            return _Square({x: some.get(x, 0.0) + others.get(x, 0.0) for x in some | others})
    return None


def _step(op: str, *args: _Value) -> _Value:
    if all(isinstance(arg, float) for arg in args):
        return float(OPERATIONS[op](*map(np.float64, args)))  # type: ignore[arg-type]
    if len(args) == 2 and (result := _linear(op, *args)):
        return result
    if op in _PERIODIC or any(arg is None or isinstance(arg, _Leaf) for arg in args):
        return None
    squares = {tuple(x.weights.items()): x for arg in args for x in _squares(arg)}
    return _Function(tuple(squares.values()))


def distances(formula: Formula, scalars: np.ndarray) -> list[dict[int, float]] | None:
    """Return the features' weights in each squared distance that the formula reads.

    Returns None if it reads the points in any other way, or is periodic in a distance.
    """
    left: list[_Value] = [_Leaf("left", feature) for feature in range(formula.n_features)]
    right: list[_Value] = [_Leaf("right", feature) for feature in range(formula.n_features)]
    numbers: list[_Value] = [float(scalar) for scalar in scalars]
    operations = {op: partial(_step, op) for op in OPERATIONS}
    with np.errstate(all="ignore"):
        [value] = interpret(formula.value, operations, left, right, numbers)
    if value is None or isinstance(value, _Leaf):
        return None
    return [square.weights for square in _squares(value)]
