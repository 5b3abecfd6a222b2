"""Map the terrain from scattered heights in Matplotlib's elevation sample."""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from matplotlib.cbook import get_sample_data

from pymc_pseudofermion import GPHyperPrior, PseudofermionGibbsHMC, plot_maps, predict

# The grid's spacing is 1/1200 degree, at 36.6° N.
KM_PER_CELL = 111.2 / 1200 * np.array([np.cos(np.radians(36.6)), 1.0])


def load_terrain(n_points):
    """Return random cells' positions in km east and north, and their heights in m."""
    grid = get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-1]
    cells = np.random.default_rng(0).choice(grid.size, n_points, replace=False)
    rows, columns = np.unravel_index(cells, grid.shape)
    return np.column_stack([columns, rows]) * KM_PER_CELL, grid[rows, columns]


def build(X, heights):
    with pm.Model() as model:
        level = pm.Normal("level", 500, 300)
        ls = pm.LogNormal("ls", 0, 1)
        eta = pm.HalfNormal("eta", 300)
        sigma = pm.HalfNormal("sigma", 50)
        cov_func = eta**2 * pm.gp.cov.Matern32(2, ls)
        GPHyperPrior("height", X, cov_func, sigma, mean_func=level, observed=heights)
    return model


def grid_over(X):
    axes = (np.linspace(0, end, 160) for end in X.max(axis=0))
    return np.reshape(np.meshgrid(*axes), (2, -1)).T


def plot(X, heights, field, path):
    figure, panels = plt.subplots(1, 3, figsize=(13, 3.9), sharey=True, layout="constrained")
    figure.colorbar(panels[0].scatter(*X.T, c=heights, s=6))
    panels[0].set(title=f"{len(heights):,} observed heights (m)")
    plot_maps(field, axes=panels[1:])
    for axes in panels:
        axes.set(aspect="equal", xlabel="km east", ylabel="")
    panels[0].set(ylabel="km north")
    figure.savefig(path, dpi=85)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=3000)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--plot", default="terrain.png")
    args = parser.parse_args()

    X, heights = load_terrain(args.points)
    with build(X, heights):
        idata = pm.sample(
            args.draws, chains=2, cores=2, step=PseudofermionGibbsHMC(), random_seed=1
        )
        print(az.summary(idata, round_to=3).to_string())
        field = predict(idata, grid_over(X), draws=10, method="stochastic", random_seed=1)
    plot(X, heights, field, args.plot)
    print(f"Saved {args.plot}")
