"""This checkout against another one: are the seeded draws the same, and which is faster?"""

import argparse
import time
from pathlib import Path

import numpy as np
import pymc as pm
from harness import isolated, report
from problems import load, model

import pymc_pseudofermion as pf

# Each proposal's iterations of tuning, and its draws.
LENGTHS = {
    "auto": (1000, 500),
    "guided": (100, 50),
    "nuts": (40, 20),
    "leapfrog": (40, 20),
    "implicit": (4, 4),
    "random_walk": (40, 20),
}


def run(checkout, data, proposal):
    assert Path(pf.__file__).parents[1] == checkout
    quiet = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    tune, draws = LENGTHS[proposal]
    with model(*data):
        # Fill the compile caches.
        step = pf.PseudofermionGibbsHMC(adapt=False, step_size=0.01)
        pm.sample(1, tune=0, chains=1, step=step, **quiet)
        start, step = time.perf_counter(), pf.PseudofermionGibbsHMC(proposal=proposal)
        posterior = pm.sample(draws, tune=tune, chains=2, cores=2, step=step, **quiet).posterior
        return time.perf_counter() - start, [posterior[x].values for x in ("ls", "eta", "sigma")]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder of data files")
    parser.add_argument("other", type=Path, help="a checkout of another revision")
    parser.add_argument("--set", default="argo")
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--proposals", nargs="+", choices=LENGTHS, default=list(LENGTHS))
    parser.add_argument("--repeats", type=int, default=1, help="in turns; the least time counts")
    args = parser.parse_args()
    data, checkouts = load(args.set, args.n, args.data), [Path(__file__).parents[1], args.other]
    for proposal in args.proposals:
        seconds, draws = [], []
        for checkout in args.repeats * [path.resolve() for path in checkouts]:
            spent, values = isolated(run, checkout, data, proposal, checkout=checkout)
            seconds.append(spent)
            draws.append(values)
        ours, theirs = min(seconds[::2]), min(seconds[1::2])
        row = {"seconds": ours, "others_seconds": theirs, "ratio": ours / theirs}
        report({"proposal": proposal, "same_draws": np.array_equal(*draws[:2]), **row})
