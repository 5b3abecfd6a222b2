"""What warm-up remembers. Checkpoints do not promise it, so it may change freely."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ..sampler.modes import Labels
from ..sampler.state import ChainState, Tuning
from .adaptation import Adapter
from .design import Design


class Phase(Enum):
    """What a tuning iteration does. The values are what the user is told."""

    TILT = "Fitting the surrogate"
    #: One round of one mode's emulator, or at last the tuning of the moves on them all.
    FIT = "Fitting the emulator"
    #: An iteration of the chain itself. Without an emulator, it tunes the moves too.
    CHECK = "Checking the fit by exact moves"
    #: A proposal with exact forces adapts until tuning ends.
    ADAPT = "Tuning the step size"
    IDLE = "Waiting for tuning to end"


@dataclass(frozen=True, eq=False)
class Study:
    """What warm-up knows about the mode with these labels. `draws`, (count, n), are its latest."""

    labels: Labels
    draws: np.ndarray
    #: The search's positions in its tails. A design begins with them.
    tails: np.ndarray
    design: Design | None = None
    #: What its emulator promised at the last test, and whether that is to get another round.
    acceptance: float = 0.0
    is_unfinished: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Warmup:
    """A chain that is being tuned, with the evidence so far."""

    state: ChainState
    phase: Phase
    #: The tuning iterations that are planned, from now.
    remaining: int
    #: For the heavy modes, the heaviest first.
    studies: tuple[Study, ...]
    #: The search's rugged entries.
    rugged: tuple[int, ...]
    may_emulate: bool = True
    #: How often the surrogate has been fitted again.
    remedies: int = 0
    #: The acceptance that ψ's noise and the tilt's misfit allow.
    tilt_acceptance: float = 1.0
    #: Those of the exact moves since the phase began.
    acceptances: tuple[float, ...] = ()
    adapter: Adapter | None = None

    @property
    def tuning(self) -> Tuning:
        return self.state.tuning

    @property
    def is_done(self) -> bool:
        """Whether tuning may end here."""
        return self.phase in (Phase.IDLE, Phase.ADAPT)

    def with_tuning(self, tuning: Tuning | None = None, **changes: object) -> "Warmup":
        tuning = replace(tuning or self.tuning, **changes)  # type: ignore[arg-type]
        return replace(self, state=replace(self.state, tuning=tuning))
