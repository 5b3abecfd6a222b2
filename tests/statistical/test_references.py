"""Posteriors against quadrature and published references, within 4 Monte Carlo errors."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy.stats import multivariate_normal

from pymc_pseudofermion import GPHyperPrior, Nystrom, PseudofermionGibbsHMC, Vecchia
from pymc_pseudofermion.linalg.solvers import VecchiaSolver
from pymc_pseudofermion.sampler.moves import guided
from tests.support.problems import (
    assert_matches,
    matern32,
    matern_model,
    moments,
    quadrature,
    sample,
    simulate,
)

PROPOSALS = ["guided", "nuts", "leapfrog"]
X, y = simulate(70)
POOR = {"proposal": "guided", "preconditioner": Vecchia(n_landmarks=0, n_neighbors=1)}


@cache
def reference():
    return quadrature(X, y)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tune": 0},
        {"tune": 7, "preconditioner": Vecchia(8, 3)},
        {"proposal": "nuts"},
        pytest.param(
            {"proposal": "leapfrog", "preconditioner": Nystrom(40)}, marks=pytest.mark.slow
        ),
    ],
    ids=["default", "no tuning", "short tuning", "nuts", "leapfrog"],
)
def test_quadrature(options):
    assert_matches(sample(matern_model(X, y), **{"draws": 800, **options}), reference())


def test_a_poor_factor_matches_quadrature_only_with_the_correction(monkeypatch):
    data = simulate(16, ls=1.0, sigma=0.15)
    model, exact = matern_model(*data, prior_sd=0.6), quadrature(*data, prior_sd=0.6)
    # Without the correction, each chain would have a wrong target of its own.
    assert_matches(sample(model, 3000, chains=1, **POOR), exact)
    monkeypatch.setattr(guided, "acceptance_probability", lambda delta: 1.0)
    with pytest.raises(AssertionError, match="off the reference"):
        assert_matches(sample(model, 3000, chains=1, **POOR), exact)


def test_quadrature_fails_with_a_field_that_is_too_large(monkeypatch):
    original = VecchiaSolver.draw_field
    monkeypatch.setattr(VecchiaSolver, "draw_field", lambda *args: 1.1 * original(*args))
    with pytest.raises(AssertionError, match="off the reference"):
        assert_matches(sample(matern_model(X, y), 600, 100, proposal="nuts"), reference())


def test_repeated_points_with_tiny_noise():
    sites, values = simulate(20, sigma=0.0)
    readings = np.repeat(values, 4) + 1e-5 * np.random.default_rng(0).standard_normal(80)
    with pm.Model() as model:
        kernel = pm.LogNormal("eta") ** 2 * pm.gp.cov.Matern32(2, np.float64(0.4))
        GPHyperPrior("y", np.repeat(sites, 4, axis=0), kernel, 1e-5, observed=readings)
    # With noise this small, the data amount to the sites' values.
    logs = np.linspace(-2, 2, 401)
    logp = [multivariate_normal(cov=matern32(sites, 0.4, np.exp(x))).logpdf(values) for x in logs]
    idata = sample(model)
    assert not idata.sample_stats["failed_solves"].any()
    assert_matches(idata, {"eta": moments(logs, np.exp(logp - 0.5 * logs**2))})


@pytest.mark.slow
def test_a_centred_hierarchy_does_not_trap_the_start():
    """Its mode is three standard deviations into the neck, and its scale keeps its prior."""
    with matern_model(X, y) as model:
        pm.Normal("effects", 0, pm.LogNormal("tau", 0, 0.5), shape=6)
    assert_matches(sample(model, 600, 300), {**reference(), "tau": (0.0, 0.5)})


@pytest.mark.slow
def test_a_variable_left_to_another_step():
    few_X, few_y, etas, logs = X[:30], y[:30], np.array([0.7, 1.5]), np.linspace(-5, 2, 141)
    with pm.Model() as model:
        eta, ls = 0.7 + 0.8 * pm.Bernoulli("large", 0.5), pm.LogNormal("ls", -1, 0.7)
        GPHyperPrior("y", few_X, eta**2 * pm.gp.cov.Matern32(2, ls), 0.25, observed=few_y)
        with pytest.warns(UserWarning, match=r"\['large'\] are left to another step"):
            step = PseudofermionGibbsHMC(preconditioner=Vecchia(0, 3))
    covariances = [matern32(few_X, np.exp(x), e) + np.eye(30) / 16 for x in logs for e in etas]
    weights = np.reshape([multivariate_normal(cov=c).pdf(few_y) for c in covariances], (-1, 2))
    weights = weights.sum(axis=1) * np.exp(-0.5 * ((logs + 1) / 0.7) ** 2)
    assert_matches(sample(model, 2000, step=step), {"ls": moments(logs, weights)})


# posteriordb's gp_pois_regr-gp_regr: mean, sd and the mean's published error. The sd's error is
# sd / √(2 · 10,000 draws), which is that of a normal and so the stricter.
GP_REGR = {
    "rho": (6.8743, 1.2658, 0.0128, 0.0090),
    "alpha": (2.4424, 0.7818, 0.0078, 0.0055),
    "sigma": (1.8287, 0.5050, 0.0050, 0.0036),
}


@pytest.mark.slow
@pytest.mark.parametrize("proposal", PROPOSALS)
def test_posteriordb_gp_regr(data_folder, backend_name, proposal):
    data = np.genfromtxt(data_folder / "posteriordb_gp_regr_data.csv", delimiter=",", names=True)
    with pm.Model() as model:
        rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
        # This model's sigma is a variance.
        sd = pm.math.sqrt(pm.HalfNormal("sigma", 1))
        cov_func = alpha**2 * pm.gp.cov.ExpQuad(1, rho)
        GPHyperPrior("y", data["x"], cov_func, sd, backend=backend_name, observed=data["y"])
    # A factor with all ten neighbours would be exact, and leave the backend little to do.
    options = {"proposal": proposal, "preconditioner": Vecchia(0, 2), "sampling": {"cores": 2}}
    # Short trajectories are slow to reach sigma's long tail, which its sd depends on.
    draws = 2000 if proposal == "leapfrog" else 700
    assert_matches(sample(model, draws, 100, **options), GP_REGR, transform=np.asarray)


# The mean and sd of each variable's log, by quadrature on dense eigendecompositions.
REAL_DATA = {
    "oco2_3000": {"ls": (-2.8562, 0.2687), "eta": (-1.1842, 0.0970), "sigma": (-0.0653, 0.0139)},
    "argo_3000": {"ls": (-1.7250, 0.1089), "eta": (0.2042, 0.1307), "sigma": (-1.6255, 0.0160)},
}


@pytest.mark.slow
@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize("name", REAL_DATA)
def test_three_thousand_real_points(data_folder, name, proposal):
    data = np.genfromtxt(data_folder / f"{name}.csv", delimiter=",", names=True)
    model = matern_model(np.column_stack([data["x1"], data["x2"]]), data["y"], backend="numba")
    tune = 400 if proposal == "guided" else 30
    idata = sample(model, 300, tune, proposal=proposal, sampling={"cores": 2})
    assert not idata.sample_stats["failed_solves"].any()
    assert_matches(idata, REAL_DATA[name])
