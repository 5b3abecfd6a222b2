"""Whether a fold can be taken out of a posterior by weighting the draws.

A draw's weight is one over the fold's density there, given the other folds. That fails where the
posterior without the fold reaches further than the draws do. A hundred weights cannot show this,
even by Pareto's k: those of a site's own offset often look harmless. But the fold's distribution
then varies much between the draws, which a few dozen of them show reliably.
"""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
from scipy.special import chdtri, softmax

from ..bridge.aliases import Point
from ..errors import SolveError
from ..posterior.forecasts import Forecast

#: So many draws tell a leverage of 1 from one of `_MOST_LEVERAGE`, but for a chance of `_CHANCE`.
DRAWS_TO_JUDGE_BY = 80
# The fold's largest share of what is known in any direction. Beyond a half, the weights of a
# normal posterior have no variance.
_MOST_LEVERAGE, _CHANCE = 0.5, 1e-4
# With fewer effective draws, weights do not reach the posterior that they aim at.
_FEWEST_EFFECTIVE = 10
# In sds of a forecast.
_MOST_ERROR = 0.15
# So few entries of θ all get a closer look. Of more, so many do that explain this much of a fold.
_FEW_ENTRIES, _MOST_ENTRIES, _NOTABLE_LEVERAGE = 12, 3, 0.02
# An entry is a fold's own if it moves the fold by this squared distance, and all other rows by
# less than this share of that.
_FAR, _OTHERS_SHARE = 3.0, 0.25


def coordinates(forecast: Forecast) -> np.ndarray:
    """Return the means of rows in turn and, in a last row, their log variances."""
    return np.vstack([forecast.mean, np.log(forecast.variance + forecast.scales)])


def _in_fishers_metric(places: np.ndarray) -> np.ndarray:
    """Centre and scale `coordinates` along a first axis. Squared distances are then twice a KL."""
    centre = places.mean(axis=0)
    scaled = places - centre
    scaled[:, :-1] /= np.exp(centre[-1] / 2)
    scaled[:, -1] *= ((places.shape[1] - 1) / 2) ** 0.5
    return scaled


class Weights:
    """One fold's log weights and `coordinates`, at distinct draws that each stand for `counts`."""

    def __init__(self, logs: np.ndarray, places: np.ndarray, counts: np.ndarray) -> None:
        self._logs, self._counts, self._shares = logs, counts, counts / counts.sum()
        self._moves = _in_fishers_metric(places).reshape(len(logs), -1)
        self._moves *= np.sqrt(self._shares)[:, None]

    def has_high_leverage(self) -> bool:
        if (freedom := len(self._logs) - 1) == 0:
            return True
        limit = min(_MOST_LEVERAGE, chdtri(freedom, 1 - _CHANCE) / freedom)
        moves = self._moves if self._moves.shape[1] > freedom else self._moves.T
        return bool(np.linalg.eigvalsh(moves @ moves.T)[-1] > limit)

    def leave_an_error(self, unsteadiness: float, are_exact: bool) -> bool:
        """Say whether they may be too far off, for forecasts that vary so much between draws."""
        effective = 1 / (softmax(self._logs + np.log(self._counts)) ** 2).sum()
        # The sd of the log weights is about how many sds the posterior moves.
        shift = np.sqrt(self._shares @ (self._logs - self._shares @ self._logs) ** 2)
        is_reached = are_exact and effective >= _FEWEST_EFFECTIVE
        return bool(unsteadiness * max(effective**-0.5, 0 if is_reached else shift) > _MOST_ERROR)

    def notable_entries(self, entries: np.ndarray) -> np.ndarray:
        """Return the columns of `entries`, shape (draws, p), that may be the fold's own."""
        if entries.shape[1] <= _FEW_ENTRIES:
            return np.arange(entries.shape[1])
        centred = (entries - self._shares @ entries) * np.sqrt(self._shares)[:, None]
        explained = ((centred.T @ self._moves) ** 2).sum(axis=1)
        explained /= np.maximum((centred**2).sum(axis=0), np.finfo(float).tiny)
        best = np.argsort(-explained)[:_MOST_ENTRIES]
        return best[explained[best] > _NOTABLE_LEVERAGE]


class Entries:
    """The single numbers of θ in all draws of some variables, and a `centre` among the draws.

    A fold may cut off much of a prior that is flat to it elsewhere, as for a small amplitude. Few
    draws then lie near the cut, and the leverage is low. But at its extremes in the trace, such an
    entry moves that fold far, and no other rows.
    """

    def __init__(self, values: Mapping[str, np.ndarray], centre: Point) -> None:
        self._values, self.centre = {k: x.reshape(len(x), -1) for k, x in values.items()}, centre
        self._names = [(name, i) for name, x in self._values.items() for i in range(x.shape[1])]

    def at(self, places: np.ndarray) -> np.ndarray:
        return np.hstack([np.empty((len(places), 0)), *(x[places] for x in self._values.values())])

    def reach(self, in_turn: Callable[[Point], Forecast]) -> Callable[[int], np.ndarray]:
        """Return a map from an entry to how far its two extremes move each row: shape (2, N)."""
        at_centre = cache(lambda: coordinates(in_turn(self.centre)))

        def squares(name: str, index: int, value: float) -> np.ndarray:
            changed = np.array(self.centre[name])
            changed.flat[index] = value
            try:
                there = coordinates(in_turn({**self.centre, name: changed}))
            except (SolveError, ValueError):
                # An entry of a simplex or of a correlation matrix cannot move alone.
                there = at_centre()
            return np.asarray(
                4 * (_in_fishers_metric(np.array([at_centre(), there]))[0] ** 2).sum(0)
            )

        @cache
        def of_entry(column: int) -> np.ndarray:
            name, index = self._names[column]
            values = self._values[name][:, index]
            return np.array([squares(name, index, x) for x in (values.min(), values.max())])

        return of_entry


def moves_far(reach: np.ndarray) -> np.ndarray:
    """Say for each extreme whether it moves these rows far."""
    return np.asarray(reach.sum(axis=1) > _FAR)


def moves_alone(reach: np.ndarray, n_last: int) -> bool:
    """Say whether an extreme moves the last rows far, and the others hardly."""
    own, others = reach[:, -n_last:], reach[:, :-n_last]
    return bool((moves_far(own) & (others.sum(axis=1) < _OTHERS_SHARE * own.sum(axis=1))).any())
