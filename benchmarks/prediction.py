"""Prediction against pm.gp.Marginal.predict, and the memory of prediction and of forward draws."""

import argparse
import time

import numpy as np
import pymc as pm
import xarray as xr
from harness import isolated, peak_gb, report
from problems import load, model

from pymc_pseudofermion import predict

# About the posterior mode on the elevation grid.
POINT = {"ls": 0.05, "eta": 0.6, "sigma": 0.04}


def posterior(count):
    """Return `count` draws that differ, so that each is worked out, by too little to matter."""
    spread = 1 + 1e-9 * np.arange(count)[None]
    return xr.Dataset({name: (("chain", "draw"), x * spread) for name, x in POINT.items()})


def split(n, m):
    X, y = load("elevation", n + m, None)
    return X[:n], y[:n], X[n:]


def ours(n, m, draws):
    X, y, new = split(n, m)
    options = {"method": "stochastic", "progressbar": False, "random_seed": 1, "model": model(X, y)}
    single = predict(posterior(1), new, **options)
    start = time.perf_counter()
    predict(posterior(draws), new, **options)
    return (time.perf_counter() - start) / draws, single


def peer(n, m):
    """Time `predict`, less the same call on 50 points, which is all compilation."""
    times = []
    for size in ((50, 50), (50, 50), (n, m)):
        X, y, new = split(*size)
        with pm.Model():
            ls, eta, sigma = (pm.LogNormal(name) for name in POINT)
            gp = pm.gp.Marginal(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls))
            gp.marginal_likelihood("y", X, y, sigma, jitter=0.0)
            point = {name: np.array(x) for name, x in POINT.items()}
            start = time.perf_counter()
            mean, variance = gp.predict(new, point=point, diag=True, jitter=0.0)
            times.append(time.perf_counter() - start)
    return times[2] - times[1], mean, np.sqrt(variance)


def speed(n=10_000, m=10_000):
    (seconds, result), (theirs, mean, sd) = isolated(ours, n, m, 10), isolated(peer, n, m)
    errors, stated = result["sd"].values / sd - 1, result["sd_error"].values / sd
    return {
        "seconds_per_draw": seconds,
        "peer_seconds": theirs,
        "ahead": theirs / seconds,
        "largest_error_of_mean": np.abs(result["mean"].values - mean).max(),
        "largest_error_of_sd": np.abs(errors).max(),
        "rms_error_of_sd": np.sqrt(np.mean(errors**2)),
        "rms_stated_error": np.sqrt(np.mean(stated**2)),
    }


def many_new_points():
    new = np.random.default_rng(0).uniform(-1, 1, (200_000, 2))
    with model(*load("elevation", 800, None)):
        start = time.perf_counter()
        predict(posterior(2), new, method="exact", progressbar=False)
    return {"seconds_per_draw": (time.perf_counter() - start) / 2, "peak_gb": peak_gb()}


def forward_draws():
    with model(*load("elevation", 50_000, None)):
        start = time.perf_counter()
        prior = pm.sample_prior_predictive(1, random_seed=1).prior_predictive["y"]
        later = pm.sample_posterior_predictive(posterior(1), random_seed=1, progressbar=False)
    return {
        "seconds": time.perf_counter() - start,
        "prior_sd": float(prior.std()),
        "posterior_predictive_sd": float(later.posterior_predictive["y"].std()),
        "peak_gb": peak_gb(),
    }


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    report({"task": "10,000 new points from 10,000", **speed()})
    report({"task": "200,000 new points from 800", **isolated(many_new_points)})
    report({"task": "forward draws at 50,000", **isolated(forward_draws)})
