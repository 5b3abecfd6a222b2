"""The density of θ given the paper's field φ, with exact forces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..backends import Operator, Plan
from ..linalg.operators import Block
from ..linalg.solvers import Solver
from ..linalg.work import Work
from .density import Evaluation, PlannedDensity
from .inputs import Arrays, as_gradient, covariance_of

#: Maps a GP's matrix to a solver for it.
SolverFor = Callable[[Operator], Solver]


@dataclass(frozen=True)
class PseudofermionAction:
    """``½ rᵀA⁻¹r + ½ φᵀAφ`` and its gradient, from one solve and one quadratic form."""

    plan: Plan
    solver_for: SolverFor
    phi: Block
    work: Work

    def given(self, operator: Operator, residual: np.ndarray, x: Block) -> tuple[float, Arrays]:
        """Evaluate with `x` for A⁻¹r."""
        form, gradient = operator.quadratic_form(
            operator.device.stack([x, self.phi]), np.array([-0.5, 0.5])
        )
        x = operator.device.get(x)
        # Written as rᵀx - ½ xᵀAx, the data term's error is of second order in the solve's.
        return float(residual @ x) + form, as_gradient(gradient, x)

    def __call__(self, inputs: Arrays) -> tuple[float, Arrays | None]:
        with self.work.counting_failures():
            operator = self.plan.operator(covariance_of(inputs))
            # Solves start from zero: a warm start would make the trajectory irreversible.
            x = self.solver_for(operator).solve(operator.device.put(inputs.residual))
            return self.given(operator, inputs.residual, x)
        return math.inf, None

    def value(self, inputs: Arrays) -> float:
        with self.work.counting_failures():
            solver = self.solver_for(self.plan.operator(covariance_of(inputs)))
            residual = solver.device.put(inputs.residual)
            x = solver.solve(residual)
            of_x, of_phi = solver.precise_product(solver.device.stack([x, self.phi]))
            return float(x @ (residual - 0.5 * of_x) + 0.5 * self.phi @ of_phi)
        return math.inf


@dataclass(frozen=True)
class Conditional:
    """The `Density` of θ given the fields."""

    density: PlannedDensity
    actions: Sequence[PseudofermionAction]

    def __call__(self, position: np.ndarray) -> Evaluation:
        return self.density.split.evaluate(position, self.actions)

    def without_gradient(self, position: np.ndarray) -> Evaluation:
        values = [action.value for action in self.actions]
        return Evaluation(position, self.density.logp(position, values))


def given_fresh_fields(
    density: PlannedDensity,
    solvers: Sequence[SolverFor],
    position: np.ndarray,
    rng: np.random.Generator,
) -> Conditional:
    """Draw each φ given θ, and return the density of θ given them. May raise `SolveError`."""
    actions = []
    gps = zip(density.plans, solvers, density.covariances(position), strict=True)
    for plan, solver_for, covariance in gps:
        solver = solver_for(plan.operator(covariance))
        phi = solver.draw_field(solver.device.put(rng.standard_normal(solver.size)))
        actions.append(PseudofermionAction(plan, solver_for, phi, density.work))
    return Conditional(density, actions)
