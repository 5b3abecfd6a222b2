"""The Numba backend's threads, kept entries and skipped tiles."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_pseudofermion.backends import NumbaBackend
from pymc_pseudofermion.backends.simd.tiles import entries, every_tile, significant_tiles
from pymc_pseudofermion.runtime.threads import thread_limit
from pymc_pseudofermion.systems import KernelValues
from tests.support.backends import operator_of
from tests.support.problems import matern32, random_problem, translated

pytestmark = pytest.mark.core


def test_threads_change_no_bit():
    rng, _, formula, covariance, _ = random_problem(2500)
    block, results = rng.standard_normal((2, 2500)), []
    for threads in (1, 3):
        with thread_limit(threads):
            operator = operator_of(NumbaBackend(), formula, covariance)
            gradient = operator.quadratic_form(block, np.ones(2))[1]
            results.append([operator.product(block), *gradient])
    for one, three in zip(*results, strict=True):
        assert_array_equal(one, three)


@pytest.mark.parametrize("keep_bytes", [0, 10**7, 10**8])
def test_kept_entries_belong_to_their_own_operator(keep_bytes):
    problems = [random_problem(2003, seed)[2:] for seed in (0, 1)]
    operators = [operator_of(NumbaBackend(keep_bytes), *problem[:2]) for problem in problems]
    rng = np.random.default_rng(0)
    for index in (0, 0, 1, 0, 1, 1):
        block = rng.standard_normal((1 + index, 2003))
        assert_allclose(operators[index].product(block), block @ problems[index][2], atol=1e-11)


def test_skipped_tiles_are_below_rounding():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (9001, 2))
    formula, features, scalars = translated(pm.gp.cov.Matern32(2, np.float64(0.02)), X)
    covariance = KernelValues(features, scalars, np.full(len(X), 0.1))
    kept, total = (
        sum(entries(tiles).sum() for tiles in runs)
        for runs in (significant_tiles(formula, covariance)[1], every_tile(len(X)))
    )
    assert kept < 0.6 * total
    block, rows = rng.standard_normal((1, len(X))), slice(None, None, 13)
    expected = block @ matern32(X, 0.02, Z=X[rows]) + 0.1 * block[:, rows]
    result = operator_of(NumbaBackend(), formula, covariance).product(block)
    assert_allclose(result[:, rows], expected, atol=1e-12)
