"""What a likelihood is: a latent variable, given which the observations are Gaussian."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..sampler.context import Context
from ..sampler.state import ChainState

#: A tensor in the model's graph, and an array at a draw.
Value: TypeAlias = Any


class LatentRV:
    """Marks the Op of a likelihood's latent variable, by which the step knows it."""


class Rows(NamedTuple):
    """A GP's N observed rows, which are those `kept` of the `total` in X."""

    total: int
    kept: np.ndarray | slice
    #: Shape (N,), or None if the GP is not observed.
    y: np.ndarray | None
    #: Variances, shape (N,): sigma², and the sum of the jitter and the kernel's white noise.
    scales: TensorVariable
    fixed: TensorVariable


class Slot(NamedTuple):
    """The indices of a latent variable's GP, of its part of the likelihood, and among `others`."""

    gp: int
    part: int
    other: int


class NoiseDraw(NamedTuple):
    """A draw of the noise given the data, shape (N,), with its prior variances.

    Those lack the `floor`. It counts as part of the function, whose covariance may be singular.
    """

    values: np.ndarray
    variances: np.ndarray
    floor: float


class Interval(NamedTuple):
    """Where the function plus the noise lay, for each row. The ends are equal if that is known."""

    low: np.ndarray
    high: np.ndarray

    def at(self, rows: np.ndarray) -> "Interval":
        return Interval(self.low[..., rows], self.high[..., rows])

    @property
    def is_bounded(self) -> np.ndarray:
        """Whether each observed value stands for its interval, as a censored one does not."""
        return np.asarray(np.isfinite(self.high - self.low))


@dataclass(frozen=True, eq=False, kw_only=True)
class Likelihood:
    """Each attribute is a scalar or has a value for each row. By default a method changes nothing.

    They are tensors for the methods up to `completed`, and arrays for those after `recorded`.
    """

    #: The arguments of `GPHyperPrior` that ask for it.
    arguments: ClassVar[tuple[str, ...]] = ()
    #: The model gains the variable ``{name}_{variable}``.
    variable: ClassVar[str]
    #: The chain holds that variable on this scale, and methods return its values on this scale.
    transform: ClassVar[object] = pm.distributions.transforms.log

    #: Empty if there is no variable.
    latent: Value = field(default_factory=lambda: pt.constant(np.empty(0)))

    @classmethod
    def build(cls, rows: Rows, arguments: dict[str, Value]) -> Self:
        """Check the user's arguments, and make every attribute but the latent variable."""
        raise NotImplementedError

    def prior(self, n: int, y: np.ndarray | None) -> TensorVariable | None:
        """Return the latent variable for n rows, as from ``.dist``. Its Op is a `LatentRV`."""
        return None

    def latent_rows(self) -> tuple[str, np.ndarray] | None:
        """Name and list the rows that have a latent value, unless all do."""
        return None

    def completed(self, y: TensorVariable) -> TensorVariable:
        """Return the function plus the noise, given the observed values and the latent variable."""
        return y

    def recorded(self, values: Value) -> Value:
        """Return what would be observed of the function plus the noise, shape (..., N)."""
        return values

    def interval(self, observed: Interval) -> Interval:
        """Return what the observed values say without the latent variable."""
        return observed

    def start(self, points: np.ndarray, residual: np.ndarray, is_bounded: np.ndarray) -> Value:
        """Return better values for warm-up to set out from than the initial ones, or None."""
        return None

    def update(self, context: Context, state: ChainState, slot: Slot) -> ChainState:
        """Make any move with the function integrated out. It may change θ too."""
        return state

    @property
    def needs_noise(self) -> bool:
        """Whether `given_noise` is worth a root and a solve in every iteration."""
        return True

    def given_noise(self, noise: NoiseDraw, rng: np.random.Generator) -> tuple[Value, NoiseDraw]:
        """Draw the latent variable given the function. Also return the noise that then results."""
        raise NotImplementedError
