"""From a PyTensor function of two points to features, scalars and an expression.

Only the nodes that depend on both points are taken apart, into arrays of expressions. What they
read from one point becomes features, and what they read from neither becomes scalars.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from ..bridge.aliases import Numbers
from ..bridge.pointwise import on_tensors
from ..bridge.tensors import constant_value, known_shape
from ..formula import Expr
from ..formula.functions import root
from .builder import Builder
from .elementwise import LOGICAL_RULES, RULES

# Operations that only move entries about. All but the joining ones read them from the first input.
_JOINING = ("Join", "MakeVector")
_RESHAPING = ("DimShuffle", "Reshape", "JoinDims", "SplitDims", "SpecifyShape")
_HUGE = np.float64(1e149)
_MOVING = (*_RESHAPING, "Alloc", "Subtensor", "AdvancedSubtensor")


def _kind(op: Op) -> str:
    """Name what a node does. A class from outside PyTensor is never taken for PyTensor's own."""
    if isinstance(op, Elemwise | Blockwise):
        return _kind(op.scalar_op if isinstance(op, Elemwise) else op.core_op)
    is_known = type(op).__module__.startswith("pytensor.")
    name = type(op).__name__.replace("AdvancedSubtensor1", "AdvancedSubtensor")
    return name if is_known else f"{type(op).__module__}.{name}"


def _shape(variable: TensorVariable) -> tuple[int, ...]:
    return known_shape(variable, "a value in a kernel's formula")


def _array(expressions: list[Expr], shape: tuple[int, ...]) -> np.ndarray:
    return np.array(expressions, dtype=object).reshape(shape)


def _apply(rule: Callable[..., Expr], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), dtype=object)


