"""Student-t noise, censored values and replicates, against samplers that share none of our code."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_pseudofermion import PseudofermionGibbsHMC, Vecchia
from pymc_pseudofermion.likelihoods import censored, moves, student
from pymc_pseudofermion.model.step import parts_of
from tests.support.likelihoods import (
    CASES,
    LOWER,
    PRIORS,
    UPPER,
    by_importance,
    data,
    latent_model,
    names_of,
    our_model,
)
from tests.support.problems import matern32, matern_model, quadrature, sample, simulate
from tests.support.statistics import assert_caught, assert_matches, monte_carlo_errors

# So poor a factor leaves much for the accept steps to correct.
ROUTES = {"cholesky": {"determinant": "exact"}, "pseudofermion": {"preconditioner": Vecchia(0, 2)}}
FEW, MORE = 10, 40
slow = pytest.mark.slow


@pytest.mark.core
@pytest.mark.parametrize(("case", "draws"), [("student", 4000), ("censored", 1800)])
def test_the_default_proposal_matches_importance_sampling(case, draws):
    idata = sample(our_model(case, *data(case, FEW)), draws, 0, 1, **ROUTES["cholesky"])
    assert_matches(idata, by_importance(case, FEW), detects=0.3)
    assert not idata.sample_stats["failed_solves"].any()


@pytest.mark.core
def test_both_together_with_a_random_nu_and_a_poor_factor(emulating):
    (X, y), excess = data("both", FEW), np.arange(1.0, 5.0)
    model = our_model("both", X, y)
    step = PseudofermionGibbsHMC(model=model, **ROUTES["pseudofermion"])
    # The compiled graph is not the interpreted one, and must give each excess its own row too.
    compiled, point = parts_of(step).compiled, model.initial_point()
    point["y_excess_log__"] = np.log(excess)
    [inputs] = compiled.density(model, point).values(compiled.place(point).position)[1]
    assert_allclose(np.abs(inputs.residual - y)[np.isin(y, (LOWER, UPPER))], excess)
    idata = sample(model, 1000, 0, 1, step=step)
    assert_matches(idata, by_importance("both", FEW, 30_000), detects=0.8)


@slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("case", CASES)
def test_a_few_points_match_importance_sampling(case, route, emulating):
    idata = sample(our_model(case, *data(case, FEW)), 3000, 0, **ROUTES[route])
    assert_matches(idata, by_importance(case, FEW), detects=0.3)


@cache
def by_nuts(case):
    settings = {"chains": 2, "cores": 1, "target_accept": 0.9, "random_seed": 1}
    idata = pm.sample(
        2000, model=latent_model(case, *data(case, MORE)), progressbar=False, **settings
    )
    logs = {name: np.log(idata.posterior[name].values) for name in names_of(case)}
    return {name: (x.mean(), x.std(), *monte_carlo_errors(x)) for name, x in logs.items()}


@slow
@pytest.mark.parametrize("case", CASES)
def test_both_routes_match_nuts_on_a_latent_gp(case):
    for options in (*ROUTES.values(), {"proposal": "nuts"}):
        draws = 4000 if options is ROUTES["pseudofermion"] else 2500
        idata = sample(our_model(case, *data(case, MORE)), draws, **options)
        assert_matches(idata, by_nuts(case), detects=0.35)


def shrunk(draw_noise):
    def draw(*args):
        right = draw_noise(*args)
        return right._replace(values=0.85 * right.values)

    return draw


def widened(overrelax):
    return lambda precision, slope, *rest: overrelax(precision / 3, slope / 3, *rest)


@slow
@pytest.mark.parametrize(
    ("case", "module", "name", "breaking"),
    [
        ("student", moves, "draw_noise", shrunk),
        ("random nu", student, "gammaln", lambda right: lambda x: right(x) + 0.02 * x),
        ("censored", censored, "ndtri_exp", lambda right: lambda x: 1.5 * right(x)),
        ("censored", censored, "_overrelax", widened),
    ],
)
def test_the_comparison_catches_a_broken_move(case, module, name, breaking, monkeypatch):
    # Censored values alone would rarely be moved given the noise.
    monkeypatch.setattr(moves, "_NOISE_SHARE", float(name != "_overrelax"))
    monkeypatch.setattr(module, name, breaking(getattr(module, name)))
    idata = sample(our_model(case, *data(case, FEW)), 3000, 0, **ROUTES["cholesky"])
    assert_caught(idata, by_importance(case, FEW))


def simulated(case, rng, n):
    """Draw the logarithms of the hyperparameters, X and y from the model."""
    truth = np.array([rng.normal(*PRIORS[name]) for name in names_of(case)])
    (ls, eta, sigma, *nu), X = np.exp(truth), rng.uniform(-1, 1, (n, 2))
    nu = nu[0] if nu else CASES[case][0]
    noise = rng.standard_normal(n) if nu is None else rng.standard_t(nu, n)
    y = rng.multivariate_normal(np.zeros(n), matern32(X, ls, eta)) + sigma * noise
    return truth, X, y.clip(LOWER, UPPER) if CASES[case][1] else y


@slow
@pytest.mark.parametrize(
    ("case", "route"),
    [("random nu", "pseudofermion"), ("censored", "cholesky"), ("both", "cholesky")],
)
def test_ranks_are_uniform(case, route):
    """Data sets that are all censored are left out, which depends on y alone and is fair."""
    ranks = []
    for seed in range(100):
        truth, X, y = simulated(case, rng := np.random.default_rng([2, seed]), 20)
        if np.isin(y, (LOWER, UPPER)).all():
            continue
        model = our_model(case, X, y)
        step = PseudofermionGibbsHMC(model=model, thin=12, **ROUTES[route])
        step.setup_chain(rng, 0, 4)
        step.stop_tuning()
        point, kept = model.initial_point(), []
        for _ in range(4):
            point, _ = step.step(point)
            kept.append([point[f"{name}_log__"] for name in names_of(case)])
        ranks.append(np.sum(kept < truth, axis=0))
    counts = [np.bincount(column, minlength=5) for column in np.transpose(ranks)]
    print(np.array(counts))
    assert min(stats.chisquare(count).pvalue for count in counts) > 0.01 / len(counts)


@cache
def replicates():
    X, _ = simulate(30)
    noisy = matern32(X, 0.4) + 0.09 * np.eye(len(X))
    y = np.random.default_rng(1).multivariate_normal(np.zeros(len(X)), noisy, 4)
    return X, y, quadrature(X, y)


@pytest.mark.parametrize(
    ("options", "draws", "detects"),
    [
        pytest.param({"preconditioner": Vecchia(4, 4)}, 300, 0.45, marks=pytest.mark.core),
        pytest.param({"preconditioner": Vecchia(4, 4)}, 2500, 0.15, marks=slow),
        pytest.param({"determinant": "exact"}, 2500, 0.15, marks=slow),
        pytest.param({"proposal": "nuts"}, 1500, 0.25, marks=slow),
    ],
)
def test_replicates_match_quadrature(options, draws, detects):
    X, y, reference = replicates()
    assert_matches(sample(matern_model(X, y), draws, **options), reference, detects=detects)
