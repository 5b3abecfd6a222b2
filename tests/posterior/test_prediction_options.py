"""What can be predicted, from which traces, and what is refused."""

import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion import GPHyperPrior, predict, sample_conditional
from pymc_pseudofermion.gp.observed import ObservedGP
from pymc_pseudofermion.posterior import effort
from tests.support.paths import ROOT
from tests.support.problems import (
    matern32,
    matern_model,
    matern_problem,
    sample,
    simulate,
    trace_of,
)
from tests.support.statistics import (
    assert_normal,
)

pytestmark = pytest.mark.interpreted


QUIET = {"progressbar": False}
(X, y), NEW = simulate(20), simulate(20, seed=1)[0]
TRACE = trace_of({"ls": np.full((1, 1), 0.4)})
MANY = trace_of({"ls": np.full((1, 3000), 0.4)})
K, CROSS, OWN = matern32(X, 0.4), matern32(NEW, 0.4, Z=X), matern32(NEW, 0.4)
NOISE = np.geomspace(0.01, 1, 20)


def build(sigma=0.3, extra=None, **options):
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern32(2, pm.LogNormal("ls"))
        total = kernel if extra is None else kernel + extra
        GPHyperPrior("y", X, total, sigma, **{"observed": y, **options})
    return model, kernel


def dense(matrix, cross=CROSS, own=OWN, residual=y):
    weights = np.linalg.solve(matrix, cross.T).T
    return weights @ residual, own - weights @ cross.T


def check(model, mean, covariance, /, **options):
    result = predict(TRACE, NEW, model=model, **options, **QUIET)
    assert_allclose(result["mean"], mean, atol=1e-9)
    assert_allclose(result["sd"] ** 2, covariance.diagonal(), atol=1e-9)
    draws = sample_conditional(
        MANY, NEW, draws=None, random_seed=1, model=model, **options, **QUIET
    )
    assert_normal(draws.values[0], mean, covariance, detects=0.11)


@pytest.fixture(scope="module")
def fitted():
    model = matern_model(X, y)
    return model, sample(model, 30, 30)


def test_components():
    line = 0.5 * pm.gp.cov.Linear(2, 0.0)
    model, wiggles = build(extra=line, mean_func=3.0)
    matrix = K + 0.5 * X @ X.T + 0.09 * np.eye(20)
    check(model, *dense(matrix, residual=y - 3), component=wiggles)
    parts = [predict(TRACE, NEW, component=x, model=model, **QUIET) for x in (wiggles, line, None)]
    assert_allclose(3 + parts[0]["mean"] + parts[1]["mean"], parts[2]["mean"])
    with pytest.raises(ValueError, match="not a summand"):
        predict(TRACE, NEW, component=pm.gp.cov.Linear(2, 0.0), model=model)


@pytest.mark.parametrize("sigma", [NOISE, pm.gp.cov.WhiteNoise(NOISE)], ids=["vector", "kernel"])
def test_noise_for_each_point_says_nothing_about_as_many_new_ones(sigma):
    model, _ = build(sigma)
    mean, covariance = dense(K + np.diag(NOISE**2))
    check(model, mean, covariance)
    with pytest.raises(ValueError, match="Pass `sigma`"):
        predict(TRACE, NEW, pred_noise=True, model=model)
    check(model, mean, covariance + np.diag(NOISE[::-1] ** 2), pred_noise=True, sigma=NOISE[::-1])


def test_a_mean_for_each_point_says_nothing_about_new_ones():
    model, _ = build(mean_func=NOISE)
    with pytest.raises(ValueError, match="Pass `mean`"):
        predict(TRACE, NEW, model=model)
    mean, covariance = dense(K + 0.09 * np.eye(20), residual=y - NOISE)
    check(model, mean + 0.4 * NEW[:, 0], covariance, mean=model["ls"] * NEW[:, 0])


def test_noise_as_a_function_of_the_inputs():
    model, _ = build(lambda X: 0.3 + 0.2 * X[:, 0])
    mean, covariance = dense(K + np.diag((0.3 + 0.2 * X[:, 0]) ** 2))
    check(model, mean, covariance + np.diag((0.3 + 0.2 * NEW[:, 0]) ** 2), pred_noise=True)


