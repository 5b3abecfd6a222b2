"""Finding a model's GPs, and evaluating their tensors at given values of its variables."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import compile as compile_function
from pytensor.tensor import TensorVariable

from ..bridge.tensors import is_random, nearest, refuse_randomness, substituted
from .definition import N_PARAMETERS
from .distribution import GPHyperPriorRV


def current_model(model: Any) -> Any:
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("There is no model. Pass `model`, or make this call inside `with model:`.")
    return pm.modelcontext(model)


def density_terms(model: pm.Model) -> list[TensorVariable]:
    """Return the variables and potentials whose log densities add up to the model's."""
    # PyMC 5 can list an observed variable twice.
    return list(dict.fromkeys([*model.basic_RVs, *model.potentials]))


def all_gps(model: Any) -> list[Any]:
    return [rv for rv in dict.fromkeys(model.basic_RVs) if isinstance(rv.owner.op, GPHyperPriorRV)]


def observed_gps(model: Any) -> list[Any]:
    return [rv for rv in all_gps(model) if rv in model.observed_RVs and rv.ndim == 1]


def gp_tensors(model: Any, rv: Any) -> list[Any]:
    """Return an observed GP's features, scalars, noise, mean and observations."""
    mean, *covariance = rv.owner.op.dist_params(rv.owner)[:N_PARAMETERS]
    return [*covariance, mean, model.rvs_to_values[rv]]


class DrawFunction:
    """Evaluates tensors at a draw, which maps the names of free variables to their values.

    If the draw holds only the `sampled` ones, any other random variable is drawn at each call,
    with a seed from `rng`.
    """

    def __init__(
        self,
        model: pm.Model,
        tensors: Sequence[TensorVariable],
        sampled: Collection[str] | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        free = [rv for rv in model.free_RVs if sampled is None or rv.name in sampled]
        swaps = {rv: rv.type() for rv in free}
        swaps |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        read = set(nearest(tensors, swaps.__contains__))
        #: The free variables that the tensors depend on.
        self.variables = [rv for rv in free if rv in read]
        tensors = substituted(list(tensors), swaps)
        self.is_random = bool(nearest(tensors, is_random))
        inputs = [swaps[rv] for rv in self.variables]
        # The work is O(N), in whole arrays, and not worth a compiler's seconds.
        settings = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        if self.is_random and rng is not None:
            seed = int(rng.integers(2**30))
            self._function = compile_function(inputs, tensors, random_seed=seed, **settings)
        else:
            refuse_randomness(tensors)
            self._function = pytensor.function(inputs, tensors, **settings)

    def __call__(self, draw: Mapping[str, Any]) -> list[np.ndarray]:
        return list(self._function(*(np.asarray(draw[x.name], x.dtype) for x in self.variables)))
