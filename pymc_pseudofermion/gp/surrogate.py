"""The O(N) density in which each GP's covariance is replaced by ``(GᵀG)⁻¹``."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ..backends import Factor, KernelValues
from ..geometry.pattern import VecchiaPattern
from ..runtime.digests import digest_of
from .density import Evaluation, PlannedDensity
from .inputs import Arrays, as_gradient, covariance_of
from .tilt import Tilt


@dataclass(frozen=True, eq=False)
class Guide:
    """The numbers that define a surrogate. Each GP's pattern is also that of its preconditioner."""

    patterns: tuple[VecchiaPattern, ...]
    tilt: Tilt | None = None

    @cached_property
    def digest(self) -> str:
        parts = [pattern.digest for pattern in self.patterns]
        return digest_of(np.array(parts, dtype="S"), *(self.tilt or ()))

    def tilt_at(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        return (0.0, np.zeros_like(position)) if self.tilt is None else self.tilt(position)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A fixed function of θ. Where a factor breaks down it is zero, and that is counted."""

    density: PlannedDensity
    guide: Guide
    _last: dict[int, tuple[KernelValues, Factor]] = field(default_factory=dict, init=False)

    def factor(self, index: int, covariance: KernelValues) -> Factor:
        """Return one GP's factor. The last one is kept, as a correction often needs it again."""
        if index in self._last and all(map(np.array_equal, self._last[index][0], covariance)):
            return self._last[index][1]
        # Its memory is free before the next is built.
        self._last.pop(index, None)
        factor = self.density.plans[index].factor(covariance, self.guide.patterns[index])
        # PyTensor may reuse the arrays that it lends to an Op.
        self._last[index] = KernelValues(*map(np.copy, covariance)), factor
        return factor

    def _action(
        self, index: int, with_gradient: bool, inputs: Arrays
    ) -> tuple[float, Arrays | None]:
        with self.density.work.counting_failures():
            factor, residual = self.factor(index, covariance_of(inputs)), inputs.residual
            gradient = as_gradient(*factor.action_gradient(residual)) if with_gradient else None
            return factor.action(residual) + 0.5 * len(residual) * math.log(2 * math.pi), gradient
        return math.inf, None

    def _value(self, index: int, inputs: Arrays) -> float:
        return self._action(index, False, inputs)[0]

    def logp(self, position: np.ndarray) -> float:
        actions = [partial(self._value, index) for index in range(len(self.guide.patterns))]
        return self.density.logp(position, actions) - self.guide.tilt_at(position)[0]

    def evaluate(self, position: np.ndarray) -> Evaluation:
        actions = [partial(self._action, index, True) for index in range(len(self.guide.patterns))]
        _, logp, gradient = self.density.split.evaluate(position, actions)
        tilt, slope = self.guide.tilt_at(position)
        return Evaluation(position, logp - tilt, gradient - slope)
