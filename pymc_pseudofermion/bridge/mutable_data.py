"""Checks of ``pm.Data``, whose values PyMC has converted before we see them.

It casts signed integers to 32 bits, turns a table's dates into counts of some unit, and in
``pm.set_data`` lets masked values through. It keeps no record of the original.
"""

from collections.abc import Iterable

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from .pymc_internals import last_given, remember_what_is_set
from .tables import as_float_array

# Integers that were wrapped round land anywhere in their type's range. They would have to be
# close together, and have a chance of 1 in 2,048, to stay within this share of it.
_TRUSTED_SHARE = 2**-11
# Microseconds and nanoseconds from 1970 to any date after 1973, with a millisecond in each.
_TIME_STAMPS = ((1e14, 1e16, 1e3), (1e17, 1e19, 1e6))


def _sources(variable: Variable) -> list[Variable]:
    """Return the inputs whose numbers flow into a variable, which leaves out indices and shapes."""
    if variable.owner is None or isinstance(variable.owner.op, Shape | Shape_i):
        return []
    # PyTensor's versions have different classes for this.
    is_indexing = type(variable.owner.op).__name__.startswith(("Subtensor", "AdvancedSubtensor"))
    return variable.owner.inputs[:1] if is_indexing else variable.owner.inputs


def _data_in(tensors: Iterable[Variable]) -> list[SharedVariable]:
    found = (x for x in walk(tensors, _sources) if isinstance(x, SharedVariable))
    return [x for x in found if isinstance(x, TensorVariable) and x.name]


def _check(name: str, values: np.ndarray) -> None:
    is_missing = np.isnan(as_float_array(values, name))
    if len(rows := np.argwhere(np.atleast_1d(is_missing))):
        raise ValueError(
            f"The pm.Data '{name}' has {len(rows)} NaN or masked values, the first in row "
            f"{rows[0, 0]}. Drop those rows before pm.set_data, or fill them in."
        )
    if values.dtype == pm.pytensorf.intX(0).dtype:
        largest = np.abs(values, dtype=float).max(initial=0)
        if largest > _TRUSTED_SHARE * np.iinfo(values.dtype).max:
            raise ValueError(
                f"The pm.Data '{name}' was given large integers. PyMC has cast them to "
                f"{values.dtype}, which wraps round any that do not fit, so they may not be yours "
                "any more. Give it floats, as by `.astype(float)`."
            )


def check_data(tensors: Iterable[Variable]) -> None:
    """Refuse any ``pm.Data`` in these tensors that may not hold what it was given."""
    for data in _data_in(tensors):
        remember_what_is_set(data)
        _check(data.name, last_given(data))


def refuse_dates(points: TensorVariable) -> None:
    """Refuse a table of dates that has come through ``pm.Data``, as any other dates are."""
    for data in _data_in([points]):
        values = np.asarray(data.get_value(borrow=True), float)
        for column in np.atleast_2d(values.T) if values.size and values.ndim <= 2 else ():
            for low, high, tick in _TIME_STAMPS:
                is_whole = np.abs(column / tick - np.round(column / tick)).max() < 5e-4
                if is_whole and low <= np.abs(column).max() < high:
                    raise TypeError(
                        f"The pm.Data '{data.name}' seems to hold dates, which PyMC has turned "
                        "into microseconds or nanoseconds. Convert them to a unit of your choice "
                        "first, as in `(t - t.min()) / np.timedelta64(1, 'D')`."
                    )
