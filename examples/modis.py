"""The MODIS land-surface temperatures of Heaton et al. (2019): choose a model, fit it, score it."""

import argparse
import resource
import time
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.stats import norm

import pymc_pseudofermion as pf

SPACING = 0.009274
# The resolution of the temperatures. The data push a free noise toward zero.
NOISE = 0.02
PREDICTION = {"pred_noise": True, "method": "stochastic", "random_seed": 1}
cov = pm.gp.cov
# Each model's short and long scale, and the long one's anisotropy: none, its own, or the short's.
MODELS = {
    "one-isotropic": (None, cov.Matern12, "none"),
    "one-anisotropic": (None, cov.Matern12, "own"),
    "two-isotropic": (cov.Matern32, cov.Matern12, "none"),
    "two-anisotropic": (cov.Matern32, cov.Matern12, "own"),
    "two-shared": (cov.Matern32, cov.Matern12, "shared"),
    "two-shared-smooth": (cov.Matern32, cov.Matern32, "shared"),
}
CHOSEN = "two-shared"


def read(path):
    """Return the positions and the temperatures in a table with the columns lon, lat and temp."""
    table = pd.read_csv(path, index_col=False)[["lon", "lat", "temp"]].to_numpy(float)
    if not (len(table) and np.isfinite(table).all()):
        raise SystemExit(f"{path} is empty or has missing values. Drop the rows that have any.")
    return table[:, :2], table[:, 2]


def cells(positions, origin):
    """Undo the rounding of the file's coordinates."""
    exact = (positions - origin) / SPACING
    if np.abs(exact - np.round(exact)).max() > 0.05:
        raise SystemExit(f"The points do not lie on the competition's grid of spacing {SPACING}.")
    return np.round(exact)


def sheared(X, shear):
    return pt.stack([X[:, 0] - shear * X[:, 1], X[:, 1]], axis=1)


def geometry(name, length):
    """Return two length scales, in cells, and a shear: any ellipse."""
    return pm.LogNormal(f"{name}_ls", np.log(length), 1, shape=2), pm.Normal(f"{name}_shear", 0, 1)


def summand(name, kind, ls, shear):
    amplitude = pm.LogNormal(f"{name}_eta", 0.5, 0.7)
    return amplitude**2 * cov.WarpedInput(2, kind(2, ls), sheared, shear)


def build(name, X, temperature):
    short, long, anisotropy = MODELS[name]
    with pm.Model() as model:
        # As a kernel as wide as the map, the trend is integrated out and needs no sampling.
        cov_func = 5.0**2 * cov.ExpQuad(2, 500.0)
        if short:
            ls, shear = geometry("short", 2.5)
            cov_func += summand("short", short, ls, shear)
        if anisotropy == "own":
            ls, shear = geometry("long", 60)
        elif anisotropy == "shared":
            ls = ls * pm.LogNormal("long_ratio", np.log(60 / 2.5), 1)
        else:
            ls, shear = pm.LogNormal("long_ls", np.log(60), 1), 0.0
        cov_func += summand("long", long, ls, shear)
        pf.GPHyperPrior(
            "temperature",
            X,
            cov_func,
            NOISE,
            mean_func=pm.gp.mean.Constant(45.0),
            backend="grid",
            observed=temperature,
        )
    return model


def scores(truth, prediction):
    """Return the competition's five scores."""
    errors, sd = truth - prediction["mean"].values, prediction["sd"].values
    z = errors / sd
    return {
        "MAE": np.abs(errors).mean(),
        "RMSE": np.sqrt((errors**2).mean()),
        "CRPS": (sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)).mean(),
        "INT": (sd * (2 * 1.96 + 40 * np.maximum(np.abs(z) - 1.96, 0))).mean(),
        "CVG": (np.abs(z) <= 1.96).mean(),
    }


def show(label, numbers):
    print(label, ", ".join(f"{name} {value:.3f}" for name, value in numbers.items()), flush=True)


