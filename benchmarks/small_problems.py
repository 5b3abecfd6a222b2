"""Where the stored matrix stops being faster than Numba, which sets backend="auto"."""

from functools import partial

import numpy as np
from harness import best_time, isolated, report
from products import bound

from pymc_pseudofermion.backends import DenseBackend, NumbaBackend
from pymc_pseudofermion.runtime.threads import thread_limit


def force(backend, formula, covariance):
    """Do the backend's share of one force: ten products and one gradient."""
    operator, pair = backend.operator(formula, covariance), np.ones((2, len(covariance.noise)))
    for _ in range(10):
        operator.product(pair[:1])
    operator.quadratic_form(pair, np.ones(2))


def measure():
    for n in (16, 32, 64, 96, 128, 256):
        with thread_limit(1):
            dense, numba = (
                best_time(partial(force, backend, *bound("Matern32", n)), 50)
                for backend in (DenseBackend(), NumbaBackend())
            )
        report({"n": n, "dense_over_numba": dense / numba})


if __name__ == "__main__":
    isolated(measure)
