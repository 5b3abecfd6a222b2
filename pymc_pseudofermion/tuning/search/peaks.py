"""Finding the peaks on a few points, and following them through growing subsets to all points."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...errors import SolveError
from ...geometry.pattern import FactorSize
from ...gp.density import Evaluation
from ...gp.landmarks import KernelOrdering
from ...gp.remainder import surrogate_error
from ...gp.subsets import SubsetSurrogate, choose_rows
from ...gp.surrogate import Guide, Surrogate
from ...sampler.context import Context
from .climbing import Peak, ascend, cross_sections, peak_at, with_fitted_mean
from .priors import Spread
from .ridges import walk_ridges
from .starts import across_the_priors, along_the_axes

#: A small factor favours long length scales, and can put the mode far from the posterior.
SIZE_AT_MODE = FactorSize(128, 23)
# Below the first size, Python takes most of a gradient's time. Up to the second, Cholesky is
# cheaper than a factor of the size above.
_FIRST_ROWS, _MOST_EXACT_ROWS = 256, 700
# With fewer rows for each of the mean's parameters, they would fit the noise.
_ROWS_PER_COEFFICIENT = 4
_GROWTH = 6
# Climbs from across the priors, and from along the axes of each best peak.
_CLIMBS, _CLIMBS_FROM_AXES = 12, 4
# Beyond this many hyperparameters each climb is dear, so there are fewer.
_FEW_HYPERPARAMETERS = 6
# The most peaks that are followed to more rows.
_MOST_FOLLOWED = 8
# A peak may trail the best by so many nats, and so many for each row, and yet win on all rows.
_LAG, _LAG_PER_ROW = 15.0, 0.05
# Ridges are walked from so many peaks, unless those trail the best by this log of mass.
_MOST_WALKS, _LIGHT = 3, 1.5


class Limits(NamedTuple):
    """When the peaks are climbed again with the chain's own factor."""

    #: That of the search's factor.
    size: FactorSize = SIZE_AT_MODE
    #: A factor's bias grows as N and the posterior narrows. Beyond this many rows the peak is thus
    #: likely to move again with the chain's factor, and only a subset is climbed until then.
    most_rows: int = 120_000
    #: An emulator finds its own way to a top that lies up to so many sds from its first points.
    astray: float = 8.0


_USUAL = Limits()


def subset_sizes(n_points: int, n_coefficients: int) -> list[int]:
    """List the numbers of rows to climb on, up to all."""
    sizes = [max(_FIRST_ROWS, _ROWS_PER_COEFFICIENT * n_coefficients)]
    while 2 * sizes[-1] <= n_points:
        sizes.append(_GROWTH * sizes[-1])
    return [*sizes[:-1], n_points]


@dataclass(frozen=True, eq=False)
class _Level:
    """Some rows of each GP, and the peaks that have been found on them, the highest first."""

    context: Context
    spread: Spread
    rows: list[np.ndarray]
    by_cholesky: bool
    size: FactorSize
    peaks: list[Peak]
    #: If there is none, each climb orders the points for itself.
    guide: Guide | None = None

    def surrogate(self, position: np.ndarray) -> SubsetSurrogate:
        density, patterns = self.context.density, []
        if self.guide is not None:
            return SubsetSurrogate(density, self.guide, self.rows).near(position)
        gps = zip(density.plans, density.covariances(position), self.rows, strict=True)
        for plan, covariance, rows in [] if self.by_cholesky else gps:
            size = self.context.options.ladders(len(rows)).nearest(self.size)
            patterns.append(KernelOrdering(plan.formula, covariance.at(rows)).pattern(*size))
        guide = Guide(tuple(patterns))
        return SubsetSurrogate(density, guide, self.rows, known=self.context.fixed).near(position)

    @property
    def lowest(self) -> float:
        lag = _LAG + _LAG_PER_ROW * min(sum(map(len, self.rows)), 2000)
        return max((peak.logp for peak in self.peaks), default=-math.inf) - lag

    def climb(
        self,
        position: np.ndarray,
        scale: np.ndarray | None = None,
        surrogate: Surrogate | None = None,
    ) -> None:
        with suppress(SolveError):
            surrogate = surrogate or self.surrogate(position)
            peak = ascend(surrogate, position, scale, self.spread, self.peaks, self.lowest)
            if peak is not None and not any(known.covers(peak) for known in self.peaks):
                kept = [peak, *(known for known in self.peaks if not peak.covers(known))]
                self.peaks[:] = sorted(kept, key=lambda known: -known.logp)

    def best(self) -> list[Peak]:
        high = [peak for peak in self.peaks if peak.logp >= self.lowest]
        return sorted(high, key=lambda peak: -peak.log_mass)


def _level(
    context: Context,
    spread: Spread,
    position: np.ndarray,
    size: int,
    by_cholesky: bool,
    limits: Limits,
) -> _Level:
    gps = zip(context.density.plans, context.density.covariances(position), strict=True)
    rows = [choose_rows(plan.formula, covariance, size, context.rng) for plan, covariance in gps]
    return _Level(context, spread, rows, by_cholesky or size <= _MOST_EXACT_ROWS, limits.size, [])


def _explore(level: _Level, start: np.ndarray) -> None:
    surrogate, d = level.surrogate(start), len(level.context.density.split.roles.covariance)
    level.climb(start, surrogate=surrogate)
    if not d:
        return
    with suppress(SolveError):
        start, _ = with_fitted_mean(surrogate, start, level.spread)
    count = max(2, round(_CLIMBS * min(1, _FEW_HYPERPARAMETERS / d) ** 0.5))
    for position in across_the_priors(surrogate, start, level.spread, level.context.rng)[:count]:
        level.climb(position, surrogate=surrogate)
    for _ in range(2 if level.peaks else 0):
        highest = level.peaks[0]
        for position in along_the_axes(surrogate, highest, level.spread)[:_CLIMBS_FROM_AXES]:
            level.climb(position, surrogate=surrogate)
        if level.peaks[0].logp < highest.logp + 1:
            break


