"""Picking the numbers of landmarks and of neighbours, by counted work per effective draw."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...backends import KernelValues
from ...errors import SolveError
from ...geometry.ordering import Ordering, VecchiaPattern
from ...gp.actions import vecchia_solver
from ...gp.density import ObservedGP
from ...linalg.cg import Work
from ...linalg.solvers import Accuracy
from ..options import Preconditioner, Vecchia
from . import costs
from .costs import FactorSize

_LANDMARKS = (0, 32, 64, 128, 192, 256, 384, 512, 768)
_NEIGHBORS = (3, 7, 11, 15, 23, 31, 47, 63)
FIRST_GUESS = (32, 15)
#: A small factor favours long length scales, and can put the mode far from the posterior.
SIZES_AT_MODE = (128, 23)
# The cost has one valley for rough fields, which want neighbours, and one for noisy data.
_VALLEYS = ((0, 31), (128, 7))
# A gradient holds about four arrays of N × k numbers, and a chain one more.
_MOST_LOW_RANK_ENTRIES = 2.6e7
#: Solves that only inform warm-up's choices stop at this tolerance.
ROUGH_TOLERANCE = 1e-3

Ladders = tuple[list[int], list[int]]


def ladders(preconditioner: Preconditioner, n: int) -> Ladders:
    """List the sizes to choose from, for n points."""
    given = preconditioner if isinstance(preconditioner, Vecchia) else Vecchia(*FIRST_GUESS)
    landmarks = [k for k in _LANDMARKS if 2 * k <= n and k * n <= _MOST_LOW_RANK_ENTRIES]
    neighbors = sorted({min(m, n - 1) for m in _NEIGHBORS})
    return (
        landmarks if given.n_landmarks is None else [min(given.n_landmarks, n)],
        neighbors if given.n_neighbors is None else [min(given.n_neighbors, n - 1)],
    )


def first_sizes(choices: Ladders, near: FactorSize = FIRST_GUESS) -> FactorSize:
    k, m = (
        min(ladder, key=lambda size: abs(size - guess))
        for ladder, guess in zip(choices, near, strict=True)
    )
    return k, m


def neighbouring_sizes(choices: Ladders, sizes: FactorSize, by: tuple[int, int]) -> FactorSize:
    """Move `by` rungs along each ladder, as far as it reaches."""
    k, m = (
        ladder[min(max(ladder.index(size) + rungs, 0), len(ladder) - 1)]
        for ladder, size, rungs in zip(choices, sizes, by, strict=True)
    )
    return k, m


def descend(choices: Ladders, sizes: FactorSize, cost: Callable[[FactorSize], float]) -> FactorSize:
    """Walk along the ladders for as long as `cost` falls."""
    sizes = min([sizes, *(first_sizes(choices, valley) for valley in _VALLEYS)], key=cost)
    while math.isinf(cost(sizes)) and sizes != neighbouring_sizes(choices, sizes, (1, 1)):
        sizes = neighbouring_sizes(choices, sizes, (1, 1))
    start = None
    while sizes != start:
        start = sizes
        for by in ((1, 0), (0, 1), (-1, 0), (0, -1), (1, -1), (-1, 1)):
            while cost(trial := neighbouring_sizes(choices, sizes, by)) < 0.97 * cost(sizes):
                sizes = trial
    return sizes


@dataclass
class SizeTrials:
    """Measures candidate sizes for one term.

    `centre` is the covariance at the posterior's centre. `around` holds some near it, for a
    guided proposal, and is empty where the factor only preconditions. `reach` is the squared
    ratio of a typical draw's distance to theirs.
    `factors_per_solve` is the number of factors, or their equal in gradients, for each solve.
    `normals`, of shape (probes, N), is noise that all candidates share.
    """

    term: ObservedGP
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

    def cost(self, sizes: FactorSize) -> float:
        """Estimate the work per effective draw; infinite if it cannot be the best so far."""
        if sizes not in self.known:
            shape = self.term, self.normals.shape[1], sizes
            fixed = self.factors_per_solve * costs.factor_cost(*shape)
            # Iterations at the real tolerance, for each one at the rough tolerance.
            stretch = max(1.0, math.log(self.accuracy.tol) / math.log(ROUGH_TOLERANCE))
            per_iteration = stretch * costs.iteration_cost(*shape)
            affordable = (min(self.known.values(), default=math.inf) - fixed) / per_iteration
            self.known[sizes] = math.inf
            if affordable >= 1:
                iterations, acceptance = self._measure(self.ordering.pattern(*sizes), affordable)
                # Users ask for a number of draws, so a low rate costs them more than time.
                worth = costs.effective_share(acceptance) * min(1.0, acceptance / 0.9) ** 3
                self.known[sizes] = (fixed + iterations * per_iteration) / max(worth, 1e-30)
        return self.known[sizes]

    def _measure(self, pattern: VecchiaPattern, affordable: float) -> tuple[float, float]:
        """Return the iterations of one root, and the acceptance that ψ's noise allows."""
        # A factor that is far slower to converge than another has far lower acceptance as well.
        limit = int(min(affordable, 2 * self.fewest_iterations + 2, self.accuracy.max_iterations))
        accuracy = replace(self.accuracy, tol=ROUGH_TOLERANCE, max_iterations=limit)
        settings = self.term, pattern, accuracy, self.work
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
