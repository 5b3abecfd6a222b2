"""A chain runs in short stretches, each from nothing but the state at the end of the last.

So any process can run any stretch, and a lost one is simply run again. Where the stretches end
depends on the clock, and changes no draw.
"""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..bridge.aliases import Point
from ..model.chain import Chains, Progress, Start
from ..model.density import ModelDensity
from ..sampler.chain import Sampler
from ..sampler.options import Options
from ..sampler.reports import Totals
from ..sampler.state import ChainState
from ..systems import System
from ..tuning import SHORTEST_ADAPTATION, Searches
from .records import Bookmark, Draws, Record
from .trees import Tree, from_tree, to_tree

_log = logging.getLogger("pymc")


def _totals(draws: Draws, tune: int) -> Totals:
    """Add up a chain's stored iterations. Whether its solves fail too often is judged anew."""
    totals = Totals(failed_in_tuning=int(draws.stats["failed_solves"][:tune].sum()))
    for index in range(tune, len(draws)):
        row, last = draws.stats[index], max(0, index - 1)
        has_moved = not np.array_equal(draws.positions[index], draws.positions[last])
        totals = totals.with_draw(row, has_moved, row["mode"] != draws.stats[last]["mode"])
    return replace(totals, draws=0, failed_draws=0)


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
    #: The systems at the end of this process's last stretch, under its chain's start. Those of
    #: fixed covariances are kept for all chains, or each stretch would build them anew.
    _systems: dict[str, Sequence[System]] = field(default_factory=dict)

    @cached_property
    def _chains(self) -> Chains:
        latents = self.density.compiled.latents(self.point)
        return Chains(Sampler(self.density, latents, self.options), self.searches)

    @property
    def seconds(self) -> float:
        """The length of a stretch, beside which it is cheap to send a state of size O(N)."""
        return 1 + sum(gp.n_points for gp in self.density.gps) / 20_000

    def tuning_again(self, chain: int, record: Record) -> Record:
        """Return the record of a chain that has no `progress`, with one to go on from."""
        count, place = record.end.iterations, self.density.place_of(record.end.position)
        left = max(0, self.tune - count)
        length = max(left, min(self.tune, SHORTEST_ADAPTATION))
        if count < self.tune + self.draws and self.options.adapt:
            _log.warning(
                f"Chain {chain} keeps its {count} iterations, and tunes again outside them, since "
                "its tuning is from another release or is lost. Its further draws are as valid as "
                "those of an unbroken run, and differ from them."
            )
        progress = Progress(
            Start(place, length),
            _totals(record.draws, self.tune),
            unrecorded=length - left,
            last_draw=place if count > self.tune else None,
        )
        return replace(record, end=replace(record.end, progress=to_tree(progress)))

    def _restored(self, start: Bookmark) -> Progress:
        if start.progress is None:
            return Progress(Start(self.density.place_of(start.position), self.tune))
        progress = from_tree(Progress, start.progress)
        systems = self._systems.pop(progress.start.digest, ())
        if len(self.density.roles.covariance):
            self._systems.clear()
        return progress.with_state(progress.state.holding(systems)) if progress.state else progress

    def run(self, start: Bookmark, threads: int) -> Record:
        """Make at least one piece of a chain. A stretch also ends where tuning does."""
        deadline, rng = time.monotonic() + self.seconds, _generator(start.rng)
        progress, count = self._restored(start), start.iterations
        positions, rows, messages = [], [], list[str]()

        def is_tuned() -> bool:
            return count >= self.tune and isinstance(progress.stage, ChainState)

        was_tuned, fingerprints = is_tuned(), self.density.compiled.fingerprints
        while True:
            progress, (stats, more) = self._chains.advance(
                progress, rng, count < self.tune, threads
            )
            assert progress.state is not None
            messages += more
            if stats is not None:
                positions.append(self.density.compiled.flat(progress.state.place))
                taken = fingerprints(self.point_at(positions[-1])) if was_tuned else {}
                rows.append(stats | taken)
                count += 1
            ends_tuning = is_tuned() and not was_tuned
            if ends_tuning or count == self.tune + self.draws or time.monotonic() > deadline:
                break
        self._systems[progress.start.digest] = progress.state.systems
        position, state = positions[-1] if rows else start.position, dict(rng.bit_generator.state)
        taken = fingerprints(self.point_at(position))
        end = Bookmark(count, position, state, taken, to_tree(progress))
        columns = {name: np.array([row[name] for row in rows]) for name in (rows or [{}])[0]}
        draws = Draws.from_columns(np.reshape(positions, (len(rows), len(position))), columns)
        return Record(end, (draws,), messages, progress.summary, ends_tuning)

    def point_at(self, position: np.ndarray) -> dict[str, np.ndarray]:
        return self.density.write(self.point, position)