def test_correlated_noise_and_white_signal_are_as_in_pymc():
    noise = pm.gp.cov.WhiteNoise(0.2) + 0.25 * pm.gp.cov.ExpQuad(2, 0.5)
    model, _ = build(noise, extra=pm.gp.cov.WhiteNoise(0.125))
    with pm.Model():
        gp = pm.gp.Marginal(cov_func=pm.gp.cov.Matern32(2, 0.4) + pm.gp.cov.WhiteNoise(0.125))
        gp.marginal_likelihood("y", X, y, noise, jitter=0.0)
        theirs = gp._predict_at(NEW, pred_noise=True, jitter=0.0)
    check(model, *(x.eval(mode="FAST_COMPILE") for x in theirs), pred_noise=True)


def test_rows_that_were_missing_can_be_predicted():
    gaps = np.arange(20) % 5 == 0
    with pytest.warns(UserWarning, match="Dropped 4"):
        model, _ = build(NOISE, observed=np.where(gaps, np.nan, y))
    matrix = (K + np.diag(NOISE**2))[~gaps][:, ~gaps]
    mean, _ = dense(matrix, K[gaps][:, ~gaps], 0.0, y[~gaps])
    assert_allclose(predict(TRACE, X[gaps], model=model, **QUIET)["mean"], mean)
    with pytest.raises(ValueError, match="Pass `sigma`"):
        predict(TRACE, X[gaps], pred_noise=True, model=model)


