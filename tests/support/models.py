"""Models that several test modules use."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp import cov, mean

from pymc_pseudofermion import GPHyperPrior
from tests.support.problems import (
    simulate,
)

X, y = simulate(12)


def rich_model(use_ours):
    with pm.Model() as model:
        ls, eta = pm.Gamma("ls", 2, 3, shape=2), pm.HalfNormal("eta", 2)
        kernel = eta**2 * cov.Matern52(2, ls) + cov.RatQuad(2, pm.Gamma("alpha", 3, 1), ls[0])
        mean = pm.gp.mean.Linear(pm.Normal("slope", shape=2), pm.Uniform("level", -1, 2))
        sigma = pm.HalfNormal("sigma") * np.linspace(0.5, 1, len(y))
        if use_ours:
            GPHyperPrior("y", X, kernel, sigma, mean_func=mean, jitter=1e-6, observed=y)
        else:
            gp = pm.gp.Marginal(mean_func=mean, cov_func=kernel)
            gp.marginal_likelihood("y", X, y, sigma=sigma)
    return model


def ours(name, X, y, kernel, sigma, mean_func=None, **options):
    GPHyperPrior(name, X, kernel, sigma, mean_func=mean_func, jitter=1e-6, observed=y, **options)


def marginal(name, X, y, kernel, sigma, mean_func=None):
    gp = pm.gp.Marginal(cov_func=kernel, mean_func=mean_func or mean.Zero())
    gp.marginal_likelihood(name, X, y, sigma=sigma)


def two_outputs(observe):
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [30, 20])
    x = rng.uniform(-1, 1, 50)
    y = np.sin(4 * x) * (1 - 0.4 * labels) + labels * x + 0.2 * rng.standard_normal(50)
    factor, kappa = (
        pm.LogNormal("W", -0.3, 0.4, shape=(2, 1)),
        pm.LogNormal("kappa", -2, 0.5, shape=2),
    )
    kernel = cov.Matern52(2, pm.LogNormal("ls", -0.5, 0.4), active_dims=[0])
    kernel *= cov.Coregion(2, factor, kappa, active_dims=[1])
    observe(
        "y",
        np.column_stack([x, labels]),
        y,
        kernel,
        pm.LogNormal("sigma", -1.5, 0.5, shape=2)[labels],
    )


def three_sites(observe):
    """The length scales are not centred and the amplitudes are. Other terms share parameters."""
    centre, spread = pm.Normal("centre", -1, 0.5), pm.LogNormal("spread", -1, 0.3)
    ls = pt.exp(centre + spread * pm.Normal("offsets", shape=3))
    eta = pm.LogNormal("eta", pm.Normal("typical", 0, 0.3), 0.4, shape=3)
    sigma = pm.LogNormal("sigma", -1, 0.5)
    for site, n in enumerate([15, 25, 40]):
        observe(
            f"site{site}", *simulate(n, site), eta[site] ** 2 * cov.Matern32(2, ls[site]), sigma
        )
    pm.Normal("blanks", 0, sigma, observed=[0.3, -0.4, 0.1])
    pm.Potential("penalty", -(centre**2))


def varying_noise(observe):
    X, f = simulate(50, sigma=0.01)
    y = 1 + f + np.exp(X[:, 0] - 1.3) * np.random.default_rng(1).standard_normal(50)
    noise = pt.exp(pm.Normal("level", -1, 0.4) + pm.Normal("slope", 0.5, 0.4) * X[:, 0])
    trend = mean.Constant(pm.Normal("intercept")) + mean.Linear(pm.Normal("beta", 0, 0.3, shape=2))
    kernel = pm.LogNormal("eta", 0, 0.5) ** 2 * cov.Matern32(2, pm.LogNormal("ls", -1, 0.5))
    observe("y", X, y, kernel, noise, trend)


def build(recipe, observe, **options):
    with pm.Model() as model:
        recipe(observe, **options)
    return model
