"""A PyMC model, compiled for the sampler, with no dense logp in it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.link.c.type import Generic

from ..backends import KernelValues
from ..bridge.tensors import known_shape, refuse_minibatches, refuse_randomness
from ..gp.density import Action, Evaluation, GPInputs
from .fingerprints import Fingerprints
from .graph import all_gps, density_terms, gp_tensors
from .ops import ActionOp, check_lengths


def _sampled_gps(model: Any) -> list[Any]:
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


class ModelDensity:
    """The `SplitDensity` of a model, over the value variables `variables`.

    `read` fixes the other variables, and must be called first.
    """

    def __init__(self, model: Any, variables: Sequence[Any]) -> None:
        gps = _sampled_gps(model)
        self.terms = [rv.owner.op.term for rv in gps]
        self.names = [rv.name for rv in gps]
        self._term_names = {term.name for term in density_terms(model)}
        self.follow(model)
        others = [variable for variable in model.value_vars if variable not in variables]
        self._own = {variable.name: variable.dtype for variable in variables}
        self._others = {variable.name: variable.dtype for variable in others}
        self._shapes: list[tuple[int, ...]] = []
        self._fixed: list[np.ndarray] = []

        logp = model.logp(vars=[x for x in density_terms(model) if x not in gps]).astype("float64")
        tensors = []
        for rv in gps:
            *covariance, mean, _ = gp_tensors(model, rv)
            tensors += [*covariance, rv - mean]
        tensors = model.replace_rvs_by_values(tensors)
        refuse_randomness([logp, *tensors])
        actions = [Generic()(f"action{index}") for index in range(len(gps))]
        total = logp
        for index, action in enumerate(actions):
            total = total - ActionOp()(*tensors[4 * index : 4 * index + 4], action)[0]
        total = rewrite_pregrad(total)
        slopes = pt.grad(total, variables, disconnected_inputs="ignore")
        gradient = pt.concatenate([slope.ravel() for slope in slopes])

        # The Op is Python either way, and this mode calls it with the least overhead.
        settings = {"mode": "CVM", "on_unused_input": "ignore", "trust_input": True}
        with model:
            inputs = [*variables, *others]
            self._values = compile_function(inputs, [logp, *tensors], **settings)
            self._state = compile_function([*inputs, *actions], [total, gradient], **settings)
        self.fingerprints = Fingerprints(model, "CVM")

    def follow(self, model: Any) -> None:
        """Take up the sizes that ``pm.set_data`` may have changed, and refuse other changes."""
        if added := sorted({term.name for term in density_terms(model)} - self._term_names):
            raise ValueError(
                f"The model has gained {added} since the step was made, which the step would "
                "ignore. Make a new PseudofermionGibbsHMC."
            )
        observed = (model.rvs_to_values[rv] for rv in all_gps(model))
        self.sizes = [known_shape(values, "observed")[0] for values in observed]

    def read(self, point: Mapping[str, Any]) -> tuple[np.ndarray, bool]:
        """Return the position in a PyMC point, and whether the other variables have changed."""
        self._shapes = [np.shape(point[name]) for name in self._own]
        before = self._fixed
        self._fixed = [np.array(point[name], dtype=dtype) for name, dtype in self._others.items()]
        changed = not all(map(np.array_equal, before, self._fixed))
        return np.concatenate([np.ravel(point[name]) for name in self._own], dtype=float), changed

    def write(self, point: Mapping[str, Any], position: np.ndarray) -> dict[str, Any]:
        """Return a copy of a PyMC point with `position` in it."""
        return {**point, **dict(zip(self._own, self._split(position), strict=True))}

    def rounded(self, position: np.ndarray) -> np.ndarray:
        """Return what `read` would, after `write`: variables may have fewer bits."""
        return np.concatenate([part.ravel() for part in self._split(position)], dtype=float)

    def _split(self, position: np.ndarray) -> list[np.ndarray]:
        parts, start = [], 0
        for shape, dtype in zip(self._shapes, self._own.values(), strict=True):
            stop = start + math.prod(shape)
            parts.append(position[start:stop].astype(dtype).reshape(shape))
            start = stop
        return parts

    def values(self, position: np.ndarray) -> tuple[float, list[GPInputs]]:
        logp, *arrays = self._values(*self._split(position), *self._fixed)
        return float(logp), [
            check_lengths(GPInputs(KernelValues(*arrays[i : i + 3]), arrays[i + 3]))
            for i in range(0, len(arrays), 4)
        ]

    def state(self, position: np.ndarray, actions: Sequence[Action]) -> Evaluation:
        logp, gradient = self._state(*self._split(position), *self._fixed, *actions)
        if not (np.isfinite(logp) and np.isfinite(gradient).all()):
            return Evaluation(position, -math.inf, np.zeros_like(position))
        return Evaluation(position, float(logp), gradient)
