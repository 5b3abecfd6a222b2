"""The contract that every backend meets."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymc_pseudofermion.backends import check_backend
from tests.support.problems import matern32, matern_problem, random_problem, translated


def multiply(operator, block):
    return operator.device.get(operator.product(operator.device.put(block)))


@given(n=st.integers(1, 600), columns=st.sampled_from([1, 2, 3, 5, 17]))
def test_product(backend_name, n, columns):
    rng, _, formula, covariance, matrix = random_problem(n)
    operator = check_backend(backend_name).operator(formula, covariance)
    for block in rng.standard_normal((2, columns, n)):
        assert_allclose(multiply(operator, block), block @ matrix, atol=1e-11)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (13, 700), (1030, 9)])
def test_cross_product_has_no_noise(backend_name, n, m):
    rng, X, formula, covariance, _ = random_problem(n)
    both = np.concatenate([X, X[:1], rng.uniform(-1, 1, (m - 1, 2))])
    features = matern_problem(both[:n], 1.0)[1].features
    assert_array_equal(features, covariance.features)
    new = translated(pm.gp.cov.Matern32(2, np.float64(0.3)), both)[1][:, n:]
    operator = check_backend(backend_name).operator(formula, covariance)
    block = rng.standard_normal((2, n))
    result = operator.device.get(operator.cross_product(new, operator.device.put(block)))
    assert_allclose(result, block @ matern32(X, 0.3, 1.3, both[n:]), atol=1e-11)


@pytest.mark.parametrize(("n", "columns"), [(1, 1), (37, 2), (801, 3)])
def test_quadratic_form_matches_finite_differences(backend_name, n, columns):
    rng, _, formula, covariance, _ = random_problem(n)
    block, weights = rng.standard_normal((columns, n)), rng.standard_normal(columns)

    def form(features, scalars, noise):
        matrix = scalars[0] * matern32(features.T, np.sqrt(3)) + np.diag(noise)
        return weights @ np.einsum("ci,ij,cj->c", block, matrix, block, optimize=True)

    strided = covariance._replace(features=np.asfortranarray(covariance.features))
    operator = check_backend(backend_name).operator(formula, strided)
    value, gradient = operator.quadratic_form(operator.device.put(block), weights)
    assert_allclose(value, form(*covariance), rtol=1e-11)
    for index, part in enumerate(covariance):
        step = 1e-5 * rng.standard_normal(part.shape)
        ahead, behind = (
            form(*covariance[:index], part + sign * step, *covariance[index + 1 :])
            for sign in (1, -1)
        )
        assert_allclose(np.sum(gradient[index] * step), (ahead - behind) / 2, 1e-6, 1e-13)


def test_spectral_bounds_hold(backend_name):
    *_, formula, covariance, matrix = random_problem(50)
    lower, upper = check_backend(backend_name).operator(formula, covariance).spectral_bounds
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert 0 < lower <= eigenvalues[0] and eigenvalues[-1] <= upper
