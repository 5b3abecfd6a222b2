"""What a `GPHyperPrior` was built from, which prediction needs at new points.

Kernels and functions are Python objects, and go on referring to the variables that they were made
with when ``pm.do``, copying or freezing replaces those. So the variables are also inputs of the
GP's node, where PyMC replaces them, and `Rebinding` puts the node's present inputs in their place.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np
import pymc as pm
from pymc.gp.cov import BaseCovariance
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Noise, PerPoint
from ..bridge.labels import Labels, Names
from ..bridge.pymc_internals import serial_number
from ..bridge.tensors import known_value, nearest, substituted
from ..gp.inputs import N_INPUTS
from ..kernels import columns_read
from ..likelihoods.combined import GPLikelihood, Kinds

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class GPDefinition:
    """The user's arguments, as they were. `points` has shape (N, d), and `rows` are observed."""

    points: TensorVariable
    rows: np.ndarray | slice
    columns: Names
    #: Those of the N rows, from all arguments that had any.
    row_labels: Labels
    cov_func: BaseCovariance
    sigma: Noise
    mean_func: PerPoint | None
    jitter: float
    #: What the arguments read from outside, in the order of the node's further parameters.
    variables: Sequence[TensorVariable]
    #: Those of the likelihood, whose values are the first `variables`. Plain noise has none.
    kinds: Kinds = ()

    @property
    def has_latents(self) -> bool:
        return bool(GPLikelihood.of(self.kinds, iter(self.variables)).latents)

    def kernel_columns(self, points: TensorVariable) -> np.ndarray | None:
        """Return the present columns that the kernels read, unless they are random."""
        if (values := known_value(points)) is None:
            return None
        width, read = values.shape[1], columns_read(self.cov_func) | columns_read(self.sigma)
        return values[:, sorted({column % width for column in read}) or slice(None)]

    def observed_points(self, points: TensorVariable) -> np.ndarray | None:
        """Do the same for the observed rows of X as it is now, which is `points`."""
        return None if (values := self.kernel_columns(points)) is None else values[self.rows]


def outside_variables(tensors: Sequence[TensorVariable], since: int) -> list[TensorVariable]:
    """Return what `tensors` read that a model could replace, and that is older than `since`."""

    def is_outside(variable: Variable) -> bool:
        is_old = serial_number(variable) < since and not isinstance(variable, Constant)
        return isinstance(variable, TensorVariable) and (is_old or variable.name is not None)

    return nearest(tensors, is_outside)


class Rebinding:
    """Maps a tensor, a kernel or a function to one that reads the GP's model as it is now."""

    def __init__(self, model: pm.Model, rv: TensorVariable) -> None:
        op, self._named = rv.owner.op, model.named_vars
        present = op.dist_params(rv.owner)[N_INPUTS:]
        self._places = {variable: variable for variable in ancestors(self._named.values())}
        self._places |= dict(zip(op.definition.variables, present, strict=True))

    def _place(self, variable: Variable) -> Variable | None:
        if variable in self._places:
            return self._places[variable]
        # What the density does not read, such as a mean for new points, has only its name.
        namesake = None if isinstance(variable, Constant) else self._named.get(variable.name)
        return namesake if namesake is not None and namesake.ndim == variable.ndim else None

    def _tensor(self, tensor: Variable) -> Variable:
        found = nearest([tensor], lambda variable: self._place(variable) is not None)
        self._places |= {variable: self._place(variable) for variable in found}
        return substituted([tensor], self._places)[0]

    def __call__(self, value: T) -> T:
        return cast(T, self._rebound(value))

    def _rebound(self, value: object) -> object:
        if isinstance(value, Variable):
            return self._tensor(value)
        if isinstance(value, BaseCovariance):
            kernel = copy.copy(value)
            # A function's `args` are its own affair. Its result is rebound.
            vars(kernel).update({k: self(x) for k, x in vars(value).items() if k != "args"})
            return kernel
        if type(value) is list or type(value) is tuple:
            return type(value)(map(self, value))
        return (lambda *args, **kwargs: self(value(*args, **kwargs))) if callable(value) else value
