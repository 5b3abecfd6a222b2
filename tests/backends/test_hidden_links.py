"""Kernels that link a few distant points, which no sample of rows or of far points would meet."""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov

from pymc_pseudofermion import ChebyshevScale, PairKernel
from pymc_pseudofermion.backends import Plan
from pymc_pseudofermion.backends.hierarchical import checks, costs, operator
from pymc_pseudofermion.backends.hierarchical.links import Links
from pymc_pseudofermion.backends.hierarchical.shared import SharedSkeletons
from pymc_pseudofermion.formula.arrays import kernel_matrix
from pymc_pseudofermion.systems import KernelValues
from tests.support.backends import COMPRESSED, operator_of, plan_of
from tests.support.problems import translated

pytestmark = [pytest.mark.core, pytest.mark.interpreted]

N, NOISE, ERROR = 2000, 0.01, 3e-4
SPACE = cov.Matern32(3, 0.3, active_dims=[0, 1])


def problem(kernel, X):
    formula, features, scalars = translated(kernel, X)
    expected = kernel_matrix(formula, features, features, scalars)
    return formula, KernelValues(features, scalars, np.full(len(X), NOISE)), expected


def error_of(ours, expected):
    """Return the error's norm on the first ten rows, among which are the linked points."""
    return np.linalg.norm(ours.product(np.eye(10, N)) - NOISE * np.eye(10, N) - expected[:10])


def by_id(x, y):
    return pt.exp(-pt.sum((x[:2] - y[:2]) ** 2)) + pt.eq(x[2], y[2])


def in_turns(x, y):
    return pt.exp(pt.cos(x[0] - y[0]))


def cauchy(x, y, ls):
    return 1 / (1 + pt.sum(((x - y) / ls) ** 2))


@pytest.mark.parametrize(
    ("kernel", "suffice"),
    [
        (2.0 * cov.Matern52(3, [0.1, 5.0, 300.0]), True),
        (SPACE + cov.RatQuad(3, 2.0, [4.0, 9.0], active_dims=[0, 1]) + 1.0, True),
        (SPACE * cov.ExpQuad(3, 30.0, active_dims=[0, 1]), True),
        (PairKernel(3, cauchy, args=(0.5,)), True),
        (cov.ExpQuad(3, [1, 1e3, 1]) + cov.ExpQuad(3, [1e3, 1, 1]), False),
        (SPACE + cov.ExpQuad(3, 0.1, active_dims=[2]), False),
        (SPACE * cov.Periodic(3, 0.3, 1.0, active_dims=[0]), False),
        (SPACE * cov.Coregion(3, B=np.eye(2), active_dims=[2]), False),
        (SPACE + cov.Linear(3, 0.0, active_dims=[2]), False),
        (cov.ScaledCov(3, SPACE, lambda x: x[:, 0]), False),
        (cov.Gibbs(3, lambda x: 1 + x**2, active_dims=[0]), False),
        (PairKernel(3, by_id), False),
        (PairKernel(3, in_turns), False),
    ],
)
def test_samples_suffice_only_for_a_function_of_the_trees_distance(kernel, suffice):
    X = np.random.default_rng(0).uniform(0, 1, (50, 3))
    X[:, 2] = X[:, 2].round()
    formula, covariance, _ = problem(kernel, X)
    assert checks.samples_suffice(formula, covariance, formula.geometry) == suffice


@pytest.fixture
def linked():
    """Return the problem in which the distant points 3 and 4 share an effect of some variance."""
    X = np.column_stack([np.random.default_rng(0).uniform(-1, 1, (N, 2)), np.zeros(N)])
    X[[3, 4]] = [[-0.6, -0.6, 1], [0.6, 0.6, 1]]

    def effect(x, y, variance):
        return variance * pt.eq(x[2] * y[2], 1)

    return lambda variance: problem(SPACE + PairKernel(3, effect, args=(variance,)), X)


@pytest.fixture
def unlucky_samples(monkeypatch):
    """Let every sample miss the link, as it does at a large N."""
    monkeypatch.setattr(checks.SampledRows, "error_of", lambda *_: 0.0)
    monkeypatch.setattr(SharedSkeletons, "error_at", lambda *_: 0.0)


def without_the_full_check(monkeypatch):
    monkeypatch.setattr(checks.AllRows, "error_of", lambda *_: 0.0)


def test_a_link_between_two_distant_points_is_not_lost(linked, unlucky_samples, monkeypatch):
    formula, covariance, expected = linked(pt.as_tensor(0.5))
    assert error_of(operator_of(COMPRESSED, formula, covariance), expected) < ERROR * NOISE
    without_the_full_check(monkeypatch)
    assert error_of(operator_of(COMPRESSED, formula, covariance), expected) > 0.1


