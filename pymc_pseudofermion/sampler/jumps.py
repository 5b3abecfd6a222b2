"""Far moves, which need no gradient: from one mode to another, and of one entry at random."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..gp.density import Evaluation
from .modes import Block, Modes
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
    block: Block, position: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float] | None:
    """Propose the place in another mode that is like this one in its own, with its log ratio."""
    # Masses are rough, so light modes are aimed at more often than is their due.
    log_aims, (shares, _) = 0.5 * np.log(block.masses), block.log_shares(position)
    old, new = (np.argmax(x + rng.gumbel(size=len(x))) for x in (shares, log_aims))
    if new == old:
        return None
    source, target, moved = block.modes[old], block.modes[new], position.copy()
    standard = source.whitening @ (position[block.entries] - source.centre)
    moved[block.entries] = target.centre + target.scale @ standard
    back = block.log_shares(moved)[0][new] + log_aims[old] + target.log_volume
    return moved, back - (shares[old] + log_aims[new] + source.log_volume)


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
    rng: np.random.Generator,
) -> Evaluation:
    """Try each far move. Their order is random, which makes the whole reversible."""
    blocks = [block for _, block in modes.split_blocks] * jumps.between_modes
    entries = np.repeat(np.arange(len(jumps.rates)), rng.poisson(jumps.rates))
    for index in rng.permutation(len(blocks) + len(entries)) - len(blocks):
        proposal = (
            _to_other_mode(blocks[index], here.position, rng)
            if index < 0
            else _random_step(entries[index], jumps.widths[entries[index]], here.position, rng)
        )
        if proposal is not None and math.isfinite(proposal[1]):
            there = Evaluation(proposal[0], logp(proposal[0]))
            if rng.random() < acceptance_probability(here.logp - there.logp - proposal[1]):
                here = there
    return here
