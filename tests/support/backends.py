"""Plans and operators without a model."""

from dataclasses import replace

import numpy as np

from pymc_pseudofermion.backends import Problem, Use, check_backend, select
from pymc_pseudofermion.backends.hierarchical.backend import HierarchicalBackend


class _ToRounding(HierarchicalBackend):
    def plan(self, problem):
        return super().plan(replace(problem, tolerance=1e-20, use=Use.FEW_SOLVES))


#: The hierarchical backend, made to compress even where that does not pay.
COMPRESSED = HierarchicalBackend(leaf_size=12, most_cost=np.inf)
COMPRESSED_TO_ROUNDING = _ToRounding(leaf_size=12, most_cost=np.inf)


def plan_of(backend, formula, covariance, points=None, use=Use.CHAIN):
    problem = Problem(formula, len(covariance.noise), points, covariance, 1e-6, use)
    return select(check_backend(backend), problem)


def operator_of(backend, formula, covariance, points=None):
    return plan_of(backend, formula, covariance, points).operator(covariance)


def multiply(operator, block):
    return operator.device.get(operator.product(operator.device.put(block)))


def on_grid(shape, count, seed=0):
    """Return nodes of a grid, with gaps and repeats, whose spacing can be seen from them."""
    nodes = np.random.default_rng(seed).integers(0, shape, (count, len(shape)))
    nodes = np.vstack([nodes, 0 * nodes[0], np.minimum(1, np.array(shape) - 1)])
    return 100 + nodes * np.array([0.125, 0.3, 1.0])[: len(shape)]
