"""Each observation's distribution given all the others."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Seed, Trace
from ..bridge.trace_groups import group, is_left_out, set_group
from ..linalg.solvers import Accuracy, check_accuracy
from ..model.advice import NOT_FOR_LOO
from ..model.graph import AtDraw, InputsFunction, chosen_gps, current_model, present_gp
from ..runtime.cuda import with_cpu_to_fall_back_on
from ..runtime.memory import require_memory
from .conditioning import Conditioning, Method
from .draws import Draws, thinned
from .effort import DrawCount, check_effort, choose_method, draws_for_exact_loo, fits_in_memory
from .forecasts import Forecast
from .observations import labelled_observations
from .traces import checked_posterior

_DENSITIES, _DRAWS = "log_likelihood", "posterior_predictive"
# The most relative error of an estimated precision, and the most bias that all of them may leave
# in the total, as a share of its standard error.
_MOST_ERROR, _BIAS = 0.03, 0.05


class _Settings(NamedTuple):
    method: str
    probes: int
    accuracy: Accuracy
    progressbar: bool
    rng: np.random.Generator
    #: The groups to fill.
    groups: tuple[str, ...]


def _forecast(gp: AtDraw, alpha: np.ndarray, q: np.ndarray) -> Forecast:
    """With ``α = A⁻¹r`` and ``q = diag(A⁻¹)``, y misses its forecast by α/q, of variance 1/q."""
    completed = gp.inputs.residual + gp.mean
    return Forecast.of_rows(completed - alpha / q, 1 / q, gp.likelihood.noise, slice(None))


def _left_out(
    model: pm.Model, rv: TensorVariable, y: xr.DataArray, posterior: xr.Dataset, settings: _Settings
) -> dict[str, xr.DataArray]:
    method, probes, accuracy, progressbar, rng, groups = settings
    shape = posterior.sizes["chain"], posterior.sizes["draw"], *y.shape
    gp, trace = present_gp(model, rv), Draws(posterior, InputsFunction(model, rv))
    task = f"A result of {len(groups) * trace.total:,} × {y.size:,} values"
    require_memory(8.0 * len(groups) * trace.total * y.size, task, "Lower `draws`.")
    method = choose_method(method, gp, accuracy.tol, trace.total)
    how = Method(accuracy, None if method == "exact" else probes, rng)
    conditioning = Conditioning(gp, how, len(trace.distinct()))
    # A precision's relative error e biases a log density by about e², and the total's own standard
    # error is about 0.7 for each root of a value.
    share = min(_MOST_ERROR, (0.7 * _BIAS / y.size**0.5) ** 0.5)
    results = {name: np.empty((trace.total, *y.shape)) for name in groups}
    variances, biases = np.zeros(y.shape), np.zeros(gp.n_points)
    for _, places, here in trace.visit(f"Leaving out {rv.name}", progressbar):
        system, observed = conditioning.system(here.covariance), here.likelihood.interval(y.values)
        forecast = partial(_forecast, here, conditioning.solved(system, here.inputs.residual))
        q, errors = conditioning.precisions(system, lambda q: share * q)
        results[_DENSITIES][places] = logs = forecast(q).log_likelihood(observed)
        if method != "exact":
            effects = forecast(q + errors).log_likelihood(observed) - logs
            variances += (len(places) / trace.total * effects) ** 2
            biases += len(places) / trace.total * (errors / q) ** 2
        if _DRAWS in results:
            results[_DRAWS][places] = here.likelihood.recorded(forecast(q).draw(len(places), rng))

    coords = {name: posterior[name].values for name in ("chain", "draw")}
    dims, attrs = ("chain", "draw", *y.dims), {"method": method}
    arrays = {
        k: xr.DataArray(x.reshape(shape), coords, dims, attrs=attrs) for k, x in results.items()
    }
    arrays = {name: array.assign_coords(y.coords) for name, array in arrays.items()}
    if method != "exact":
        arrays[_DENSITIES].attrs |= {
            "total_error": float(np.hypot(variances.sum() ** 0.5, gp.n_replicates * biases.sum())),
            "largest_error": float(np.hypot(variances**0.5, biases).max()),
        }
    return arrays


def _others(idata: Trace, name: str, gps: list[TensorVariable]) -> xr.Dataset:
    """Return what a group holds besides these GPs."""
    kept = group(idata, name).drop_vars([rv.name for rv in gps], errors="ignore")
    return kept[list(kept.data_vars)]


def _has_draws(dataset: xr.Dataset, posterior: xr.Dataset) -> bool:
    return all(np.array_equal(dataset[x], posterior[x]) for x in ("chain", "draw"))


def _chosen_draws(
    posterior: xr.Dataset, draws: DrawCount, most: float, groups: Mapping[str, xr.Dataset]
) -> xr.Dataset:
    """Thin the posterior. A group's variables must all be for the same draws."""
    others = {name: dataset for name, dataset in groups.items() if dataset.data_vars}
    if draws == "auto" and others:
        theirs = next(iter(others.values()))["draw"]
        posterior = posterior.sel(draw=posterior["draw"].isin(theirs.values))
    elif draws == "auto":
        posterior = posterior if np.isinf(most) else thinned(posterior, int(most))
    else:
        posterior = thinned(posterior, draws)
    for name, dataset in others.items():
        if not _has_draws(dataset, posterior):
            raise ValueError(
                f"The trace's {name} of {list(dataset.data_vars)} is for other draws. Pass the "
                "same `draws` as before, or delete that group."
            )
    return posterior


