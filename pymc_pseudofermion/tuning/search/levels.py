"""Finding the peaks on a few rows, and following them through growing subsets to all rows."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...errors import SolveError
from ...geometry.pattern import FactorSize, VecchiaPattern
from ...gp.landmarks import KernelOrdering
from ...gp.remainder import surrogate_error
from ...gp.subsets import SubsetSurrogate, choose_rows
from ...gp.surrogate import Guide
from ...runtime.digests import digest_of
from ...sampler.context import Context
from ...systems import KernelValues
from .climbing import Peak
from .lines import rises
from .peaks import Explorer, by_mass
from .sections import Part, Section

#: A small factor favours long length scales, and can put the mode far from the posterior.
SIZE_AT_MODE = FactorSize(128, 23)
# Below the first size, Python takes most of a gradient's time. Up to the second, Cholesky is
# cheaper than a factor of the size above.
_FIRST_ROWS, _MOST_EXACT_ROWS = 256, 700
# A factor's bias grows as N. Beyond so many rows, only the chain's own is worth climbing on.
_MOST_ROWS = 120_000
# With fewer rows for each of the mean's parameters, they would fit the noise.
_ROWS_PER_COEFFICIENT = 4
_GROWTH = 6
# The most peaks that are followed to more rows, and the most starts that all rows add to them.
_MOST_FOLLOWED, _MOST_STARTS = 12, 3
# A peak may trail the best by so many nats, and so many for each row, and yet win on all rows.
_LAG, _LAG_PER_ROW, _LONGEST_LAG = 15.0, 0.05, 100.0
# The parts are gone through again while the last gains so many nats, but at most so often.
_GAIN, _MOST_PASSES = 1.0, 4


class Found(NamedTuple):
    """The best position, and each part's peaks, by falling mass."""

    position: np.ndarray
    peaks: tuple[list[Peak], ...]
    #: The entries with many narrow peaks, and the share of each one's prior that is unresolved.
    rugged: dict[int, float]
    #: For each part: positions that were high on the first rows, and far from its peaks.
    outskirts: tuple[list[np.ndarray], ...]


