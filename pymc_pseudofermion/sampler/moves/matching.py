"""An emulator that is matched to the surrogate, at other latent variables than those of its fit."""

import math
from dataclasses import replace

import numpy as np

from ...gp.density import Evaluation
from ...gp.tilt import Tilt
from ..emulator.density import Emulated
from ..modes import Mode

# Each step of the shift costs one evaluation of the emulator.
_NEWTON_STEPS = 6


def matched(emulated: Emulated, mode: Mode, true: Evaluation) -> Emulated:
    """Give the emulator the value and the gradient that `true` has, at the mode's centre.

    Latent variables move the likelihood of θ and hardly change its shape. So it is shifted, and a
    linear term makes up the rest. That term alone would push the draws out into one of its tails.
    """
    indices, fitted = emulated.split.roles.covariance, emulated(mode.centre)
    if not math.isfinite(true.logp - fitted.logp):
        return emulated
    slope, damping = true.gradient_less(fitted) @ mode.scale, 1.0
    for _ in range(_NEWTON_STEPS):
        trial = replace(emulated, shift=emulated.shift + damping * mode.scale[indices] @ slope)
        there = trial(mode.centre)
        rest = true.gradient_less(there) @ mode.scale
        if math.isfinite(there.logp) and rest @ rest < slope @ slope:
            emulated, fitted, slope = trial, there, rest
        else:
            damping /= 2
    level, flat = true.logp - fitted.logp, np.zeros_like(mode.scale)
    return replace(emulated, correction=Tilt(mode.centre, mode.whitening, slope, flat, level))
