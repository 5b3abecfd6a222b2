"""Metropolis moves from a fixed Student t, for posteriors that are nearly Gaussian."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...gp.density import Evaluation
from .hamiltonian import Transition, acceptance_probability

_DEGREES = 6.0


class Independence(NamedTuple):
    """A t distribution with this centre and triangular scale, and the tries in one move."""

    centre: np.ndarray
    scale: np.ndarray
    n_tries: int = 1

    @classmethod
    def fit(cls, draws: np.ndarray) -> "Independence":
        """Fit to draws of shape (count, n), with tails that are heavier than theirs."""
        covariance = np.atleast_2d(np.cov(draws.T))
        return cls(draws.mean(axis=0), np.linalg.cholesky(0.9 * covariance))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        standard = rng.standard_normal(len(self.centre)) / np.sqrt(
            rng.chisquare(_DEGREES) / _DEGREES
        )
        return self.centre + self.scale @ standard

    def log_weight(self, current: Evaluation) -> float:
        standard = np.linalg.solve(self.scale, current.position - self.centre)
        return current.logp + 0.5 * (_DEGREES + len(standard)) * np.log1p(
            standard @ standard / _DEGREES
        )

    def expected_acceptance(
        self, draws: Sequence[Evaluation], trials: Sequence[Evaluation]
    ) -> float:
        """Estimate one try's acceptance from draws of the target and draws of this proposal."""
        old, new = ([self.log_weight(current) for current in group] for group in (draws, trials))
        return float(np.exp(np.minimum(np.subtract.outer(new, old), 0)).mean())

    def move(
        self, logp: Callable[[np.ndarray], float], current: Evaluation, rng: np.random.Generator
    ) -> Transition:
        """Make `n_tries` Metropolis steps. A power of a reversible transition is reversible."""
        acceptance = 0.0
        for _ in range(self.n_tries):
            position = self.draw(rng)
            trial = Evaluation(position, logp(position))
            probability = acceptance_probability(self.log_weight(current) - self.log_weight(trial))
            acceptance += probability / self.n_tries
            if rng.random() < probability:
                current = trial
        # The momentum has no part in this move, so it is a fresh draw.
        return Transition(current, acceptance, 0, kinetic=0.5 * rng.chisquare(len(self.centre)))
