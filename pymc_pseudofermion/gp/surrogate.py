"""The O(N) density in which each GP's covariance is replaced by ``(GᵀG)⁻¹``."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..backends.simd.factor import VecchiaFactor
from ..geometry.ordering import VecchiaPattern
from ..linalg.cg import Work
from .density import Evaluation, GPInputs, SplitDensity, log_density
from .failures import counting_failures
from .tilt import Tilt


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A fixed function of θ: nothing in it changes once it is made."""

    target: SplitDensity
    patterns: Sequence[VecchiaPattern]
    work: Work
    tilt: Tilt | None = None

    def _action(
        self, index: int, with_gradient: bool, values: GPInputs
    ) -> tuple[float, Sequence[np.ndarray]]:
        with counting_failures(self.work):
            formula = self.target.terms[index].formula
            factor = VecchiaFactor(formula, values.covariance, self.patterns[index])
            gradients = factor.action_gradient(values.residual) if with_gradient else ()
            constant = 0.5 * len(values.residual) * math.log(2 * math.pi)
            return factor.action(values.residual) + constant, gradients
        return math.inf, ()

    def _value(self, index: int, values: GPInputs) -> float:
        return self._action(index, False, values)[0]

    def tilt_at(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        return (0.0, np.zeros_like(position)) if self.tilt is None else self.tilt(position)

    def logp(self, position: np.ndarray) -> float:
        actions = [partial(self._value, index) for index in range(len(self.patterns))]
        return log_density(self.target, position, actions) - self.tilt_at(position)[0]

    def state(self, position: np.ndarray) -> Evaluation:
        actions = [partial(self._action, index, True) for index in range(len(self.patterns))]
        _, logp, gradient = self.target.state(position, actions)
        tilt, slope = self.tilt_at(position)
        return Evaluation(position, logp - tilt, gradient - slope)
