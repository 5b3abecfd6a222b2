"""Cross-validation, quantiles and leave-one-out, against dense NumPy and SciPy's quadrature."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_pseudofermion as pf
from pymc_pseudofermion.likelihoods.base import Interval
from pymc_pseudofermion.likelihoods.student import StudentTails
from pymc_pseudofermion.linalg.solvers import Accuracy
from pymc_pseudofermion.posterior.conditioning import Method
from pymc_pseudofermion.posterior.forecasts import Forecast
from pymc_pseudofermion.posterior.mixtures import quantile
from pymc_pseudofermion.posterior.traces import checked_posterior
from pymc_pseudofermion.validation.leaving_out import LeavingOut, Settings
from tests.support.likelihoods import LOWER, UPPER, data, our_model
from tests.support.problems import conditional, matern32, matern_model, simulate, trace_of

pytestmark = pytest.mark.interpreted
N, QUIET = 14, {"progressbar": False}
THETA = {"ls": [0.4, 0.7], "eta": [1.0, 1.4], "sigma": [0.3, 0.2]}
FOLDS = np.array(list("abcabcaabdcbab"))
NEW = np.array([[0.1, 0.2], [-0.9, 0.4], [3.0, 3.0]])


def convolved(function, y, mean, variance, sigma, nu):
    """Average SciPy's Student-t `function`, at y, over a normal location."""

    def integrand(z):
        return stats.norm.pdf(z) * getattr(stats.t, function)(
            y, nu, mean + variance**0.5 * z, sigma
        )

    grid = np.linspace(-9, 9, 6001)
    return integrate.simpson(integrand(grid), x=grid)


@given(st.floats(0.3, 300), st.floats(0, 3), st.floats(-4, 9))
def test_student_noise_around_a_normal(nu, variance, log_miss):
    y, sigma = np.exp([log_miss]) / max(1, nu / 3) ** 2, 0.4
    forecast = Forecast(np.zeros(1), np.array([variance]), sigma**2, StudentTails(nu))
    cdf, density = (convolved(name, y[0], 0, variance, sigma, nu) for name in ("cdf", "pdf"))
    assert_allclose(forecast.log_likelihood(Interval(y, y)), np.log(density), atol=1e-5)
    assert_allclose(forecast.cdf_and_density(y)[:, 0], [cdf, density], rtol=1e-5)
    tail = convolved("sf", y[0], 0, variance, sigma, nu)
    assert_allclose(forecast.log_likelihood(Interval(y, y + np.inf)), np.log(tail), atol=1e-5)
    between = tail - convolved("sf", 2 * y[0], 0, variance, sigma, nu)
    for ends in ((y, 2 * y), (-2 * y, -y)):
        assert_allclose(forecast.log_likelihood(Interval(*ends)), np.log(between), atol=1e-4)


@given(st.floats(1e-4, 1 - 1e-4), st.sampled_from([0.7, 4.0, np.inf]), st.floats(0, 40))
def test_a_quantile_inverts_the_mixture(level, nu, gap):
    noise = () if nu == np.inf else (0.25, StudentTails(nu))
    parts = [Forecast(np.array([m]), np.array([v]), *noise) for m, v in ((0, 1.0), (gap, 0.01))]
    [found] = quantile([3, 1], parts, level)
    cdfs = [
        stats.norm.cdf(found, m, v**0.5) if nu == np.inf else convolved("cdf", found, m, v, 0.5, nu)
        for m, v in ((0, 1.0), (gap, 0.01))
    ]
    assert abs(np.dot([0.75, 0.25], cdfs) - level) < 1e-4 * min(level, 1 - level) + 1e-7


def with_latents(nu=3.0):
    """Return a model with both, one draw, its matrix with the weights, and y filled in."""
    (X, y), weights = data("both", N), np.geomspace(0.02, 2, N)
    sides = 1.0 * (y == UPPER) - (y == LOWER)
    excess, filled = np.linspace(0.1, 1, np.count_nonzero(sides)), y.copy()
    filled[sides != 0] += sides[sides != 0] * excess
    point = {
        "ls": 0.6,
        "eta": 1.2,
        "sigma": 0.3,
        "nu": nu,
        "y_weights": weights,
        "y_excess": excess,
    }
    return our_model("both", X, y), point, matern32(X, 0.6, 1.2), 0.09 / weights, filled


