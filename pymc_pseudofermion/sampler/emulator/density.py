"""The model's exact priors times the emulator of one mode."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...gp.density import Evaluation, SplitDensity
from .interpolant import Interpolant, drawn_in, interpolate
from .means import MeanModel, MeanTerm


class Emulator(NamedTuple):
    """Its coordinates are ``whitening (θ - centre)``, of the d entries that reach a covariance."""

    centre: np.ndarray
    whitening: np.ndarray
    interpolant: Interpolant
    #: One for each of `Roles.gps_with_means`.
    means: tuple[MeanModel, ...]


@dataclass(frozen=True, eq=False)
class Emulated:
    """A `Density` that costs no work on any covariance.

    If it `is_wide`, a power of the distance draws it outwards, into any tail that the fit missed.
    """

    split: SplitDensity
    emulator: Emulator
    is_wide: bool = False

    def __call__(self, position: np.ndarray) -> Evaluation:
        (centre, whitening, interpolant, means), indices = (
            self.emulator,
            self.split.roles.covariance,
        )
        u, d = whitening @ (position[indices] - centre), len(indices)
        value, slope = interpolate(interpolant, u)
        if not (means or self.is_wide):
            _, logp, gradient = self.split.given_covariances(position, ())
        else:
            g, h = drawn_in(u, interpolant.radius)
            v = g * u
            terms = [MeanTerm(model, v) for model in means]
            _, logp, gradient = self.split.given_covariances(position, terms)
            by_v = -sum((term.slope for term in terms), np.zeros(d))
            if self.is_wide and d:
                # This power moves the squared distance out by about one of its sds.
                power, base = math.sqrt(2 * d), d + float(v @ v)
                value, by_v = value + power * math.log(base), by_v + 2 * power / base * v
            slope += g * by_v + h * (by_v @ u) * u
        if not math.isfinite(logp + value):
            return Evaluation(position, -math.inf, np.zeros_like(position))
        gradient = np.array(gradient, dtype=float)
        gradient[indices] += slope @ whitening
        return Evaluation(position, logp + value, gradient)
