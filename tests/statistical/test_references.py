"""Posteriors against quadrature and published references, within 4 Monte Carlo errors."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, solve_triangular, toeplitz
from scipy.stats import multivariate_normal

from pymc_pseudofermion import GPHyperPrior, Nystrom, PseudofermionGibbsHMC, Vecchia
from pymc_pseudofermion.linalg.solvers import VecchiaSolver
from pymc_pseudofermion.sampler import guided
from tests.support.problems import NAMES, matern32, matern_model, quadrature, sample, simulate
from tests.support.statistics import (
    assert_caught,
    assert_matches,
    grid_moments,
    moments,
)

PROPOSALS = ["guided", "nuts", "leapfrog"]
X, y = simulate(70)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@cache
def reference():
    return quadrature(X, y)


def assert_sound_statistics(idata, model, is_guided):
    stats = idata.sample_stats
    assert not stats["failed_solves"].any() and stats["diverging"].mean() < 0.02
    assert stats["cg_iterations"].sum() >= stats["products"].sum() > stats["products"].size
    assert 0.6 < stats["acceptance_rate"].mean() < 0.97
    assert np.all(stats["step_size"].std("draw") < 1e-12)
    assert np.all(stats["guided"] == is_guided)
    if is_guided:
        spread = stats["correction_delta"].std("draw", ddof=1)
        assert_allclose(stats["correction_spread"][:, -1], spread, rtol=1e-6)
    # `lp` follows the true density, and `energy` adds a kinetic energy of mean 3/2 to it.
    logp = model.compile_logp(mode="FAST_COMPILE")
    points = np.log([idata.posterior[name].values[0, :40] for name in NAMES]).T
    true = [logp({f"{name}_log__": x for name, x in zip(NAMES, p, strict=True)}) for p in points]
    assert np.std(stats["lp"].values[0, :40] - true) < 0.5 * np.std(true)
    assert_allclose((stats["energy"] + stats["lp"]).mean(), 1.5, atol=0.3)
    bfmi = az.bfmi(idata)
    bfmi = bfmi if isinstance(bfmi, np.ndarray) else bfmi["energy"].values
    assert np.all((bfmi > 0.4) & (bfmi < 2.2))


@pytest.mark.parametrize(
    ("proposal", "draws", "detects"),
    [
        ("auto", 700, 0.27),
        ("nuts", 300, 0.55),
        ("leapfrog", 250, 0.55),
        slow("auto", 3000, 0.13),
        slow("nuts", 2000, 0.2),
    ],
)
def test_quadrature(proposal, draws, detects):
    model = matern_model(X, y)
    idata = sample(
        model,
        draws,
        150 if proposal == "auto" else 80,
        proposal=proposal,
        sampling={"progressbar": True},
    )
    assert_matches(idata, reference(), detects=detects)
    assert_sound_statistics(idata, model, proposal == "auto")


@pytest.mark.core
@pytest.mark.parametrize(
    ("draws", "options", "detects"),
    [
        (400, {"tune": 0}, 0.45),
        (400, {"tune": 7, "preconditioner": Vecchia(8, 3)}, 0.55),
        slow(800, {"proposal": "leapfrog", "preconditioner": Nystrom(40)}, 0.45),
    ],
    ids=["no tuning", "short tuning", "nystrom"],
)
def test_quadrature_with_other_options(draws, options, detects):
    assert_matches(sample(matern_model(X, y), draws, **options), reference(), detects=detects)


def with_one_length_scale(sites):
    """Return a model with a GP for each (X, y), and its posterior."""
    with pm.Model() as model:
        ls = pm.LogNormal("ls", -1, 1)
        for index, (inputs, outputs) in enumerate(sites):
            GPHyperPrior(f"y{index}", inputs, pm.gp.cov.Matern32(2, ls), 0.3, observed=outputs)
    logs = np.linspace(-3.5, 1, 151)
    logp = -0.5 * (logs + 1) ** 2
    for inputs, outputs in sites:
        roots = (
            np.linalg.cholesky(matern32(inputs, x) + 0.09 * np.eye(len(outputs)))
            for x in np.exp(logs)
        )
        logp -= [
            np.log(x.diagonal()).sum() + 0.5 * (np.linalg.solve(x, outputs) ** 2).sum()
            for x in roots
        ]
    return model, {"ls": grid_moments(logp, [logs])[0]}


@cache
def rough_field():
    """With two neighbours, this leaves much to the correction."""
    return with_one_length_scale([simulate(300, ls=0.1)])


def with_a_poor_factor(draws, n_neighbors=2, **options):
    model, poor = rough_field()[0], Vecchia(n_landmarks=0, n_neighbors=n_neighbors)
    return sample(model, draws, 200, chains=1, proposal="guided", preconditioner=poor, **options)


@pytest.mark.slow
def test_the_correction_makes_up_for_a_poor_factor():
    idata = with_a_poor_factor(5000)
    assert idata.sample_stats["correction_spread"][0, -1] > 0.3
    assert_matches(idata, rough_field()[1], detects=0.15)


@pytest.mark.slow
def test_a_slightly_wrong_pseudofermion_in_the_correction_is_caught(monkeypatch):
    original = VecchiaSolver.inverse_root
    monkeypatch.setattr(VecchiaSolver, "inverse_root", lambda self, x: original(self, 1.15 * x))
    assert_caught(with_a_poor_factor(1400), rough_field()[1], bias_below=0.5)


@pytest.mark.core
def test_a_missing_correction_is_caught(monkeypatch):
    monkeypatch.setattr(guided, "acceptance_probability", lambda delta: 1.0)
    assert_caught(with_a_poor_factor(700, 1, adapt=False, step_size=0.1), rough_field()[1])


@pytest.mark.core
def test_a_wrong_pseudofermion_in_the_forces_is_caught(monkeypatch):
    original = VecchiaSolver.draw_pseudofermion
    monkeypatch.setattr(VecchiaSolver, "draw_pseudofermion", lambda *args: 1.1 * original(*args))
    assert_caught(sample(matern_model(X, y), 300, 50, chains=1, proposal="nuts"), reference())


def test_two_gps_that_share_a_length_scale():
    model, exact = with_one_length_scale([simulate(70, seed=1), simulate(30, seed=2)])
    idata = sample(model, 600, 100, chains=1, preconditioner=Vecchia(0, 3))
    assert_matches(idata, exact, detects=0.5)


@pytest.mark.interpreted
def test_repeated_points_with_tiny_noise():
    sites, values = simulate(20, sigma=0.0)
    readings = np.repeat(values, 4) + 1e-5 * np.random.default_rng(0).standard_normal(80)
    with pm.Model() as model:
        kernel = pm.LogNormal("eta") ** 2 * pm.gp.cov.Matern32(2, np.float64(0.4))
        GPHyperPrior("y", np.repeat(sites, 4, axis=0), kernel, 1e-5, observed=readings)
    # With noise this small, the data amount to the sites' values.
    logs = np.linspace(-2, 2, 401)
    logp = [multivariate_normal(cov=matern32(sites, 0.4, np.exp(x))).logpdf(values) for x in logs]
    idata = sample(model, 700, 100, chains=1)
    assert not idata.sample_stats["failed_solves"].any()
    assert_matches(idata, {"eta": moments(logs, np.exp(logp - 0.5 * logs**2))}, detects=0.35)


@pytest.mark.slow
def test_a_centred_hierarchy_does_not_trap_the_start():
    """Its mode is three standard deviations into the neck, and its scale keeps its prior."""
    with matern_model(X, y) as model:
        pm.Normal("effects", 0, pm.LogNormal("tau", 0, 0.5), shape=6)
    assert_matches(sample(model, 600, 300), {**reference(), "tau": (0.0, 0.5)}, detects=0.55)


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
    assert_matches(sample(model, 4000, step=step), {"ls": moments(logs, weights)}, detects=0.25)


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
    assert_matches(
        sample(model, draws, 100, **options), GP_REGR, detects=0.45, transform=np.asarray
    )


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
    assert_matches(idata, REAL_DATA[name], detects=0.64)


@pytest.mark.slow
@pytest.mark.parametrize("with_moving_holidays", [False, True])
def test_daily_births_end_at_the_dense_densitys_mode(data_folder, with_moving_holidays):
    """Few rows, and the search's first factor, favour a yearly length scale of about 0.1."""
    table = pd.read_csv(data_folder / "us_births_daily.csv", parse_dates=["date"])[:6939]
    days, observed = np.arange(len(table), dtype=float), np.log(table["births"].to_numpy()) - 9.17
    holidays = ["01-01", "01-02", "02-14", "07-04", "07-05"]
    holidays += [f"12-{day}" for day in (23, 24, 25, 26, 29, 30)]
    is_holiday = (table["date"].dt.strftime("%m-%d").to_numpy()[:, None] == holidays).astype(float)
    if with_moving_holidays:
        # Memorial Day, Labor Day, Thanksgiving and its Friday, by weekday and earliest date.
        weekdays, dates = table["date"].dt.day_of_week, table["date"].dt
        moving = [
            (dates.month == month) & (weekdays == weekday) & dates.day.between(first, first + 6)
            for month, weekday, first in [(5, 0, 25), (9, 0, 1), (11, 3, 22), (11, 4, 23)]
        ]
        is_holiday = np.column_stack([is_holiday, *moving])

    def kernel(eta, ls, cov=pm.gp.cov):
        week = cov.Periodic(1, 7, 0.5) * cov.Matern52(1, ls[2])
        terms = cov.Matern32(1, ls[0]), cov.Periodic(1, 365.25, ls[1]), week
        return eta[0] ** 2 * terms[0] + eta[1] ** 2 * terms[1] + eta[2] ** 2 * terms[2]

    medians = np.log([0.08, 0.04, 0.08, 700, 0.3, 3000])
    with pm.Model() as model:
        theta, sigma = pm.LogNormal("theta", medians, 0.7), pm.HalfNormal("sigma", 0.05)
        mean = is_holiday @ pm.Normal("effects", 0, 0.2, shape=is_holiday.shape[1])
        covariance = kernel(theta[:3], theta[3:])
        GPHyperPrior("y", days[:, None], covariance, sigma, mean_func=mean, observed=observed)
    idata = sample(model, 100, 0, chains=1, determinant="auto")
    assert not idata.sample_stats["cholesky"].any()
    assert idata.sample_stats["correction_acceptance"].mean() > 0.6
    draws = {name: idata.posterior[name].values[0] for name in ("theta", "sigma", "effects")}
    logs, residual = np.log(draws["theta"]), observed - is_holiday @ draws["effects"].mean(axis=0)

    def dense(log_theta):
        row = kernel(*np.exp(log_theta).reshape(2, 3))(days[:1, None], days[:, None]).eval()[0]
        row[0] += draws["sigma"].mean() ** 2
        lower = cholesky(toeplitz(row), lower=True, overwrite_a=True)
        z = np.append(solve_triangular(lower, residual, lower=True), (log_theta - medians) / 0.7)
        return -0.5 * z @ z - np.log(lower.diagonal()).sum()

    # The density is lower two sds to either side of the draws' mean, and at the false mode.
    centre, along = logs.mean(axis=0), np.eye(6)[4]
    steps = 2 * logs[:, 4].std(), -2 * logs[:, 4].std(), np.log(0.1) - centre[4]
    assert 0 < steps[0] < 0.3 < steps[2]
    assert dense(centre) > max(dense(centre + step * along) for step in steps)
