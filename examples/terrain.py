"""Fit a Gaussian process to scattered heights from Matplotlib's elevation sample."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from matplotlib.cbook import get_sample_data

from pymc_pseudofermion import GPHyperPrior, PseudofermionGibbsHMC

# The grid's spacing is 1/1200 degree, at 36.6° N.
KM_PER_CELL = 111.2 / 1200 * np.array([np.cos(np.radians(36.6)), 1.0])


def load_terrain(n_points):
    """Return random cells' positions in km east and north, and their heights in m."""
    grid = get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-1]
    cells = np.random.default_rng(0).choice(grid.size, n_points, replace=False)
    rows, columns = np.unravel_index(cells, grid.shape)
    return np.column_stack([columns, rows]) * KM_PER_CELL, grid[rows, columns]


def fit(X, heights, draws):
    with pm.Model():
        level = pm.Normal("level", 500, 300)
        ls = pm.LogNormal("ls", 0, 1)
        eta = pm.HalfNormal("eta", 300)
        sigma = pm.HalfNormal("sigma", 50)
        cov_func = eta**2 * pm.gp.cov.Matern32(2, ls)
        GPHyperPrior("height", X, cov_func, sigma, mean_func=level, observed=heights)
        return pm.sample(draws, chains=2, step=PseudofermionGibbsHMC(), random_seed=1)


def plot(X, heights, posterior, path):
    labels = {
        "ls": "length scale (km)",
        "eta": "amplitude (m)",
        "sigma": "noise (m)",
        "level": "mean height (m)",
    }
    layout = [["map", "map", "ls", "eta"], ["map", "map", "sigma", "level"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(11, 4.6), layout="constrained")
    dots = axes["map"].scatter(*X.T, c=heights, s=12, cmap="viridis")
    axes["map"].set(aspect="equal", xlabel="km east", ylabel="km north")
    axes["map"].set_title(f"{len(heights):,} observed heights")
    figure.colorbar(dots, label="m")
    for name, label in labels.items():
        chains = posterior[name].values
        axes[name].hist(chains.T, bins=25, histtype="step", label=["chain 0", "chain 1"])
        axes[name].set(xlabel=label, yticks=[])
    axes["eta"].legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=3000)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--plot", default="terrain.png")
    args = parser.parse_args()

    X, heights = load_terrain(args.points)
    idata = fit(X, heights, args.draws)
    print(az.summary(idata, round_to=3).to_string())
    plot(X, heights, idata.posterior, args.plot)
    print(f"Saved {args.plot}")