class _Tracer:
    def __init__(self, columns: TensorVariable, count: int, builder: Builder, name: str) -> None:
        self._name = name
        # Shared variables, as shapes can be evaluated through them and they are never folded.
        self.x, self.y = (pytensor.shared(np.ones(count), shape=(count,)) for _ in range(2))
        self._columns, self._builder = pt.specify_shape(columns, (None, count)), builder
        self._features: list[tuple[TensorVariable, list[tuple[Expr, Expr]]]] = []
        self.sides, self._gap = cache(self._sides), cache(self._as_gap)
        self.entries = cache(self._entries)

    def _refusal(self, op: Op | str) -> TypeError:
        return TypeError(
            f"{self._name} applies {op} to a value that depends on both points, which cannot be "
            "translated. Any operation may act on one point or on parameters; docs/kernels.md "
            "lists those that may act on both points."
        )

    def _sides(self, variable: TensorVariable) -> set[TensorVariable]:
        return {self.x, self.y}.intersection(ancestors([variable]))

    def _in_terms_of_x(self, variable: TensorVariable) -> TensorVariable:
        return self.x if variable is self.y else graph_replace(variable, {self.y: self.x})

    def _as_gap(self, variable: TensorVariable) -> TensorVariable:
        """Return g(x) if the variable is ``g(x) - g(y)``, and otherwise None.

        Linear maps of a difference move into g. So ``(x - y) / ls`` gives scaled features, which
        cost no division for each pair and tell the neighbour search what is near.
        """
        if len(self.sides(variable)) < 2:
            return None
        node = variable.owner
        kind, sides = _kind(node.op), [self.sides(argument) for argument in node.inputs]
        if kind == "Sub" and list(map(len, sides)) == [1, 1]:
            forwards = self.x in sides[0]
            of_x, of_y = node.inputs if forwards else node.inputs[::-1]
            if not equal_computations([of_x], [self._in_terms_of_x(of_y)]):
                return None
            # Centred, so that scaling does not round away the differences of large coordinates.
            of_x = of_x.astype("float64")
            centred = of_x - self._for_each_point(of_x, self._columns[:1])[0]
            return centred if forwards else -centred
        varying = [index for index, side in enumerate(sides) if side]
        is_linear = (kind in ("Mul", "Dot") and len(varying) == 1) or (
            kind in (*_MOVING, "Neg", "TrueDiv", "Sum") and varying == [0]
        )
        if not is_linear or (gap := self._gap(node.inputs[varying[0]])) is None:
            return None
        return node.op(*(gap if i in varying else value for i, value in enumerate(node.inputs)))

    def _for_each_point(self, of_x: TensorVariable, columns: TensorVariable) -> TensorVariable:
        return columns if of_x is self.x else vectorize_graph(of_x, {self.x: columns})

    def _leaves(self, of_x: TensorVariable, geometry: bool) -> list[tuple[Expr, Expr]]:
        for known, leaves in self._features:
            if equal_computations([known], [of_x]):
                return leaves
        size = math.prod(_shape(of_x))
        table = self._for_each_point(of_x, self._columns).reshape((self._columns.shape[0], size))
        self._features.append((of_x, self._builder.features(table, size, geometry)))
        return self._features[-1][1]

    def _entries(self, variable: TensorVariable, geometry: bool = True) -> np.ndarray:
        """Return an expression for each entry of the variable."""
        sides, shape = self.sides(variable), _shape(variable)
        if not sides:
            return _array([self._builder.leaf(variable[i]) for i in np.ndindex(shape)], shape)
        if len(sides) == 1:
            is_right = self.y in sides
            leaves = self._leaves(self._in_terms_of_x(variable) if is_right else variable, False)
            self._builder.mirrored = False
            return _array([pair[is_right] for pair in leaves], shape)
        if (gap := self._gap(variable)) is not None:
            self._builder.mirrored = False
            return _array([left - right for left, right in self._leaves(gap, geometry)], shape)
        op, inputs = variable.owner.op, variable.owner.inputs
        if isinstance(op, Elemwise):
            return np.broadcast_to(self._elementwise(op, inputs, variable.dtype), shape)
        if isinstance(op, CAReduce):
            return self._reduced(op, inputs[0])
        if _kind(op) == "Dot":
            return np.asarray(np.matmul(*map(self.entries, inputs)), dtype=object)
        if _kind(op) in (*_MOVING, *_JOINING):
            return self._moved(op, inputs)
        raise self._refusal(op)

    def _rule(self, op: Op, inputs: list[TensorVariable]) -> Callable[..., Expr]:
        kind = _kind(op.scalar_op)
        if all(argument.dtype == "bool" for argument in inputs):
            # Booleans add by "or", unless a reduction counts them.
            rule = LOGICAL_RULES.get("OR" if kind == "Add" and isinstance(op, Elemwise) else kind)
            if rule is not None:
                return rule
        if kind not in RULES:
            raise self._refusal(op)
        return RULES[kind]

    def _elementwise(self, op: Op, inputs: list[TensorVariable], dtype: str) -> np.ndarray:
        kind, last = _kind(op), inputs[-1]
        if kind == "Cast" and (dtype.startswith("float") or last.dtype == "bool"):
            return self.entries(last)
        if kind == "TrueDiv" and len(self.sides(last)) < 2:
            return _apply(
                RULES["Mul"], self.entries(inputs[0]), self.entries(1 / last.astype(float))
            )
        if kind == "Pow" and not self.sides(last):
            exponents = np.empty(_shape(last), dtype=object)
            for index in np.ndindex(exponents.shape):
                exponents[index] = last[index].astype("float64")
            return _apply(self._power, self.entries(inputs[0]), exponents)
        if kind == "Clip":
            # An infinite bound, as in PyMC's own distances, would pass for an overflow.
            inputs = [x if self.sides(x) else x.astype(float).clip(-_HUGE, _HUGE) for x in inputs]
        # A phase says nothing about which points are near.
        geometry = () if kind not in ("Sin", "Cos") else (False,)
        return _apply(self._rule(op, inputs), *(self.entries(x, *geometry) for x in inputs))

    def _power(self, base: Expr, exponent: TensorVariable) -> Expr:
        return (
            root(base) if constant_value(exponent) == 0.5 else self._builder.power(base, exponent)
        )

    def _reduced(self, op: Op, argument: TensorVariable) -> np.ndarray:
        combine = np.frompyfunc(self._rule(op, [argument]), 2, 1)
        result = self.entries(argument)
        for axis in sorted(range(argument.ndim) if op.axis is None else op.axis, reverse=True):
            result = np.asarray(combine.reduce(result, axis=axis), dtype=object)
        return result

    def _moved(self, op: Op, inputs: list[TensorVariable]) -> np.ndarray:
        """Run the operation on the entries' numbers, to see where each one goes."""
        kind, pool, arguments = _kind(op), list[Expr](), []
        for index, argument in enumerate(inputs):
            is_axis = kind == "Join" and argument.ndim == 0
            if (index == 0 and kind in _MOVING) or (kind in _JOINING and not is_axis):
                entries = self.entries(argument)
                numbers = len(pool) + np.arange(entries.size).reshape(entries.shape)
                pool.extend(entries.flat)
                arguments.append(pt.constant(numbers, dtype="float64"))
            elif self.sides(argument) or constant_value(argument) is None:
                raise self._refusal(f"{op} with a variable index")
            else:
                arguments.append(argument)
        moved = pt.stack(arguments) if kind == "MakeVector" else op(*arguments)
        places = np.asarray(moved.eval(mode="FAST_COMPILE"))
        return _array([pool[int(place)] for place in places.flat], places.shape)

    def without_shapes(self, value: TensorVariable) -> TensorVariable:
        """Put numbers in place of shapes, which only seem to depend on the points."""
        shapes = {
            variable: pt.constant(_shape(variable.owner.inputs[0]), dtype="int64")
            for variable in ancestors([value])
            if variable.owner and _kind(variable.owner.op) == "Shape" and self.sides(variable)
        }
        return graph_replace(value, shapes, strict=False) if shapes else value


def trace(
    formula: Callable[[TensorVariable, TensorVariable], Numbers],
    columns: TensorVariable,
    count: int,
    builder: Builder,
    name: str,
) -> Expr:
    """Translate ``formula(x, y)``, where x and y are rows of `columns`, shape (N, count)."""
    tracer = _Tracer(columns, count, builder, name)
    value = on_tensors(formula, [tracer.x, tracer.y], name, "from which its code is generated")
    if math.prod(shape := _shape(value)) != 1:
        raise ValueError(
            f"{name} returns shape {shape} for two points, but must return a scalar. Sum or "
            "multiply over the columns."
        )
    return tracer.entries(tracer.without_shapes(value)).item()
