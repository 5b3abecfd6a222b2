"""The models that speed.py times: each is a function of the data folder, N and who samples it."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from problems import hyperparameters, load, model, observe
from pymc.gp import cov


def mauna_loa(folder, n, peer):
    """Fit monthly CO₂ with a season, a trend and two kinds of irregularity, as PyMC's gallery."""
    weeks = pd.read_csv(Path(folder) / "mauna_loa_weekly.csv").dropna()
    months = weeks.groupby(weeks["date"] // 100)["co2"].mean()[:n]
    years = (months.index // 100 + (months.index % 100 - 1) / 12).to_numpy()
    y = ((months - months.iloc[0]) / months.std()).to_numpy()
    with pm.Model() as result:
        shapes, rates = (4, 10, 2, 4, 2), (3, 0.075, 0.75, 0.1, 4)
        ls = [
            pm.Gamma(f"ls{i + 1}", *prior)
            for i, prior in enumerate(zip(shapes, rates, strict=True))
        ]
        eta = [pm.HalfCauchy(f"eta{i + 1}", scale) for i, scale in enumerate((2, 0.5, 2))]
        season = cov.Periodic(1, pm.Normal("period", 1, 0.05), ls[0]) * cov.Matern52(1, ls[1])
        kernel = (
            eta[0] ** 2 * season
            + eta[1] ** 2 * cov.RatQuad(1, pm.Gamma("alpha", 5, 2), ls[2])
            + eta[2] ** 2 * cov.ExpQuad(1, ls[3])
            + pm.HalfNormal("eta4", 0.5) ** 2 * cov.Matern32(1, ls[4])
        )
        observe((years - years[0])[:, None], y, kernel, pm.HalfNormal("sigma", 0.25), peer)
    return result


def concrete(folder, n, peer):
    """Fit the strength of concrete, with a length scale for each of eight inputs."""
    table = pd.read_csv(Path(folder) / "concrete.csv")[:n]
    table["age"] = np.log(table["age"])
    table = ((table - table.mean()) / table.std()).to_numpy()
    with pm.Model() as result:
        ls, eta = pm.LogNormal("ls", 1, 1, shape=8), pm.HalfNormal("eta", 2)
        kernel = eta**2 * cov.Matern52(8, ls)
        observe(table[:, :8], table[:, 8], kernel, pm.HalfNormal("sigma", 0.5), peer)
    return result


def argo_space_time(folder, n, peer):
    """Fit ocean temperatures on the sphere and in time, with 12 covariates and weekly effects."""
    table = pd.read_csv(Path(folder) / "argo2016.csv.gz").sample(n, random_state=0)
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy().T)
    day = (table["day"] - table["day"].min()).to_numpy()
    X = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat), day])
    waves = [np.cos(lat) ** j * wave(j * lon) for j in (1, 2, 3) for wave in (np.sin, np.cos)]
    covariates = np.column_stack([np.polynomial.legendre.legvander(np.sin(lat), 5), *waves])
    with pm.Model() as result:
        space, time = pm.LogNormal("ls_space", -1.5, 1), pm.LogNormal("ls_time", 5.5, 1)
        ls = pm.math.stack([space, space, space, time])
        kernel = pm.HalfNormal("eta", 5) ** 2 * cov.Matern32(4, ls)
        weekly = pm.HalfNormal("tau", 0.5) * pm.Normal("z", shape=13)
        mean = covariates @ pm.Normal("beta", 0, 10, shape=12)
        mean += weekly[np.minimum(day // 7, 12).astype(int)]
        observe(X, table["temp100"].to_numpy(), kernel, pm.HalfNormal("sigma", 2), peer, mean)
    return result


def births(folder, n, peer):
    """Fit daily US births with a trend, a year, a week that changes, and some fixed holidays."""
    table = pd.read_csv(Path(folder) / "us_births_daily.csv", parse_dates=["date"])[:n]
    days = table["date"].dt.strftime("%m-%d").to_numpy()
    holidays = ["01-01", "01-02", "02-14", "07-04", "07-05"]
    holidays += [f"12-{day}" for day in (23, 24, 25, 26, 29, 30)]
    with pm.Model() as result:
        eta = pm.LogNormal("eta", np.log([0.08, 0.04, 0.08]), 0.7)
        ls = pm.LogNormal("ls", np.log([700, 0.3, 3000]), 0.7)
        kernel = (
            eta[0] ** 2 * cov.Matern32(1, ls[0])
            + eta[1] ** 2 * cov.Periodic(1, 365.25, ls[1])
            + eta[2] ** 2 * cov.Periodic(1, 7, 0.5) * cov.Matern52(1, ls[2])
        )
        effects = pm.Normal("effects", 0, 0.2, shape=len(holidays))
        X, y = np.arange(n, dtype=float)[:, None], np.log(table["births"].to_numpy()) - 9.17
        mean = (days[:, None] == holidays).astype(float) @ effects
        observe(X, y, kernel, pm.HalfNormal("sigma", 0.05), peer, mean)
    return result


def crossed_effects(folder, n, peer):
    """Fit Argo's three hyperparameters beside 800 and 400 simulated, crossed random effects."""
    (X, y), rng = load("argo", n, folder), np.random.default_rng(0)
    with pm.Model() as result:
        mean = 0
        for name, count, sd in [("a", 800, 0.2), ("b", 400, 0.15)]:
            groups = rng.integers(count, size=n)
            y = y + sd * rng.standard_normal(count)[groups]
            scores = pm.Normal(f"z_{name}", shape=count)
            mean += pm.HalfNormal(f"tau_{name}", 0.5) * scores[groups]
        ls, eta, sigma = hyperparameters()
        observe(X, y, eta**2 * cov.Matern32(2, ls), sigma, peer, mean)
    return result


def _many_inputs(d, folder, n, peer):
    """Fit a simulated function of eight inputs, with a length scale for each of d."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    y = np.sin(X[:, 0]) + 0.5 * X[:, 1] * X[:, 2] + 0.3 * X[:, 3] + np.tanh(X[:, 4:8].sum(1) / 2)
    with pm.Model() as result:
        ls, eta = pm.LogNormal("ls", np.log(d) / 2 + 1, 1, shape=d), pm.HalfNormal("eta", 2)
        y += 0.3 * rng.standard_normal(n)
        observe(X, y, eta**2 * cov.Matern52(d, ls), pm.HalfNormal("sigma", 1), peer)
    return result


def _three_hyperparameters(name, folder, n, peer):
    return model(*load(name, n, folder), peer=peer)


#: Each workload, and its N unless another is asked for.
WORKLOADS = {
    "mauna_loa": (mauna_loa, 521),
    "concrete": (concrete, 1030),
    "argo_space_time": (argo_space_time, 3000),
    "births": (births, 6939),
    "crossed_effects": (crossed_effects, 3000),
    "inputs_18": (partial(_many_inputs, 18), 135),
    **{f"inputs_{d}": (partial(_many_inputs, d), 1000) for d in (30, 60, 120)},
    "kin40k": (partial(_three_hyperparameters, "kin40k"), 5000),
    **{
        x: (partial(_three_hyperparameters, x), 3000)
        for x in ("argo", "oco2", "elevation", "modis")
    },
}