@dataclass(frozen=True, eq=False)
class Level:
    """Some rows of each GP, and the sizes of their factors. Without any, those are Cholesky's."""

    context: Context
    parts: Sequence[Part]
    rows: Sequence[np.ndarray]
    sizes: Sequence[FactorSize]
    _patterns: dict[str, VecchiaPattern] = field(default_factory=dict)

    @classmethod
    def of(
        cls, context: Context, parts: Sequence[Part], at: np.ndarray, count: int, is_exact: bool
    ) -> "Level":
        gps = zip(context.density.plans, context.density.covariances(at), strict=True)
        rows = [choose_rows(plan.formula, x, count, context.rng) for plan, x in gps]
        sizes = [context.options.ladders(len(x)).nearest(SIZE_AT_MODE) for x in rows]
        return cls(context, parts, rows, [] if is_exact or count <= _MOST_EXACT_ROWS else sizes)

    @property
    def is_whole(self) -> bool:
        return list(map(len, self.rows)) == [plan.n_points for plan in self.context.density.plans]

    def _pattern(self, gp: int, covariance: KernelValues) -> VecchiaPattern:
        if (key := digest_of(np.array([gp, *self.sizes[gp]]), *covariance)) not in self._patterns:
            formula = self.context.density.plans[gp].formula
            ordering = KernelOrdering(formula, covariance.at(self.rows[gp]))
            self._patterns[key] = ordering.pattern(*self.sizes[gp])
        return self._patterns[key]

    def explorer(self, part: Part, position: np.ndarray) -> Explorer:
        """Return one whose points are ordered as the kernels see them at `position`."""
        context, n_rows = self.context, sum(len(self.rows[gp]) for gp in part.gps)
        covariances = context.density.covariances(position) if self.sizes else []
        guide = Guide(tuple(self._pattern(*pair) for pair in enumerate(covariances)))
        surrogate = SubsetSurrogate(context.density, guide, self.rows, known=context.fixed)
        # On all rows, only a factor's error can make a peak seem lower than it is.
        lag = _LAG + min(_LAG_PER_ROW * n_rows, _LONGEST_LAG) * (
            bool(self.sizes) or not self.is_whole
        )
        label = context.density.split.roles.label

        def report(entry: int) -> None:
            searched = np.flatnonzero(part.spread.is_searched).tolist()
            context.heartbeat.detail = (
                f"along '{label(part.entries[entry])}', parameter {searched.index(entry) + 1} of "
                f"{len(searched)}, on {n_rows:,} rows"
            )

        return Explorer(Section(surrogate.near(position), part, position), lag, context.rng, report)

    def each_part(
        self, found: Found, improve: Callable[[Part, np.ndarray, list[Peak]], Explorer]
    ) -> Found:
        """Improve each part's peaks with the others at their best, until the last gains nothing."""
        position, peaks, rugged = found.position.copy(), list(found.peaks), dict(found.rugged)
        outskirts = list(found.outskirts)
        for _ in range(_MOST_PASSES):
            for index, part in enumerate(self.parts):
                start, explorer = (
                    position[part.entries],
                    improve(part, position.copy(), peaks[index]),
                )
                peaks[index] = by_mass(explorer.peaks)
                outskirts[index] = explorer.outskirts() or outskirts[index]
                rugged |= {int(part.entries[i]): x for i, (_, x) in explorer.rugged.items()}
                position[part.entries] = peaks[index][0].position if peaks[index] else start
            if len(self.parts) == 1 or not peaks[-1]:
                break
            if not peaks[-1][0].logp > explorer.section.logp(start) + _GAIN:
                break
        return Found(position, tuple(peaks), rugged, tuple(outskirts))

    def explored(self, part: Part, position: np.ndarray, known: list[Peak]) -> Explorer:
        explorer = self.explorer(part, position)
        for start in [position[part.entries], *(peak.position for peak in known[1:])]:
            explorer.climb(start)
        explorer.explore(position[part.entries])
        return explorer

    def followed(self, part: Part, position: np.ndarray, known: list[Peak]) -> Explorer:
        """Climb from peaks that were found on other rows, or with another factor."""
        explorer = self.explorer(part, position)
        self.context.heartbeat.detail = f"climbing on {sum(map(len, self.rows)):,} rows"
        explorer.climb(position[part.entries], known[0].scale if known else None)
        for peak in known[1:_MOST_FOLLOWED]:
            # Neighbours that suit one peak, such as those a period apart, may not suit another.
            own = self.explorer(part, explorer.section.position(peak.position))
            own.peaks = explorer.peaks
            own.climb(peak.position, peak.scale)
            explorer.peaks = own.peaks
        return explorer

    def _further_starts(self, part: Part, found: Found, best: Peak) -> list[Peak]:
        section = self.explorer(part, found.position).section
        position = found.position[part.entries]
        here = Peak(position, section.logp(position), best.scale)
        # Valleys deepen with the rows, as peaks rise.
        depth = _LAG + _LAG_PER_ROW * sum(len(self.rows[gp]) for gp in part.gps)
        is_smooth = part.spread.is_searched & ~np.isin(part.entries, list(found.rugged))
        entries = np.flatnonzero(is_smooth).tolist()
        places = [place for entry in entries for place in rises(section, here, entry, depth)]
        return sorted(places, key=lambda place: -place.logp)[:_MOST_STARTS]

    def with_further_starts(self, found: Found) -> Found | None:
        """Add places to climb from, if these rows or factors show what the earlier ones hid."""
        self.context.heartbeat.detail = f"looking around on {sum(map(len, self.rows)):,} rows"
        peaks = tuple(
            known and [known[0], *self._further_starts(part, found, known[0]), *known[1:]]
            for part, known in zip(self.parts, found.peaks, strict=True)
        )
        return None if peaks == found.peaks else found._replace(peaks=peaks)

    def weighed(self, found: Found) -> Found:
        """Correct the peaks' heights, as a surrogate's error differs from one to another."""
        pairs, position = zip(self.parts, found.peaks, strict=True), found.position.copy()
        peaks = tuple(self._weighed(part, position, some) for part, some in pairs)
        position[self.parts[-1].entries] = peaks[-1][0].position
        return found._replace(position=position, peaks=peaks)

    def _weighed(self, part: Part, position: np.ndarray, peaks: list[Peak]) -> list[Peak]:
        if len(peaks) < 2 or not self.sizes:
            return peaks
        context, weighed, base = self.context, [], position.copy()
        for peak in peaks:
            base[part.entries] = peak.position
            section = self.explorer(part, base.copy()).section
            with suppress(SolveError):
                there = section.at(peak.position)
                error = surrogate_error(there, context.rng, context.solving.rough)
                peak = replace(peak, logp=section.surrogate.logp_of(there) - error)
            weighed.append(peak)
        return by_mass(weighed)


def subset_sizes(n_points: int, n_coefficients: int) -> list[int]:
    """List the numbers of rows to climb on, up to all."""
    sizes = [max(_FIRST_ROWS, _ROWS_PER_COEFFICIENT * n_coefficients)]
    while 2 * sizes[-1] <= n_points:
        sizes.append(_GROWTH * sizes[-1])
    return [*sizes[:-1], n_points]


def counts_of(context: Context, whole: Part) -> list[int]:
    """List the levels' numbers of rows."""
    n_points, roles = max(x.n_points for x in context.density.plans), context.density.split.roles
    n_coefficients = len(np.intersect1d(roles.mean, whole.entries))
    sizes = subset_sizes(n_points, n_coefficients) if len(roles.covariance) else [n_points]
    return [sizes[0], *(size for size in sizes[1:] if size <= _MOST_ROWS)]


def on_more_rows(
    level: Level, found: Found, start: np.ndarray, is_exact: bool
) -> tuple[Level, Found]:
    """Follow what was found on the first `level` through the others."""
    counts = counts_of(level.context, level.parts[-1])[1:]
    for index, count in enumerate(counts):
        if not index and found.peaks[-1]:
            # A few rows can look like mere noise, which is a poor place to go on from.
            first, *others = found.peaks[-1]
            entries, _, spread = level.parts[-1]
            anew = Peak(start[entries], -math.inf, np.diag(spread.units))
            found = found._replace(peaks=(*found.peaks[:-1], [first, anew, *others]))
        level = Level.of(level.context, level.parts, found.position, count, is_exact)
        found = level.each_part(found, level.followed)
    if counts and (further := level.with_further_starts(found)):
        found = level.each_part(further, level.followed)
    return level, found
