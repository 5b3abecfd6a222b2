import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymc.gp import cov

from pymc_pseudofermion.backends import Covariance, DenseBackend, check_backend
from pymc_pseudofermion.backends.array_formula import kernel_matrix

from .problems import translated

X = np.random.default_rng(0).uniform(-1, 1, (12, 3))
POSITIVE = st.floats(0.3, 3).map(np.float64)


@st.composite
def stationary(draw):
    dims = draw(st.lists(st.integers(0, 2), min_size=1, max_size=3, unique=True))
    ls = draw(POSITIVE | st.lists(POSITIVE, min_size=len(dims), max_size=len(dims)).map(np.array))
    kind = draw(st.sampled_from([cov.ExpQuad, cov.Matern12, cov.Matern32, cov.Matern52, None]))
    if kind is None:
        return cov.RatQuad(3, alpha=draw(POSITIVE), ls=ls, active_dims=dims)
    return kind(3, ls=ls, active_dims=dims)


def combine(kernels):
    operands = st.tuples(kernels, kernels | POSITIVE.map(float))
    return st.tuples(st.sampled_from([operator.add, operator.mul]), operands).map(
        lambda choice: choice[0](*choice[1])
    )


TREES = st.recursive(stationary(), combine, max_leaves=4)


def pymc_matrix(kernel):
    return kernel(X).eval(mode="FAST_COMPILE")


@given(TREES)
def test_matrix_equals_pymcs(kernel):
    formula, features, scalars = translated(kernel, X)
    # PyMC's expanded square leaves errors of 1e-15 under a root of 1e-12.
    assert_allclose(kernel_matrix(formula, features, features, scalars), pymc_matrix(kernel), 1e-7)


def check_against_dense(kernel, backend_name):
    formula, features, scalars = translated(kernel, X)
    covariance = Covariance(features, scalars, np.full(len(X), 0.1))
    block, weights = np.random.default_rng(1).standard_normal((2, len(X))), np.array([0.4, -1.0])
    fast = check_backend(backend_name).operator(formula, covariance)
    on_device = fast.device.put(block)
    expected = block @ pymc_matrix(kernel) + 0.1 * block
    assert_allclose(fast.device.get(fast.product(on_device)), expected, atol=1e-6)
    oracle = DenseBackend().operator(formula, covariance).quadratic_form(block, weights)[1]
    for part, expected in zip(fast.quadratic_form(on_device, weights)[1], oracle, strict=True):
        assert_allclose(part, expected, rtol=1e-8, atol=1e-9)


@settings(max_examples=6)
@given(TREES)
def test_generated_code_for_random_trees(kernel):
    check_against_dense(kernel, "numba")


def test_every_profile_in_one_kernel(backend_name):
    rough = cov.Matern12(3, 0.5, active_dims=[0]) * cov.Matern52(3, [0.5, 2], active_dims=[2, 1])
    smooth = cov.RatQuad(3, 1.5, 0.75, active_dims=[1]) * cov.ExpQuad(3, ls_inv=2, active_dims=[2])
    check_against_dense(2.0 * rough + smooth + 0.5, backend_name)


def test_large_coordinates_lose_nothing():
    times = np.arange(12.0)[:, None] / 4
    matrices = [
        kernel_matrix(formula, features, features, scalars)
        for formula, features, scalars in (
            translated(cov.Matern32(1, np.float64(0.7)), x) for x in (times, times + 1.7e9)
        )
    ]
    assert_allclose(*matrices, rtol=1e-14)


def test_values_do_not_change_the_formula():
    assert translated(2 * cov.ExpQuad(3, 1), X)[0] == translated(3 * cov.ExpQuad(3, 2), X)[0]


def test_unused_columns_draw_a_warning():
    with pytest.warns(UserWarning, match="some go unused"):
        translated(cov.ExpQuad(2, 1.0), X)