def choose(X, temperature, names):
    """Score models on the training set alone, under its own clouds turned upside down."""
    columns, rows = X.astype(int).T
    is_clear = np.zeros((columns.max() + 1, rows.max() + 1), dtype=bool)
    is_clear[columns, rows] = True
    seen = is_clear[:, ::-1][columns, rows]
    # For speed, hyperparameters come from a tenth of the patches of 8 × 8 cells.
    patches = np.random.default_rng(0).random(is_clear.shape) < 0.1
    few = seen & patches[columns // 8, rows // 8]
    print(f"{seen.sum():,} cells seen, {few.sum():,} of them sampled on, {(~seen).sum():,} hidden")
    for name in names:
        with build(name, X[few], temperature[few]):
            step = pf.PseudofermionGibbsHMC(preconditioner=pf.Vecchia(128, 15), proposal="guided")
            idata = pf.sample(10, tune=0, chains=1, step=step, random_seed=1, progressbar=False)
        with build(name, X[seen], temperature[seen]):
            prediction = pf.predict(idata.posterior, X[~seen], draws=2, **PREDICTION)
        show(f"{name}:", scores(temperature[~seen], prediction))


def plot(X, temperature, new, truth, prediction, path):
    figure, panels = plt.subplots(2, 2, figsize=(12, 6.4), sharex=True, sharey=True)
    pf.plot_maps(prediction, axes=panels[1])
    limits = np.quantile(temperature, [0.005, 0.995])
    panels[1, 0].collections[0].set_clim(*limits)
    pairs = {"Training cells, °C": (X, temperature), "Test cells, °C": (new, truth)}
    for axes, (title, (points, values)) in zip(panels[0], pairs.items(), strict=True):
        image = np.full(np.vstack([X, new]).max(axis=0).astype(int) + 1, np.nan)
        image[tuple(points.astype(int).T)] = values
        figure.colorbar(axes.imshow(image.T, origin="lower", clim=limits))
        axes.set_title(title)
    for axes in panels.flat:
        axes.set(aspect="equal", xlabel="", ylabel="", xticks=[], yticks=[])
    figure.tight_layout()
    figure.savefig(path, dpi=80)


def fit_and_score(X, temperature, new, truth, args):
    start = time.perf_counter()
    with build(args.model or CHOSEN, X, temperature):
        idata = pf.sample(args.draws, tune=args.tune, checkpoint=args.checkpoint, random_seed=1)
        prediction = pf.predict(idata, new, draws=20, **PREDICTION)
    print(az.summary(idata, round_to=3).to_string())
    stats, peaks = idata.sample_stats, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    names = "correction_acceptance", "n_landmarks", "n_neighbors", "diverging", "failed_solves"
    show("Means:", {name: float(stats[name].mean()) for name in names})
    own, child = (resource.getrusage(who).ru_maxrss * 1024 / 1e9 for who in peaks)
    show("Peak GB:", {"this process": own, "each chain's": child})
    show("Relative error of the sds:", {"largest": (prediction.sd_error / prediction.sd).max()})
    show("Test set:", {**scores(truth, prediction), "minutes": (time.perf_counter() - start) / 60})
    plot(X, temperature, new, truth, prediction, args.plot)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path, help="a CSV file with lon, lat and temp")
    parser.add_argument("--test", type=Path, help="the same; without it, models are compared")
    parser.add_argument("--model", choices=MODELS, help=f"default: all; with --test, {CHOSEN}")
    parser.add_argument("--tune", type=int, default=150)
    parser.add_argument("--draws", type=int, default=1500)
    parser.add_argument("--checkpoint", help="a folder, from which the run resumes")
    parser.add_argument("--plot", default="modis.png")
    args = parser.parse_args()

    positions, temperature = read(args.train)
    if args.test is None:
        names = [args.model] if args.model else MODELS
        choose(cells(positions, positions.min(axis=0)), temperature, names)
    else:
        others, truth = read(args.test)
        origin = np.vstack([positions, others]).min(axis=0)
        fit_and_score(cells(positions, origin), temperature, cells(others, origin), truth, args)
