"""What warm-up remembers. Checkpoints do not promise it, so it may change freely."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..gp.density import Evaluation
from ..sampler.modes import Mode
from ..sampler.state import ChainState, Tuning
from .design import Design
from .step_size import DualAveraging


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
    #: Whether the draws are kept in one mode's cell.
    is_cut_off: bool = False


class Phase(Enum):
    """What a tuning iteration does. `policy` says which follows which."""

    #: Fit the tilt, by solves.
    TILT = "tilt"
    #: Evaluate one round of draws from the emulator, and fit it to them too.
    FIT = "fit"
    #: Tune the moves on the emulator.
    SETTLE = "settle"
    #: Without an emulator, tune NUTS on the surrogate.
    EXPLORE = "explore"
    #: Make an exact move, and note its acceptance.
    VERIFY = "verify"
    #: Take larger factors.
    ENLARGE = "enlarge"
    #: Give the surrogate up, for Cholesky or else for exact forces.
    FALL_BACK = "fall back"
    #: Tune a proposal with exact forces, until tuning ends.
    ADAPT = "adapt"
    #: Wait for tuning to end.
    IDLE = "idle"


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """All that the choice of the next phase rests on."""

    is_guided: bool
    #: Whether the surrogate differs from the posterior in its dependence on θ.
    needs_tilt: bool
    can_emulate: bool
    can_enlarge: bool
    can_fall_back: bool
    #: Whether the chain also draws a likelihood's latent variables.
    has_latents: bool = False
    #: The fits of the tilt and the enlargements so far.
    tilts: int = 0
    enlargements: int = 0
    #: The acceptances that ψ's noise and the tilt's misfit allow, and that the emulator's allows.
    tilt_acceptance: float = 1.0
    emulator_acceptance: float = 1.0
    #: The squared distance of the last draws from where the tilt was fitted, for each dimension.
    distance_from_tilt: float = 0.0
    #: About what the search and the emulators have cost, in exact accept steps.
    spent: float = 0.0
    #: Whether the last round of fitting or exploring asks for another.
    is_unfinished: bool = False
    #: Those of the exact moves since the tuning last changed.
    acceptances: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Study:
    """What warm-up knows about one mode. `draws`, shape (count, n), are its latest."""

    draws: np.ndarray
    #: Those of the search's that lie in its cell. A design begins with them.
    outposts: np.ndarray
    design: Design | None = None
    #: What the emulator promised at its last test.
    acceptance: float = 0.0
    adapter: Adapter | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Warmup(Evidence):
    """A chain that is being tuned, with the evidence so far."""

    state: ChainState
    phase: Phase
    #: The tuning iterations that are planned, from now.
    remaining: int
    smallest_step: float
    #: One for each of the tuning's modes.
    studies: tuple[Study, ...]
    #: For exact forces.
    adapter: Adapter | None = None

    @property
    def tuning(self) -> Tuning:
        return self.state.tuning

    @property
    def is_done(self) -> bool:
        """Whether tuning may end here."""
        return self.phase in (Phase.IDLE, Phase.ADAPT)

    def with_tuning(self, tuning: Tuning) -> "Warmup":
        return replace(self, state=replace(self.state, tuning=tuning))

    def with_studies(self, results: Sequence[tuple[Mode, Study]]) -> "Warmup":
        """Take these modes, and what is known about each."""
        modes, studies = zip(*results, strict=True)
        return replace(self.with_tuning(self.tuning.with_modes(modes)), studies=studies)
