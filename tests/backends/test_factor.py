import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_pseudofermion import SolveError
from pymc_pseudofermion.backends.simd.factor import VecchiaFactor
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from pymc_pseudofermion.linalg.operators import Device
from pymc_pseudofermion.systems import KernelValues
from tests.support.problems import matern_problem, translated

pytestmark = pytest.mark.core


def problem(n, k, m):
    rng = np.random.default_rng(n)
    X = rng.random((n, 2))
    X[: n // 4] = X[n - n // 4 :]
    formula, covariance, matrix = matern_problem(X, rng.uniform(0.02, 0.2, n))
    pattern = KernelOrdering(formula, covariance).pattern(k, m)
    return rng, formula, covariance, matrix, pattern


def implied_precision(matrix, noise, pattern):
    """Build the approximation one row at a time, from its definition."""
    landmarks = pattern.landmarks
    cross = (matrix - np.diag(noise))[:, landmarks]
    inner = cross[landmarks] + 1e-9 * np.diag(matrix.diagonal()[landmarks])
    low_rank = cross @ np.linalg.solve(inner, cross.T)
    precision = np.zeros(matrix.shape)
    for row in pattern.sets:
        members = [j for j in row[:-1] if j != row[-1]] + [row[-1]]
        block = np.ix_(members, members)
        last = np.linalg.inv((matrix - low_rank)[block])[-1]
        precision[block] += np.outer(last, last) / last[-1]
    return np.linalg.inv(np.linalg.inv(precision) + low_rank)


SIZES = {"n": st.integers(1, 150), "k": st.integers(0, 90), "m": st.integers(0, 20)}


@given(**SIZES)
def test_factor_matches_its_definition(n, k, m):
    rng, formula, covariance, matrix, pattern = problem(n, k, m)
    factor, residual = VecchiaFactor(formula, covariance, pattern), rng.standard_normal(n)
    precision, whitener = implied_precision(matrix, covariance.noise, pattern), factor.on(Device())
    g = whitener.forward(np.eye(n)).T
    assert_allclose(whitener.transposed(np.eye(n)), g, atol=1e-10)
    assert_allclose(g.T @ g, precision, atol=1e-5)
    assert_allclose(factor.log_det, np.linalg.slogdet(g)[1], atol=1e-9)
    expected = 0.5 * residual @ precision @ residual - factor.log_det
    assert_allclose(factor.action(residual), expected, rtol=1e-6)


def check_gradient(n, k, m):
    rng, formula, covariance, _, pattern = problem(n, k, m)
    inputs = [*covariance, rng.standard_normal(n)]
    slopes, by_residual = VecchiaFactor(formula, covariance, pattern).action_gradient(inputs[3])
    for index, gradient in enumerate([*slopes, by_residual]):
        step, values = 1e-6 * rng.standard_normal(gradient.shape), []
        if index == 0:
            # Parting two equal landmarks would change the rank, which is not smooth at this scale.
            step[:, : n // 4] = step[:, n - n // 4 :]
        for sign in (1, -1):
            moved = [x + sign * step if i == index else x for i, x in enumerate(inputs)]
            values.append(
                VecchiaFactor(formula, KernelValues(*moved[:3]), pattern).action(moved[3])
            )
        assert_allclose(np.sum(gradient * step), (values[0] - values[1]) / 2, 1e-4, 1e-10)


@given(**SIZES)
def test_gradient_matches_finite_differences(n, k, m):
    check_gradient(n, k, m)


def test_gradient_when_the_rows_are_split_over_threads():
    check_gradient(1501, 40, 10)


@pytest.mark.parametrize("ls", [0.05, 0.5, 50.0])
@pytest.mark.parametrize("sizes", [(0, 63), (32, 9), (512, 31)])
def test_a_smooth_kernel_on_repeated_points_with_tiny_noise_still_factors(sizes, ls):
    X = np.repeat(np.random.default_rng(0).random((400, 2)), 3, axis=0)
    formula, features, scalars = translated(pm.gp.cov.ExpQuad(2, ls), X)
    covariance = KernelValues(features, scalars, np.full(len(X), 1e-20))
    factor = VecchiaFactor(formula, covariance, KernelOrdering(formula, covariance).pattern(*sizes))
    assert np.isfinite(factor.action(np.ones(len(X))))


@pytest.mark.parametrize("k", [0, 8])
def test_a_negative_pivot_is_an_error(k):
    _, formula, covariance, _, pattern = problem(50, k, 5)
    with pytest.raises(SolveError, match="not positive definite"):
        VecchiaFactor(formula, covariance._replace(scalars=-covariance.scalars), pattern)


def test_landmarks_follow_the_data_and_are_distinct():
    rng = np.random.default_rng(0)
    clusters = rng.random((5, 2)).repeat(60, axis=0) + 1e-3 * rng.standard_normal((300, 2))
    X = np.concatenate([clusters, rng.random((200, 2))])
    formula, covariance, _ = matern_problem(X, 1.0, ls=0.02)
    ordering = KernelOrdering(formula, covariance)
    assert sorted(ordering.landmarks(5) // 60) == [0, 1, 2, 3, 4]
    assert sorted(ordering.landmarks(500)) == list(range(500))
