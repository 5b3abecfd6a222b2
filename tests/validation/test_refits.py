"""No fold informs its own forecast: against exact answers, and against refits by brute force."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import pymc_pseudofermion as pf
from pymc_pseudofermion.bridge.trace_groups import group
from pymc_pseudofermion.validation import cross_validation, weights
from pymc_pseudofermion.validation.refits import without_rows
from tests.support.likelihoods import data, our_model
from tests.support.problems import conditional, matern32, sample, trace_of

QUIET = {"progressbar": False, "random_seed": 0}


class Sites:
    """A field, and a normal effect of each site, so that every posterior is known exactly."""

    def __init__(self, seed, count=10, kind="offsets", spread=3.0, backend="auto"):
        self.rng = rng = np.random.default_rng(seed)
        self.site, X = np.repeat(np.arange(count), 10), rng.uniform(0, 5, (10 * count, 1))
        covariate = rng.standard_normal(len(X)) if kind == "slopes" else 1.0
        self.design = spread * (np.eye(count)[self.site].T * covariate).T
        self.matrix = matern32(X, 1.0) + 0.04 * np.eye(len(X))
        self.whole = self.matrix + self.design @ self.design.T
        self.y = np.linalg.cholesky(self.whole) @ rng.standard_normal(len(X))
        with pm.Model() as self.model:
            mean = pt.dot(self.design, pm.Normal("effects", shape=count))
            options = {"mean_func": mean, "observed": self.y, "backend": backend}
            pf.GPHyperPrior("y", X, pm.gp.cov.Matern32(1, 1.0), 0.2, **options)

    def posterior(self, without=()):
        kept = np.setdiff1d(np.arange(len(self.y)), without)
        gain = np.linalg.solve(self.whole[np.ix_(kept, kept)], self.design[kept]).T
        normal = gain @ self.y[kept], np.eye(len(gain)) - gain @ self.design[kept]
        return group(
            trace_of({"effects": self.rng.multivariate_normal(*normal, (2, 500))}), "posterior"
        )

    def refit_exactly(self, monkeypatch):
        monkeypatch.setattr(
            cross_validation, "refit", lambda _, rv, rows, *__: self.posterior(rows)
        )

    def assert_right(self, found, folds):
        means, variances = np.empty((2, len(self.y)))
        for held in (folds == label for label in set(folds)):
            means[held], variances[held] = conditional(self.whole, self.y, held)
        assert_near(found, means, variances**0.5, stats.norm(means, variances**0.5).logpdf(self.y))


def assert_near(found, means, sds, logs):
    """A forecast that had seen its fold would miss these limits many times over."""
    assert_allclose((found["mean"] - means) / sds, 0, atol=0.35)
    assert_allclose(found["sd"], sds, rtol=0.2)
    assert_allclose(found["log_score"], logs.mean(), atol=0.15)


@pytest.mark.interpreted
@pytest.mark.core
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in range(1, 9))]
)
@pytest.mark.parametrize(
    ("kind", "spread", "backend"),
    [
        ("offsets", 3.0, "auto"),
        ("offsets", 100.0, "auto"),
        ("offsets", 0.1, "auto"),
        ("slopes", 1.0, "auto"),
        ("offsets", 3.0, "numba"),
    ],
)
def test_no_site_informs_its_own_forecast(kind, spread, backend, seed, monkeypatch):
    sites = Sites(seed, 10 if backend == "auto" else 3, kind, spread, backend)
    sites.refit_exactly(monkeypatch)
    found = pf.cross_validate(sites.posterior(), sites.site, model=sites.model, **QUIET)
    sites.assert_right(found, sites.site)
    assert spread < 1 or found["refitted"].all()


@pytest.mark.interpreted
@pytest.mark.core
def test_the_weights_alone_would_flatter_the_sites(monkeypatch):
    sites = Sites(0)
    monkeypatch.setattr(weights.Weights, "has_high_leverage", lambda _: False)
    monkeypatch.setattr(weights.Weights, "leave_an_error", lambda *_, **__: False)
    monkeypatch.setattr(weights, "_FAR", np.inf)
    found = pf.cross_validate(sites.posterior(), sites.site, model=sites.model, **QUIET)
    assert found["rmse"] < 1 and found.attrs["refits"] == 0


@pytest.mark.interpreted
@pytest.mark.core
def test_single_rows_need_no_refit(monkeypatch):
    sites, folds = Sites(0, 4), np.arange(40)
    sites.refit_exactly(monkeypatch)
    found = pf.cross_validate(sites.posterior(), folds, model=sites.model, **QUIET)
    sites.assert_right(found, folds)
    assert found.attrs["refits"] <= 2


@pytest.mark.interpreted
@pytest.mark.core
def test_a_fold_that_cuts_off_a_flat_prior_is_refitted(monkeypatch):
    """The first site has no effect, so the amplitude's draws lie where nothing depends on it."""
    rng, site = np.random.default_rng(0), np.repeat([0, 1, 2], 10)
    X, grid = rng.uniform(0, 5, (30, 1)), np.linspace(-60, 3, 2000)
    matrix, own = matern32(X, 1.0) + 0.04 * np.eye(30), np.diag(site == 0)
    y = np.linalg.cholesky(matrix) @ rng.standard_normal(30)
    with pm.Model() as model:
        sigma = pt.sqrt(0.04 + (site == 0) * pt.exp(2 * pm.Uniform("log_extra", -60, 3)))
        pf.GPHyperPrior("y", X, pm.gp.cov.Matern32(1, 1.0), sigma, observed=y)
    logs = [stats.multivariate_normal(cov=matrix + own * np.exp(2 * x)).logpdf(y) for x in grid]
    idata, refitted = trace_of({"log_extra": rng.choice(grid, (2, 1000), p=softmax(logs))}), []

    def refit(model, rv, rows, posterior, *_):
        refitted.append(rows[0])
        return posterior

    monkeypatch.setattr(cross_validation, "refit", refit)
    pf.cross_validate(idata, site, model=model, **QUIET)
    assert refitted == [0]


