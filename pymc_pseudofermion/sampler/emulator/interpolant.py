"""A function through given values and gradients, which stays tame far from them.

It is a concave quadratic plus a Matérn 5/2 interpolant of what that leaves. Far out the quadratic
falls only linearly and all else levels off, so the tails are heavy and no well is deep.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_sylvester

from ...runtime.machine_code import cached_jit

# In posterior sds and in nats: how far a limited quantity can go beyond its limit.
_SLACK = 3.0
# A wall that lies deeper than this below the quadratic is flattened, or the fit would ring.
_DEEPEST = 6.0
# The interpolant's length scale, in posterior sds for each root of a dimension.
_LENGTH = 8.0
# The share of each variance that counts as noise.
_NUGGET = 1e-9
#: The most values and slopes that are interpolated: 290 MB and two seconds.
MOST_CONDITIONS = 6000

compiled = cached_jit(fastmath={"contract", "reassoc"})


class Interpolant(NamedTuple):
    """A function of d coordinates in which the posterior is about standard normal."""

    level: float
    slope: np.ndarray
    #: Minus the quadratic's curvature, positive semidefinite.
    bowl: np.ndarray
    #: The data lie within this distance of zero.
    radius: float
    #: Maps coordinates to those in which the interpolant is isotropic, and `nodes` lie.
    metric: np.ndarray
    nodes: np.ndarray
    #: For each node, the weight of its value and then those of its gradient.
    weights: np.ndarray
    #: The most that the data lie above the quadratic.
    highest: float

    @classmethod
    def zero(cls, d: int, radius: float) -> "Interpolant":
        square, nodes, weights = np.zeros((d, d)), np.zeros((0, d)), np.zeros((0, d + 1))
        return cls(0.0, np.zeros(d), square, radius, square, nodes, weights, 0.0)


@compiled
def _limited(x: float, limit: float) -> tuple[float, float]:
    """Return x up to `limit`, and beyond it a smooth value that levels off; and the slope."""
    if x <= limit:
        return x, 1.0
    bend = math.tanh((x - limit) / _SLACK)
    return limit + _SLACK * bend, 1 - bend * bend


@compiled
def drawn_in(u: np.ndarray, radius: float) -> tuple[float, float]:
    """Return g and h, where ``v = g u`` stays near the ball and ``dv = g du + h u uᵀ du``."""
    norm = 0.0
    for x in u:
        norm += x * x
    norm = math.sqrt(norm)
    if norm <= radius:
        return 1.0, 0.0
    limited, slope = _limited(norm, radius)
    return limited / norm, (slope - limited / norm) / norm**2


@compiled
def _sum_over_nodes(
    nodes: np.ndarray, weights: np.ndarray, z: np.ndarray, slope: np.ndarray
) -> float:
    total = 0.0
    for i in range(len(nodes)):
        square, along = 0.0, 0.0
        for j in range(len(z)):
            square += (z[j] - nodes[i, j]) ** 2
            along += (z[j] - nodes[i, j]) * weights[i, j + 1]
        s = math.sqrt(square)
        decay = math.exp(-s) / 3
        total += decay * (weights[i, 0] * (3 + 3 * s + square) + (1 + s) * along)
        radial = decay * (weights[i, 0] * (1 + s) + along)
        for j in range(len(z)):
            slope[j] += decay * (1 + s) * weights[i, j + 1] - radial * (z[j] - nodes[i, j])
    return total


@compiled
def _evaluate(
    level: float,
    slope: np.ndarray,
    bowl: np.ndarray,
    radius: float,
    metric: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    highest: float,
    u: np.ndarray,
    out: np.ndarray,
) -> float:
    d = len(u)
    g, h = drawn_in(u, radius)
    z, by_z, pull = np.zeros(d), np.zeros(d), np.zeros(d)
    rise, steepness, depth = 0.0, 0.0, 0.0
    for i in range(d):
        for j in range(d):
            z[i] += metric[i, j] * g * u[j]
            pull[i] += bowl[i, j] * u[j]
        rise += slope[i] * u[i]
        steepness += slope[i] ** 2
        depth += pull[i] * u[i]
    rest, by_rest = _limited(_sum_over_nodes(nodes, weights, z, by_z), highest)
    rise, by_rise = _limited(rise, radius * math.sqrt(steepness))
    along = 0.0
    for i in range(d):
        out[i] = 0.0
        for j in range(d):
            out[i] += by_rest * by_z[j] * metric[j, i]
        along += out[i] * u[i]
    # Beyond the data the bowl becomes a cone.
    eased = min(1.0, radius / math.sqrt(depth)) if depth > 0 else 1.0
    for i in range(d):
        out[i] = g * out[i] + h * along * u[i] + by_rise * slope[i] - eased * pull[i]
    return level + rise + rest - depth * eased * (1 - eased / 2)


def interpolate(interpolant: Interpolant, u: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the value and the gradient at u, shape (d,)."""
    gradient = np.empty(len(u))
    return _evaluate(*interpolant, u, gradient), gradient


