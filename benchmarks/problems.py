"""The benchmarks' data sets and their one model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.cbook import get_sample_data

from pymc_pseudofermion import GPHyperPrior

# File, input columns and output column; docs/performance.md gives the sources.
FILES = {
    "argo": ("argo2016.csv.gz", ["lon", "lat"], "temp100"),
    "oco2": ("oco2_california_2014_2020.csv", ["lon", "lat"], "xco2"),
    "airs": ("airs_co2_may2003.csv.gz", ["lon", "lat"], "co2avgret"),
    "modis": ("heaton_modis_train.csv.gz", ["lon", "lat"], "temp"),
    "kin40k": ("uci_kin40k.csv.gz", [f"x{i}" for i in range(1, 9)], "y"),
}


def load(name, n, folder):
    """Return a seeded subset of at most n rows, with X centred in [-1, 1] and y standardised."""
    if name == "elevation":
        grid = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
        X, y = np.indices(grid.shape).reshape(2, -1).T, grid.ravel()
    else:
        file, inputs, output = FILES[name]
        table = pd.read_csv(Path(folder) / file)
        X, y = table[inputs].to_numpy(), table[output].to_numpy()
    rows = np.random.default_rng(0).permutation(len(y))[:n]
    X, y = X[rows] - X[rows].mean(axis=0), y[rows].astype(float)
    return X / np.abs(X).max(), (y - y.mean()) / y.std()


def observe(X, y, kernel, sigma, peer, mean=0.0, **options):
    """Put the GP in the model: ours, or the peer's."""
    if peer:
        gp = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(mean), cov_func=kernel)
        gp.marginal_likelihood("y", X, y, sigma, jitter=0.0)
    else:
        GPHyperPrior("y", X, kernel, sigma, mean_func=mean, observed=y, **options)


def hyperparameters():
    """Put a length scale, an amplitude and the noise in the model."""
    return pm.LogNormal("ls", -1, 1), pm.LogNormal("eta", 0, 1), pm.LogNormal("sigma", -1, 1)


def model(X, y, peer=False, **options):
    with pm.Model() as result:
        ls, eta, sigma = hyperparameters()
        observe(X, y, eta**2 * pm.gp.cov.Matern32(X.shape[1], ls), sigma, peer, **options)
    return result
