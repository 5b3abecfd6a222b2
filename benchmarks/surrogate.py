"""The surrogate's time per point on one thread, beside the work that warm-up counts for it."""

import numpy as np
from harness import best_time, isolated, report
from products import bound, plan_of

from pymc_pseudofermion.backends.simd.cholesky_factor import PanelFactor
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from pymc_pseudofermion.runtime.threads import thread_limit


def measure(n, size):
    formula, covariance = bound("Matern32", n)
    pattern, residual = KernelOrdering(formula, covariance).pattern(*size), np.ones(n)

    plan = plan_of("numba", formula, covariance)

    def factor():
        return plan.factor(covariance, pattern)

    with thread_limit(1):
        value = best_time(lambda: factor().action(residual), 5)
        both = best_time(lambda: factor().action_gradient(residual), 5)
    return {
        "us_per_point": value / n * 1e6,
        "with_gradient": both / value,
        "ps_per_counted_unit": value / plan.factor_cost(pattern.size) * 1e12,
    }


def measure_cholesky(n):
    formula, covariance = bound("Matern32", n)
    counted, residual, row = plan_of("numba", formula, covariance).cholesky_cost, np.ones(n), {}
    for threads in (2, 1):
        with thread_limit(threads):
            row[threads] = best_time(lambda: PanelFactor(formula, covariance).action(residual), 3)
    with thread_limit(1):
        both = best_time(lambda: PanelFactor(formula, covariance).action_gradient(residual), 3)
    return {
        "ms": row[1] * 1e3,
        "gain_from_two_threads": row[1] / row[2],
        "with_gradient": both / row[1],
        "ps_per_counted_unit": row[1] / counted * 1e12,
    }


def measure_all():
    for n in (100, 300, 1000, 3000):
        report({"cholesky": n, **measure_cholesky(n)})
    for k, m in ((0, 15), (0, 31), (32, 15), (128, 7), (128, 31), (256, 15)):
        report({"k": k, "m": m, **measure(10_000, (k, m))})


if __name__ == "__main__":
    isolated(measure_all)
