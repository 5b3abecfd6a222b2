"""Walking the ridges that lead away from a peak, to any long arm or neighbouring peak.

An emulator that is fitted near a peak would never learn of either, and would hide it.
"""

from typing import NamedTuple

import numpy as np

from ...gp.density import Evaluation
from ...gp.surrogate import Surrogate
from .climbing import Peak
from .priors import Spread

# A walk stops at these distances, in the peak's sds, for as long as it is within so many nats of
# the top. A normal density has fallen by 6.1 at the first.
_STOPS = (3.5, 5.0, 7.0, 10.0, 14.0)
_DEEPEST = 6.0
# An arm of this length is too unlike its peak to share a scale and an emulator with it.
_LONG = 7.0
# Newton's steps back onto the ridge, for as long as they promise this gain.
_CORRECTIONS, _LEAST_GAIN = 3, 0.5


class Ridges(NamedTuple):
    """Positions far out that have some density; those before a rise; and long arms' ends."""

    outposts: list[np.ndarray]
    passes: list[np.ndarray]
    ends: list[Evaluation]


def _onto_ridge(surrogate: Surrogate, position: np.ndarray, across: np.ndarray) -> Evaluation:
    here, length = surrogate(position), 1.0
    for _ in range(_CORRECTIONS):
        slope = here.gradient @ across
        if length * slope @ slope < 2 * _LEAST_GAIN:
            break
        trial = surrogate(here.position + length * across @ slope)
        here, length = (trial, length) if trial.logp > here.logp else (here, length / 4)
    return here


def _walk(
    surrogate: Surrogate, peak: Peak, heading: np.ndarray, across: np.ndarray, ridges: Ridges
) -> None:
    last, covered = Evaluation(peak.position, peak.logp), 0.0
    for stop in _STOPS:
        here = _onto_ridge(surrogate, last.position + (stop - covered) * heading, across)
        if covered or here.logp > peak.logp - _DEEPEST:
            ridges.outposts.append(here.position)
        if not here.logp > peak.logp - _DEEPEST:
            break
        heading = (here.position - last.position) / (stop - covered)
        if here.logp > last.logp or here.gradient @ heading > 0:
            ridges.passes.append(here.position)
        last, covered = here, stop
    if covered >= _LONG:
        ridges.ends.append(last)


def walk_ridges(surrogate: Surrogate, peak: Peak, spread: Spread) -> Ridges:
    """Move each hyperparameter down and up, with the others at their best."""
    scale, ridges = peak.scale[:, ~spread.is_held], Ridges([], [], [])
    for index in surrogate.density.split.roles.covariance:
        unit = scale[index] / np.linalg.norm(scale[index])
        across = scale - np.outer(scale @ unit, unit)
        for heading in (scale @ unit, -scale @ unit):
            _walk(surrogate, peak, heading, across, ridges)
    return ridges
