"""Refusing a trace that was sampled from another model, or from other data."""

import warnings
from collections.abc import Iterator

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from ..bridge.aliases import Point, Trace
from ..bridge.trace_groups import changed_data, group
from ..model import checksums, fingerprints
from ..model.graph import DrawFunction, is_latent, observed_gps

# So many draws are compared, of at most so many that are looked up in the sample stats.
_VISITS, _CANDIDATES = 4, 256

Visit = tuple[Point, dict[str, np.ndarray]]


def _visits(stats: xr.Dataset, posterior: xr.Dataset, model: pm.Model) -> Iterator[Visit]:
    """Yield draws, as points of the model, with the fingerprints that were taken at them."""
    stored = {name: stats[name].values.ravel() for name in fingerprints.NAMES}
    free = [model[name] for name in posterior.data_vars]
    transforms = [model.rvs_to_transforms[rv] for rv in free]
    tensors = [
        rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        for rv, transform in zip(free, transforms, strict=True)
    ]
    to_point, found = DrawFunction(model, tensors), 0
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    latents = [rv.name for rv in free if is_latent(rv)]
    # Any fixed order that spreads over all chains will do.
    for place in np.random.default_rng(0).permutation(np.prod(shape))[:_CANDIDATES]:
        draw = {rv.name: posterior[rv.name].values[np.unravel_index(place, shape)] for rv in free}
        rows = stored[fingerprints.DRAW] == fingerprints.draw_key(draw, latents)
        if not rows.any():
            continue
        with np.errstate(all="ignore"):
            values = to_point(draw)
        # A draw that was rounded onto a bound cannot be transformed.
        if not any(np.isinf(value).any() for value in values):
            point = {model.rvs_to_values[rv].name: x for rv, x in zip(free, values, strict=True)}
            yield point, {name: column[rows] for name, column in stored.items()}
            if (found := found + 1) == _VISITS:
                return


def _has_other_mutable_likelihood(model: pm.Model) -> bool:
    others = [rv for rv in model.observed_RVs if rv not in observed_gps(model)]
    read = set(ancestors([*others, *(model.rvs_to_values[rv] for rv in others)]))
    return not read.isdisjoint(model.data_vars)


def _fingerprint_change(stats: xr.Dataset, posterior: xr.Dataset, model: pm.Model) -> str | None:
    unsampled = [rv.name for rv in model.free_RVs if rv.name not in posterior]
    structures = stats[fingerprints.STRUCTURE].values
    if np.any(structures[np.isfinite(structures)] != fingerprints.structure(model, unsampled)):
        return fingerprints.CAUSES[fingerprints.STRUCTURE]
    if not (visits := list(_visits(stats, posterior, model))):
        return None
    # The first mode needs no compiler. Before refusing, ask the one that the sampler ran in.
    for mode in ("FAST_COMPILE", "CVM"):
        if not (name := fingerprints.Fingerprints(model, mode, unsampled).first_change(visits)):
            return None
    if name == fingerprints.PRIOR and _has_other_mutable_likelihood(model):
        warnings.warn(
            f"Since the trace was sampled, {fingerprints.CAUSES[name]}. That does no harm if you "
            "only set that likelihood's data to predict from it. Otherwise, sample again.",
            stacklevel=2,
        )
        return None
    return fingerprints.CAUSES[str(name)]


def describe_change(idata: Trace, posterior: xr.Dataset, model: pm.Model) -> str | None:
    """Say how the model differs from the trace's, or return None. `posterior` is its draws."""
    stats = group(idata, "sample_stats")
    if not all(name in stats for name in checksums.NAMES):
        # Another sampler made this trace. It knows y, and whatever was given as pm.Data.
        tensors = {rv.name: model.rvs_to_values[rv] for rv in observed_gps(model)}
        name = changed_data(idata, tensors | {data.name: data for data in model.data_vars})
        return None if name is None else f"'{name}' has changed"
    has_fingerprints = all(name in stats for name in fingerprints.NAMES)
    # A run that was resumed from a checkpoint without fingerprints has them only from there on.
    is_complete = has_fingerprints and bool(np.isfinite(stats[fingerprints.DRAW]).all())
    sums = {name: stats[name].values for name in checksums.NAMES}
    if change := checksums.describe_change(sums, model, is_complete):
        return change
    return _fingerprint_change(stats, posterior, model) if has_fingerprints else None
