"""The groups of a trace, which is an InferenceData or a DataTree, depending on PyMC's version."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable

from .aliases import Trace
from .tensors import known_value

#: A statistic that only our step has.
OURS = "cg_iterations"
_RENAMED = {"model_logp": "lp", "mean_tree_accept": "acceptance_rate"}


def group(idata: Trace, name: str) -> xr.Dataset:
    """Return one group, which is empty if there is none. A lone Dataset is the posterior."""
    if isinstance(idata, xr.DataTree) and idata.data_vars:
        idata = idata.to_dataset()
    if isinstance(idata, xr.Dataset):
        return idata if name == "posterior" else xr.Dataset()
    found = getattr(idata, name, None)
    if isinstance(found, xr.DataTree):
        return found.to_dataset()
    return found if isinstance(found, xr.Dataset) else xr.Dataset()


def step_stats(idata: Trace) -> xr.Dataset:
    """Return the sample stats under the names that pm.sample usually gives them.

    A Zarr trace keeps each step's own names, after a prefix. Of several steps, ours is returned.
    """
    stats = group(idata, "sample_stats")
    steps: dict[str, dict[str, str]] = {}
    for key in stats.data_vars:
        if found := re.fullmatch(r"(sampler_\d+)__(.+)", str(key)):
            steps.setdefault(found[1], {})[found[0]] = _RENAMED.get(found[2], found[2])
    chosen = [names for names in steps.values() if len(steps) == 1 or OURS in names.values()]
    return stats[list(chosen[0])].rename(chosen[0]) if chosen else stats


def set_group(idata: Trace, name: str, dataset: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})


def changed_data(idata: Trace, tensors: Mapping[str, TensorVariable]) -> str | None:
    """Name a tensor whose value is not the one that the trace keeps under its name."""
    stored = {**group(idata, "constant_data"), **group(idata, "observed_data")}
    for name in sorted(tensors.keys() & stored.keys()):
        now, then = known_value(tensors[name]), stored[name].values
        if now is not None and not np.array_equal(now.ravel(), then.ravel(), equal_nan=True):
            return name
    return None


def is_left_out(variable: xr.DataArray | None) -> bool:
    """Say whether a log likelihood or a set of draws is of each y given the others."""
    return variable is not None and variable.attrs.get("method") in ("exact", "stochastic")
