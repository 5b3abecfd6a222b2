"""The paper's three samplers, on its ten-point case."""

import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_pseudofermion import Vecchia
from pymc_pseudofermion.gp.surrogate import Guide, Surrogate
from pymc_pseudofermion.linalg.anderson import anderson
from pymc_pseudofermion.linalg.solvers import Accuracy
from pymc_pseudofermion.sampler.paper import implicit
from tests.support.densities import prepare
from tests.support.problems import sample
from tests.support.ten_points import NYSTROM, as_in_the_paper, ten_points

pytestmark = pytest.mark.core


@pytest.mark.parametrize("proposal", ["random_walk", "implicit"])
def test_adaptation(proposal):
    stats = sample(ten_points(), 40, 60, chains=1, proposal=proposal).sample_stats
    assert stats["acceptance_rate"].mean() > 0.6 and 0.05 < stats["step_size"].max() <= 0.5


def test_a_random_walk_sees_the_same_density_as_hmc():
    position, density, _ = prepare(ten_points(), NYSTROM)
    for conditional in (density, Surrogate(density.density, Guide())):
        expected = conditional(position + 0.3).logp
        assert_allclose(conditional.without_gradient(position + 0.3).logp, expected, atol=1e-7)


@pytest.mark.parametrize("preconditioner", [None, NYSTROM, Vecchia()])
def test_an_implicit_step_solves_the_midpoint_equations(preconditioner):
    position, density, _ = prepare(ten_points(), preconditioner, size=(0, 2))
    momentum, step = np.array([0.8, -1.1]), 0.15 * np.array([[1.0, 0.0], [0.4, 0.7]])
    end, final, _ = implicit.midpoint_step(density, position, momentum, [], step, Accuracy())
    assert_allclose(end - position, step @ (momentum + final) / 2, atol=1e-12)
    assert_allclose(final - momentum, density((position + end) / 2).gradient @ step, atol=1e-5)


def test_an_implicit_step_that_fails_is_rejected_and_counted(caplog):
    with caplog.at_level(logging.WARNING):
        idata = as_in_the_paper("implicit", 15, step_size=1.2, max_cg_iterations=40)
    failed = idata.sample_stats["failed_solves"].values[:, 1:] > 0
    assert failed.any() and "An implicit step" in caplog.text
    assert np.all(np.diff(idata.posterior["theta0"].values)[failed] == 0)


def test_a_trajectory_that_does_not_retrace_is_rejected(monkeypatch):
    position, density, _ = prepare(ten_points(), NYSTROM)
    original, work = implicit.midpoint_step, density.density.work

    def biased(*args):
        end, *others = original(*args)
        return end + 0.01, *others

    monkeypatch.setattr(implicit, "midpoint_step", biased)
    path = np.ones(2), np.eye(2), 0.15, 3
    end, _ = implicit.implicit_midpoint(density, density(position), *path, accuracy=Accuracy())
    assert end.logp == -np.inf and "could not be reversed" in work.last_failure


def test_anderson_solves_a_small_linear_problem_that_plain_iteration_cannot():
    rng = np.random.default_rng(0)
    matrix, rhs = 3 * rng.standard_normal((6, 6)), rng.standard_normal(6)

    def update(x):
        return x + rhs - matrix @ x, np.abs(rhs - matrix @ x).max() < 1e-9

    assert_allclose(anderson(update, np.zeros(6), 12), np.linalg.solve(matrix, rhs), atol=1e-7)
    assert anderson(update, np.zeros(6), 4) is None
