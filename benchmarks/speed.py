"""Wall time per effective draw, against pm.gp.Marginal and another checkout. Needs nutpie."""

import argparse
import time
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from harness import isolated, report
from workloads import WORKLOADS

from pymc_pseudofermion import PseudofermionGibbsHMC

# The peer is fastest with one chain on each core, and with an allocator that keeps its pages.
PEER_SETTINGS = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": str(2**32),
    "MALLOC_MMAP_THRESHOLD_": str(2**30),
}
LARGEST_FULL_PEER = 300
GRADIENTS_PER_EFFECTIVE_DRAW = 10
SAMPLERS = {
    "auto": {},
    "pseudofermion": {"determinant": "pseudofermion"},
    "paper": {"proposal": "leapfrog", "preconditioner": "nystrom"},
}


def measure(idata, model, seconds):
    """Summarise a run by its worst parameter."""
    names = [rv.name for rv in model.free_RVs]
    ess, rhat = az.ess(idata, var_names=names, method="bulk"), az.rhat(idata, var_names=names)
    smallest = min(float(ess[name].min()) for name in names)
    return {
        "seconds": seconds,
        "ess": smallest,
        "rhat": max(float(rhat[name].max()) for name in names),
        "per_effective_draw": seconds / smallest,
    }


def ours(build, sampler, cores, tune, draws, seed):
    quiet = {"progressbar": False, "random_seed": seed}
    with build(peer=False) as model:
        # Fill the compile caches.
        step = PseudofermionGibbsHMC(adapt=False, step_size=0.01, **SAMPLERS[sampler])
        pm.sample(1, tune=0, chains=1, step=step, compute_convergence_checks=False, **quiet)
        start = time.perf_counter()
        step = PseudofermionGibbsHMC(**SAMPLERS[sampler])
        idata = pm.sample(draws, tune=tune, chains=2, cores=cores, step=step, **quiet)
        seconds = time.perf_counter() - start
    stats = idata.sample_stats
    return measure(idata, model, seconds) | {
        "cholesky": "cholesky" in stats and bool(stats["cholesky"].all()),
        "guided": float(stats["guided"].mean()),
        "acceptance": float(stats["correction_acceptance"].mean()),
        "products": float(stats["products"].mean()),
        "k": stats["n_landmarks"].values[:, 0].tolist(),
        "m": stats["n_neighbors"].values[:, 0].tolist(),
        "divergences": int(stats["diverging"].sum()),
        "failed_solves": int(stats["failed_solves"].sum()),
    }


def peer_in_full(build, tune, draws, seed):
    """Run the whole sampler. Its compilation is not counted."""
    import nutpie

    model = build(peer=True)
    # From a jittered start, a chain on Mauna Loa can take a thousand steps for each draw.
    compiled = nutpie.compile_pymc_model(model, jitter_rvs=set())
    settings = {"chains": 2, "cores": 2, "seed": seed, "progress_bar": False}
    start = time.perf_counter()
    idata = nutpie.sample(compiled, tune=tune, draws=draws, adaptation="low_rank", **settings)
    return measure(idata, model, time.perf_counter() - start)


def peer_by_gradient(build):
    """Time one logp and gradient on one core, and grant the peer perfect use of the second."""
    model = build(peer=True)
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    function.set_extra_values({})
    start = model.initial_point(0)
    point = np.concatenate([start[variable.name].ravel() for variable in model.value_vars])
    times = []
    # The first call compiles.
    while len(times) < 2 or (len(times) < 6 and sum(times[1:]) < 20):
        started = time.perf_counter()
        function(point)
        times.append(time.perf_counter() - started)
    per_draw = GRADIENTS_PER_EFFECTIVE_DRAW * min(times) / 2
    return {"gradient": min(times), "per_effective_draw": per_draw}


def beside(row, name, rival):
    """Return a rival's figures under its name, and our lead over it."""
    lead = {
        "ahead" if name == "peer" else f"ahead_of_{name}": rival["per_effective_draw"]
        / row["per_effective_draw"]
    }
    return {f"{name}_{key}": value for key, value in rival.items()} | lead


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder of data files")
    parser.add_argument("--sets", nargs="+", choices=WORKLOADS, default=list(WORKLOADS)[:-1])
    parser.add_argument("--sizes", nargs="+", type=int, default=[None], help="default: each set's")
    parser.add_argument("--sampler", choices=SAMPLERS, default="auto")
    parser.add_argument("--cores", type=int, help="default: PyMC's, which is half of those there")
    parser.add_argument("--tune", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--peer",
        choices=["auto", "full", "gradient", "none"],
        default="auto",
        help=f"auto runs it in full up to {LARGEST_FULL_PEER} points",
    )
    parser.add_argument("--other", type=Path, help="a checkout of another revision, to run too")
    parser.add_argument("--out", help="a file to append the results to")
    args = parser.parse_args()
    run = args.tune, args.draws, args.seed
    for size in args.sizes:
        for name in args.sets:
            workload, n = WORKLOADS[name][0], size or WORKLOADS[name][1]
            build = partial(workload, args.data, n)
            row = isolated(ours, build, args.sampler, args.cores, *run)
            if args.peer == "full" or (args.peer == "auto" and n <= LARGEST_FULL_PEER):
                row |= beside(
                    row, "peer", isolated(peer_in_full, build, *run, environment=PEER_SETTINGS)
                )
            elif args.peer != "none":
                row |= beside(
                    row, "peer", isolated(peer_by_gradient, build, environment=PEER_SETTINGS)
                )
            if args.other:
                other = isolated(
                    ours, build, args.sampler, args.cores, *run, checkout=args.other.resolve()
                )
                row |= beside(row, "other", other)
            report(
                {"set": name, "n": n, "sampler": args.sampler, "cores": args.cores, **row}, args.out
            )
