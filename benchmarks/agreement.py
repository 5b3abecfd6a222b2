"""The default sampler's quantiles, against those of a long run of NUTS on the dense density."""

import argparse

import arviz as az
import numpy as np
import pymc as pm
from harness import report
from workloads import WORKLOADS

from pymc_pseudofermion import PseudofermionGibbsHMC

LEVELS = 0.01, 0.25, 0.5, 0.75, 0.99


def entries(model, draws, tune, **options):
    """Return each entry of each variable, as draws of shape (chain, draw)."""
    step = PseudofermionGibbsHMC(model=model, **options)
    settings = {"chains": 2, "cores": 2, "random_seed": 1, "progressbar": False, "model": model}
    posterior = pm.sample(draws, tune=tune, step=step, **settings).posterior
    return {
        f"{name}{list(index) or ''}": values.values[:, :, *index]
        for name, values in posterior.data_vars.items()
        for index in np.ndindex(values.shape[2:])
    }


def miss(ours, theirs, level):
    """Return the gap between the shares below a pooled quantile, in Monte Carlo errors."""
    below = [
        (x < np.quantile(np.append(ours, theirs), level)).astype(float) for x in (ours, theirs)
    ]
    variance = sum(level * (1 - level) / float(az.ess(x, method="mean")) for x in below)
    return (below[0].mean() - below[1].mean()) / variance**0.5


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder of data files")
    parser.add_argument("--sets", nargs="+", default=["mauna_loa", "concrete"])
    parser.add_argument("--draws", type=int, default=2000, help="for each of two chains")
    args = parser.parse_args()
    for name in args.sets:
        workload, n = WORKLOADS[name]
        model = workload(args.data, n, peer=False)
        ours = entries(model, args.draws, 50)
        theirs = entries(model, args.draws, 150, proposal="nuts", determinant="exact")
        for entry, draws in ours.items():
            row = {"set": name, "entry": entry, "reference_ess": float(az.ess(theirs[entry]))}
            report(row | {str(level): miss(draws, theirs[entry], level) for level in LEVELS})
