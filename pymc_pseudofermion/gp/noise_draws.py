"""Draws of the noise given the data, by moving a draw from the prior onto them."""

import numpy as np

from ..backends import CholeskyFactor, KernelValues
from ..linalg.operators import Block, Device, SymmetricOperator
from ..linalg.solvers import Accuracy, VecchiaSolver
from ..linalg.work import Work
from .inputs import Arrays, covariance_of
from .noise import NoiseValues
from .surrogate import Surrogate


class _WithOtherNoise(SymmetricOperator):
    """An operator's kernel, as accurate as that operator has it, with another diagonal."""

    def __init__(self, operator: SymmetricOperator, noise: np.ndarray) -> None:
        self._operator, self.noise, self.device = operator, noise, operator.device
        self._change = self.device.put(noise - operator.noise)

    def product(self, block: Block) -> Block:
        return self._operator.product(block) + self._change * block

    @property
    def spectral_bounds(self) -> tuple[float, float]:
        return float(self.noise.min()), self._operator.spectral_bounds[1] + float(self.noise.max())

    def count_in(self, work: Work) -> None:
        self._operator.count_in(work)


def _prior_draw(
    surrogate: Surrogate,
    index: int,
    accuracy: Accuracy,
    covariance: KernelValues,
    usual_noise: np.ndarray,
    normals: np.ndarray,
) -> np.ndarray:
    """Map standard normals to this covariance. Errors need only be small beside `usual_noise`."""
    plan = surrogate.density.plans[index]
    if surrogate.guide.is_exact:
        return CholeskyFactor(plan.formula, covariance).coloured(normals)
    usual = plan.operator(covariance._replace(noise=usual_noise)).precise
    operator, device = _WithOtherNoise(usual, covariance.noise), usual.device
    whitener = plan.factor(covariance, surrogate.guide.patterns[index]).on(device)
    solver = VecchiaSolver(operator, accuracy, surrogate.density.work, whitener)
    return device.get(solver.product(solver.draw_fields(device.put(normals[None]))))[0]


def draw_noise(
    surrogate: Surrogate,
    index: int,
    accuracy: Accuracy,
    solver: VecchiaSolver | None,
    inputs: Arrays,
    terms: NoiseValues,
    floor: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the part of one GP's noise that has the variances ``scales / weights - floor``.

    The floor counts as part of the function, whose covariance alone may be singular. `solver` is
    that of the whole covariance, or None on Cholesky's route. May raise `SolveError`.
    """
    covariance, variances = covariance_of(inputs), terms.scales / terms.weights - floor
    for_function, for_noise = rng.standard_normal((2, len(variances)))
    smooth, usual = covariance._replace(noise=terms.gaussian + floor), terms.scales + terms.gaussian
    noise = np.sqrt(variances) * for_noise
    gap = inputs.residual - noise
    gap -= _prior_draw(surrogate, index, accuracy, smooth, usual, for_function)
    if solver is not None:
        return noise + variances * solver.device.get(solver.solve(solver.device.put(gap)))
    whitener = surrogate.factor(index, covariance).on(Device())
    return noise + variances * whitener.transposed(whitener.forward(gap[None]))[0]
