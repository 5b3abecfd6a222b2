"""Climbing to a peak, and measuring its width. Every length comes from the priors or the data."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from ...gp.cells import whitening_of
from ...gp.density import Density, Evaluation, marginal_scale
from ...gp.surrogate import Surrogate, whitened_action
from .priors import Spread

# Differences take steps of this many sds.
_STEP = 1e-3
# A peak is taken to be at most so many times as wide as the priors, and as its own cross-section.
_WIDEST, _LONGEST = 2.0, 2000.0
#: A place within this many sds of a higher peak belongs to that peak.
SAME_PEAK = 3.0


@dataclass(frozen=True, eq=False)
class Peak:
    """A position, its log density, and the Cholesky factor of the Laplace covariance there."""

    position: np.ndarray
    logp: float
    scale: np.ndarray
    #: Whether it is no top, but a part of another peak's arm.
    is_arm: bool = False

    @cached_property
    def log_mass(self) -> float:
        return self.logp + float(np.log(self.scale.diagonal()).sum())

    @cached_property
    def _whitening(self) -> np.ndarray:
        return whitening_of(self.scale)

    def covers(self, other: "Evaluation | Peak", distance: float = SAME_PEAK) -> bool:
        offset = self._whitening @ (other.position - self.position)
        return bool(offset @ offset < distance**2 and other.logp < self.logp + 0.5)


class _Stop(Exception):
    """Ends L-BFGS from within."""


def climb(
    density: Density,
    start: Evaluation,
    scale: np.ndarray,
    budget: int,
    is_done: Callable[[Evaluation], bool],
) -> Evaluation:
    """Return the best point that L-BFGS reaches along the columns of `scale`, shape (n, count)."""
    best, spent = start, 0

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, spent
        if spent == budget or is_done(best):
            raise _Stop
        trial, spent = (
            (density(start.position + scale @ x), spent + 1) if x.any() else (start, spent)
        )
        best = max(best, trial, key=lambda known: known.logp)
        if not math.isfinite(trial.logp):
            # The line search backs off from a finite wall, but gives up at an infinite one.
            return 2 * abs(best.logp - start.logp) + 1e3, np.zeros_like(x)
        return 1 + start.logp - trial.logp, -(trial.gradient @ scale)

    with suppress(_Stop):
        # With a gradient of this size, in sds, nothing is left to gain.
        options = {"gtol": 0.05, "ftol": 1e-6, "maxcor": 30}
        minimize(objective, np.zeros(scale.shape[1]), jac=True, method="L-BFGS-B", options=options)
    return best


def _at_fixed_covariance(surrogate: Surrogate, position: np.ndarray) -> Density:
    """Return the density but for a constant, for moves that leave every covariance as it is."""
    actions = [whitened_action(whitener) for whitener in surrogate.mean_whiteners(position)]
    return partial(surrogate.density.split.given_covariances, actions=actions)


def with_fitted_mean(
    surrogate: Surrogate, position: np.ndarray, spread: Spread
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the mean's parameters by Gauss-Newton, with one factor. May raise `SolveError`.

    Also returns a scale to climb on with, shape (n, n).
    """
    density, scale = surrogate.density, np.diag(spread.units)
    indices, gps = density.split.roles.mean, density.split.roles.gps_with_means
    if not len(indices):
        return position, scale
    surrogate = surrogate.near(position)
    whiteners = surrogate.mean_whiteners(position)
    conditional = _at_fixed_covariance(surrogate, position)
    here, steps = conditional(position), _STEP * scale[indices]
    for _ in range(4):
        inputs = [density.inputs(here.position + step) for step in [0 * position, *steps]]
        # In the priors' units. A flat prior gets the least precision that keeps a solution.
        curvature = np.diag(spread.is_proper[indices] + 1e-30)
        for index, whitener in zip(gps, whiteners, strict=True):
            first, *others = (x[index].residual for x in inputs)
            slopes = whitener.forward(
                np.nan_to_num((np.array(others) - first) / _STEP, posinf=0, neginf=0)
            )
            curvature += slopes @ slopes.T
        curvature += 1e-10 * np.diag(curvature.diagonal())
        root = solve_triangular(
            np.linalg.cholesky(curvature), np.diag(spread.units[indices]), lower=True
        ).T
        scale[np.ix_(indices, indices)] = root
        step = scale[:, indices] @ (here.gradient @ scale[:, indices])
        trials = (conditional(here.position + step / 4**halving) for halving in range(6))
        before, here = here, next((trial for trial in trials if trial.logp > here.logp), here)
        if here.logp < before.logp + 1:
            break
    return here.position, scale