def test_held_out_values_get_the_real_noise_and_censored_ones_their_tail():
    (model, point, K, noise, filled), (_, y) = with_latents(), data("both", N)
    idata = trace_of({name: np.array([[x]]) for name, x in point.items()})
    pf.compute_loo_log_likelihood(idata, model=model, **QUIET)
    results = {
        tuple(range(N)): idata.log_likelihood["y"][0, 0],
        tuple(FOLDS): np.empty(N),
    }
    posterior = checked_posterior(idata, model)
    settings = Settings(Method(Accuracy(), None, np.random.default_rng(0)), 1, False)
    for rows in (np.flatnonzero(label == FOLDS) for label in set(FOLDS)):
        scores = LeavingOut(model, model["y"], y, posterior).unseen(rows, posterior, settings)
        results[tuple(FOLDS)][rows] = scores["log_density"]
    functions = np.select([y == LOWER, y == UPPER], ["cdf", "sf"], "pdf")
    for labels, found in results.items():
        for row in range(N):
            held = np.array(labels) == labels[row]
            mean, variance = (
                x[held[:row].sum()] for x in conditional(K + np.diag(noise * ~held), filled, held)
            )
            expected = convolved(functions[row], y[row], mean, variance, 0.3, 3.0)
            assert_allclose(found[row], np.log(expected), atol=1e-5)


def test_new_observations_have_student_noise():
    (model, point, _, noise, filled), (X, _) = with_latents(), data("both", N)
    joint = matern32(np.vstack([X, NEW]), 0.6, 1.2) + np.diag(np.pad(noise, (0, 3)))
    means, variances = conditional(joint, np.pad(filled, (0, 3)), np.arange(N + 3) >= N)
    settings = {"pred_noise": True, "model": model, **QUIET}
    found = pf.predict(point, NEW, quantiles=[0.9, 0.01], **settings)
    assert_allclose(found["mean"], means, atol=1e-6)
    assert_allclose(found["sd"] ** 2, variances + 0.09 * 3, rtol=1e-6)
    for level, values in zip([0.9, 0.01], found["quantiles"].values, strict=True):
        cdfs = [convolved("cdf", *x, 0.3, 3.0) for x in zip(values, means, variances, strict=True)]
        assert_allclose(cdfs, level, rtol=1e-4)
    idata = trace_of({name: np.array([[x] * 4000]) for name, x in point.items()})
    draws = pf.sample_conditional(idata, NEW, draws=None, random_seed=1, **settings).values[0]
    below = (draws < found["quantiles"].sel(quantile=0.01).values).sum(axis=0)
    assert min(stats.binomtest(int(count), 4000, 0.01).pvalue for count in below) > 1e-3
    with pytest.warns(UserWarning, match="`sd` is infinite.*quantiles"):
        assert np.isinf(pf.predict(point | {"nu": 1.5}, NEW, **settings)["sd"]).all()


def test_each_replicate_is_predicted_from_its_own_values():
    (X, y), point = simulate(N), {"ls": 0.5, "eta": 1.0, "sigma": 0.1}
    several, idata = (
        np.array([y, 1 - y]),
        trace_of({k: np.full((1, 2), x) for k, x in point.items()}),
    )
    with matern_model(X, several):
        both = pf.predict(point, NEW, quantiles=[0.2], **QUIET)
        paths = pf.sample_conditional(idata, X, random_seed=1, **QUIET)
        logs = pf.compute_loo_predictive(idata, **QUIET).log_likelihood["y"].values
    assert paths.dims == ("chain", "draw", "replicate", "point")
    assert np.abs(paths.values - several).max() < 1 < np.abs(several[0] - several[1]).max()
    for index, values in enumerate(several):
        with matern_model(X, values):
            alone = pf.predict(point, NEW, quantiles=[0.2], **QUIET)
            fresh = trace_of({k: np.full((1, 2), x) for k, x in point.items()})
            own = pf.compute_loo_log_likelihood(fresh, **QUIET).log_likelihood["y"]
        assert_allclose(logs[:, :, index], own)
        for name in alone.data_vars:
            assert_allclose(both[name].isel(replicate=index), alone[name], atol=1e-9)


def test_the_band_follows_the_quantiles_and_shows_the_data():
    t = np.linspace(0, 1, 5)
    with pm.Model():
        pf.GPHyperPrior("y", t, pm.gp.cov.Matern32(1, pm.HalfNormal("ls")), 0.1, observed=t)
        found = pf.predict({"ls": 1.0}, t, quantiles=[0.1, 0.5, 0.9], **QUIET)
        with pytest.raises(ValueError, match="strictly between 0 and 1, such as"):
            pf.predict({"ls": 1.0}, t, quantiles=[5, 95])
    band, dots = pf.plot_band(found, data=(t, -t), ax=Figure().add_subplot()).collections
    assert set(band.get_paths()[0].vertices[:, 1]) == set(found["quantiles"].values[::2].ravel())
    assert_allclose(dots.get_offsets(), np.column_stack([t, -t]))
    with pytest.raises(ValueError, match=r"quantiles=\[0.025, 0.975\]"):
        pf.plot_band(found, prob=0.95)
    for one in (0.5, [0.5]):
        with pytest.raises(ValueError, match=r"only the quantile 0\.5, and a band needs two"):
            pf.plot_band(found.sel(quantile=one))