def test_several_gps():
    model, kernel = build()
    with model:
        GPHyperPrior("other", NEW[:7], kernel, 0.3, observed=y[:7])
        with pytest.raises(ValueError, match=r"`var_name`, one of \['y', 'other'\]"):
            predict(TRACE, NEW)
        check(model, *dense(K + 0.09 * np.eye(20)), var_name="y")
        trace = trace_of({"ls": np.full((1, 1), 0.4)})
        for name in ("y", "other"):
            pf.compute_loo_log_likelihood(trace, var_name=name, **QUIET)
    assert [trace.log_likelihood[name].size for name in ("y", "other")] == [20, 7]


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean_func": lambda X: standardised(X)[:, 0]}, "mean cannot be extended"),
        ({"extra": pm.gp.cov.WarpedInput(2, pm.gp.cov.ExpQuad(2, 1), standardised)}, "other rows"),
        ({"extra": pm.gp.cov.WhiteNoise(NOISE)}, "a value for each training point"),
    ],
)
def test_models_that_do_not_extend_to_new_points_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        predict(TRACE, NEW, model=build(**options)[0], **QUIET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X_new": NEW[:, :1]}, r"shape \(20, 1\), but the training X has 2 columns"),
        ({"X_new": NEW[:0]}, "at least one row"),
        ({"X_new": [[0, 0], [0, np.inf]]}, "first in row 1"),
        ({"sigma": 0.1}, "pred_noise=True"),
        ({"sigma": NOISE[:3], "pred_noise": True}, "X_new has 20 rows"),
        ({"sigma": -1.0, "pred_noise": True}, "is an sd"),
        ({"var_name": "z"}, "no GP named 'z'"),
        ({"draws": 0}, "at least 1"),
        ({"idata": xr.Dataset({"ls": ("sample", [1.0, 2.0])})}, "dimensions chain and draw"),
        ({"idata": trace_of({"rho": np.ones((1, 2))})}, r"lacks \['ls'.*`var_names`"),
        ({"idata": trace_of({"ls": np.ones((1, 2, 3))})}, "another model"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    model, _ = build()
    for function in (predict, sample_conditional):
        with pytest.raises(ValueError, match=message):
            function(**{"idata": TRACE, "X_new": NEW, "model": model, **options})


def test_tables_are_read_by_position():
    model, _ = build()
    table = pd.DataFrame(NEW, index=np.arange(20)[::-1], columns=["b", "a"])
    assert predict(TRACE, table, model=model, **QUIET).equals(
        predict(TRACE, NEW, model=model, **QUIET)
    )


def test_a_solve_that_fails_is_never_used():
    with pytest.raises(pf.SolveError, match="max_cg_iterations"):
        model = matern_model(*simulate(500), backend="numba")
        trace = trace_of({name: np.full((1, 1), 0.1) for name in ("ls", "eta", "sigma")})
        predict(trace, NEW, max_cg_iterations=1, model=model, **QUIET)


def test_a_costly_prediction_is_stochastic_unless_exact_is_asked_for(caplog):
    caplog.set_level("INFO", "pymc")
    gp = ObservedGP(matern_problem(np.zeros((1, 2)), 1.0)[0], None, 10**5)
    with pytest.warns(UserWarning, match="method='stochastic' needs far fewer"):
        assert effort.choose_method("exact", gp, 1e-6, 100, 1000) == "exact"
    assert effort.choose_method("auto", gp, 1e-6, 100, 1000) == "stochastic"
    assert "come from method='stochastic'" in caplog.text


@pytest.mark.parametrize(
    ("n", "m", "method"),
    [
        (300, 10**6, "exact"),
        (1000, 5000, "exact"),
        (4000, 5000, "stochastic"),
        (4000, 10**6, "stochastic"),
        (10**5, 1000, "stochastic"),
        (10**6, 5, "exact"),
    ],
)
def test_the_default_method_suits_the_size(n, m, method):
    gp = ObservedGP(matern_problem(np.zeros((1, 2)), 1.0)[0], None, n)
    assert effort.choose_method("auto", gp, 1e-6, n_draws=100, n_new=m) == method


def test_draws_are_thinned_evenly(fitted):
    model, idata = fitted
    assert predict(idata, NEW, draws=7, model=model).attrs["draws"] == 7
    assert predict(idata, NEW, model=model, **QUIET).attrs["draws"] == 60
    assert_array_equal(sample_conditional(idata, NEW, draws=6, model=model)["draw"], [5, 15, 25])


@pytest.mark.parametrize("from_our_step", [True, False])
@pytest.mark.parametrize("change", [{"X": X[::-1]}, {"y_data": y + 1e-3}, {"X": X[1:]}])
def test_changed_training_data_are_noticed(fitted, change, from_our_step):
    model, idata = matern_model(X, y), fitted[1].copy()
    if not from_our_step:
        del idata.sample_stats["fingerprint_draw"]
    predict(idata, NEW, draws=1, model=model, **QUIET)
    pm.set_data(change | ({"y_data": y[1:]} if len(change.get("X", X)) == 19 else {}), model=model)
    with pytest.raises(ValueError, match=r"has changed\. Use the model and the data"):
        predict(idata, NEW, model=model)


def test_a_trace_of_another_kernel_is_noticed(fitted):
    with pm.Model(), pytest.raises(ValueError, match="kernel, noise or mean has changed"):
        ls, eta, sigma = (pm.LogNormal(name) for name in ("ls", "eta", "sigma"))
        GPHyperPrior("y", X, eta**2 * pm.gp.cov.Matern52(2, ls), sigma, observed=y)
        predict(fitted[1], NEW)


IN_A_NEW_PROCESS = """
import pickle, sys
import arviz as az, xarray as xr
from pymc_pseudofermion import predict
from tests.support.problems import matern_model, simulate
path = sys.argv[1]
idata = az.from_netcdf(path) if path.endswith(".nc") else xr.open_datatree(path, engine="zarr")
model = matern_model(*simulate(20))
result = predict(idata, simulate(20, seed=1)[0], model=model, progressbar=False)
sys.stdout.buffer.write(pickle.dumps(result["sd"].values))
"""


def test_a_saved_trace_works_in_a_new_process(fitted, tmp_path):
    model, idata = fitted
    if hasattr(idata, "add_groups"):
        idata.to_netcdf(path := str(tmp_path / "trace.nc"))
    else:
        idata.to_zarr(path := str(tmp_path / "trace.zarr"))
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, path]
    output = subprocess.check_output(command, cwd=ROOT)
    assert_allclose(pickle.loads(output), predict(idata, NEW, model=model, **QUIET)["sd"])


@pytest.mark.lowest
def test_plots(fitted):
    plt.switch_backend("agg")
    (model, idata), line = fitted, np.linspace(1, -1, 9)
    transect = predict(idata, np.column_stack([0 * line, line]), draws=2, model=model, **QUIET)
    own = plt.subplots()[1]
    assert pf.plot_band(transect, ax=own, prob=0.6827) is own
    assert_allclose(own.lines[0].get_xydata(), np.column_stack([line, transect["mean"]])[::-1])
    top = own.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, (transect["mean"] + transect["sd"]).max(), atol=1e-4)

    grid = np.array([(a, b) for a in line for b in line[:4]])
    field = predict(idata, grid, draws=2, model=model, **QUIET)
    image = pf.plot_maps(field)[1].collections[0].get_array()
    assert_allclose(image, field["sd"].values.reshape(9, 4).T[::-1, ::-1])
    dots = predict(idata, NEW, draws=2, model=model, **QUIET)
    assert_allclose(pf.plot_maps(dots)[0].collections[0].get_array(), dots["mean"])
    with pytest.raises(ValueError, match="vary in 2 columns"):
        pf.plot_band(field)

    iterations, _, failures = pf.plot_health(idata)
    assert len(iterations.lines) == 2 and not failures.lines[1].get_ydata().any()
    assert_allclose(iterations.lines[1].get_ydata()[0], idata.sample_stats["cg_iterations"][1, 0])
    plt.close("all")
