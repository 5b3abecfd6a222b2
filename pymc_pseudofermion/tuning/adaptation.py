"""Adapting the step size, and a dense mass matrix from windows of draws."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from ..gp.density import Evaluation
from ..sampler.modes import Mode
from ..sampler.state import Tuning
from ..sampler.transitions.hamiltonian import Transition
from .state import Adapter, Window
from .step_size import DualAveraging

_WINDOW_ENDS = (0.03, 0.08, 0.16, 0.35, 0.85)
_SHORTEST_WINDOW = 20

#: Whatever has a scale and a step size.
Tuned = TypeVar("Tuned", Tuning, Mode)


@cache
def window_ends(n_iterations: int) -> tuple[int, ...]:
    """Return the iteration counts at which the mass matrix is estimated anew."""
    ends = [0]
    for share in _WINDOW_ENDS:
        end = min(round(share * n_iterations), n_iterations - 15)
        if end - ends[-1] >= _SHORTEST_WINDOW:
            ends.append(end)
    return tuple(ends[1:])


def _matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T


def estimate_scale(
    window: Sequence[Evaluation], scale: np.ndarray, is_cut_off: bool = False
) -> np.ndarray:
    """Improve `scale`, the Cholesky factor of the inverse mass matrix, from a window's draws.

    The estimate is the geometric mean of the draws' covariance and the inverse of the gradients',
    as in nuts-rs. For a Gaussian that is exact after n + 1 draws, even if they have not spread out.
    A tail that `is_cut_off` from the rest can have a constant gradient, so there its size counts.
    """
    window = [draw for draw in window if draw.gradient is not None]
    if len(window) < _SHORTEST_WINDOW:
        return scale
    draws = np.linalg.solve(scale, np.array([draw.position for draw in window]).T)
    gradients = (np.array([draw.gradient for draw in window]) @ scale).T
    if is_cut_off:
        gradients = np.hstack([gradients, -gradients])
    if not (np.ptp(draws, axis=1).all() and np.ptp(gradients, axis=1).all()):
        return scale
    spread = np.sqrt(draws.std(axis=1) / gradients.std(axis=1))[:, None]
    # The ridge leaves the diagonal estimate in directions that the window did not reach.
    ridge = np.eye(len(scale)) * min(1.0, len(scale) / len(window)) ** 2 / 4
    of_draws, of_gradients = (np.cov(x) + ridge for x in (draws / spread, gradients * spread))
    root, inverse_root = _matrix_power(of_gradients, 0.5), _matrix_power(of_gradients, -0.5)
    half = scale @ (spread * inverse_root) @ _matrix_power(root @ of_draws @ root, 0.25)
    triangle = np.linalg.qr(half.T)[1].T
    return triangle * np.sign(triangle.diagonal()) if np.isfinite(triangle).all() else scale


def new_adapter(
    length: int,
    tuning: Tuning | Mode,
    target_accept: float,
    smallest: float,
    largest: float = math.inf,
) -> Adapter:
    averaging = DualAveraging(tuning.step_size, target_accept, largest, smallest)
    return Adapter(length, 0, averaging, Window.empty(len(tuning.scale)))


def observe(adapter: Adapter, tuned: Tuned, transition: Transition) -> tuple[Adapter, Tuned]:
    """Learn from one more transition."""
    averaging, window = adapter.averaging, adapter.window.followed_by(transition.end)
    if transition.n_steps:
        averaging, step_size = averaging.updated(transition.acceptance)
        tuned = replace(tuned, step_size=step_size)
    adapter = replace(adapter, count=adapter.count + 1, averaging=averaging, window=window)
    if adapter.count not in window_ends(adapter.length):
        return adapter, tuned
    scale = estimate_scale(window.evaluations(), tuned.scale, adapter.is_cut_off)
    # Keep the step along the direction that limited it, which is the one that shrank most.
    shrinkage = np.linalg.svd(np.linalg.solve(tuned.scale, scale), compute_uv=False)[-1]
    step_size = averaging.average
    averaging = averaging.restarted(
        min(step_size / shrinkage, 1.0) if shrinkage < 0.5 else step_size
    )
    adapter = replace(adapter, averaging=averaging, window=Window.empty(len(scale)))
    return adapter, replace(tuned, scale=scale, step_size=averaging.initial)
