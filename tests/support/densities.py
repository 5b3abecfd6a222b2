"""A model's densities, as a chain would set them up."""

from dataclasses import replace

import numpy as np

from pymc_pseudofermion import Nystrom, Vecchia
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from pymc_pseudofermion.gp.surrogate import Guide
from pymc_pseudofermion.linalg.solvers import Accuracy
from pymc_pseudofermion.model.density import CompiledModel
from pymc_pseudofermion.runtime.shared_results import SharedResults
from pymc_pseudofermion.sampler.chain import Sampler
from pymc_pseudofermion.sampler.modes import Modes
from pymc_pseudofermion.sampler.options import Options
from pymc_pseudofermion.sampler.paper.moves import conditional_density
from pymc_pseudofermion.sampler.state import ChainState, Tuning
from pymc_pseudofermion.tuning import Searches

PRECONDITIONERS = [None, Nystrom(rank=30), Vecchia()]
DEFAULTS = Options("auto", "pseudofermion", None, None, True, 0.8, 10, Vecchia(), Accuracy())


def searches():
    return Searches(SharedResults(), 1)


def sampler_of(model, variables=None, **options):
    """Return a sampler, and the place of the model's initial point."""
    compiled, point = CompiledModel(model, variables or model.value_vars), model.initial_point()
    density, latents = compiled.density(model, point), compiled.latents(point)
    return Sampler(density, latents, replace(DEFAULTS, **options)), compiled.place(point)


def prepare(model, preconditioner, size=(8, 4)):
    """Return a position, the density given fresh pseudofermions, and the surrogate."""
    sampler, place = sampler_of(model, preconditioner=preconditioner)
    context = sampler.context(place, np.random.default_rng(0))
    gps = zip(context.density.plans, context.density.covariances(place.position), strict=True)
    guide = Guide(tuple(KernelOrdering(plan.formula, x).pattern(*size) for plan, x in gps))
    modes = Modes.single(place.position, np.eye(len(place.position)))
    state = ChainState(place, place, Tuning("nuts", guide, modes, 0.1))
    return place.position, conditional_density(context, state)[1], context.surrogate(state)
