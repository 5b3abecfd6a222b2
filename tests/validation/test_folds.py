"""Folds at given draws, against dense NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax

import pymc_pseudofermion as pf
from pymc_pseudofermion.model.graph import InputsFunction, present_gp
from pymc_pseudofermion.validation.folds import InTurn
from tests.support.problems import NAMES, conditional, matern32, matern_model, simulate, trace_of

pytestmark = pytest.mark.interpreted
N, QUIET = 14, {"progressbar": False, "random_seed": 0}
FOLDS = np.array(list("abcabcaabdcbab"))
X, y = simulate(N)


@pytest.mark.parametrize(
    ("backend", "method", "count"),
    [
        ("auto", "exact", 0),
        ("numba", "exact", 0),
        ("auto", "stochastic", 0),
        ("auto", "exact", 3),
        ("numba", "exact", 3),
    ],
)
def test_each_draw_is_weighed_by_one_over_its_folds_density(backend, method, count):
    values = np.array([y, -y, y[::-1]]) if count else y
    draws = np.random.default_rng(0).lognormal(np.log([0.4, 1.0, 0.3]), 0.02, (30, 3))
    idata, model = (
        trace_of(dict(zip(NAMES, draws.T[:, None], strict=True))),
        matern_model(X, values, backend=backend),
    )
    found = pf.cross_validate(idata, FOLDS, method=method, model=model, **QUIET)
    means, variances, logs = np.empty((3, len(draws), *values.shape))
    for draw, (ls, eta, sigma) in enumerate(draws):
        matrix = matern32(X, ls, eta) + sigma**2 * np.eye(N)
        whole = stats.multivariate_normal(cov=matrix).logpdf(values).sum()
        for held in (label == FOLDS for label in set(FOLDS)):
            means[draw][..., held], variances[draw][..., held] = conditional(matrix, values, held)
            rest = stats.multivariate_normal(cov=matrix[np.ix_(~held, ~held)])
            logs[draw][..., held] = rest.logpdf(values[..., ~held]).sum() - whole
    weights, normals = softmax(logs, axis=0), stats.norm(means, variances**0.5)
    mean, close = (weights * means).sum(axis=0), {"atol": 1e-5 if method == "exact" else 3e-4}
    assert np.abs(mean - means.mean(axis=0)).max() > 5e-4 and found.attrs["refits"] == 0
    assert_allclose(found["mean"], mean, **close)
    assert_allclose(found["sd"] ** 2, (weights * (variances + (means - mean) ** 2)).sum(0), **close)
    assert_allclose(found["log_density"], np.log((weights * normals.pdf(values)).sum(0)), **close)
    assert_allclose(found["pit"], pit := (weights * normals.cdf(values)).sum(axis=0), **close)
    assert_allclose(found["rmse"], np.sqrt(np.mean((values - mean) ** 2)), **close)
    assert found["coverage"] == np.mean((pit > 0.025) & (pit < 0.975))
    assert list(found["fold"].values) == list(FOLDS)
    assert ("sd_error" in found) == (method != "exact")


def test_the_preconditioner_gives_a_large_folds_density_nearly():
    points, values = simulate(900)
    model, fold = matern_model(points, values), np.flatnonzero(points[:, 0] > 0.3)
    inputs, *_ = InputsFunction(model, model["y"])({"ls": 0.4, "eta": 1.0, "sigma": 0.3})
    plan = replace(present_gp(model, model["y"]), backend=pf.NumbaBackend()).plan(None, 1e-6)
    solver = InTurn(plan, fold, inputs)
    order, (means, variances, _) = solver.order, solver(inputs, len(fold))
    assert set(order[-len(fold) :]) == set(fold)
    root = np.linalg.cholesky(matern32(points[order], 0.4) + 0.09 * np.eye(900))
    misses = (np.linalg.solve(root, values[order]) * root.diagonal())[-len(fold) :]
    assert_allclose(variances, root.diagonal()[-len(fold) :] ** 2, rtol=0.01)
    assert_allclose(values[order[-len(fold) :]] - means, misses, atol=0.03)


def fixed_model(observed=y):
    with pm.Model() as model:
        pf.GPHyperPrior("y", X, pm.gp.cov.Matern32(2, 0.4), 0.3, observed=observed)
    return model


MONTHS = pd.period_range("2020-01", periods=3, freq="M")[np.arange(N) % 3]


@pytest.mark.lowest
@pytest.mark.parametrize(
    "folds",
    [
        pd.cut(X[:, 0], 3),
        pd.Series(MONTHS),
        MONTHS.to_timestamp(),
        MONTHS.to_timestamp().tz_localize("UTC"),
        MONTHS.to_timestamp().date,
        pd.Series([1, "a"] * 7),
        pd.Series([1, 2] * 7, dtype="Int64"),
        X[:, 0] > 0,
    ],
    ids=lambda folds: str(type(np.asarray(folds)[0])),
)
def test_any_labels_can_be_saved(folds, tmp_path):
    found = pf.cross_validate({}, folds, model=fixed_model(), **QUIET)
    found.to_netcdf(tmp_path / "scores.nc", engine="h5netcdf")
    loaded = xr.load_dataset(tmp_path / "scores.nc", engine="h5netcdf")
    assert_array_equal(pd.factorize(loaded["fold"].values)[0], pd.factorize(np.asarray(folds))[0])


@pytest.mark.filterwarnings("ignore:Dropped")
def test_rows_keep_their_numbers_in_x():
    model = fixed_model(np.where(np.arange(N) < 2, np.nan, y))
    found = pf.cross_validate({}, FOLDS, model=model, **QUIET)
    assert_array_equal([found["x_row"], found["y_dim_0"]], [np.arange(2, N)] * 2)


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (np.zeros(N), "in one fold.*at least two"),
        (np.arange(N - 1), f"X has {N} rows.*label"),
        (5, f"X has {N} rows.*% 5"),
        ([None, *range(N - 1)], "labels in `folds` are missing"),
        (np.ma.masked_equal(np.arange(N) % 3, 2), "labels in `folds` are missing"),
    ],
)
def test_bad_folds_are_refused(folds, message):
    with pytest.raises(ValueError, match=message):
        pf.cross_validate({}, folds, model=fixed_model())
