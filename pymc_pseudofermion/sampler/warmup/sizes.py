"""Picking the numbers of landmarks and of neighbours, by counted work per effective draw."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...backends import KernelValues, Plan
from ...errors import SolveError
from ...geometry.ordering import Ordering
from ...geometry.pattern import FactorSize, VecchiaPattern
from ...gp.factor_sizes import Ladders
from ...gp.solvers import vecchia_solver
from ...linalg.solvers import Accuracy
from ...linalg.work import Work
from . import costs

#: A small factor favours long length scales, and can put the mode far from the posterior.
SIZE_AT_MODE = FactorSize(128, 23)
# The cost has one valley for rough fields, which want neighbours, and one for noisy data.
_VALLEYS = (FactorSize(0, 31), FactorSize(128, 7))
#: Solves that only inform warm-up's choices stop at this tolerance.
ROUGH_TOLERANCE = 1e-3


def descend(ladders: Ladders, size: FactorSize, cost: Callable[[FactorSize], float]) -> FactorSize:
    """Walk along the ladders for as long as `cost` falls."""
    size = min([size, *map(ladders.nearest, _VALLEYS)], key=cost)
    while math.isinf(cost(size)) and size != ladders.moved(size, (1, 1)):
        size = ladders.moved(size, (1, 1))
    start = None
    while size != start:
        start = size
        for by in ((1, 0), (0, 1), (-1, 0), (0, -1), (1, -1), (-1, 1)):
            while cost(trial := ladders.moved(size, by)) < 0.97 * cost(size):
                size = trial
    return size


@dataclass(kw_only=True)
class SizeTrials:
    """Measures candidate sizes for one GP.

    `centre` is the covariance at the posterior's centre. `around` holds some near it, for a
    guided proposal, and is empty where the factor only preconditions. `reach` is the squared
    ratio of a typical draw's distance to theirs.
    `factors_per_solve` is the number of factors, or their equal in gradients, for each solve.
    `normals`, of shape (probes, N), is noise that all candidates share.
    """

    plan: Plan
    ordering: Ordering
    centre: KernelValues
    around: Sequence[KernelValues]
    reach: float
    factors_per_solve: float
    accuracy: Accuracy
    work: Work
    normals: np.ndarray
    known: dict[FactorSize, float] = field(default_factory=dict)
    fewest_iterations: float = math.inf

    def cost(self, size: FactorSize) -> float:
        """Estimate the work per effective draw; infinite if it cannot be the best so far."""
        if size not in self.known:
            fixed = self.factors_per_solve * self.plan.factor_cost(size)
            # Iterations at the real tolerance, for each one at the rough tolerance.
            stretch = max(1.0, math.log(self.accuracy.tol) / math.log(ROUGH_TOLERANCE))
            per_iteration = stretch * self.plan.iteration_cost(size)
            affordable = (min(self.known.values(), default=math.inf) - fixed) / per_iteration
            self.known[size] = math.inf
            if affordable >= 1:
                iterations, acceptance = self._measure(self.ordering.pattern(*size), affordable)
                # Users ask for a number of draws, so a low rate costs them more than time.
                worth = costs.effective_share(acceptance) * min(1.0, acceptance / 0.9) ** 3
                self.known[size] = (fixed + iterations * per_iteration) / max(worth, 1e-30)
        return self.known[size]

    def _measure(self, pattern: VecchiaPattern, affordable: float) -> tuple[float, float]:
        """Return the iterations of one root, and the acceptance that ψ's noise allows."""
        # A factor that is far slower to converge than another has far lower acceptance as well.
        limit = int(min(affordable, 2 * self.fewest_iterations + 2, self.accuracy.max_iterations))
        accuracy = replace(self.accuracy, tol=ROUGH_TOLERANCE, max_iterations=limit)
        settings = self.plan, pattern, accuracy, self.work
        try:
            solver, before = vecchia_solver(*settings, self.centre), self.work.cg_iterations
            roots = solver.run(
                [solver.inverse_root(row) for row in solver.device.put(self.normals)]
            )
            iterations = (self.work.cg_iterations - before) / len(roots)
            self.fewest_iterations = min(self.fewest_iterations, iterations)
            if not self.around:
                return iterations, 1.0
            psi = solver.device.stack([root for root, _ in roots])
            image = solver.whitened_product(psi)
            changes = (
                vecchia_solver(*settings, covariance).whitened_product(psi) - image
                for covariance in self.around
            )
            # Var(½ ψᵀ ΔB ψ) is about ½ |ΔB ψ|², and two draws lie √2 times as far apart.
            variance = self.reach * np.mean([float((x * x).sum()) / len(psi) for x in changes])
        except SolveError:
            return math.inf, 0.0
        return iterations, costs.acceptance_for_spread(float(variance))
