"""Adapting the step size, and a dense mass matrix from windows of draws."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..gp.density import Evaluation
from ..sampler.modes import Block, Labels, Mode, Modes
from ..sampler.state import Tuning
from ..sampler.transitions.hamiltonian import Transition
from .step_size import DualAveraging

_WINDOW_ENDS = (0.03, 0.08, 0.16, 0.35, 0.85)
_SHORTEST_WINDOW = 20

# A mode's former mass counts as so many draws.
_TRUST_IN_MASSES = 50
# The least step size, in posterior sds, and that where the density has steps.
_SMALLEST_STEP, _SMALLEST_ACROSS_STEPS = 1e-20, 0.1


class Window(NamedTuple):
    """Draws, shape (count, n), with their gradients and their modes' labels."""

    positions: np.ndarray
    gradients: np.ndarray
    labels: np.ndarray

    @classmethod
    def empty(cls, modes: Modes) -> "Window":
        none = np.empty((0, len(modes.chief.centre)))
        return cls(none, none, np.empty((0, len(modes.blocks)), int))

    def followed_by(self, draw: Evaluation, labels: Labels) -> "Window":
        if draw.gradient is None:
            return self
        row = draw.position, draw.gradient, labels
        return Window(*(np.concatenate([old, [new]]) for old, new in zip(self, row, strict=True)))


@dataclass(frozen=True, eq=False)
class Adapter:
    """The adaptation of step size and modes, after `count` of its `length` iterations."""

    length: int
    count: int
    averaging: DualAveraging
    window: Window
    #: Whether the draws move between the modes, and so show their masses.
    learns_masses: bool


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


def estimate_scale(draws: np.ndarray, gradients: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Improve `scale`, the Cholesky factor of the inverse mass matrix, from draws, (count, n).

    The estimate is the geometric mean of the draws' covariance and the inverse of the gradients',
    as in nuts-rs. For a Gaussian that is exact after n + 1 draws, even if they have not spread out.
    """
    if scale.ndim == 1:
        sds = np.sqrt(draws.std(axis=0) / gradients.std(axis=0))
        return np.where((sds > 0) & (sds < np.inf), sds, scale)
    count, draws, gradients = len(draws), np.linalg.solve(scale, draws.T), (gradients @ scale).T
    if not (np.ptp(draws, axis=1).all() and np.ptp(gradients, axis=1).all()):
        return scale
    spread = np.sqrt(draws.std(axis=1) / gradients.std(axis=1))[:, None]
    # The ridge leaves the diagonal estimate in directions that the window did not reach.
    ridge = np.eye(len(scale)) * min(1.0, len(scale) / count) ** 2 / 4
    of_draws, of_gradients = (np.cov(x) + ridge for x in (draws / spread, gradients * spread))
    root, inverse_root = _matrix_power(of_gradients, 0.5), _matrix_power(of_gradients, -0.5)
    half = scale @ (spread * inverse_root) @ _matrix_power(root @ of_draws @ root, 0.25)
    triangle = np.linalg.qr(half.T)[1].T
    return triangle * np.sign(triangle.diagonal()) if np.isfinite(triangle).all() else scale


def _learnt(block: Block, window: Window, labels: np.ndarray, learns_masses: bool) -> Block:
    """Fit each of a block's modes to the draws that have its label, if there are enough."""
    modes = list(block.modes)
    for label, mode in enumerate(block.modes):
        draws, gradients = (x[labels == label][:, block.entries] for x in window[:2])
        if len(draws) >= _SHORTEST_WINDOW:
            mode = replace(
                mode, centre=draws.mean(axis=0), scale=estimate_scale(draws, gradients, mode.scale)
            )
        if learns_masses:
            mass = (len(draws) + _TRUST_IN_MASSES * mode.mass) / (len(labels) + _TRUST_IN_MASSES)
            mode = replace(mode, mass=mass)
        modes[label] = mode
    return Block(block.entries, tuple(modes))


def _shrinkage(old: Mode, new: Mode) -> float:
    if old.scale.ndim == 1:
        return float((new.scale / old.scale).min())
    return float(np.linalg.svd(old.whitening @ new.scale, compute_uv=False)[-1])


def new_adapter(
    length: int,
    tuning: Tuning,
    target_accept: float,
    largest: float = math.inf,
    learns_masses: bool = False,
) -> Adapter:
    smallest = _SMALLEST_ACROSS_STEPS if tuning.has_steps else _SMALLEST_STEP
    averaging = DualAveraging(tuning.step_size, target_accept, largest, smallest)
    return Adapter(length, 0, averaging, Window.empty(tuning.modes), learns_masses)


def observe(
    adapter: Adapter, tuning: Tuning, labels: Labels, transition: Transition
) -> tuple[Adapter, Tuning]:
    """Learn from one more transition, which was made in the mode with these labels."""
    averaging, window = adapter.averaging, adapter.window.followed_by(transition.end, labels)
    if transition.n_steps:
        averaging, step_size = averaging.updated(transition.acceptance)
        tuning = replace(tuning, step_size=step_size)
    adapter = replace(adapter, count=adapter.count + 1, averaging=averaging, window=window)
    if adapter.count not in (ends := window_ends(adapter.length)):
        return adapter, tuning
    learns_masses = adapter.learns_masses and adapter.count == ends[-1]
    pairs = zip(tuning.modes.blocks, window.labels.T, strict=True)
    modes = Modes(tuple(_learnt(block, window, x, learns_masses) for block, x in pairs))
    # Keep the step along the direction that limited it, which is the one that shrank most.
    changes = map(_shrinkage, tuning.modes.joint(labels).modes, modes.joint(labels).modes)
    shrinkage, step_size = min(changes), averaging.average
    averaging = averaging.restarted(
        min(step_size / shrinkage, 1.0) if shrinkage < 0.5 else step_size
    )
    adapter = replace(adapter, averaging=averaging, window=Window.empty(modes))
    return adapter, replace(tuning, modes=modes, step_size=averaging.initial)
