"""Gaussian noise, and noise that is Gaussian given a weight for each row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np
import pytensor.tensor as pt

from .base import Likelihood, NoiseDraw, Rows, Value


class Tails(Protocol):
    """The distribution of noise whose scale is 1, with its weight integrated out."""

    @property
    def variance(self) -> float: ...

    def normals(self, farthest: float) -> Iterator[tuple[float, float]]:
        """Yield the log shares and the variances of normals that add up to it, this far from 0."""

    def reach(self, tail: float) -> float:
        """Return a value above which at most this share of it lies. It falls as that grows."""

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Gaussian(Likelihood):
    """Normal noise. Moves draw the part that has the `variances`, and leave the `fixed` part."""

    scales: Value
    fixed: Value

    @classmethod
    def build(cls, rows: Rows, arguments: dict[str, Value]) -> Self:
        return cls(scales=rows.scales + rows.fixed, fixed=pt.zeros_like(rows.fixed))

    @property
    def variances(self) -> Value:
        return self.scales

    @property
    def tails(self) -> Tails | None:
        return None


def normal_logp(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return each value's log density, but for a constant."""
    return np.where(variances > 0, -0.5 * (np.log(variances) + values**2 / variances), -np.inf)


#: Maps a likelihood with other parameters to the log weights that go with those, and to their log
#: prior density with the Jacobian of that map.
Carry = Callable[[Value], tuple[np.ndarray, float]]


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaleMixture(Gaussian):
    """Noise with the variances ``scales / latent``. A subclass gives `draw_weights` and `tails`."""

    variable = "weights"
    #: If it is given, random parameters are not left to θ's moves, where N weights would pin them
    #: down. They move together with the weights, by what this makes of the likelihood and a draw.
    carry: ClassVar[Callable[..., Carry] | None] = None

    @property
    def variances(self) -> Value:
        return self.scales / self.latent

    def draw_weights(self, squares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each weight given the square of its noise over its scale, shape (N,)."""
        raise NotImplementedError

    def given_noise(self, noise: NoiseDraw, rng: np.random.Generator) -> tuple[Value, NoiseDraw]:
        # The weights are proposed as if there were no floor, and an accept step corrects for it.
        def gain(weights: np.ndarray) -> np.ndarray:
            values, whole = noise.values, self.scales / weights
            return normal_logp(values, whole - noise.floor) - normal_logp(values, whole)

        proposed = self.draw_weights(noise.values**2 / self.scales, rng)
        is_accepted = gain(proposed) - gain(self.latent) > -rng.standard_exponential(len(proposed))
        return np.log(np.where(is_accepted, proposed, self.latent)), noise
