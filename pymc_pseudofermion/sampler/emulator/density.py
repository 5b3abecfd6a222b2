"""The model's exact priors times the emulator of one mode."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...gp.density import Evaluation, SplitDensity
from ...gp.surrogate import Surrogate
from ...gp.tilt import Tilt
from .factors import FactorModel, FactorTerm
from .interpolant import Interpolant, drawn_in, interpolate
from .means import MeanModel, MeanTerm
from .warps import warped


class Emulator(NamedTuple):
    """A function of the d entries θ that reach a covariance, and of the GPs' residuals.

    The means' models see ``u = whitening (θ - centre)``, drawn in to about `radius`. The
    interpolant sees the same, but with each offset warped at its rate.
    """

    centre: np.ndarray
    whitening: np.ndarray
    radius: float
    rates: np.ndarray
    interpolant: Interpolant
    #: One for each of `Roles.gps_with_means`.
    means: tuple[MeanModel, ...]
    #: Or else these, if the means have many parameters.
    factors: tuple[FactorModel, ...] = ()

    @property
    def can_be_sharp(self) -> bool:
        return any(x.space.sharpening for x in self.means) or any(x.large for x in self.factors)

    def widening(self, offsets: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log of a power of the distance, and its gradient by ``θ - centre``."""
        u, d = self.whitening @ offsets, max(1, len(offsets))
        # This moves a normal density's squared distance out by most of an sd. It levels off soon
        # after that, or an exponential tail would take all the draws.
        power, square = math.sqrt(d), float(u @ u)
        g, h = drawn_in(u, power + 1)
        base = d + g * g * square
        return power * math.log(base), 2 * power / base * g * (g + h * square) * u @ self.whitening


@dataclass(frozen=True, eq=False)
class Emulated:
    """A `Density` that costs no work on any covariance.

    If it `is_wide`, it is drawn outwards, into any tail that the fit missed. Where the GPs' latent
    variables are no longer those of the fit, it is moved by `shift` and gains a `correction`. If
    it `is_sharp`, it follows the means more truly than the surrogate does.
    """

    surrogate: Surrogate
    emulator: Emulator
    is_wide: bool = False
    is_sharp: bool = False
    shift: np.ndarray | float = 0.0
    correction: Tilt | None = None

    @property
    def split(self) -> SplitDensity:
        return self.surrogate.density.split

    def _with_means(
        self, position: np.ndarray, offsets: np.ndarray
    ) -> tuple[Evaluation, np.ndarray]:
        u = self.emulator.whitening @ offsets
        g, h = drawn_in(u, self.emulator.radius)
        terms: list[MeanTerm | FactorTerm] = [
            MeanTerm(x, g * u, self.is_sharp) for x in self.emulator.means
        ]
        for gp, model in zip(self.split.roles.gps_with_means, self.emulator.factors, strict=False):
            terms.append(FactorTerm(model.factors(self.surrogate, gp, self.is_sharp), g * u))
        rest = self.split.given_covariances(position, terms)
        by_v = -np.sum([term.slope for term in terms], axis=0)
        return rest, (g * by_v + h * (by_v @ u) * u) @ self.emulator.whitening

    def __call__(self, position: np.ndarray) -> Evaluation:
        emulator, indices = self.emulator, self.split.roles.covariance
        offsets = position[indices] - emulator.centre - self.shift
        bent, stretch = warped(offsets[None], emulator.rates)
        value, slope = interpolate(emulator.interpolant, emulator.whitening @ bent[0])
        slope = slope @ emulator.whitening * stretch[0]
        if emulator.means or emulator.factors:
            rest, further = self._with_means(position, offsets)
            slope += further
        else:
            rest = self.split.given_covariances(position, ())
        if self.is_wide:
            bonus, further = emulator.widening(offsets)
            value, slope = value + bonus, slope + further
        if not math.isfinite(rest.logp + value):
            return Evaluation(position, -math.inf, np.zeros_like(position))
        gradient = np.array(rest.gradient, dtype=float)
        gradient[indices] += slope
        if self.correction is not None:
            change, further = self.correction(position)
            value, gradient = value + change, gradient + further
        return Evaluation(position, rest.logp + value, gradient)


def prepare_emulator() -> None:
    """Compile the loops, so that worker processes do not each do it."""
    interpolate(Interpolant.zero(1, 1.0), np.zeros(1))
    drawn_in(np.zeros(1), 1.0)
    warped(np.zeros((1, 1)), np.zeros(1))