@pytest.mark.core
@pytest.mark.parametrize("kind", ["offsets", pytest.param("slopes", marks=pytest.mark.slow)])
def test_the_sampler_refits_the_sites_and_says_so(kind, caplog):
    sites = Sites(1, 3, kind)
    idata = sample(sites.model, 200, 0, determinant="auto")
    sites.assert_right(pf.cross_validate(idata, sites.site, model=sites.model, **QUIET), sites.site)
    assert "3 of the 3 folds" in caplog.text


@pytest.mark.slow
def test_a_length_scale_for_each_site_matches_quadrature():
    rng, site = np.random.default_rng(0), np.repeat([0, 1, 2], 12)
    x = rng.uniform(0, 3, 36)
    y = np.sin(2 * x / np.array([0.6, 1.0, 1.5])[site]) + rng.normal(0, 0.1, 36)
    with pm.Model() as model:
        ls = pm.LogNormal("ls", 0, 0.3, shape=3)
        kernel = pm.gp.cov.WarpedInput(
            2, pm.gp.cov.Matern32(1, 1.0), lambda X: X[:, :1] / ls[X[:, 1].astype(int)][:, None]
        )
        pf.GPHyperPrior("y", np.column_stack([x, site]), kernel, 0.1, observed=y)
    found = pf.cross_validate(
        sample(model, 1000, 0, determinant="auto"), site, model=model, **QUIET
    )
    # Draws from the prior, weighted by the other sites' likelihood.
    draws, (means, sds, logs) = rng.lognormal(0, 0.3, (60_000, 3)), np.empty((3, 36))
    for held in (site == label for label in range(3)):
        parts, rest = [], []
        for draw in draws:
            matrix = matern32((x / draw[site])[:, None], 1.0) + 0.01 * np.eye(36)
            parts.append(conditional(matrix, y, held))
            block = matrix[np.ix_(~held, ~held)]
            rest.append(-np.linalg.slogdet(block)[1] - y[~held] @ np.linalg.solve(block, y[~held]))
        shares, (m, v) = softmax(np.array(rest) / 2), np.swapaxes(parts, 0, 1)
        means[held] = shares @ m
        sds[held] = np.sqrt(shares @ (v + (m - means[held]) ** 2))
        logs[held] = np.log(shares @ stats.norm(m, v**0.5).pdf(y[held]))
    assert found["refitted"].all()
    assert_near(found, means, sds, logs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("case", ["student", "censored"])
@pytest.mark.parametrize("size", [2, 20])
def test_latent_variables_match_a_refit_by_brute_force(case, size):
    X, y = data(case, 60)
    model, folds = our_model(case, X, y), np.arange(60) // size
    idata = sample(model, 2000, 0, determinant="auto")
    found = pf.cross_validate(idata, folds, draws=1000, model=model, **QUIET)
    for held in (folds == label for label in range(3)):
        without = our_model(case, X, np.where(held, np.nan, y))
        idata = sample(without, 1000, 0, determinant="auto")
        brute = pf.predict(idata, X[held], pred_noise=True, draws=None, model=without, **QUIET)
        assert_allclose((found["mean"].values[held] - brute["mean"]) / brute["sd"], 0, atol=0.15)
        assert_allclose(found["sd"].values[held], brute["sd"], rtol=0.1)


@pytest.mark.interpreted
@pytest.mark.lowest
@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("kind", ["plain", "replicates", "latents", "copy"])
def test_the_model_without_rows_is_the_one_built_without_them(kind):
    X, y = data("both", 12)

    def build(missing):
        seen = np.where(np.isin(np.arange(12), missing), np.nan, y)
        with pm.Model(coords={"site": list("abcdefghijkl")}) as model:
            ls, level = pm.LogNormal("ls"), pm.Normal("level", shape=2)
            options = {"observed": seen, "mean_func": lambda points: level[0] * points[:, 0]}
            if kind == "replicates":
                options = {"observed": np.array([seen, -seen]), "mean_func": level[:, None]}
            elif kind == "latents":
                options |= {"nu": pm.Gamma("nu", 2, 0.1), "lower": -0.5, "dims": "site"}
            kernel = pm.gp.cov.Matern32(2, ls)
            pf.GPHyperPrior("y", pm.Data("X", X), kernel, np.linspace(0.2, 0.4, 12), **options)
            pf.GPHyperPrior("other", X, kernel, 0.5, nu=4, observed=y)
            pm.Poisson("count", ls, observed=pm.Data("counts", [1, 2]))
            pm.Potential("penalty", -(level**2).sum())
        return model.copy() if kind == "copy" else model

    model, expected = build([1]), build([1, 0, 5, 6])
    start = {rv.name: np.ones(rv.type.shape) for rv in model.free_RVs}
    shorter = without_rows(model, model["y"], np.array([0, 4, 5]), start)
    rng = np.random.default_rng(0)
    point = {name: rng.normal(0, 0.3, x.shape) for name, x in expected.initial_point().items()}
    ours, theirs = (x.compile_logp(mode="FAST_COMPILE")(point) for x in (shorter, expected))
    assert_allclose(ours, theirs)
