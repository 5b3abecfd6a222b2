"""Which observed values lie at their bounds."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import betainc

from ..bridge.tensors import known_value

# A few roundings of float32, in which instruments and files often hold their readings.
_ROUNDING = 5e-7
# In sds of y. Rounding may have come before a shift, and data far from zero have more digits.
_LEAST_TOLERANCE, _MOST_TOLERANCE = 2e-6, 1e-4
# Within the first of these shares of y's quartile range from a bound, the density of values changes
# by less than the second: across a few values with ties, and across any, which can crowd towards a
# natural limit such as zero.
_OF_TIES, _OF_ANY, _MOST_PILES = (0.25, 5.0), (0.01, 100.0), 3
# A pile is compared with about so many further values, and is none if it is this likely.
_FURTHER, _CHANCE = 10, 1e-5
_MOST_DECIMALS = 8


def sides_of(y: TensorVariable, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
    """Return -1 or 1 at a bound or within rounding of it, 0 between the bounds, and else NaN."""
    sd = y.std(axis=-1, keepdims=True)

    def is_at(bound: TensorVariable) -> TensorVariable:
        tolerance = pt.clip(_ROUNDING * abs(bound), _LEAST_TOLERANCE * sd, _MOST_TOLERANCE * sd)
        return (abs(y - bound) <= tolerance) | pt.eq(y, bound.astype("float32"))

    inside = pt.switch((lower < y) & (y < upper), 0.0, np.nan)
    return pt.switch(is_at(lower), -1.0, pt.switch(is_at(upper), 1.0, inside)).astype("float64")


def _quartile_range(y: np.ndarray) -> float:
    return float(np.ptp(np.quantile(np.unique(y), [0.25, 0.75])))


def _pile(gaps: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the rows that crowd at the smallest of their `gaps` to a bound, beyond any chance."""
    distinct, ties = np.unique(gaps[np.isfinite(gaps)], return_counts=True)
    if len(distinct) < 2:
        return np.empty(0, int)
    # A value that was recorded in steps stands for those up to half a step further.
    step = np.diff(np.unique(y)).min(initial=np.ptp(y))
    edges, counts = distinct + step / 2, ties.cumsum()
    # The far half of the other values may be a long tail, which says nothing about the bound.
    further = np.minimum(np.maximum(counts, _FURTHER), (counts[-1] - counts) // 2 + 1)
    outer = np.searchsorted(counts, counts + further).clip(max=len(ties) - 1)
    ranks = np.arange(1, len(ties) + 1)
    has_ties = (ranks <= _MOST_PILES) & (counts > 2 * ranks)
    near, slopes = np.where(has_ties[:, None], _OF_TIES, _OF_ANY).T
    shares = np.minimum(1.0, slopes * edges / edges[outer])
    # The chance that so many of the values up to `outer` would fall into this share of the range.
    chances = betainc(counts, np.maximum(1, counts[outer] - counts), shares)
    spread = _quartile_range(y)
    is_pile = (chances < _CHANCE) & (counts > 1) & (distinct < near * spread)
    # In data that come in steps, rounding moves a bound by less than one.
    is_pile[:-1] &= (distinct[:-1] < 0.9 * np.diff(distinct)) | (ties[1:] == 1)
    # In any others, ties do not happen by chance.
    if (ties > 1).sum() <= _MOST_PILES and step < _OF_ANY[0] * spread:
        is_pile |= (ties >= _FURTHER / 2) & (distinct < _OF_TIES[0] * spread)
    return np.flatnonzero(gaps <= distinct[is_pile][0]) if is_pile.any() else np.empty(0, int)


def _rounded_bounds(y: np.ndarray, bound: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the rows whose value is their bound with fewer decimals.

    Where other values are at their bounds exactly, and none of these is beyond, that is chance.
    """
    first = int(np.ceil(-np.log10(_OF_TIES[0] * (_quartile_range(y) or 1.0))))
    is_rounded = np.zeros(len(y), bool)
    for decimals in range(first, first + _MOST_DECIMALS):
        rounded = bound.round(decimals)
        is_rounded |= (y == rounded) | (y == rounded.astype("float32"))
    # A bound that has no more decimals than the data lies whole steps away from them.
    steps = np.where(is_rounded, y - bound, 0.0) / np.diff(np.unique(y)).min(initial=np.inf)
    is_rounded &= (np.abs(sides) != 1) & ~np.isclose(steps, steps.round(), 0, 1e-6)
    is_chance = (np.abs(sides) == 1).any() and not np.isnan(sides[is_rounded]).any()
    return np.flatnonzero(is_rounded & (not is_chance))


def checked_sides(y: np.ndarray | None, lower: TensorVariable, upper: TensorVariable) -> np.ndarray:
    """Return `sides_of` the observed values, or refuse those that do not go with their bounds."""
    low, high = (np.asarray(known_value(bound)) for bound in (lower, upper))
    if len(crossed := np.flatnonzero(low >= high)):
        raise ValueError(
            f"`lower` must lie below `upper`, but they are {low[crossed[0]]:g} and "
            f"{high[crossed[0]]:g}. Swap them, or leave out the one that does not apply."
        )
    if y is None:
        return np.zeros(len(low))
    y = np.asarray(y, float)
    sides = np.asarray(known_value(sides_of(pt.constant(y), lower, upper)))
    for name, bound in {"lower": low, "upper": high}.items():
        rows = _rounded_bounds(y, bound, sides)
        if len(rows) or len(rows := _pile(np.where(sides == 0, np.abs(y - bound), np.inf), y)):
            raise ValueError(
                f"{len(rows)} observed values pile up at the edge of `{name}`, such as "
                f"{y[rows[0]]:.10g} beside {bound[rows[0]]:.10g}, as if they were censored and "
                "then rounded. A censored value must equal its bound: round the bounds as the "
                f"values were. If they are not censored, give their rows an infinite `{name}`."
            )
    if len(beyond := np.flatnonzero(np.isnan(sides))):
        raise ValueError(
            f"{len(beyond)} observed values lie beyond their bounds, such as {y[beyond[0]]:g}. "
            "Check that the bounds have y's units, transform and rounding. If so, give each "
            "censored value as its bound: pass `observed=np.clip(y, lower, upper)`."
        )
    if sides.all():
        raise ValueError(
            "Every observed value is at a bound, so nothing shows the scale of the function or of "
            "the noise. Check `lower` and `upper`; for yes-or-no data, use pm.gp.Latent."
        )
    return sides
