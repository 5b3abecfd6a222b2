"""The implicit midpoint rule, solved jointly for position, momentum and each x = A⁻¹r."""

import math
from collections.abc import Sequence

import numpy as np

from ...errors import SolveError
from ...gp.density import Evaluation
from ...gp.inputs import Arrays, is_valid
from ...gp.surrogate import Surrogate
from ...linalg.anderson import anderson
from ...linalg.cg import stopping_level
from ...linalg.solvers import ENERGY_TOLERANCE, Accuracy
from .action import Conditional, PseudofermionAction


class _Relaxation:
    """One GP's action at a trial x, which also makes a preconditioned step towards A⁻¹r.

    Unknowns are x times the noise's sd, which puts them on the momentum's scale.
    """

    def __init__(self, action: PseudofermionAction, start: Arrays, accuracy: Accuracy) -> None:
        self._action, self._tol = action, accuracy.tol
        solver = action.solver_for(action.system(start))
        self._inverse = solver.approximate_inverse()
        self.unit = math.sqrt(start.noise.min())
        self.unknowns, self.converged = np.empty(0), False

    def __call__(self, inputs: Arrays) -> tuple[float, Arrays]:
        operator, work = self._action.system(inputs).operator, self._action.surrogate.density.work
        device = operator.device
        x = device.put(self.unknowns / self.unit)
        residual = device.put(inputs.residual) - operator.product(x[None])[0]
        work.products += 1
        work.cg_iterations += 1
        initial, cap = inputs.residual @ inputs.residual, ENERGY_TOLERANCE * self.unit**2
        self.converged = bool(float(residual @ residual) <= stopping_level(initial, self._tol, cap))
        self.unknowns = self.unknowns + self.unit * device.get(self._inverse(residual))
        return self._action.given(operator, inputs.residual, x)


def _failure(what: str) -> SolveError:
    return SolveError(
        f"An implicit step {what}. Use a smaller `step_size`, a stronger preconditioner, or "
        "proposal='leapfrog'."
    )


def midpoint_step(
    conditional: Conditional | Surrogate,
    position: np.ndarray,
    momentum: np.ndarray,
    guesses: Sequence[np.ndarray],
    step: np.ndarray,
    accuracy: Accuracy,
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the next position and momentum, and each GP's x at the midpoint.

    `step` is the step size times the mass matrix's scale. `guesses` of x may be empty. Raises
    `SolveError` if the equations are not solved.
    """
    n, all_inputs = len(position), conditional.density.inputs(position)
    if not all(map(is_valid, all_inputs)):
        raise _failure("left the region where the model is defined")
    # With Cholesky there is no x to solve for.
    actions = conditional.actions if isinstance(conditional, Conditional) else []
    relaxations = [_Relaxation(x, all_inputs[index], accuracy) for index, x in enumerate(actions)]
    guesses = guesses or [0 * inputs.residual for inputs in all_inputs[: len(relaxations)]]
    edges = np.cumsum([n, n, *map(len, guesses)])[:-1]

    def update(unknowns: np.ndarray) -> tuple[np.ndarray, bool]:
        # The position is held as a velocity: it is `position + step @ velocity`.
        velocity, final, *solutions = np.split(unknowns, edges)
        for gp, solution in zip(relaxations, solutions, strict=True):
            gp.unknowns = solution
        halfway = position + 0.5 * step @ velocity
        middle = (
            conditional.density.split.evaluate(halfway, relaxations)
            if relaxations
            else conditional(halfway)
        )
        if not math.isfinite(middle.logp):
            raise _failure("left the region where the model is defined")
        parts = [(momentum + final) / 2, momentum + middle.gradient @ step]
        image = np.concatenate([*parts, *(gp.unknowns for gp in relaxations)])
        error = np.abs(image - unknowns)[: 2 * n].max() / (1 + np.abs(momentum).max())
        return image, bool(error <= accuracy.tol) and all(gp.converged for gp in relaxations)

    scaled = [gp.unit * guess for gp, guess in zip(relaxations, guesses, strict=True)]
    solved = anderson(
        update, np.concatenate([momentum, momentum, *scaled]), accuracy.max_iterations
    )
    if solved is None:
        raise _failure("did not converge")
    _, final, *solutions = np.split(solved, edges)
    solutions = [solution / gp.unit for gp, solution in zip(relaxations, solutions, strict=True)]
    return position + step @ (momentum + final) / 2, final, solutions


def implicit_midpoint(
    conditional: Conditional | Surrogate,
    start: Evaluation,
    momentum: np.ndarray,
    scale: np.ndarray,
    step_size: float,
    n_steps: int,
    *,
    accuracy: Accuracy,
) -> tuple[Evaluation, np.ndarray]:
    """Take `n_steps` steps. After a failure, which is counted, the density at the end is zero.

    The trajectory is also run backwards. A move whose reverse fails or finds another solution
    would break detailed balance, so it fails as well.
    """

    def run(here: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        guesses: list[np.ndarray] = []
        for _ in range(n_steps):
            here, moving, guesses = midpoint_step(
                conditional, here, moving, guesses, step_size * scale, accuracy
            )
        return here, moving

    position = start.position
    with conditional.density.work.counting_failures():
        end, final = run(position, momentum)
        back, returned = run(end, -final)
        misses = np.linalg.solve(step_size * scale, back - position), returned + momentum
        if not np.abs(misses).max() <= math.sqrt(accuracy.tol) * n_steps:
            raise _failure("could not be reversed")
        return conditional(end), final
    return Evaluation(position, -math.inf), momentum
