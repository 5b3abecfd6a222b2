"""What can be known about a user's argument while the model is being built."""

from collections.abc import Callable, Iterable

import numpy as np
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.graph.utils import MissingInputError
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import TensorType

from .tables import as_float_array


def as_float_tensor(value: object, name: str) -> TensorVariable:
    """Convert to a float64 tensor."""
    if isinstance(value, Variable):
        return pt.as_tensor_variable(value).astype("float64")
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        return pt.stack([as_float_tensor(item, name) for item in value])
    return pt.constant(as_float_array(value, name), dtype="float64")


def nearest(tensors: Iterable[Variable], is_wanted: Callable[[Variable], bool]) -> list[Variable]:
    """Return the wanted variables that `tensors` reach without passing another."""

    def inputs(variable: Variable) -> list[Variable]:
        return variable.owner.inputs if variable.owner and not is_wanted(variable) else []

    return [variable for variable in walk(tensors, inputs) if is_wanted(variable)]


def substituted(tensors: list[Variable], swaps: dict[Variable, Variable]) -> list[Variable]:
    """Replace variables all at once, also where one depends on another.

    What is rebuilt on the way is added to `swaps`, so that a later call shares it.
    """
    for node in list(toposort(tensors, blockers=swaps)):
        if any(swaps.get(x, x) is not x for x in node.inputs):
            rebuilt = node.clone_with_new_inputs([swaps.get(x, x) for x in node.inputs])
            for old, new in zip(node.outputs, rebuilt.outputs, strict=True):
                swaps.setdefault(old, new)
    return [swaps.get(tensor, tensor) for tensor in tensors]


def is_random(variable: Variable) -> bool:
    """Say whether this is the draw of an operation that takes a random generator."""
    inputs = variable.owner.inputs if variable.owner else []
    return isinstance(variable.type, TensorType) and any(
        isinstance(x.type, RandomType) for x in inputs
    )


def refuse_minibatches(tensors: Iterable[Variable]) -> None:
    if any(x.owner and isinstance(x.owner.op, MinibatchOp) for x in ancestors(tensors)):
        raise ValueError(
            "The model uses pm.Minibatch, which changes the density at each evaluation, so no "
            "exact sampler can use it. Pass all the data, and no `total_size`: "
            "PseudofermionGibbsHMC needs only linear memory."
        )


def refuse_randomness(tensors: list[Variable]) -> None:
    """Refuse a density that is not a fixed function of the model's variables."""
    refuse_minibatches(tensors)
    if found := nearest(tensors, is_random):
        raise ValueError(
            f"The density reads the random draw {found[0].name or found[0].owner.op}, which is not "
            "a variable of this model, so it would change at each evaluation. Give it a name in "
            'the model, as in `pm.Normal("name")` for `pm.Normal.dist()`, or use a fixed value.'
        )


def known_value(tensor: TensorVariable, data: bool = True) -> np.ndarray | None:
    """Return the present value, or None if it depends on a random or a symbolic variable."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    for root in (variable for variable in ancestors([tensor]) if variable.owner is None):
        is_data = isinstance(root, SharedVariable) and isinstance(root.type, TensorType)
        if not ((data and is_data) or isinstance(root, Constant)):
            return None
    return np.asarray(tensor.eval(mode="FAST_COMPILE"))


def constant_value(tensor: TensorVariable) -> np.ndarray | None:
    """Return the value if nothing can change it, not even ``pm.set_data``; otherwise None."""
    return known_value(tensor, data=False)


def known_shape(tensor: TensorVariable, name: str) -> tuple[int, ...]:
    """Return the present shape."""
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    try:
        return tuple(int(length) for length in tensor.shape.eval(mode="FAST_COMPILE"))
    except MissingInputError:
        raise ValueError(
            f"The shape of {name} is not known. Use an array, pm.Data or `pt.specify_shape`."
        ) from None


def checked(tensor: TensorVariable, is_valid: TensorVariable, message: str) -> TensorVariable:
    """Raise `ValueError` now if the condition is known to fail, and else whenever it does."""
    if (known := known_value(is_valid)) is not None and not known:
        raise ValueError(message)
    return CheckAndRaise(ValueError, message)(tensor, is_valid)


def check_finite(tensor: TensorVariable, name: str, cure: str) -> None:
    value = known_value(tensor)
    if value is not None and not np.isfinite(value).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(value)))
        raise ValueError(
            f"{name} has {len(bad)} NaN or infinite values, the first in row {bad[0, 0]}. {cure}"
        )


def check_positive(tensor: TensorVariable, name: str) -> None:
    value = known_value(tensor)
    if value is not None and not (value > 0).all():
        raise ValueError(f"{name} must be positive, but its least value is {value.min():g}.")
