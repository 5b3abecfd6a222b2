"""The mean, the sd and quantiles at new points."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pymc as pm
import xarray as xr
from pymc.gp.cov import BaseCovariance

from ..bridge.aliases import Noise, Numbers, PerPoint, Posterior, Seed
from ..linalg.solvers import check_accuracy
from ..model.graph import current_model
from ..runtime.cuda import with_cpu_to_fall_back_on
from ..runtime.memory import require_memory
from ..systems import KernelValues
from .conditioning import Conditioning, Method
from .draws import Draws
from .effort import DrawCount, check_effort, choose_method, first_draws
from .extension import Extension
from .forecasts import Forecast
from .mixtures import Moments, check_quantiles, quantile, warn_of_infinite_sds
from .traces import checked_posterior

# A random `mean` or `sigma` is drawn at least so often, which leaves an error of 2% in its sd.
_FRESH_DRAWS = 1000
# In sds of the prediction. More posterior draws are taken while any point's is larger.
_MONTE_CARLO_ERROR = 0.05


@with_cpu_to_fall_back_on
def predict(
    idata: Posterior,
    X_new: Numbers,
    *,
    var_name: str | None = None,
    pred_noise: bool = False,
    sigma: Noise | None = None,
    mean: PerPoint | None = None,
    component: BaseCovariance | None = None,
    quantiles: Sequence[float] | None = None,
    draws: DrawCount = "auto",
    method: str = "auto",
    probes: int = 8,
    tol: float = 1e-6,
    max_cg_iterations: int = 5000,
    progressbar: bool = True,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Predict the GP at new points, averaged over the posterior of its hyperparameters.

    Parameters
    ----------
    idata : InferenceData, DataTree or dict
        A trace of the model, from any sampler, or one point, as from ``pm.find_MAP``.
    X_new : array_like, shape (M, d), or (M,) if d is 1
        A table must have the training table's columns in their order. An array is read by position.
    var_name : str, optional
        The GP's name, if the model has several.
    pred_noise : bool, default False
        Predict new observations y, and not the function f. With `nu` their noise is Student-t.
        They are never censored.
    sigma, mean : scalar, array_like of shape (M,), tensor or callable of X, optional
        `sigma` and the prior mean at the new points. Each is needed only where the model
        gave a value for each training point. A tensor may depend on the model's variables. Any
        random variable in it that the trace lacks is drawn afresh for each posterior draw, and
        at least 1,000 times in all.
    component : pm.gp.cov.Covariance, optional
        One of the objects that were added up to make the kernel, or a sum of them. Its prior
        mean is zero.
    quantiles : sequence of float, optional
        Probabilities, such as ``[0.025, 0.975]``. Each gives a quantile of the mixture over the
        posterior draws, which need not be normal.
    draws : int, "auto" or None, default "auto"
        The number of posterior draws to use, evenly thinned. None uses all. ``"auto"`` begins with
        100, or with as few as 10 from 10,000 training points, and takes more until the Monte Carlo
        error of every point's mean and sd is below 5% of its sd, or the trace has no more.
    method : {"auto", "exact", "stochastic"}
        How variances are computed; means are always exact. ``"exact"`` costs a solve for each
        new point and draw. ``"stochastic"`` costs a few for each draw, and spends more until the
        standard error of every `sd` is below 2% of it. ``"auto"`` is exact unless that would be
        slow, and several times as slow as the other.
    probes : int, default 8
        The random vectors for each draw that the stochastic method begins with.
    tol, max_cg_iterations
        As in `PseudofermionGibbsHMC`. A solve that fails raises `SolveError`.
    progressbar : bool, default True
    model : pm.Model, optional
        The default is the model of the enclosing ``with`` block.
    random_seed : int or numpy.random.Generator, optional
        For the stochastic method, and for a random `mean` or `sigma`.

    Returns
    -------
    xarray.Dataset
        Along the dimension ``point``, of length M: ``mean``, ``sd``, and the two parts of its
        square, ``var_gp`` = E[Var(f | θ)], which includes any noise, and ``var_hyper`` =
        Var(E[f | θ]). The stochastic method adds ``sd_error``, the standard error of ``sd``. The
        coordinates ``x0``, ``x1``, ... are the columns of `X_new`; if the model's X had names
        for them, they are there under those too. With `quantiles`, the variable ``quantiles`` has
        a first dimension ``quantile``. Replicates add the dimension ``replicate`` before ``point``.
    """
    check_effort(method, probes, draws)
    levels = check_quantiles(quantiles)
    model, accuracy = current_model(model), check_accuracy(tol, None, max_cg_iterations)
    posterior, rng = checked_posterior(idata, model), np.random.default_rng(random_seed)
    extension = Extension(
        model,
        list(posterior.data_vars),
        rng,
        X_new,
        var_name=var_name,
        pred_noise=pred_noise,
        sigma=sigma,
        mean=mean,
        component=component,
    )
    gp, trace = extension.gp, Draws(posterior, extension.training, extension.names)
    dims, shape = (*extension.replicates, "point"), extension.shape

    def at_one_draw() -> KernelValues:
        return extension.training(trace[trace.total // 2]).covariance

    def require_memory_for(count: int) -> None:
        need = 4 * 8.0 * repeats * count * np.prod(shape, dtype=float) * bool(len(levels))
        require_memory(need, f"Quantiles from {count:,} draws", "Ask for fewer draws or points.")

    def wants_more(count: int) -> bool:
        if is_wanted := draws == "auto" and not moments.is_within(_MONTE_CARLO_ERROR, count):
            require_memory_for(min(2 * count, trace.total - count))
        return is_wanted

    first, used = first_draws(draws, trace.total, method, gp, at_one_draw, tol, shape[-1]), 0
    repeats = -(-_FRESH_DRAWS // first) if extension.is_random else 1
    method = choose_method(method, gp, tol, first, shape[-1])
    require_memory_for(first)
    how = Method(accuracy, None if method == "exact" else probes, rng)
    conditioning, moments = Conditioning(gp, how, len(trace.distinct(first))), Moments(shape)
    weights: list[int] = []
    forecasts: list[Forecast] = []

    for visit in trace.visit("Predicting", progressbar, first, wants_more):
        here, system = extension(visit, repeats), conditioning.system(visit.gp.covariance)
        points = conditioning.new_points(system, here.signal)
        shift = conditioning.means(system, points, visit.gp.inputs.residual)
        terms, used = next(here.at_new_points), used + len(visit.places)
        variance, error = conditioning.variances(
            system, points, terms.noise_variances + terms.scales
        )
        for new in chain([terms], here.at_new_points):
            total = np.maximum(variance + new.noise_variances, 0.0)
            forecast = Forecast(new.mean + shift, total, new.scales, new.tails)
            # These draws share one error, which the mixture would take for independent ones.
            sharing = repeats * len(visit.places) / new.n_draws
            moments.add(np.log(new.n_draws), forecast, error * sharing**0.5)
            if len(levels):
                weights.append(new.n_draws)
                forecasts.append(forecast)

    fields = moments.fields()
    if method == "stochastic":
        fields["sd_error"] = moments.sd_error()
    variables = {name: (dims, values) for name, values in fields.items()}
    coords: dict[str, object] = dict(extension.replicates)
    if len(levels):
        found = np.array([quantile(weights, forecasts, level) for level in levels])
        variables["quantiles"], coords["quantile"] = (("quantile", *dims), found), levels
    else:
        warn_of_infinite_sds(fields["sd"], "Ask for `quantiles`, such as [0.025, 0.975].")
    coords |= extension.inputs.coordinates(gp.name, *coords, *variables)
    return xr.Dataset(variables, coords, {"var_name": gp.name, "method": method, "draws": used})
