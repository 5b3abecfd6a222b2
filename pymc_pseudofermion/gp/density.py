"""What the sampler needs to know about a model."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..backends import Backend, KernelValues, Operator, choose_backend
from ..formula import Formula


class GPInputs(NamedTuple):
    """One GP's numbers at some hyperparameters; `residual` is y minus the mean, shape (N,)."""

    covariance: KernelValues
    residual: np.ndarray

    def is_valid(self) -> bool:
        """Say whether the density is defined: the noise is positive and no square overflows."""
        in_range = all(np.abs(part).max() < 1e150 for part in (*self.covariance, self.residual))
        return bool(in_range and self.covariance.noise.min() > 0)


class ObservedGP(NamedTuple):
    """One observed GP. A backend of None stands for ``"auto"``."""

    formula: Formula
    backend: Backend | None

    def backend_for(self, n_points: int) -> Backend:
        return choose_backend(self.backend, self.formula, n_points)

    def operator(self, covariance: KernelValues) -> Operator:
        return self.backend_for(len(covariance.noise)).operator(self.formula, covariance)


#: A GP's share of minus the log density, with gradients by features, scalars, noise and residual.
#: Where there is none, it is infinite and the gradients are empty.
Action = Callable[[GPInputs], tuple[float, Sequence[np.ndarray]]]


class Evaluation(NamedTuple):
    """A position, shape (n,), with its log density and, if it was computed, the gradient."""

    position: np.ndarray
    logp: float
    gradient: np.ndarray | None = None


Density = Callable[[np.ndarray], Evaluation]


class SplitDensity(Protocol):
    """A model, split into its GP terms and everything else."""

    terms: list[ObservedGP]
    names: list[str]

    def values(self, position: np.ndarray) -> tuple[float, list[GPInputs]]:
        """Return the log density of everything else, and each term's numbers."""

    def state(self, position: np.ndarray, actions: Sequence[Action]) -> Evaluation:
        """Return that log density minus one action for each term, with the gradient."""


def log_density(
    target: SplitDensity, position: np.ndarray, actions: Sequence[Callable[[GPInputs], float]]
) -> float:
    """Return `SplitDensity.state` without the gradient, given the actions' values alone."""
    logp, all_values = target.values(position)
    if not (math.isfinite(logp) and all(values.is_valid() for values in all_values)):
        return -math.inf
    return logp - sum(action(values) for action, values in zip(actions, all_values, strict=True))
