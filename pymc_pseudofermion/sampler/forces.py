"""The paper's target: an exact refresh of the field φ, then a density of θ with exact forces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..backends import Block, Covariance
from ..linalg.cg import Work
from ..linalg.neighbours import Pattern
from ..linalg.nystrom import NystromSketch
from ..linalg.solvers import Accuracy, NystromSolver, Solver, VecchiaSolver
from ..linalg.vecchia import VecchiaFactor
from .failures import counting_failures
from .options import Nystrom, Preconditioner
from .target import Density, GPValues, Target, Term


def vecchia_solver(
    term: Term, pattern: Pattern, accuracy: Accuracy, work: Work, covariance: Covariance
) -> VecchiaSolver:
    factor = VecchiaFactor(term.formula, covariance, pattern)
    return VecchiaSolver(term.operator(covariance), accuracy, work, factor)


@dataclass(frozen=True)
class PseudofermionAction:
    """``½ rᵀA⁻¹r + ½ φᵀAφ`` and its gradient, from one solve and one quadratic form."""

    solver_at: Callable[[Covariance], Solver]
    phi: Block
    work: Work

    def __call__(self, values: GPValues) -> tuple[float, Sequence[np.ndarray]]:
        with counting_failures(self.work):
            solver = self.solver_at(values.covariance)
            device = solver.device
            # Solves start from zero: a warm start would make the trajectory irreversible.
            x = solver.solve(device.put(values.residual))
            form, gradient = solver.operator.quadratic_form(
                device.stack([x, self.phi]), np.array([-0.5, 0.5])
            )
            x = device.get(x)
            # Written as rᵀx - ½ xᵀAx, the data term's error is of second order in the solve's.
            return float(values.residual @ x) + form, (*gradient, x)
        return math.inf, ()


@dataclass
class ExactForces:
    """Refreshes each term's φ, and keeps the Nyström sketches between refreshes."""

    target: Target
    preconditioner: Preconditioner
    accuracy: Accuracy
    work: Work
    sketches: list[NystromSketch] = field(default_factory=list)
    sketch_age: int = 0

    def _solver(self, index: int, pattern: Pattern, covariance: Covariance) -> Solver:
        term, settings = self.target.terms[index], (self.accuracy, self.work)
        if self.preconditioner is None:
            return Solver(term.operator(covariance), *settings)
        if isinstance(self.preconditioner, Nystrom):
            return NystromSolver(term.operator(covariance), *settings, self.sketches[index])
        return vecchia_solver(term, pattern, *settings, covariance)

    def refresh(
        self, position: np.ndarray, patterns: Sequence[Pattern], rng: np.random.Generator
    ) -> Density:
        """Draw φ given θ, and return the density of θ given φ. May raise `SolveError`."""
        covariances = [values.covariance for values in self.target.values(position)[1]]
        if isinstance(self.preconditioner, Nystrom):
            if self.sketch_age % self.preconditioner.refresh_every == 0:
                rank = self.preconditioner.rank
                self.sketches = [
                    NystromSketch.draw(term.operator(covariance), rank, rng, self.work)
                    for term, covariance in zip(self.target.terms, covariances, strict=True)
                ]
            self.sketch_age += 1
        actions = []
        for index, covariance in enumerate(covariances):
            solver_at = partial(self._solver, index, patterns[index])
            solver = solver_at(covariance)
            phi = solver.draw_field(solver.device.put(rng.standard_normal(solver.size)))
            actions.append(PseudofermionAction(solver_at, phi, self.work))
        return partial(self.target.state, actions=actions)
