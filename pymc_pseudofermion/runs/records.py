"""A chain's draws so far, and the place to go on from."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..gp.density import SplitDensity
from ..model.fingerprints import NAMES as FINGERPRINTS
from ..sampler.reports import STATS
from .trees import Tree

#: What is kept of each iteration.
RECORDED = np.dtype([*STATS.items(), *((name, np.float64) for name in FINGERPRINTS)])


@dataclass(frozen=True, eq=False)
class Draws:
    """Iterations in a row: `positions` of shape (count, n), and `stats` of the type `RECORDED`.

    Here and in a `Bookmark`, a position is followed by any latent variables, and ν.
    """

    positions: np.ndarray
    stats: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    @classmethod
    def from_columns(cls, positions: np.ndarray, columns: Mapping[str, np.ndarray]) -> "Draws":
        """Assemble stored draws. A statistic that their release lacked is NaN, zero or False."""
        stats = np.zeros(len(positions), RECORDED)
        for name in RECORDED.names or ():
            stats[name] = columns.get(name, np.nan if RECORDED[name].kind == "f" else 0)
        return cls(positions, stats)

    @classmethod
    def joined(cls, blocks: Sequence["Draws"]) -> "Draws":
        positions, stats = zip(*((block.positions, block.stats) for block in blocks), strict=True)
        return cls(np.concatenate(positions), np.concatenate(stats))


@dataclass(frozen=True, eq=False)
class Bookmark:
    """Where a chain is: its last iteration's position, or its start, and its generator's state."""

    iterations: int
    position: np.ndarray
    rng: Tree
    #: The model's, at that position.
    fingerprints: dict[str, float] = field(default_factory=dict)
    #: A `Progress`, in the form that can go to another process or to disk.
    progress: Tree | None = None

    @property
    def key(self) -> str:
        """A text that changes as the chain moves on, also in tuning that records no iteration."""
        text = json.dumps([self.iterations, self.rng], sort_keys=True, default=np.ndarray.tolist)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class Record:
    """A chain's iterations up to `end`, or the last few of them, in the blocks that they came in.

    `messages` are for the user now, and `summary` is for the user if the chain stops here.
    """

    end: Bookmark
    blocks: tuple[Draws, ...]
    messages: list[str] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)
    #: Whether warm-up ended here, so that a save should not wait.
    ends_tuning: bool = False
    #: For a stored chain without fingerprints: says whether a density is its own.
    recognises: Callable[[SplitDensity], bool] | None = None

    @classmethod
    def empty(cls, position: np.ndarray, rng: Tree) -> "Record":
        return cls(
            Bookmark(0, position, rng), (Draws.from_columns(np.empty((0, len(position))), {}),)
        )

    @cached_property
    def draws(self) -> Draws:
        return Draws.joined(self.blocks)

    def since(self, iterations: int) -> Draws:
        """Return the draws after the block that ended with this many iterations."""
        first, count = len(self.blocks), self.end.iterations
        while count > iterations:
            first -= 1
            count -= len(self.blocks[first])
        return Draws.joined(self.blocks[first:])

    def followed_by(self, more: "Record") -> "Record":
        return Record(
            more.end, self.blocks + more.blocks, self.messages + more.messages, more.summary
        )
