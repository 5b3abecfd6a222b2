"""Warm-up's part of a chain's state. Checkpoints do not promise it, so it may change freely."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..gp.density import Evaluation
from .transitions.step_size import DualAveraging


class Window(NamedTuple):
    """Draws, shape (count, n), with their log densities, and gradients that are NaN if unknown."""

    positions: np.ndarray
    logps: np.ndarray
    gradients: np.ndarray

    @classmethod
    def empty(cls, n: int) -> "Window":
        return cls(np.empty((0, n)), np.empty(0), np.empty((0, n)))

    def followed_by(self, draw: Evaluation) -> "Window":
        gradient = np.full_like(draw.position, np.nan) if draw.gradient is None else draw.gradient
        row = draw.position, draw.logp, gradient
        return Window(*(np.concatenate([old, [new]]) for old, new in zip(self, row, strict=True)))

    def evaluations(self) -> list[Evaluation]:
        return [
            Evaluation(position, float(logp), None if np.isnan(gradient[0]) else gradient)
            for position, logp, gradient in zip(*self, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Adapter:
    """The adaptation of step size and mass matrix, after `count` of its `length` iterations."""

    length: int
    count: int
    averaging: DualAveraging
    window: Window


@dataclass(frozen=True, eq=False)
class WarmupState:
    adapter: Adapter
    #: The tries that an independence move will make once tuning ends.
    n_tries: int
    #: The windows in a row in which independence moves have won.
    n_fits: int
    #: The lengths of the last trajectories, and the acceptance of each correction so far.
    nuts_steps: tuple[int, ...]
    corrections: tuple[float, ...]
