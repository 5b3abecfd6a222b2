"""The surrogate's time per point on one thread, beside the work that warm-up counts for it."""

import numpy as np
from harness import best_time, isolated, report
from products import bound

from pymc_pseudofermion.backends.simd.factor import KernelOrdering, VecchiaFactor
from pymc_pseudofermion.gp.density import ObservedGP
from pymc_pseudofermion.runtime.threads import thread_limit
from pymc_pseudofermion.sampler.warmup.costs import factor_cost


def measure(n, sizes):
    formula, covariance = bound("Matern32", n)
    pattern, residual = KernelOrdering(formula, covariance).pattern(*sizes), np.ones(n)

    def factor():
        return VecchiaFactor(formula, covariance, pattern)

    with thread_limit(1):
        value = best_time(lambda: factor().action(residual), 5)
        both = best_time(lambda: factor().action_gradient(residual), 5)
    return {
        "us_per_point": value / n * 1e6,
        "with_gradient": both / value,
        "ps_per_counted_unit": value / factor_cost(ObservedGP(formula, None), n, sizes) * 1e12,
    }


def measure_all():
    for k, m in ((0, 15), (0, 31), (32, 15), (128, 7), (128, 31), (256, 15)):
        report({"k": k, "m": m, **measure(10_000, (k, m))})


if __name__ == "__main__":
    isolated(measure_all)
