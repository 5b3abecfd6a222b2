"""Joint draws at new points, by moving a draw from the prior onto the data."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..backends import Backend, NumbaBackend
from ..backends.dense import dense_cholesky
from ..backends.grid import GridBackend
from ..bridge.tensors import known_value
from ..errors import SolveError
from ..gp.density import ObservedGP
from ..gp.forward import draw_normal
from ..linalg.solvers import Accuracy
from ..model.graph import current_model
from ..runtime.memory import require_memory
from ..runtime.threads import allowed_threads, thread_limit
from ..sampler.options import check_accuracy
from .extension import Extended, Extension, Matrix
from .inverse import Inverse, is_stored
from .queries import NewPoints
from .traces import checked_posterior, distinct_draws, thinned


def _backend_on(backend: Backend | None, points: Any) -> Backend | None:
    try:
        return backend.on(known_value(points)) if isinstance(backend, GridBackend) else backend
    except (ValueError, MemoryError):
        # The new points leave the grid. The result is the same either way.
        return NumbaBackend()


class _Prior:
    """Draws the observations and the new points together, before the data are seen."""

    def __init__(
        self, gp: Extension, accuracy: Accuracy, jitter: float, rng: np.random.Generator
    ) -> None:
        self._backend, self._accuracy, self._jitter = gp.term.backend, accuracy, jitter
        self._joint_backend = _backend_on(gp.term.backend, gp.all_points)
        self._rng = rng

    def _draw(self, matrix: Matrix, diagonal: np.ndarray, backend: Any, count: int) -> np.ndarray:
        covariance = matrix.covariance._replace(noise=diagonal)
        normals = self._rng.standard_normal((count, len(diagonal)))
        try:
            if is_stored(backend, len(diagonal)):
                return normals @ dense_cholesky(matrix.formula, covariance, simd=True).T
            return draw_normal(
                ObservedGP(matrix.formula, backend), covariance, normals, self._accuracy
            )
        except SolveError as error:
            raise SolveError(
                f"The joint draw failed at jitter={self._jitter:g}. Pass a larger `jitter` to "
                f"sample_conditional, as smooth kernels at close points need. {error}"
            ) from None

    def _floor(self, matrix: Matrix) -> np.ndarray:
        variances = matrix.variances()
        # A point without variance has no covariance either, and any tiny number will do for it.
        return self._jitter * np.maximum(variances, 1e-16 * (variances.max() or 1.0))

    def __call__(self, here: Extended, count: int) -> tuple[np.ndarray, np.ndarray]:
        noise, signal = here.training.covariance.noise, here.signal
        n = len(noise)
        # The observations' noise keeps both matrices positive definite, so they need no jitter.
        share = noise if here.rest is None else noise / 2
        at_new = np.maximum(signal.covariance.noise, self._floor(signal))[n:]
        joint = self._draw(signal, np.concatenate([share, at_new]), self._joint_backend, count)
        observed, new = joint[:, :n], joint[:, n:]
        if here.rest is not None:
            observed += self._draw(here.rest, share, self._backend, count)
        return observed, new

    def mean_and_noise(self, mean: np.ndarray, noise: Matrix | None, count: int) -> np.ndarray:
        if noise is None:
            return np.tile(mean, (count, 1))
        nugget = noise.covariance.noise
        if np.array_equal(nugget, noise.variances()):
            return mean + np.sqrt(nugget) * self._rng.standard_normal((count, len(nugget)))
        return mean + self._draw(noise, np.maximum(nugget, self._floor(noise)), None, count)


def sample_conditional(
    idata: Any,
    X_new: Any,
    *,
    var_name: str | None = None,
    pred_noise: bool = False,
    sigma: Any = None,
    mean: Any = None,
    component: Any = None,
    draws: int | None = 100,
    jitter: float = 1e-8,
    tol: float = 1e-6,
    max_cg_iterations: int = 5000,
    progressbar: bool = True,
    model: Any = None,
    random_seed: Any = None,
) -> Any:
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
    xarray.DataArray, shape (chain, draw, point)
        The coordinates ``x0``, ``x1``, ... are the columns of `X_new`; if the model's X had names
        for them, they are there under those too.
    """
    if not (isinstance(jitter, Real) and 0 < jitter < 1):
        raise ValueError(f"`jitter` must lie strictly between 0 and 1, not {jitter!r}.")
    model, accuracy = current_model(model), check_accuracy(tol, None, max_cg_iterations)
    posterior = thinned(checked_posterior(idata, model), draws)
    rng, options = (
        np.random.default_rng(random_seed),
        (var_name, pred_noise, sigma, mean, component),
    )
    gp = Extension(model, list(posterior.data_vars), rng, X_new, *options)
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(gp.inputs.values)
    task = f"A result of shape {shape}"
    require_memory(8.0 * np.prod(shape, dtype=float), task, "Ask for fewer draws or points.")
    result = np.empty((shape[0] * shape[1], shape[2]))
    inverse = Inverse(gp.term, gp.n_training, accuracy)
    prior = _Prior(gp, accuracy, jitter, rng)

    for draw, places in distinct_draws(posterior, gp.names, None, "Drawing", progressbar):
        here = gp(draw, len(places))
        observed, new = prior(here, len(places))
        new += np.vstack([prior.mean_and_noise(*terms) for terms in here.at_new_points])
        inverse.move_to(here.training.covariance)
        weights = inverse.solve(here.training.residual - observed)
        queries = NewPoints(here.signal, gp.n_training, inverse.backend)
        with thread_limit(allowed_threads()):
            result[places] = new + queries.dot(weights, np.arange(queries.count))

    coords = {name: posterior[name].values for name in ("chain", "draw")}
    coords |= gp.inputs.coordinates(gp.name)
    return xr.DataArray(result.reshape(shape), coords, ("chain", "draw", "point"), gp.name)
