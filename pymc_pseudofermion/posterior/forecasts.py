"""The distribution of an observation at one posterior draw: a normal, plus any heavier noise."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from ..likelihoods.base import Interval
from ..likelihoods.gaussian import Gaussian, Tails

_TINY = np.finfo(float).tiny


def _log_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return that of a standard normal between two ends, from the tail that has the digits."""
    inner, outer = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
    with np.errstate(all="ignore"):
        return inner + np.log(-np.expm1(np.fmin(outer - inner, 0.0)))


class Forecast(NamedTuple):
    """``mean + N(0, variance) + √scales · e``, where e has these `tails`, for each entry alone."""

    mean: np.ndarray
    variance: np.ndarray
    scales: np.ndarray | float = 0.0
    tails: Tails | None = None

    @classmethod
    def of_rows(
        cls, mean: np.ndarray, variance: np.ndarray, noise: Gaussian, rows: slice | np.ndarray
    ) -> "Forecast":
        """Free some observations of their own weights, given their normal with those."""
        if noise.tails is None:
            return cls(mean, variance)
        rest = np.maximum(variance - noise.variances[rows], noise.fixed[rows])
        return cls(mean, rest, noise.scales[rows], noise.tails)

    def at(self, chosen: np.ndarray) -> "Forecast":
        """Keep some entries, by their flat indices."""
        mean, variance, scales = (
            np.broadcast_to(x, self.mean.shape).flat[chosen] for x in self[:3]
        )
        return Forecast(mean, variance, scales, self.tails)

    @property
    def total_variance(self) -> np.ndarray:
        factors = np.where(np.greater(self.scales, 0), self.tails.variance if self.tails else 0, 0)
        return self.variance + self.scales * factors

    def _normals(self, y: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Yield the log shares and the sds of normals that add up to it, near y too."""
        if self.tails is None:
            yield 0.0, np.sqrt(np.maximum(self.variance, _TINY))
            return
        ratios = (y - self.mean) ** 2 / np.where(np.greater(self.scales, 0), self.scales, np.inf)
        farthest = math.sqrt(ratios.max(initial=0.0, where=np.isfinite(ratios)))
        for log_share, factor in self.tails.normals(farthest):
            yield log_share, np.sqrt(np.maximum(self.variance + self.scales * factor, _TINY))

    def log_likelihood(self, observed: Interval) -> np.ndarray:
        """Return the log density at each point, and the log mass within each other interval."""
        (low, high), is_wide = observed, observed.low < observed.high

        def term(log_share: float, sd: np.ndarray) -> np.ndarray:
            z = (low - self.mean) / sd
            logs = -0.5 * z**2 - np.log(math.sqrt(2 * math.pi) * sd)
            if is_wide.any():
                logs[is_wide] = _log_mass(z[is_wide], ((high - self.mean) / sd)[is_wide])
            return log_share + logs

        return reduce(np.logaddexp, (term(*x) for x in self._normals(np.array(observed))))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return it at y, which may have further axes in front."""
        return reduce(
            np.add, (math.exp(x) * ndtr((y - self.mean) / sd) for x, sd in self._normals(y))
        )

    def cdf_and_density(self, y: np.ndarray) -> np.ndarray:
        """Return both at y, along a first axis."""
        both = np.zeros((2, *self.mean.shape))
        for log_share, sd in self._normals(y):
            # Where the sd is zero, the cdf is a step.
            z = np.clip((y - self.mean) / sd, -40.0, 40.0)
            both[0] += math.exp(log_share) * ndtr(z)
            both[1] += np.exp(log_share - 0.5 * z**2) / (math.sqrt(2 * math.pi) * sd)
        return both

    def reaches(self, tail: float) -> tuple[np.ndarray, np.ndarray]:
        """Return how far from the mean its normal part, and its other part, leave this tail."""
        of_tails = self.tails.reach(tail) if self.tails else 0.0
        return -ndtri(tail) * np.sqrt(self.variance), of_tails * np.sqrt(self.scales)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` draws, along a first axis."""
        shape = count, *self.mean.shape
        draws = self.mean + np.sqrt(self.variance) * rng.standard_normal(shape)
        return draws + np.sqrt(self.scales) * self.tails.draw(shape, rng) if self.tails else draws
