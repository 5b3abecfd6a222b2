"""A chain runs in short stretches, each from nothing but the state at the end of the last.

So any process can run any stretch, and a lost one is simply run again. Where the stretches end
depends on the clock, and changes no draw.
"""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..bridge.aliases import Point
from ..gp.density import Place
from ..gp.surrogate import Guide
from ..model.density import ModelDensity
from ..model.fingerprints import NOT_TAKEN
from ..sampler.chain import Sampler, Searches
from ..sampler.options import Options
from ..sampler.reports import summary
from ..sampler.state import ChainState
from .records import Bookmark, Draws, Record
from .trees import Tree, from_tree, to_tree


def _generator(state: Tree) -> np.random.Generator:
    bits = getattr(np.random, state["bit_generator"])()
    bits.state = state
    return np.random.Generator(bits)


@dataclass(frozen=True, eq=False)
class Job:
    """What all chains of a run share. `point` is any PyMC point of the model."""

    density: ModelDensity
    options: Options
    point: Point
    tune: int
    draws: int
    searches: Searches

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.density, self.options, self.tune, self.searches)

    @property
    def seconds(self) -> float:
        """The length of a stretch, beside which it is cheap to send a state of size O(N)."""
        return 1 + sum(gp.n_points for gp in self.density.gps) / 20_000

    def run(self, start: Bookmark, threads: int) -> Record:
        """Make at least one iteration. A stretch also ends where tuning does."""
        deadline, rng = time.monotonic() + self.seconds, _generator(start.rng)
        count, is_tuning = start.iterations, start.iterations < self.tune
        before: ChainState | Place = self.density.place_of(start.position)
        if start.state is not None:
            before = self._restored(start.state)
        messages: list[str] = []
        if is_tuning and isinstance(before, ChainState):
            before, messages = self.sampler.resume_tuning(before, rng, self.tune - count, threads)
        positions, rows = [], []
        for _ in range(count, self.tune + (0 if is_tuning else self.draws)):
            state, report = self.sampler.iterate(before, rng, is_tuning, threads)
            before, count, messages = state, count + 1, messages + report.messages
            positions.append(self.density.compiled.flat(state.place))
            rows.append(report.stats)
            if time.monotonic() > deadline:
                break
        if count == self.tune:
            state, last_messages = self.sampler.end_tuning(state, rng, threads)
            messages += last_messages
        end = Bookmark(count, positions[-1], dict(rng.bit_generator.state), to_tree(state))
        return Record(end, (self._draws(positions, rows, is_tuning),), messages, summary(state))

    def _restored(self, tree: Tree) -> ChainState:
        state = from_tree(ChainState, tree)
        # The first releases stored a factor's pattern beside Cholesky too.
        return state.retuned(guide=Guide()) if self.options.determinant == "exact" else state

    def _draws(
        self, positions: list[np.ndarray], rows: list[dict[str, float]], is_tuning: bool
    ) -> Draws:
        # In tuning, the last iteration's fingerprints are enough to check a checkpoint by.
        first, take = len(rows) - 1 if is_tuning else 0, self.density.compiled.fingerprints
        rows = [
            row | (take(self.point_at(position)) if index >= first else NOT_TAKEN)
            for index, (position, row) in enumerate(zip(positions, rows, strict=True))
        ]
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return Draws.from_columns(np.array(positions), columns)

    def point_at(self, position: np.ndarray) -> dict[str, np.ndarray]:
        return self.density.write(self.point, position)
