"""The judge's own parts are right, and the default sampler passes it."""

import numpy as np
import pytest
from scipy import stats

from tests.judge import gibbs, importance, quadrature
from tests.judge.cases import Prior, split_entry
from tests.judge.dense import Likelihood, correlation, gaps_of
from tests.judge.families import case
from tests.judge.ingredients import curve, height, inputs, length, period, usual_priors
from tests.judge.known import KNOWN, known
from tests.judge.marginals import LEVELS, Marginal, UnverifiedReference, shares_below
from tests.judge.references import reference
from tests.judge.verdict import SUSPICIOUS, compare, judge, threshold


def small_curve(priors, **options):
    rng = np.random.default_rng(0)
    x = inputs(rng, 25)
    y = np.sin(x) + 0.3 * rng.standard_normal(25)
    return curve("a wave", x, y.clip(options.get("lower")), "Matern32", priors, **options)


@pytest.fixture(scope="module")
def wave():
    made = small_curve(usual_priors())
    return made, reference(made), quadrature.draws(made, np.random.default_rng(1))


def chains(pool, rng, length=4_000):
    return {name: rng.choice(values, (2, length)) for name, values in pool.items()}


def test_exact_draws_pass(wave):
    _, exact, pool = wave
    rng = np.random.default_rng(0)
    chances = [compare(chains(pool, rng, 1_000), exact).p for _ in range(20)]
    assert min(chances) > threshold(exact)
    assert np.median(chances) > SUSPICIOUS


@pytest.mark.parametrize("kept", [0, 0.05])
def test_draws_without_a_tail_are_condemned(wave, kept):
    _, exact, pool = wave
    rng, sigma = np.random.default_rng(0), pool["sigma"]
    sigma = sigma[(sigma > exact["sigma"].quantiles[0]) | (rng.random(len(sigma)) < kept)]
    worst = compare(chains(pool | {"sigma": sigma}, rng), exact)
    assert worst.p < threshold(exact)
    assert (worst.parameter, worst.level) == ("sigma", 0.01)


