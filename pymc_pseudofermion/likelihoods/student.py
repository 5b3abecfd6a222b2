"""Student-t noise: Gaussian given weights, whose prior is Gamma(ν/2, ν/2)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import GammaRV
from scipy.spatial import cKDTree
from scipy.special import digamma, gammainccinv, gammaincinv, gammaln, polygamma, stdtrit

from ..bridge.aliases import Numbers
from ..bridge.support import extreme_values
from ..bridge.tensors import as_float_tensor, known_shape, known_value
from .base import LatentRV, NoiseDraw, Rows, Value
from .gaussian import ScaleMixture

# A value is compared with the median of so many near it, which a few outliers do not move.
_NEIGHBOURS = 8
# The weight's prior mass that the quadrature leaves out on either side.
_LEFT_OUT = 1e-10
# The step in log w, at most and in sds of its narrowest distribution. Both leave about 1e-7.
_LONGEST_STEP, _STEP_IN_SDS = 0.5, 0.7
_SMALLEST_WEIGHT = 1e-250
# From here the series is exact to rounding, and the direct sum loses ever more digits.
_STIRLING_FROM = 1e4


class WeightsRV(LatentRV, GammaRV):
    """Gamma(ν/2, ν/2)."""


class Weights(pm.Gamma):
    rv_op = WeightsRV()


def _degrees_of_freedom(given: Numbers) -> TensorVariable:
    nu = as_float_tensor(given, "nu")
    if known_shape(nu, "nu") not in ((), (1,)):
        raise ValueError(f"nu has shape {known_shape(nu, 'nu')}. Give one value for all points.")
    nu = nu.reshape(()) if nu.ndim else nu
    if (value := known_value(nu)) is not None and not 0 < value < np.inf:
        raise ValueError(
            f"nu must be positive and finite, not {value:g}. 4 suits data with outliers; for "
            "Gaussian noise, leave it out."
        )
    if (least := min(extreme_values(nu), default=0.0)) < 0:
        raise ValueError(
            f"nu must be positive, but its prior lets it be {least:.3g}. Use a prior such as "
            "pm.Gamma('nu', 2, 0.1)."
        )
    return nu


def _log_constant(half: float) -> float:
    """Return the log density of a weight's log at zero, for ν = 2 `half`."""
    if half < _STIRLING_FROM:
        return half * math.log(half) - half - float(gammaln(half))
    return 0.5 * math.log(half / (2 * math.pi)) - 1 / (12 * half)


class StudentTails(NamedTuple):
    nu: float

    @property
    def variance(self) -> float:
        return 1 / (1 - 2 / self.nu) if self.nu > 2 else math.inf

    def normals(self, farthest: float) -> Iterator[tuple[float, float]]:
        half = self.nu / 2
        # An outlier's own weight is smaller than the prior's by about the last factor.
        low = gammaincinv(half, _LEFT_OUT) / half / (1 + farthest**2 / self.nu)
        high = gammainccinv(half + 0.5, _LEFT_OUT) / half
        step = min(_LONGEST_STEP, _STEP_IN_SDS / math.sqrt(half + 0.5))
        constant = math.log(step) + _log_constant(half)
        for log in np.arange(math.log(high), math.log(max(low, _SMALLEST_WEIGHT)) - step, -step):
            yield constant + half * (log - math.expm1(log)), math.exp(-log)

    def reach(self, tail: float) -> float:
        return -float(stdtrit(self.nu, tail))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.standard_t(self.nu, shape)


class _AtFixedScores:
    """Keeps the weights' scores in their distribution given the noise, which say little about ν."""

    def __init__(self, student: "StudentT", noise: NoiseDraw) -> None:
        self._squares = noise.values**2
        centre, spread = self._moments(student)
        self._scores = (np.log(student.latent) - centre) / spread

    def _moments(self, student: "StudentT") -> tuple[np.ndarray, float]:
        shape, rates = student.gamma(self._squares / student.scales)
        return digamma(shape) - np.log(rates), float(polygamma(1, shape)) ** 0.5

    def __call__(self, student: "StudentT") -> tuple[np.ndarray, float]:
        if not 0 < student.nu < math.inf:
            return self._scores, -math.inf
        (centre, spread), half = self._moments(student), float(student.nu) / 2
        logs = centre + spread * self._scores
        each = _log_constant(half) + math.log(spread)
        return logs, len(logs) * each + half * (logs - np.expm1(logs)).sum()


@dataclass(frozen=True, eq=False, kw_only=True)
class StudentT(ScaleMixture):
    arguments = ("nu",)
    carry = _AtFixedScores

    nu: Value

    @classmethod
    def build(cls, rows: Rows, arguments: dict[str, Value]) -> Self:
        return cls(scales=rows.scales, fixed=rows.fixed, nu=_degrees_of_freedom(arguments["nu"]))

    def prior(self, n: int, y: np.ndarray | None) -> TensorVariable:
        return Weights.dist(self.nu / 2, self.nu / 2, shape=n, dtype="float64")

    @property
    def tails(self) -> StudentTails:
        return StudentTails(float(self.nu))

    def gamma(self, squares: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the shape and the rates of the weights, given the noise."""
        return (float(self.nu) + 1) / 2, (self.nu + squares) / 2

    def draw_weights(self, squares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shape, rates = self.gamma(squares)
        return rng.standard_gamma(shape, len(rates)) / rates

    def start(self, points: np.ndarray, residual: np.ndarray, is_bounded: np.ndarray) -> Value:
        # Values far from their neighbours get small weights, or the kernel would fit them.
        if len(residual) <= _NEIGHBOURS or not is_bounded.any():
            return None
        misses = residual - np.median(residual)
        # A tree cannot split equal points, and would search them all for each.
        if points.shape[1] and 2 * _NEIGHBOURS * len(np.unique(points, axis=0)) > len(points):
            near = cKDTree(points).query(points, _NEIGHBOURS + 1, eps=1.0)[1][:, 1:]
            misses = residual - np.median(residual[near], axis=1)
        usual, nu = np.quantile(np.abs(misses[is_bounded]), 0.68), min(float(self.nu), 4.0)
        return np.log((nu + 1) / (nu + (misses / usual) ** 2)) if usual > 0 else None
