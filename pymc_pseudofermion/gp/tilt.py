"""The tilt: a fitted function of θ that moves the surrogate onto the exact posterior."""

from typing import NamedTuple

import numpy as np

from .cells import Cell


def _saturate(standard: np.ndarray) -> tuple[float, float]:
    """Return g and ``g'(|u|) / |u|``, where ``g(|u|) u`` is u near zero and bounded far from it.

    An unbounded tilt could outgrow a prior's tail and make the surrogate improper.
    """
    radius = 7.0 + np.sqrt(len(standard))
    ratio = float(standard @ standard) / radius**2
    power = np.float64(ratio) ** 3
    factor = (1 + power * ratio) ** -0.125
    return factor, -factor * power / (1 + power * ratio) / radius**2


class Tilt(NamedTuple):
    """``level + slope·v + ½ vᵀ curvature v``, where v is ``whitening (θ - centre)``, saturated."""

    centre: np.ndarray
    whitening: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    #: It matters only between modes.
    level: float = 0.0
    #: The log of its mode's mass over its volume, which keeps a light mode out of another's core.
    log_height: float = 0.0

    def distance(self, position: np.ndarray) -> float:
        return float(np.linalg.norm(self.whitening @ (position - self.centre)))

    def claim(self, position: np.ndarray) -> float:
        return Cell(self.centre, self.whitening, self.log_height).claim(position)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient."""
        standard = self.whitening @ (position - self.centre)
        factor, change = _saturate(standard)
        v = factor * standard
        by_v = self.slope + self.curvature @ v
        by_standard = factor * by_v + change * (standard @ by_v) * standard
        return self.level + float(0.5 * (self.slope + by_v) @ v), by_standard @ self.whitening


def _regress(design: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the mean squared leave-one-out error and the coefficients, with a slight ridge."""
    ridge = np.diag([0.0] + [1e-3] * (design.shape[1] - 1))
    solve = np.linalg.solve(design.T @ design + ridge, design.T)
    coefficients = solve @ values
    errors = (values - design @ coefficients) / (1 - np.einsum("ij,ji->i", design, solve))
    return float(np.mean(errors**2)), coefficients


def n_coefficients(n: int, degree: int) -> int:
    return (1, 1 + n, (n + 1) * (n + 2) // 2)[degree]


def fit_tilt(
    positions: np.ndarray, values: np.ndarray, whitening: np.ndarray
) -> tuple[Tilt, float]:
    """Fit `values` at `positions`, shape (count, n), with the degree that predicts best.

    `whitening`, shape (d, n), gives the d coordinates that it depends on.
    Returns the tilt and the variance that it leaves, by cross-validation.
    """
    count, n, centre = len(positions), len(whitening), positions.mean(axis=0)
    v = np.array(
        [standard * _saturate(standard)[0] for standard in (positions - centre) @ whitening.T]
    )
    rows, columns = np.tril_indices(n)
    design = np.column_stack([np.ones(count), v, v[:, rows] * v[:, columns]])
    widths = [n_coefficients(n, degree) for degree in range(3)]
    fits = [_regress(design[:, :w], values) for w in widths if w == 1 or w + 3 <= count]
    variance, fitted = min(fits, key=lambda fit: fit[0])
    coefficients = np.pad(fitted, (0, widths[2] - len(fitted)))
    curvature = np.zeros((n, n))
    curvature[rows, columns] = coefficients[1 + n :]
    eigenvalues, vectors = np.linalg.eigh(curvature + curvature.T)
    # The surrogate's own curvature is about 1 here, and must stay positive.
    curvature = (vectors * np.clip(eigenvalues, -0.4, 2.0)) @ vectors.T
    return Tilt(centre, whitening, coefficients[1 : 1 + n], curvature), variance
