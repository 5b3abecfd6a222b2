"""What the sampler needs to know about a model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..backends import KernelValues, Plan
from ..linalg.work import Work
from ..runtime.digests import digest_of
from .inputs import Arrays, covariance_of, is_valid
from .observed import ObservedGP

#: A GP's share of minus the log density, with its gradient. Where it is infinite there is none.
Action = Callable[[Arrays], tuple[float, Arrays | None]]


@dataclass(frozen=True, eq=False)
class Place:
    """The unconstrained hyperparameters, shape (n,), and the model's other variables."""

    position: np.ndarray
    others: tuple[np.ndarray, ...] = ()

    @cached_property
    def digest(self) -> str:
        return digest_of(self.position, *self.others)


class Evaluation(NamedTuple):
    """A position, shape (n,), with its log density and, if it was computed, the gradient."""

    position: np.ndarray
    logp: float
    gradient: np.ndarray | None = None


Density = Callable[[np.ndarray], Evaluation]


class SplitDensity(Protocol):
    """A model's log density, split into its GPs and everything else."""

    @property
    def gps(self) -> Sequence[ObservedGP]: ...

    def given(self, others: tuple[np.ndarray, ...]) -> "SplitDensity":
        """Return the density at these values of the model's other variables."""

    def values(self, position: np.ndarray) -> tuple[float, list[Arrays]]:
        """Return the log density of everything else, and each GP's inputs."""

    def evaluate(self, position: np.ndarray, actions: Sequence[Action]) -> Evaluation:
        """Return that log density minus one action for each GP, with the gradient."""


@dataclass(frozen=True, eq=False)
class PlannedDensity:
    """A density with a plan for each of its GPs. `work` counts the solves that are made for it."""

    split: SplitDensity
    plans: Sequence[Plan]
    work: Work

    def inputs(self, position: np.ndarray) -> list[Arrays]:
        return self.split.values(position)[1]

    def covariances(self, position: np.ndarray) -> list[KernelValues]:
        return [covariance_of(inputs) for inputs in self.inputs(position)]

    def logp(self, position: np.ndarray, actions: Sequence[Callable[[Arrays], float]]) -> float:
        """Do what `SplitDensity.evaluate` does without the gradient, given the actions' values."""
        logp, all_inputs = self.split.values(position)
        if not (math.isfinite(logp) and all(map(is_valid, all_inputs))):
            return -math.inf
        return logp - sum(action(x) for action, x in zip(actions, all_inputs, strict=True))
