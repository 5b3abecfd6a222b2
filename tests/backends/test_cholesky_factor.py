"""The Cholesky factor in panels, against NumPy's."""

import inspect

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal

from pymc_pseudofermion import SolveError
from pymc_pseudofermion.backends.cholesky import LapackFactor, dense_matrix
from pymc_pseudofermion.backends.simd import cholesky_factor, compiler
from pymc_pseudofermion.backends.simd.cholesky_factor import PanelFactor
from pymc_pseudofermion.linalg.operators import Device
from pymc_pseudofermion.runtime.threads import thread_limit
from tests.support.problems import matern_problem, random_problem

pytestmark = pytest.mark.core


@pytest.mark.parametrize("n", [1, 2, 9, 255, 256, 701])
def test_value_gradient_and_whitening(n):
    rng, _, formula, covariance, matrix = random_problem(n)
    residual, block, root = (
        rng.standard_normal(n),
        rng.standard_normal((3, n)),
        np.linalg.cholesky(matrix),
    )
    factor = PanelFactor(formula, covariance)
    theirs = LapackFactor(formula, covariance)
    slopes, solution = theirs.action_gradient(residual)
    assert_allclose(factor.action(residual), theirs.action(residual))
    ours, our_solution = factor.action_gradient(residual)
    for found, expected in zip([*ours, our_solution], [*slopes, solution], strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
    assert_allclose(factor.on(Device()).forward(block) @ root.T, block, atol=1e-9)
    assert_allclose(factor.on(Device()).transposed(block) @ root, block, atol=1e-9)


@given(n=st.integers(1, 530), rows=st.integers(1, 140))
@settings(max_examples=25, deadline=None, derandomize=True)
def test_any_size_fills_its_panels_and_pieces(n, rows):
    rng = np.random.default_rng(n)
    formula, covariance = matern_problem(rng.uniform(size=(n, 2)), 0.01)[:2]
    block, matrix = rng.standard_normal((rows, n)), dense_matrix(formula, covariance)
    factor = PanelFactor(formula, covariance)
    assert_allclose(factor.transposed(factor.forward(block)) @ matrix, block, atol=1e-8)
    ours, expected = (
        factor.action_gradient(block[0])[0],
        LapackFactor(formula, covariance).action_gradient(block[0])[0],
    )
    for found, right in zip(ours, expected, strict=True):
        assert_allclose(found, right, atol=1e-8 * np.abs(right).max(initial=1))


def test_the_loops_for_other_processors_give_the_same(monkeypatch):
    rng, _, formula, covariance, _ = random_problem(255)
    residual, own = rng.standard_normal(255), compiler.shared_loops("panel_loops")
    expected = PanelFactor(formula, covariance).action_gradient(residual)[0]
    other = compiler.load_cached(
        inspect.getsource(own).replace("COLUMNS = 8 if", "COLUMNS = 8 if not")
    )
    assert other.COLUMNS != own.COLUMNS
    monkeypatch.setattr(cholesky_factor, "shared_loops", lambda name: other)
    found = PanelFactor(formula, covariance).action_gradient(residual)[0]
    for ours, right in zip(found, expected, strict=True):
        assert_allclose(ours, right, rtol=1e-9, atol=1e-9)


def test_the_number_of_threads_changes_no_bit():
    rng, _, formula, covariance, _ = random_problem(701)
    residual, results = rng.standard_normal(701), []
    for threads in (1, 3):
        with thread_limit(threads):
            factor = PanelFactor(formula, covariance)
            results.append([factor.action(residual), *factor.action_gradient(residual)])
    assert_equal(*results)


@pytest.mark.parametrize("noise", [-0.5, 1e-15, np.nan])
def test_pivots_that_are_negative_or_mere_rounding_are_refused(noise):
    X = np.repeat(np.random.default_rng(0).uniform(size=(150, 2)), 2, axis=0)
    with pytest.raises(SolveError, match="not positive definite"):
        PanelFactor(*matern_problem(X, noise)[:2])
