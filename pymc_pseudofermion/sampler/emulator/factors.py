"""How a GP's log likelihood depends on a mean with many parameters.

The action ``½ |G r|²`` is taken at one θ. A move meets G's error in as many directions as there are
parameters, so G is a large factor, which is built once. The action's change with θ is slight, so
that comes from a small factor, which is linear in θ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...geometry.pattern import FactorSize, VecchiaPattern
from ...gp.factor_sizes import Ladders
from ...gp.surrogate import Surrogate, whitened_action
from ...linalg.operators import Whitener
from ...systems import KernelValues

#: The least size of the large factor.
LARGE_SIZE = FactorSize(256, 63)
# The most for a small factor, and the most entries of them all: about a gigabyte.
_SMALL_SIZE, _MOST_ENTRIES = FactorSize(64, 47), 1e8
#: In posterior sds, for the small factor's slopes.
SHORT_STEP = 0.1


def small_size(n_points: int, d: int, own: FactorSize | None) -> FactorSize:
    """Return the size of the small factors, beside the surrogate's `own`, if that has one."""
    size = np.minimum(_SMALL_SIZE, own or _SMALL_SIZE)
    share = min(1.0, _MOST_ENTRIES / (n_points * (d + 1) * size.sum()))
    return Ladders.for_points(n_points).nearest(FactorSize(*share * size))


class Factors(NamedTuple):
    """G, the small factors, and the inner products of their images of the reference."""

    whole: Whitener
    small: list[Whitener]
    at_reference: np.ndarray


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The covariances at v = 0 and a short step along each axis, and the factors' patterns.

    At the residual `reference` the action does not change with v, as the interpolant has that.
    """

    covariances: tuple[KernelValues, ...]
    small: VecchiaPattern
    #: Without one, the surrogate's factor serves.
    large: VecchiaPattern | None
    reference: np.ndarray

    def factors(self, surrogate: Surrogate, gp: int, is_sharp: bool) -> Factors:
        """Build them once in each process. They are too large to be stored."""
        if "built" not in vars(self):
            plan, centre = surrogate.density.plans[gp], self.covariances[0]
            small = [plan.system(x, self.small).whitener for x in self.covariances]
            images = np.vstack([x.forward(self.reference[None]) for x in small])
            own = surrogate.system(gp, centre).whitener
            large = plan.system(centre, self.large).whitener if self.large else own
            products = images @ images.T
            vars(self)["built"] = [Factors(x, small, products) for x in (own, large)]
        return Factors(*vars(self)["built"][is_sharp])


class FactorTerm:
    """A model's `MeanAction` at v. A call leaves the action's gradient by v in `slope`."""

    def __init__(self, factors: Factors, v: np.ndarray) -> None:
        self._factors, self.slope = factors, np.zeros(len(v))
        self._weights = np.append(1 - v.sum() / SHORT_STEP, v / SHORT_STEP)

    def __call__(self, residual: np.ndarray) -> tuple[float, np.ndarray]:
        (whole, small, at_reference), weights = self._factors, self._weights
        value, by_residual = whitened_action(whole)(residual)
        images = np.vstack([x.forward(residual[None]) for x in small])
        products, pulls = images @ images.T - at_reference, np.outer(weights, weights @ images)
        pulls[0] -= images[0]
        for whitener, pull in zip(small, pulls, strict=True):
            by_residual = by_residual + whitener.transposed(pull[None])[0]
        by_weights = products @ weights
        self.slope = (by_weights[1:] - by_weights[0]) / SHORT_STEP
        return value + 0.5 * float(weights @ by_weights - products[0, 0]), by_residual
