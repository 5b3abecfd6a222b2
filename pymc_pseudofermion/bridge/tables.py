"""The one place in which a user's container becomes an array of floats."""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, cast

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals import Series
from narwhals.exceptions import DuplicateError
from pytensor.graph.basic import Variable

# What netCDF leaves in floats that were never written. xarray passes it on unless it is declared.
_NETCDF_FILL = 9.969209968386869e36


def _not_numbers(name: str) -> TypeError:
    return TypeError(
        f"{name} must hold real numbers, in rows of equal length. Convert dates to a unit of "
        "your choice, as in `(t - t.min()) / np.timedelta64(1, 'D')`, and text to codes."
    )


def columns_of(value: object) -> list[Series[Any]] | None:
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


def _fill_values(attributes: object, name: str) -> np.ndarray:
    """Return the numbers that stand for gaps in a netCDF, HDF5 or raster variable read raw."""
    attributes = attributes if isinstance(attributes, Mapping) else {}
    if attributes.get("scale_factor", 1) != 1 or attributes.get("add_offset", 0) != 0:
        raise ValueError(
            f"{name} has a `scale_factor` or an `add_offset` that may not have been applied. Open "
            "the file with xarray's `mask_and_scale=True`, or pass the right numbers as an array."
        )
    return np.hstack([attributes.get(key, np.nan) for key in ("_FillValue", "missing_value")])


def _from_array(value: object, name: str) -> np.ndarray:
    try:
        # A container may hand over a masked array, as netCDF4's do.
        given = np.asanyarray(value)
    except (TypeError, ValueError):
        raise _not_numbers(name) from None
    if value is None or given.dtype.kind not in "biufO":
        raise _not_numbers(name)
    array = np.asarray(given)
    is_gap = np.ma.getmaskarray(given)
    if array.dtype.kind == "O":
        entries = np.where(is_gap, np.nan, array).flat
        array = np.reshape([_as_float(entry, name) for entry in entries], array.shape)
    if attributes := getattr(value, "attrs", None):
        # A float32 variable holds its fill value rounded.
        dtype = array.dtype if array.dtype.kind == "f" else float
        is_gap = is_gap | np.isin(array, _fill_values(attributes, name).astype(dtype))
    array = np.array(array, dtype="float64", order="C")
    array[is_gap | (array == _NETCDF_FILL)] = np.nan
    return array


def _from_column(column: Series[Any], name: str) -> np.ndarray:
    if column.dtype.is_temporal() or column.dtype == nw.Struct:
        raise _not_numbers(name)
    return _from_array(column.to_numpy(), name)


def _unpacked(value: object, name: str) -> object:
    """Convert each container within lists on its own, as NumPy would drop its mask."""
    if isinstance(value, list | tuple):
        return [item if type(item) in (float, int) else _unpacked(item, name) for item in value]
    is_entry = value is None or value is pd.NA or isinstance(value, np.generic | Variable)
    return value if is_entry else as_float_array(value, name)


def as_float_array(value: object, name: str) -> np.ndarray:
    """Return a contiguous copy, with NaN for whatever is missing."""
    if isinstance(value, list | tuple):
        return _from_array(_unpacked(value, name), name)
    if isinstance(value, np.ndarray) or not (columns := columns_of(value)):
        return _from_array(value, name)
    if nw.dependencies.is_into_series(value):
        return _from_column(columns[0], name)
    # One by one, since a library may find a common type for numbers and dates.
    return np.column_stack([_from_column(x, f"The column {x.name!r} of {name}") for x in columns])
