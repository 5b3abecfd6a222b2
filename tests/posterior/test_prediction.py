"""Predictions, joint draws and leave-one-out densities at N = 600, against dense NumPy."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.polynomial.chebyshev import chebval2d
from numpy.testing import assert_allclose
from scipy.stats import norm

from pymc_pseudofermion import (
    ChebyshevScale,
    GPHyperPrior,
    compute_loo_log_likelihood,
    predict,
    sample_conditional,
)
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from pymc_pseudofermion.linalg.solvers import Accuracy, Solving
from pymc_pseudofermion.posterior.cells import Cells, Neighbourhood
from pymc_pseudofermion.posterior.local_forms import LocalForms
from pymc_pseudofermion.posterior.matrix import Matrix
from pymc_pseudofermion.posterior.queries import NewPoints
from tests.support.backends import plan_of
from tests.support.problems import matern32, matern_problem, simulate, trace_of
from tests.support.statistics import (
    assert_normal,
)

pytestmark = [pytest.mark.core, pytest.mark.interpreted]


DRAWS = {"ls": np.array([[0.3, 0.45], [0.35, 0.3]]), "sigma": np.array([[0.1, 0.3], [0.05, 0.1]])}
COEFFICIENTS, B = np.array([[0.1, -0.3], [0.4, 0.2]]), np.array([[1.0, 0.6], [0.6, 2.0]])
QUIET = {"progressbar": False}


def amplitude(X):
    return np.exp(chebval2d(*(X.T / 50), COEFFICIENTS * 10))


# Each kernel for the model, and the same in NumPy.
KERNELS = {
    "stationary": (
        lambda ls: 1.69 * pm.gp.cov.Matern32(2, ls),
        lambda X, Z, ls: matern32(X, ls, 1.3, Z),
    ),
    "non-stationary": (
        lambda ls: ChebyshevScale(2, pm.gp.cov.Matern32(2, ls), COEFFICIENTS * 10, (-50, 50)),
        lambda X, Z, ls: np.outer(amplitude(X), amplitude(Z)) * matern32(X, ls, Z=Z),
    ),
    "two outputs": (
        lambda ls: (
            pm.gp.cov.Matern32(3, ls, active_dims=[0, 1])
            * pm.gp.cov.Coregion(3, B=B, active_dims=[2])
        ),
        lambda X, Z, ls: (
            B[X[:, 2].astype(int)][:, Z[:, 2].astype(int)] * matern32(X[:, :2], ls, Z=Z[:, :2])
        ),
    ),
}


@dataclass
class Case:
    model: Any
    X: np.ndarray
    y: np.ndarray
    new: np.ndarray
    kernel: Any

    def matrix(self, ls, sigma):
        return self.kernel(self.X, self.X, ls) + sigma**2 * np.eye(len(self.X))

    def conditional(self, ls, sigma):
        cross = self.kernel(self.new, self.X, ls)
        weights = np.linalg.solve(self.matrix(ls, sigma), cross.T).T
        mean = 2 + self.new[:, 0] + weights @ (self.y - 2 - self.X[:, 0])
        return mean, self.kernel(self.new, self.new, ls) - weights @ cross.T

    def expected(self):
        pairs = zip(DRAWS["ls"].flat, DRAWS["sigma"].flat, strict=True)
        means, covariances = zip(*(self.conditional(*pair) for pair in pairs), strict=True)
        var_gp, var_hyper = np.mean(covariances, axis=0).diagonal(), np.var(means, axis=0)
        sd = np.sqrt(var_gp + var_hyper)
        return {"mean": np.mean(means, axis=0), "sd": sd, "var_gp": var_gp, "var_hyper": var_hyper}

    def left_out(self, ls, sigma):
        inverse = np.linalg.inv(self.matrix(ls, sigma))
        miss = inverse @ (self.y - 2 - self.X[:, 0]) / inverse.diagonal()
        return norm.logpdf(miss, scale=inverse.diagonal() ** -0.5)

    def refitted(self, ls, sigma, i):
        matrix, others = self.matrix(ls, sigma), np.arange(len(self.y)) != i
        weights = np.linalg.solve(matrix[others][:, others], matrix[others, i])
        residual, variance = self.y - 2 - self.X[:, 0], matrix[i, i] - weights @ matrix[others, i]
        return norm.logpdf(residual[i], weights @ residual[others], np.sqrt(variance))


@cache
def case(name, backend="auto"):
    (X, y), rng = simulate(600, sigma=0.1), np.random.default_rng(1)
    new = np.concatenate([X[:4], rng.uniform(-1.2, 1.2, (14, 2)), [[8.0, 8.0], [-45.0, 3.0]]])
    if name == "two outputs":
        X, new = (np.column_stack([x, np.arange(len(x)) % 2]) for x in (X, new))
    with pm.Model() as model:
        kernel, sigma = KERNELS[name][0](pm.LogNormal("ls")), pm.LogNormal("sigma")
        options = {"mean_func": lambda X: 2 + X[:, 0], "backend": backend}
        GPHyperPrior("y", X, kernel, sigma, observed=y, **options)
    return Case(model, X, y, new, KERNELS[name][1])


# "auto" stores so small a matrix, and "numba" takes the path of large problems.
every_case = pytest.mark.parametrize(
    ("name", "backend"), [(name, backend) for name in KERNELS for backend in ("auto", "numba")]
)


@every_case
def test_means_and_sds(name, backend):
    gp = case(name, backend)
    result = predict(trace_of(DRAWS), gp.new, model=gp.model, **QUIET)
    assert set(result.data_vars) == set(gp.expected())
    for field, expected in gp.expected().items():
        assert_allclose(result[field], expected, rtol=1e-5, atol=1e-5 * (field == "mean") + 1e-7)
    assert_allclose(result["x1"], gp.new[:, 1])


def test_every_backend_predicts(backend_name):
    gp = case("stationary", backend_name)
    result = predict(trace_of(DRAWS), gp.new, pred_noise=True, model=gp.model, **QUIET)
    expected = gp.expected()
    assert_allclose(result["mean"], expected["mean"], atol=1e-5)
    assert_allclose(result["var_gp"], expected["var_gp"] + np.mean(DRAWS["sigma"] ** 2), rtol=1e-6)


@pytest.mark.parametrize("method", ["exact", "stochastic"])
def test_a_point_gets_the_same_answer_in_any_company(method):
    gp = case("stationary", "numba")
    options = {"method": method, "draws": 1, "random_seed": 1, "model": gp.model, **QUIET}
    together = predict(trace_of(DRAWS), gp.new, **options)
    for index in (0, 7, 19):
        alone = predict(trace_of(DRAWS), gp.new[[index]], **options)
        assert_allclose(alone["sd"], together["sd"][index], rtol=1e-7)


@pytest.mark.parametrize("name", KERNELS)
def test_the_stochastic_method_is_within_its_stated_error(name):
    gp = case(name)
    options = {"method": "stochastic", "random_seed": 1, "model": gp.model, **QUIET}
    result, expected = predict(trace_of(DRAWS), gp.new, **options), gp.expected()
    assert_allclose(result["mean"], expected["mean"], atol=1e-4)
    assert np.all(np.abs(result["sd"] - expected["sd"]) <= 5 * result["sd_error"] + 1e-7)
    assert np.all(result["sd_error"] < 0.005 * result["sd"])


def local_sds(X, noise, new, ls, limits, probes):
    """Return the estimates of sds from two smooth vectors, their errors, and the true sds."""
    n, noises = len(X), np.append(noise, np.ones(len(new)))
    formula, covariance, matrix = matern_problem(np.vstack([X, new]), noises, ls)
    whole, old = Matrix(formula, covariance), covariance.at(np.arange(n))
    pattern = KernelOrdering(formula, old).all_purpose_pattern()
    system = plan_of("numba", formula, old).system(old, pattern)
    queries = NewPoints(system, whole.at(n + np.arange(len(new))))
    normals = np.random.default_rng(1).standard_normal((probes, n))
    cells = Cells.around(queries, Matrix(formula, old), limits)
    known, rest = LocalForms(system, Solving(Accuracy()), normals, n_smooth=2)(queries, cells)
    sds, cross = np.sqrt(1.69 - known - rest / probes), matrix[:n, n:]
    true = np.sqrt(1.69 - (cross * np.linalg.solve(matrix[:n, :n], cross)).sum(axis=0))
    return sds, rest / probes * (2 / probes) ** 0.5 / (2 * sds), true


def test_sds_are_precise_where_noise_drowns_the_neighbours():
    rng, typical_errors = np.random.default_rng(0), []
    # The sparse half gets smaller groups, and the noise differs inside each.
    X = np.outer(np.r_[rng.uniform(0, 0.1, 2500), rng.uniform(0.1, 1, 503)], [1, 0])
    new, noise = np.outer(rng.uniform(0, 0.2, 60), [1, 0]), 1.69 * rng.uniform(1, 3, len(X)) ** 2
    for limits in (Neighbourhood(), Neighbourhood(largest_group=1)):
        sds, errors, true = local_sds(X, noise, new, 0.02, limits, 32)
        assert np.all(np.abs(sds - true) <= 5 * errors + 1e-7)
        typical_errors.append(np.median(np.abs(sds / true - 1)))
    assert typical_errors[0] < 0.001 < typical_errors[1]


def test_the_stochastic_method_is_unbiased_even_with_poor_local_solutions():
    X, new = np.split(np.random.default_rng(0).uniform(-1, 1, (330, 2)), [300])
    poor = Neighbourhood(cell=2, nearest=((1, 1),))
    sds, errors, true = local_sds(X, np.full(300, 0.1), new, 0.3, poor, 150)
    assert np.median(errors / sds) > 0.005
    scores = (sds - true) / errors
    assert np.abs(scores).max() < 4 and 0.4 < scores.std() < 1.7


@every_case
def test_joint_draws(name, backend):
    gp, (count, detects) = case(name, backend), (2000, 0.13) if backend == "auto" else (300, 0.34)
    trace = trace_of({"ls": np.full((2, count // 2), 0.3), "sigma": np.full((2, count // 2), 0.1)})
    draws = sample_conditional(trace, gp.new, draws=None, random_seed=1, model=gp.model, **QUIET)
    assert draws.dims == ("chain", "draw", "point") and draws.shape == (2, count // 2, 20)
    assert_normal(draws.values.reshape(count, -1), *gp.conditional(0.3, 0.1), detects=detects)


def test_the_check_of_joint_draws_fails_without_their_correlations():
    mean, covariance = case("stationary").conditional(0.3, 0.1)
    draws = np.random.default_rng(0).normal(mean, np.sqrt(covariance.diagonal()), (2000, 20))
    with pytest.raises(AssertionError):
        assert_normal(draws, mean, covariance, detects=0.13)


@every_case
def test_leave_one_out(name, backend):
    gp, trace = case(name, backend), trace_of(DRAWS)
    compute_loo_log_likelihood(trace, draws=2, model=gp.model, **QUIET)
    result = trace.log_likelihood["y"]
    assert result.shape == (2, 1, 600) and result["draw"].values.tolist() == [1]
    assert_allclose(result[0, 0], gp.left_out(0.45, 0.3), atol=1e-4)
    refits = [gp.refitted(0.3, 0.1, i) for i in range(0, 600, 60)]
    assert_allclose(result[1, 0, ::60], refits, atol=1e-4)


def test_stochastic_leave_one_out_is_within_its_stated_error():
    gp, trace = case("stationary"), trace_of({"ls": np.full((1, 1), 0.3), "sigma": np.ones((1, 1))})
    compute_loo_log_likelihood(trace, method="stochastic", random_seed=1, model=gp.model, **QUIET)
    result = trace.log_likelihood["y"]
    errors = result.values[0, 0] - gp.left_out(0.3, 1.0)
    assert abs(errors.sum()) < 5 * result.attrs["total_error"] + 1e-4 < 0.1
    assert np.abs(errors).max() < 5 * result.attrs["largest_error"] + 1e-5


def test_arviz_compares_two_kernels():
    (X, y), traces = simulate(50, sigma=0.1), {}
    for name, scale in {"right": 0.4, "too short": 0.1}.items():
        with pm.Model(coords={"site": np.arange(50) + 100}):
            kernel = pm.gp.cov.Matern32(2, pm.LogNormal("ls", np.log(scale), 0.02))
            GPHyperPrior("y", X, kernel, 0.1, observed=y, dims="site")
            draws = np.random.default_rng(0).lognormal(np.log(scale), 0.02, (2, 100))
            traces[name] = compute_loo_log_likelihood(trace_of({"ls": draws}), **QUIET)
    assert traces["right"].log_likelihood["y"]["site"][0] == 100
    assert az.compare(traces).index.tolist() == ["right", "too short"]


@pytest.mark.parametrize("method", ["exact", "stochastic"])
def test_the_size_of_the_blocks_changes_nothing(monkeypatch, method):
    gp, new = case("stationary"), np.random.default_rng(2).uniform(-1, 1, (100, 2))
    options = {"method": method, "draws": 1, "random_seed": 1, "model": gp.model, **QUIET}
    whole = predict(trace_of(DRAWS), new, **options)
    monkeypatch.setattr("pymc_pseudofermion.posterior.forms._BLOCK_ENTRIES", 1)
    monkeypatch.setattr("pymc_pseudofermion.posterior.local_forms._QUERIES_AT_ONCE", 7)
    assert_allclose(predict(trace_of(DRAWS), new, **options)["sd"], whole["sd"], rtol=1e-9)
