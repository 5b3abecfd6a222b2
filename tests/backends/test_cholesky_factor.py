"""The tiled Cholesky factor, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from pymc_pseudofermion import SolveError
from pymc_pseudofermion.backends import CholeskyFactor
from pymc_pseudofermion.backends.cholesky import dense_action
from pymc_pseudofermion.linalg.operators import Device
from pymc_pseudofermion.runtime.threads import thread_limit
from tests.support.problems import matern_problem, random_problem


@pytest.mark.parametrize("n", [1, 2, 9, 255, 256, 701])
def test_value_gradient_and_whitening(n):
    rng, _, formula, covariance, matrix = random_problem(n)
    residual, block, root = (
        rng.standard_normal(n),
        rng.standard_normal((3, n)),
        np.linalg.cholesky(matrix),
    )
    factor = CholeskyFactor(formula, covariance)
    value, (slopes, solution) = dense_action(formula, covariance, residual, with_gradient=True)
    assert_allclose(factor.action(residual) + n / 2 * np.log(2 * np.pi), value)
    ours, our_solution = factor.action_gradient(residual)
    for found, expected in zip([*ours, our_solution], [*slopes, solution], strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
    assert_allclose(factor.on(Device()).forward(block) @ root.T, block, atol=1e-9)
    assert_allclose(factor.on(Device()).transposed(block) @ root, block, atol=1e-9)


def test_the_number_of_threads_changes_no_bit():
    rng, _, formula, covariance, _ = random_problem(701)
    residual, results = rng.standard_normal(701), []
    for threads in (1, 3):
        with thread_limit(threads):
            factor = CholeskyFactor(formula, covariance)
            results.append([factor.action(residual), *factor.action_gradient(residual)])
    assert_equal(*results)


@pytest.mark.parametrize("noise", [-0.5, 1e-15, np.nan])
def test_pivots_that_are_negative_or_mere_rounding_are_refused(noise):
    X = np.repeat(np.random.default_rng(0).uniform(size=(150, 2)), 2, axis=0)
    with pytest.raises(SolveError, match="not positive definite"):
        CholeskyFactor(*matern_problem(X, noise)[:2])
