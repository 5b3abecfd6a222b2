"""Time `cross_validate` where no fold needs a refit, beside another checkout's."""

import argparse

import numpy as np
import pymc as pm
from harness import best_time, isolated, report
from problems import load, model

import pymc_pseudofermion as pf


def timed(n, counts):
    with model(*load("elevation", n, None)):
        step = pf.PseudofermionGibbsHMC()
        idata = pm.sample(300, tune=10, chains=2, step=step, random_seed=1, progressbar=False)
        rows = []
        for count in counts:

            def scores(count=count):
                return pf.cross_validate(idata, np.arange(n) % count, progressbar=False)

            rows.append((best_time(scores, 1), scores().attrs.get("refits", 0)))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout")
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000])
    args = parser.parse_args()
    for n in args.sizes:
        counts = 10, n
        ours, theirs = (isolated(timed, n, counts, checkout=x) for x in (None, args.checkout))
        for count, (seconds, refits), (other, _) in zip(counts, ours, theirs, strict=True):
            row = {"n": n, "folds": count, "seconds": seconds, "refits": refits}
            report(row | {"over_checkout": seconds / other})
