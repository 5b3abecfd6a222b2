"""Each built-in kernel's product on one thread, in ns per entry: Numba against KeOps."""

import argparse
from functools import partial

import numpy as np
import pytensor.tensor as pt
from harness import best_time, isolated, report
from products import bind, operator_of
from pymc.gp import cov

from pymc_pseudofermion import ChebyshevScale, KeOpsBackend, Matern, NumbaBackend

SMOOTH = cov.ExpQuad(3, 0.5, active_dims=[0, 1])
PLANE, LINE = {"input_dim": 3, "active_dims": [0, 1]}, {"input_dim": 3, "active_dims": [0]}
# ExpQuad is in products.py. WarpedInput, WhiteNoise and Kron add no work for a pair.
KERNELS = {
    "Matern12": cov.Matern12(ls=0.5, **PLANE),
    "Exponential": cov.Exponential(ls=0.5, **PLANE),
    "Matern32": cov.Matern32(ls=0.5, **PLANE),
    "Matern": Matern(ls=0.5, nu=1.3, **PLANE),
    "Matern52": cov.Matern52(ls=0.5, **PLANE),
    "RatQuad": cov.RatQuad(alpha=1.5, ls=0.5, **PLANE),
    "Cosine": cov.Cosine(ls=0.5, **LINE),
    "Periodic": cov.Periodic(period=0.7, ls=0.5, **PLANE),
    "WrappedPeriodic": cov.WrappedPeriodic(cov.Matern52(ls=0.5, **PLANE), 0.7),
    "Circular": cov.Circular(period=0.7, tau=4.5, **LINE),
    "Gibbs": cov.Gibbs(lengthscale_func=lambda x: 0.5 + x**2, **LINE),
    "Linear": cov.Linear(c=0.1, **PLANE),
    "Polynomial": cov.Polynomial(c=0.1, d=3, offset=1.0, **PLANE),
    "Constant": cov.Constant(1.5),
    "Coregion": cov.Coregion(3, np.ones((3, 2)), np.ones(3), active_dims=[2]),
    "Exponentiated": cov.Matern32(ls=0.5, **PLANE) ** 1.5,
    "ScaledCov": cov.ScaledCov(3, SMOOTH, lambda x: pt.exp(x[:, 0])),
    "ChebyshevScale": ChebyshevScale(3, SMOOTH, np.full((3, 3, 1), 0.1)),
}


def measure(names, n):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.uniform(-1, 1, (n, 2)), rng.integers(3, size=n)])
    # Two vectors, as in a guided draw, and as the KeOps backend pads a single one to.
    pair = rng.standard_normal((2, n))
    for name in names:
        bound = bind(KERNELS[name], X)
        ours, keops = (operator_of(x, *bound) for x in (NumbaBackend(0), KeOpsBackend("cpu")))
        block = keops.device.put(pair)
        np.testing.assert_allclose(ours.product(pair), keops.product(block).numpy(), atol=1e-8)
        fast = best_time(partial(ours.product, pair), 10) / n**2 * 1e9
        slow = best_time(partial(keops.product, block), 2) / n**2 * 1e9
        report({"kernel": name, "numba": fast, "keops": slow, "ahead": slow / fast})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kernels", nargs="+", choices=KERNELS, default=list(KERNELS))
    parser.add_argument("--n", type=int, default=4000)
    args = parser.parse_args()
    isolated(measure, args.kernels, args.n, environment={"OMP_NUM_THREADS": "1"})
