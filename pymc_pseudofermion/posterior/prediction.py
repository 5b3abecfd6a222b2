"""The mean, the sd and quantiles at new points."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pymc.gp.cov import BaseCovariance

from ..backends import KernelValues
from ..bridge.aliases import Noise, Numbers, PerPoint, Posterior, Seed
from ..gp.inputs import covariance_of
from ..linalg.solvers import check_accuracy
from ..model.graph import current_model
from ..runtime.checks import check_count
from ..runtime.memory import require_memory
from .effort import check_method, choose_method, draws_to_use, warn_of_rough_sds
from .extension import Extension
from .forecasts import Forecast
from .inverse import Inverse
from .mixtures import Moments, check_quantiles, quantile, warn_of_infinite_sds
from .queries import NewPoints
from .traces import checked_posterior, distinct_draws, one_draw

# A random `mean` or `sigma` is drawn at least so often, which leaves an error of 2% in its sd.
_FRESH_DRAWS = 1000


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
    draws: int | None = 100,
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
        A table must have the training table's columns in their order.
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
    draws : int or None, default 100
        The number of posterior draws to use, evenly thinned. None uses all.
    method : {"auto", "exact", "stochastic"}
        How variances are computed; means are always exact. ``"exact"`` costs a solve for each
        new point and draw. ``"stochastic"`` costs a few for each draw. It is unbiased for
        `var_gp`, and reports its error. ``"auto"`` is exact unless that would take over about ten
        minutes on two cores; then it is stochastic, and says so. From 10,000 training points it
        may also lower `draws` to keep to that time, but not below 10, and not if `draws` is None.
    probes : int, default 8
        The random vectors for each draw of the stochastic method. Its error falls as one over the
        root of their number.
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
    check_method(method, probes)
    levels = check_quantiles(quantiles)
    check_count("draws", draws, 1, optional=True)
    model, accuracy = current_model(model), check_accuracy(tol, None, max_cg_iterations)
    posterior, rng = checked_posterior(idata, model), np.random.default_rng(random_seed)
    options = var_name, pred_noise, sigma, mean, component
    extension = Extension(model, list(posterior.data_vars), rng, X_new, *options)
    gp, signal_plan = extension.gp, None
    n, m = gp.n_points, len(extension.inputs.values)

    def at_one_draw() -> KernelValues:
        return covariance_of(extension(one_draw(posterior, extension.names), 1).training)

    used = draws_to_use(posterior, draws, method, gp, at_one_draw, tol, m)
    repeats = -(-_FRESH_DRAWS // used) if extension.is_random else 1
    method = choose_method(method, gp, tol, m, used)
    dims, shape = (*extension.replicates, "point"), extension.shape
    inverse, moments = Inverse(gp, accuracy, method), Moments(shape)
    weights: list[int] = []
    forecasts: list[Forecast] = []
    if len(levels):
        need = 4 * 8.0 * repeats * used * np.prod(shape, dtype=float)
        require_memory(need, f"Quantiles from {used:,} draws", "Ask for fewer draws or points.")

    for draw, places in distinct_draws(posterior, extension.names, used, "Predicting", progressbar):
        weight = repeats * len(places)
        here = extension(draw, weight)
        inverse.move_to(covariance_of(here.training))
        signal_plan = signal_plan or NewPoints.plan(gp, here.signal, here.training.noise, tol)
        queries = NewPoints(here.signal, here.training.noise, signal_plan)
        shift = inverse.regressed(queries, here.training.residual)
        variance, error = inverse.left_over(queries, here.signal.variances()[n:], probes, rng)
        for prior_mean, noise, scales, nu, count in here.at_new_points:
            total = variance if noise is None else variance + noise.variances()
            forecast = Forecast(prior_mean + shift, total, scales, nu)
            # These draws share one error, which the mixture would take for independent ones.
            moments.add(count, forecast, error * (weight / count) ** 0.5)
            if len(levels):
                weights.append(count)
                forecasts.append(forecast._replace(variance=np.maximum(total, 0.0)))

    fields = moments.fields()
    if method == "stochastic":
        fields["sd_error"] = moments.sd_error()
        warn_of_rough_sds(fields["sd"], fields["sd_error"])
    variables = {name: (dims, values) for name, values in fields.items()}
    coords: dict[str, object] = dict(extension.replicates)
    if len(levels):
        found = np.array([quantile(weights, forecasts, level) for level in levels])
        variables["quantiles"], coords["quantile"] = (("quantile", *dims), found), levels
    else:
        warn_of_infinite_sds(fields["sd"], "Ask for `quantiles`, such as [0.025, 0.975].")
    coords |= extension.inputs.coordinates(gp.name, *coords, *variables)
    return xr.Dataset(variables, coords, {"var_name": gp.name, "method": method, "draws": used})
