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
# Within so many sds of a bound, the density of values changes by less than these factors: across a
# few values with ties, and across any, which can crowd towards a natural limit such as zero.
_NEAR, _MOST_PILES, _SLOPE_OF_TIES, _SLOPE = 0.25, 3, 2.0, 20.0
# A pile is compared with at least so many further values, and is none if it is this likely.
_FURTHER, _CHANCE = 10, 1e-5


def sides_of(y: TensorVariable, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
    """Return -1 or 1 at a bound or within rounding of it, 0 between the bounds, and else NaN."""
    sd = y.std(axis=-1, keepdims=True)

    def is_at(bound: TensorVariable) -> TensorVariable:
        tolerance = pt.clip(_ROUNDING * abs(bound), _LEAST_TOLERANCE * sd, _MOST_TOLERANCE * sd)
        return (abs(y - bound) <= tolerance) | pt.eq(y, bound.astype("float32"))

    inside = pt.switch((lower < y) & (y < upper), 0.0, np.nan)
    return pt.switch(is_at(lower), -1.0, pt.switch(is_at(upper), 1.0, inside)).astype("float64")


def _pile(gaps: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the rows that crowd at the smallest of their `gaps` to a bound, beyond any chance."""
    distinct, ties = np.unique(gaps[np.isfinite(gaps)], return_counts=True)
    if len(distinct) < 2:
        return np.empty(0, int)
    # A value that was recorded in steps stands for those up to half a step further.
    edges, counts = distinct + np.diff(np.unique(y)).min(initial=np.ptp(y)) / 2, ties.cumsum()
    outer = np.searchsorted(counts, counts + np.maximum(counts, _FURTHER)).clip(max=len(ties) - 1)
    ranks = np.arange(1, len(ties) + 1)
    slopes = np.where((ranks <= _MOST_PILES) & (counts > 2 * ranks), _SLOPE_OF_TIES, _SLOPE)
    shares = np.minimum(1.0, slopes * edges / edges[outer])
    # The chance that so many of the values up to `outer` would fall into this share of the range.
    chances = betainc(counts, np.maximum(1, counts[outer] - counts), shares)
    is_pile = (chances < _CHANCE) & (counts > 1) & (distinct < _NEAR * y.std())
    return np.flatnonzero(gaps <= distinct[is_pile][0]) if is_pile.any() else np.empty(0, int)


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
    if len(beyond := np.flatnonzero(np.isnan(sides))):
        raise ValueError(
            f"{len(beyond)} observed values lie beyond their bounds, such as {y[beyond[0]]:g}. A "
            "censored value is given as its bound: pass `observed=np.clip(y, lower, upper)`."
        )
    if sides.all():
        raise ValueError(
            "Every observed value is at a bound, so nothing shows the scale of the function or of "
            "the noise. Check `lower` and `upper`; for yes-or-no data, use pm.gp.Latent."
        )
    for name, bound in {"lower": low, "upper": high}.items():
        if len(rows := _pile(np.where(sides == 0, np.abs(y - bound), np.inf), y)):
            raise ValueError(
                f"{len(rows)} observed values pile up just inside `{name}`, such as "
                f"{y[rows[0]]:.10g} beside {bound[rows[0]]:.10g}, as if they were censored and "
                "then rounded. A censored value must equal its bound: give both as the same "
                f"number. If they are not censored, give their rows an infinite `{name}`."
            )
    return sides