def _column(density: Density, here: Evaluation, index: int, guess: float) -> np.ndarray:
    """Return a column of the Hessian of minus the log density. `guess` is of the entry's sd."""
    for _ in range(5):
        moved = here.position.copy()
        moved[index] += _STEP * guess
        there, step = density(moved), moved[index] - here.position[index]
        column = here.gradient_less(there) / step
        if not (math.isfinite(there.logp) and np.isfinite(column).all()):
            column, guess = np.zeros_like(column), guess * _STEP
        elif abs(column[index]) * guess**2 > 30**2:
            guess = abs(column[index]) ** -0.5
        else:
            break
    return column


def peak_at(surrogate: Surrogate, here: Evaluation, spread: Spread, guesses: np.ndarray) -> Peak:
    """Return the Laplace approximation, also where the density is flat or bends upwards."""
    surrogate = surrogate.near(here.position)
    n, indices = len(here.position), surrogate.density.split.roles.covariance
    others, hessian = np.setdiff1d(np.arange(n), indices), np.zeros((n, n))
    if len(others):
        conditional = _at_fixed_covariance(surrogate, here.position)
        base = conditional(here.position)
        hessian[others] = [_column(conditional, base, index, guesses[index]) for index in others]
    for index in indices:
        hessian[index] = _column(surrogate, here, index, guesses[index])
    hessian[np.ix_(others, indices)] = hessian[np.ix_(indices, others)].T
    is_free = ~spread.is_held
    hessian = (hessian + hessian.T) / 2 * (np.outer(is_free, is_free) | np.eye(n, dtype=bool))
    limits = np.where(spread.is_proper, _WIDEST * np.maximum(spread.below, spread.above), np.inf)
    limits = np.minimum(limits, _LONGEST / np.sqrt(np.abs(hessian.diagonal())))
    limits = np.where(np.isfinite(limits), limits, spread.units)
    values, vectors = np.linalg.eigh(hessian * np.outer(limits, limits))
    root = limits[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1.0))
    return Peak(here.position, here.logp, marginal_scale(root, np.arange(n)))


def cross_sections(scale: np.ndarray) -> np.ndarray:
    """Return each entry's sd while the others are fixed."""
    return 1 / np.linalg.norm(np.linalg.inv(scale), axis=0)


def ascend(
    surrogate: Surrogate,
    position: np.ndarray,
    scale: np.ndarray | None,
    spread: Spread,
    known: Sequence[Peak],
    lowest: float,
) -> Peak | None:
    """Return the peak above `position`, unless it is `known` or lower than `lowest`.

    `scale` is a guess of the peak's. May raise `SolveError`.
    """

    def is_known(here: Evaluation) -> bool:
        return any(peak.covers(here, SAME_PEAK / 2) for peak in known)

    if scale is None:
        position, scale = with_fitted_mean(surrogate, position, spread)
    here, peak = surrogate(position), None
    budget, is_free = 40 + 5 * len(surrogate.density.split.roles.covariance), ~spread.is_held
    for _ in range(4):
        if not math.isfinite(here.logp):
            break
        here = (
            climb(surrogate, here, scale[:, is_free], budget, is_known) if is_free.any() else here
        )
        if here.logp < lowest or is_known(here):
            return None
        peak = peak_at(surrogate, here, spread, cross_sections(scale))
        scale = peak.scale
        if np.linalg.norm(here.gradient @ scale[:, is_free]) < 1:
            break
    return peak
