"""The share of the density that falls to one move.

A position's density is divided among the modes, and within each between the emulator and the
surrogate. The chain picks a move by these shares, and that move leaves its own share invariant.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from ..gp.density import Density, Evaluation
from .modes import Labels, Modes

# Where the emulator is this many nats too low, it would hold the chain for a dozen tries, and half
# of them go to the surrogate. Their odds rise at this rate, so an ordinary error costs hardly any.
_UNDERRATED, _STEEPNESS = 2.5, 3.0


def surrogate_share(excess: float, least: float) -> float:
    """Return the surrogate's share of a place where its log exceeds the emulator's by so much."""
    return least + (1 - least) * float(expit(_STEEPNESS * (excess - _UNDERRATED)))


def log_emulator_share(excess: float) -> float:
    """Return the log of the rest, but for a constant."""
    return -float(np.logaddexp(0.0, _STEEPNESS * (excess - _UNDERRATED)))


@dataclass(frozen=True, eq=False)
class Share:
    """One mode's share of a `density`; with an `emulator`, only the part that this leaves to it."""

    density: Density
    modes: Modes
    labels: Labels
    emulator: Density | None = None
    least: float = 0.0
    _wholes: dict[bytes, Evaluation] = field(default_factory=dict)

    def of(self, whole: Evaluation) -> Evaluation:
        """Return the share of an evaluation of the density."""
        position, logp, gradient = self._wholes[whole.position.tobytes()] = whole
        assert gradient is not None
        if self.emulator is not None and math.isfinite(logp):
            emulated = self.emulator(position)
            share = max(surrogate_share(logp - emulated.logp, self.least), 1e-300)
            rise = _STEEPNESS * (share - self.least) * (1 - share) / (1 - self.least)
            logp += math.log(share)
            gradient = gradient + rise / share * whole.gradient_less(emulated)
        if self.modes.split_blocks and math.isfinite(logp):
            value, slope = self.modes.log_share(self.labels, position)
            logp, gradient = logp + value, gradient + slope
        return Evaluation(position, logp, gradient)

    def __call__(self, position: np.ndarray) -> Evaluation:
        return self.of(self.density(position))

    def whole(self, position: np.ndarray) -> Evaluation:
        """Return the density itself, at a position that has been evaluated."""
        return self._wholes[position.tobytes()]
