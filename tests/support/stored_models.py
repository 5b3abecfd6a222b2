"""The models of tests/traces and of tests/checkpoints. They never change."""

import numpy as np
import pymc as pm

from pymc_pseudofermion import GPHyperPrior
from tests.support.problems import SINE

x, sine = SINE


def in_tiny_units(divisor, y=sine):
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", 0, 0.3), pm.LogNormal("eta", 0, 0.3)
        kernel = (1e-9 * eta) ** 2 * pm.gp.cov.Matern32(1, ls / divisor)
        GPHyperPrior("y", x, kernel, 2e-10, observed=1e-9 * y)
    return model


def with_gaps_and_functions(y):
    with pm.Model() as model:
        slope, sigma = pm.Normal("slope"), pm.Uniform("sigma", 0.05, 1)
        kernel = pm.gp.cov.Matern32(1, pm.Deterministic("ls", 1 + sigma))
        observed = np.where(np.arange(24) % 5 == 0, np.nan, y)
        noise, mean = lambda X: sigma * (1 + X[:, 0] / 9), lambda X: slope * np.cos(X[:, 0])
        GPHyperPrior("y", x, kernel, noise, mean_func=mean, observed=observed)
    return model


def copy_with_other_x(y):
    with pm.Model() as original:
        kernel = pm.gp.cov.Matern32(1, pm.LogNormal("ls"))
        GPHyperPrior("y", pm.Data("X", x), kernel, 0.2, observed=y)
    model = original.copy()
    pm.set_data({"X": 0.9 * x}, model=model)
    return model


STORED_MODELS = {
    "tiny units": lambda y: in_tiny_units(1, y),
    "gaps and functions": with_gaps_and_functions,
    "copy": copy_with_other_x,
}


def stored_model():
    """The model of tests/checkpoints/format-1."""
    X = np.linspace(0, 3, 12)
    with pm.Model() as model:
        ls, sigma = pm.LogNormal("ls", 0, 0.5), pm.Uniform("sigma", 0.05, 1)
        kernel, y = pm.gp.cov.Matern52(1, ls), np.sin(2 * X) + 0.3 * np.cos(11 * X)
        GPHyperPrior("y", X, kernel, sigma, mean_func=pm.Normal("level"), observed=y)
    return model


SPIRAL = np.sqrt(np.arange(40) / 40)[:, None] * np.cos(
    2.4 * np.arange(40)[:, None] + [0, np.pi / 2]
)
HEIGHTS = np.sin(4 * SPIRAL[:, 0]) * np.cos(3 * SPIRAL[:, 1]) + 0.4 * np.cos(np.arange(40) ** 2)


def on_a_spiral():
    """The model of the checkpoints that are named for their sampler."""
    with pm.Model() as model:
        ls, eta, sigma = (
            pm.LogNormal(name, mean, 0.4)
            for name, mean in zip(("ls", "eta", "sigma"), np.array([-1.0, 0.0, -1.0]), strict=True)
        )
        kernel = eta**2 * pm.gp.cov.Matern32(2, ls)
        GPHyperPrior("y", pm.Data("X", SPIRAL), kernel, sigma, observed=pm.Data("y_data", HEIGHTS))
    return model
