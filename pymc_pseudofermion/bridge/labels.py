"""The labels of rows and columns. Data are paired by position, so their labels must agree."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import Subtensor

from .tables import columns_of
from .tensors import known_shape

#: The names of a table's columns, or None for a container that has none.
Names = tuple[str, ...] | None
#: Each labelled argument's name, with its labels along one axis.
Labels = tuple[tuple[str, pd.Index], ...]


def are_row_numbers(labels: pd.Index) -> bool:
    return bool(labels.equals(pd.RangeIndex(len(labels))))


def coordinate(dim: str | None) -> pd.Index | None:
    """Return the labels of a dimension of the enclosing model, unless they only count."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None or (values := model.coords.get(dim)) is None:
        return None
    labels = pd.Index(values, tupleize_cols=False)
    return None if are_row_numbers(labels) else labels


def _axes(value: object) -> Sequence[pd.Index | None]:
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.axes
    if isinstance(value, xr.DataArray):
        return [value.indexes.get(dim) for dim in value.dims]
    model = pm.Model.get_context(error_if_none=False)
    if (
        isinstance(value, Variable)
        and model is not None
        and model.named_vars.get(value.name) is value
    ):
        return [coordinate(dim) for dim in model.named_vars_to_dims.get(value.name, ())]
    return []


def _in_the_same_rows(tensor: Variable) -> list[Variable]:
    """Return the tensors that this one is computed from, row by row."""
    op = tensor.owner.op if tensor.owner else None
    if isinstance(op, Elemwise | Join) or (isinstance(op, DimShuffle) and op.new_order[:1] == (0,)):
        return list(tensor.owner.inputs)
    takes_all_rows = isinstance(op, Subtensor) and op.idx_list[0] == slice(None)
    return tensor.owner.inputs[:1] if takes_all_rows or isinstance(op, Dot) else []


def _of_sources(tensor: Variable, n: int) -> Iterator[pd.Index]:
    """Yield the labels of any variables with `dims` whose n rows are a tensor's."""
    for source in walk([tensor], _in_the_same_rows):
        yield from (x for x in _axes(source)[:1] if x is not None and len(x) == n)


def _along_points(value: object, n: int) -> Iterator[pd.Index | None]:
    if isinstance(value, list | tuple) and len(value) and not np.isscalar(value[0]):
        # Replicates, one by one.
        yield from (labels for item in value for labels in _axes(item))
    elif axes := _axes(value):
        shape = (
            known_shape(value, "") if isinstance(value, Variable) else np.shape(cast(Any, value))
        )
        yield axes[-1] if shape[-1] == n else axes[0]
    elif isinstance(value, Variable):
        yield from _of_sources(value, n)


def first_axis(name: str, value: object) -> Labels:
    """Return the labels of the rows of a table of points, or of replicates, if it has any."""
    return tuple((name, labels) for labels in _axes(value)[:1] if labels is not None)


def point_labels(name: str, value: object, n: int) -> Labels:
    """Return an argument's labels, if it has one for each of n points."""
    return tuple((name, x) for x in _along_points(value, n) if x is not None and len(x) == n)


def _first_misplaced(one: pd.Index, other: pd.Index) -> int | None:
    """Return a row whose label stands in another row of `other`."""
    if len(one) != len(other) or one.equals(other):
        return None
    ours, theirs = pd.factorize(one.to_flat_index().append(other.to_flat_index()))[0].reshape(2, -1)
    is_shared = np.isin(ours, theirs)
    # A new table counts from 0, and so shares some labels with any selection of rows by chance.
    is_new = are_row_numbers(one) or are_row_numbers(other)
    if is_new and not np.array_equal(np.sort(ours), np.sort(theirs)):
        return None
    return next(iter(np.flatnonzero(is_shared & (ours != theirs)).tolist()), None)


def check_labels(labels: Labels) -> Labels:
    """Refuse arguments that have the same labels in other places. Return those that differ."""
    distinct: list[tuple[str, pd.Index]] = []
    for name, own in labels:
        distinct += [] if any(own.equals(x) for _, x in distinct) else [(name, own)]
    for (name, own), (other_name, other) in combinations(distinct, 2):
        if (row := _first_misplaced(own, other)) is not None:
            raise ValueError(
                f"{name} and {other_name} have the same labels in another order: at position {row} "
                f"they have {own[row]} and {other[row]}. If the labels say which rows belong "
                "together, sort them alike, as by `y.loc[X.index]`. If the positions do, as after "
                "`reset_index`, pass arrays, as from `.to_numpy()`."
            )
    return tuple(distinct)


def column_names(value: object) -> Names:
    """Return the names of a table's columns, of a series, or along a second dimension."""
    if isinstance(value, xr.DataArray | Variable):
        axes = _axes(value)
        labels = list(axes[1]) if len(axes) == 2 and axes[1] is not None else []
    else:
        labels = [column.name for column in columns_of(value) or ()]
    return None if labels in ([], [None], [""]) else tuple(map(str, labels))


def are_positions(names: Sequence[str]) -> bool:
    """Say whether these are the numbers that pandas gives to columns without names."""
    return list(names) == [str(index) for index in range(len(names))]


def check_names(training: Names, new: Names) -> None:
    """Refuse other columns than the training ones, and those in another order."""
    if training is None or new is None or training == new:
        return
    facts = f"X_new has the columns {list(new)}, but the model was built on {list(training)}."
    if sorted(training) == sorted(new):
        labels = list(range(len(new))) if are_positions(training) else list(training)
        raise ValueError(
            f"{facts} Columns are read by position, so select them in the model's order, as in "
            f"`X_new[{labels}]`."
        )
    if not (are_positions(training) or are_positions(new)):
        raise ValueError(
            f"{facts} Give them the model's names and order or, to have them read by position, "
            "pass an array, as from `.to_numpy()`."
        )
