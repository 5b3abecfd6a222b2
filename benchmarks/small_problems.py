"""Where the stored matrix and the grid are faster than Numba, which sets backend="auto"."""

from functools import partial

import numpy as np
import pymc as pm
from harness import best_time, isolated, report
from products import bind, bound, plan_of

from pymc_pseudofermion.backends.grid import GridPlan
from pymc_pseudofermion.runtime.threads import thread_limit

# The shape of a grid, and the share of its nodes that have a point.
GRIDS = [
    *(((n,), 1.0) for n in (250, 500, 1000, 4000)),
    *(((n, n), 1.0) for n in (20, 28, 36, 64)),
    *(((n, n, n), 1.0) for n in (10, 14)),
    *(((200, 200), share) for share in (0.05, 0.1, 0.2)),
]


def force(plan, covariance):
    """Do the backend's share of one force: ten products and one gradient."""
    operator, pair = plan.operator(covariance), np.ones((2, plan.n_points))
    for _ in range(10):
        operator.product(pair[:1])
    operator.quadratic_form(pair, np.ones(2))


def guided_draw(plan, covariance):
    """Do its share of one guided draw: eight products with two vectors."""
    operator, pair = plan.operator(covariance), np.ones((2, plan.n_points))
    for _ in range(8):
        operator.product(pair)


def over_numba(task, backend, formula, covariance, points=None, repeats=50):
    plans = (plan_of(name, formula, covariance, points) for name in (backend, "numba"))
    with thread_limit(1):
        own, numba = (best_time(partial(task, plan, covariance), repeats) for plan in plans)
    return own / numba


def measure():
    for n in (16, 32, 64, 96, 128, 256):
        report({"n": n, "dense_over_numba": over_numba(force, "dense", *bound("Matern32", n))})
    for shape, share in GRIDS:
        nodes = np.indices(shape).reshape(len(shape), -1).T / shape
        X = np.random.default_rng(0).permutation(nodes)[: round(share * len(nodes))]
        problem = *bind(1.5 * pm.gp.cov.Matern32(len(shape), 0.5), X), X
        row = {x.__name__: over_numba(x, "grid", *problem, repeats=5) for x in (guided_draw, force)}
        report(
            {
                "grid": shape,
                "n": len(X),
                **row,
                "auto": isinstance(plan_of("auto", *problem), GridPlan),
            }
        )


if __name__ == "__main__":
    isolated(measure)
