"""Wall time per effective draw, against pm.gp.Marginal under nutpie. Needs nutpie."""

import argparse
import time

import arviz as az
import numpy as np
import pymc as pm
from harness import isolated, report
from problems import load, model

from pymc_pseudofermion import PseudofermionGibbsHMC

NAMES = ["ls", "eta", "sigma"]
# The peer is fastest with one chain on each core, and with an allocator that keeps its pages.
PEER_SETTINGS = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": str(2**32),
    "MALLOC_MMAP_THRESHOLD_": str(2**30),
}
LARGEST_FULL_PEER = 1000
GRADIENTS_PER_EFFECTIVE_DRAW = 10
SAMPLERS = {"auto": {}, "paper": {"proposal": "leapfrog", "preconditioner": "nystrom"}}


def smallest_ess(idata):
    ess = az.ess(idata, var_names=NAMES, method="bulk")
    return min(float(ess[name]) for name in NAMES)


def ours(data, sampler, tune, draws):
    quiet = {"progressbar": False, "random_seed": 1}
    with model(*data):
        # Fill the compile caches.
        step = PseudofermionGibbsHMC(adapt=False, step_size=0.01, **SAMPLERS[sampler])
        pm.sample(1, tune=0, chains=1, step=step, compute_convergence_checks=False, **quiet)
        start = time.perf_counter()
        step = PseudofermionGibbsHMC(**SAMPLERS[sampler])
        idata = pm.sample(draws, tune=tune, chains=2, step=step, **quiet)
        seconds = time.perf_counter() - start
    stats = idata.sample_stats
    return {
        "seconds": seconds,
        "ess": smallest_ess(idata),
        "guided": float(stats["guided"].mean()),
        "acceptance": float(stats["correction_acceptance"].mean()),
        "products": float(stats["products"].mean()),
        "k": stats["n_landmarks"].values[:, 0].tolist(),
        "m": stats["n_neighbors"].values[:, 0].tolist(),
        "divergences": int(stats["diverging"].sum()),
        "failed_solves": int(stats["failed_solves"].sum()),
        "log_means": [round(float(np.log(idata.posterior[name]).mean()), 3) for name in NAMES],
    }


def peer_in_full(data):
    """Run the whole sampler. Its compilation is not counted."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model(*data, peer=True))
    settings = {"chains": 2, "cores": 2, "seed": 1, "progress_bar": False}
    start = time.perf_counter()
    idata = nutpie.sample(compiled, tune=1000, draws=500, adaptation="low_rank", **settings)
    seconds, ess = time.perf_counter() - start, smallest_ess(idata)
    means = [round(float(np.log(idata.posterior[name]).mean()), 3) for name in NAMES]
    return {"peer_ess": ess, "peer_log_means": means, "peer_per_effective_draw": seconds / ess}


def peer_by_gradient(data):
    """Time one logp and gradient on one core, and grant the peer perfect use of the second."""
    X, y = data
    with pm.Model():
        inputs, outputs = pm.Data("X", X[:50], shape=(None, X.shape[1])), pm.Data("Y", y[:50])
    peer = model(inputs, outputs, peer=True)
    function = peer.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    function.set_extra_values({})
    point, times = np.array([-1.5, 0.0, -1.5]), []
    function(point)
    inputs.set_value(X)
    outputs.set_value(y)
    while len(times) < 3 and sum(times) < 20:
        start = time.perf_counter()
        function(point)
        times.append(time.perf_counter() - start)
    per_draw = GRADIENTS_PER_EFFECTIVE_DRAW * min(times) / 2
    return {"peer_gradient": min(times), "peer_per_effective_draw": per_draw}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder of data files")
    parser.add_argument("--sets", nargs="+", default=["argo", "oco2", "elevation"])
    parser.add_argument("--sizes", nargs="+", type=int, default=[1000, 3000, 10_000])
    parser.add_argument("--sampler", choices=SAMPLERS, default="auto")
    parser.add_argument("--tune", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--out", help="a file to append the results to")
    args = parser.parse_args()
    # A gradient's time depends on the data's shape alone.
    gradient_times = {}
    for n in args.sizes:
        for name in args.sets:
            data = load(name, n, args.data)
            row = isolated(ours, data, args.sampler, args.tune, args.draws)
            row["per_effective_draw"] = row["seconds"] / row["ess"]
            shape = data[0].shape
            if n <= LARGEST_FULL_PEER:
                row |= isolated(peer_in_full, data, environment=PEER_SETTINGS)
            else:
                if shape not in gradient_times:
                    timed = isolated(peer_by_gradient, data, environment=PEER_SETTINGS)
                    gradient_times[shape] = timed
                row |= gradient_times[shape]
            row["ahead"] = row["peer_per_effective_draw"] / row["per_effective_draw"]
            report({"set": name, "n": len(data[1]), "sampler": args.sampler, **row}, args.out)