def _quadratic(points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope and the bowl that fit the gradients, with little heed to outliers."""
    d = points.shape[1]
    weights = 1 / (1 + (gradients - np.median(gradients, axis=0)) ** 2 @ np.ones(d) / (4 * d))
    for _ in range(4):
        centre, mean = (np.average(x, axis=0, weights=weights) for x in (points, gradients))
        weighted = weights / weights.mean() * (points - centre).T
        spread = weighted @ (points - centre) + 1e-6 * np.eye(d)
        cross = weighted @ (gradients - mean)
        values, vectors = np.linalg.eigh(-solve_sylvester(spread, spread, cross + cross.T))
        bowl = (vectors * np.maximum(values, 0)) @ vectors.T
        slope = mean + bowl @ centre
        misses = ((gradients - slope + points @ bowl) ** 2).sum(axis=1)
        weights = 1 / (1 + misses / (2 * np.median(misses) + 1e-12))
    return slope, bowl


def _metric(slopes: np.ndarray) -> np.ndarray:
    """Shorten the length scale in the directions in which the gradients vary most."""
    d, sizes = slopes.shape[1], (slopes**2).sum(axis=1)
    evened = slopes / np.sqrt(sizes + np.median(sizes) + 1e-300)[:, None]
    values, vectors = np.linalg.eigh(evened.T @ evened)
    stretch = (values / (values.mean() + 1e-300) + 0.05) ** 0.5
    return (vectors * stretch).T * math.sqrt(5 / d) / _LENGTH


def _weights(nodes: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Solve for the weights that give `data`: each node's value and then its gradient."""
    count, d = nodes.shape
    matrix = np.empty((count, d + 1, count, d + 1))
    for rows, node in zip(matrix, nodes, strict=True):
        offsets = node - nodes
        s = np.sqrt((offsets**2).sum(axis=1))
        decay = np.exp(-s) / 3
        rows[0, :, 0] = decay * (3 + 3 * s + s * s)
        rows[0, :, 1:] = (decay * (1 + s))[:, None] * offsets
        rows[1:, :, 0] = -rows[0, :, 1:].T
        np.multiply((-decay * offsets.T)[:, :, None], offsets, out=rows[1:, :, 1:])
        np.einsum("ini->in", rows[1:, :, 1:])[:] += decay * (1 + s)
    square = matrix.reshape(data.size, -1)
    np.einsum("ii->i", square)[:] *= 1 + _NUGGET
    factor = cho_factor(square.T, overwrite_a=True, check_finite=False)
    return cho_solve(factor, data.ravel(), check_finite=False).reshape(data.shape)


def are_dense(logps: np.ndarray, d: int) -> np.ndarray:
    """Say which points lie on no wall. A round in a false well would outvote them in any fit."""
    return logps >= min(logps.max() - d - 2 * _DEEPEST, np.sort(logps)[::-1][: d + 2][-1])


def _flatten_walls(data: np.ndarray, heights: np.ndarray) -> None:
    """Limit how far `data` lie below the quadratic, whose posterior is `heights` above usual."""
    # Where the quadratic promises more than is usual, a wall must take that back as well.
    depths = _DEEPEST + np.maximum(heights, 0)
    excess = np.maximum(-data[:, 0] - depths, 0) / _DEEPEST
    data[:, 0] = np.maximum(data[:, 0], -depths) - _DEEPEST * excess / (1 + excess)
    data[:, 1:] /= ((1 + excess) ** 2)[:, None]


def fit_interpolant(
    points: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    radius: float,
    others: np.ndarray | float = 0.0,
) -> Interpolant:
    """Fit to `points` and `gradients` of shape (count, d), which lie within `radius` of zero.

    The log posteriors there are `values` plus `others`.
    """
    d = points.shape[1]
    if not d:
        return Interpolant.zero(d, radius)._replace(level=float(values[0]))
    is_dense = are_dense(values + others, d)
    slope, bowl = _quadratic(points[is_dense], gradients[is_dense])
    trend = Interpolant.zero(d, radius)._replace(slope=slope, bowl=np.ascontiguousarray(bowl))
    data = np.column_stack([values, gradients]) - [np.hstack(interpolate(trend, u)) for u in points]
    level, heights = float(np.median(data[is_dense, 0])), values - data[:, 0] + others
    data[:, 0] -= level
    _flatten_walls(data, heights - np.median(heights[is_dense]))
    # The quadratic has heard all points, and the latest are the most typical.
    points, data = (x[-max(1, MOST_CONDITIONS // (d + 1)) :] for x in (points, data))
    metric = np.ascontiguousarray(_metric(data[:, 1:]))
    nodes = np.ascontiguousarray(points @ metric.T)
    data[:, 1:] = np.linalg.solve(metric.T, data[:, 1:].T).T
    weights, highest = _weights(nodes, data), float(data[:, 0].max())
    return trend._replace(level=level, metric=metric, nodes=nodes, weights=weights, highest=highest)
