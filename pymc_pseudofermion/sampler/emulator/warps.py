"""A warp of each hyperparameter, after which the log likelihood is nearly quadratic.

In the log of an amplitude or of a length scale, a likelihood often has a plateau on one side and a
wall on the other. A warp levels off towards the plateau, so an emulator does too.
"""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from ...runtime.machine_code import cached_jit

# Towards the wall, a warp's slope rises from one to about this. More would make NUTS diverge.
_STEEPEST = 2.5
# Towards the plateau it falls to this. A likelihood may only seem to level off.
_FLATTEST = 0.1
# For an sd of each hyperparameter: the prior sd of its warp's rate, and the largest rate.
_USUAL_RATE, _LARGEST_RATE = 0.3, 2.0
_ITERATIONS, _MOST_PRODUCTS = 8, 150


@cached_jit()
def warped(offsets: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the warped offsets, shape (count, d), and the slopes. A zero rate changes nothing."""
    values, slopes = np.empty(offsets.shape), np.empty(offsets.shape)
    for i, j in np.ndindex(offsets.shape):
        # Written to keep its digits as the rate vanishes, and not to overflow.
        exponent = rates[j] * offsets[i, j]
        growth = math.expm1(min(exponent, 30.0))
        rise = math.log1p(growth / _STEEPEST) + max(exponent - 30, 0.0)
        values[i, j] = _STEEPEST * rise / rates[j] if abs(exponent) > 1e-12 else offsets[i, j]
        slopes[i, j] = _STEEPEST * (growth + 1) / (growth + _STEEPEST)
    return _FLATTEST * offsets + (1 - _FLATTEST) * values, _FLATTEST + (1 - _FLATTEST) * slopes


def fit_rates(offsets: np.ndarray, gradients: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the rates with which a quadratic best fits these gradients, shape (count, d).

    `root` is the Cholesky factor of the posterior's covariance. The method is Gauss-Newton, with
    little heed to outliers. Its Jacobian would have count × d³ entries, and is never formed.
    """
    (count, d), sds = offsets.shape, np.linalg.norm(root, axis=1)
    z, slopes, metric = np.ascontiguousarray(offsets / sds), gradients * sds, root / sds[:, None]
    whitening = np.linalg.inv(metric)
    # The unknowns: the quadratic's slope, the rates, and its curvature, in white coordinates.
    known, weights, noise = np.zeros((d + 2, d)), np.ones((count, 1)), 1.0

    def parts(rates: np.ndarray) -> tuple[np.ndarray, ...]:
        t, stretch = warped(z, rates)
        return t, stretch, (known[0] + t @ whitening.T @ known[2:]) @ whitening

    def step(t: np.ndarray, stretch: np.ndarray, inner: np.ndarray) -> np.ndarray:
        d_t, d_stretch = (np.array(warped(z, known[1] + 1e-6)) - [t, stretch]) / 1e-6
        u, bend, heed = t @ whitening.T, whitening.T @ known[2:] @ whitening, np.sqrt(weights)
        # Each rate is scaled to move the misses about as much as any other unknown does.
        sizes = 1 + np.linalg.norm(metric, axis=1) * (heed * d_stretch * inner).std(axis=0)
        prior = math.sqrt(noise) / _USUAL_RATE

        def forward(flat: np.ndarray) -> np.ndarray:
            x = flat.reshape(known.shape)
            rates, change = x[1] / sizes, (x[0] + u @ (x[2:] + x[2:].T) / 2) @ whitening
            change = stretch * (change + d_t * rates @ bend) + d_stretch * rates * inner
            return np.append(heed * change @ metric, prior * rates)

        def backward(flat: np.ndarray) -> np.ndarray:
            pull = heed * flat[:-d].reshape(count, d) @ metric.T
            white = stretch * pull @ whitening.T
            rates = (d_t * (stretch * pull @ bend) + d_stretch * inner * pull).sum(axis=0)
            rates, cross = (rates + prior * flat[-d:]) / sizes, u.T @ white
            return np.vstack([white.sum(axis=0), rates, (cross + cross.T) / 2]).ravel()

        misses = np.append(heed * (slopes - stretch * inner) @ metric, -prior * known[1])
        jacobian = LinearOperator((len(misses), known.size), forward, backward, dtype=float)
        x = lsmr(jacobian, misses, atol=1e-4, btol=1e-4, maxiter=_MOST_PRODUCTS)[0].reshape(-1, d)
        x[1] /= sizes
        return np.asarray(x / max(1.0, np.abs(x[1]).max() / 0.5))

    for _ in range(_ITERATIONS):
        known += step(*parts(known[1]))
        known[1] = known[1].clip(-_LARGEST_RATE, _LARGEST_RATE)
        _, stretch, inner = parts(known[1])
        misses = (((slopes - stretch * inner) @ metric) ** 2).mean(axis=1, keepdims=True)
        noise = float(np.median(misses)) + 1e-12
        weights = 1 / (1 + misses / (2 * noise))
    return np.asarray(known[1] / sds)
