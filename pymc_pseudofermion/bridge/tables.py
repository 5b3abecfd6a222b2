"""Users' containers as arrays of floats, and the names of their columns."""

import warnings
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, cast

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr
from narwhals import Series
from narwhals.exceptions import DuplicateError
from pytensor.graph.basic import Variable

#: The names of a table's columns, or None for a container that has none.
Names = tuple[str, ...] | None


def _not_numbers(name: str) -> TypeError:
    return TypeError(
        f"{name} must hold real numbers, in rows of equal length. Convert dates to a unit of "
        "your choice, as in `(t - t.min()) / np.timedelta64(1, 'D')`, and text to codes."
    )


def _columns(value: object) -> list[Series[Any]] | None:
    """Return the columns of a table or a series from any library, and None for anything else."""
    if (pyarrow := nw.dependencies.get_pyarrow()) and isinstance(value, pyarrow.RecordBatch):
        value = pyarrow.Table.from_batches([value])
    try:
        table = nw.from_native(cast(Any, value), allow_series=True, pass_through=True)
    except DuplicateError:
        return None
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.DataFrame):
        return list(table.iter_columns())
    return [table] if isinstance(table, nw.Series) else None


def _as_float(entry: object, name: str) -> float:
    if entry is None or entry is pd.NA or entry is np.ma.masked:
        return np.nan
    if isinstance(entry, Variable):
        raise TypeError(
            f"{name} applies a NumPy function to a variable of the model. Use that of pm.math, "
            "such as pm.math.dot or pm.math.where."
        )
    # float() would also read text and dates.
    if isinstance(entry, np.timedelta64) or not isinstance(entry, Real | Decimal | np.bool_):
        raise _not_numbers(name)
    return float(entry)


def _from_array(value: object, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise _not_numbers(name) from None
    if value is None or array.dtype.kind not in "biufO":
        raise _not_numbers(name)
    if array.dtype.kind == "O":
        array = np.reshape([_as_float(entry, name) for entry in array.flat], array.shape)
    array = np.array(array, dtype="float64", order="C")
    if isinstance(value, np.ma.MaskedArray):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def _from_column(column: Series[Any], name: str) -> np.ndarray:
    if column.dtype.is_temporal() or column.dtype == nw.Struct:
        raise _not_numbers(name)
    return _from_array(column.to_numpy(), name)


def as_float_array(value: object, name: str) -> np.ndarray:
    """Return a contiguous copy, with NaN for whatever is missing. Rows are read by position."""
    if not (columns := _columns(value)):
        return _from_array(value, name)
    if nw.dependencies.is_into_series(value):
        return _from_column(columns[0], name)
    # One by one, since a library may find a common type for numbers and dates.
    return np.column_stack([_from_column(x, f"The column {x.name!r} of {name}") for x in columns])


def column_names(value: object) -> Names:
    """Return the names of a table's columns, of a series, or along a DataArray's second axis."""
    if isinstance(value, xr.DataArray):
        labels = list(value.indexes.get(value.dims[1], ())) if value.ndim == 2 else []
    else:
        labels = [column.name for column in _columns(value) or ()]
    return None if labels in ([], [None], [""]) else tuple(map(str, labels))


def are_positions(names: Sequence[str]) -> bool:
    """Say whether these are the numbers that pandas gives to columns without names."""
    return list(names) == [str(index) for index in range(len(names))]


def check_names(training: Names, new: Names) -> None:
    """Refuse the training columns in another order, and warn of other columns."""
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
        warnings.warn(
            f"{facts} They are read by position. If that is right, rename them or pass an array.",
            stacklevel=2,
        )
