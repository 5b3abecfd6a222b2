"""Finding a start: the surrogate's mode, and the Laplace approximation there."""

import math

import numpy as np
from scipy.optimize import minimize

from ...gp.density import Evaluation
from ...gp.surrogate import Surrogate

# The Hessian costs two gradients for each hyperparameter.
_MOST_FOR_HESSIAN = 300


def jitter(
    surrogate: Surrogate, position: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Move by ``scale @ uniform(-1, 1)``, or by less if the density is not finite there."""
    for attempt in range(8):
        moved = position + scale @ rng.uniform(-1, 1, len(position)) / 2**attempt
        if math.isfinite(surrogate.logp(moved)):
            return moved
    return position


def climb(surrogate: Surrogate, position: np.ndarray) -> Evaluation:
    """Return the best point that L-BFGS reaches from `position`."""
    best = surrogate.evaluate(position)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        trial = best if np.array_equal(x, best.position) else surrogate.evaluate(x.copy())
        if not math.isfinite(trial.logp):
            # The line search backs off from a finite wall, but gives up at an infinite one.
            return -best.logp + abs(best.logp) + 1e3, np.zeros_like(x)
        best = max(best, trial, key=lambda known: known.logp)
        return -trial.logp, -np.asarray(trial.gradient)

    for _ in range(4):
        before = best.logp
        options = {"maxfun": 60 + 2 * len(position), "ftol": 1e-3 / (1 + abs(before)), "maxcor": 30}
        minimize(objective, best.position, jac=True, method="L-BFGS-B", options=options)
        if not best.logp > before + 0.5:
            break
    return best


def laplace_scale(
    surrogate: Surrogate, mode: Evaluation, rng: np.random.Generator
) -> np.ndarray | None:
    """Return the Cholesky factor of the Laplace covariance, or None if it is not to be trusted.

    A centred hierarchy, for one, has its highest density far from where its mass is.
    """
    n = len(mode.position)
    if n > _MOST_FOR_HESSIAN:
        return None
    steps = 1e-4 * np.eye(n)
    ahead, behind = (
        np.array([surrogate.evaluate(mode.position + step).gradient for step in side])
        for side in (steps, -steps)
    )
    hessian = (behind - ahead) / 2e-4
    try:
        scale = np.linalg.cholesky(np.linalg.inv(0.5 * (hessian + hessian.T)))
    except np.linalg.LinAlgError:
        return None
    if not np.sum((np.asarray(mode.gradient) @ scale) ** 2) < 4 * n:
        return None
    draws = mode.position + rng.standard_normal((5, n)) @ scale.T
    fall = mode.logp - np.median([surrogate.logp(draw) for draw in draws])
    return scale if fall < 5 + 2 * n else None


def laplace_draws(
    surrogate: Surrogate, mode: np.ndarray, scale: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count` points of about the Laplace approximation's spread, and then a start.

    The start lies further out, so that chains begin apart.
    """
    return np.array([jitter(surrogate, mode, x * scale, rng) for x in [3**0.5] * count + [3]])
