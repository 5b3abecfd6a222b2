"""Walking the ridges that lead away from a peak, to any long arm or neighbouring peak.

An emulator that is fitted near a peak would never learn of either, and would hide it.
"""

import math
from typing import NamedTuple

import numpy as np

from ...gp.density import Evaluation
from ...gp.surrogate import Surrogate
from .climbing import Peak, climb
from .priors import Spread

# A walk stops at these distances, in the peak's sds, for as long as it is within so many nats of
# the top. A normal density has fallen by 6.1 at the first.
_STOPS = (3.5, 5.0, 7.0, 10.0, 14.0)
_DEEPEST = 6.0
# An arm of this length is too unlike its peak to share a scale and an emulator with it.
_LONG = 7.0
# If such an arm is still within so many nats of the top at this stop, its neck has mass too. Where
# it bends, the emulators of both the peak and the far end would be much too low there.
_NECK, _HIGH_NECK = 5.0, 3.0
# A climb back onto the ridge goes on while Newton's step promises this gain. All climbs at one
# distance share so many gradients, but each gets a few.
_LEAST_GAIN, _GRADIENTS, _FEWEST_GRADIENTS = 0.5, 72, 3


class Ridges(NamedTuple):
    """Positions far out that have some density; those before a rise; long arms' ends and necks."""

    outposts: list[np.ndarray]
    passes: list[np.ndarray]
    ends: list[Evaluation]
    necks: list[Evaluation]


def _onto_ridge(
    surrogate: Surrogate, position: np.ndarray, across: np.ndarray, floor: float
) -> Evaluation:
    """Climb along `across`, unless the density plainly cannot reach `floor`."""

    def is_done(here: Evaluation) -> bool:
        slope = here.gradient @ across
        gain = 0.5 * slope @ slope
        return bool(gain < _LEAST_GAIN or here.logp + 2 * gain < floor)

    n_walks = 2 * len(surrogate.density.split.roles.covariance)
    start, budget = surrogate(position), max(_FEWEST_GRADIENTS, _GRADIENTS // n_walks)
    return climb(surrogate, start, across, budget, is_done) if math.isfinite(start.logp) else start


def _walk(
    surrogate: Surrogate, peak: Peak, heading: np.ndarray, across: np.ndarray, ridges: Ridges
) -> None:
    last, covered, floor = Evaluation(peak.position, peak.logp), 0.0, peak.logp - _DEEPEST
    necks = []
    for stop in _STOPS:
        here = _onto_ridge(surrogate, last.position + (stop - covered) * heading, across, floor)
        if covered or here.logp > floor:
            ridges.outposts.append(here.position)
        if not here.logp > floor:
            break
        heading = (here.position - last.position) / (stop - covered)
        if here.logp > last.logp or here.gradient @ heading > 0:
            ridges.passes.append(here.position)
        if stop == _NECK and here.logp > peak.logp - _HIGH_NECK:
            necks.append(here)
        last, covered = here, stop
    if covered >= _LONG:
        ridges.ends.append(last)
        ridges.necks.extend(necks)


def walk_ridges(surrogate: Surrogate, peak: Peak, spread: Spread) -> Ridges:
    """Move each hyperparameter down and up, with the others at their best."""
    scale, ridges = peak.scale[:, ~spread.is_held], Ridges([], [], [], [])
    for index in surrogate.density.split.roles.covariance:
        unit = scale[index] / np.linalg.norm(scale[index])
        across = scale - np.outer(scale @ unit, unit)
        for heading in (scale @ unit, -scale @ unit):
            _walk(surrogate, peak, heading, across, ridges)
    return ridges
