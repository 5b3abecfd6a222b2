"""A posterior's modes, and a reversible transition that also jumps between them.

Each position belongs to one mode's cell. Within a cell, moves have that mode's scale.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gp.cells import Cell, whitening_of
from ..gp.density import Density, Evaluation
from .emulator.density import Emulator
from .transitions.hamiltonian import Transition, acceptance_probability, hmc
from .transitions.nuts import nuts

# Masses are rough, so every mode is the aim of at least about this share of the jumps.
_LEAST_AIM = 0.1
# On a normal density, paths of these lengths leave correlations from -0.5 to -0.97. Their steps
# are this share of NUTS's, so that few are rejected.
_SWING_LENGTHS, _SWING_STEP = (2.1, 2.9), 0.4


@dataclass(frozen=True, eq=False)
class Mode:
    """A region with about this `mass`, mean, shape (n,), and Cholesky factor of its covariance.

    One that has neighbours has a `cell`. Tuning leaves that alone, as emulators are fitted in it.
    """

    centre: np.ndarray
    scale: np.ndarray
    step_size: float
    mass: float = 1.0
    cell: Cell | None = None
    emulator: Emulator | None = None

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(self.scale.diagonal()).sum())

    @cached_property
    def whitening(self) -> np.ndarray:
        return whitening_of(self.scale)

    def standardised(self, position: np.ndarray) -> np.ndarray:
        return self.whitening @ (position - self.centre)


def cell_of(modes: Sequence[Mode], position: np.ndarray) -> int:
    if len(modes) < 2:
        return 0
    return int(np.argmax([mode.cell.claim(position) for mode in modes if mode.cell]))


def pick_by_mass(modes: Sequence[Mode], rng: np.random.Generator) -> int:
    masses = np.array([mode.mass for mode in modes])
    return int(rng.choice(len(modes), p=masses / masses.sum()))


def kept_in_cell(
    modes: Sequence[Mode], cell: int, start: Evaluation, transition: Transition
) -> Transition:
    """Reject a transition that leaves the cell, as the way back would use another scale."""
    if cell_of(modes, transition.end.position) == cell:
        return transition
    return transition._replace(end=start, energy_error=0.0)


def _jump(
    densities: Sequence[Density],
    modes: Sequence[Mode],
    cell: int,
    here: Evaluation,
    rng: np.random.Generator,
) -> tuple[int, Evaluation]:
    """Propose the place in another mode that is like this one in its own."""
    if len(modes) < 2:
        return cell, here
    aims = np.maximum([mode.mass for mode in modes], _LEAST_AIM)
    other = int(rng.choice(len(modes), p=aims / aims.sum()))
    old, new = modes[cell], modes[other]
    position = new.centre + new.scale @ old.standardised(here.position)
    if other == cell or cell_of(modes, position) != other:
        return cell, here
    there = densities[other](position)
    gain = (
        there.logp
        - here.logp
        + new.log_volume
        - old.log_volume
        + math.log(aims[cell] / aims[other])
    )
    return (other, there) if rng.random() < acceptance_probability(-gain) else (cell, here)


#: A reversible transition on a density, with a mode's scale.
InMode = Callable[[Density, Evaluation, Mode, np.random.Generator], Transition]


def nuts_in_mode(max_depth: int) -> InMode:
    return lambda density, start, mode, rng: nuts(
        density, start, mode.scale, mode.step_size, max_depth, rng
    )


def swing(density: Density, start: Evaluation, mode: Mode, rng: np.random.Generator) -> Transition:
    """Go nearly to the opposite point of the density, by HMC."""
    length = rng.uniform(*_SWING_LENGTHS)
    count = math.ceil(length / (_SWING_STEP * mode.step_size))
    return hmc(density, start, mode.scale, length / count, count, rng)


def wander(
    densities: Sequence[Density],
    modes: Sequence[Mode],
    start: Evaluation,
    n_transitions: int,
    in_mode: InMode,
    rng: np.random.Generator,
) -> Transition:
    """Make `n_transitions`, each between two jumps.

    Read backwards that is the same, so it is reversible. The target is each of `densities` in the
    cell of its mode.
    """
    cell, here = _jump(densities, modes, cell_of(modes, start.position), start, rng)
    diverging = False
    for _ in range(n_transitions):
        transition = in_mode(densities[cell], here, modes[cell], rng)
        transition = kept_in_cell(modes, cell, here, transition)
        diverging = diverging or transition.diverging
        cell, here = _jump(densities, modes, cell, transition.end, rng)
    return transition._replace(end=here, diverging=diverging)
