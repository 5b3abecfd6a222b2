"""The PyTensor Ops. Each sees only a GP's features, scalars, noise and residual."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from ..backends import KernelValues
from ..backends.dense import dense_action
from ..bridge.pymc_internals import run_in_python
from ..errors import SolveError
from ..gp.density import GPInputs, ObservedGP
from ..gp.forward import draw_normal
from ..linalg.solvers import Accuracy


def _as_inputs(*tensors: Any) -> list[Any]:
    return [pt.as_tensor_variable(tensor).astype("float64") for tensor in tensors]


def check_lengths(values: GPInputs) -> GPInputs:
    """Refuse arrays of unequal length, which compiled loops would read out of bounds."""
    (features, _, noise), residual = values
    if not 0 < features.shape[1] == len(noise) == residual.shape[-1]:
        raise ValueError(
            f"X has {features.shape[1]} rows, sigma has {len(noise)} values and y has "
            f"{residual.shape[-1]}. Give all of them the same length in pm.set_data."
        )
    return values


class _PythonOp(Op):
    def __str__(self) -> str:
        return type(self).__name__

    def do_constant_folding(self, *args: Any) -> bool:
        return False


class _Action(_PythonOp):
    """Maps (features, scalars, noise, residual, ...) to an action and its four gradients."""

    def make_node(self, features: Any, scalars: Any, noise: Any, residual: Any, *rest: Any) -> Any:
        inputs = _as_inputs(features, scalars, noise, residual)
        return Apply(self, [*inputs, *rest], [pt.dscalar(), *(x.type() for x in inputs)])

    def infer_shape(self, *args: Any) -> list[Any]:
        return [(), *args[-1][:4]]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[index < 4] * 5 for index in range(len(node.inputs))]

    def _evaluate(self, values: GPInputs, *rest: Any) -> tuple[float, Sequence[np.ndarray]]:
        raise NotImplementedError

    def perform(self, node: Any, inputs: Sequence[Any], storage: Any) -> None:
        values = check_lengths(GPInputs(KernelValues(*inputs[:3]), inputs[3]))
        value, gradients = (
            self._evaluate(values, *inputs[4:]) if values.is_valid() else (np.inf, ())
        )
        outputs = [value, *(gradients or [np.zeros(x.shape) for x in inputs[:4]])]
        for cell, output in zip(storage, outputs, strict=True):
            cell[0] = np.asarray(output, dtype="float64", order="C")

    def _gradients(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> Sequence[Any]:
        return outputs[1:]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            raise NotImplementedError("GPHyperPrior has first derivatives only.")
        slopes = [cotangents[0] * gradient for gradient in self._gradients(inputs, outputs)]
        return slopes + [DisconnectedType()() for _ in inputs[4:]]

    # PyTensor 2 asks for the same thing by this name.
    L_op = pullback


class ActionOp(_Action):
    """Evaluates the `Action` that is its fifth input, such as the pseudofermion's for one φ.

    The gradients are outputs of the same node, so a force takes one solve and one quadratic
    form, and nothing is differentiated through CG.
    """

    __props__ = ()

    def _evaluate(self, values: GPInputs, *rest: Any) -> tuple[float, Sequence[np.ndarray]]:
        [action] = rest
        return action(values)


@run_in_python
class DenseActionOp(_Action):
    """Minus the true log density, by Cholesky; infinite if A is not positive definite."""

    __props__ = ("formula", "with_gradient")
    gufunc_signature = "(f,n),(p),(n),(n)->(),(f,n),(p),(n),(n)"

    def __init__(self, formula: Any, with_gradient: bool = False) -> None:
        self.formula, self.with_gradient = formula, with_gradient

    def _evaluate(self, values: GPInputs, *rest: Any) -> tuple[float, Sequence[np.ndarray]]:
        try:
            return dense_action(self.formula, *values, self.with_gradient)
        except SolveError:
            return math.inf, ()

    def _gradients(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> Sequence[Any]:
        return DenseActionOp(self.formula, with_gradient=True)(*inputs)[1:]


@run_in_python
class RootOp(_PythonOp):
    """Maps standard normal vectors, shape (..., N), to vectors with covariance A."""

    __props__ = ("term",)

    def __init__(self, term: ObservedGP, before_draw: Callable[[], None]) -> None:
        self.term, self._before_draw = term, before_draw

    def make_node(self, features: Any, scalars: Any, noise: Any, normals: Any) -> Any:
        inputs = _as_inputs(features, scalars, noise, normals)
        return Apply(self, inputs, [inputs[3].type()])

    def infer_shape(self, *args: Any) -> list[Any]:
        return [args[-1][3]]

    def perform(self, node: Any, inputs: Sequence[Any], storage: Any) -> None:
        self._before_draw()
        covariance, normals = KernelValues(*inputs[:3]), inputs[3]
        if not check_lengths(GPInputs(covariance, normals)).is_valid():
            raise ValueError(
                "GPHyperPrior cannot draw where its noise is not positive or its inputs are not "
                "finite. Check the priors and the data."
            )
        rows = normals.reshape(-1, normals.shape[-1])
        draws = draw_normal(self.term, covariance, rows, Accuracy())
        storage[0][0] = np.ascontiguousarray(draws).reshape(normals.shape)
