"""Finding a section's peaks, by rounds of climbs; and then the arms that lead away from them."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from ...errors import SolveError
from ...gp.density import Evaluation
from .climbing import SAME_PEAK, Peak, ascend, cross_sections, peak_at, with_fitted_mean
from .lines import DEPTH, profile, scan, tops
from .sections import Section

#: A peak with a smaller share of the mass is dropped. Laplace's can be ten times too small.
LEAST_MASS = 5e-4
# Lines are followed from the peaks with this share of the mass, but from so many at most.
_HEAVY, _MOST_FOLLOWED = 0.05, 4
# A round climbs from so many of so many draws. A value costs a hundredth of a climb.
_CLIMBS, _DRAWS = 6, 64
_MOST_ROUNDS, _MOST_SWAPS = 5, 1000
# The tops of a line are climbed until so many in a row lead to nothing new, and up to so many.
_PATIENCE, _MOST_TOPS = 3, 48
# The most places at which an arm is measured.
_MOST_ARMS = 12
# Within so many of its sds, a peak's scale serves well enough.
_NEAR = 8.0

#: A peak, and an entry to follow from it.
Line = tuple[Peak, int]


def _scores(section: Section, x: np.ndarray) -> tuple[float, float]:
    """Return the log density, and what it would be with each covariance at its best size."""
    there = section.at(x)
    if not math.isfinite(plain := section.surrogate.logp_of(there)):
        return -math.inf, -math.inf
    resized = there.other_logp
    for system, residual in zip(there.systems, there.residuals, strict=True):
        log_det = len(residual) // len(system.covariance.noise) * system.factor.log_det
        half_square = system.factor.action(residual) + log_det
        resized += log_det - 0.5 * len(residual) * np.log(half_square)
    return plain, resized


def by_mass(peaks: list[Peak], least: float = 0.0) -> list[Peak]:
    """Sort peaks by falling mass, and leave out those with less than the `least` share of it."""
    total = np.logaddexp.reduce([peak.log_mass for peak in peaks])
    peaks = sorted(peaks, key=lambda peak: -peak.log_mass)
    return peaks[:1] + [peak for peak in peaks[1:] if math.exp(peak.log_mass - total) >= least]


@dataclass(eq=False)
class Explorer:
    """Collects peaks. Those that trail the heaviest by more than `lag` nats are of no interest."""

    section: Section
    lag: float
    rng: np.random.Generator
    #: Is told each entry that is looked along.
    report: Callable[[int], None]
    peaks: list[Peak] = field(default_factory=list)
    #: For each rugged entry: the scores of its tops, and the share of its prior that is unresolved.
    rugged: dict[int, tuple[np.ndarray, float]] = field(default_factory=dict)
    #: The places of its wide profiles. Those pass bends at which a narrow profile gives up.
    visited: list[Evaluation] = field(default_factory=list)

    def climb(self, start: np.ndarray, scale: np.ndarray | None = None) -> bool:
        """Say whether `start` leads to a new peak."""
        with suppress(SolveError):
            peak = ascend(self.section, start, scale, self.peaks)
            if peak is not None and not any(known.covers(peak) for known in self.peaks):
                peaks = [peak, *(x for x in self.peaks if not peak.covers(x))]
                # Heights would mislead: where effects fit the noise, a funnel is high and empty.
                least = max(x.log_mass for x in peaks) - self.lag
                if peak.log_mass > least:
                    self.peaks = [x for x in peaks if x.log_mass > least]
                    return True
        return False

    def climb_from_priors(self, like: np.ndarray, share: float = 1.0) -> None:
        """Climb from draws: by turns the best by either score and any, since scores mislead."""
        spread = self.section.part.spread
        if not spread.is_searched.any():
            return
        with suppress(SolveError):
            like, _ = with_fitted_mean(self.section, like)
        draws = spread.draws(like, round(share * _DRAWS), self.rng)
        scores = np.array([_scores(self.section, draw) for draw in draws])
        usable = np.flatnonzero(np.isfinite(scores).all(axis=1))
        turns = np.column_stack([usable[np.argsort(-scores[usable], axis=0)[::-1]], usable])
        for index in list(dict.fromkeys(turns.ravel()))[: round(share * _CLIMBS)]:
            self.climb(draws[index])

    def _climb_from_swaps(self, peak: Peak) -> None:
        """Exchange two entries and climb, as like terms of a kernel or a mean can trade roles."""
        pairs = list(combinations(np.flatnonzero(self.section.part.spread.is_searched), 2))
        starts = []
        for i, j in self.rng.permutation(pairs)[:_MOST_SWAPS]:
            start = peak.position.copy()
            start[[i, j]] = start[[j, i]]
            if all(known.distance(start) > SAME_PEAK for known in self.peaks):
                starts.append(start)
        for start in sorted(starts, key=self.section.logp, reverse=True)[:_PATIENCE]:
            self.climb(start)

    def _climb_along(self, peak: Peak, entry: int) -> None:
        """Climb from the tops of the line on which the other entries are held."""
        spread, is_entry = self.section.part.spread, np.arange(len(peak.position)) == entry

        def at(score: float) -> np.ndarray:
            return np.where(
                is_entry, spread.at(np.array([entry]), np.array([score])), peak.position
            )

        def logp(score: float) -> float:
            return self.section.logp(at(score))

        if entry in self.rugged:
            # Its tops hardly move with the other entries, and are dear to find.
            scores = sorted(self.rugged[entry][0][: 8 * _MOST_TOPS], key=logp, reverse=True)
        else:
            found = scan(logp, self.rng.random())
            scores = list(found[0])
            self.rugged |= {entry: found} if len(scores) > 2 * _PATIENCE else {}
        scale, misses = np.diag(cross_sections(peak.scale)), 0
        for score in scores[:_MOST_TOPS]:
            # A first step must not lead past the next top.
            gaps = np.abs(np.array(scores) - score)
            scale[entry, entry] = spread.units[entry] * gaps[gaps > 0].min(initial=1.0) / 4
            is_own = peak.covers(Evaluation(at(score), -math.inf))
            misses = 0 if not is_own and self.climb(at(score), scale) else misses + 1
            if misses == _PATIENCE:
                return

    def _follow(self, peak: Peak, entry: int, is_wide: bool) -> list[Evaluation]:
        """Climb from wherever an entry's profile rises again, and return its places."""
        self.report(entry)
        sides = [list(profile(self.section, peak, entry, side, is_wide)) for side in (-1, 1)]
        for places in sides:
            for place in tops(peak, places, entry)[:2]:
                if is_wide or place.logp > peak.logp - DEPTH:
                    self.climb(place.position, None if is_wide else peak.scale)
        return sides[0] + sides[1]

    def _lines(self, done: Counter[int], seen: set[Line], arms: list[Peak]) -> Iterator[Line]:
        """Yield a heavy peak and an entry, while any pair is new. New peaks count at once."""
        entries = np.flatnonzero(self.section.part.spread.is_searched).tolist()
        while pairs := [
            (peak, entry)
            for peak in by_mass(self.peaks + arms, _HEAVY)
            for entry in sorted(entries, key=done.__getitem__)
            if (peak, entry) not in seen and done[entry] < _MOST_FOLLOWED
        ]:
            seen.add(pairs[0])
            done[pairs[0][1]] += 1
            yield pairs[0]

    def explore(self, like: np.ndarray) -> None:
        """Search across the priors, until a whole round finds no further peak with mass."""
        seen, swapped = set[Line](), set[Peak]()
        for _ in range(_MOST_ROUNDS):
            before = set(self.peaks)
            self.climb_from_priors(by_mass(self.peaks)[0].position if self.peaks else like)
            for peak in by_mass(self.peaks, _HEAVY)[:_MOST_FOLLOWED]:
                if peak not in swapped:
                    swapped.add(peak)
                    self._climb_from_swaps(peak)
            for peak, entry in self._lines(Counter(), seen, []):
                self._climb_along(peak, entry)
                self.visited += self._follow(peak, entry, is_wide=True)
            if set(by_mass(self.peaks, LEAST_MASS)) <= before:
                return

    def _high(self, places: Iterable[Evaluation]) -> list[Evaluation]:
        highest = max((peak.logp for peak in self.peaks), default=math.inf)
        return [place for place in places if place.logp > highest - DEPTH]

    def outskirts(self) -> list[np.ndarray]:
        """List the highest visited positions that are near no peak."""
        places = sorted(self._high(self.visited), key=lambda place: -place.logp)
        return [x.position for x in places if not _is_near(self.peaks, x)][:_MOST_ARMS]

    def arms(self, outskirts: list[np.ndarray]) -> tuple[list[Peak], list[Evaluation]]:
        """Measure the places that no known mode reaches, among the profiles' and `outskirts`.

        Returns those, and all places that are not too deep. Neighbouring peaks join `peaks`.
        """
        arms, places, done, seen = list[Peak](), list[Evaluation](), Counter[int](), set[Line]()

        def measure(place: Evaluation, beside: Peak) -> None:
            with suppress(SolveError):
                if len(arms) < _MOST_ARMS:
                    arm = peak_at(self.section, place, cross_sections(beside.scale))
                    arms.append(replace(arm, is_arm=True))

        def follow_lines() -> None:
            for peak, entry in self._lines(done, seen, arms):
                high = self._high(self._follow(peak, entry, False))
                places.extend(high)
                for place in sorted(high, key=lambda x: -x.logp):
                    if not any(_reaches(known, place) for known in self.peaks + arms):
                        measure(place, peak)

        follow_lines()
        passed = [replace(self.peaks[0], position=place.position) for place in places]
        for place in self._high(Evaluation(x, self.section.logp(x)) for x in outskirts):
            if not _is_near(self.peaks + arms + passed, place):
                measure(self.section(place.position), self.peaks[0])
        follow_lines()
        return arms, places


def _is_near(peaks: list[Peak], place: Evaluation) -> bool:
    return any(peak.distance(place.position) < _NEAR for peak in peaks)


def _reaches(peak: Peak, place: Evaluation) -> bool:
    """Say whether a place is near a peak, or no higher than a Cauchy tail of it would be."""
    distance = peak.distance(place.position)
    return distance < _NEAR or place.logp < peak.logp - math.log1p(distance**2)
