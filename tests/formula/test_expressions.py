"""Derivatives and interval bounds of random formulas."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_pseudofermion.backends.keops import formula as keops
from pymc_pseudofermion.backends.simd import vector_math
from pymc_pseudofermion.formula import Expr, Formula, arrays, intervals, pair
from pymc_pseudofermion.formula.arrays import kernel_matrix, weighted_sum
from pymc_pseudofermion.formula.expression import call, flatten
from pymc_pseudofermion.formula.intervals import magnitude_bound
from pymc_pseudofermion.kernels import builder
from tests.support.problems import translated

pytestmark = pytest.mark.core


LEAVES = st.sampled_from([Expr("left"), Expr("right"), Expr("scalar"), Expr("const", value=0.7)])


def extend(parts):
    pairs = st.tuples(parts, parts)
    return st.one_of(
        pairs.map(lambda p: p[0] + p[1]),
        pairs.map(lambda p: p[0] - p[1]),
        pairs.map(lambda p: p[0] * p[1]),
        pairs.map(lambda p: p[0] / (1 + p[1] * p[1])),
        pairs.map(lambda p: call("where", p[0] - 0.123, p[1], -p[0])),
        st.tuples(st.sampled_from(["sin", "cos", "atan"]), parts).map(lambda p: call(*p)),
        parts.map(lambda x: call("exp", call("sin", x))),
        st.tuples(st.sampled_from(["log", "sqrt", "decay"]), parts).map(
            lambda p: call(p[0], 0.5 + p[1] * p[1])
        ),
    )


FORMULAS = st.recursive(LEAVES, extend, max_leaves=8).map(lambda e: Formula(flatten([e]), 1, 1, ()))


@given(FORMULAS)
def test_symbolic_derivatives_match_finite_differences(formula):
    rng = np.random.default_rng(0)
    features, scalars, weights = rng.normal(size=(1, 4)), rng.normal(size=1), rng.random((4, 4))
    step, scalar_step = 1e-6 * rng.normal(size=(1, 4)), 1e-6 * rng.normal(size=1)
    ahead, behind = (
        np.sum(weights * kernel_matrix(formula, x, x, scalars + sign * scalar_step))
        for sign, x in ((1, features + step), (-1, features - step))
    )
    _, d_features, d_scalars = weighted_sum(formula, features, scalars, weights)
    slope = np.sum(d_features * step) + d_scalars @ scalar_step
    assert_allclose(slope, (ahead - behind) / 2, rtol=1e-5, atol=1e-12)


@given(FORMULAS, st.floats(-3, 3), st.floats(-3, 3))
def test_interval_bound_holds(formula, a, b):
    left, right = (start + np.linspace(0, 0.8, 9)[None] for start in (a, b))
    boxes = [(x[:, :1], x[:, -1:]) for x in (left, right)]
    [bound] = magnitude_bound(formula, *boxes, np.array([1.1]))
    largest = np.abs(kernel_matrix(formula, left, right, np.array([1.1]))).max()
    assume(np.isfinite(bound))
    assert largest <= bound + 1e-12


def test_the_bound_on_a_matern_kernel_is_near_its_value():
    formula, _, scalars = translated(pm.gp.cov.Matern32(1, 1.0), np.zeros((1, 1)))
    left, right = np.array([[[0.0]], [[0.5]]]), np.array([[[20.0]], [[20.5]]])
    [bound] = magnitude_bound(formula, left, right, scalars)
    assert 1 <= bound / (20.5 * np.exp(-19.5)) < 1.1


def test_every_table_of_operations_has_the_same_ones():
    tables = [arrays.OPERATIONS, intervals._OPERATIONS, keops._SYNTAX, builder._ON_TENSORS]
    for table in [*tables, vector_math.OPERATIONS]:
        assert set(table) - {"const"} == set(pair._PULLBACKS)
