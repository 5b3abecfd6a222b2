"""A warp of each hyperparameter, after which the log likelihood is nearly quadratic.

In the log of an amplitude or of a length scale, a likelihood often has a plateau on one side and a
wall on the other. A warp levels off towards the plateau, so an emulator does too.
"""

import math

import numpy as np

from ...runtime.machine_code import cached_jit

# Towards the wall, a warp's slope rises from one to about this. More would make NUTS diverge.
_STEEPEST = 2.5
# Towards the plateau it falls to this. A likelihood may only seem to level off.
_FLATTEST = 0.1
# For an sd of each hyperparameter: the prior sd of its warp's rate, and the largest rate.
_USUAL_RATE, _LARGEST_RATE = 0.3, 2.0
_ITERATIONS = 8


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
    little heed to outliers.
    """
    (count, d), sds = offsets.shape, np.linalg.norm(root, axis=1)
    z, slopes, metric = np.ascontiguousarray(offsets / sds), gradients * sds, root / sds[:, None]
    rows, columns = np.tril_indices(d)
    # The unknowns are the quadratic's slope and curvature, and then the rates.
    units, pairs = np.eye(d), np.arange(len(rows))
    rates, weights, coefficients = np.zeros(d), np.ones(count), np.zeros(d + len(rows))

    def basis(rates: np.ndarray) -> np.ndarray:
        t, stretch = warped(z, rates)
        by_curvature = np.zeros((count, d, len(rows)))
        by_curvature[:, rows, pairs], by_curvature[:, columns, pairs] = t[:, columns], t[:, rows]
        return stretch[..., None] * np.concatenate(
            [np.broadcast_to(units, (count, d, d)), by_curvature], axis=2
        )

    def predicted(rates: np.ndarray) -> np.ndarray:
        (t, stretch), curvature = warped(z, rates), np.zeros((d, d))
        curvature[rows, columns] = curvature[columns, rows] = coefficients[d:]
        return stretch * (coefficients[:d] + t @ curvature)

    noise = 1.0
    for _ in range(_ITERATIONS):
        now = predicted(rates)
        by_rates = np.stack(
            [(predicted(rates + 1e-6 * unit) - now) / 1e-6 for unit in units], axis=2
        )
        scales = np.sqrt(weights)[:, None, None] * metric.T
        jacobian = (scales @ np.concatenate([basis(rates), by_rates], axis=2)).reshape(
            count * d, -1
        )
        normal = jacobian.T @ jacobian
        pull = (scales @ (slopes - now)[..., None]).ravel() @ jacobian
        ridge = np.append(1e-8 * normal.diagonal()[:-d] + 1e-12, np.full(d, noise / _USUAL_RATE**2))
        pull[-d:] -= ridge[-d:] * rates
        step = np.linalg.solve(normal + np.diag(ridge), pull)
        step /= max(1.0, np.abs(step[-d:]).max() / 0.5)
        coefficients, rates = (
            coefficients + step[:-d],
            np.clip(rates + step[-d:], -_LARGEST_RATE, _LARGEST_RATE),
        )
        misses = (((slopes - predicted(rates)) @ metric) ** 2).mean(axis=1)
        noise = float(np.median(misses)) + 1e-12
        weights = 1 / (1 + misses / (2 * noise))
    return rates / sds
