"""The PyTensor Ops. Each sees only a GP's `GPInputs`."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op, OutputStorageType
from pytensor.tensor import TensorVariable

from ..backends import LapackFactor, Use
from ..bridge.pymc_internals import run_in_python
from ..errors import SolveError
from ..formula import Formula
from ..gp.density import Action
from ..gp.forward import draw_normal, plan_for_draws
from ..gp.inputs import (
    AXES,
    N_INPUTS,
    Arrays,
    GPInputs,
    as_gradient,
    check_lengths,
    covariance_of,
    flattened,
    is_valid,
    signature,
)
from ..gp.observed import ObservedGP
from ..linalg.solvers import Accuracy
from ..runtime.cuda import with_cpu_to_fall_back_on

Shape = tuple[Variable, ...]


def _as_inputs(tensors: Sequence[Variable]) -> list[TensorVariable]:
    return [pt.as_tensor_variable(tensor).astype("float64") for tensor in tensors]


class _PythonOp(Op):
    def __str__(self) -> str:
        return type(self).__name__

    def do_constant_folding(self, *args: object) -> bool:
        return False


class _Action(_PythonOp):
    """Maps a GP's inputs, and any further ones, to an action and its gradient by each input."""

    #: The number of inputs that are arrays.
    n_arrays = N_INPUTS

    def make_node(self, *arguments: Variable) -> Apply:
        inputs, further = _as_inputs(arguments[: self.n_arrays]), arguments[self.n_arrays :]
        return Apply(self, [*inputs, *further], [pt.dscalar(), *(x.type() for x in inputs)])

    def infer_shape(self, *args: Sequence[Shape]) -> list[Shape]:
        # The inputs' shapes come last in every version of PyTensor.
        return [(), *args[-1][: self.n_arrays]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < self.n_arrays] * len(node.outputs) for index in range(len(node.inputs))]

    def _evaluate(self, inputs: Arrays, *further: Action) -> tuple[float, Arrays | None]:
        raise NotImplementedError

    def perform(self, node: Apply, arguments: Sequence, storage: OutputStorageType) -> None:
        inputs, further = check_lengths(GPInputs(*arguments[:N_INPUTS])), arguments[N_INPUTS:]
        value, gradient = np.inf, None
        if is_valid(inputs):
            value, gradient = self._evaluate(flattened(inputs), *further)
        *slopes, by_residual = gradient or [np.zeros(x.shape) for x in inputs]
        outputs = [value, *slopes, by_residual.reshape(inputs.residual.shape)]
        for cell, output in zip(storage, outputs, strict=True):
            cell[0] = np.asarray(output, dtype="float64", order="C")

    def _gradients(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable]
    ) -> Sequence[Variable]:
        return outputs[1:]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            raise NotImplementedError("GPHyperPrior has first derivatives only.")
        slopes = [cotangents[0] * gradient for gradient in self._gradients(inputs, outputs)]
        return slopes + [DisconnectedType()() for _ in inputs[self.n_arrays :]]

    # PyTensor 2 asks for the same thing by this name.
    L_op = pullback


class ActionOp(_Action):
    """Evaluates the `Action` that is its last input, such as the pseudofermion's for one φ.

    The gradients are outputs of the same node, so a force takes one solve and one quadratic
    form, and nothing is differentiated through CG.
    """

    __props__ = ()

    def _evaluate(self, inputs: Arrays, *further: Action) -> tuple[float, Arrays | None]:
        [action] = further
        return action(inputs)


class MeanActionOp(_Action):
    """Evaluates the `MeanAction` that is its second input, at the residual that is its first."""

    __props__ = ()
    n_arrays = 1

    def perform(self, node: Apply, arguments: Sequence, storage: OutputStorageType) -> None:
        residual, action = arguments
        value, slope = action(residual.ravel())
        storage[0][0], storage[1][0] = np.asarray(value, "float64"), slope.reshape(residual.shape)


@run_in_python
class DenseActionOp(_Action):
    """Minus the true log density, by Cholesky; infinite if A is not positive definite."""

    __props__ = ("formula", "with_gradient")
    gufunc_signature = f"{signature(AXES)}->(),{signature(AXES)}"

    def __init__(self, formula: Formula, with_gradient: bool = False) -> None:
        self.formula, self.with_gradient = formula, with_gradient

    def _evaluate(self, inputs: Arrays, *further: Action) -> tuple[float, Arrays | None]:
        with suppress(SolveError):
            factor, residual = LapackFactor(self.formula, covariance_of(inputs)), inputs.residual
            gradient = (
                as_gradient(*factor.action_gradient(residual)) if self.with_gradient else None
            )
            return factor.action(residual) + 0.5 * len(residual) * math.log(2 * math.pi), gradient
        return np.inf, None

    def _gradients(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable]
    ) -> Sequence[Variable]:
        return DenseActionOp(self.formula, with_gradient=True)(*inputs)[1:]


@run_in_python
class RootOp(_PythonOp):
    """Draws residuals, from standard normals of shape (..., N) in their place in the inputs."""

    __props__ = ("gp",)

    def __init__(self, gp: ObservedGP, before_draw: Callable[[], None]) -> None:
        self.gp, self._before_draw = gp, before_draw

    def make_node(self, *arguments: Variable) -> Apply:
        inputs = GPInputs(*_as_inputs(arguments))
        return Apply(self, list(inputs), [inputs.residual.type()])

    def infer_shape(self, *args: Sequence[Shape]) -> list[Shape]:
        return [GPInputs(*args[-1]).residual]

    @with_cpu_to_fall_back_on
    def perform(
        self, node: Apply, arguments: Sequence[np.ndarray], storage: OutputStorageType
    ) -> None:
        self._before_draw()
        inputs, accuracy = check_lengths(GPInputs(*arguments)), Accuracy()
        if not is_valid(inputs):
            raise ValueError(
                "GPHyperPrior cannot draw where its noise is not positive or its inputs are not "
                "finite. Check the priors and the data."
            )
        covariance, normals, n = covariance_of(inputs), inputs.residual, len(inputs.noise)
        # X may have been set since the model was built. A plan checks the points by the features.
        plan = plan_for_draws(
            replace(self.gp, n_points=n), covariance, accuracy.tol, Use.FEW_SOLVES
        )
        draws = draw_normal(plan, covariance, normals.reshape(-1, n), accuracy)
        storage[0][0] = np.ascontiguousarray(draws).reshape(normals.shape)
