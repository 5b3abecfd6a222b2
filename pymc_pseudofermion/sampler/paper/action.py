"""The density of θ given the paper's pseudofermion φ, with exact forces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...gp.density import Evaluation
from ...gp.inputs import Arrays, as_gradient, covariance_of
from ...gp.surrogate import Surrogate
from ...linalg.operators import Block
from ...linalg.solvers import Solver
from ...systems import Operator, System


@dataclass(frozen=True)
class PseudofermionAction:
    """One GP's ``½ rᵀA⁻¹r + ½ φᵀAφ`` and its gradient, from one solve and one quadratic form."""

    surrogate: Surrogate
    index: int
    solver_for: Callable[[System], Solver]
    phi: Block

    def system(self, inputs: Arrays) -> System:
        return self.surrogate.system(self.index, covariance_of(inputs))

    def given(self, operator: Operator, residual: np.ndarray, x: Block) -> tuple[float, Arrays]:
        """Evaluate with `x` for A⁻¹r."""
        form, gradient = operator.quadratic_form(
            operator.device.stack([x, self.phi]), np.array([-0.5, 0.5])
        )
        x = operator.device.get(x)
        # Written as rᵀx - ½ xᵀAx, the data term's error is of second order in the solve's.
        return float(residual @ x) + form, as_gradient(gradient, x)

    def __call__(self, inputs: Arrays) -> tuple[float, Arrays | None]:
        with self.surrogate.density.work.counting_failures():
            solver = self.solver_for(system := self.system(inputs))
            # Solves start from zero: a warm start would make the trajectory irreversible.
            x = solver.solve(solver.device.put(inputs.residual))
            return self.given(system.operator, inputs.residual, x)
        return math.inf, None

    def value(self, system: System, residual: np.ndarray) -> float:
        with self.surrogate.density.work.counting_failures():
            solver = self.solver_for(system)
            x = solver.solve(rhs := solver.device.put(residual))
            of_x, of_phi = solver.precise_product(solver.device.stack([x, self.phi]))
            return float(x @ (rhs - 0.5 * of_x) + 0.5 * self.phi @ of_phi)
        return math.inf


class Conditional:
    """The `Density` of θ given each φ, which it draws at `position`. May raise `SolveError`."""

    def __init__(
        self,
        surrogate: Surrogate,
        solvers_for: Sequence[Callable[[System], Solver]],
        position: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._surrogate, self.density = surrogate, surrogate.density
        self.actions: list[PseudofermionAction] = []
        for index, system in enumerate(surrogate.at(position).systems):
            solver = solvers_for[index](system)
            phi = solver.draw_pseudofermion(solver.device.put(rng.standard_normal(solver.size)))
            self.actions.append(PseudofermionAction(surrogate, index, solvers_for[index], phi))

    def __call__(self, position: np.ndarray) -> Evaluation:
        return self.density.split.evaluate(position, self.actions)

    def without_gradient(self, position: np.ndarray) -> Evaluation:
        logp, _, residuals, systems = self._surrogate.at(position)
        if math.isfinite(logp):
            logp -= sum(map(PseudofermionAction.value, self.actions, systems, residuals))
        return Evaluation(position, logp)
