"""Refusing a trace that was sampled from another model, or from other data."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.utils import ParameterValueError

from ..bridge.aliases import Point, Trace
from ..bridge.trace_groups import OURS, changed_data, step_stats
from ..likelihoods.combined import is_latent
from ..model import checksums, fingerprints
from ..model.graph import DrawFunction, density_terms, observed_gps

# So many draws are compared, of at most so many that are looked up in the sample stats.
_VISITS, _CANDIDATES = 4, 256
# The names of a draw's log density: PyMC's and nutpie's.
_LOG_DENSITIES = ("lp", "logp")
# Of PyMC's steps that store another point's density, or that move on after NUTS has stored one.
_OTHER_STEPS = {"accept", "accepted", "nstep_in", "p_jump"}
# This is above the effect of pm.gp.Marginal's jitter, unless the noise is about as small.
_LOGP_TOLERANCE = 0.02


class _Draws:
    """A trace's draws in a fixed order that spreads over all chains, and as points of the model."""

    def __init__(self, posterior: xr.Dataset, model: pm.Model) -> None:
        self._posterior, self.free = posterior, [model[name] for name in posterior.data_vars]
        self._names = [model.rvs_to_values[rv].name for rv in self.free]
        transforms = [model.rvs_to_transforms[rv] for rv in self.free]
        tensors = [
            rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            for rv, transform in zip(self.free, transforms, strict=True)
        ]
        self._transform = DrawFunction(model, tensors)

    def __iter__(self) -> Iterator[tuple[dict[str, object], Point]]:
        """Yield each one's coordinates and its values."""
        shape = self._posterior.sizes["chain"], self._posterior.sizes["draw"]
        for place in np.random.default_rng(0).permutation(np.prod(shape))[:_CANDIDATES]:
            at = dict(zip(("chain", "draw"), np.unravel_index(place, shape), strict=True))
            labels = {dim: self._posterior[dim].values[index] for dim, index in at.items()}
            yield labels, {x.name: self._posterior[x.name].values[*at.values()] for x in self.free}

    def point(self, draw: Point) -> Point | None:
        """Return None for a draw that was rounded onto a bound, which cannot be transformed."""
        with np.errstate(all="ignore"):
            values = self._transform(draw)
        is_finite = not any(np.isinf(value).any() for value in values)
        return dict(zip(self._names, values, strict=True)) if is_finite else None


def _visits(stats: xr.Dataset, draws: _Draws) -> Iterator[tuple[Point, dict[str, np.ndarray]]]:
    """Yield draws, as points of the model, with the fingerprints that were taken at them."""
    stored = {name: stats[name].values.ravel() for name in fingerprints.NAMES if name in stats}
    latents = [rv.name for rv in draws.free if is_latent(rv)]
    for _, draw in draws:
        rows = stored[fingerprints.DRAW] == fingerprints.draw_key(draw, latents)
        if rows.any() and (point := draws.point(draw)) is not None:
            yield point, {name: column[rows] for name, column in stored.items()}


def _fingerprint_change(stats: xr.Dataset, posterior: xr.Dataset, model: pm.Model) -> str | None:
    unsampled = [rv.name for rv in model.free_RVs if rv.name not in posterior]
    structures = stats[fingerprints.STRUCTURE].values
    if np.any(structures[np.isfinite(structures)] != fingerprints.structure(model, unsampled)):
        return fingerprints.CAUSES[fingerprints.STRUCTURE]
    if not (visits := list(islice(_visits(stats, _Draws(posterior, model)), _VISITS))):
        is_checked = checksums.NAMES[0] in stats
        return None if is_checked else "its draws were edited, so they cannot be checked against it"
    # The first mode needs no compiler. Before refusing, ask the one that the sampler ran in.
    for mode in ("FAST_COMPILE", "CVM"):
        if not (name := fingerprints.Fingerprints(model, mode, unsampled).first_change(visits)):
            return None
    return fingerprints.CAUSES[str(name)]


def _density_change(stats: xr.Dataset, posterior: xr.Dataset, model: pm.Model) -> str | None:
    """Compare the model's log density with the one that another sampler has stored."""
    stored = next((stats[name] for name in _LOG_DENSITIES if name in stats), None)
    if stored is None or set(stored.dims) != {"chain", "draw"} or _OTHER_STEPS & set(stats):
        return None
    draws = _Draws(posterior, model)
    terms = [x for x in density_terms(model) if x in draws.free or x not in model.free_RVs]
    inputs = [model.rvs_to_values[rv] for rv in draws.free]
    settings = {"inputs": inputs, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    logp = model.compile_fn(model.logp(vars=terms), **settings)
    rounding = 100 * max([np.finfo(x.dtype).eps for x in inputs if "float" in x.dtype], default=0)
    for labels, draw in islice(draws, _VISITS):
        if (point := draws.point(draw)) is None:
            continue
        try:
            now = float(logp(point))
        except (MemoryError, ParameterValueError):
            return "no other sampler could have evaluated the model at its draws"
        # Draws may have been numbered anew, and then any stored density can be theirs.
        is_known = all(label in stored[dim].values for dim, label in labels.items())
        is_aligned = is_known and stored.sizes["draw"] == posterior.sizes["draw"]
        then = (stored.sel(labels) if is_aligned else stored).values
        if not np.any(np.abs(then - now) <= _LOGP_TOLERANCE + rounding * np.abs(then)):
            return (
                f"at one of its draws the model's log density is {now:.2f}, which is not what the "
                "sampler stored, so a prior, a kernel or the data have changed"
            )
    return None


def describe_change(idata: Trace, posterior: xr.Dataset, model: pm.Model) -> str | None:
    """Say how the model differs from the trace's, or return None. `posterior` is its draws."""
    stats = step_stats(idata)
    has_fingerprints = fingerprints.DRAW in stats
    if checksums.NAMES[0] in stats:
        # A run that was resumed from a checkpoint without fingerprints has them only from there on.
        is_complete = has_fingerprints and bool(np.isfinite(stats[fingerprints.DRAW]).all())
        sums = {name: stats[name].values for name in checksums.NAMES}
        if change := checksums.describe_change(sums, model, is_complete):
            return change
    if has_fingerprints:
        return _fingerprint_change(stats, posterior, model)
    # Any trace knows y, and whatever was given as pm.Data.
    tensors = {rv.name: model.rvs_to_values[rv] for rv in observed_gps(model)}
    if name := changed_data(idata, tensors | {data.name: data for data in model.data_vars}):
        return f"'{name}' has changed"
    # Our own `lp` may be the surrogate's.
    return None if OURS in stats else _density_change(stats, posterior, model)
