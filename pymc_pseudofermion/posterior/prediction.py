"""The mean and sd at new points."""

import numpy as np
import pymc as pm
import xarray as xr
from pymc.gp.cov import BaseCovariance

from ..backends import KernelValues
from ..bridge.aliases import Noise, Numbers, PerPoint, Posterior, Seed
from ..errors import not_positive_definite
from ..gp.inputs import covariance_of
from ..linalg.solvers import check_accuracy
from ..model.graph import current_model
from ..runtime.checks import check_count
from ..runtime.threads import allowed_threads, thread_limit
from .effort import affordable_draws, check_method, choose_method, warn_of_rough_sds
from .extension import Extension
from .inverse import Inverse
from .queries import NewPoints
from .traces import checked_posterior, distinct_draws

# A random `mean` or `sigma` is drawn at least so often, which leaves an error of 2% in its sd.
_FRESH_DRAWS = 1000


class _Mixture:
    """Running moments of a mixture of normals, whose variances may have sampling errors."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self.mean, self._spread, self._variance, self._error = np.zeros((4, size))

    def add(
        self, weight: int, mean: np.ndarray, variance: np.ndarray, error: np.ndarray | float
    ) -> None:
        self.count += weight
        shift = mean - self.mean
        self.mean += weight / self.count * shift
        self._spread += weight * shift * (mean - self.mean)
        self._variance += weight * variance
        self._error += (weight * error) ** 2

    def fields(self) -> dict[str, np.ndarray]:
        var_gp = np.maximum(self._variance / self.count, 0.0)
        var_hyper = np.maximum(self._spread / self.count, 0.0)
        sd = np.sqrt(var_gp + var_hyper)
        return {"mean": self.mean, "sd": sd, "var_gp": var_gp, "var_hyper": var_hyper}

    def sd_error(self) -> np.ndarray:
        sd = self.fields()["sd"]
        # Unlike the first-order formula, this stays finite where the sd is zero.
        return np.sqrt(sd**2 + np.sqrt(self._error) / self.count) - sd


def predict(
    idata: Posterior,
    X_new: Numbers,
    *,
    var_name: str | None = None,
    pred_noise: bool = False,
    sigma: Noise | None = None,
    mean: PerPoint | None = None,
    component: BaseCovariance | None = None,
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
        Predict new observations y, and not the function f.
    sigma, mean : scalar, array_like of shape (M,), tensor or callable of X, optional
        The noise's sd and the prior mean at the new points. Each is needed only where the model
        gave a value for each training point. A tensor may depend on the model's variables. Any
        random variable in it that the trace lacks is drawn afresh for each posterior draw, and
        at least 1,000 times in all.
    component : pm.gp.cov.Covariance, optional
        One of the objects that were added up to make the kernel, or a sum of them. Its prior
        mean is zero.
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
        for them, they are there under those too.
    """
    check_method(method, probes)
    check_count("draws", draws, 1, optional=True)
    model, accuracy = current_model(model), check_accuracy(tol, None, max_cg_iterations)
    posterior, rng = checked_posterior(idata, model), np.random.default_rng(random_seed)
    options = var_name, pred_noise, sigma, mean, component
    extension = Extension(model, list(posterior.data_vars), rng, X_new, *options)
    gp, signal_plan = extension.gp, None
    n, m = gp.n_points, len(extension.inputs.values)
    available = posterior.sizes["chain"] * posterior.sizes["draw"]
    used = min(available, draws or available)

    def at_one_draw() -> KernelValues:
        [(draw, _)] = distinct_draws(posterior, extension.names, 1, "", show=False)
        return covariance_of(extension(draw, 1).training)

    if method == "auto" and draws is not None:
        used = affordable_draws(gp, at_one_draw, tol, m, used)
    repeats = -(-_FRESH_DRAWS // used) if extension.is_random else 1
    method = choose_method(method, gp, tol, m, used)
    inverse, mixture = Inverse(gp, accuracy, method), _Mixture(m)

    for draw, places in distinct_draws(posterior, extension.names, used, "Predicting", progressbar):
        weight = repeats * len(places)
        here = extension(draw, weight)
        inverse.move_to(covariance_of(here.training))
        signal_plan = signal_plan or NewPoints.plan(gp, here.signal, here.training.noise, tol)
        queries = NewPoints(here.signal, here.training.noise, signal_plan)
        prior = here.signal.variances()[n:]
        with thread_limit(allowed_threads()):
            [shift] = queries.dot(inverse.solve(here.training.residual[None]), np.arange(m))
        if method == "exact":
            variance, error = prior - inverse.forms(queries), 0.0
            if not np.all(variance >= -1e-6 * np.abs(prior)):
                raise not_positive_definite()
        else:
            estimates = prior - inverse.estimated_forms(queries, rng.standard_normal((probes, n)))
            variance, error = estimates.mean(axis=0), estimates.std(axis=0, ddof=1) / probes**0.5
        for prior_mean, noise, count in here.at_new_points:
            total = variance if noise is None else variance + noise.variances()
            # These draws share one error, which the mixture would take for independent ones.
            mixture.add(count, prior_mean + shift, total, error * (weight / count) ** 0.5)

    fields = mixture.fields()
    if method == "stochastic":
        fields["sd_error"] = mixture.sd_error()
        warn_of_rough_sds(fields["sd"], fields["sd_error"])
    return xr.Dataset(
        {name: ("point", values) for name, values in fields.items()},
        coords=extension.inputs.coordinates(gp.name),
        attrs={"var_name": gp.name, "method": method, "draws": used},
    )
