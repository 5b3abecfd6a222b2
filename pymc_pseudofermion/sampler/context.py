"""What a move has to work with, beside the chain's state."""

from dataclasses import dataclass, replace

import numpy as np

from ..gp.density import PlannedDensity
from ..gp.region import within
from ..gp.surrogate import Surrogate
from ..linalg.work import Work
from ..runtime.heartbeat import Heartbeat
from .options import Options
from .state import ChainState


@dataclass(frozen=True, eq=False)
class Context:
    """It lives for one iteration, whose counts of work and whose `messages` it collects."""

    density: PlannedDensity
    options: Options
    rng: np.random.Generator
    messages: list[str]
    heartbeat: Heartbeat

    def at(self, state: ChainState) -> "Context":
        """Return the context with the state's values of the other variables, and its region."""
        split = self.density.split.given(state.place.others)
        return replace(
            self, density=within(replace(self.density, split=split), state.tuning.region)
        )

    def counted_apart(self) -> "Context":
        """Return the context whose solves and failures count from zero, and not in this one."""
        return replace(self, density=replace(self.density, work=Work()))

    def surrogate(self, state: ChainState) -> Surrogate:
        return Surrogate(self.density, state.tuning.guide)