@pytest.mark.parametrize("stay", [1, 200])
def test_draws_without_a_middle_mode_are_condemned_however_slow(stay):
    rng = np.random.default_rng(0)
    modes = rng.choice([-10, 0, 10], 10**6, p=[0.15, 0.3, 0.55])
    pool = modes + rng.standard_normal(10**6)
    exact = {"b": Marginal(np.quantile(pool, LEVELS), np.full(7, 1e-3))}
    draws = rng.choice(pool[modes != 0], (2, 4_000 // stay)).repeat(stay, axis=1)
    assert compare({"b": draws}, exact).p < threshold(exact)


def test_an_exception_is_wrong(wave):
    made, exact, _ = wave
    assert judge(made, exact, determinant="no such route")["verdict"] == "wrong"


def assert_agree(pool, marginals):
    for name, draws in pool.items():
        quantiles, errors = marginals[name]
        assert (np.abs(shares_below(draws, quantiles) - LEVELS) < 4 * errors + 5e-4).all(), name


def test_quadrature_agrees_with_importance_sampling(wave):
    made, _, pool = wave
    assert_agree(pool, importance.marginals(made, np.random.default_rng(0)))


@pytest.mark.parametrize(("kind", "shape"), [("Periodic", 0.6), ("Cosine", None)])
def test_the_fourier_series_agrees_with_dense_algebra(kind, shape):
    rng = np.random.default_rng(0)
    x = inputs(rng, 30)
    y = np.sin(2 * np.pi * x / 3) + 0.5 * rng.standard_normal(30)
    priors = {"period": period(3.0, 0.1, 10), "eta": height(2.0), "sigma": height(1.0)}
    made = curve("three periods", x, y, kind, priors, shape)
    assert_agree(quadrature.draws(made, rng), importance.marginals(made, rng))


def test_a_posterior_beyond_the_grid_has_no_reference():
    with pytest.raises(UnverifiedReference):
        reference(
            small_curve(
                usual_priors()
                | {"ls": length(1e-2, 0.01), "eta": height(1e-3), "sigma": height(1e-3)}
            )
        )


def test_the_kalman_filter_agrees_with_dense_algebra():
    (site,), rng = small_curve(usual_priors()).sites, np.random.default_rng(0)
    steps, noise = np.diff(site.X[:, 0], prepend=0), rng.uniform(0.01, 1, 25)
    matrix = 1.5**2 * correlation(site.terms[0], gaps_of(site.X), {"ls": 2.0}) + np.diag(noise)
    found = gibbs.kalman(steps, site.y, noise, 2.0, 1.5, np.empty((25, 3)))
    exact = stats.multivariate_normal(cov=matrix).logpdf(site.y) + 12.5 * np.log(2 * np.pi)
    assert found == pytest.approx(exact)

    errors = [gibbs.draw_errors(steps, site.y, noise, 2.0, 1.5, rng) for _ in range(20_000)]
    gain = noise[:, None] * np.linalg.inv(matrix)
    factor = np.linalg.cholesky(np.diag(noise) - gain * noise)
    white = np.linalg.solve(factor, (errors - gain @ site.y).T)
    np.testing.assert_allclose(white @ white.T / 20_000, np.eye(25), atol=0.05)


def test_gibbs_agrees_with_weighted_draws_from_the_prior():
    rng, x, count = np.random.default_rng(0), np.linspace(0, 3, 6), 200_000
    y = np.sin(x) + np.array([0, 0.1, 2, 0, -0.1, 0])
    priors = {"ls": length(2.0, 0.5), "eta": height(1.0, "LogNormal", 0.5)}
    priors |= {"sigma": height(0.05, "LogNormal", 2.0), "nu": Prior("LogNormal", 0.7, 1.0)}
    pool = {name: p.value(p.at_score(rng.standard_normal(count))) for name, p in priors.items()}
    ls, eta, sigma, nu = (pool[name][:, None, None] for name in gibbs.NAMES)
    r = np.sqrt(3) * np.abs(x[:, None] - x) / ls
    noise = sigma**2 * nu / rng.chisquare(nu, (count, 1, 6)).clip(1e-100)
    factors = np.linalg.cholesky(eta**2 * (1 + r) * np.exp(-r) + noise * np.eye(6))
    white = np.linalg.solve(factors, y)
    weights = np.exp(-0.5 * (white**2).sum(1)) / factors.diagonal(0, 1, 2).prod(1)
    weights /= weights.sum()

    found = gibbs.marginals(curve("an outlier", x, y, "Matern32", priors, nu="nu"), rng)
    for name, (quantiles, errors) in found.items():
        misses = (pool[name][:, None] < quantiles) - LEVELS
        assert (np.abs(weights @ misses) < 4 * np.sqrt(errors**2 + weights**2 @ misses**2)).all()


def test_the_censored_likelihood_agrees_with_scipy():
    (site,) = small_curve(usual_priors(), lower=-0.4).sites
    values, low = {"ls": 2.0, "eta": 1.0, "sigma": 0.3}, site.y <= -0.4
    matrix = correlation(site.terms[0], gaps_of(site.X), values) + 0.09 * np.eye(25)
    seen, across = matrix[~low][:, ~low], matrix[low][:, ~low]
    gain = across @ np.linalg.inv(seen)
    hidden = stats.multivariate_normal(gain @ site.y[~low], matrix[low][:, low] - gain @ across.T)
    exact = stats.multivariate_normal(cov=seen).logpdf(site.y[~low]) + hidden.logcdf(site.y[low])
    estimates = Likelihood(site, np.random.default_rng(0))([values] * 2_000)
    found = np.log(np.exp(estimates).mean()) - (~low).sum() / 2 * np.log(2 * np.pi)
    assert found == pytest.approx(exact, abs=0.02)


@pytest.mark.interpreted
@pytest.mark.parametrize("index", range(11, 20))
def test_the_model_and_the_reference_describe_one_posterior(index):
    """Their log densities differ by a constant, whatever the units. No latent values."""
    made, rng = case(index), np.random.default_rng(0)
    model = made.model()
    log_density, gaps = model.compile_logp(mode="FAST_COMPILE"), []
    for _ in range(3):
        free = {name: p.at_score(rng.normal(0, 0.1)) for name, p in made.priors.items()}
        values = {name: made.priors[name].value(x) for name, x in free.items()}
        own = sum(made.priors[name].log_density(x) for name, x in free.items())
        own += sum(Likelihood(site, rng)([values])[0] for site in made.sites)
        point = {}
        for name, prior in made.priors.items():
            variable, entry = split_entry(name)
            x = (
                free[name]
                if prior.kind == "Uniform"
                else prior.free(values[name] * made.unit(name))
            )
            key = model.rvs_to_values[model[variable]].name
            point[key] = x if entry is None else [*point.get(key, []), x]
        gaps.append(log_density(point) - own)
    assert np.ptp(gaps) < 1e-4


def assert_right(made):
    report = judge(made, reference(made))
    assert report["verdict"] == "right", (made.description, report)


@pytest.mark.parametrize("index", [5, 7, 16, 18])
def test_small_cases(index):
    assert_right(case(index))


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_known_cases(name):
    assert_right(known(name))


@pytest.mark.slow
@pytest.mark.parametrize("index", range(300))
def test_generated_cases(index):
    assert_right(case(index))
