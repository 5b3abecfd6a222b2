"""Our Cholesky factor beside LAPACK's: one factor, its gradient, and whole fits.

LAPACK gets the same generated code for the entries and their slopes, on one triangle only.
"""

import argparse
import time
from functools import partial
from unittest.mock import patch

import numpy as np
import pymc as pm
from harness import best_time, isolated, report
from problems import load, model
from products import bound
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

import pymc_pseudofermion as pf
from pymc_pseudofermion.backends import base, rectangle
from pymc_pseudofermion.backends.simd.cholesky_factor import PanelFactor
from pymc_pseudofermion.backends.simd.products import rectangle_gradient
from pymc_pseudofermion.errors import not_positive_definite
from pymc_pseudofermion.runtime.threads import allowed_threads, parallel_map, thread_limit
from pymc_pseudofermion.systems import KernelValues

BLAS = ThreadpoolController().select(user_api="blas")


class Rival:
    """LAPACK on all the threads that it is allowed, although its last bits then depend on them."""

    def __init__(self, formula, covariance):
        self.formula, self.covariance, n = formula, covariance, len(covariance.noise)
        self.blocks, matrix = [slice(i, i + 64) for i in range(0, n, 64)], np.empty((n, n))

        def fill(rows):
            matrix[rows, rows.start :] = rectangle(formula, *self.sides(rows))

        parallel_map(fill, self.blocks)
        matrix.flat[:: n + 1] += covariance.noise
        with BLAS.limit(limits=allowed_threads()):
            self.lower, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            raise not_positive_definite()
        self.log_det = -np.log(self.lower.diagonal()).sum()

    def sides(self, rows):
        features, scalars, _ = self.covariance
        return features[:, rows], features[:, rows.start :], scalars

    def action(self, residual):
        whitened = blas.dtrsv(self.lower, residual, lower=True)
        return 0.5 * whitened @ whitened - self.log_det

    def action_gradient(self, residual):
        with BLAS.limit(limits=allowed_threads()):
            solution = lapack.dpotrs(self.lower, residual, lower=True)[0]
            inverse = lapack.dpotri(self.lower, lower=True)[0].T

        def pull_back(rows):
            weights = inverse[rows, rows.start :] - np.outer(solution[rows], solution[rows.start :])
            square = weights[:, : len(weights)]
            square[:] = np.triu(square) - np.diag(square.diagonal()) / 2
            return *rectangle_gradient(self.formula, *self.sides(rows), weights), square.diagonal()

        gradient = KernelValues(*map(np.zeros_like, self.covariance))
        for rows, parts in zip(self.blocks, parallel_map(pull_back, self.blocks), strict=True):
            gradient.features[:, rows] += parts[0]
            gradient.features[:, rows.start :] += parts[1]
            gradient.scalars[:] += parts[2]
            gradient.noise[rows] = parts[3]
        return gradient, solution


def one_factor(n, threads):
    (formula, covariance), residual, row = bound("Matern32", n), np.cos(np.arange(n)), {}

    def call(kind, method):
        return getattr(kind(formula, covariance), method)(residual)

    with thread_limit(threads):
        slopes = [call(kind, "action_gradient")[0] for kind in (PanelFactor, Rival)]
        for ours, theirs in zip(*slopes, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)
        for name, method in {"value": "action", "gradient": "action_gradient"}.items():
            ours, theirs = (
                best_time(partial(call, kind, method), 1 + 10**7 // n**2)
                for kind in (PanelFactor, Rival)
            )
            row |= {f"{name}_ms": 1e3 * ours, f"{name}_lapack_over_ours": theirs / ours}
    return row


def whole_fit(n):
    """Time the default sampler's two chains on two cores, in turns, and keep the least times."""
    seconds = {PanelFactor: [], Rival: []}
    with model(*load("elevation", n, None)):
        for kind in [*seconds] * 3:
            step, start = pf.PseudofermionGibbsHMC(), time.perf_counter()
            with patch.object(base, "PanelFactor", kind):
                quiet = {"progressbar": False, "compute_convergence_checks": False}
                idata = pm.sample(chains=2, cores=2, step=step, random_seed=1, **quiet)
            assert idata.sample_stats["cholesky"].all()
            seconds[kind].append(time.perf_counter() - start)
    ours, theirs = map(min, seconds.values())
    return {"fit_seconds": ours, "fit_lapack_over_ours": theirs / ours}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[300, 1000, 3000, 8000])
    parser.add_argument("--fits", type=int, nargs="*", default=[300, 700])
    args = parser.parse_args()
    for n in args.sizes:
        for threads in (1, 2):
            report({"n": n, "threads": threads, **isolated(one_factor, n, threads)})
    for n in args.fits:
        report({"n": n, **isolated(whole_fit, n)})
