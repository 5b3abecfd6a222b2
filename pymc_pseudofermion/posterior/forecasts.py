"""The distribution of an observation at one posterior draw: a normal, plus any Student-t noise."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv, gammaln, log_ndtr, ndtr, ndtri, stdtrit

from ..gp.noise import NoiseValues

# The weight's prior mass that the quadrature leaves out on either side.
_LEFT_OUT = 1e-10
# The step in log w, at most and in sds of its narrowest distribution. Both leave about 1e-7.
_LONGEST_STEP, _STEP_IN_SDS = 0.5, 0.7
_SMALLEST_WEIGHT = 1e-250


class Forecast(NamedTuple):
    """``mean + N(0, variance) + √scales · t(nu)``, for each entry on its own."""

    mean: np.ndarray
    variance: np.ndarray
    scales: np.ndarray | float = 0.0
    nu: float = math.inf

    @classmethod
    def of_rows(
        cls,
        mean: np.ndarray,
        variance: np.ndarray,
        terms: NoiseValues | None,
        rows: slice | np.ndarray,
    ) -> "Forecast":
        """Free some observations of their own weights, given their normal with those."""
        if terms is None or np.isinf(terms.nu):
            return cls(mean, variance)
        scales = terms.scales[rows]
        rest = np.maximum(variance - scales / terms.weights[rows], terms.gaussian[rows])
        return cls(mean, rest, scales, float(terms.nu))

    def at(self, chosen: np.ndarray) -> "Forecast":
        """Keep some entries, by their flat indices."""
        parts = (np.broadcast_to(x, self.mean.shape).flat[chosen] for x in self[:3])
        return Forecast(*parts, self.nu)  # type: ignore[call-arg, arg-type]

    @property
    def total_variance(self) -> np.ndarray:
        if self.nu <= 2:
            return np.where(np.greater(self.scales, 0), np.inf, self.variance)
        return self.variance + self.scales / (1 - 2 / self.nu)

    def _normals(self, y: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Yield the log shares and the sds of normals that add up to it, near y too."""
        if math.isinf(self.nu):
            yield 0.0, np.sqrt(np.maximum(self.variance, np.finfo(float).tiny))
            return
        half, tiny = self.nu / 2, np.finfo(float).tiny
        # An outlier's own weight is smaller than the prior's by about this factor.
        ratios = (y - self.mean) ** 2 / np.where(np.greater(self.scales, 0), self.scales, np.inf)
        low = gammaincinv(half, _LEFT_OUT) / half / (1 + ratios.max(initial=0.0) / self.nu)
        high = gammainccinv(half + 0.5, _LEFT_OUT) / half
        step = min(_LONGEST_STEP, _STEP_IN_SDS / math.sqrt(half + 0.5))
        constant = math.log(step) + half * math.log(half) - half - gammaln(half)
        for log in np.arange(math.log(high), math.log(max(low, _SMALLEST_WEIGHT)) - step, -step):
            variance = np.maximum(self.variance + self.scales * math.exp(-log), tiny)
            yield constant + half * (log - math.expm1(log)), np.sqrt(variance)

    def log_likelihood(self, y: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
        """Return the log density at y or, where `sides` is ±1, the log mass beyond y."""
        rows = np.empty(0, int) if sides is None else np.flatnonzero(sides)

        def term(log_share: float, sd: np.ndarray) -> np.ndarray:
            z = (y - self.mean) / sd
            logs = -0.5 * z**2 - np.log(math.sqrt(2 * math.pi) * sd)
            if sides is not None:
                logs[rows] = log_ndtr(-sides[rows] * z[rows])
            return log_share + logs

        return reduce(np.logaddexp, (term(*normal) for normal in self._normals(y)))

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
        """Return how far from the mean its normal part, and its Student-t part, leave this tail."""
        of_t = 0.0 if math.isinf(self.nu) else -stdtrit(self.nu, tail)
        return -ndtri(tail) * np.sqrt(self.variance), of_t * np.sqrt(self.scales)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` draws, along a first axis."""
        shape = count, *self.mean.shape
        draws = self.mean + np.sqrt(self.variance) * rng.standard_normal(shape)
        if math.isinf(self.nu):
            return draws
        return draws + np.sqrt(self.scales) * rng.standard_t(self.nu, shape)
