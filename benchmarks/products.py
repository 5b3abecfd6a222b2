"""One product and one gradient: our vector code against plain Numba, KeOps and BLAS dsymv."""

import argparse
import os

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import best_time, isolated, report
from plain_numba import plain_product
from scipy.linalg.blas import dsymv

from pymc_pseudofermion import KeOpsBackend, NumbaBackend
from pymc_pseudofermion.backends import Problem, Use, check_backend, select
from pymc_pseudofermion.backends.cholesky import dense_matrix
from pymc_pseudofermion.kernels import translate
from pymc_pseudofermion.systems import KernelValues


def bind(cov_func, X):
    """Return a kernel's formula and its numbers."""
    formula, *tensors = translate(cov_func, pt.as_tensor(X))[:3]
    features, scalars = (tensor.eval(mode="FAST_COMPILE") for tensor in tensors)
    return formula, KernelValues(features, scalars, np.full(len(X), 0.1))


def plan_of(backend, formula, covariance, points=None):
    problem = Problem(formula, len(covariance.noise), points, covariance, 1e-6, Use.CHAIN)
    return select(check_backend(backend), problem)


def operator_of(backend, formula, covariance):
    return plan_of(backend, formula, covariance).operator(covariance)


def bound(kernel, n):
    """Bind a kernel whose length scale is too long for any tile to be skipped."""
    X = np.random.default_rng(0).uniform(-1, 1, (n, 2))
    return bind(1.5 * getattr(pm.gp.cov, kernel)(2, 0.5), X)


def idiomatic_keops(kernel, covariance, vector):
    """The product as a KeOps user would write it, in case that is faster than our backend."""
    from pykeops.numpy import LazyTensor

    points, column = np.ascontiguousarray(covariance.features.T), vector.T.copy()
    q = LazyTensor(points[:, None]).sqdist(LazyTensor(points[None]))
    matrix = (-q).exp() if kernel == "ExpQuad" else (1 + q.sqrt()) * (-q.sqrt()).exp()
    return lambda: 1.5 * (matrix @ column).T + 0.1 * vector


def measure(kernel, n, device):
    formula, covariance = bound(kernel, n)
    pair = np.random.default_rng(1).standard_normal((2, n))
    vector, matrix = pair[:1], dense_matrix(formula, covariance).T
    fresh = operator_of(NumbaBackend(keep_bytes=0), formula, covariance)
    keeping = operator_of(NumbaBackend(), formula, covariance)
    keops = operator_of(KeOpsBackend(device), formula, covariance)
    products = {
        "numba": (lambda: fresh.product(vector), 20),
        "numba_kept": (lambda: keeping.product(vector), 20),
        "plain_libm": (plain_product(kernel, covariance, vector, polynomial=False), 3),
        "plain_polynomial": (plain_product(kernel, covariance, vector, polynomial=True), 20),
        "dsymv": (lambda: dsymv(1.0, matrix, vector[0])[None], 20),
        "keops_backend": (lambda: keops.device.get(keops.product(keops.device.put(vector))), 3),
        "keops_idiomatic": (idiomatic_keops(kernel, covariance, vector), 3),
    }
    for product, _ in products.values():
        np.testing.assert_allclose(product(), vector @ matrix, atol=1e-8)
    products["gradient"] = lambda: fresh.quadratic_form(pair, np.ones(2)), 20
    ns = {name: best_time(*entry) / n**2 * 1e9 for name, entry in products.items()}
    ahead = min(ns["keops_backend"], ns["keops_idiomatic"]) / ns["numba"]
    plain = min(ns["plain_libm"], ns["plain_polynomial"]) / ns["numba"]
    return {
        **ns,
        "ahead_of_plain": plain,
        "ahead_of_keops": ahead,
        "gradient_in_products": ns["gradient"] / ns["numba"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__ + " Times are in ns per entry.")
    parser.add_argument("--n", type=int, default=10_000)
    parser.add_argument("--threads", type=int, nargs="+", default=sorted({1, os.cpu_count()}))
    parser.add_argument("--device", default="cpu", help="that of the KeOps backend")
    args = parser.parse_args()
    for threads in args.threads:
        limits = dict.fromkeys(
            ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], str(threads)
        )
        for kernel in ("ExpQuad", "Matern32"):
            row = isolated(measure, kernel, args.n, args.device, environment=limits)
            report({"kernel": kernel, "threads": threads, **row})
