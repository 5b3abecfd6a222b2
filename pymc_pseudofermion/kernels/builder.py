"""Collects the features and scalars that a kernel's parts ask for."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..formula import Expr, Formula
from ..formula.expression import as_expr, flatten
from ..tensors import as_float_tensor, check_finite, known_shape


class Builder:
    """Whatever costs O(N) stays in the PyTensor graph, and enters the formula as a leaf."""

    def __init__(self) -> None:
        self._features: list[Any] = []
        self._scalars: list[Any] = []
        self._geometry: list[int] = []

    def features(self, columns: Any, count: int, geometry: bool) -> list[tuple[Expr, Expr]]:
        """Add the `count` columns of an (N, count) tensor; return each one's left and right leaf.

        With `geometry`, the columns count in the distance by which neighbours are chosen.
        """
        first = sum(block.type.shape[0] for block in self._features)
        self._features.append(pt.specify_shape(columns.T, (count, None)))
        indices = range(first, first + count)
        self._geometry += indices if geometry else []
        return [(Expr("left", value=i), Expr("right", value=i)) for i in indices]

    def squared_distance(self, columns: Any, count: int, offset: float = 0.0) -> Expr:
        """Return `offset` plus the squared distance between rows, formed from differences."""
        total = as_expr(offset)
        for left, right in self.features(columns, count, geometry=True):
            difference = left - right
            total = total + difference * difference
        return total

    def scalar(self, value: Any, name: str) -> Expr:
        """Add a number. Even a constant is an input, so that its value needs no new code."""
        tensor = as_float_tensor(value, name)
        shape = known_shape(tensor, name)
        if np.prod(shape) != 1:
            raise ValueError(
                f"{name} must be a scalar, but has shape {shape}. A vector or a matrix here does "
                "not define a kernel on pairs of points; put per-point noise in `sigma`."
            )
        check_finite(tensor, name, "Use a finite number.")
        self._scalars.append(tensor.reshape(()))
        return Expr("scalar", value=len(self._scalars) - 1)

    def finish(self, value: Expr, points: Any) -> tuple[Formula, Any, Any]:
        """Return the formula, the features, shape (F, N), and the scalars, shape (P,)."""
        if not self._features:
            self.features(pt.zeros((points.shape[0], 1), dtype="float64"), 1, geometry=False)
        if not self._scalars:
            self.scalar(1.0, "A placeholder")
        n_features = sum(block.type.shape[0] for block in self._features)
        formula = Formula(flatten([value]), n_features, len(self._scalars), tuple(self._geometry))
        return formula, pt.concatenate(self._features), pt.stack(self._scalars)
