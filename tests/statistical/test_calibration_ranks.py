"""Simulation-based calibration: the truth's rank among posterior draws is uniform."""

import numpy as np
import pymc as pm
import pytest
from scipy.stats import chisquare, multivariate_normal

from pymc_pseudofermion import GPHyperPrior, PseudofermionGibbsHMC, Vecchia
from pymc_pseudofermion.gp.tilt import Tilt
from pymc_pseudofermion.linalg.solvers import VecchiaSolver
from pymc_pseudofermion.sampler import guided
from tests.support.problems import PRIOR_MEANS, matern32, matern_model, simulate

pytestmark = pytest.mark.slow
N_POINTS, N_TUNE, N_KEPT, PRIOR_SD = 30, 20, 9, 0.6


def with_likelihood(logs, X, y):
    """Append the log likelihood, whose rank shows errors that the parameters' ranks miss."""
    ls, eta, sigma = np.exp(logs)
    covariance = matern32(X, ls, eta) + sigma**2 * np.eye(len(y))
    return np.append(logs, multivariate_normal(cov=covariance).logpdf(y))


def uniformity(model, simulation, n_data_sets, thin, **options):
    """Return the least p-value. `simulation` maps a seed to data, the truth and a likelihood."""
    step, start, ranks = PseudofermionGibbsHMC(model=model, **options), model.initial_point(), []
    for seed in range(n_data_sets):
        rng = np.random.default_rng([1, seed])
        X, y, truth, summary = simulation(seed, rng)
        pm.set_data({"X": X, "y_data": y}, model=model)
        step.setup_chain(rng, N_TUNE, N_KEPT * thin)
        point, kept = start, []
        for iteration in range(-N_TUNE, N_KEPT * thin):
            if iteration == 0:
                step.stop_tuning()
            point, _ = step.step(point)
            if iteration >= 0 and (iteration + 1) % thin == 0:
                kept.append(summary(np.hstack([point[x.name] for x in model.value_vars]), X, y))
        ranks.append(np.sum(kept < summary(truth, X, y), axis=0))
    counts = [np.bincount(column, minlength=N_KEPT + 1) for column in np.transpose(ranks)]
    p_values = [chisquare(count).pvalue for count in counts]
    print(np.array(counts), np.round(p_values, 4))
    return min(p_values)


def least_p_value(n_data_sets, thin, **options):
    def simulation(seed, rng):
        truth = rng.normal(PRIOR_MEANS, PRIOR_SD)
        return *simulate(N_POINTS, seed, *np.exp(truth)), truth, with_likelihood

    model = matern_model(*simulate(N_POINTS), prior_sd=PRIOR_SD, backend="numba")
    return uniformity(model, simulation, n_data_sets, thin, **options)


def ard_density(values, X):
    """`values` are the logs of two length scales and of the noise, and two slopes."""
    covariance = matern32(X / np.exp(values[:2]), 1.0) + np.exp(2 * values[2]) * np.eye(len(X))
    return multivariate_normal(X @ values[3:], covariance)


@pytest.mark.parametrize(
    "options", [{}, {"preconditioner": Vecchia(0, 5)}], ids=["cholesky", "pseudofermion"]
)
def test_ranks_are_uniform_with_ard_and_a_linear_mean(options):
    def simulation(seed, rng):
        truth, X = (
            np.append(rng.normal(-1, PRIOR_SD, 3), rng.normal(0, 1, 2)),
            rng.uniform(-1, 1, (N_POINTS, 2)),
        )
        return (
            X,
            ard_density(truth, X).rvs(random_state=rng),
            truth,
            lambda values, X, y: np.append(values, ard_density(values, X).logpdf(y)),
        )

    with pm.Model() as model:
        X, y = map(pm.Data, ("X", "y_data"), simulate(N_POINTS))
        kernel = pm.gp.cov.Matern32(2, pm.LogNormal("ls", -1, PRIOR_SD, shape=2))
        sigma, mean = pm.LogNormal("sigma", -1, PRIOR_SD), X @ pm.Normal("slopes", shape=2)
        GPHyperPrior("y", X, kernel, sigma, mean_func=mean, observed=y)
    assert uniformity(model, simulation, 300, 4, **options) > 0.01 / 6


@pytest.mark.parametrize("proposal", ["guided", "nuts"])
def test_ranks_are_uniform(proposal):
    """This detects a bias of 0.45 posterior sds that all data sets share."""
    assert least_p_value(200, 8, proposal=proposal, preconditioner=Vecchia(0, 3)) > 0.01 / 4


def test_the_same_test_catches_a_pseudofermion_that_is_too_large(monkeypatch):
    original = VecchiaSolver.draw_pseudofermion
    monkeypatch.setattr(VecchiaSolver, "draw_pseudofermion", lambda *args: 1.07 * original(*args))
    assert least_p_value(200, 8, proposal="nuts", preconditioner=Vecchia(0, 3)) < 0.01 / 4


def test_ranks_are_not_uniform_without_the_correction(monkeypatch):
    # The tilt alone would mend most of this surrogate's error.
    monkeypatch.setattr(Tilt, "__call__", lambda self, position: (0.0, np.zeros_like(position)))
    monkeypatch.setattr(guided, "acceptance_probability", lambda delta: 1.0)
    assert least_p_value(60, 2, proposal="guided", preconditioner=Vecchia(0, 0)) < 0.01 / 4
