"""Far moves, which need no gradient: from one mode to another, and of one entry at random."""

import math
from collections.abc import Callable, Set
from dataclasses import dataclass, field

import numpy as np

from ..gp.density import Density, Evaluation
from .modes import Labels, Modes
from .transitions.hamiltonian import acceptance_probability

# A random step is shorter than its prior's width by up to this factor.
_SHORTEST_STEP = 30.0


@dataclass(frozen=True, eq=False)
class Jumps:
    """How many far moves an iteration tries."""

    #: For each block that has several modes.
    between_modes: int = 1
    #: For each entry: the mean number of random steps, and its prior's width.
    rates: np.ndarray = field(default_factory=lambda: np.empty(0))
    widths: np.ndarray = field(default_factory=lambda: np.empty(0))


def _to_other_mode(
    modes: Modes, index: int, labels: Labels, position: np.ndarray, rng: np.random.Generator
) -> tuple[Labels, np.ndarray, float]:
    """Propose a mode of one block, and the place there that is like this one in its own mode.

    The log ratio is that for a move between the two modes' shares of a density.
    """
    # Masses are rough, so light modes are aimed at more often than is their due.
    block = modes.blocks[index]
    log_aims = 0.5 * np.log(block.masses)
    old, new = labels[index], int(np.argmax(log_aims + rng.gumbel(size=len(log_aims))))
    source, target, moved = block.modes[old], block.modes[new], position.copy()
    standard = source.whitening @ (position[block.entries] - source.centre)
    moved[block.entries] = target.centre + target.scale @ standard
    ratio = log_aims[old] - log_aims[new] + target.log_volume - source.log_volume
    return (*labels[:index], new, *labels[index + 1 :]), moved, ratio


def jump_on_shares(
    share_of: Callable[[Labels], Density | None],
    modes: Modes,
    labels: Labels,
    here: Evaluation,
    rng: np.random.Generator,
) -> tuple[Labels, Evaluation]:
    """Try one jump between modes that each have a cheap density of their own."""
    if modes.split_blocks:
        index, _ = modes.split_blocks[rng.integers(len(modes.split_blocks))]
        new, moved, ratio = _to_other_mode(modes, index, labels, here.position, rng)
        if new != labels and (share := share_of(new)):
            there = share(moved)
            if rng.random() < acceptance_probability(here.logp - there.logp - ratio):
                return new, there
    return labels, here


def _between_modes(
    modes: Modes, index: int, spared: Set[Labels], position: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float] | None:
    """Propose a jump on the whole density, unless both its ends are `spared`."""
    old, block = modes.draw_labels(position, rng), modes.blocks[index]
    new, moved, ratio = _to_other_mode(modes, index, old, position, rng)
    if new == old or {old, new} <= spared:
        return None
    back, forth = block.log_shares(moved)[0][new[index]], block.log_shares(position)[0][old[index]]
    return moved, ratio + back - forth


def _random_step(
    entry: int, width: float, position: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    moved = position.copy()
    moved[entry] += width * _SHORTEST_STEP ** -rng.random() * 2 * rng.standard_normal()
    return moved, 0.0


def jump(
    logp: Callable[[np.ndarray], float],
    here: Evaluation,
    modes: Modes,
    jumps: Jumps,
    emulated: Set[Labels],
    rng: np.random.Generator,
) -> Evaluation:
    """Try each far move, but for jumps among the `emulated` modes, which cost less on those.

    Their order is random, which makes the whole reversible.
    """
    blocks = [index for index, _ in modes.split_blocks] * jumps.between_modes
    entries = np.repeat(np.arange(len(jumps.rates)), rng.poisson(jumps.rates))
    for index in rng.permutation(len(blocks) + len(entries)) - len(blocks):
        proposal = (
            _between_modes(modes, blocks[index], emulated, here.position, rng)
            if index < 0
            else _random_step(entries[index], jumps.widths[entries[index]], here.position, rng)
        )
        if proposal is not None and math.isfinite(proposal[1]):
            there = Evaluation(proposal[0], logp(proposal[0]))
            if rng.random() < acceptance_probability(here.logp - there.logp - proposal[1]):
                here = there
    return here
