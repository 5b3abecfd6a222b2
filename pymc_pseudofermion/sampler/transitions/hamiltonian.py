"""HMC, as in the paper's Algorithm 1, and its random walk.

The inverse mass matrix is ``scale @ scale.T``. Momenta are whitened, so they are standard normal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...gp.density import Density, Evaluation

#: An energy error above this is a divergence, as in PyMC.
DIVERGENCE = 1000.0
# On a normal density, paths of these lengths leave correlations from -0.5 to -0.97. Their steps
# are this share of NUTS's, so that few are rejected.
_SWING_LENGTHS, _SWING_STEP = (2.1, 2.9), 0.4


class Transition(NamedTuple):
    """Where a transition ends, and what PyMC reports about the way there."""

    end: Evaluation
    acceptance: float
    n_steps: int
    kinetic: float
    energy_error: float = 0.0
    max_energy_error: float = 0.0
    diverging: bool = False
    depth: int = 0
    reached_max_depth: bool = False


#: Maps a density, a start, a momentum, a scale, a step size and a count of steps to their end.
Integrator = Callable[
    [Density, Evaluation, np.ndarray, np.ndarray, float, int], tuple[Evaluation, np.ndarray]
]


def kinetic(momentum: np.ndarray) -> float:
    return 0.5 * float(momentum @ momentum)


def acceptance_probability(energy_error: float) -> float:
    return 0.0 if math.isnan(energy_error) else math.exp(min(0.0, -energy_error))


def leapfrog(
    density: Density,
    start: Evaluation,
    momentum: np.ndarray,
    scale: np.ndarray,
    step_size: float,
    n_steps: int,
) -> tuple[Evaluation, np.ndarray]:
    """Take `n_steps` steps of kick, drift, kick; or stop where the density is not finite."""
    here = start
    for _ in range(n_steps):
        momentum = momentum + 0.5 * step_size * (here.gradient @ scale)
        here = density(here.position + step_size * (scale @ momentum))
        if not math.isfinite(here.logp):
            break
        momentum = momentum + 0.5 * step_size * (here.gradient @ scale)
    return here, momentum


def drift(
    density: Density,
    start: Evaluation,
    momentum: np.ndarray,
    scale: np.ndarray,
    step_size: float,
    n_steps: int,
) -> tuple[Evaluation, np.ndarray]:
    """Move with no force. With this integrator, `hmc` is random-walk Metropolis."""
    return density(start.position + n_steps * step_size * (scale @ momentum)), momentum


def hmc(
    density: Density,
    start: Evaluation,
    scale: np.ndarray,
    step_size: float,
    n_steps: int,
    rng: np.random.Generator,
    integrator: Integrator = leapfrog,
) -> Transition:
    """Propose the end of one trajectory, and accept it or stay."""
    momentum = rng.standard_normal(len(start.position))
    end, end_momentum = integrator(density, start, momentum, scale, step_size, n_steps)
    error = start.logp - end.logp + kinetic(end_momentum) - kinetic(momentum)
    acceptance = acceptance_probability(error)
    accepted = rng.random() < acceptance
    return Transition(
        end=end if accepted else start,
        acceptance=acceptance,
        n_steps=n_steps,
        kinetic=kinetic(end_momentum if accepted else momentum),
        energy_error=error if accepted else 0.0,
        max_energy_error=error,
        diverging=not error < DIVERGENCE,
    )


def swing(
    density: Density,
    start: Evaluation,
    scale: np.ndarray,
    step_size: float,
    rng: np.random.Generator,
) -> Transition:
    """Go nearly to the opposite point of the density, by HMC."""
    length = rng.uniform(*_SWING_LENGTHS)
    count = math.ceil(length / (_SWING_STEP * step_size))
    return hmc(density, start, scale, length / count, count, rng)
