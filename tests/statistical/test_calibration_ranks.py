"""Simulation-based calibration: the truth's rank among posterior draws is uniform."""

import numpy as np
import pymc as pm
import pytest
from scipy.stats import chisquare, multivariate_normal

from pymc_pseudofermion import PseudofermionGibbsHMC, Vecchia
from pymc_pseudofermion.linalg.solvers import VecchiaSolver
from pymc_pseudofermion.sampler.moves import guided
from tests.support.problems import PRIOR_MEANS, matern32, matern_model, simulate

pytestmark = pytest.mark.slow
N_POINTS, N_TUNE, N_KEPT, PRIOR_SD = 30, 20, 9, 0.6


def with_likelihood(logs, X, y):
    """Append the log likelihood, whose rank shows errors that the parameters' ranks miss."""
    ls, eta, sigma = np.exp(logs)
    covariance = matern32(X, ls, eta) + sigma**2 * np.eye(len(y))
    return np.append(logs, multivariate_normal(cov=covariance).logpdf(y))


def least_p_value(n_data_sets, thin, **options):
    model = matern_model(*simulate(N_POINTS), prior_sd=PRIOR_SD, backend="numba")
    step, start, ranks = PseudofermionGibbsHMC(model=model, **options), model.initial_point(), []
    for seed in range(n_data_sets):
        rng = np.random.default_rng([1, seed])
        truth = rng.normal(PRIOR_MEANS, PRIOR_SD)
        X, y = simulate(N_POINTS, seed, *np.exp(truth))
        pm.set_data({"X": X, "y_data": y}, model=model)
        step.setup_chain(rng, N_TUNE, N_KEPT * thin)
        point, kept = start, []
        for iteration in range(-N_TUNE, N_KEPT * thin):
            if iteration == 0:
                step.stop_tuning()
            point, _ = step.step(point)
            if iteration >= 0 and (iteration + 1) % thin == 0:
                kept.append(with_likelihood(np.array(list(point.values())), X, y))
        ranks.append(np.sum(kept < with_likelihood(truth, X, y), axis=0))
    counts = [np.bincount(column, minlength=N_KEPT + 1) for column in np.transpose(ranks)]
    p_values = [chisquare(count).pvalue for count in counts]
    print(np.array(counts), np.round(p_values, 4))
    return min(p_values)


@pytest.mark.parametrize("proposal", ["guided", "nuts"])
def test_ranks_are_uniform(proposal):
    """This detects a bias of 0.45 posterior sds that all data sets share."""
    assert least_p_value(200, 8, proposal=proposal, preconditioner=Vecchia(0, 3)) > 0.01 / 4


def test_the_same_test_catches_a_field_that_is_too_large(monkeypatch):
    original = VecchiaSolver.draw_field
    monkeypatch.setattr(VecchiaSolver, "draw_field", lambda *args: 1.05 * original(*args))
    assert least_p_value(200, 8, proposal="nuts", preconditioner=Vecchia(0, 3)) < 0.01 / 4


def test_ranks_are_not_uniform_without_the_correction(monkeypatch):
    monkeypatch.setattr(guided, "acceptance_probability", lambda delta: 1.0)
    assert least_p_value(60, 2, proposal="guided", preconditioner=Vecchia(0, 0)) < 0.01 / 4
