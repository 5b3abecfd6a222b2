"""Small problems, and answers to them that use none of the package's code."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

from pymc_pseudofermion import GPHyperPrior, PseudofermionGibbsHMC
from pymc_pseudofermion.kernels import translate
from pymc_pseudofermion.systems import KernelValues
from tests.support.statistics import grid_moments

NAMES = ("ls", "eta", "sigma")
PRIOR_MEANS = np.array([-1.0, 0.0, -1.0])
#: 24 inputs, and a noisy sine there.
SINE = (
    np.linspace(0, 6, 24),
    np.sin(np.linspace(0, 6, 24)) + np.random.default_rng(0).normal(0, 0.2, 24),
)


def translated(kernel, X):
    """Return a kernel's formula, features and scalars."""
    formula, *tensors = translate(kernel, pt.as_tensor(X))[:3]
    return formula, *(tensor.eval(mode="FAST_COMPILE") for tensor in tensors)


def matern32(X, ls, eta=1.0, Z=None):
    r = np.sqrt(3 * (cdist(X, X if Z is None else Z, "sqeuclidean") / ls**2 + 1e-12))
    return eta**2 * (1 + r) * np.exp(-r)


def matern_problem(X, noise, ls=0.3):
    """Return the formula, the covariance and the independently computed matrix."""
    formula, features, scalars = translated(1.69 * pm.gp.cov.Matern32(2, np.float64(ls)), X)
    noise = np.broadcast_to(noise, len(X)).copy()
    return formula, KernelValues(features, scalars, noise), matern32(X, ls, 1.3) + np.diag(noise)


def simulate(n, seed=0, ls=0.4, eta=1.0, sigma=0.3):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 2))
    covariance = matern32(X, ls, eta) + sigma**2 * np.eye(n)
    return X, np.linalg.cholesky(covariance) @ rng.standard_normal(n)


def matern_model(X, y, prior_sd=1.0, **options):
    with pm.Model() as model:
        ls, eta, sigma = (
            pm.LogNormal(name, mean, prior_sd)
            for name, mean in zip(NAMES, PRIOR_MEANS, strict=True)
        )
        X, y = pm.Data("X", X), pm.Data("y_data", y)
        GPHyperPrior("y", X, eta**2 * pm.gp.cov.Matern32(2, ls), sigma, observed=y, **options)
    return model


def quadrature(X, y, prior_sd=1.0):
    """Return the posterior mean and sd of the logs of `matern_model`'s variables."""
    axes, rows = PRIOR_MEANS[:, None] + prior_sd * np.linspace(-5.5, 4.5, 61), np.atleast_2d(y)
    # The second grid spans the posterior that the first one found, however narrow that is.
    for _ in range(2):
        grid = np.array(np.meshgrid(*axes, indexing="ij"))
        logp = -0.5 * (((grid.T - PRIOR_MEANS) / prior_sd) ** 2).T.sum(axis=0)
        for index, log_ls in enumerate(axes[0]):
            values, vectors = np.linalg.eigh(matern32(X, np.exp(log_ls)))
            eta2, sigma2 = np.exp(2 * grid[1:, index, ..., None])
            variances = eta2 * np.maximum(values, 0) + sigma2
            squares = ((rows @ vectors) ** 2).sum(axis=0)
            logp[index] -= 0.5 * (squares / variances + len(rows) * np.log(variances)).sum(axis=-1)
        found, inside = grid_moments(logp, axes), grid[:, logp > logp.max() - 20]
        margins = axes[:, 1] - axes[:, 0]
        axes = np.linspace(inside.min(axis=1) - margins, inside.max(axis=1) + margins, 61).T
    return dict(zip(NAMES, found, strict=True))


def sample(model, draws=500, tune=300, chains=2, seed=1, step=None, sampling=None, **options):
    """Sample; by default with the pseudofermion, which problems so small would not get."""
    options = {"determinant": "pseudofermion", **options}
    defaults = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with model:
        step = step or PseudofermionGibbsHMC(**options)
        settings = {**defaults, **(sampling or {})}
        return pm.sample(draws, tune=tune, chains=chains, step=step, random_seed=seed, **settings)


def trace_of(posterior):
    """Return a trace of the type that this PyMC makes, from arrays of shape (chain, draw, ...)."""
    if az.__version__.startswith("0."):
        return az.from_dict(posterior)
    return az.from_dict({"posterior": posterior})


def random_problem(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 2))
    X[-1] = X[0]
    return rng, X, *matern_problem(X, rng.uniform(0.01, 1, n))


def conditional(covariance, y, held):
    """Return the means and variances of the rows `held`, given y at the others."""
    weights = np.linalg.solve(covariance[np.ix_(~held, ~held)], covariance[np.ix_(~held, held)])
    left = covariance[np.ix_(held, held)] - covariance[np.ix_(held, ~held)] @ weights
    return y[..., ~held] @ weights, left.diagonal()
