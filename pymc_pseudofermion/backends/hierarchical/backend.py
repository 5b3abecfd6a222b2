"""The hierarchical backend."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...systems import KernelValues, Operator
from ..base import Backend, Plan, Problem, Use, direct_cost
from ..rehearsal import rehearse
from ..simd.backend import NumbaBackend, NumbaPlan
from . import costs
from .checks import AllRows, samples_suffice
from .matrix import CompressedMatrix
from .operator import HierarchicalOperator, Recipe
from .partition import partition
from .shared import SharedSkeletons
from .skeletons import Precision, fit_skeletons

# The sd of the energy's error is at most 0.71 of this, at the default `tol`, and falls with it.
_ERROR, _DEFAULT_TOL = 3e-4, 1e-6
# Unasked, it must win by this factor, as it is priced at a first θ. At a posterior with little
# noise it costs up to so many times as much.
_MARGIN = 3.0
# Coefficients and lists for two values of θ, and a product's vectors.
_BYTES_PER_POINT = 2000
_REGRESSION_ROWS = 1000
# With little noise a first fit's error is up to 15 times its aim. An aim of 0.04 costs a tenth more
# than one of 0.15, whereas a second fit more than triples the cost.
_ATTEMPTS = Precision(0.04, 8), Precision(0.02, 20)
# A fit to several θ has as many times the samples, so its error is near its aim. Smaller leaves
# make it dearer and products cheaper, which pays in a fit that a whole run shares.
_SHARED, _SHARED_LEAF = Precision(0.15, 8), 0.5
# The matrices of a short run.
_MATRICES_IN_A_RUN = 300


def _geometries(problem: Problem, covariance: KernelValues) -> list[tuple[int, ...]]:
    """List the sets of features to try a tree on: all of the geometry, and its linear ones.

    A periodic kernel winds a series into a helix, whose turns interleave in time. If it is
    multiplied by a rough kernel, only cuts in time leave blocks of low rank.
    """
    geometry = problem.formula.geometry
    if problem.points is None:
        return [geometry]
    rows = np.linspace(0, problem.n_points - 1, _REGRESSION_ROWS).astype(int)
    points, features = problem.points[rows], covariance.features[list(geometry)].T[rows]
    points, features = points - points.mean(axis=0), features - features.mean(axis=0)
    misfits = features - points @ (np.linalg.pinv(points) @ features)
    is_linear = np.ptp(misfits, axis=0) < 1e-6 * np.ptp(features, axis=0)
    linear = tuple(np.compress(is_linear, geometry).tolist())
    return [geometry, linear] if 0 < len(linear) < len(geometry) else [geometry]


class HierarchicalPlan(NumbaPlan):
    """Keeps the choice of features for the tree, the cost at the first θ, and shared skeletons."""

    def __init__(self, problem: Problem, backend: "HierarchicalBackend") -> None:
        super().__init__(problem, NumbaBackend().keep_bytes)
        self._recipe = Recipe(
            geometry=problem.formula.geometry,
            error=_ERROR * min(1.0, problem.tolerance / _DEFAULT_TOL),
            forgives_rounding=problem.use is not Use.CHAIN,
            attempts=backend.attempts,
            leaf_size=backend.leaf_size,
            most_cost=backend.most_cost,
        )
        self._cost, self._backend = costs.usual_cost(self.formula, self.n_points), backend
        self._shared: SharedSkeletons | None = None
        self._last_shared: dict[str, SharedSkeletons | None] = {}
        if (covariance := problem.covariance) is not None:
            recipes = [replace(self._recipe, geometry=x) for x in _geometries(problem, covariance)]
            trials = [self._trial(recipe, covariance) for recipe in recipes]
            self._cost, self._recipe = min(trials), recipes[int(np.argmin(trials))]
            if self._cost < np.inf:
                self._cost += self._cost_of_all_rows(covariance, problem.use)

    def _cost_of_all_rows(self, covariance: KernelValues, use: Use) -> float:
        """Return what that check adds to a product: infinity if the matrix fails it."""
        if samples_suffice(self.formula, covariance, self._recipe.geometry):
            return 0.0
        if HierarchicalOperator(self.formula, covariance, self._recipe, 0).compression is None:
            return np.inf
        # A chain's draws share their skeletons, and so the check.
        check = 0.0 if use is Use.CHAIN else direct_cost(self.formula, self.n_points)
        return costs.with_share_of_fit(0.0, check)

    def _trial(self, recipe: Recipe, covariance: KernelValues) -> float:
        recipe = replace(recipe, is_for_pricing=True)
        found = HierarchicalOperator(self.formula, covariance, recipe, 0).compression
        if found is None:
            return np.inf
        skeletons = found.matrix.skeletons
        fits = (1 + found.failures) * skeletons.fit_cost
        return costs.with_share_of_fit(skeletons.product_cost, fits)

    def operator(self, covariance: KernelValues) -> Operator:
        return HierarchicalOperator(
            self.formula, covariance, self._recipe, self._keep_bytes, self._shared
        )

    def _share(self, covariances: Sequence[KernelValues], budget: float) -> SharedSkeletons | None:
        """Return skeletons for all of these, unless their products would exceed the budget."""
        recipe, leaf_size = self._recipe, int(_SHARED_LEAF * self._recipe.leaf_size)
        if (parts := partition(covariances[0].features[list(recipe.geometry)], leaf_size)) is None:
            return None
        error, precision, count = recipe.error, self._backend.shared, _MATRICES_IN_A_RUN
        found = fit_skeletons(
            self.formula, covariances, parts, error, precision, budget, n_matrices=count
        )
        if found is None:
            return None
        shared = SharedSkeletons(self.formula, covariances, parts, found)
        for covariance in shared.links.checked:
            if not samples_suffice(self.formula, covariance, recipe.geometry):
                matrix = CompressedMatrix(self.formula, covariance, parts.pairs, found)
                if not AllRows(self.formula, covariance).error_of(matrix) <= recipe.error:
                    return None
        return shared

    def within(self, name: str, typical: Callable[[], Sequence[KernelValues]]) -> Plan:
        if name not in self._last_shared:
            self._last_shared.clear()
            covariances = typical()
            # Shared skeletons must beat those of the centre alone, with their share of a fit.
            cost = self._trial(self._recipe, covariances[0]) if covariances else np.inf
            self._last_shared[name] = self._share(covariances, cost) if cost < np.inf else None
        plan = copy.copy(self)
        if shared := self._last_shared[name]:
            plan._shared, plan._cost = shared, shared.skeletons.product_cost
        return plan

    @property
    def product_cost(self) -> float:
        return min(self._cost, super().product_cost)

    @property
    def memory(self) -> float:
        return max(_BYTES_PER_POINT * self.n_points, super().memory)

    def prepare(self) -> None:
        # Leaves of two points are far from each other, so every loop runs.
        tiny = replace(self._recipe, leaf_size=2, most_cost=np.inf)
        rehearse(lambda values: HierarchicalOperator(self.formula, values, tiny, 0), self.formula)
        shape = self.formula.n_features, 8
        ones = KernelValues(np.ones(shape), np.ones(self.formula.n_scalars), np.ones(8))
        if shared := self._share([ones], np.inf):
            shared.error_at(ones)
        super().prepare()


@dataclass(frozen=True)
class HierarchicalBackend(Backend):
    """Multiplies in linear time. Only tests and benchmarks change its fields; see `Recipe`."""

    attempts: tuple[Precision, ...] = _ATTEMPTS
    shared: Precision = _SHARED
    leaf_size: int = 112
    most_cost: float = 1.0

    def plan(self, problem: Problem) -> Plan:
        return HierarchicalPlan(problem, self)

    @classmethod
    def offer(cls, problem: Problem) -> Plan | None:
        affordable = NumbaBackend().plan(problem).product_cost / _MARGIN
        if costs.least_cost(problem.formula, problem.n_points) > affordable:
            return None
        plan = cls().plan(problem)
        return plan if plan.product_cost < affordable else None
