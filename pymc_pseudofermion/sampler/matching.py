"""An emulator that is matched to the surrogate, at other latent variables than those of its fit."""

import math
from dataclasses import replace

import numpy as np

from ..gp.density import Density, Evaluation
from ..gp.tilt import Tilt
from .emulator.density import Emulated
from .modes import Joint

# Each step of the shift, and of the climb, costs one evaluation of the emulator.
_NEWTON_STEPS = 6
# A match holds for about so many sds. Each costs a gradient of the surrogate, so there are few.
_REACH, _MOST_MATCHES = 2.5, 3


def _matched_at(emulated: Emulated, mode: Joint, true: Evaluation) -> Emulated:
    """Give the emulator the value and the gradient of `true`.

    Latent variables move the likelihood of θ and hardly change its shape. So it is shifted, and a
    linear term makes up the rest. That term alone would push the draws out into one of its tails.
    """
    indices, bare = emulated.split.roles.covariance, replace(emulated, correction=None)
    fitted = bare(true.position)
    if not math.isfinite(true.logp - fitted.logp):
        return emulated
    slope, damping = true.gradient_less(fitted) @ mode.scale, 1.0
    for _ in range(_NEWTON_STEPS):
        trial = replace(bare, shift=bare.shift + damping * mode.scale[indices] @ slope)
        there = trial(true.position)
        rest = true.gradient_less(there) @ mode.scale
        if math.isfinite(there.logp) and rest @ rest < slope @ slope:
            bare, fitted, slope = trial, there, rest
        else:
            damping /= 2
    level, flat = true.logp - fitted.logp, 0 * mode.scale
    return replace(bare, correction=Tilt(true.position, mode.whitening, slope, flat, level))


def _towards_peak(emulated: Emulated, mode: Joint, position: np.ndarray) -> np.ndarray:
    here, damping = emulated(position), 1.0
    for _ in range(_NEWTON_STEPS):
        there = emulated(here.position + damping * mode.scale @ (here.gradient @ mode.scale))
        here, damping = (there, damping) if there.logp > here.logp else (here, damping / 2)
    return here.position


def matched(emulated: Emulated, mode: Joint, surrogate: Density) -> Emulated:
    """Match the emulator at the mode's centre, and again at its new peak while that is far off.

    The chain's own θ must play no part in it, or the moves on the result would not be reversible.
    """
    position = mode.centre
    for _ in range(_MOST_MATCHES):
        emulated = _matched_at(emulated, mode, surrogate(position))
        last, position = position, _towards_peak(emulated, mode, position)
        if np.linalg.norm(mode.whitening @ (position - last)) < _REACH:
            break
    return emulated
