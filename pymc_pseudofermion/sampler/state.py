"""All that a chain's moves remember from one iteration to the next, but for its generator."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..gp.density import Evaluation, Place
from ..gp.region import Region
from ..gp.remainder import Remainder
from ..gp.surrogate import Guide
from ..linalg.nystrom import NystromSketch
from ..runtime.unsaved import Unsaved
from ..systems import System
from .emulator.density import Emulator
from .jumps import Jumps
from .modes import Labels, Modes

# So a step suits places that are up to 64 times as narrow as usual.
_HALVINGS = 6


class Fitted(NamedTuple):
    """The emulator of the mode with these labels, and the step size on it."""

    labels: Labels
    emulator: Emulator
    step_size: float


@dataclass(frozen=True, eq=False)
class Tuning:
    """What warm-up chooses. It stays the same once tuning ends."""

    proposal: str
    guide: Guide
    modes: Modes
    step_size: float
    emulators: tuple[Fitted, ...] = ()
    jumps: Jumps = field(default_factory=Jumps)
    #: Whether the density changes in steps, across which no step size is small enough.
    has_steps: bool = False
    #: The exact accept steps in one draw, and the transitions on the emulator before each.
    n_tries: int = 1
    n_transitions: int = 1
    #: The least share of tries that move on the surrogate although there is an emulator.
    surrogate_share: float = 0.0
    #: The share of tries on the emulator that swing to its far side, in place of NUTS.
    swing_share: float = 0.0
    #: Where the search found the chief mode. It is the same for all chains that share a search.
    region: Region | None = None

    @property
    def scale(self) -> np.ndarray:
        """The chief mode's. The inverse mass matrix is ``scale @ scale.T``."""
        return self.modes.chief.scale

    @property
    def halvings(self) -> int:
        return 0 if self.has_steps else _HALVINGS

    def emulator_of(self, labels: Labels) -> Fitted | None:
        return next((fitted for fitted in self.emulators if fitted.labels == labels), None)


@dataclass(frozen=True, eq=False)
class Cache:
    """What moves have computed at one place and with one guide, which `key` names."""

    key: str = ""
    surrogate: Evaluation | None = None
    remainder: Remainder | None = None


class Sketches(NamedTuple):
    """Each GP's Nyström sketch, which serves at any θ, and the iterations that have used one."""

    of_gps: tuple[NystromSketch, ...] = ()
    uses: int = 0


@dataclass(frozen=True, eq=False)
class ChainState:
    """A chain between two moves.

    A state at another place, or with another guide, begins with an empty cache, however it was
    made. So no move can use a number that another move has outdated.
    """

    place: Place
    #: Where the backends were chosen, so that any process can choose the same.
    planned_at: Place
    tuning: Tuning
    cache: Cache = field(default_factory=Cache)
    sketches: Sketches = field(default_factory=Sketches)
    #: Each GP's system where the last move left θ. One serves for as long as its numbers hold.
    systems: Unsaved[System] = field(default_factory=Unsaved)

    def __post_init__(self) -> None:
        if self.cache.key != (key := self.place.digest + self.tuning.guide.digest):
            object.__setattr__(self, "cache", Cache(key))

    @property
    def position(self) -> np.ndarray:
        return self.place.position

    @property
    def mode(self) -> int:
        """The number of the peak that the chain is at."""
        return self.tuning.modes.peak_of(self.position)

    def moved_to(self, position: np.ndarray) -> "ChainState":
        return replace(self, place=Place(position, self.place.others))

    def remembering(
        self, *, surrogate: Evaluation | None = None, remainder: Remainder | None = None
    ) -> "ChainState":
        """Return this state with these further entries in its cache."""
        key, old = self.cache.key, self.cache
        return replace(
            self, cache=Cache(key, surrogate or old.surrogate, remainder or old.remainder)
        )

    def holding(self, systems: Sequence[System]) -> "ChainState":
        return replace(self, systems=Unsaved(systems))
