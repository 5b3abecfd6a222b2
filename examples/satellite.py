"""The paper's third experiment: satellite CO₂, with an amplitude that varies in space."""

import argparse
import time

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

from pymc_pseudofermion import (
    ChebyshevScale,
    GPHyperPrior,
    Nystrom,
    PseudofermionGibbsHMC,
    plot_maps,
    predict,
)

FLOOR = 1e-3


def load(path, n_points):
    """Return longitudes and latitudes in the paper's box, and the CO₂ there in ppm."""
    table = pd.read_csv(path, index_col=False).rename(columns={"co2avgret": "xco2"})
    table = table[["lon", "lat", "xco2"]].astype(float)
    if incomplete := table.isna().any(axis=1).sum():
        print(f"Dropped {incomplete} rows with a missing value.")
    table = table.dropna()
    table = table[table["lon"].between(-125, -65) & table["lat"].between(20, 50)]
    if len(table) < n_points:
        raise SystemExit(f"{path} has {len(table)} complete rows in the box. Lower --points.")
    table = table.sample(n_points, random_state=0)
    return table[["lon", "lat"]].to_numpy(), table["xco2"].to_numpy()


def to_unit(points, degrees):
    """Apply the map that centres `degrees` within [-1, 1]²."""
    centre = degrees.mean(axis=0)
    return (points - centre) / np.abs(degrees - centre).max(axis=0)


def build(degrees, ppm, order):
    with pm.Model() as model:
        # The paper's flat priors give no proper posterior: the likelihood levels off as the
        # amplitude goes to zero.
        theta = pm.Normal("theta", 0, 1, shape=(order, order))
        sigma = pm.Deterministic("sigma", pm.LogNormal("excess_sigma", 0, 2) + FLOOR)
        ls = pm.Deterministic("ls", pm.math.sqrt((pm.LogNormal("width", -2, 2) + FLOOR) / 2))
        kernel = ChebyshevScale(2, pm.gp.cov.ExpQuad(2, ls), theta, domain=(-1, 1))
        GPHyperPrior("co2", to_unit(degrees, degrees), kernel, sigma, observed=ppm - ppm.mean())
    return model


def sample_as_in_the_paper():
    """Run ten chains of leapfrog HMC, first with short steps and then with longer ones."""
    options = {"proposal": "leapfrog", "adapt": False, "preconditioner": Nystrom(500, 5)}
    step = PseudofermionGibbsHMC(step_size=0.01, **options)
    posterior = pm.sample(1, tune=299, chains=10, step=step, random_seed=1).posterior
    names = ["theta", "excess_sigma", "width"]
    starts = [{name: posterior[name].values[chain, 0] for name in names} for chain in range(10)]
    step = PseudofermionGibbsHMC(step_size=0.03, **options)
    return pm.sample(12_500, tune=12_500, chains=10, step=step, initvals=starts, random_seed=2)


def summarise(order, idata, seconds):
    table = az.summary(idata, var_names=["theta", "sigma", "ls"], round_to=4).astype(float)
    stats = idata.sample_stats
    acceptance = stats["correction_acceptance"].fillna(stats["acceptance_rate"]).mean()
    sigma, ls = (f"{table['mean'][x]:.3f} ± {table['sd'][x]:.3f}" for x in ("sigma", "ls"))
    print(
        f"order {order}: sigma {sigma}, ls {ls}, acceptance {float(acceptance):.2f}, "
        f"least ESS {table['ess_bulk'].min():.0f}, largest R-hat {table['r_hat'].max():.2f}, "
        f"divergences {int(stats['diverging'].sum())}, {seconds:.0f} s"
    )


def plot_field(idata, degrees, ppm, axes):
    """Map the posterior mean and sd of the CO₂, over the box that holds the data."""
    lon, lat = np.linspace(degrees.min(axis=0), degrees.max(axis=0), 80).T
    grid = np.reshape(np.meshgrid(lon, lat), (2, -1)).T
    options = {"draws": 10, "method": "stochastic", "random_seed": 1}
    field = predict(idata, to_unit(grid, degrees), mean=ppm.mean(), **options)
    plot_maps(field.assign_coords(x0=("point", grid[:, 0]), x1=("point", grid[:, 1])), axes=axes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="a CSV file with lon, lat, and xco2 or co2avgret")
    parser.add_argument("--full", action="store_true", help="the paper's sampler and run length")
    parser.add_argument("--points", type=int, default=3000)
    parser.add_argument("--draws", type=int, default=1000, help="for each of two chains")
    parser.add_argument("--plot", default="satellite.png")
    args = parser.parse_args()

    degrees, ppm = load(args.data, args.points)
    figure, panels = plt.subplots(2, 5, figsize=(17, 5.5), sharey=True, layout="constrained")
    figure.colorbar(panels[0, 0].scatter(*degrees.T, c=ppm, s=5))
    panels[0, 0].set(title="Observed CO₂, ppm", xlabel="longitude", ylabel="latitude")
    panels[1, 0].remove()
    for order, column in enumerate(panels.T[1:], start=1):
        start = time.perf_counter()
        with build(degrees, ppm, order):
            if args.full:
                idata = sample_as_in_the_paper()
            else:
                step = PseudofermionGibbsHMC()
                idata = pm.sample(args.draws, chains=2, cores=2, step=step, random_seed=1)
            summarise(order, idata, time.perf_counter() - start)
            plot_field(idata, degrees, ppm, column)
        for axes in column:
            axes.set(title=f"{axes.get_title()}, order {order}", xlabel="longitude", ylabel="")
    figure.savefig(args.plot, dpi=70)
