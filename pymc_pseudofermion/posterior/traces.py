"""Reading the draws in a trace, in its posterior group alone, or in one point."""

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.base import MultiTrace
from pytensor.graph.traversal import ancestors

from ..bridge.aliases import Point, Posterior
from ..bridge.tables import as_float_array
from ..bridge.tensors import known_shape
from ..bridge.trace_groups import group
from ..model.graph import check_present_data, observed_gps
from .provenance import describe_change

_CURE = "Use the model and the data that the trace was sampled from, or sample again."
_ON_PURPOSE = "To use its draws with this model on purpose, pass its `posterior` group alone."


def _from_point(point: Point, model: pm.Model) -> xr.Dataset:
    """Return one draw. The point may hold transformed values, as `model.initial_point` does."""
    values = {rv.name: point[rv.name] for rv in model.free_RVs if rv.name in point}
    if len(values) < len(model.free_RVs) and all(x.name in point for x in model.value_vars):
        outputs = model.replace_rvs_by_values(model.free_RVs)
        function = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
        found = function({x.name: point[x.name] for x in model.value_vars})
        values = {rv.name: x for rv, x in zip(model.free_RVs, found, strict=True)} | values
    arrays = {
        name: xr.DataArray(
            as_float_array(x, f"The point's '{name}'"),
            dims=[f"{name}_{i}" for i in range(np.ndim(x))],
        )
        for name, x in values.items()
    }
    return xr.Dataset(arrays).expand_dims(chain=[0], draw=[0])


def _draws(idata: Posterior, model: pm.Model) -> xr.Dataset:
    if isinstance(idata, dict):
        return _from_point(idata, model)
    posterior = group(idata, "posterior")
    if posterior.data_vars and not {"chain", "draw", "sample"} & set(posterior.dims):
        return _from_point(posterior, model)
    if not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
        raise ValueError(
            "The trace has no posterior draws with the dimensions chain and draw. Pass what "
            "pm.sample returned, a selection from it that keeps both, as in `draw=[0]`, or one "
            "point, as from pm.find_MAP."
        )
    return posterior


def checked_posterior(idata: Posterior, model: pm.Model) -> xr.Dataset:
    """Return the draws of the model's free variables, if they belong to it and to its data.

    The trace may lack those that nothing in it, and no observation, depends on.
    """
    if isinstance(idata, MultiTrace):
        idata = pm.to_inference_data(idata, model=model)
    if hasattr(idata, "to_inferencedata"):
        # A ZarrTrace, whose module PyMC cannot import without Zarr.
        idata = idata.to_inferencedata()
    for rv in observed_gps(model):
        check_present_data(model, rv)
    posterior = _draws(idata, model)
    sampled = [rv for rv in model.free_RVs if rv.name in posterior]
    needed = set(ancestors([*sampled, *model.observed_RVs, *model.potentials]))
    if missing := [rv.name for rv in model.free_RVs if rv in needed and rv not in sampled]:
        raise ValueError(
            f"The trace lacks {missing}, which the GP's results depend on. If pm.sample's "
            "`var_names` left them out, sample again with them. Otherwise use the model that the "
            "trace was sampled from."
        )
    labels = {name: posterior[name].values for name in ("chain", "draw")}
    posterior = posterior[[rv.name for rv in sampled]].assign_coords(labels)
    posterior = posterior.transpose("chain", "draw", ...)
    for rv in sampled:
        shape, values = known_shape(rv, rv.name), posterior[rv.name].values
        if values.shape[2:] != shape:
            raise ValueError(
                f"'{rv.name}' has shape {values.shape[2:]} in the trace and {shape} in the model, "
                f"so the trace is from another model. {_CURE}"
            )
        if not np.isfinite(values).all():
            raise ValueError(f"The trace's '{rv.name}' is not finite. Select the draws that are.")
    if change := describe_change(idata, posterior, model):
        raise ValueError(
            f"The trace does not belong to this model: {change}. {_CURE} {_ON_PURPOSE}"
        )
    return posterior
