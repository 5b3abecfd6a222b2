"""Estimates spend more work by themselves, until their errors are small."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_pseudofermion as pf
from pymc_pseudofermion.gp.observed import ObservedGP
from pymc_pseudofermion.posterior import conditioning, effort, forms
from tests.support.problems import matern_problem, trace_of

pytestmark = [pytest.mark.interpreted, pytest.mark.core]
QUIET = {"progressbar": False, "random_seed": 0}


def many_inputs(backend, n=600):
    """Return a model in which neighbours say little, its new points, y, and the joint kernel."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (n + 200, 8))
    K = np.exp(-0.5 * cdist(points, points, "sqeuclidean") / 2.0**2)
    y = np.linalg.cholesky(K[:n, :n] + 0.02**2 * np.eye(n)) @ rng.standard_normal(n)
    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(8, 2.0)
        pf.GPHyperPrior(
            "y", points[:n], kernel, pm.HalfNormal("sigma"), observed=y, backend=backend
        )
    return model, points[n:], y, K


def without_more_work(monkeypatch):
    monkeypatch.setattr(forms.Forms, "_too_rough", lambda self, rest, *_: rest < 0)


@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_every_stochastic_sd_is_near_the_true_one(backend, monkeypatch):
    model, new, y, K = many_inputs(backend)
    cross, n = K[len(y) :, : len(y)], len(y)
    exact = np.sqrt(1 - (cross.T * np.linalg.solve(K[:n, :n] + 4e-4 * np.eye(n), cross.T)).sum(0))

    def predicted():
        return pf.predict({"sigma": 0.02}, new, method="stochastic", model=model, **QUIET)

    result = predicted()
    assert (result["sd_error"] <= 0.02 * result["sd"]).all()
    assert_allclose(result["sd"], exact, rtol=0.06)
    without_more_work(monkeypatch)
    monkeypatch.setattr(conditioning, "not_positive_definite", None)
    assert np.abs(predicted()["sd"] / exact - 1).max() > 0.2


@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_the_total_of_stochastic_loo_is_near_the_true_one(backend, monkeypatch):
    model, _, y, K = many_inputs(backend)
    sigmas, exact = np.array([0.019, 0.02, 0.021]), []
    for sigma in sigmas:
        inverse = np.linalg.inv(K[: len(y), : len(y)] + sigma**2 * np.eye(len(y)))
        exact.append(
            stats.norm(0, inverse.diagonal() ** -0.5).logpdf(inverse @ y / inverse.diagonal())
        )
    own_error = np.std(exact[1]) * len(y) ** 0.5

    def found():
        idata = trace_of({"sigma": sigmas[None]})
        pf.compute_loo_log_likelihood(idata, method="stochastic", model=model, **QUIET)
        logs = idata.log_likelihood["y"]
        return np.abs((logs.values[0] - exact).sum(axis=1).mean()), logs.attrs["total_error"]

    miss, stated = found()
    assert miss <= 4 * stated + 1e-3 and stated < 0.06 * own_error
    without_more_work(monkeypatch)
    assert found()[0] > 0.1 * own_error


def test_loo_of_a_stored_matrix_is_exact_on_fewer_draws(monkeypatch):
    formula = matern_problem(np.zeros((1, 2)), 1.0)[0]
    assert 400 <= effort.draws_for_exact_loo(ObservedGP(formula, None, 4096), 1e-6) < 1000
    model, _, y, _ = many_inputs("auto", 50)
    monkeypatch.setattr(effort, "_LONG", 200.5 * 1.8 * 50**2 * (50 / 3 + 16))
    idata = trace_of({"sigma": np.random.default_rng(0).uniform(0.01, 0.03, (2, 500))})
    logs = pf.compute_loo_log_likelihood(idata, model=model, **QUIET).log_likelihood["y"]
    assert (logs.attrs["method"], logs.shape) == ("exact", (2, 100, len(y)))
    assert np.isfinite(az.loo(idata).se)


@pytest.mark.parametrize("fewest", [False, True])
@pytest.mark.parametrize("unknown", ["mean", "variance"])
def test_an_extrapolation_takes_draws_until_its_error_is_small(unknown, fewest, monkeypatch):
    if fewest:
        monkeypatch.setattr(effort, "_MANY_POINTS", 1)
        monkeypatch.setattr(effort, "_LONG", 1)
    x, rng = np.linspace(-1, 1, 20), np.random.default_rng(0)
    with pm.Model() as model:
        slope, eta = pm.Normal("slope"), pm.LogNormal("eta")
        kernel, mean = eta**2 * pm.gp.cov.Matern32(1, 1.0), pm.gp.mean.Linear(slope[None])
        pf.GPHyperPrior("y", x, kernel, 0.3, mean_func=mean, observed=0 * x)
    spreads = (0.1, 0.001) if unknown == "mean" else (0.001, 0.5)
    slopes, etas = rng.normal(0, spreads[0], 2000), rng.lognormal(0, spreads[1], 2000)
    idata = trace_of({"slope": slopes[None], "eta": etas[None]})
    far, sd = (
        pf.predict(idata, [100.0], model=model, **QUIET),
        np.hypot(100 * slopes.std(), np.mean(etas**2) ** 0.5),
    )
    assert far.attrs["draws"] > 200
    assert_allclose(
        [far["mean"].item(), far["sd"].item()], [100 * slopes.mean(), sd], atol=0.1 * sd
    )
    assert pf.predict(idata, [100.0], draws=12, model=model, **QUIET).attrs["draws"] == 12
    if unknown == "mean":
        assert pf.predict(idata, [0.0], model=model, **QUIET).attrs["draws"] == (
            10 if fewest else 100
        )
