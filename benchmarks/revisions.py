"""This checkout against another one: are the seeded draws the same, and which is faster?"""

import argparse
import time
from itertools import product
from pathlib import Path

import numpy as np
import pymc as pm
from harness import isolated, report
from problems import load, model

import pymc_pseudofermion as pf

# Each proposal's iterations of tuning, and its draws.
LENGTHS = {
    "auto": (200, 300),
    "nuts": (40, 20),
    "leapfrog": (40, 20),
    "implicit": (4, 4),
    "random_walk": (40, 20),
}
LIKELIHOODS = {"gaussian": {}, "student": {"nu": 4}, "censored": {"lower": -1.0}}
ROUTES = ["pseudofermion", "exact"]
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def run(checkout, data, likelihood, cases):
    """Return the seconds and the draws of one chain for each route and proposal."""
    assert Path(pf.__file__).parents[1] == checkout
    (X, y), results, arguments = data, [], LIKELIHOODS[likelihood]
    with model(X, y.clip(arguments.get("lower", -np.inf)), **arguments):
        # The first run fills the compile caches.
        for route, proposal in [cases[0], *cases]:
            step = pf.PseudofermionGibbsHMC(proposal=proposal, determinant=route, threads=1)
            (tune, draws), start = LENGTHS[proposal], time.perf_counter()
            found = pm.sample(draws, tune=tune, chains=1, step=step, **QUIET).posterior
            values = np.hstack([found[name].values.ravel() for name in sorted(found.data_vars)])
            results.append((time.perf_counter() - start, values))
    return results[1:]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder of data files")
    parser.add_argument("other", type=Path, help="a checkout of another revision")
    parser.add_argument("--set", default="argo")
    parser.add_argument("--n", type=int, default=300)
    for name, choices in {
        "proposals": LENGTHS,
        "likelihoods": LIKELIHOODS,
        "routes": ROUTES,
    }.items():
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--repeats", type=int, default=1, help="in turns; the least time counts")
    args = parser.parse_args()
    data, cases = load(args.set, args.n, args.data), list(product(args.routes, args.proposals))
    checkouts = args.repeats * [path.resolve() for path in (Path(__file__).parents[1], args.other)]
    for likelihood in args.likelihoods:
        runs = [isolated(run, path, data, likelihood, cases, checkout=path) for path in checkouts]
        for (route, proposal), *results in zip(cases, *runs, strict=True):
            seconds, draws = zip(*results, strict=True)
            ours, theirs = min(seconds[::2]), min(seconds[1::2])
            row = {
                "same_draws": np.array_equal(*draws[:2]),
                "seconds": ours,
                "ratio": ours / theirs,
            }
            report({"likelihood": likelihood, "route": route, "proposal": proposal, **row})
