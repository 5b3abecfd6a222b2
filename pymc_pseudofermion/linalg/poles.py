"""The pole expansion ``x^(-1/2) ≈ Σ_j w_j / (x + s_j)`` of Hale, Higham and Trefethen."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ellipj, ellipkm1


class Poles(NamedTuple):
    """Ascending shifts s, weights w, and the largest relative error on [lower, upper]."""

    shifts: np.ndarray
    weights: np.ndarray
    lower: float
    upper: float
    error: float


def _expansion(lower: float, upper: float, count: int) -> Poles:
    ratio = lower / upper
    period = ellipkm1(ratio)
    nodes = (np.arange(count) + 0.5) * period / count
    # cn loses its digits near the period, so the upper half comes from the lower by x -> mM/x.
    sn, cn, dn, _ = ellipj(nodes[: (count + 1) // 2], 1 - ratio)
    shifts = lower * (sn / cn) ** 2
    weights = 2 * period * math.sqrt(lower) * dn / (math.pi * count * cn**2)
    mirrored = lower * upper / shifts[: count // 2][::-1]
    mirrored_weights = weights[: count // 2][::-1] * mirrored / math.sqrt(lower * upper)
    shifts, weights = np.append(shifts, mirrored), np.append(weights, mirrored_weights)
    grid = np.geomspace(lower, upper, 16 * count)
    error = np.abs(np.sqrt(grid) * (weights / (grid[:, None] + shifts)).sum(axis=1) - 1).max()
    return Poles(shifts, weights, lower, upper, float(error))


@lru_cache(maxsize=8)
def inverse_sqrt_poles(lower: float, upper: float, tol: float, count: int | None = None) -> Poles:
    """Expand on [lower, upper], with `count` poles or else with enough for the error `tol`."""
    upper = max(upper, 2 * lower)
    if count is None:
        rate = 2 * math.pi**2 / (math.log(upper / lower) + 3)
        count = max(1, math.ceil(math.log(5 / max(tol, 1e-15)) / rate))
    return _expansion(lower, upper, count)
