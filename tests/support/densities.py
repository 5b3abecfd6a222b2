"""A model's densities, as a chain would set them up."""

import numpy as np

from pymc_pseudofermion import Nystrom, Vecchia
from pymc_pseudofermion.backends.simd.factor import KernelOrdering
from pymc_pseudofermion.gp.actions import ExactForces
from pymc_pseudofermion.gp.surrogate import Surrogate
from pymc_pseudofermion.linalg.cg import Work
from pymc_pseudofermion.linalg.solvers import Accuracy
from pymc_pseudofermion.model.density import ModelDensity

PRECONDITIONERS = [None, Nystrom(rank=30), Vecchia()]


def prepare(model, preconditioner, sizes=(8, 4)):
    target = ModelDensity(model, model.value_vars)
    position, _ = target.read(model.initial_point())
    patterns = [
        KernelOrdering(term.formula, values.covariance).pattern(*sizes)
        for term, values in zip(target.terms, target.values(position)[1], strict=True)
    ]
    forces = ExactForces(target, preconditioner, Accuracy(), Work())
    density = forces.refresh(position, patterns, np.random.default_rng(0))
    return position, density, Surrogate(target, patterns, Work())
