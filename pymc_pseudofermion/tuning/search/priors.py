"""How far the priors reach, read from their density, so that any prior and any units will do."""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import norm, qmc

from ...gp.density import SplitDensity, priors_at

# A normal density falls by this much over two sds.
_FALL = 2.0
# A reach is sought in steps of this ratio, up to so many of them: from 1e-18 to 1e18.
_RATIO, _MOST_STEPS = 8.0, 20
# Starts are spread a little wider than the priors, as data often disagree with those.
_OVERSPREAD = 1.3
# Beside many effects, shorter vectors stay in the dense scale: covariates are often correlated.
_LONG_VECTOR = 50
# With more entries in that scale, its Hessians and their profiles would take days.
_MOST_DENSE = 2000


class Spread(NamedTuple):
    """The priors' bulk. All but the last two have shape (n,).

    `below` and `above` are like sds on either side of `centre`, with the other entries fixed.
    """

    centre: np.ndarray
    below: np.ndarray
    above: np.ndarray
    is_proper: np.ndarray
    #: Whether an entry is the scale of a hierarchy. The density peaks in such a funnel's neck,
    #: far from its mass, so a climb leaves the entry alone.
    is_held: np.ndarray
    #: Whether an entry may make modes, so that starts differ in it and lines follow it.
    is_searched: np.ndarray
    #: Whether it is one of many effects, which the search leaves at a typical draw.
    is_effect: np.ndarray
    #: The entries that the priors may tie to those, and their covariance in `units`.
    tied: np.ndarray
    ties: np.ndarray

    def of(self, entries: np.ndarray) -> "Spread":
        is_kept = np.isin(self.tied, entries)
        tied, ties = np.searchsorted(entries, self.tied[is_kept]), self.ties[is_kept][:, is_kept]
        return Spread._make([*(x[entries] for x in self[:-2]), tied, ties])

    @property
    def units(self) -> np.ndarray:
        sides = np.array([self.below, self.above])
        return np.maximum(sides.min(axis=0), 1e-3 * sides.max(axis=0))

    def at(self, indices: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the values of some entries that lie so many sds from the centre."""
        sides = np.where(scores < 0, self.below[indices], self.above[indices])
        return self.centre[indices] + scores * sides

    def draws(self, like: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` positions that cover the priors evenly, and are otherwise `like` one."""
        positions, is_varied = np.tile(like, (count, 1)), self.is_searched[self.tied]
        mixing, varied = (
            np.linalg.cholesky(self.ties[is_varied][:, is_varied]),
            self.tied[is_varied],
        )
        normals = norm.ppf(qmc.LatinHypercube(len(varied), seed=rng).random(count))
        positions[:, varied] = self.at(varied, _OVERSPREAD * normals @ mixing.T)
        return positions


def _reach(fall: Callable[[float], float]) -> float:
    """Return the distance at which `fall` passes `_FALL`, or infinity if it never does."""
    is_inside = fall(1.0) < _FALL
    near, ratio = 1.0, _RATIO if is_inside else 1 / _RATIO
    for _ in range(_MOST_STEPS):
        if (fall(near * ratio) < _FALL) != is_inside:
            break
        near *= ratio
    else:
        return math.inf if is_inside else near
    for _ in range(3):
        ratio = math.sqrt(ratio)
        near *= ratio if (fall(near * ratio) < _FALL) == is_inside else 1.0
    return near * math.sqrt(ratio)


def _along(split: SplitDensity, position: np.ndarray, index: int) -> tuple[float, float, float]:
    """Return the centre of the priors along one entry, and their reach down and up."""
    moved = position.copy()

    def logp(value: float) -> float:
        moved[index] = value
        return priors_at(split, moved).logp

    def reaches(centre: float) -> tuple[float, float]:
        top = logp(centre)
        return _reach(lambda x: top - logp(centre - x)), _reach(lambda x: top - logp(centre + x))

    centre = position[index]
    down, up = reaches(centre)
    for _ in range(_MOST_STEPS):
        # From far out in a tail, the far side lies beyond the bulk.
        middle = centre + (up - down) / 2
        if not logp(middle) > logp(centre) + 1:
            break
        centre, (down, up) = middle, reaches(middle)
    return centre, down, up


def _bend(split: SplitDensity, position: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the Hessian of minus the log priors, times `step`."""
    behind, ahead = (priors_at(split, position + x * step) for x in (-0.01, 0.01))
    return behind.gradient_less(ahead) / 0.02


def _sets_a_width(split: SplitDensity, centre: np.ndarray, units: np.ndarray, index: int) -> bool:
    shift = np.where(np.arange(len(units)) == index, units, 0.0)
    others = (units - shift) * np.cos(2.4 * np.arange(len(units)))
    low, high = (others @ _bend(split, centre + x * shift, others) for x in (-1, 1))
    return not math.isclose(low, high, rel_tol=1e-3)


def _is_linear(split: SplitDensity, centre: np.ndarray, step: np.ndarray) -> bool:
    """Say whether the residuals change in proportion along `step`."""
    low, middle, high = (
        np.concatenate([x.residual for x in split.values(centre + times * step)[1]])
        for times in (-1, 0, 1)
    )
    return bool(np.abs(low - 2 * middle + high).max() <= 1e-4 * np.abs(high - low).max())


def _coefficients(split: SplitDensity, centre: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Mark the vectors that reach no covariance, and any mean only linearly."""
    roles, n = split.roles, len(centre)
    is_marked, pattern = ~np.isin(np.arange(n), roles.covariance), np.cos(2.4 * np.arange(n))
    for name in set(roles.names):
        is_own = np.equal(roles.names, name)
        place, step = centre + 0.5 * units * pattern[::-1], is_own * units * pattern
        is_marked[is_own] &= is_own.sum() > 1 and _is_linear(split, place, step)
    return is_marked


def _bulk(split: SplitDensity, start: np.ndarray, like: np.ndarray) -> Spread:
    """Measure the priors along each entry, or take the result for the one that it is `like`."""
    measured = {index: _along(split, start, index) for index in set(like.tolist())}
    centre, down, up = np.transpose([measured[index] for index in like])
    is_proper, none = np.isfinite(down + up), np.zeros(len(like), bool)
    below, above = (np.where(is_proper, x / 2, np.minimum(x / 2, 1.0)) for x in (down, up))
    centre = np.where(like == np.arange(len(like)), centre, start)
    return Spread(centre, below, above, is_proper, none, none, none, np.empty(0), np.eye(0))


def prior_spread(split: SplitDensity, start: np.ndarray) -> Spread:
    n, roles = len(start), split.roles
    _, firsts, variable, sizes = np.unique(roles.names, True, True, True)
    rough = _bulk(split, start, firsts[variable])
    is_coefficient = _coefficients(split, rough.centre, rough.units)
    is_long = sizes[variable] > min(_LONG_VECTOR, roles.n_rows / 8 or math.inf)
    is_effect = is_coefficient & is_long & roles.has_many_effects
    if (count := n - is_effect.sum()) > _MOST_DENSE:
        name = Counter(np.array(roles.names)[~is_effect]).most_common(1)[0][0]
        raise ValueError(
            f"The model has {count:,} parameters beside any linear effects in its means, most of "
            f"them in '{name}', and warm-up takes at most {_MOST_DENSE:,}. Let groups of points "
            "share a parameter, or write it as a function of X with fewer coefficients."
        )
    spread = _bulk(split, start, np.where(is_effect, firsts[variable], np.arange(n)))
    units, is_held = spread.units, np.zeros(n, bool)
    of_priors = np.setdiff1d(np.flatnonzero(~is_effect), [*roles.covariance, *roles.mean])
    is_held[of_priors] = [_sets_a_width(split, start, units, index) for index in of_priors]
    spread.centre[is_held] = start[is_held]
    # A hyperparameter that the priors tie to a location of their own must vary with it.
    tied = np.flatnonzero(is_searched := ~is_coefficient & ~is_held)
    steps = units[tied, None] * (np.arange(n) == tied[:, None])
    bends = (
        np.reshape([_bend(split, start, x)[tied] for x in steps], (len(tied),) * 2) * units[tied]
    )
    sizes = np.sqrt(np.maximum(bends.diagonal(), 1e-3))
    precision = (bends + bends.T) / (2 * np.outer(sizes, sizes))
    np.fill_diagonal(precision, 1.0)
    values, vectors = np.linalg.eigh(precision)
    ties = (vectors / np.maximum(np.abs(values), 1e-4)) @ vectors.T
    return Spread(*spread[:4], is_held, is_searched, is_effect, tied, ties)
