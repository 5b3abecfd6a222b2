"""The time of one force with 100 hyperparameters, as a multiple of that with 3, at N = 3,000."""

from functools import partial

import numpy as np
import pymc as pm
from harness import best_time, isolated, report
from problems import load

from pymc_pseudofermion import ChebyshevScale, GPHyperPrior, PseudofermionGibbsHMC, Vecchia
from pymc_pseudofermion.model.step import parts_of
from pymc_pseudofermion.runtime.threads import thread_limit, usable_cores
from pymc_pseudofermion.sampler.chain import Sampler
from pymc_pseudofermion.sampler.paper.moves import conditional_density
from pymc_pseudofermion.tuning import untuned


def force(shape):
    """Return a function that computes one force, and its counts. A is the same for any shape."""
    X, y = load("elevation", 3000, None)
    with pm.Model() as model:
        matern = pm.gp.cov.Matern32(2, pm.LogNormal("ls", -3, 0.1))
        kernel = ChebyshevScale(2, matern, pm.Normal("theta", shape=shape))
        GPHyperPrior("y", X, kernel, pm.LogNormal("sigma", -3, 0.1), observed=y)
        settings = {"adapt": False, "step_size": 1e-12, "preconditioner": Vecchia(0, 23)}
        compiled, options, _ = parts_of(PseudofermionGibbsHMC(proposal="random_walk", **settings))
    point, rng = model.initial_point(), np.random.default_rng(0)
    place = compiled.place(point)
    context = Sampler(compiled.density(model, point), None, options).context(place, rng)
    # Away from the chain's own place, so that each force builds its factor.
    (_, density), position = (
        conditional_density(context, untuned(context, place)),
        place.position + 1e-12,
    )
    work = context.density.work
    before = work.cg_iterations
    density(position)
    counts = {"hyperparameters": len(position), "cg_iterations": work.cg_iterations - before}
    return partial(density, position), counts


def measure():
    with thread_limit(usable_cores()):
        forces = [force((1, 1)), force((14, 7))]
        # In turns, so that a change in the machine's speed meets both.
        seconds = np.min([[best_time(f, 3) for f, _ in forces] for _ in range(10)], axis=0)
    for (_, counts), time in zip(forces, seconds, strict=True):
        report({**counts, "seconds": time, "ratio": time / seconds[0]})


if __name__ == "__main__":
    isolated(measure)
