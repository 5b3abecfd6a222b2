"""How a GP's log likelihood depends on a mean with many parameters.

The action ``½ |G r|²`` is taken at one θ. Its change with θ is slight, so that comes from a small
factor, which is linear in θ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...geometry.pattern import FactorSize, VecchiaPattern
from ...gp.surrogate import Surrogate, whitened_action
from ...linalg.operators import Whitener
from ...systems import KernelValues

SMALL_SIZE = FactorSize(32, 15)
#: In posterior sds, for the small factor's slopes.
SHORT_STEP = 0.1


class Factors(NamedTuple):
    """G, the small factors, and the inner products of their images of the reference."""

    whole: Whitener
    small: list[Whitener]
    at_reference: np.ndarray


@dataclass(frozen=True, eq=False)
class FactorModel:
    """The covariances at v = 0 and a short step along each axis, and the small factor's pattern.

    At the residual `reference` the action does not change with v, as the interpolant has that.
    """

    covariances: tuple[KernelValues, ...]
    pattern: VecchiaPattern
    reference: np.ndarray

    def factors(self, surrogate: Surrogate, gp: int) -> Factors:
        """Build them once in each process. They are too large to be stored."""
        if "built" not in vars(self):
            plan = surrogate.density.plans[gp]
            small = [plan.system(x, self.pattern).whitener for x in self.covariances]
            images = np.vstack([x.forward(self.reference[None]) for x in small])
            whole = surrogate.system(gp, self.covariances[0]).whitener
            vars(self)["built"] = Factors(whole, small, images @ images.T)
        return Factors(*vars(self)["built"])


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