def test_shared_skeletons_keep_a_link_that_vanishes_at_their_centre(
    linked, unlucky_samples, monkeypatch
):
    formula, covariance, expected = linked(pt.as_tensor(0.5))
    centre = covariance._replace(scalars=np.where(covariance.scalars == 0.5, 0, covariance.scalars))

    def error():
        plan = plan_of(COMPRESSED, formula, centre).within("here", lambda: [centre, covariance])
        return error_of(plan.operator(covariance), expected)

    assert error() < ERROR * NOISE
    without_the_full_check(monkeypatch)
    assert error() > 0.1


def by_a_bump(centre):
    """Return the problem in which the points near `centre`, in the third column, are linked."""
    X = np.column_stack([np.random.default_rng(0).uniform(-1, 1, (N, 2)), np.zeros(N)])
    X[[3, 4]] = [[-0.6, -0.6, 1], [0.6, 0.6, 1]]
    bump = cov.ScaledCov(
        3, cov.ExpQuad(3, 1e3), lambda x: pt.exp(-(((x[:, 2] - centre) / 0.05) ** 2))
    )
    return problem(SPACE + bump, X)


def by_a_gap(gap):
    X = np.column_stack([np.random.default_rng(0).uniform(-1, 1, (N, 2)), np.zeros(N)])
    X[[3, 4]] = [[-0.6, -0.6, 1], [0.6, 0.6, 1]]
    bump = PairKernel(3, lambda x, y: pt.exp(-(((x[2] + y[2] - 2 * gap) / 0.05) ** 2)))
    return problem(SPACE + bump, X)


@pytest.mark.parametrize("make", [by_a_bump, by_a_gap])
def test_shared_skeletons_keep_a_link_that_only_a_later_theta_makes(
    make, unlucky_samples, monkeypatch
):
    (formula, first, _), (_, second, _), (_, later, expected) = map(make, (1.8, 1.6, 1.0))
    plan = plan_of(COMPRESSED, formula, first).within("here", lambda: [first, second])
    assert error_of(plan.operator(later), expected) < ERROR * NOISE
    monkeypatch.setattr(Links, "cover", lambda *_: True)
    assert error_of(plan.operator(later), expected) > 0.1


@pytest.mark.parametrize(
    "make",
    [
        lambda x: x * SPACE + cov.Linear(3, x, active_dims=[2]),
        lambda x: cov.ExpQuad(3, [x, 9, 1]) + cov.Matern52(3, [9, x, 1]),
        lambda x: SPACE * cov.Periodic(3, 0.3 + x / 1000, x, active_dims=[0]),
        lambda x: ChebyshevScale(3, SPACE, np.full((2, 2, 1), x), domain=(0, 1)),
    ],
)
def test_other_amplitudes_and_length_scales_need_no_check_of_all_rows(make):
    X = np.random.default_rng(0).uniform(0, 1, (50, 3))
    formulas, (*typical, later), _ = zip(
        *(problem(make(x), X) for x in (1.0, 1.2, 0.8, 1.1)), strict=True
    )
    assert Links(formulas[0], typical).cover(later)


def test_a_new_point_keeps_its_link_to_a_distant_one(linked, unlucky_samples, monkeypatch):
    monkeypatch.setattr(costs, "union_wins", lambda *sizes, in_full: True)
    formula, (features, scalars, noise), expected = linked(pt.as_tensor(0.5))
    ours = operator_of(COMPRESSED, formula, KernelValues(features[:, ::2], scalars, noise[::2]))

    def entries():
        return ours.cross_product(features[:, 1::2], np.eye(5, N // 2))

    assert_allclose(entries(), expected[:10:2, 1::2], atol=1e-5)
    without_the_full_check(monkeypatch)
    assert np.abs(entries() - expected[:10:2, 1::2]).max() > 0.1


def test_a_plan_that_fails_the_full_check_is_priced_as_direct(linked, unlucky_samples, monkeypatch):
    # On so few points, the direct product would be the cheaper one in any case.
    monkeypatch.setattr(Plan, "product_cost", np.inf)
    costs_by_size = []
    for size in (1e-30, 0.5):
        formula, covariance, _ = linked(pt.as_tensor(size))
        costs_by_size.append(plan_of(COMPRESSED, formula, covariance).product_cost)
    assert costs_by_size[0] < costs_by_size[1] == np.inf


def test_the_sampled_rows_see_a_link_at_a_features_extreme(linked, monkeypatch):
    without_the_full_check(monkeypatch)
    monkeypatch.setattr(operator, "_CHECKED_ROWS", 1)
    formula, covariance, expected = linked(pt.as_tensor(0.5))
    assert error_of(operator_of(COMPRESSED, formula, covariance), expected) < ERROR * NOISE
