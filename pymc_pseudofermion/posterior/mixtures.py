"""The mixture of forecasts over posterior draws: its moments and its quantiles."""

import warnings
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..bridge.tables import as_float_array
from .forecasts import Forecast

# A quantile is found once its tail has this relative error.
_TAIL_ERROR = 1e-6
# Bisection alone would then have narrowed any bracket to rounding.
_MOST_ITERATIONS = 1200


class Moments:
    """Running moments of a mixture, whose variances may have sampling errors."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.log_total = np.full(shape[-1], -np.inf)
        self.mean, self._spread, self._variance, self._error = np.zeros((4, *shape))
        # The variance with the scale of any Student-t noise in it, which stays finite.
        self._size, self._size_spread = np.zeros((2, *shape))

    def add(
        self, log_weight: np.ndarray | float, forecast: Forecast, error: np.ndarray | float
    ) -> np.ndarray:
        """Add a forecast with one weight, or one for each point. Return its share so far."""
        self.log_total = np.logaddexp(self.log_total, log_weight)
        share = np.exp(log_weight - self.log_total)
        rest, shift = 1 - share, forecast.mean - self.mean
        growth = forecast.variance + forecast.scales - self._size
        self.mean += share * shift
        self._size += share * growth
        self._spread = rest * (self._spread + share * shift**2)
        self._size_spread = rest * (self._size_spread + share * growth**2)
        self._error = rest**2 * self._error + (share * error) ** 2
        with np.errstate(invalid="ignore"):
            variance = rest * self._variance + share * forecast.total_variance
        self._variance = np.where(np.isnan(variance), np.inf, variance)
        return share

    def fields(self) -> dict[str, np.ndarray]:
        var_gp = np.maximum(self._variance, 0.0)
        sd = np.sqrt(var_gp + self._spread)
        return {"mean": self.mean, "sd": sd, "var_gp": var_gp, "var_hyper": self._spread}

    def sd_error(self) -> np.ndarray:
        sd = self.fields()["sd"]
        finite = np.where(np.isfinite(sd), sd, 0.0)
        # Unlike the first-order formula, this stays finite where the sd is zero.
        return np.sqrt(finite**2 + np.sqrt(self._error)) - finite

    def unsteadiness(self) -> np.ndarray:
        """Return how far each point's mean or sd varies between draws, in the mixture's sds."""
        total = np.maximum(self._size, 0.0) + self._spread
        total[total == 0] = np.inf
        squares = np.maximum(self._spread / total, self._size_spread / total / total / 4)
        return np.sqrt(np.atleast_2d(squares).max(axis=0))

    def is_within(self, error: float, n_draws: int) -> bool:
        """Say whether so many draws leave no larger a Monte Carlo error, in sds, at any point."""
        return bool(self.unsteadiness().max() <= error * n_draws**0.5)


def warn_of_infinite_sds(sd: np.ndarray, cure: str) -> None:
    if np.isinf(sd).any():
        warnings.warn(
            "`sd` is infinite, since Student-t noise has no variance where nu is at most 2, as it "
            f"is in some draws. {cure}",
            stacklevel=3,
        )


def check_quantiles(quantiles: Sequence[float] | float | None) -> np.ndarray:
    levels = np.atleast_1d(as_float_array([] if quantiles is None else quantiles, "`quantiles`"))
    is_inside = np.all((levels > 0) & (levels < 1))
    if levels.ndim != 1 or not is_inside or len(set(levels)) < len(levels):
        raise ValueError(
            "`quantiles` must be different probabilities strictly between 0 and 1, such as "
            f"[0.025, 0.5, 0.975], not {quantiles!r}."
        )
    return levels


def quantile(weights: Sequence[int], forecasts: Sequence[Forecast], level: float) -> np.ndarray:
    """Invert the mixture's cdf by Newton's method, within a bracket that it keeps halving."""
    if level > 0.5:
        # The lower tail has all its digits.
        return -quantile(weights, [x._replace(mean=-x.mean) for x in forecasts], 1 - level)
    pairs = list(zip(np.divide(weights, sum(weights)), forecasts, strict=True))
    shape: tuple[int, ...] = forecasts[0].mean.shape
    low, high, x = np.full(shape, np.inf), np.full(shape, -np.inf), np.zeros(shape)
    for share, forecast in pairs:
        low = np.minimum(low, forecast.mean - np.add(*forecast.reaches(level / 2)))
        high = np.maximum(high, forecast.mean)
        x += share * (forecast.mean - np.hypot(*forecast.reaches(level)))
    low, high, x = low.ravel(), high.ravel(), x.ravel()
    going, last_steps = np.arange(x.size), high - low
    for _ in range(_MOST_ITERATIONS):
        here = x[going]
        cdf, density = reduce(np.add, (s * f.at(going).cdf_and_density(here) for s, f in pairs))
        low[going] = np.where(cdf < level, here, low[going])
        high[going] = np.where(cdf < level, high[going], here)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            newton = here - (cdf - level) / density
        is_inside = (low[going] < newton) & (newton < high[going])
        is_fast = is_inside & (np.abs(newton - here) < last_steps[going] / 2)
        following = np.where(is_fast, newton, (low[going] + high[going]) / 2)
        is_open = (np.abs(cdf - level) > _TAIL_ERROR * level) & (following != here)
        last_steps[going] = np.abs(following - here)
        x[going] = np.where(is_open | is_fast, following, here)
        if not len(going := going[is_open]):
            break
    return x.reshape(shape)