def _truly_weighed(level: _Level, peak: Peak) -> Peak:
    """Correct a peak's height, as a surrogate's error differs from one mode to another."""
    context, surrogate = level.context, level.surrogate(peak.position)
    with suppress(SolveError):
        there = surrogate.at(peak.position)
        error = surrogate_error(there, context.rng, context.solving.rough)
        return replace(peak, logp=surrogate.logp_of(there) - error)
    return peak


def _add_arm(level: _Level, surrogate: Surrogate, peak: Peak, place: Evaluation) -> None:
    if not any(known.covers(place) for known in level.peaks):
        with suppress(SolveError):
            arm = peak_at(surrogate, place, level.spread, cross_sections(peak.scale))
            level.peaks.append(replace(arm, is_arm=True))


def _with_neighbours(level: _Level) -> list[np.ndarray]:
    """Add the peaks that ridges lead to from the heavy ones. Return the ridges' outposts."""
    outposts: list[np.ndarray] = []
    walked: list[Peak] = []
    necks: list[tuple[Surrogate, Peak, Evaluation]] = []
    for _ in range(_MOST_WALKS):
        best = level.best()
        heavy = [x for x in best if x.log_mass > best[0].log_mass - _LIGHT and x not in walked]
        if not heavy:
            break
        walked.append(peak := heavy[0])
        surrogate = level.surrogate(peak.position)
        # The peak was climbed with another pattern. On many rows that shifts it by many nats.
        top = replace(peak, logp=surrogate.logp(peak.position))
        ridges = walk_ridges(surrogate, top, level.spread)
        outposts += ridges.outposts
        for position in ridges.passes:
            if not any(known.covers(Evaluation(position, -math.inf)) for known in level.peaks):
                level.climb(position, peak.scale, surrogate)
        for end in ridges.ends:
            _add_arm(level, surrogate, peak, end)
        necks += [(surrogate, peak, neck) for neck in ridges.necks]
    # These come last, or one might cover the way to a true peak.
    for neck in necks:
        _add_arm(level, *neck)
    return outposts


def _refined(level: _Level, peaks: Sequence[Peak]) -> _Level:
    for peak in peaks[:_MOST_FOLLOWED]:
        level.climb(peak.position, peak.scale)
    return level


def _is_astray(context: Context, spread: Spread, peak: Peak, guide: Guide, most: float) -> bool:
    """Say whether this guide's surrogate has its top far from the peak."""
    with suppress(SolveError):
        slope = Surrogate(context.density, guide)(peak.position).gradient
        return bool(np.linalg.norm(slope @ peak.scale[:, ~spread.is_held]) > most)
    return False


def final_peaks(
    context: Context,
    spread: Spread,
    peaks: Sequence[Peak],
    guide: Guide,
    by_cholesky: bool,
    limits: Limits = _USUAL,
) -> tuple[list[Peak], list[np.ndarray]]:
    """Bring what `find_peaks` found to all rows and to the chain's `guide`, where that matters.

    Adds any neighbours, and weighs them all. Also returns the ridges' outposts.
    """
    size = max(plan.n_points for plan in context.density.plans)
    level = _level(context, spread, peaks[0].position, size, guide.uses_cholesky, limits)
    is_climbed = guide.uses_cholesky == by_cholesky and size <= limits.most_rows
    is_finer = any(x.size.n_neighbors > limits.size.n_neighbors for x in guide.patterns)
    if is_finer and (not is_climbed or _is_astray(context, spread, peaks[0], guide, limits.astray)):
        level, is_climbed = replace(level, guide=guide), False
    level = _refined(level, [] if is_climbed else peaks)
    level.peaks.extend(sorted(peaks, key=lambda peak: -peak.logp) if is_climbed else [])
    outposts, found = _with_neighbours(level), level.best()
    if len(found) > 1 and not level.by_cholesky:
        found = sorted((_truly_weighed(level, x) for x in found), key=lambda peak: -peak.log_mass)
    return found or list(peaks), outposts


def find_peaks(
    context: Context, spread: Spread, start: np.ndarray, by_cholesky: bool, limits: Limits = _USUAL
) -> list[Peak]:
    """Return peaks of the posterior, by falling mass. With `by_cholesky`, all use Cholesky.

    With very many rows, the peaks are a subset's, and their widths are a guess for all rows.
    """
    n_points = max(plan.n_points for plan in context.density.plans)
    roles = context.density.split.roles
    sizes = subset_sizes(n_points, len(roles.mean)) if len(roles.covariance) else [n_points]
    sizes = [sizes[0], *(size for size in sizes[1:] if size <= limits.most_rows)]
    first = _level(context, spread, start, sizes[0], by_cholesky, limits)
    _explore(first, start)
    peaks = first.best()
    for size in sizes[1:]:
        position = peaks[0].position if peaks else spread.centre
        level = _refined(_level(context, spread, position, size, by_cholesky, limits), peaks)
        if size == sizes[1]:
            # A few rows can look like mere noise, which is a poor place to go on from.
            level.climb(start)
        peaks = level.best()
    return [replace(x, scale=x.scale * math.sqrt(sizes[-1] / n_points)) for x in peaks]
