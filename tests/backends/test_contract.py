"""The contract that every backend meets, against dense NumPy."""

import pickle
from itertools import product

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymc_pseudofermion.backends import BACKENDS, Plan, Problem, Unsuitable, Use
from pymc_pseudofermion.geometry.pattern import FactorSize
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from tests.support.backends import multiply, on_grid, plan_of
from tests.support.problems import matern32, matern_problem, translated

pytestmark = pytest.mark.core


class Case:
    """n points with a repeat among them: scattered, or on a grid if the backend needs one."""

    def __init__(self, backend, n, use=Use.CHAIN):
        self.rng = np.random.default_rng(n)
        scattered = self.rng.uniform(-1, 1, (n, 2))
        scattered[-1] = scattered[0]
        for self.X in (scattered, on_grid((17, 7), n)[-n:] - 100):
            noise = self.rng.uniform(0.01, 1, n)
            self.formula, self.covariance, self.matrix = matern_problem(self.X, noise)
            try:
                self.plan = plan_of(backend, self.formula, self.covariance, self.X, use)
            except Unsuitable:
                continue
            self.operator = self.plan.operator(self.covariance)
            return
        pytest.fail("The backend serves neither scattered points nor a grid.")


@settings(max_examples=15)
@given(n=st.integers(1, 600), columns=st.sampled_from([1, 2, 3, 5, 17]), use=st.sampled_from(Use))
def test_product(backend, n, columns, use):
    case = Case(backend, n, use)
    for block in case.rng.standard_normal((2, columns, n)):
        assert_allclose(multiply(case.operator, block), block @ case.matrix, atol=1e-11)


@pytest.mark.lowest
def test_one_plan_serves_any_hyperparameters_in_any_order(backend):
    case = Case(backend, 90)
    problems = [matern_problem(case.X, noise, ls)[1:] for noise, ls in ((0.1, 0.05), (2.0, 3.0))]
    operators = [case.plan.operator(covariance) for covariance, _ in problems]
    block, first = case.rng.standard_normal((2, 90)), {}
    for index in (0, 1, 1, 0):
        image = multiply(operators[index], block)
        assert_allclose(image, block @ problems[index][1], atol=1e-11)
        assert_array_equal(image, first.setdefault(index, image))
    # Another process makes its own plan, and must get the same bits.
    again = Case(pickle.loads(pickle.dumps(backend)), 90).plan.operator(problems[1][0])
    assert_array_equal(multiply(again, block), first[1])


@pytest.mark.parametrize(("n", "m"), [(1, 1), (13, 700), (1030, 9)])
def test_cross_product_has_no_noise(backend, n, m):
    case = Case(backend, n)
    new = np.concatenate([case.X[:1], case.rng.uniform(-1, 1, (m - 1, 2))])
    features = translated(pm.gp.cov.Matern32(2, np.float64(0.3)), np.vstack([case.X, new]))[1]
    block, device = case.rng.standard_normal((2, n)), case.operator.device
    result = device.get(case.operator.cross_product(features[:, n:], device.put(block)))
    assert_allclose(result, block @ matern32(case.X, 0.3, 1.3, new), atol=1e-11)


@pytest.mark.parametrize(("n", "columns"), [(1, 1), (37, 2), (801, 3)])
def test_quadratic_form_matches_finite_differences(backend, n, columns):
    case = Case(backend, n)
    rng, covariance = case.rng, case.covariance
    block, weights = rng.standard_normal((columns, n)), rng.standard_normal(columns)

    def form(features, scalars, noise):
        matrix = scalars[0] * matern32(features.T, np.sqrt(3)) + np.diag(noise)
        return weights @ np.einsum("ci,ij,cj->c", block, matrix, block, optimize=True)

    strided = covariance._replace(features=np.asfortranarray(covariance.features))
    operator = case.plan.operator(strided)
    value, gradient = operator.quadratic_form(operator.device.put(block), weights)
    assert_allclose(value, form(*covariance), rtol=1e-11)
    for index, part in enumerate(covariance):
        step = 1e-5 * rng.standard_normal(part.shape)
        ahead, behind = (
            form(*covariance[:index], part + sign * step, *covariance[index + 1 :])
            for sign in (1, -1)
        )
        assert_allclose(np.sum(gradient[index] * step), (ahead - behind) / 2, 1e-6, 1e-13)


def test_spectral_bounds_hold(backend):
    case = Case(backend, 50)
    (lower, upper), eigenvalues = case.operator.spectral_bounds, np.linalg.eigvalsh(case.matrix)
    assert 0 < lower <= eigenvalues[0] and eigenvalues[-1] <= upper


def test_a_factor_with_every_neighbour_whitens_the_matrix(backend):
    case = Case(backend, 30)
    case.plan.prepare()
    pattern = KernelOrdering(case.formula, case.covariance).pattern(4, 29)
    factor, device = case.plan.factor(case.covariance, pattern), case.operator.device
    g = device.get(factor.on(device).forward(device.put(np.eye(30)))).T
    assert_allclose(g @ case.matrix @ g.T, np.eye(30), atol=1e-7)
    r = case.rng.standard_normal(30)
    solution = np.linalg.solve(case.matrix, r)
    assert_allclose(2 * factor.action(r), r @ solution + np.linalg.slogdet(case.matrix)[1], 1e-7)
    assert_allclose(factor.action_gradient(r)[1], solution, atol=1e-6)


def test_costs_and_memory_are_stated(backend):
    few, many = (Case(backend, n).plan for n in (5, 500))
    small, large = FactorSize(0, 3), FactorSize(32, 15)
    assert 0 < few.product_cost <= many.product_cost < many.iteration_cost(small) < np.inf
    assert 0 < many.factor_cost(small) < many.factor_cost(large) < np.inf
    assert 0 <= few.memory <= many.memory < np.inf
    assert 0 < many.factor_memory(small) < many.factor_memory(large)


@pytest.mark.parametrize("name", BACKENDS)
def test_an_offer_is_a_plan_or_nothing(name):
    formula, _, _ = matern_problem(np.zeros((1, 2)), 1.0)
    for n, use in product([*range(1, 5000), 10**4, 10**5, 10**6], Use):
        offer = BACKENDS[name].offer(Problem(formula, n, None, None, 1e-6, use))
        assert offer is None or (isinstance(offer, Plan) and offer.product_cost > 0)


def test_the_choice_is_logged(caplog):
    with caplog.at_level("DEBUG", "pymc_pseudofermion"):
        Case("auto", 100)
    assert "NumbaPlan for 100 points" in caplog.text
