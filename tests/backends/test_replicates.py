"""Factors and operators on several replicates, against the same on each by itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_pseudofermion.backends import VecchiaFactor
from pymc_pseudofermion.backends.replicates import ReplicatedOperator
from pymc_pseudofermion.backends.simd.cholesky_factor import PanelFactor
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from pymc_pseudofermion.linalg.operators import Device
from tests.support.backends import operator_of
from tests.support.problems import random_problem

pytestmark = [pytest.mark.core, pytest.mark.interpreted]
N = 150


@pytest.mark.parametrize("size", [None, (0, 5), (12, 5)], ids=str)
def test_a_factor_adds_up_its_replicates(size):
    rng, _, formula, covariance, _ = random_problem(N)
    factor = PanelFactor(formula, covariance)
    if size:
        factor = VecchiaFactor(
            formula, covariance, KernelOrdering(formula, covariance).pattern(*size)
        )
    rows = rng.standard_normal((3, N))
    assert_allclose(factor.action(rows.ravel()), sum(map(factor.action, rows)))
    (gradient, slope), each = (
        factor.action_gradient(rows.ravel()),
        list(map(factor.action_gradient, rows)),
    )
    assert_allclose(slope, np.concatenate([x for _, x in each]), atol=1e-9)
    for index, part in enumerate(gradient):
        assert_allclose(part, sum(x[index] for x, _ in each), atol=1e-8)
    whitened, some = factor.on(Device()).forward(np.eye(N)), np.array([3, 8, 77, 149])
    assert_allclose(factor.precision_among(some), whitened[some] @ whitened[some].T, atol=1e-9)


def test_coloured_normals_come_from_the_cholesky_factor():
    rng, _, formula, covariance, matrix = random_problem(N)
    normals = rng.standard_normal(N)
    found = PanelFactor(formula, covariance).coloured(normals[None])[0]
    assert_allclose(found, np.linalg.cholesky(matrix) @ normals, atol=1e-8)


def test_an_operator_has_the_block_on_its_diagonal(backend_name):
    rng, _, formula, covariance, matrix = random_problem(20)
    operator = ReplicatedOperator(operator_of(backend_name, formula, covariance), 2)
    block, whole, device = rng.standard_normal((2, 40)), np.kron(np.eye(2), matrix), operator.device
    assert_allclose(device.get(operator.product(device.put(block))), block @ whole, atol=1e-8)
    value, _ = operator.quadratic_form(device.put(block), np.array([0.5, -2.0]))
    assert_allclose(value, np.diag(block @ whole @ block.T) @ [0.5, -2.0])
