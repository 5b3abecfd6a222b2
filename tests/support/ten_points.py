"""The paper's verification case, and its samplers' settings."""

import numpy as np
import pymc as pm

from pymc_pseudofermion import ChebyshevScale, GPHyperPrior, Nystrom
from tests.support.problems import sample

# By quadrature.
REFERENCE = {"theta0": (-0.1297, 0.4438), "theta1": (0.0, 0.5567)}
STEP_SIZES = {"random_walk": 0.25, "leapfrog": 0.4, "implicit": 0.15}
NYSTROM = Nystrom(rank=5, refresh_every=2)


def ten_points():
    with pm.Model() as model:
        theta = [pm.Flat(name, initval=0.01) for name in REFERENCE]
        kernel = ChebyshevScale(1, pm.gp.cov.ExpQuad(1, np.sqrt(0.5)), theta, domain=(-1, 1))
        GPHyperPrior("y", np.arange(10) / 5 - 1, kernel, np.sqrt(0.1), observed=np.ones(10))
    return model


def as_in_the_paper(proposal, draws, **options):
    options = {"step_size": STEP_SIZES[proposal], "preconditioner": NYSTROM, **options}
    return sample(ten_points(), draws, draws // 20, proposal=proposal, adapt=False, **options)
