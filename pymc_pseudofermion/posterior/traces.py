"""Reading a trace, which may be an InferenceData, a DataTree or its posterior group alone."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..checksums import NAMES, checksums, describe_change
from ..model_graph import observed_gps
from ..progress import progress_bars
from ..sampler.options import check_count
from ..tensors import known_shape, known_value

_CURE = "Use the model and the data that the trace was sampled from, or sample again."


def group(idata: Any, name: str) -> Any:
    """Return one group as a Dataset, which is empty if there is no such group."""
    if isinstance(idata, xr.DataTree) and idata.data_vars:
        idata = idata.to_dataset()
    if isinstance(idata, xr.Dataset):
        return idata if name == "posterior" else xr.Dataset()
    found = getattr(idata, name, None)
    if isinstance(found, xr.DataTree):
        return found.to_dataset()
    return found if isinstance(found, xr.Dataset) else xr.Dataset()


def _changed_data(idata: Any, model: Any) -> str | None:
    stats = group(idata, "sample_stats")
    if all(name in stats for name in NAMES):
        return describe_change({name: stats[name].values for name in NAMES}, checksums(model))
    # Another sampler made this trace. It knows y, and whatever was given as pm.Data.
    tensors = {rv.name: model.rvs_to_values[rv] for rv in observed_gps(model)}
    tensors |= {variable.name: variable for variable in model.data_vars}
    stored = {**group(idata, "constant_data"), **group(idata, "observed_data")}
    for name in tensors.keys() & stored.keys():
        now, then = known_value(tensors[name]), stored[name].values
        if now is not None and not np.array_equal(now.ravel(), then.ravel(), equal_nan=True):
            return f"'{name}' has changed"
    return None


def checked_posterior(idata: Any, model: Any) -> Any:
    """Return the draws of the model's free variables, if they belong to it and to its data."""
    posterior = group(idata, "posterior")
    if not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
        raise ValueError(
            "The trace has no posterior draws with the dimensions chain and draw. Pass what "
            "pm.sample returned, or a selection from it that keeps both, as in `draw=[0]`."
        )
    names = [rv.name for rv in model.free_RVs]
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(f"The trace lacks {missing}, so it is from another model. {_CURE}")
    posterior = posterior[names].transpose("chain", "draw", ...)
    if change := _changed_data(idata, model):
        raise ValueError(f"The trace does not belong to this model: {change}. {_CURE}")
    for name in names:
        shape, values = known_shape(model[name], name), posterior[name].values
        if values.shape[2:] != shape:
            raise ValueError(
                f"'{name}' has shape {values.shape[2:]} in the trace and {shape} in the model, so "
                f"the trace is from another model. {_CURE}"
            )
        if not np.isfinite(values).all():
            raise ValueError(f"The trace's '{name}' is not finite. Select the draws that are.")
    return posterior


def _evenly(count: int, length: int) -> np.ndarray:
    count = min(count, length)
    return (2 * np.arange(count) + 1) * length // (2 * count)


def thinned(posterior: Any, draws: int | None) -> Any:
    """Keep `draws` in all, rounded up to the same number from each chain."""
    check_count("draws", draws, 1, optional=True)
    if draws is None:
        return posterior
    each = -(-draws // posterior.sizes["chain"])
    return posterior.isel(draw=_evenly(each, posterior.sizes["draw"]))


def distinct_draws(
    posterior: Any, names: Sequence[str], most: int | None, label: str, show: bool
) -> Iterator[tuple[dict[str, np.ndarray], np.ndarray]]:
    """Yield each distinct value of `names`, with its places among the flattened draws."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    flat = {
        name: posterior[name].values.reshape(total, *posterior[name].shape[2:]) for name in names
    }
    places: dict[bytes, list[int]] = {}
    for place in _evenly(most or total, total):
        places.setdefault(b"".join(x[place].tobytes() for x in flat.values()), []).append(place)
    with progress_bars([label], len(places), show) as (bars, [task]):
        for same in places.values():
            yield {name: values[same[0]] for name, values in flat.items()}, np.array(same)
            bars.advance(task)
