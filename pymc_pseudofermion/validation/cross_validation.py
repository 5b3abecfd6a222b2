"""Scores of each fold's observations, as forecast from the other folds."""

import logging
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..bridge.aliases import Posterior, Seed
from ..bridge.labels import check_labels, first_axis
from ..bridge.tensors import known_shape
from ..linalg.solvers import check_accuracy
from ..model.definition import Rebinding
from ..model.graph import current_model, only_gp
from ..posterior.conditioning import Method
from ..posterior.effort import DrawCount, check_effort, choose_method, first_draws, fits_in_memory
from ..posterior.mixtures import warn_of_infinite_sds
from ..posterior.observations import labelled_observations
from ..posterior.traces import checked_posterior
from ..runtime.cuda import with_cpu_to_fall_back_on
from ..runtime.progress import with_progress
from .leaving_out import LeavingOut, Settings
from .refits import refit
from .weights import DRAWS_TO_JUDGE_BY

_log = logging.getLogger("pymc")

_COVERED = 0.95


def _labels(folds: ArrayLike, model: pm.Model, rv: TensorVariable) -> tuple[np.ndarray, np.ndarray]:
    """Return the label of each observed row, and its number in X."""
    if isinstance(folds, Iterator) or (
        isinstance(folds, list) and any(isinstance(x, tuple) for x in folds)
    ):
        raise TypeError(
            "`folds` takes one label for each row of X, and no (train, test) pairs. Fill an array "
            "by `for k, (_, test) in enumerate(pairs): folds[test] = k`."
        )
    definition, given = rv.owner.op.definition, np.asanyarray(folds)
    count = known_shape(Rebinding(model, rv)(definition.points), "X")[0]
    if given.shape != (count,):
        raise ValueError(
            f"`folds` has shape {given.shape}, but X has {count} rows. Give each row the label of "
            f"its fold, as in `np.arange({count}) % 5`, or of its site or its block of the map."
        )
    check_labels(first_axis("`folds`", folds) + definition.row_labels)
    rows = np.arange(count)[definition.rows]
    labels = np.asarray(given)[rows]
    if (pd.isna(labels) | np.ma.getmaskarray(given)[rows]).any():
        raise ValueError("Some labels in `folds` are missing. Give every observed row one.")
    if len(pd.unique(labels)) < 2:
        raise ValueError(
            f"All {len(rows)} observed rows are in one fold, which leaves nothing to forecast it "
            "from. Use at least two labels in `folds`."
        )
    return labels, rows


def _rows_of_folds(labels: np.ndarray) -> list[np.ndarray]:
    codes, _ = pd.factorize(labels)
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _storable(labels: np.ndarray) -> np.ndarray:
    """Return labels that netCDF and Zarr keep: numbers, times, or else their text."""
    typed = np.asarray(pd.Series(labels).infer_objects()) if labels.dtype == object else labels
    return typed if typed.dtype.kind in "biufmM" else np.array([str(label) for label in labels])


