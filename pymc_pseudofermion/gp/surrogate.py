"""The density in which each GP's covariance is replaced by ``(GᵀG)⁻¹``.

With the low-rank-plus-Vecchia factor it costs O(N). With Cholesky's, it is the posterior itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..backends import CholeskyFactor, Factor, KernelValues
from ..geometry.pattern import VecchiaPattern
from ..linalg.operators import Device, Whitener
from ..runtime.digests import digest_of
from .density import Evaluation, MeanAction, PlannedDensity
from .inputs import Arrays, as_gradient, covariance_of
from .tilt import Tilt


@dataclass(frozen=True, eq=False)
class Guide:
    """The numbers that define a surrogate. Each GP's pattern is also that of its preconditioner."""

    #: Without any, the factors are Cholesky's.
    patterns: tuple[VecchiaPattern, ...] = ()
    tilt: Tilt | None = None
    #: Those of any further modes. At each position the one with the best claim counts.
    further_tilts: tuple[Tilt, ...] = ()

    @property
    def is_exact(self) -> bool:
        return not self.patterns

    @property
    def tilts(self) -> tuple[Tilt, ...]:
        return () if self.tilt is None else (self.tilt, *self.further_tilts)

    @cached_property
    def digest(self) -> str:
        parts = [pattern.digest for pattern in self.patterns]
        numbers = [array for tilt in self.tilts for array in tilt.arrays]
        return digest_of(np.array(parts, dtype="S"), *numbers)

    def tilt_at(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        if self.tilt is None:
            return 0.0, np.zeros_like(position)
        return max(self.tilts, key=lambda tilt: tilt.claim(position))(position)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A fixed function of θ. Where a factor breaks down it is zero, and that is counted."""

    density: PlannedDensity
    guide: Guide

    def _build(self, index: int, covariance: KernelValues) -> Factor:
        plan = self.density.plans[index]
        if self.guide.is_exact:
            return CholeskyFactor(plan.formula, covariance)
        return plan.factor(covariance, self.guide.patterns[index])

    def factor(self, index: int, covariance: KernelValues) -> Factor:
        """Return one GP's factor. The last one is kept, so a change of the mean builds none."""
        kept, key = (
            self.density.factors,
            "" if self.guide.is_exact else self.guide.patterns[index].digest,
        )
        if (
            index in kept
            and kept[index][0] == key
            and all(map(np.array_equal, kept[index][1], covariance))
        ):
            return kept[index][2]
        # Its memory is free before the next is built.
        kept.pop(index, None)
        factor = self._build(index, covariance)
        # PyTensor may reuse the arrays that it lends to an Op.
        kept[index] = key, KernelValues(*map(np.copy, covariance)), factor
        return factor

    def action(
        self, index: int, with_gradient: bool, inputs: Arrays
    ) -> tuple[float, Arrays | None]:
        """Evaluate one GP's `Action`."""
        with self.density.work.counting_failures():
            factor, residual = self.factor(index, covariance_of(inputs)), inputs.residual
            gradient = as_gradient(*factor.action_gradient(residual)) if with_gradient else None
            return factor.action(residual) + 0.5 * len(residual) * math.log(2 * math.pi), gradient
        return math.inf, None

    def _value(self, index: int, inputs: Arrays) -> float:
        return self.action(index, False, inputs)[0]

    def logp(self, position: np.ndarray) -> float:
        actions = [partial(self._value, index) for index in range(len(self.density.plans))]
        return self.density.logp(position, actions) - self.guide.tilt_at(position)[0]

    def without_gradient(self, position: np.ndarray) -> Evaluation:
        return Evaluation(position, self.logp(position))

    def __call__(self, position: np.ndarray) -> Evaluation:
        actions = [partial(self.action, index, True) for index in range(len(self.density.plans))]
        _, logp, gradient = self.density.split.evaluate(position, actions)
        tilt, slope = self.guide.tilt_at(position)
        return Evaluation(position, logp - tilt, gradient - slope)

    def mean_whiteners(self, position: np.ndarray) -> Sequence[Whitener]:
        """Return G of each GP whose mean has parameters. May raise `SolveError`."""
        covariances, gps = (
            self.density.covariances(position),
            self.density.split.roles.gps_with_means,
        )
        return [self.factor(index, covariances[index]).on(Device()) for index in gps]


def whitened_action(whitener: Whitener) -> MeanAction:
    """Return ``½ |G r|²`` as a function of r."""

    def action(residual: np.ndarray) -> tuple[float, np.ndarray]:
        whitened = whitener.forward(residual[None])
        return 0.5 * float(whitened[0] @ whitened[0]), whitener.transposed(whitened)[0]

    return action
