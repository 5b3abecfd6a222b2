"""Looking along one entry: with the others at their best, or finely with the others held."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import compress, pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...gp.density import Evaluation
from .climbing import Peak, climb, cross_sections
from .sections import Section

#: Lines reach so many of the priors' sds from their centre, and at first so many of the peak's.
REACH = 3.5
#: A place that is lower than its peak by so many nats has no mass, however wide it is.
DEPTH = 12.0
# Nor has one that is lower by so many, if it is no wider than the peak.
_DEPTH_AT_SAME_WIDTH = 5.0
# A profile's steps grow at this rate, up to so many of the prior's sds.
_GROWTH, _LONGEST_STEP, _MOST_STEPS = 1.4, 1.0, 16
# A climb back onto the profile takes so many gradients at most, and ends at this promised gain.
_GRADIENTS, _LEAST_GAIN = 8, 0.8
# Steps with the others held are at most so many of the prior's sds long.
_LONGEST_HELD_STEP = 0.5
# A scan begins with the first number of places. The second resolves a few thousand periods.
_FEWEST_PLACES, _MOST_PLACES = 32, 2**15
# Unrelated values turn at two places of three. A stretch that turns at this share is unresolved.
_RUGGED = 0.42
# A stretch has this share of the places, so that chance rarely makes one seem smooth, or so many.
_STRETCH, _SHORTEST_STRETCH = 1 / 64, 9
# A scan leaves this share of the prior unresolved. Its last tail has the narrowest peaks.
_UNRESOLVED = 3e-3
# Differences below this many nats may be rounding. A nudge of so many sds shows any larger one.
_ROUNDING, _NUDGE = 1e-6, 1e-12


def profile(
    section: Section, peak: Peak, entry: int, side: int, is_wide: bool
) -> Iterator[Evaluation]:
    """Move one entry down or up, and climb the others at each step, while the density is high.

    If it `is_wide`, it goes on to the end of the entry's prior: the noise cannot fall as a length
    scale does unless it is climbed too.
    """
    spread = section.part.spread
    scale = peak.scale[:, ~spread.is_held]
    sd = float(np.linalg.norm(scale[entry]))
    heading = scale @ scale[entry] / sd**2
    across = scale - np.outer(heading, scale[entry])

    # On a plateau, this entry and another may spread out as far as their priors do.
    widest = max(spread.below[entry], spread.above[entry])
    floor = peak.logp - min(DEPTH, _DEPTH_AT_SAME_WIDTH + 2 * max(0.0, math.log(widest / sd)))

    def is_on_top(here: Evaluation) -> bool:
        slope = here.gradient @ across
        gain = 0.5 * slope @ slope
        is_hopeless = not is_wide and here.logp + 2 * gain < floor
        return bool(gain < _LEAST_GAIN or is_hopeless)

    last, step = peak.position, REACH * sd
    end = spread.at(np.array([entry]), np.array([side * REACH]))[0]
    for _ in range(_MOST_STEPS):
        step = min(step, _LONGEST_STEP * widest)
        held = np.where(np.arange(len(last)) == entry, last + side * step, last)
        # The others may go on as they did, or may have come to rest.
        here = section(last + side * step * heading)
        if not is_on_top(here) or not math.isfinite(here.logp):
            here = section(held) if section.logp(held) > here.logp else here
        if not math.isfinite(here.logp):
            return
        here = climb(section, here, across, _GRADIENTS, is_on_top)
        yield here
        if here.logp < floor and not (is_wide and side * (end - held[entry]) > 0):
            return
        heading, last, step = (here.position - last) / (side * step), here.position, _GROWTH * step


def tops(peak: Peak, places: Sequence[Evaluation], entry: int) -> list[Evaluation]:
    """List the places of one side of a profile near which it may rise again, the highest first."""
    found = []
    for inner, outer in pairwise(
        [Evaluation(peak.position, peak.logp, 0 * peak.position), *places]
    ):
        assert inner.gradient is not None and outer.gradient is not None
        step = outer.position[entry] - inner.position[entry]
        slopes = step * inner.gradient[entry], step * outer.gradient[entry]
        # A cubic through these values and slopes would not fall all the way.
        if slopes[1] > _ROUNDING or outer.logp - inner.logp > sum(slopes) / 6 + _LEAST_GAIN:
            found.append(outer)
    return sorted(found, key=lambda place: -place.logp)


def rises(section: Section, peak: Peak, entry: int, depth: float) -> Iterator[Peak]:
    """Step one entry across its prior, with the others held, and yield where the density has risen.

    Each side ends where it has fallen by `depth` nats, which takes a normal density two steps.
    """
    spread, sds = section.part.spread, cross_sections(peak.scale)
    is_entry = np.arange(len(sds)) == entry
    for side, width in (-1, spread.below[entry]), (1, spread.above[entry]):
        end = spread.at(np.array([entry]), np.array([side * REACH]))[0]
        places, step = [peak], math.sqrt(depth / 2) * sds[entry] / _GROWTH
        while len(places) <= _MOST_STEPS and places[-1].logp > peak.logp - depth:
            step = min(_GROWTH * step, _LONGEST_HELD_STEP * width)
            position = places[-1].position + side * step * is_entry
            if side * (position[entry] - end) > 0:
                break
            # A climb's first step must not lead back across the valley.
            scale = np.diag(np.where(is_entry, min(step / 8, sds[entry]), sds))
            places.append(Peak(position, section.logp(position), scale))
        logps = np.array([place.logp for place in places])
        is_top = logps == maximum_filter1d(logps, 3)
        yield from compress(places, is_top & (logps > np.minimum.accumulate(logps) + _LEAST_GAIN))


def _turns(logps: np.ndarray) -> np.ndarray:
    """Return 1 at each top, -1 at each bottom, and otherwise 0."""
    rises = np.nan_to_num(np.diff(logps), posinf=0, neginf=0)
    signs = np.where(np.abs(rises) > _ROUNDING, np.sign(rises), 0)
    return np.pad((signs[:-1] - signs[1:]) / 2, 1).astype(int)


def scan(logp: Callable[[float], float], offset: float) -> tuple[np.ndarray, float]:
    """Find the tops of a function of the prior's sds, ever more finely where it is rugged.

    A period's peaks narrow as the record grows, so no fixed number of places finds them. Returns
    the tops, the highest first; and the share of the prior in which that took too many places.
    """
    is_rounding = np.zeros(_FEWEST_PLACES, bool)
    scores = REACH * (2 * (np.arange(_FEWEST_PLACES) + offset) / _FEWEST_PLACES - 1)
    logps = np.array([logp(score) for score in scores])
    # Where the matrix is nearly singular, rounding makes turns that no resolution would end.
    for index in np.flatnonzero(_turns(logps)):
        gap = np.abs(np.diff(logps[index - 1 : index + 2])).min()
        if not abs(logp(scores[index] + _NUDGE) - logps[index]) < 1e-3 * gap:
            is_rounding[index - 1 : index + 2] = True
    logps[is_rounding] = np.nan
    while True:
        turns = _turns(logps)
        length = max(_SHORTEST_STRETCH, round(_STRETCH * len(scores)))
        is_rugged = uniform_filter1d(np.abs(turns).astype(float), length) > _RUGGED
        gaps = np.flatnonzero(maximum_filter1d(is_rugged, length)[:-1])
        gaps = gaps[np.isfinite(logps[gaps] + logps[gaps + 1])]
        weights = np.diff(scores)[gaps] * np.exp(-0.5 * scores[gaps] ** 2) / math.sqrt(2 * math.pi)
        if weights.sum() < _UNRESOLVED or len(scores) >= _MOST_PLACES:
            order = np.argsort(-logps)
            return scores[order[turns[order] > 0]], float(weights.sum())
        # The gaps that hold the most of the prior come first.
        gaps = np.sort(gaps[weights >= weights.max() / 2])
        middles = (scores[gaps] + scores[gaps + 1]) / 2
        scores = np.insert(scores, gaps + 1, middles)
        logps = np.insert(logps, gaps + 1, [logp(score) for score in middles])
