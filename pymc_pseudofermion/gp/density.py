"""What the sampler needs to know about a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import issparse

from ..backends import Plan
from ..linalg.work import Work
from ..runtime.digests import digest_of
from ..systems import KernelValues
from .inputs import Arrays, covariance_of
from .observed import ObservedGP

_MANY_EFFECTS, _MANY_FOR_EACH_ROW = 300, 0.6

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

    def with_other(self, index: int, values: np.ndarray) -> "Place":
        others = list(self.others)
        others[index] = np.asarray(values, others[index].dtype)
        return Place(self.position, tuple(others))


class Evaluation(NamedTuple):
    """A position, shape (n,), with its log density and, if it was computed, the gradient."""

    position: np.ndarray
    logp: float
    gradient: np.ndarray | None = None

    def gradient_less(self, other: "Evaluation") -> np.ndarray:
        assert self.gradient is not None and other.gradient is not None
        return self.gradient - other.gradient


Density = Callable[[np.ndarray], Evaluation]


#: A GP's action as a function of its residual alone, with the gradient by that.
MeanAction = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Roles(NamedTuple):
    """What the n entries of a position reach. Those in neither list touch only the priors."""

    #: The variable of each entry.
    names: Sequence[str]
    #: The indices of those that reach some covariance, and of the others that reach some mean.
    covariance: np.ndarray
    mean: np.ndarray
    #: The GPs whose means those others reach.
    gps_with_means: tuple[int, ...]
    #: Whether a variable that is left to another step reaches a GP.
    has_outside_inputs: bool
    #: The observations of `gps_with_means`.
    n_rows: int

    def label(self, entry: int) -> str:
        """Return an entry's variable and, if that has several, its place in the flat variable."""
        name = self.names[entry]
        return f"{name}[{entry - self.names.index(name)}]" if self.names.count(name) > 1 else name

    @property
    def has_many_effects(self) -> bool:
        """Whether the entries that reach no covariance are too many to climb on.

        A matrix over them all is then too dear, or they fit the noise at any peak.
        """
        is_dear = len(self.names) - len(self.covariance) > _MANY_EFFECTS
        return is_dear or len(self.mean) > _MANY_FOR_EACH_ROW * self.n_rows


class SplitDensity(Protocol):
    """A model's log density, split into its GPs and everything else."""

    @property
    def gps(self) -> Sequence[ObservedGP]: ...

    @property
    def roles(self) -> Roles: ...

    @property
    def data_digest(self) -> str:
        """A text that changes with the model's data."""

    @property
    def others(self) -> tuple[np.ndarray, ...]: ...

    def given(self, others: tuple[np.ndarray, ...]) -> "SplitDensity":
        """Return the density at these values of the model's other variables."""

    def values(self, position: np.ndarray) -> tuple[float, list[Arrays]]:
        """Return the log density of everything else, and each GP's inputs.

        A residual has shape (R·N,), one replicate after the other.
        """

    def evaluate(self, position: np.ndarray, actions: Sequence[Action]) -> Evaluation:
        """Return that log density minus one action for each GP, with the gradient."""

    def given_covariances(self, position: np.ndarray, actions: Sequence[MeanAction]) -> Evaluation:
        """Do the same with an action for each of `Roles.gps_with_means`, and none for the rest."""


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


def no_action(residual: np.ndarray) -> tuple[float, np.ndarray]:
    """Leave a GP out, as a `MeanAction`."""
    return 0.0, np.zeros_like(residual)


def priors_at(split: SplitDensity, position: np.ndarray) -> Evaluation:
    """Evaluate all but the GPs."""
    return split.given_covariances(position, [no_action] * len(split.roles.gps_with_means))


def rows_of(scale: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return some rows of a scale, which may be sparse."""
    return scale[indices].toarray() if issparse(scale) else scale[indices]  # type: ignore[attr-defined]


def marginal_scale(scale: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of some entries' covariance, if all have ``scale @ scale.T``."""
    triangle = np.linalg.qr(rows_of(scale, indices).T)[1].T
    return triangle * np.sign(triangle.diagonal())
