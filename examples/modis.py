"""The MODIS land-surface temperatures of Heaton et al. (2019): choose a model, fit it, score it."""

import argparse
import csv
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
cov = pm.gp.cov
# Each model's summands: the kernel, its prior length in cells, and whether it is anisotropic.
MODELS = {
    "one scale": [(cov.Matern12, 30, False)],
    "one scale, anisotropic": [(cov.Matern12, 30, True)],
    "two scales": [(cov.Matern32, 2.5, True), (cov.Matern12, 60, False)],
    "two scales, anisotropic": [(cov.Matern32, 2.5, True), (cov.Matern12, 60, True)],
}


def read(path):
    """Return the positions and the temperatures in a table with the columns lon, lat and temp."""
    try:
        table = pd.read_csv(path, sep=None, engine="python", index_col=False).dropna(how="all")
        table.columns = table.columns.str.strip().str.lower()
        table = table[["lon", "lat", "temp"]].astype(float).to_numpy()
    except (OSError, EOFError, KeyError, ValueError, csv.Error) as error:
        raise SystemExit(
            f"Cannot read {path}: {error}. It must be a UTF-8 CSV file, with a header in its "
            "first line, and plain numbers in the columns lon, lat and temp."
        ) from None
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


def build(name, X, temperature):
    with pm.Model() as model:
        parts = []
        for i, (kind, length, anisotropic) in enumerate(MODELS[name]):
            ls = pm.LogNormal(f"ls{i}", np.log(length), 1, shape=(2,) if anisotropic else ())
            part = kind(2, ls)
            if anisotropic:
                part = cov.WarpedInput(2, part, sheared, pm.Normal(f"shear{i}", 0, 1))
            parts.append(pm.LogNormal(f"eta{i}", 0.5, 0.7) ** 2 * part)
        trend = pm.Normal("trend", [45, 0, 0], 5)
        pf.GPHyperPrior(
            "temperature",
            X,
            sum(parts[1:], parts[0]),
            pm.LogNormal("sigma", -2, 0.7),
            mean_func=lambda X: trend[0] + pt.dot(X / np.array([250, 150]) - 1, trend[1:]),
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
            step = pf.PseudofermionGibbsHMC(preconditioner=pf.Vecchia(0, 15), proposal="guided")
            idata = pf.sample(10, tune=0, chains=1, step=step, random_seed=1, progressbar=False)
        with build(name, X[seen], temperature[seen]):
            options = {"pred_noise": True, "method": "stochastic", "random_seed": 1}
            prediction = pf.predict(idata.posterior, X[~seen], draws=2, **options)
        print({name: x.values[0].mean(axis=0).round(2) for name, x in idata.posterior.items()})
        show(f"{name}:", scores(temperature[~seen], prediction))


def plot(X, temperature, new, truth, prediction, path):
    figure, panels = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
    pf.plot_maps(prediction, axes=panels[1])
    limits = panels[1, 0].collections[0].get_clim()
    pairs = {"Training cells, °C": (X, temperature), "Test cells, °C": (new, truth)}
    for axes, (title, (points, values)) in zip(panels[0], pairs.items(), strict=True):
        image = np.full(np.vstack([X, new]).max(axis=0).astype(int) + 1, np.nan)
        image[tuple(points.astype(int).T)] = values
        figure.colorbar(axes.imshow(image.T, origin="lower", clim=limits))
        axes.set_title(title)
    for axes in panels.flat:
        axes.set(aspect="equal", xlabel="", ylabel="", xticks=[], yticks=[])
    figure.savefig(path, dpi=80)


def fit_and_score(X, temperature, new, truth, args):
    start = time.perf_counter()
    with build(args.models[0], X, temperature):
        idata = pf.sample(args.draws, tune=args.tune, checkpoint=args.checkpoint, random_seed=1)
        options = {"pred_noise": True, "method": "stochastic", "random_seed": 1}
        prediction = pf.predict(idata, new, draws=20, **options)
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
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS)[::-1])
    parser.add_argument("--tune", type=int, default=100)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--checkpoint", help="a folder, from which the run resumes")
    parser.add_argument("--plot", default="modis.png")
    args = parser.parse_args()

    positions, temperature = read(args.train)
    if args.test is None:
        choose(cells(positions, positions.min(axis=0)), temperature, args.models)
    else:
        others, truth = read(args.test)
        origin = np.vstack([positions, others]).min(axis=0)
        fit_and_score(cells(positions, origin), temperature, cells(others, origin), truth, args)
