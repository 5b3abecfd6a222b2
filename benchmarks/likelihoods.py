"""Student-t noise, censoring, replicates and free smoothness on Argo, beside a Gaussian fit."""

import argparse
import time

import arviz as az
import numpy as np
import pymc as pm
from harness import isolated, peak_gb, report
from problems import FILES, load

import pymc_pseudofermion as pf
from pymc_pseudofermion.bridge.trace_groups import group
from pymc_pseudofermion.linalg.solvers import Accuracy
from pymc_pseudofermion.posterior.conditioning import Method
from pymc_pseudofermion.validation.leaving_out import LeavingOut, Settings

VARIANTS = ("gaussian", "student", "student-nu", "censored", "replicates", "smoothness")
KERNEL_PARAMETERS = ["ls", "eta"]
CENSORED_SHARE, REPLICATES, HELD_OUT = 0.2, 20, 1000
QUIET = {"progressbar": False, "compute_convergence_checks": False}


def build(variant, X, y):
    with pm.Model() as model:
        ls, eta, options = pm.LogNormal("ls", -1, 1), pm.LogNormal("eta", 0, 1), {}
        kernel = pm.gp.cov.Matern32(2, ls)
        if variant == "smoothness":
            kernel = pf.Matern(2, ls, pm.Uniform("smoothness", 0.2, 6))
        if variant.startswith("student"):
            options["nu"] = 4.0 if variant == "student" else pm.Gamma("nu", 2, 0.1)
        if variant == "censored":
            options["lower"] = np.quantile(y, CENSORED_SHARE)
            y = y.clip(options["lower"])
        pf.GPHyperPrior(
            "y", X, eta**2 * kernel, pm.LogNormal("sigma", -1, 1), observed=y, **options
        )
    return model


def replicated(X, y, means):
    """Add replicates from the Gaussian fit, as the floats measured each place only once."""
    kernel = means["eta"] ** 2 * pm.gp.cov.Matern32(2, means["ls"])
    prior = pf.GPHyperPrior.dist(X, kernel, means["sigma"], size=REPLICATES - 1)
    return np.vstack([y, pm.draw(prior, random_seed=0)])


def held_out_scores(variant, idata, X, y, n):
    """Return the log density of each row from n on, given the first n and their posterior."""
    draws = group(idata, "posterior")
    if "y_weights" in draws:
        # A fold's own weights play no part in its forecast.
        axis = draws["y_weights"].dims[-1]
        draws = draws.drop_vars(axis).pad({axis: (0, len(y) - n)}, constant_values=1.0)
    model = build(variant, X, y)
    settings = Settings(Method(Accuracy(), None, np.random.default_rng(0)), 20, False)
    task = LeavingOut(model, model["y"], y, draws)
    return task.unseen(np.arange(n, len(y)), draws, settings)["log_density"]


def fit(variant, name, folder, n, tune, draws, chains, is_scored, gaussian_means):
    X, y = load(name, n + HELD_OUT * is_scored, folder)
    seen = replicated(X[:n], y[:n], gaussian_means) if variant == "replicates" else y[:n]
    with build(variant, X[:n], seen):
        # Fill the compile caches.
        step = pf.PseudofermionGibbsHMC(adapt=False, step_size=0.01)
        pm.sample(1, tune=0, chains=1, step=step, **QUIET)
        start = time.perf_counter()
        step = pf.PseudofermionGibbsHMC()
        idata = pm.sample(draws, tune=tune, chains=chains, step=step, random_seed=1, **QUIET)
        seconds = time.perf_counter() - start
    scalars, stats = [k for k, x in idata.posterior.items() if x.ndim == 2], idata.sample_stats
    ess = {name: float(x) for name, x in az.ess(idata, var_names=scalars).items()}
    row = {
        "seconds": seconds,
        "per_effective_draw": seconds / min(ess[name] for name in KERNEL_PARAMETERS),
        "ess": {name: round(x) for name, x in ess.items()},
        "means": {name: round(float(idata.posterior[name].mean()), 4) for name in scalars},
        "rhat": max(float(x) for x in az.rhat(idata, var_names=scalars).values()),
        "seconds_per_draw": float(stats["perf_counter_diff"].median()),
        "acceptance": float(stats["correction_acceptance"].mean()),
        **{name: float(stats[name].mean()) for name in ("products", "cholesky", "emulated")},
        "size": [int(stats[name].max()) for name in ("n_landmarks", "n_neighbors")],
        "failed_solves": int(stats["failed_solves"].sum()),
        "peak_gb": peak_gb(),
    }
    is_comparable = is_scored and variant not in ("censored", "replicates")
    return row, held_out_scores(variant, idata, X, y, n) if is_comparable else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder of data files")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--set", choices=FILES, default="argo")
    parser.add_argument("--n", type=int, default=3000)
    parser.add_argument("--tune", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--no-scores", action="store_true", help="hold no rows out")
    args = parser.parse_args()
    if "replicates" in args.variants and args.variants[0] != "gaussian":
        parser.error("replicates are drawn from the Gaussian fit, so name that variant first")
    settings, base, base_scores = (args.data, args.n, args.tune, args.draws, args.chains), {}, None
    for variant in args.variants:
        row, scores = isolated(
            fit, variant, args.set, *settings, not args.no_scores, base.get("means")
        )
        if variant == "gaussian":
            base, base_scores = row, scores
        if base:
            row["times_gaussian"] = row["per_effective_draw"] / base["per_effective_draw"]
        if scores is not None:
            row["log_score"] = float(scores.mean())
            if base:
                row["gain_error"] = float((scores - base_scores).std() / len(scores) ** 0.5)
        report({"variant": variant, "set": args.set, "n": args.n, **row})
