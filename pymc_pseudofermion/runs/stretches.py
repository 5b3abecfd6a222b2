"""A chain runs in short stretches, each from nothing but the state at the end of the last.

So any process can run any stretch, and a lost one is simply run again. Where the stretches end
depends on the clock, and changes no draw.
"""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.density import ModelDensity
from ..model.fingerprints import NAMES as FINGERPRINTS
from ..model.fingerprints import NOT_TAKEN
from ..sampler.chain import STATS, Chain
from ..sampler.options import Options
from .chain_state import Tree, capture, restore

#: What is kept of each iteration.
RECORDED = {**STATS, **dict.fromkeys(FINGERPRINTS, np.float64)}


@dataclass(frozen=True, eq=False)
class Bookmark:
    """Where a chain is. `rng` is its bit generator's state, and `state` is None at the start."""

    iterations: int
    position: np.ndarray
    rng: Tree
    state: Tree | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """A chain's iterations up to `end`, or the last few of them.

    `positions` has shape (iterations, n). `messages` are for the user now, and `summary` is for
    the user if the chain stops here.
    """

    end: Bookmark
    positions: np.ndarray
    stats: dict[str, np.ndarray]
    messages: list[str] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)

    @classmethod
    def empty(cls, position: np.ndarray, rng: Tree) -> "Record":
        stats = {name: np.empty(0, dtype) for name, dtype in RECORDED.items()}
        return cls(Bookmark(0, position, rng), np.empty((0, len(position))), stats)

    def followed_by(self, more: "Record") -> "Record":
        positions = np.concatenate([self.positions, more.positions])
        stats = {name: np.concatenate([self.stats[name], more.stats[name]]) for name in RECORDED}
        return Record(more.end, positions, stats, self.messages + more.messages, more.summary)


@dataclass(frozen=True, eq=False)
class Job:
    """What all chains of a run share. `point` is any PyMC point of the model."""

    target: ModelDensity
    options: Options
    point: dict[str, Any]
    tune: int
    draws: int

    @property
    def seconds(self) -> float:
        """The length of a stretch, beside which it is cheap to send a state of size O(N)."""
        return 1 + sum(self.target.sizes) / 20_000

    def run(self, start: Bookmark, threads: int) -> Record:
        """Make at least one iteration. A stretch also ends where tuning does."""
        deadline = time.monotonic() + self.seconds
        generator = getattr(np.random, start.rng["bit_generator"])()
        generator.state = start.rng
        chain = Chain(self.target, self.options, np.random.Generator(generator), self.tune)
        if start.state is not None:
            restore(chain, start.state)
        is_tuning = start.iterations < self.tune
        if not is_tuning:
            chain.stop_tuning()
        position, positions, rows = start.position, [], []
        self.target.read(self.point)
        for _ in range(start.iterations, self.tune + (0 if is_tuning else self.draws)):
            position, stats = chain.advance(position, threads)
            positions.append(position)
            rows.append(stats | NOT_TAKEN)
            if time.monotonic() > deadline:
                break
        # In tuning, the last iteration's are enough to check a checkpoint by.
        for index in range(len(rows) - 1 if is_tuning else 0, len(rows)):
            rows[index] |= self.target.fingerprints(self.point_at(positions[index]))
        return Record(
            Bookmark(start.iterations + len(rows), position, generator.state, capture(chain)),
            np.array(positions),
            {
                name: np.array([row[name] for row in rows], dtype)
                for name, dtype in RECORDED.items()
            },
            chain.take_messages(),
            chain.summary(),
        )

    def point_at(self, position: np.ndarray) -> dict[str, Any]:
        return self.target.write(self.point, position)