@with_cpu_to_fall_back_on
def cross_validate(
    idata: Posterior,
    folds: ArrayLike,
    *,
    var_name: str | None = None,
    draws: DrawCount = "auto",
    method: str = "auto",
    probes: int = 8,
    tol: float = 1e-6,
    max_cg_iterations: int = 5000,
    step_kwargs: Mapping[str, object] | None = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Forecast each fold's observations from the other folds alone.

    For each fold the posterior draws are reweighted, so that they no longer know its values. Where
    the weights fail, as for a site with an offset of its own, the model is sampled again without
    that fold. Each such refit takes one or two times as long as the first fit.

    Parameters
    ----------
    idata : InferenceData, DataTree or dict
    folds : array_like, shape (N,)
        A label for each row of X, of any type. Rows with the same label are left out together,
        in all replicates.
    var_name, method, probes, tol, max_cg_iterations, progressbar, model
        As in `predict`. Beyond 4,096 points, each fold costs as much as one such prediction.
    draws : int, "auto" or None, default "auto"
        The posterior draws to weigh; ``"auto"`` takes those that `predict` begins with. The weights
        are checked on at least 80, and a trace with far fewer has most of its folds refitted.
    step_kwargs : dict, optional
        Options of `PseudofermionGibbsHMC` for the refits, such as a `target_accept` above their
        0.9 if they diverge.
    random_seed : int or numpy.random.Generator, optional
        For the refits, the stochastic method, and the ``pit`` of censored values.

    Returns
    -------
    xarray.Dataset
        Along y's dimensions: ``observed``; the forecast's ``mean`` and ``sd``, which include the
        noise; its ``log_density`` at the observed value; and ``pit``, its probability of a lower
        value. For a censored value, ``log_density`` is the log probability beyond the bound, and
        ``pit`` is drawn from that tail. The stochastic method adds ``sd_error``. The coordinates
        ``fold``, ``x_row`` and ``refitted`` give each value's label, its row in X, and whether its
        fold was refitted. Labels that are neither numbers nor times become text.

        The scalars are ``log_score``, the mean of ``log_density``; ``rmse`` and ``mae``, of the
        values that are not censored; and ``coverage``, the share within the 95% interval.
    """
    check_effort(method, probes, draws)
    model, accuracy = current_model(model), check_accuracy(tol, None, max_cg_iterations)
    rv, rng = only_gp(model, var_name), np.random.default_rng(random_seed)
    (labels, x_rows), posterior = _labels(folds, model, rv), checked_posterior(idata, model)
    parts, y = _rows_of_folds(labels), labelled_observations(idata, model, rv)
    task, names = LeavingOut(model, rv, y.values, posterior), [labels[rows[0]] for rows in parts]
    gp, covariance, work = task.gp, task.centre.covariance, (len(parts) - 1) * len(labels)
    used = first_draws(draws, task.draws.total, method, gp, lambda: covariance, tol, work)
    method = choose_method(method, gp, tol, used)
    if method == "exact" and fits_in_memory(gp, tol):
        # The draws that the weights are judged by cost nothing more to score.
        used = max(used, min(DRAWS_TO_JUDGE_BY, task.draws.total))
    settings = Settings(
        Method(accuracy, None if method == "exact" else probes, rng), used, progressbar
    )

    found = task.reweighted(parts, names, settings)
    if failed := [index for index, scores in enumerate(found) if scores is None]:
        _log.warning(
            f"{len(failed)} of the {len(parts)} folds say too much about some parameter to be "
            "taken out of the trace by weights. Sampling again without each of them: "
            f"{', '.join(str(names[index]) for index in failed[:10])}{', ...' * (len(failed) > 10)}"
        )
        options = {"tol": tol, "max_cg_iterations": max_cg_iterations, **(step_kwargs or {})}
        for index in with_progress(failed, "Refitting folds", progressbar):
            without = refit(model, rv, parts[index], posterior, options, rng)
            found[index] = task.unseen(parts[index], without, settings)
    fields: dict[str, np.ndarray] = {"observed": y.values}
    is_refitted = np.isin(pd.factorize(labels)[0], failed)
    for rows, scores in zip(parts, found, strict=True):
        for name, values in (scores or {}).items():
            fields.setdefault(name, np.empty(y.shape))[..., rows] = values
    if method == "exact":
        del fields["sd_error"]
    warn_of_infinite_sds(fields["sd"], "The other results do not depend on it.")

    misses = (y.values - fields["mean"])[task.observed.is_bounded]
    totals = {
        "log_score": fields["log_density"].mean(),
        "rmse": np.sqrt(np.mean(misses**2)),
        "mae": np.abs(misses).mean(),
        "coverage": np.mean(np.abs(fields["pit"] - 0.5) <= _COVERED / 2),
    }
    along = {name: (y.dims, values) for name, values in fields.items()}
    attributes = {"var_name": gp.name, "method": method, "draws": used, "refits": len(failed)}
    by_row = {"fold": _storable(labels), "x_row": x_rows, "refitted": is_refitted}
    result = xr.Dataset(along | totals, y.coords, attributes)
    return result.assign_coords({name: (y.dims[-1], values) for name, values in by_row.items()})
