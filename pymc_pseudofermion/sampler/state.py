"""All that a chain remembers from one iteration to the next, but for its random generator.

Every field of these classes, and of those that they hold, is saved with the chain. Nothing else
is. docs/development.md says what a change to them means for stored checkpoints.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..gp.density import Evaluation, Place
from ..gp.region import Region
from ..gp.remainder import Anchor
from ..gp.surrogate import Guide
from ..linalg.nystrom import NystromSketch
from .modes import Mode, cell_of
from .warmup_state import WarmupState


@dataclass(frozen=True, eq=False)
class Tuning:
    """What warm-up chooses. It stays the same once tuning ends.

    The inverse mass matrix is ``scale @ scale.T``. Where there are `modes`, a guided move takes
    each one's own scale and step size, and these two are those of the first.
    """

    proposal: str
    guide: Guide
    scale: np.ndarray
    step_size: float
    modes: tuple[Mode, ...] = ()
    #: The exact accept steps in one draw, and the transitions on the emulator before each.
    n_tries: int = 1
    n_transitions: int = 1
    #: The share of tries that move on the surrogate although there is an emulator.
    surrogate_share: float = 0.0
    #: The share of tries on the emulator that swing to its far side, in place of NUTS.
    swing_share: float = 0.0
    #: Where the search found the chief mode. It is the same for all chains that share a search.
    region: Region | None = None

    @property
    def is_emulated(self) -> bool:
        return bool(self.modes) and all(mode.emulator for mode in self.modes)

    def with_modes(self, modes: Sequence[Mode]) -> "Tuning":
        return replace(self, modes=tuple(modes), scale=modes[0].scale, step_size=modes[0].step_size)


@dataclass(frozen=True, eq=False)
class Cache:
    """What moves have computed at one place and with one guide, which `key` names."""

    key: str = ""
    surrogate: Evaluation | None = None
    anchor: Anchor | None = None


class Sketches(NamedTuple):
    """Each GP's Nyström sketch, which serves at any θ, and the iterations that have used one."""

    of_gps: tuple[NystromSketch, ...] = ()
    uses: int = 0


@dataclass(frozen=True)
class Totals:
    """The sums behind the sample stats and the last report. All but two begin after tuning."""

    divergences: int = 0
    failed_in_tuning: int = 0
    failed_solves: int = 0
    last_failure: str = ""
    corrections: int = 0
    acceptance_sum: float = 0.0
    delta_sum: float = 0.0
    delta_square_sum: float = 0.0
    #: The draws in a row at the present position, and the most at any.
    stay: int = 0
    longest_stay: int = 0
    #: The draws that lay in another mode than the one before.
    jumps: int = 0
    #: All draws, and those in which a solve failed.
    draws: int = 0
    failed_draws: int = 0

    def with_correction(self, acceptance: float, delta: float) -> "Totals":
        # A failed solve, or no move to correct, leaves no Δ.
        if not math.isfinite(delta):
            return self
        return replace(
            self,
            corrections=self.corrections + 1,
            acceptance_sum=self.acceptance_sum + acceptance,
            delta_sum=self.delta_sum + delta,
            delta_square_sum=self.delta_square_sum + delta * delta,
        )

    def with_draw(self, has_moved: bool, has_jumped: bool, has_failed: bool) -> "Totals":
        stay = 1 if has_moved else self.stay + 1
        return replace(
            self,
            stay=stay,
            longest_stay=max(self.longest_stay, stay),
            jumps=self.jumps + has_jumped,
            draws=self.draws + 1,
            failed_draws=self.failed_draws + has_failed,
        )

    @property
    def spread(self) -> float:
        """The standard deviation of the changes in Δ so far."""
        if self.corrections < 2:
            return math.nan
        squares = self.delta_square_sum - self.delta_sum * self.delta_sum / self.corrections
        return math.sqrt(max(squares, 0.0) / (self.corrections - 1))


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
    totals: Totals = field(default_factory=Totals)
    #: The iterations in a row in which failed solves kept the chain in its place.
    stuck_for: int = 0
    #: None once tuning has ended, or if there is none.
    warmup: WarmupState | None = None

    def __post_init__(self) -> None:
        if self.cache.key != (key := self.place.digest + self.tuning.guide.digest):
            object.__setattr__(self, "cache", Cache(key))

    @property
    def position(self) -> np.ndarray:
        return self.place.position

    @property
    def mode(self) -> int:
        """The index of the mode that the chain is in."""
        return cell_of(self.tuning.modes, self.position)

    def moved_to(self, position: np.ndarray) -> "ChainState":
        return replace(self, place=Place(position, self.place.others))

    def remembering(self, **known: Evaluation | Anchor | None) -> "ChainState":
        """Return this state with these entries in its cache."""
        return replace(self, cache=replace(self.cache, **known))  # type: ignore[arg-type]

    def retuned(self, **choices: object) -> "ChainState":
        """Return this state with these entries in its tuning."""
        return replace(self, tuning=replace(self.tuning, **choices))  # type: ignore[arg-type]
