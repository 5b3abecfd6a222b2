"""Checking that a model, built again on more points, still gives the values that were fitted."""

import numpy as np
from pymc.gp import cov

from ..formula import Formula
from ..gp.inputs import Arrays, covariance_of
from ..model.definition import GPDefinition
from .matrix import Matrix

# So many rows of K are compared with the density's, and so many training points come again after
# the new ones, where a function of the row's number would give other values.
_CHECKED_ROWS = 4
# The same operations run on both sides, so only the order of sums can differ.
_AGREEMENT = 1e-9


def _require_same(
    name: str, built: np.ndarray, used: np.ndarray, tolerance: np.ndarray | float
) -> None:
    if not np.all(np.abs(built - used) <= tolerance):
        raise ValueError(
            f"The model's {name} cannot be extended to new points: built again, it does not give "
            "the values that were fitted. If its value at one point depends on the other rows of "
            "X, compute statistics such as X.mean() once, outside the function. If it reads a "
            "Python variable that has changed since, as a loop's does, bind that, as in "
            "`lambda X, i=i: ...`."
        )


class Agreement:
    """Checks values on a stack of points: the rows of X, the new points, and the rows `repeated`.

    `observed` are the rows of X that the density reads.
    """

    def __init__(self, definition: GPDefinition, formula: Formula, observed: np.ndarray) -> None:
        self._definition, self._formula, self._old = definition, formula, observed
        self._checked = np.linspace(len(observed) - 1, 0, _CHECKED_ROWS).astype(int)
        self.repeated = observed[self._checked]

    def _require_repeats(self, name: str, values: np.ndarray) -> None:
        """Compare the last rows of the stack, along the last axis, with those that they repeat."""
        largest = np.abs(values[..., self._old]).max(axis=-1, keepdims=True)
        first = values[..., self.repeated]
        _require_same(name, values[..., -_CHECKED_ROWS:], first, _AGREEMENT * largest)

    def require_kernel(self, training: Arrays, signal: Matrix, rest: Matrix) -> None:
        used = Matrix(self._formula, covariance_of(training)).excerpt(self._checked)
        built = np.add(*(part.at(self._old).excerpt(self._checked) for part in (signal, rest)))
        _require_same("kernel", built, used, _AGREEMENT * np.abs(used).max())
        self._require_repeats("kernel", signal.covariance.features)

    def require_mean(self, training: Arrays, used: np.ndarray, built: np.ndarray) -> None:
        scale = np.abs(training.residual).max() + 1e-3 * np.abs(used).max()
        _require_same("mean", built[..., self._old], used, 100 * _AGREEMENT * scale)
        self._require_repeats("mean", built)

    def require_noise(
        self,
        training: Arrays,
        nugget: np.ndarray,
        built: Matrix,
        is_stacked: bool,
        weights: np.ndarray | float,
    ) -> None:
        """Check `built`, which may be on X alone, with the kernels' own white noise `nugget`."""
        if is_stacked:
            self._require_repeats("sigma", np.vstack(built.covariance[::2]))
        # The white part of a noise kernel is among the kernel's other summands already.
        if not isinstance(self._definition.sigma, cov.BaseCovariance):
            nugget = nugget + built.covariance.noise[self._old] / weights
        total = nugget + self._definition.jitter
        _require_same("sigma", total, training.noise, _AGREEMENT * training.noise)
