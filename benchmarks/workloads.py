"""The models that speed.py times: each is a function of the data folder, N and who samples it."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from problems import load, model, observe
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


def _three_hyperparameters(name, folder, n, peer):
    return model(*load(name, n, folder), peer=peer)


#: Each workload, and its N unless another is asked for.
WORKLOADS = {
    "mauna_loa": (mauna_loa, 521),
    "concrete": (concrete, 1030),
    "argo_space_time": (argo_space_time, 3000),
    "kin40k": (partial(_three_hyperparameters, "kin40k"), 5000),
    **{
        x: (partial(_three_hyperparameters, x), 3000)
        for x in ("argo", "oco2", "elevation", "modis")
    },
}
