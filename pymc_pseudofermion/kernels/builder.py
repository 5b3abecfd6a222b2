"""Collects the features and scalars that a kernel's parts ask for."""

import math
import operator
from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Numbers
from ..bridge.pointwise import per_point
from ..bridge.tensors import as_float_tensor, check_finite, constant_value, known_shape
from ..formula import Expr, Formula, interpret
from ..formula.expression import as_expr, flatten
from ..formula.functions import integer_power, magnitude_power, where

#: Limits on one kernel, which keep the time to compile it bounded; docs/kernels.md states them.
MOST_KERNELS, MOST_FEATURES, MOST_OPERATIONS = 64, 128, 1000

_ON_TENSORS: dict[str, Callable[..., TensorVariable]] = {
    "const": partial(pt.constant, dtype="float64"),
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "exp": pt.exp,
    "decay": lambda x: pt.exp(-x),
    "log": pt.log,
    "sqrt": pt.sqrt,
    "sin": pt.sin,
    "cos": pt.cos,
    "atan": pt.arctan,
    "round": partial(pt.round, mode="half_to_even"),
    "where": lambda condition, a, b: pt.switch(condition >= 0, a, b),
}


def _check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(
            f"The kernel has more than {limit} {what}, which would take too long to compile. Use "
            "fewer terms or fewer columns."
        )


class Builder:
    """Whatever costs O(N) stays in the PyTensor graph, and enters the formula as a leaf."""

    def __init__(self, points: TensorVariable) -> None:
        self._points = points
        self._features: list[TensorVariable] = []
        self._scalars: list[TensorVariable] = []
        self._geometry: list[int] = []
        self._circles: list[tuple[int, int]] = []
        #: Cleared by a part that treats its left and right features differently.
        self.mirrored = True
        self._n_kernels = 0

    @property
    def _n_features(self) -> int:
        return sum(block.type.shape[0] for block in self._features)

    def count_kernel(self) -> None:
        self._n_kernels += 1
        _check_limit(self._n_kernels, MOST_KERNELS, "kernel objects, counting each use")

    def features(
        self, columns: TensorVariable, count: int, geometry: bool
    ) -> list[tuple[Expr, Expr]]:
        """Add the `count` columns of an (N, count) tensor; return each one's left and right leaf.

        With `geometry`, the columns count in the distance by which neighbours are chosen.
        """
        first = self._n_features
        _check_limit(
            first + count, MOST_FEATURES, "features, about one for each column of each part"
        )
        self._features.append(pt.specify_shape(columns.T.astype("float64"), (count, None)))
        indices = range(first, first + count)
        self._geometry += indices if geometry else []
        return [(Expr("left", value=i), Expr("right", value=i)) for i in indices]

    def feature(self, vector: TensorVariable, geometry: bool = False) -> tuple[Expr, Expr]:
        return self.features(vector[:, None], 1, geometry)[0]

    def per_point(self, value: Numbers, name: str) -> TensorVariable:
        """Return a user's scalar or vector with shape (N,)."""
        return per_point(value, name, self._points)

    def squared_distance(self, columns: TensorVariable, count: int, offset: float = 0.0) -> Expr:
        """Return `offset` plus the squared distance between rows, formed from differences."""
        total = as_expr(offset)
        for left, right in self.features(columns, count, geometry=True):
            difference = left - right
            total = total + difference * difference
        return total

    def squared_chord(
        self, turns: TensorVariable, radius: TensorVariable, count: int, offset: float = 0.0
    ) -> Expr:
        """Wind each of `count` columns round a circle, and return `squared_distance` there."""
        first, angles = self._n_features, 2 * math.pi * turns
        self._circles += [(i, i + count) for i in range(first, first + count)]
        wound = pt.concatenate([radius * pt.cos(angles), radius * pt.sin(angles)], axis=1)
        return self.squared_distance(wound, 2 * count, offset)

    def inner_product(self, columns: TensorVariable, count: int) -> Expr:
        pairs = self.features(columns, count, geometry=False)
        return sum((left * right for left, right in pairs), as_expr(0))

    def leaf(self, tensor: TensorVariable) -> Expr:
        """Add a 0-d tensor. Even a constant is an input, so that its value needs no new code."""
        self._scalars.append(tensor.astype("float64"))
        return Expr("scalar", value=len(self._scalars) - 1)

    def scalar(self, value: Numbers, name: str) -> Expr:
        return self.leaf(checked_scalar(value, name))

    def power(self, base: Expr, exponent: TensorVariable) -> Expr:
        """Raise to a 0-d tensor. As in NumPy, a negative base needs a whole exponent."""
        fixed = constant_value(exponent)
        if fixed is not None and fixed == round(float(fixed)) and abs(fixed) <= 64:
            return integer_power(base, int(fixed))
        magnitude = magnitude_power(base, self.leaf(exponent))
        if base.op in ("exp", "decay"):
            return magnitude
        parity = exponent % 2
        sign = self.leaf(pt.eq(parity, 0).astype("float64") - pt.eq(parity, 1))
        return magnitude / where(base, 1, sign)

    def on_tensors(self, value: Expr, left: Callable, right: Callable) -> TensorVariable:
        """Evaluate in PyTensor, on what `left` and `right` make of each feature, shape (N,)."""
        rows = [block[i] for block in self._features for i in range(block.type.shape[0])]
        lefts, rights = list(map(left, rows)), list(map(right, rows))
        return interpret(flatten([value]), _ON_TENSORS, lefts, rights, self._scalars)[0]

    def diagonal(self, value: Expr) -> TensorVariable:
        return self.on_tensors(value, lambda row: row, lambda row: row)

    def finish(self, value: Expr) -> tuple[Formula, TensorVariable, TensorVariable]:
        """Return the formula, the features, shape (F, N), and the scalars, shape (P,)."""
        if not self._features:
            self.feature(pt.zeros((self._points.shape[0],), dtype="float64"))
        if not self._scalars:
            self.leaf(pt.constant(1.0))
        sizes, circles = (self._n_features, len(self._scalars)), tuple(self._circles)
        geometry = tuple(self._geometry or range(self._n_features))
        formula = Formula(flatten([value]), *sizes, geometry, self.mirrored, circles)
        n_operations = sum(bool(step.args) for step in formula.value.steps)
        _check_limit(n_operations, MOST_OPERATIONS, "operations for a pair of points")
        return formula, pt.concatenate(self._features), pt.stack(self._scalars)


def checked_scalar(value: Numbers, name: str) -> TensorVariable:
    """Return a user's number as a 0-d tensor."""
    tensor = as_float_tensor(value, name)
    shape = known_shape(tensor, name)
    if np.prod(shape) != 1:
        raise ValueError(
            f"{name} must be a scalar, but has shape {shape}. A vector or a matrix here does not "
            "define a kernel on pairs of points: put per-point noise in `sigma`, a per-point "
            "scale in ScaledCov, and a formula of your own in PairKernel."
        )
    check_finite(tensor, name, "Use a finite number.")
    return tensor.reshape(()) if shape else tensor
