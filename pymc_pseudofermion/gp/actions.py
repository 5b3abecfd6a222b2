"""The paper's target: an exact refresh of the field φ, then a density of θ with exact forces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..backends import Block, KernelValues, Operator
from ..backends.dense import dense_action
from ..backends.simd.factor import VecchiaFactor
from ..geometry.ordering import VecchiaPattern
from ..linalg.cg import Work
from ..linalg.nystrom import NystromSketch
from ..linalg.solvers import Accuracy, NystromSolver, PlainSolver, Solver, VecchiaSolver
from ..sampler.options import Nystrom, Preconditioner
from .density import Evaluation, GPInputs, ObservedGP, SplitDensity, log_density
from .failures import counting_failures


def vecchia_solver(
    term: ObservedGP,
    pattern: VecchiaPattern,
    accuracy: Accuracy,
    work: Work,
    covariance: KernelValues,
) -> VecchiaSolver:
    factor = VecchiaFactor(term.formula, covariance, pattern)
    return VecchiaSolver(term.operator(covariance), accuracy, work, factor)


@dataclass(frozen=True)
class PseudofermionAction:
    """``½ rᵀA⁻¹r + ½ φᵀAφ`` and its gradient, from one solve and one quadratic form."""

    term: ObservedGP
    solver_at: Callable[[KernelValues], Solver]
    phi: Block
    work: Work

    def given(
        self, operator: Operator, residual: np.ndarray, x: Block
    ) -> tuple[float, Sequence[np.ndarray]]:
        """Evaluate with `x` for A⁻¹r."""
        form, gradient = operator.quadratic_form(
            operator.device.stack([x, self.phi]), np.array([-0.5, 0.5])
        )
        x = operator.device.get(x)
        # Written as rᵀx - ½ xᵀAx, the data term's error is of second order in the solve's.
        return float(residual @ x) + form, (*gradient, x)

    def __call__(self, values: GPInputs) -> tuple[float, Sequence[np.ndarray]]:
        with counting_failures(self.work):
            solver = self.solver_at(values.covariance)
            # Solves start from zero: a warm start would make the trajectory irreversible.
            x = solver.solve(solver.device.put(values.residual))
            return self.given(solver.operator, values.residual, x)
        return math.inf, ()

    def value(self, values: GPInputs) -> float:
        with counting_failures(self.work):
            solver = self.solver_at(values.covariance)
            residual = solver.device.put(values.residual)
            x = solver.solve(residual)
            of_x, of_phi = solver.precise_product(solver.device.stack([x, self.phi]))
            return float(x @ (residual - 0.5 * of_x) + 0.5 * self.phi @ of_phi)
        return math.inf


@dataclass(frozen=True)
class CholeskyAction:
    """Minus the true log density, in N² memory: the paper's baseline, which needs no field."""

    term: ObservedGP
    work: Work

    def __call__(
        self, values: GPInputs, with_gradient: bool = True
    ) -> tuple[float, Sequence[np.ndarray]]:
        with counting_failures(self.work):
            return dense_action(self.term.formula, *values, with_gradient, simd=True)
        return math.inf, ()

    def value(self, values: GPInputs) -> float:
        return self(values, with_gradient=False)[0]


@dataclass(frozen=True)
class Conditional:
    """The `Density` of θ given the fields."""

    target: SplitDensity
    actions: Sequence[PseudofermionAction | CholeskyAction]

    def __call__(self, position: np.ndarray) -> Evaluation:
        return self.target.state(position, self.actions)

    def without_gradient(self, position: np.ndarray) -> Evaluation:
        values = [action.value for action in self.actions]
        return Evaluation(position, log_density(self.target, position, values))


@dataclass
class ExactForces:
    """Refreshes each term's φ, and keeps the Nyström sketches between refreshes."""

    target: SplitDensity
    preconditioner: Preconditioner
    accuracy: Accuracy
    work: Work
    sketches: list[NystromSketch] = field(default_factory=list)
    sketch_age: int = 0

    def _solver(self, index: int, pattern: VecchiaPattern, covariance: KernelValues) -> Solver:
        term, settings = self.target.terms[index], (self.accuracy, self.work)
        if self.preconditioner is None:
            return PlainSolver(term.operator(covariance), *settings)
        if isinstance(self.preconditioner, Nystrom):
            return NystromSolver(term.operator(covariance), *settings, self.sketches[index])
        return vecchia_solver(term, pattern, *settings, covariance)

    def refresh(
        self, position: np.ndarray, patterns: Sequence[VecchiaPattern], rng: np.random.Generator
    ) -> Conditional:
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
            actions.append(PseudofermionAction(self.target.terms[index], solver_at, phi, self.work))
        return Conditional(self.target, actions)

    def marginal(self) -> Conditional:
        """Return the density of θ with its determinants, by Cholesky."""
        actions = [CholeskyAction(term, self.work) for term in self.target.terms]
        return Conditional(self.target, actions)
