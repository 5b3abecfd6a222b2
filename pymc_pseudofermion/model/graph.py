"""Finding a model's GPs, and evaluating their tensors at given values of its variables."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import compile as compile_function
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Point
from ..bridge.mutable_data import check_data, refuse_dates
from ..bridge.tensors import (
    check_finite,
    is_random,
    known_shape,
    nearest,
    refuse_randomness,
    substituted,
)
from ..gp.inputs import (
    N_INPUTS,
    Arrays,
    GPInputs,
    check_lengths,
    covariance_of,
    from_parameters,
    is_valid,
)
from ..gp.observed import ObservedGP
from ..likelihoods.combined import GPLikelihood
from ..systems import KernelValues
from .definition import Rebinding
from .distribution import GPHyperPriorRV, likelihood_of


def current_model(model: pm.Model | None) -> pm.Model:
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("There is no model. Pass `model`, or make this call inside `with model:`.")
    return pm.modelcontext(model)


def density_terms(model: pm.Model) -> list[TensorVariable]:
    """Return the variables and potentials whose log densities add up to the model's."""
    # PyMC 5 can list an observed variable twice.
    return list(dict.fromkeys([*model.basic_RVs, *model.potentials]))


def all_gps(model: pm.Model) -> list[TensorVariable]:
    return [rv for rv in dict.fromkeys(model.basic_RVs) if isinstance(rv.owner.op, GPHyperPriorRV)]


def observed_gps(model: pm.Model) -> list[TensorVariable]:
    return [rv for rv in all_gps(model) if rv in model.observed_RVs and rv.ndim <= 2]


def check_present_data(model: pm.Model, rv: TensorVariable) -> None:
    """Refuse what ``pm.set_data`` has brought, if `GPHyperPrior` would have refused it."""
    observed, points = model.rvs_to_values[rv], Rebinding(model, rv)(rv.owner.op.definition.points)
    check_data([observed, *rv.owner.op.dist_params(rv.owner)])
    refuse_dates(points)
    for name, tensor in {"X": points, "observed": observed}.items():
        check_finite(tensor, name, "Drop those rows before pm.set_data.")


def present_gp(model: pm.Model, rv: TensorVariable) -> ObservedGP:
    """Describe an observed GP with the data that it has now."""
    check_present_data(model, rv)
    op, (*first, n) = rv.owner.op, known_shape(model.rvs_to_values[rv], "observed")
    points = op.definition.observed_points(Rebinding(model, rv)(op.definition.points))
    return replace(op.gp, name=rv.name, n_points=n, points=points, n_replicates=max([1, *first]))


class GPTensors(NamedTuple):
    """An observed GP's inputs, and their residual's two parts, with censored values filled in."""

    inputs: GPInputs[TensorVariable]
    mean: TensorVariable
    observed: TensorVariable


def gp_tensors(model: pm.Model, rv: TensorVariable) -> GPTensors:
    mean, *_ = parameters = rv.owner.op.dist_params(rv.owner)
    observed = likelihood_of(rv).completed(model.rvs_to_values[rv])
    y = observed if rv.owner.op.definition.kinds else rv
    return GPTensors(from_parameters(parameters, y - mean), mean, observed)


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

    def __call__(self, draw: Point) -> list[np.ndarray]:
        return list(self._function(*(np.asarray(draw[x.name], x.dtype) for x in self.variables)))


class AtDraw(NamedTuple):
    """An observed GP's numbers at one draw."""

    inputs: Arrays
    mean: np.ndarray
    likelihood: GPLikelihood

    @property
    def covariance(self) -> KernelValues:
        return covariance_of(self.inputs)


class InputsFunction:
    """Evaluates an observed GP at a draw of the variables that have these `names`."""

    def __init__(self, model: pm.Model, rv: TensorVariable) -> None:
        (inputs, mean, observed), likelihood = gp_tensors(model, rv), likelihood_of(rv)
        # The mean is subtracted only once the lengths are known to agree.
        tensors = [mean, *inputs._replace(residual=observed), *likelihood.values]
        self._function, self._kinds = DrawFunction(model, tensors), likelihood.kinds
        self.names = [variable.name for variable in self._function.variables]

    def __call__(self, draw: Point) -> AtDraw:
        mean, *arrays = self._function(draw)
        inputs = check_lengths(GPInputs(*arrays[:N_INPUTS]))
        inputs = inputs._replace(residual=inputs.residual - mean)
        if not is_valid(inputs):
            raise ValueError(
                "At a draw of the trace, the GP's noise is not positive or its inputs are not "
                "finite. Use the model that the trace was sampled from."
            )
        return AtDraw(inputs, mean, GPLikelihood.of(self._kinds, iter(arrays[N_INPUTS:])))


def chosen_gps(model: pm.Model, var_name: str | None) -> list[TensorVariable]:
    gps = observed_gps(model)
    if chosen := [rv for rv in gps if var_name in (None, rv.name)]:
        return chosen
    if gps:
        names = [rv.name for rv in gps]
        raise ValueError(f"The model has no GP named {var_name!r}. Use one of {names}.")
    raise ValueError("The model has no GPHyperPrior with `observed`. Pass the one that you fitted.")


def only_gp(model: pm.Model, var_name: str | None) -> TensorVariable:
    rv, *others = gps = chosen_gps(model, var_name)
    if others:
        names = [gp.name for gp in gps]
        raise ValueError(f"The model has several GPs. Pass `var_name`, one of {names}.")
    return rv
