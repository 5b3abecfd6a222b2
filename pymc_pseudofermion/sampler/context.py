"""What a move has to work with, beside the chain's state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ..gp.density import Place, PlannedDensity
from ..gp.region import Region
from ..gp.surrogate import Surrogate
from ..linalg.solvers import Solving
from ..linalg.work import Work
from ..runtime.heartbeat import Heartbeat
from ..systems import System
from .options import Options
from .state import ChainState


class Latents(Protocol):
    """The variables that a model's likelihoods draw. They are among the `others` of a place."""

    @property
    def own_entries(self) -> Sequence[int]:
        """The entries of a position that `update` moves too."""

    def update(self, context: "Context", state: ChainState) -> ChainState:
        """Move them, and leave the exact posterior invariant. May raise `SolveError`."""

    def start(self, context: "Context", place: Place) -> Place:
        """Give them values from which warm-up can set out."""

    def hardest(self, others: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        """Give them values at which products need as much accuracy as they are likely to."""


@dataclass(frozen=True, eq=False)
class Context:
    """It lives for one iteration, whose counts of work and whose `messages` it collects."""

    density: PlannedDensity
    latents: Latents | None
    options: Options
    rng: np.random.Generator
    messages: list[str]
    heartbeat: Heartbeat
    #: In a search where every covariance is fixed: their systems by Cholesky.
    fixed: Sequence[System] = ()

    @property
    def solving(self) -> Solving:
        return Solving(self.options.accuracy, self.density.work)

    def at(self, state: ChainState) -> "Context":
        """Return the context with the state's values of the other variables, and its region."""
        split = self.density.split.given(state.place.others)
        return replace(self, density=replace(self.density, split=split)).within(state.tuning.region)

    def within(self, region: Region | None) -> "Context":
        """Return the context whose plans expect this region."""
        split = self.density.split
        # Under another step's variables, the same positions would give ever new matrices.
        if region is None or split.roles.has_outside_inputs:
            return self
        split = split.given(self.latents.hardest(split.others)) if self.latents else split
        plans = [
            plan.within(region.digest, partial(region.covariances, split, index))
            for index, plan in enumerate(self.density.plans)
        ]
        return replace(self, density=replace(self.density, plans=plans))

    def counted_apart(self) -> "Context":
        """Return the context whose solves and failures count from zero, and not in this one."""
        return replace(self, density=replace(self.density, work=Work()))

    def surrogate(self, state: ChainState) -> Surrogate:
        return Surrogate(self.density, state.tuning.guide, known=state.systems)
