"""A posterior's modes. They share each position among them, and each has a scale of its own.

A move first draws its mode's label by these shares, and then sees only that mode's share of the
density. The shares sum to one, so the modes can be anything without biasing a draw.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gp.cells import DEGREES, whitening_of

#: One mode of each block.
Labels = tuple[int, ...]
# The sample stats hold larger whole numbers only roughly.
_LARGEST_NUMBER = 2**53


@dataclass(frozen=True, eq=False)
class Mode:
    """A region with about this `mass`, mean, and Cholesky factor of its covariance."""

    centre: np.ndarray
    scale: np.ndarray
    mass: float = 1.0
    #: The number of its peak. A long arm is a mode of its own, with the number of the nearest one.
    peak: int = 0

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(self.scale.diagonal()).sum())

    @cached_property
    def whitening(self) -> np.ndarray:
        return whitening_of(self.scale)


@dataclass(frozen=True, eq=False)
class Block:
    """Some entries of a position, and their modes. The first is the chief one."""

    entries: np.ndarray
    modes: tuple[Mode, ...]

    @cached_property
    def masses(self) -> np.ndarray:
        return np.array([mode.mass for mode in self.modes])

    @cached_property
    def peak_masses(self) -> np.ndarray:
        return np.bincount([mode.peak for mode in self.modes], self.masses)

    @cached_property
    def _stacked(self) -> tuple[np.ndarray, ...]:
        rows = [(x.centre, x.whitening, math.log(x.mass) - x.log_volume) for x in self.modes]
        return tuple(map(np.array, zip(*rows, strict=True)))

    def log_shares(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each mode's, as in a mixture of t densities; and the gradients by the entries."""
        centres, whitenings, heights = self._stacked
        u = (whitenings @ (position[self.entries] - centres)[..., None])[..., 0]
        bases, power = DEGREES + (u * u).sum(axis=1), DEGREES + len(self.entries)
        logs = heights - 0.5 * power * np.log(bases)
        logs -= np.logaddexp.reduce(logs)
        slopes = (-power / bases)[:, None] * (u[:, None] @ whitenings)[:, 0]
        return logs, slopes - np.exp(logs) @ slopes

    def draw_label(self, position: np.ndarray, rng: np.random.Generator) -> int:
        if len(self.modes) == 1:
            return 0
        return int(np.argmax(self.log_shares(position)[0] + rng.gumbel(size=len(self.modes))))


@dataclass(frozen=True, eq=False)
class Modes:
    """Each entry is in one block, so that the modes of several GPs need no list of combinations."""

    blocks: tuple[Block, ...]

    @classmethod
    def single(cls, centre: np.ndarray, scale: np.ndarray) -> "Modes":
        return cls((Block(np.arange(len(centre)), (Mode(centre, scale),)),))

    @cached_property
    def split_blocks(self) -> list[tuple[int, Block]]:
        """Those with several modes, and their places among all."""
        return [(index, block) for index, block in enumerate(self.blocks) if len(block.modes) > 1]

    @cached_property
    def chief(self) -> Mode:
        return self.joint((0,) * len(self.blocks))

    def joint(self, labels: Labels) -> Mode:
        """Return the mode of whole positions that these labels make."""
        if len(self.blocks) == 1:
            return self.blocks[0].modes[labels[0]]
        n = sum(len(block.entries) for block in self.blocks)
        centre, scale, mass = np.empty(n), np.zeros((n, n)), 1.0
        for block, label in zip(self.blocks, labels, strict=True):
            mode = block.modes[label]
            centre[block.entries], mass = mode.centre, mass * mode.mass
            scale[np.ix_(block.entries, block.entries)] = mode.scale
        return Mode(centre, scale, mass)

    def only(self, labels: Labels) -> "Modes":
        mode = self.joint(labels)
        return Modes.single(mode.centre, mode.scale)

    def heaviest(self, count: int) -> list[Labels]:
        """List so many combinations, by falling mass."""
        best: list[tuple[float, Labels]] = [(1.0, ())]
        for block in self.blocks:
            longer = [(x * y, (*to, k)) for x, to in best for k, y in enumerate(block.masses)]
            best = sorted(longer, key=lambda pair: -pair[0])[:count]
        return [labels for _, labels in best]

    def pick_by_mass(self, rng: np.random.Generator) -> Labels:
        return tuple(
            int(rng.choice(len(x.modes), p=x.masses / x.masses.sum())) for x in self.blocks
        )

    def draw_labels(self, position: np.ndarray, rng: np.random.Generator) -> Labels:
        return tuple(block.draw_label(position, rng) for block in self.blocks)

    def log_share(self, labels: Labels, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log of these labels' share of a position, and its gradient."""
        value, gradient = 0.0, np.zeros(len(position))
        for index, block in self.split_blocks:
            logs, slopes = block.log_shares(position)
            value, gradient[block.entries] = value + logs[labels[index]], slopes[labels[index]]
        return value, gradient

    def peak_of(self, position: np.ndarray) -> int:
        """Number the combination of peaks that a position belongs to. The heaviest has 0."""
        number = 0
        for _, block in self.split_blocks:
            if (count := len(block.peak_masses)) > 1:
                number = number * count + block.modes[block.log_shares(position)[0].argmax()].peak
        return number % _LARGEST_NUMBER
