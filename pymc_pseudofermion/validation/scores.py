"""The mixture of some rows' forecasts over posterior draws, beside their observed values."""

from collections.abc import Sequence

import numpy as np

from ..posterior.forecasts import Forecast
from ..posterior.mixtures import Moments


class Scores:
    """For the values y, of which those with `sides` of ±1 are censored."""

    def __init__(self, y: np.ndarray, sides: np.ndarray | None) -> None:
        self._y, self._sides = y, sides
        self._moments, self.unweighted = Moments(y.shape), Moments(y.shape)
        self._log_sum, self._cdf = np.full(y.shape, -np.inf), np.zeros(y.shape)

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
        densities = forecast.log_likelihood(self._y, self._sides)
        self._log_sum = np.logaddexp(self._log_sum, logs + densities)
        self._cdf += share * (forecast.cdf_and_density(self._y)[0] - self._cdf)

    def fields(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        moments, cdf, chance = self._moments, self._cdf, rng.random(self._y.shape)
        sides = np.zeros(self._y.shape) if self._sides is None else self._sides
        return {
            "mean": moments.mean,
            "sd": moments.fields()["sd"],
            "sd_error": moments.sd_error(),
            "log_density": self._log_sum - moments.log_total,
            "pit": np.select([sides < 0, sides > 0], [chance * cdf, 1 - chance * (1 - cdf)], cdf),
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
