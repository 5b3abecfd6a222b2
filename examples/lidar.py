"""Ground heights from LiDAR: fit all but some small patches, predict those, and draw the maps."""

import argparse
import resource
import time

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from modis import scores, show

import pymc_pseudofermion as pf

# Squares of this side, in metres, are held out with this chance.
PATCH, HELD_OUT = 3.0, 0.02


def read(path):
    """Return the positions and the heights in a table with the columns x, y and z."""
    table = pd.read_csv(path, index_col=False)[["x", "y", "z"]].to_numpy(float)
    if not (len(table) and np.isfinite(table).all()):
        raise SystemExit(f"{path} is empty or has missing values. Drop the rows that have any.")
    return table[:, :2], table[:, 2]


def in_patches(X):
    _, patch = np.unique(X // PATCH, axis=0, return_inverse=True)
    return (np.random.default_rng(0).random(patch.max() + 1) < HELD_OUT)[patch]


def trend(X, z):
    """Return the plane that fits the heights best, as a function of positions."""
    slopes = np.linalg.lstsq(X - X.mean(axis=0), z - z.mean())[0]
    return lambda points: z.mean() + (points - X.mean(axis=0)) @ slopes


def ours(X, residual, new, args):
    start = time.perf_counter()
    with pm.Model():
        ls, eta = pm.LogNormal("ls", np.log(20), 1.5), pm.LogNormal("eta", 0, 1.5)
        kernel = eta**2 * pm.gp.cov.Matern32(2, ls)
        pf.GPHyperPrior("z", X, kernel, pm.LogNormal("sigma", -3, 1), observed=residual)
        idata = pf.sample(args.draws, cores=1, checkpoint=args.checkpoint, random_seed=1)
        sampled = time.perf_counter()
        print(az.summary(idata, round_to=5).to_string(), flush=True)
        prediction = pf.predict(idata, new, pred_noise=True, draws=4, random_seed=1)
    stats = idata.sample_stats
    names = "correction_acceptance", "n_landmarks", "n_neighbors", "products", "perf_counter_diff"
    faults = "failed_solves", "tightened", "uncompressed"
    show("Means:", {name: float(stats[name].mean()) for name in (*names, *faults)})
    minutes = {
        "sampling": (sampled - start) / 60,
        "prediction": (time.perf_counter() - sampled) / 60,
    }
    show("Minutes:", minutes)
    return prediction


def gpboost(X, residual, new, n_neighbors):
    """Fit the same kernel by maximum likelihood, with Vecchia's approximation."""
    from gpboost import GPModel

    start = time.perf_counter()
    kernel = {"cov_function": "matern", "cov_fct_shape": 1.5}
    peer = GPModel(gp_coords=X, gp_approx="vecchia", num_neighbors=n_neighbors, **kernel)
    peer.fit(residual)
    noise, variance, ls = np.ravel(peer.get_cov_pars())[:3]
    print(f"GPBoost: ls {ls:.4f}, eta {variance**0.5:.4f}, sigma {noise**0.5:.6f}")
    show("Minutes:", {"fit": (time.perf_counter() - start) / 60})
    found = peer.predict(gp_coords_pred=new, predict_var=True)
    return pd.DataFrame({"mean": found["mu"], "sd": np.sqrt(found["var"])})


def plot(X, z, new, errors, sd, path):
    figure, panels = plt.subplots(1, 3, figsize=(15, 4.8), sharey=True, layout="constrained")
    limit = np.quantile(np.abs(errors), 0.99)
    maps = {
        "Training heights, m": (X, z, {"s": min(10, 30_000 / len(X))}),
        "Held-out height less its prediction, cm": (
            new,
            errors,
            {"cmap": "RdBu_r", "clim": (-limit, limit)},
        ),
        "Predictive sd, cm": (new, sd, {"cmap": "magma_r"}),
    }
    for axes, (title, (points, values, style)) in zip(panels, maps.items(), strict=True):
        figure.colorbar(axes.scatter(*points.T, c=values, **{"s": 1, "linewidths": 0, **style}))
        axes.set(title=title, aspect="equal", xlabel="x, m")
    panels[0].set(ylabel="y, m")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="a CSV file with x, y and z, in metres")
    parser.add_argument("--points", type=int, help="train on so many, chosen at random")
    parser.add_argument("--gpboost", action="store_true", help="fit with GPBoost instead")
    parser.add_argument("--neighbors", type=int, help="GPBoost's, in place of its default")
    parser.add_argument("--draws", type=int, default=200, help="for each of two chains")
    parser.add_argument("--checkpoint", help="a folder, from which the run resumes")
    parser.add_argument("--plot", default="lidar.png")
    args = parser.parse_args()

    positions, heights = read(args.data)
    is_hidden = in_patches(positions)
    rows = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(~is_hidden))[: args.points])
    X, z, new = positions[rows], heights[rows], positions[is_hidden]
    print(f"{len(X):,} points to train on, and {len(new):,} held out", flush=True)
    plane = trend(X, z)
    residual, truth = z - plane(X), heights[is_hidden] - plane(new)
    if args.gpboost:
        found = gpboost(X, residual, new, args.neighbors)
    else:
        found = ours(X, residual, new, args)
    show("Peak GB:", {"all": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9})
    in_cm = 100 * found[["mean", "sd"]]
    show("Held out, in cm:", scores(100 * truth, in_cm))
    plot(X, z, new, 100 * truth - in_cm["mean"].values, in_cm["sd"].values, args.plot)