@with_cpu_to_fall_back_on
def _fill(
    idata: Trace,
    var_name: str | None,
    draws: DrawCount,
    model: pm.Model | None,
    settings: _Settings,
) -> Trace:
    check_effort(settings.method, settings.probes, draws)
    if isinstance(idata, xr.Dataset | dict) or not hasattr(idata, "groups"):
        kind = type(idata).__name__
        raise TypeError(f"A {kind} cannot hold another group. Pass the whole trace.")
    model, tol = current_model(model), settings.accuracy.tol
    posterior, gps = checked_posterior(idata, model), chosen_gps(model, var_name)
    theirs = group(idata, _DRAWS)
    has_fresh_draws = any(rv.name in theirs and not is_left_out(theirs[rv.name]) for rv in gps)
    if has_fresh_draws and _DRAWS not in settings.groups:
        raise ValueError(
            f"{NOT_FOR_LOO} To keep the fresh draws, move them out of the trace first."
        )
    groups = {name: _others(idata, name, gps) for name in settings.groups}
    stored = [gp for rv in gps if fits_in_memory(gp := present_gp(model, rv), tol)]
    most = min(
        (draws_for_exact_loo(gp, tol) for gp in stored if settings.method == "auto"), default=np.inf
    )
    posterior = _chosen_draws(posterior, draws, most, groups)
    observed = {rv.name: labelled_observations(idata, model, rv) for rv in gps}
    for rv in gps:
        for name, array in _left_out(model, rv, observed[rv.name], posterior, settings).items():
            groups[name][rv.name] = array
    if _DRAWS in groups:
        # ArviZ compares the draws with this group, which a trace made by hand lacks.
        groups["observed_data"] = _others(idata, "observed_data", gps).assign(observed)
    for name, dataset in groups.items():
        set_group(idata, name, dataset)
    return idata


def compute_loo_log_likelihood(
    idata: Trace,
    *,
    var_name: str | None = None,
    draws: DrawCount = "auto",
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
    draws : int, "auto" or None, default "auto"
        The number of posterior draws to use, evenly thinned, and rounded up to the same number
        from each chain. None uses all. So does ``"auto"``, unless inverting a stored matrix at
        all of them would take over ten minutes; it then keeps at least 400.
    method : {"auto", "exact", "stochastic"}
        ``"exact"`` costs a solve for each observation and draw. ``"stochastic"`` costs a few for
        each draw, and spends more until the error of the total is small beside the standard error
        that `az.loo` reports. It states its errors in the variable's attributes: ``total_error``
        for the sum over observations, and ``largest_error`` for a single one. ``"auto"`` is exact
        while the matrix is stored, which is up to 4,096 points.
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
    draws: DrawCount = "auto",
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
