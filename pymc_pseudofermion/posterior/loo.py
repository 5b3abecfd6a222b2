"""Each observation's distribution given all the others."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Seed, Trace
from ..bridge.trace_groups import group, is_left_out, set_group
from ..gp.inputs import covariance_of
from ..gp.noise import NoiseValues
from ..linalg.solvers import Accuracy, check_accuracy
from ..model.advice import NOT_FOR_LOO
from ..model.graph import InputsFunction, chosen_gps, current_model, present_gp
from ..runtime.memory import require_memory
from .effort import check_method, choose_method
from .forecasts import Forecast
from .inverse import Inverse
from .matrix import Matrix
from .observations import labelled_observations
from .queries import UnitVectors
from .traces import checked_posterior, distinct_draws, thinned

_DENSITIES, _DRAWS = "log_likelihood", "posterior_predictive"
# The relative change in a precision by which its effect on a log density is measured.
_NUDGE = 1e-6


class _Settings(NamedTuple):
    method: str
    probes: int
    accuracy: Accuracy
    progressbar: bool
    rng: np.random.Generator
    #: The groups to fill.
    groups: tuple[str, ...]


def _forecast(
    completed: np.ndarray, alpha: np.ndarray, terms: NoiseValues | None, q: np.ndarray
) -> Forecast:
    """With ``α = A⁻¹r`` and ``q = diag(A⁻¹)``, y misses its forecast by α/q, of variance 1/q."""
    return Forecast.of_rows(completed - alpha / q, 1 / q, terms, slice(None))


def _left_out(
    model: pm.Model, rv: TensorVariable, y: xr.DataArray, posterior: xr.Dataset, settings: _Settings
) -> dict[str, xr.DataArray]:
    method, probes, accuracy, progressbar, rng, groups = settings
    n, shape = y.shape[-1], (posterior.sizes["chain"], posterior.sizes["draw"], *y.shape)
    total, function = shape[0] * shape[1], InputsFunction(model, rv)
    task = f"A result of {len(groups) * total:,} × {y.size:,} values"
    require_memory(8.0 * len(groups) * total * y.size, task, "Lower `draws`.")
    gp = present_gp(model, rv)
    method = choose_method(method, gp, accuracy.tol, n, total)
    inverse = Inverse(gp, accuracy, method)
    # All draws share the probes, whose noise would otherwise pass for the posterior's spread.
    normals = None if method == "exact" else rng.standard_normal((probes, n))
    results = {name: np.empty((total, *y.shape)) for name in groups}
    # Each probe's first-order effect on each point's log density, averaged over the draws.
    effects = np.zeros((1 if normals is None else probes, *y.shape))
    names, label = [variable.name for variable in function.variables], f"Leaving out {rv.name}"
    for draw, places in distinct_draws(posterior, names, None, label, progressbar):
        (inputs, mean), terms = function(draw), function.noise(draw)
        covariance = covariance_of(inputs)
        inverse.move_to(covariance)
        alpha = inverse.solve(np.atleast_2d(inputs.residual)).reshape(y.shape)
        forecast = partial(_forecast, inputs.residual + mean, alpha, terms)
        queries = UnitVectors(Matrix(gp.formula, covariance))
        sides = None if terms is None else terms.sides
        if normals is None:
            estimates = inverse.forms(queries)[None]
        else:
            estimates = inverse.estimated_forms(queries, normals)
        q = estimates.mean(axis=0)
        results[_DENSITIES][places] = logs = forecast(q).log_likelihood(y.values, sides)
        if normals is not None:
            slopes = (forecast(q * (1 + _NUDGE)).log_likelihood(y.values, sides) - logs) / _NUDGE
            effects += len(places) / total * np.array([slopes * (x / q - 1) for x in estimates])
        if _DRAWS in results:
            drawn = forecast(q).draw(len(places), rng)
            results[_DRAWS][places] = (
                drawn if terms is None else drawn.clip(terms.lower, terms.upper)
            )

    coords = {name: posterior[name].values for name in ("chain", "draw")}
    dims, attrs = ("chain", "draw", *y.dims), {"method": method}
    arrays = {
        k: xr.DataArray(x.reshape(shape), coords, dims, attrs=attrs) for k, x in results.items()
    }
    arrays = {name: array.assign_coords(y.coords) for name, array in arrays.items()}
    if normals is not None:
        errors = arrays[_DENSITIES].attrs
        errors["total_error"] = float(
            effects.reshape(probes, -1).sum(axis=1).std(ddof=1) / probes**0.5
        )
        errors["largest_error"] = float(effects.std(axis=0, ddof=1).max() / probes**0.5)
    return arrays


def _others(
    idata: Trace, name: str, gps: list[TensorVariable], posterior: xr.Dataset
) -> xr.Dataset:
    """Return what a group holds besides these GPs."""
    kept = group(idata, name).drop_vars([rv.name for rv in gps], errors="ignore")
    kept = kept[list(kept.data_vars)]
    if kept.data_vars and not all(np.array_equal(kept[x], posterior[x]) for x in ("chain", "draw")):
        raise ValueError(
            f"The trace's {name} of {list(kept.data_vars)} is for other draws. Pass the same "
            "`draws` as before, or delete that group."
        )
    return kept


def _fill(
    idata: Trace,
    var_name: str | None,
    draws: int | None,
    model: pm.Model | None,
    settings: _Settings,
) -> Trace:
    check_method(settings.method, settings.probes)
    if isinstance(idata, xr.Dataset | dict) or not hasattr(idata, "groups"):
        kind = type(idata).__name__
        raise TypeError(f"A {kind} cannot hold another group. Pass the whole trace.")
    model = current_model(model)
    posterior, gps = thinned(checked_posterior(idata, model), draws), chosen_gps(model, var_name)
    groups = {name: _others(idata, name, gps, posterior) for name in settings.groups}
    observed = {rv.name: labelled_observations(idata, model, rv) for rv in gps}
    for rv in gps:
        for name, array in _left_out(model, rv, observed[rv.name], posterior, settings).items():
            groups[name][rv.name] = array
    theirs = group(idata, _DRAWS)
    if _DRAWS in groups:
        # ArviZ compares the draws with this group, which a trace made by hand lacks.
        groups["observed_data"] = group(idata, "observed_data").assign(observed)
    elif any(rv.name in theirs and not is_left_out(theirs[rv.name]) for rv in gps):
        warnings.warn(NOT_FOR_LOO, stacklevel=3)
    for name, dataset in groups.items():
        set_group(idata, name, dataset)
    return idata


def compute_loo_log_likelihood(
    idata: Trace,
    *,
    var_name: str | None = None,
    draws: int | None = None,
    method: str = "auto",
    probes: int = 8,
    tol: float = 1e-6,
    max_cg_iterations: int = 5000,
    progressbar: bool = True,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> Trace:
    """Add ``log p(y_i | the other y, θ)`` to the trace, so that `az.loo` and `az.compare` work.

    Student-t noise counts with its own distribution, and a censored value with the probability
    beyond its bound. The other points' weights and censored values count as part of θ.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is changed in place. Its group ``log_likelihood`` gets one variable for each GP, of
        shape (chain, draw, N) or (chain, draw, R, N), and keeps any others.
    var_name : str, optional
        One GP's name. The default is all of them.
    draws : int, optional
        The number of posterior draws to use, evenly thinned, and rounded up to the same number
        from each chain. The default is all.
    method : {"auto", "exact", "stochastic"}
        ``"exact"`` costs a solve for each observation and draw. ``"stochastic"`` costs a few for
        each draw, and is unbiased for the precision of each observation given the others. It
        reports standard errors in the variable's attributes: ``total_error`` for the sum over
        observations, and ``largest_error`` for a single one. ``"auto"`` chooses as in `predict`.
    probes, tol, max_cg_iterations, progressbar, model, random_seed
        As in `predict`.

    Returns
    -------
    InferenceData or DataTree
        `idata` itself.
    """
    accuracy, rng = check_accuracy(tol, None, max_cg_iterations), np.random.default_rng(random_seed)
    settings = _Settings(method, probes, accuracy, progressbar, rng, (_DENSITIES,))
    return _fill(idata, var_name, draws, model, settings)


def compute_loo_predictive(
    idata: Trace,
    *,
    var_name: str | None = None,
    draws: int | None = None,
    method: str = "auto",
    probes: int = 8,
    tol: float = 1e-6,
    max_cg_iterations: int = 5000,
    progressbar: bool = True,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> Trace:
    """Add draws of each y given the others and θ, for `az.loo_pit`, `az.loo_r2` and the like.

    It takes the place of ``pm.sample_posterior_predictive``, whose draws ignore the other
    observations. Each observation is drawn on its own, so a row of draws is no joint sample.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is changed in place. Its groups ``posterior_predictive`` and ``log_likelihood`` each get
        one variable for each GP, of shape (chain, draw, N), and keep any others. The second is
        that of `compute_loo_log_likelihood`.
    var_name, draws, method, probes, tol, max_cg_iterations, progressbar, model
        As in `compute_loo_log_likelihood`.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    InferenceData or DataTree
        `idata` itself.
    """
    accuracy, rng = check_accuracy(tol, None, max_cg_iterations), np.random.default_rng(random_seed)
    settings = _Settings(method, probes, accuracy, progressbar, rng, (_DENSITIES, _DRAWS))
    return _fill(idata, var_name, draws, model, settings)
