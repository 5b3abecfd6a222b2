"""A PyMC model, compiled for the sampler, with no dense logp in it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.link.c.type import Generic
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Point
from ..bridge.tensors import refuse_minibatches, refuse_randomness
from ..gp.density import Action, Evaluation, Place
from ..gp.inputs import Arrays, check_lengths, unflatten
from ..gp.observed import ObservedGP
from .fingerprints import Fingerprints
from .graph import all_gps, density_terms, gp_tensors, present_gp
from .ops import ActionOp


def _sampled_gps(model: pm.Model) -> list[TensorVariable]:
    refuse_minibatches([*density_terms(model), *model.rvs_to_values.values()])
    gps = all_gps(model)
    if not gps:
        raise ValueError(
            "PseudofermionGibbsHMC needs a GPHyperPrior in the model. Replace "
            "`gp.marginal_likelihood(...)` by `GPHyperPrior(..., observed=y)`, and pass no "
            "`total_size`."
        )
    for rv in gps:
        if rv in model.free_RVs or rv.ndim != 1:
            raise ValueError(
                f"PseudofermionGibbsHMC needs one observed vector for '{rv.name}'. Pass "
                "`observed=y`, of shape (N,); for a latent GP, use pm.gp.Latent."
            )
    return gps


class CompiledModel:
    """A model's functions of the value variables `variables` and of its others, for any data."""

    def __init__(self, model: pm.Model, variables: Sequence[TensorVariable]) -> None:
        gps, others = _sampled_gps(model), [x for x in model.value_vars if x not in variables]
        self._term_names = {term.name for term in density_terms(model)}
        #: The variables' names and dtypes.
        self.own = {variable.name: variable.dtype for variable in variables}
        self.others = {variable.name: variable.dtype for variable in others}

        logp = model.logp(vars=[x for x in density_terms(model) if x not in gps]).astype("float64")
        tensors = model.replace_rvs_by_values(
            [x for rv in gps for x in gp_tensors(model, rv).inputs]
        )
        refuse_randomness([logp, *tensors])
        actions = [Generic()(f"action{index}") for index in range(len(gps))]
        total = logp
        for inputs, action in zip(unflatten(tensors), actions, strict=True):
            total = total - ActionOp()(*inputs, action)[0]
        total = rewrite_pregrad(total)
        slopes = pt.grad(total, variables, disconnected_inputs="ignore")
        gradient = pt.concatenate([slope.ravel() for slope in slopes])

        # The Op is Python either way, and this mode calls it with the least overhead.
        settings = {"mode": "CVM", "on_unused_input": "ignore", "trust_input": True}
        with model:
            arguments = [*variables, *others]
            self.values = compile_function(arguments, [logp, *tensors], **settings)
            self.evaluate = compile_function([*arguments, *actions], [total, gradient], **settings)
        self.fingerprints = Fingerprints(model, "CVM")

    def gps(self, model: pm.Model) -> list[ObservedGP]:
        """Describe the GPs with their present data, and refuse any other change to the model."""
        if added := sorted({term.name for term in density_terms(model)} - self._term_names):
            raise ValueError(
                f"The model has gained {added} since the step was made, which the step would "
                "ignore. Make a new PseudofermionGibbsHMC."
            )
        return [present_gp(model, rv) for rv in all_gps(model)]

    def place(self, point: Point) -> Place:
        """Return a PyMC point in the sampler's form."""
        position = np.concatenate([np.ravel(point[name]) for name in self.own], dtype=float)
        return Place(position, tuple(np.array(point[k], dtype) for k, dtype in self.others.items()))

    def density(self, model: pm.Model, point: Point) -> "ModelDensity":
        """Return the density with the model's present data, and the other variables of `point`."""
        shapes = [np.shape(point[name]) for name in self.own]
        return ModelDensity(self, self.gps(model), shapes, self.place(point).others)


@dataclass(frozen=True, eq=False)
class ModelDensity:
    """The `SplitDensity` of a PyMC model."""

    compiled: CompiledModel
    gps: Sequence[ObservedGP]
    shapes: Sequence[tuple[int, ...]]
    others: tuple[np.ndarray, ...]

    def given(self, others: tuple[np.ndarray, ...]) -> "ModelDensity":
        return ModelDensity(self.compiled, self.gps, self.shapes, others)

    def write(self, point: Point, position: np.ndarray) -> dict[str, np.ndarray]:
        """Return a copy of a PyMC point with `position` in it."""
        return {**point, **dict(zip(self.compiled.own, self._split(position), strict=True))}

    def rounded(self, position: np.ndarray) -> np.ndarray:
        """Return what a PyMC point, whose variables may have fewer bits, keeps of a position."""
        return np.concatenate([part.ravel() for part in self._split(position)], dtype=float)

    def _split(self, position: np.ndarray) -> list[np.ndarray]:
        parts, start = [], 0
        for shape, dtype in zip(self.shapes, self.compiled.own.values(), strict=True):
            stop = start + math.prod(shape)
            parts.append(position[start:stop].astype(dtype).reshape(shape))
            start = stop
        return parts

    def values(self, position: np.ndarray) -> tuple[float, list[Arrays]]:
        logp, *arrays = self.compiled.values(*self._split(position), *self.others)
        return float(logp), [check_lengths(inputs) for inputs in unflatten(arrays)]

    def evaluate(self, position: np.ndarray, actions: Sequence[Action]) -> Evaluation:
        logp, gradient = self.compiled.evaluate(*self._split(position), *self.others, *actions)
        if not (np.isfinite(logp) and np.isfinite(gradient).all()):
            return Evaluation(position, -math.inf, np.zeros_like(position))
        return Evaluation(position, float(logp), gradient)
