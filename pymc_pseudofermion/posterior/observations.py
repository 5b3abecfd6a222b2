"""A GP's observed values, along the dimensions that results give them."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Posterior
from ..bridge.tensors import known_shape, known_value
from ..bridge.trace_groups import group


def labelled_observations(idata: Posterior, model: pm.Model, rv: TensorVariable) -> xr.DataArray:
    """Return y, along the dimensions that it has in the trace or else in the model."""
    values, stored = np.asarray(known_value(model.rvs_to_values[rv])), group(idata, "observed_data")
    named = model.named_vars_to_dims.get(rv.name) or [None] * values.ndim
    dims = [dim or f"{rv.name}_dim_{axis}" for axis, dim in enumerate(named)]
    coords = {
        x: list(model.coords.get(x) or range(n)) for x, n in zip(dims, values.shape, strict=True)
    }
    if rv.name not in stored or stored[rv.name].shape != values.shape:
        return xr.DataArray(values, coords, dims)
    y = stored[rv.name].copy(data=values)
    has_gaps = not isinstance(rv.owner.op.definition.rows, slice)
    # Only the model is sure to know which rows of X were kept.
    return y.assign_coords({y.dims[-1]: coords[dims[-1]]}) if has_gaps else y


def replicate_coordinates(model: pm.Model, rv: TensorVariable) -> dict[str, list[object]]:
    """Return the labels of the dimension ``replicate``, or nothing if y is a vector."""
    *counts, _ = known_shape(model.rvs_to_values[rv], "observed")
    dim, *_ = model.named_vars_to_dims.get(rv.name) or [None]
    return {"replicate": list(model.coords.get(dim) or range(counts[0]))} if counts else {}
