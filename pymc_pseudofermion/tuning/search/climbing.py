"""Climbing to a peak, and measuring its width. Every length comes from the priors or the data."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from ...gp.cells import whitening_of
from ...gp.density import Density, Evaluation, marginal_scale
from .sections import Section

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

    def distance(self, position: np.ndarray) -> float:
        """Return that of a position, in sds."""
        return float(np.linalg.norm(self._whitening @ (position - self.position)))

    def covers(self, other: "Evaluation | Peak", distance: float = SAME_PEAK) -> bool:
        return other.logp < self.logp + 0.5 and self.distance(other.position) < distance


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


def with_fitted_mean(section: Section, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the mean's parameters by Gauss-Newton, with one factor. May raise `SolveError`.

    Also returns a scale to climb on with, shape (n, n).
    """
    spread, indices = section.part.spread, section.mean
    scale = np.diag(spread.units)
    if not len(indices):
        return position, scale
    conditional = section.given(whiteners := section.whiteners(position))
    here, steps = conditional(position), _STEP * scale[indices]
    for _ in range(4):
        places = (section.position(here.position + step) for step in [0 * position, *steps])
        residuals = [[x.residual for x in section.surrogate.density.inputs(at)] for at in places]
        # In the priors' units. A flat prior gets the least precision that keeps a solution.
        curvature = np.diag(spread.is_proper[indices] + 1e-30)
        for gp, whitener in whiteners.items():
            first, *others = (x[gp] for x in residuals)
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


def peak_at(section: Section, here: Evaluation, guesses: np.ndarray) -> Peak:
    """Return the Laplace approximation, also where the density slopes, or is flat or convex."""
    n, indices, spread = len(here.position), section.covariance, section.part.spread
    others, hessian = np.setdiff1d(np.arange(n), indices), np.zeros((n, n))
    if len(others):
        conditional = section.given(section.whiteners(here.position))
        base = conditional(here.position)
        hessian[others] = [_column(conditional, base, index, guesses[index]) for index in others]
    for index in indices:
        hessian[index] = _column(section, here, index, guesses[index])
    hessian[np.ix_(others, indices)] = hessian[np.ix_(indices, others)].T
    is_free = ~spread.is_held
    hessian = (hessian + hessian.T) / 2 * (np.outer(is_free, is_free) | np.eye(n, dtype=bool))
    limits = np.where(spread.is_proper, _WIDEST * np.maximum(spread.below, spread.above), np.inf)
    limits = np.minimum(limits, _LONGEST / np.sqrt(np.abs(hessian.diagonal())))
    limits = np.where(np.isfinite(limits), limits, spread.units)
    values, vectors = np.linalg.eigh(hessian * np.outer(limits, limits))
    # An exponential tail has no curvature, and is as wide as one over its slope.
    slopes = (here.gradient * is_free * limits) @ vectors
    root = limits[:, None] * vectors / np.sqrt(np.maximum(np.abs(values) + slopes**2, 1.0))
    return Peak(here.position, here.logp, marginal_scale(root, np.arange(n)))


def cross_sections(scale: np.ndarray) -> np.ndarray:
    """Return each entry's sd while the others are fixed."""
    return 1 / np.linalg.norm(np.linalg.inv(scale), axis=0)


def ascend(
    section: Section,
    position: np.ndarray,
    scale: np.ndarray | None,
    known: Sequence[Peak],
) -> Peak | None:
    """Return the peak above `position`, unless it is `known`.

    `scale` is a guess of the peak's. May raise `SolveError`.
    """

    def is_known(here: Evaluation) -> bool:
        return any(peak.covers(here, SAME_PEAK / 2) for peak in known)

    if scale is None:
        position, scale = with_fitted_mean(section, position)
    here, peak = section(position), None
    budget, is_free = 40 + 5 * len(section.covariance), ~section.part.spread.is_held
    for _ in range(4):
        if not math.isfinite(here.logp):
            break
        here = climb(section, here, scale[:, is_free], budget, is_known) if is_free.any() else here
        if is_known(here):
            return None
        peak = peak_at(section, here, cross_sections(scale))
        scale = peak.scale
        if np.linalg.norm(here.gradient @ scale[:, is_free]) < 0.5:
            break
    return peak
