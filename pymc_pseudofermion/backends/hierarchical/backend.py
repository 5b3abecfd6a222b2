"""The hierarchical backend."""

from dataclasses import dataclass, replace

import numpy as np

from ..base import Backend, Plan, Problem, Use
from ..operator import KernelValues, Operator
from ..rehearsal import rehearse
from ..simd.backend import NumbaBackend, NumbaPlan
from . import costs
from .operator import HierarchicalOperator, Recipe
from .skeletons import Precision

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
    """Keeps only the choice of features for the tree, and the cost at the first θ."""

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
        self._cost = costs.usual_cost(self.formula, self.n_points)
        if (covariance := problem.covariance) is not None:
            recipes = [replace(self._recipe, geometry=x) for x in _geometries(problem, covariance)]
            trials = [self._trial(recipe, covariance) for recipe in recipes]
            self._cost, self._recipe = min(trials), recipes[int(np.argmin(trials))]

    def _trial(self, recipe: Recipe, covariance: KernelValues) -> float:
        found = HierarchicalOperator(self.formula, covariance, recipe, 0).compression
        if found is None:
            return np.inf
        skeletons = found.matrix.skeletons
        fits = (1 + found.failures) * skeletons.fit_cost
        return costs.with_share_of_fit(skeletons.product_cost, fits)

    def operator(self, covariance: KernelValues) -> Operator:
        return HierarchicalOperator(self.formula, covariance, self._recipe, self._keep_bytes)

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
        super().prepare()


@dataclass(frozen=True)
class HierarchicalBackend(Backend):
    """Multiplies in linear time. Only tests and benchmarks change its fields; see `Recipe`."""

    attempts: tuple[Precision, ...] = _ATTEMPTS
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
