"""The mixture of some rows' forecasts over posterior draws, beside their observed values."""

from collections.abc import Sequence

import numpy as np

from ..likelihoods.base import Interval
from ..posterior.forecasts import Forecast
from ..posterior.mixtures import Moments


class Scores:
    """For what was `observed` of some rows."""

    def __init__(self, observed: Interval) -> None:
        self._observed, shape = observed, observed.low.shape
        self._moments, self.unweighted = Moments(shape), Moments(shape)
        self._log_sum, self._cdfs = np.full(shape, -np.inf), np.zeros((2, *shape))

    def add(
        self,
        count: int,
        log_weights: np.ndarray | float,
        forecast: Forecast,
        error: np.ndarray | float,
    ) -> None:
        """Add the forecast of `count` equal draws, with one weight for all rows or for each."""
        self.unweighted.add(np.log(count), forecast, error)
        share = self._moments.add(logs := np.log(count) + log_weights, forecast, error)
        densities = forecast.log_likelihood(self._observed)
        self._log_sum = np.logaddexp(self._log_sum, logs + densities)
        self._cdfs += share * (forecast.cdf(np.array(self._observed)) - self._cdfs)

    def fields(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        moments, (low, high) = self._moments, self._cdfs.clip(0, 1)
        return {
            "mean": moments.mean,
            "sd": moments.fields()["sd"],
            "sd_error": moments.sd_error(),
            "log_density": self._log_sum - moments.log_total,
            "pit": low + rng.random(low.shape) * (high - low),
        }


def smoothed(forecasts: Sequence[Forecast], moments: Moments) -> list[Forecast]:
    """Widen each forecast, and draw it towards the mixture's mean, so that the two moments stay.

    Narrow forecasts that a wide prior has scattered would else leave gaps in the density.
    """
    fields, share = moments.fields(), min(1.0, len(forecasts) ** -0.4)
    centre, added = fields["mean"], share * fields["var_hyper"]
    return [
        x._replace(
            mean=centre + (1 - share) ** 0.5 * (x.mean - centre), variance=x.variance + added
        )
        for x in forecasts
    ]
