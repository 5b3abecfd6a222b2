"""The density in which each GP's covariance is replaced by ``(GᵀG)⁻¹``.

With the low-rank-plus-Vecchia factor it costs O(N). With Cholesky's, it is the posterior itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from ..geometry.pattern import VecchiaPattern
from ..linalg.operators import Whitener
from ..runtime.digests import digest_of
from ..systems import KernelValues, System
from .density import Evaluation, MeanAction, PlannedDensity
from .inputs import Arrays, as_gradient, covariance_of, is_valid
from .tilt import Tilt


@dataclass(frozen=True, eq=False)
class Guide:
    """The numbers that define a surrogate. Each GP's pattern is also that of its preconditioner."""

    #: Without any, the factors are Cholesky's.
    patterns: tuple[VecchiaPattern, ...] = ()
    #: One for each mode, the heaviest first. At each position the one with the best claim counts.
    tilts: tuple[Tilt, ...] = ()

    @property
    def uses_cholesky(self) -> bool:
        return not self.patterns

    @cached_property
    def digest(self) -> str:
        parts = np.array([pattern.digest for pattern in self.patterns], dtype="S")
        return digest_of(parts, *(np.asarray(x) for tilt in self.tilts for x in tilt))

    def tilt_at(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.tilts:
            return 0.0, np.zeros_like(position)
        return max(self.tilts, key=lambda tilt: tilt.claim(position))(position)


class Snapshot(NamedTuple):
    """The model at one position, with each GP's residual and system."""

    #: That of all but the GPs; minus infinity where some GP is not defined.
    other_logp: float
    tilt: float
    residuals: Sequence[np.ndarray]
    systems: Sequence[System]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A fixed function of θ. Where a factor breaks down it is zero, and that is counted.

    A GP whose numbers are those of its `known` system gets that one, so a change of a mean or of
    another GP builds no factor for it. That changes no result.
    """

    density: PlannedDensity
    guide: Guide
    known: Sequence[System] = field(default=(), kw_only=True)

    def seen(self, index: int, inputs: Arrays) -> Arrays:
        """Return the part of one GP's inputs that this surrogate sees."""
        return inputs

    def system(self, index: int, covariance: KernelValues) -> System:
        pattern = self.guide.patterns[index] if self.guide.patterns else None
        if self.known and self.known[index].is_for(covariance, pattern):
            return self.known[index]
        return self.density.plans[index].system(covariance, pattern)

    def at(self, position: np.ndarray) -> Snapshot:
        logp, all_inputs = self.density.split.values(position)
        logp = logp if math.isfinite(logp) and all(map(is_valid, all_inputs)) else -math.inf
        seen = [self.seen(index, inputs) for index, inputs in enumerate(all_inputs)]
        systems = [self.system(index, covariance_of(inputs)) for index, inputs in enumerate(seen)]
        return Snapshot(logp, self.guide.tilt_at(position)[0], [x.residual for x in seen], systems)

    def near(self, position: np.ndarray) -> Self:
        """Return the surrogate that knows the systems at this position."""
        return replace(self, known=self.at(position).systems)

    def logp_of(self, snapshot: Snapshot) -> float:
        if math.isfinite(snapshot.other_logp):
            with self.density.work.counting_failures():
                action = sum(map(System.surrogate, snapshot.systems, snapshot.residuals))
                return snapshot.other_logp - action - snapshot.tilt
        return -math.inf

    def logp(self, position: np.ndarray) -> float:
        return self.logp_of(self.at(position))

    def without_gradient(self, position: np.ndarray) -> Evaluation:
        return Evaluation(position, self.logp(position))

    def action(self, index: int, inputs: Arrays) -> tuple[float, Arrays | None]:
        """Evaluate one GP's `Action`."""
        with self.density.work.counting_failures():
            system = self.system(index, covariance_of(inputs))
            if len(self.density.split.roles.covariance):
                gradient = as_gradient(*system.factor.action_gradient(inputs.residual))
            else:
                slope = whitened_action(system.whitener)(inputs.residual)[1]
                gradient = as_gradient(KernelValues(*map(np.zeros_like, system.covariance)), slope)
            return system.surrogate(inputs.residual), gradient
        return math.inf, None

    def __call__(self, position: np.ndarray) -> Evaluation:
        actions = [partial(self.action, index) for index in range(len(self.density.plans))]
        _, logp, gradient = self.density.split.evaluate(position, actions)
        tilt, slope = self.guide.tilt_at(position)
        return Evaluation(position, logp - tilt, gradient - slope)

    def whitener(self, snapshot: Snapshot, index: int) -> Whitener:
        """Return one GP's G, for vectors of all its rows. May raise `SolveError`."""
        return snapshot.systems[index].whitener


def whitened_action(whitener: Whitener) -> MeanAction:
    """Return ``½ |G r|²`` as a function of r."""

    def action(residual: np.ndarray) -> tuple[float, np.ndarray]:
        whitened = whitener.forward(residual[None])
        return 0.5 * float(whitened[0] @ whitened[0]), whitener.transposed(whitened)[0]

    return action
