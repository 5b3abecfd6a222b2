"""The implicit midpoint rule, solved jointly for position, momentum and each x = A⁻¹r."""

import math
from collections.abc import Sequence

import numpy as np

from ...errors import SolveError
from ...gp.actions import Conditional, PseudofermionAction
from ...gp.density import Evaluation, GPInputs
from ...gp.failures import counting_failures
from ...linalg.anderson import anderson
from ...linalg.cg import Work, stopping_level
from ...linalg.solvers import ENERGY_TOLERANCE, Accuracy


class _Relaxation:
    """One term's action at a trial x, which also makes a preconditioned step towards A⁻¹r.

    Unknowns are x times the noise's sd, which puts them on the momentum's scale.
    """

    def __init__(self, action: PseudofermionAction, start: GPInputs, accuracy: Accuracy) -> None:
        self._action, self._tol = action, accuracy.tol
        self._inverse = action.solver_at(start.covariance).approximate_inverse()
        self.unit = math.sqrt(start.covariance.noise.min())
        self.unknowns, self.converged = np.empty(0), False

    def __call__(self, values: GPInputs) -> tuple[float, Sequence[np.ndarray]]:
        operator, work = self._action.term.operator(values.covariance), self._action.work
        device = operator.device
        x = device.put(self.unknowns / self.unit)
        residual = device.put(values.residual) - operator.product(x[None])[0]
        work.products += 1
        work.cg_iterations += 1
        initial, cap = values.residual @ values.residual, ENERGY_TOLERANCE * self.unit**2
        self.converged = bool(float(residual @ residual) <= stopping_level(initial, self._tol, cap))
        self.unknowns = self.unknowns + self.unit * device.get(self._inverse(residual))
        return self._action.given(operator, values.residual, x)


def _failure(what: str) -> SolveError:
    return SolveError(
        f"An implicit step {what}. Use a smaller `step_size`, a stronger preconditioner, or "
        "proposal='leapfrog'."
    )


def midpoint_step(
    density: Conditional,
    position: np.ndarray,
    momentum: np.ndarray,
    guesses: Sequence[np.ndarray],
    step: np.ndarray,
    accuracy: Accuracy,
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the next position and momentum, and each term's x at the midpoint.

    `step` is the step size times the mass matrix's scale. `guesses` of x may be empty. Raises
    `SolveError` if the equations are not solved.
    """
    n, all_values = len(position), density.target.values(position)[1]
    if not all(values.is_valid() for values in all_values):
        raise _failure("left the region where the model is defined")
    terms = [
        _Relaxation(action, values, accuracy)
        for action, values in zip(density.actions, all_values, strict=True)
        if isinstance(action, PseudofermionAction)
    ]
    guesses = guesses or [0 * values.residual for values in all_values[: len(terms)]]
    edges = np.cumsum([n, n, *map(len, guesses)])[:-1]

    def update(unknowns: np.ndarray) -> tuple[np.ndarray, bool]:
        # The position is held as a velocity: it is `position + step @ velocity`.
        velocity, final, *solutions = np.split(unknowns, edges)
        for term, solution in zip(terms, solutions, strict=True):
            term.unknowns = solution
        middle = density.target.state(position + 0.5 * step @ velocity, terms or density.actions)
        if not math.isfinite(middle.logp):
            raise _failure("left the region where the model is defined")
        parts = [(momentum + final) / 2, momentum + middle.gradient @ step]
        image = np.concatenate([*parts, *(term.unknowns for term in terms)])
        error = np.abs(image - unknowns)[: 2 * n].max() / (1 + np.abs(momentum).max())
        return image, bool(error <= accuracy.tol) and all(term.converged for term in terms)

    scaled = [term.unit * guess for term, guess in zip(terms, guesses, strict=True)]
    solved = anderson(
        update, np.concatenate([momentum, momentum, *scaled]), accuracy.max_iterations
    )
    if solved is None:
        raise _failure("did not converge")
    _, final, *solutions = np.split(solved, edges)
    solutions = [solution / term.unit for term, solution in zip(terms, solutions, strict=True)]
    return position + step @ (momentum + final) / 2, final, solutions


def implicit_midpoint(
    density: Conditional,
    position: np.ndarray,
    momentum: np.ndarray,
    scale: np.ndarray,
    step_size: float,
    n_steps: int,
    *,
    accuracy: Accuracy,
    work: Work,
) -> tuple[Evaluation, np.ndarray]:
    """Take `n_steps` steps. After a failure, which is counted, the density at the end is zero.

    The trajectory is also run backwards. A move whose reverse fails or finds another solution
    would break detailed balance, so it fails as well.
    """

    def run(here: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        guesses: list[np.ndarray] = []
        for _ in range(n_steps):
            here, moving, guesses = midpoint_step(
                density, here, moving, guesses, step_size * scale, accuracy
            )
        return here, moving

    with counting_failures(work):
        end, final = run(position, momentum)
        back, returned = run(end, -final)
        misses = np.linalg.solve(step_size * scale, back - position), returned + momentum
        if not np.abs(misses).max() <= math.sqrt(accuracy.tol) * n_steps:
            raise _failure("could not be reversed")
        return density(end), final
    return Evaluation(position, -math.inf), momentum
