"""Seconds per draw, acceptance, peak memory and the solver's energy error, as N grows."""

import argparse
import time

import numpy as np
import pymc as pm
from harness import isolated, peak_gb, report
from problems import load, model

from pymc_pseudofermion import PseudofermionGibbsHMC
from pymc_pseudofermion.gp.remainder import draw_pseudofermions, evaluate_remainder
from pymc_pseudofermion.linalg.solvers import Accuracy, Solving


def energy_error(step, here, there):
    """Return how much Δ′ - Δ changes when the tolerance is 1e-10 in place of the default."""
    state, changes = step._chain.progress.state, []
    surrogate = step._chain.chains.sampler.context(state.planned_at, step.rng).surrogate(state)
    start, end = surrogate.at(here), surrogate.at(there)
    for solving in (Solving(Accuracy()), Solving(Accuracy(tol=1e-10))):
        [psi] = draw_pseudofermions(start, 1, np.random.default_rng(0), solving)
        remainder, [before] = evaluate_remainder(start, solving, [psi])
        if not changes:
            # The sampler trusts the root's own figure for ψᵀBψ, and the reference does not.
            before = remainder.value + psi[0].energy / 2
        changes.append(evaluate_remainder(end, solving, [psi])[1][0] - before)
    return float(abs(changes[0] - changes[1]))


def measure(data, proposal, draws, backend):
    with model(*data, backend=backend):
        step, start = (
            PseudofermionGibbsHMC(proposal=proposal, determinant="pseudofermion"),
            time.perf_counter(),
        )
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(draws + 1, tune=0, chains=1, step=step, random_seed=1, **quiet)
    # The first iteration includes the search for a start and the fit of the surrogate.
    stats = idata.sample_stats.isel(draw=slice(1, None))
    row = {
        "start_seconds": time.perf_counter() - start - float(stats["perf_counter_diff"].sum()),
        "seconds_per_draw": float(stats["perf_counter_diff"].mean()),
        "acceptance": float(stats["correction_acceptance"].mean()),
        "products": float(stats["products"].mean()),
        "k": int(stats["n_landmarks"].max()),
        "m": int(stats["n_neighbors"].max()),
        "failed_solves": int(stats["failed_solves"].sum()),
        "peak_gb": peak_gb(),
    }
    if stats["guided"].all():
        points = np.log([idata.posterior[name].values[0] for name in ("ls", "eta", "sigma")]).T
        row["energy_error"] = energy_error(step, *np.unique(points, axis=0)[[0, -1]])
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__ + " For Linux.")
    parser.add_argument("data", help="the folder of data files")
    parser.add_argument("--sizes", nargs="+", type=int, default=[1000, 3000, 10**4, 50000, 10**5])
    parser.add_argument("--proposal", default="auto")
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--draws", type=int, default=30)
    parser.add_argument("--out", help="a file to append the results to")
    args = parser.parse_args()
    for n in args.sizes:
        data = load("modis", n, args.data)
        row = isolated(measure, data, args.proposal, args.draws, args.backend)
        report({"n": n, "proposal": args.proposal, "backend": args.backend, **row}, args.out)
