"""Finding a model's GPs, and evaluating their tensors at given values of its variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import walk
from pytensor.tensor.random.op import RNGConsumerOp

from .distribution import GPHyperPriorRV


def current_model(model: Any) -> Any:
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("There is no model. Pass `model`, or make this call inside `with model:`.")
    return pm.modelcontext(model)


def all_gps(model: Any) -> list[Any]:
    # PyMC 5 can list an observed variable twice.
    return [rv for rv in dict.fromkeys(model.basic_RVs) if isinstance(rv.owner.op, GPHyperPriorRV)]


def observed_gps(model: Any) -> list[Any]:
    return [rv for rv in all_gps(model) if rv in model.observed_RVs and rv.ndim == 1]


def gp_tensors(model: Any, rv: Any) -> list[Any]:
    """Return an observed GP's features, scalars, noise, mean and observations."""
    mean, *covariance = rv.owner.op.dist_params(rv.owner)
    return [*covariance, mean, model.rvs_to_values[rv]]


class DrawFunction:
    """Evaluates tensors at a draw, which maps the names of free variables to their values.

    Variables are matched by name, so the tensors may stem from the model that this one was
    cloned from.
    """

    def __init__(self, model: Any, tensors: Sequence[Any]) -> None:
        self._model = model
        self._inputs: dict[str, Any] = {}
        while swaps := self._swaps(tensors):
            tensors = graph_replace(list(tensors), swaps, strict=False)
        #: The free variables that the tensors depend on.
        self.variables = [model[name] for name in self._inputs]
        # The work is O(N), in whole arrays, and not worth a compiler's seconds.
        settings = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        self._function = pytensor.function(list(self._inputs.values()), tensors, **settings)

    def _swaps(self, tensors: Sequence[Any]) -> dict[Any, Any]:
        swaps = {}

        def expand(variable: Any) -> Any:
            if (stand_in := self._stand_in(variable)) is not variable:
                swaps[variable] = stand_in
                return None
            return variable.owner.inputs if variable.owner else None

        list(walk(tensors, expand))
        return swaps

    def _stand_in(self, variable: Any) -> Any:
        own = self._model.named_vars.get(variable.name)
        if own is None or isinstance(variable, Constant):
            return variable
        if variable.owner is not None and not isinstance(variable.owner.op, RNGConsumerOp):
            return variable
        if own in self._model.free_RVs:
            return self._inputs.setdefault(own.name, own.type())
        return self._model.rvs_to_values.get(own, own)

    def __call__(self, draw: Mapping[str, Any]) -> list[np.ndarray]:
        values = (np.asarray(draw[name], dtype=x.dtype) for name, x in self._inputs.items())
        return list(self._function(*values))
