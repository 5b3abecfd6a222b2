"""Scores of each fold's observations, as forecast from the other folds."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..backends import KernelValues
from ..bridge.aliases import Posterior, Seed
from ..bridge.tensors import known_shape
from ..gp.inputs import covariance_of
from ..linalg.solvers import check_accuracy
from ..model.definition import Rebinding
from ..model.graph import InputsFunction, current_model, only_gp, present_gp
from ..runtime.checks import check_count
from .effort import check_method, choose_method, draws_to_use
from .folds import AllFolds, OneFold, fold_solvers
from .forecasts import Forecast
from .mixtures import Moments, warn_of_infinite_sds
from .observations import labelled_observations
from .traces import checked_posterior, distinct_draws, one_draw

_COVERED = 0.95


def _labels(folds: ArrayLike, model: pm.Model, rv: TensorVariable, n: int) -> np.ndarray:
    """Return the label of each of the n observed rows."""
    if isinstance(folds, Iterator) or (
        isinstance(folds, list) and any(isinstance(x, tuple) for x in folds)
    ):
        raise TypeError(
            "`folds` takes one label for each row of X, and no (train, test) pairs. Fill an array "
            "by `for k, (_, test) in enumerate(pairs): folds[test] = k`."
        )
    definition, labels = rv.owner.op.definition, np.asarray(folds)
    count = known_shape(Rebinding(model, rv)(definition.points), "X")[0]
    if labels.shape != (count,):
        raise ValueError(
            f"`folds` has shape {labels.shape}, but X has {count} rows. Give each row the label of "
            f"its fold, as in `np.arange({count}) % 5`, or of its site or its block of the map."
        )
    if pd.isna(labels := labels[definition.rows]).any():
        raise ValueError("Some labels in `folds` are missing. Give every observed row one.")
    if len(pd.unique(labels)) < 2:
        raise ValueError(
            f"All {n} observed rows are in one fold, which leaves nothing to forecast it from. Use "
            "at least two labels in `folds`."
        )
    return labels


def _rows_of_folds(labels: np.ndarray) -> list[np.ndarray]:
    codes, _ = pd.factorize(labels)
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _scored(
    solver: AllFolds | OneFold,
    function: InputsFunction,
    draws: Iterable[tuple[dict[str, np.ndarray], np.ndarray]],
    y: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Average the forecasts of a solver's rows, whose values are y, over the draws."""
    rows, moments, sides = solver.rows, Moments(y.shape), np.zeros(y.shape)
    log_sum, cdf_sum = np.full(y.shape, -np.inf), np.zeros(y.shape)
    for draw, places in draws:
        (inputs, prior_mean), terms = function(draw), function.noise(draw)
        mean, variance, error = solver(inputs)
        forecast = Forecast.of_rows(prior_mean[rows] + mean, variance, terms, rows)
        sides = sides if terms is None else terms.sides[rows]
        logs = forecast.log_likelihood(y, None if terms is None else sides)
        log_sum = np.logaddexp(log_sum, np.log(len(places)) + logs)
        cdf_sum += len(places) * forecast.cdf_and_density(y)[0]
        moments.add(len(places), forecast, error)
    cdf, chance = cdf_sum / moments.count, rng.random(y.shape)
    return {
        "mean": moments.mean,
        "sd": moments.fields()["sd"],
        "sd_error": moments.sd_error(),
        "log_density": log_sum - np.log(moments.count),
        "pit": np.select([sides < 0, sides > 0], [chance * cdf, 1 - chance * (1 - cdf)], cdf),
        "censored": sides,
    }


def cross_validate(
    idata: Posterior,
    folds: ArrayLike,
    *,
    var_name: str | None = None,
    draws: int | None = 100,
    method: str = "auto",
    probes: int = 8,
    tol: float = 1e-6,
    max_cg_iterations: int = 5000,
    progressbar: bool = True,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Forecast each fold's observations from the other folds, without refitting.

    The posterior draws stay those of all the data. That is fair while no single fold changes the
    posterior much; a parameter that only one fold informs, such as its own offset, flatters it.

    Parameters
    ----------
    idata : InferenceData, DataTree or dict
    folds : array_like, shape (N,)
        A label for each row of X, of any type. Rows with the same label are left out together,
        in all replicates.
    var_name, draws, method, probes, tol, max_cg_iterations, progressbar, model
        As in `predict`. Beyond 4,096 points, each fold costs as much as one such prediction.
    random_seed : int or numpy.random.Generator, optional
        For the stochastic method, and for the ``pit`` of censored values.

    Returns
    -------
    xarray.Dataset
        Along y's dimensions: ``observed``; the forecast's ``mean`` and ``sd``, which include the
        noise; its ``log_density`` at the observed value; and ``pit``, its probability of a lower
        value. For a censored value, ``log_density`` is the log probability beyond the bound, and
        ``pit`` is drawn from that tail. The stochastic method adds ``sd_error``. The coordinates
        ``fold`` and ``x_row`` give each value's label and its row in X.

        The scalars are ``log_score``, the mean of ``log_density``; ``rmse`` and ``mae``, of the
        values that are not censored; and ``coverage``, the share within the 95% interval.
    """
    check_method(method, probes)
    check_count("draws", draws, 1, optional=True)
    model, accuracy = current_model(model), check_accuracy(tol, None, max_cg_iterations)
    rv, rng = only_gp(model, var_name), np.random.default_rng(random_seed)
    gp, y = present_gp(model, rv), labelled_observations(idata, model, rv)
    labels, posterior = _labels(folds, model, rv, gp.n_points), checked_posterior(idata, model)
    function, parts = InputsFunction(model, rv), _rows_of_folds(labels)
    names = [variable.name for variable in function.variables]

    def at_one_draw() -> KernelValues:
        return covariance_of(function(one_draw(posterior, names))[0])

    work = (len(parts) - 1) * gp.n_points
    used = draws_to_use(posterior, draws, method, gp, at_one_draw, tol, work)
    method = choose_method(method, gp, tol, gp.n_points, used)

    fields: dict[str, np.ndarray] = {}
    for solver in fold_solvers(gp, parts, accuracy, method, probes, rng):
        label = "all folds" if isinstance(solver, AllFolds) else f"fold {labels[solver.rows[0]]}"
        chosen = distinct_draws(posterior, names, used, f"Leaving out {label}", progressbar)
        for name, values in _scored(
            solver, function, chosen, y.values[..., solver.rows], rng
        ).items():
            fields.setdefault(name, np.empty(y.shape))[..., solver.rows] = values
    if method == "exact":
        del fields["sd_error"]
    warn_of_infinite_sds(fields["sd"], "The other results do not depend on it.")

    misses = (y.values - fields["mean"])[fields.pop("censored") == 0]
    scores = {
        "log_score": fields["log_density"].mean(),
        "rmse": np.sqrt(np.mean(misses**2)),
        "mae": np.abs(misses).mean(),
        "coverage": np.mean(np.abs(fields["pit"] - 0.5) <= _COVERED / 2),
    }
    along = {name: (y.dims, values) for name, values in {"observed": y.values, **fields}.items()}
    result = xr.Dataset(
        along | scores, y.coords, {"var_name": gp.name, "method": method, "draws": used}
    )
    rows = np.arange(len(np.asarray(folds)))[rv.owner.op.definition.rows]
    return result.assign_coords(fold=(y.dims[-1], labels), x_row=(y.dims[-1], rows))
