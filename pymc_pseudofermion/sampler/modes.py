"""A posterior's modes. They share each position among them, and each has a scale of its own.

A move first draws its mode's label by these shares, and then sees only that mode's share of the
density. The shares sum to one, so the modes can be anything without biasing a draw.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
import scipy.linalg
from scipy.sparse import block_diag, csr_array, diags_array

from ..gp.cells import DEGREES, whitening_of
from ..runtime.machine_code import cached_jit

#: One mode of each block.
Labels = tuple[int, ...]
# The sample stats hold larger whole numbers only roughly.
_LARGEST_NUMBER = 2**53
# So many combinations are kept ready.
_MOST_KEPT = 64


@dataclass(frozen=True, eq=False)
class Mode:
    """A region with about this `mass`, mean, and Cholesky factor of its covariance.

    For a long vector of effects, `scale` holds only their sds, and they have no other mode.
    """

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
        return whitening_of(self.scale) if self.scale.ndim > 1 else 1 / self.scale


@cached_jit()
def _log_shares(
    centres: np.ndarray, whitenings: np.ndarray, heights: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (count, n), logs, slopes = centres.shape, heights.copy(), np.zeros(centres.shape)
    for k in range(count):
        base = DEGREES
        for i in range(n):
            u = 0.0
            for j in range(i + 1):
                u += whitenings[k, i, j] * (x[j] - centres[k, j])
            for j in range(i + 1):
                slopes[k, j] += u * whitenings[k, i, j]
            base += u * u
        logs[k] -= 0.5 * (DEGREES + n) * math.log(base)
        for j in range(n):
            slopes[k, j] *= -(DEGREES + n) / base
    top, total = -math.inf, 0.0
    for k in range(count):
        top = max(top, logs[k])
    for k in range(count):
        total += math.exp(logs[k] - top)
    mean = np.zeros(n)
    for k in range(count):
        logs[k] -= top + math.log(total)
        for j in range(n):
            mean[j] += math.exp(logs[k]) * slopes[k, j]
    for k, j in np.ndindex(count, n):
        slopes[k, j] -= mean[j]
    return logs, slopes


def prepare_modes() -> None:
    """Compile the loop, so that worker processes do not each do it."""
    Block(np.arange(1), (Mode(np.zeros(1), np.eye(1)),)).log_shares(np.zeros(1))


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
        return _log_shares(*self._stacked, position[self.entries])

    def draw_label(self, position: np.ndarray, rng: np.random.Generator) -> int:
        if len(self.modes) == 1:
            return 0
        return int(np.argmax(self.log_shares(position)[0] + rng.gumbel(size=len(self.modes))))


@dataclass(frozen=True, eq=False)
class Joint:
    """One mode of each block, as a mode of whole positions. Beside effects, it is sparse."""

    blocks: tuple[Block, ...]
    modes: tuple[Mode, ...]

    @property
    def mass(self) -> float:
        return math.prod(mode.mass for mode in self.modes)

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(np.concatenate([block.entries for block in self.blocks]))

    @cached_property
    def centre(self) -> np.ndarray:
        return np.concatenate([mode.centre for mode in self.modes])[self._order]

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        if any(part.ndim == 1 for part in parts):
            matrix = block_diag([diags_array(x) if x.ndim == 1 else x for x in parts], "csr")
            return csr_array(matrix)[self._order][:, self._order]
        return scipy.linalg.block_diag(*parts)[np.ix_(self._order, self._order)]

    @cached_property
    def scale(self) -> np.ndarray:
        return self._joined([mode.scale for mode in self.modes])

    @cached_property
    def whitening(self) -> np.ndarray:
        return self._joined([mode.whitening for mode in self.modes])


def _joint(blocks: tuple[Block, ...], labels: Labels) -> Joint:
    return Joint(blocks, tuple(x.modes[label] for x, label in zip(blocks, labels, strict=True)))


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
    def joint(self) -> Callable[[Labels], Joint]:
        """Maps labels to their mode of whole positions."""
        return lru_cache(_MOST_KEPT)(partial(_joint, self.blocks))

    def __getstate__(self) -> dict[str, object]:
        return {"blocks": self.blocks}

    @property
    def chief(self) -> Joint:
        return self.joint((0,) * len(self.blocks))

    def only(self, labels: Labels) -> "Modes":
        """Return these modes, without any other."""
        pairs = zip(self.blocks, self.joint(labels).modes, strict=True)
        return Modes(tuple(Block(x.entries, (Mode(y.centre, y.scale),)) for x, y in pairs))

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
