"""Joint draws at new points, by moving a draw from the prior onto the data."""

from dataclasses import replace
from numbers import Real

import numpy as np
import pymc as pm
import xarray as xr
from pymc.gp.cov import BaseCovariance

from ..backends import Plan, Use
from ..bridge.aliases import Noise, Numbers, PerPoint, Posterior, Seed
from ..errors import SolveError
from ..gp.forward import draw_normal, plan_for_draws
from ..gp.observed import ObservedGP
from ..linalg.solvers import Accuracy, check_accuracy
from ..model.graph import current_model
from ..runtime.cuda import with_cpu_to_fall_back_on
from ..runtime.memory import require_memory
from .conditioning import Conditioning, Method
from .draws import Draws, thinned
from .extension import AtNewPoints, Extended, Extension
from .matrix import Matrix
from .traces import checked_posterior


class _Prior:
    """Draws the observations and the new points together, before the data are seen."""

    def __init__(
        self, extension: Extension, accuracy: Accuracy, jitter: float, rng: np.random.Generator
    ) -> None:
        self._accuracy, self._jitter, self._rng = accuracy, jitter, rng
        gp, m = extension.gp, len(extension.inputs.values)
        self._gps = {
            "joint": extension.joint_gp(),
            "rest": gp,
            "noise": ObservedGP(gp.formula, None, m),
        }
        self._plans: dict[str, Plan] = {}

    def _draw(self, part: str, matrix: Matrix, diagonal: np.ndarray, count: int) -> np.ndarray:
        covariance = matrix.covariance._replace(noise=diagonal)
        if part not in self._plans:
            gp = replace(self._gps[part], formula=matrix.formula)
            self._plans[part] = plan_for_draws(gp, covariance, self._accuracy.tol, Use.MANY_SOLVES)
        normals = self._rng.standard_normal((count, len(diagonal)))
        try:
            return draw_normal(self._plans[part], covariance, normals, self._accuracy)
        except SolveError as error:
            raise SolveError(
                f"The joint draw failed at jitter={self._jitter:g}. Pass a larger `jitter` to "
                f"sample_conditional, as smooth kernels at close points need. {error}"
            ) from None

    def _floor(self, matrix: Matrix) -> np.ndarray:
        variances = matrix.variances()
        # A point without variance has no covariance either, and any tiny number will do for it.
        return self._jitter * np.maximum(variances, 1e-16 * (variances.max() or 1.0))

    def __call__(
        self, here: Extended, noise: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        signal, n = here.signal, len(noise)
        # The observations' noise keeps both matrices positive definite, so they need no jitter.
        share = noise if here.rest is None else noise / 2
        at_new = np.maximum(signal.covariance.noise, self._floor(signal))[n:]
        joint = self._draw("joint", signal, np.concatenate([share, at_new]), count)
        observed, new = joint[:, :n], joint[:, n:]
        if here.rest is not None:
            observed += self._draw("rest", here.rest, share, count)
        return observed, new

    def mean_and_noise(self, terms: AtNewPoints, n_replicates: int) -> np.ndarray:
        (mean, noise, scales, tails, _), count = terms, terms.n_draws * n_replicates
        mean = np.tile(np.broadcast_to(mean, (n_replicates, mean.shape[-1])), (terms.n_draws, 1))
        if noise is None:
            return mean
        nugget = noise.covariance.noise
        if tails:
            mean = mean + np.sqrt(scales) * tails.draw((count, len(nugget)), self._rng)
        if np.array_equal(nugget, noise.variances()):
            return mean + np.sqrt(nugget) * self._rng.standard_normal((count, len(nugget)))
        return mean + self._draw("noise", noise, np.maximum(nugget, self._floor(noise)), count)


@with_cpu_to_fall_back_on
def sample_conditional(
    idata: Posterior,
    X_new: Numbers,
    *,
    var_name: str | None = None,
    pred_noise: bool = False,
    sigma: Noise | None = None,
    mean: PerPoint | None = None,
    component: BaseCovariance | None = None,
    draws: int | None = 100,
    jitter: float = 1e-8,
    tol: float = 1e-6,
    max_cg_iterations: int = 5000,
    progressbar: bool = True,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.DataArray:
    """Draw the GP jointly at new points, once for each posterior draw, in linear memory.

    Parameters
    ----------
    idata : InferenceData, DataTree or dict
    X_new : array_like, shape (M, d), or (M,) if d is 1
    var_name, pred_noise, sigma, mean, component, tol, max_cg_iterations, progressbar, model
        As in `predict`.
    draws : int or None, default 100
        The number of posterior draws to use, evenly thinned, and rounded up to the same number
        from each chain. None uses all.
    jitter : float, default 1e-8
        Each new point gets white noise of this share of its prior variance, because the
        covariance of close points is singular to rounding.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.DataArray, shape (chain, draw, point), or (chain, draw, replicate, point)
        The coordinates ``x0``, ``x1``, ... are the columns of `X_new`; if the model's X had names
        for them, they are there under those too.
    """
    if not (isinstance(jitter, Real) and 0 < jitter < 1):
        raise ValueError(f"`jitter` must lie strictly between 0 and 1, not {jitter!r}.")
    model, accuracy = current_model(model), check_accuracy(tol, None, max_cg_iterations)
    posterior = thinned(checked_posterior(idata, model), draws)
    rng = np.random.default_rng(random_seed)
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
    shape = posterior.sizes["chain"], posterior.sizes["draw"], *extension.shape
    task = f"A result of shape {shape}"
    require_memory(8.0 * np.prod(shape, dtype=float), task, "Ask for fewer draws or points.")
    result = np.empty((shape[0] * shape[1], *shape[2:]))
    gp, trace = extension.gp, Draws(posterior, extension.training, extension.names)
    conditioning = Conditioning(gp, Method(accuracy, None, rng), trace.total)
    prior = _Prior(extension, accuracy, jitter, rng)

    for visit in trace.visit("Drawing", progressbar):
        here, places, inputs = extension(visit), visit.places, visit.gp.inputs
        observed, new = prior(here, inputs.noise, len(places) * gp.n_replicates)
        new += np.vstack([prior.mean_and_noise(x, gp.n_replicates) for x in here.at_new_points])
        system = conditioning.system(visit.gp.covariance)
        gaps = np.tile(inputs.residual, (len(places), 1)) - observed
        new += conditioning.means(system, conditioning.new_points(system, here.signal), gaps)
        result[places] = new.reshape(-1, *shape[2:])

    coords = {name: posterior[name].values for name in ("chain", "draw")} | extension.replicates
    dims = *coords, "point"
    coords |= extension.inputs.coordinates(gp.name, *dims)
    return xr.DataArray(result.reshape(shape), coords, dims, gp.name)
