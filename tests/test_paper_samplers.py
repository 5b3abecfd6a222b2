"""The paper's three samplers, on its ten-point case."""

import logging

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

from pymc_pseudofermion import ChebyshevScale, GPHyperPrior, Nystrom, Vecchia
from pymc_pseudofermion.linalg.anderson import anderson
from pymc_pseudofermion.linalg.cg import Work
from pymc_pseudofermion.linalg.solvers import Accuracy, NystromSolver
from pymc_pseudofermion.sampler import implicit
from pymc_pseudofermion.sampler.forces import ExactForces

from .problems import assert_matches, sample
from .test_forces import prepare

# By quadrature.
REFERENCE = {"theta0": (-0.1297, 0.4438), "theta1": (0.0, 0.5567)}
STEP_SIZES = {"random_walk": 0.25, "leapfrog": 0.4, "implicit": 0.15}
DRAWS = {"random_walk": 5000, "leapfrog": 1000, "implicit": 1500}
NYSTROM = Nystrom(rank=5, refresh_every=2)


def ten_points():
    with pm.Model() as model:
        theta = [pm.Flat(name, initval=0.01) for name in REFERENCE]
        kernel = ChebyshevScale(1, pm.gp.cov.ExpQuad(1, np.sqrt(0.5)), theta, domain=(-1, 1))
        GPHyperPrior("y", np.arange(10) / 5 - 1, kernel, np.sqrt(0.1), observed=np.ones(10))
    return model


def as_in_the_paper(proposal, draws=None, **options):
    options = {"step_size": STEP_SIZES[proposal], "preconditioner": NYSTROM, **options}
    draws = draws or DRAWS[proposal]
    return sample(ten_points(), draws, draws // 20, proposal=proposal, adapt=False, **options)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("proposal", "determinant"),
    [
        slow("random_walk", "pseudofermion"),
        slow("leapfrog", "pseudofermion"),
        slow("implicit", "pseudofermion"),
        ("random_walk", "exact"),
        ("leapfrog", "exact"),
        slow("implicit", "exact"),
    ],
)
def test_quadrature(proposal, determinant):
    idata = as_in_the_paper(proposal, determinant=determinant)
    assert idata.sample_stats["products"].any() == (determinant == "pseudofermion")
    assert_matches(idata, REFERENCE, np.asarray)


@pytest.mark.slow
def test_quadrature_fails_with_a_field_that_is_too_large(monkeypatch):
    original = NystromSolver.draw_field
    monkeypatch.setattr(NystromSolver, "draw_field", lambda *args: 1.3 * original(*args))
    with pytest.raises(AssertionError, match="off the reference"):
        assert_matches(as_in_the_paper("leapfrog", 1500), REFERENCE, np.asarray)


@pytest.mark.parametrize("proposal", ["random_walk", "implicit"])
def test_adaptation(proposal):
    stats = sample(ten_points(), 40, 60, chains=1, proposal=proposal).sample_stats
    assert stats["acceptance_rate"].mean() > 0.6 and 0.05 < stats["step_size"].max() <= 0.5


def test_a_random_walk_sees_the_same_density_as_hmc():
    position, density, _ = prepare(ten_points(), NYSTROM)
    for conditional in (density, ExactForces(density.target, None, Accuracy(), Work()).marginal()):
        expected = conditional(position + 0.3).logp
        assert_allclose(conditional.without_gradient(position + 0.3).logp, expected, atol=1e-7)


@pytest.mark.parametrize("preconditioner", [None, NYSTROM, Vecchia()])
def test_an_implicit_step_solves_the_midpoint_equations(preconditioner):
    position, density, _ = prepare(ten_points(), preconditioner, sizes=(0, 2))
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
    original, work = implicit.midpoint_step, Work()

    def biased(*args):
        end, *others = original(*args)
        return end + 0.01, *others

    monkeypatch.setattr(implicit, "midpoint_step", biased)
    path = np.ones(2), np.eye(2), 0.15, 3
    end, _ = implicit.implicit_midpoint(density, position, *path, accuracy=Accuracy(), work=work)
    assert end.logp == -np.inf and "could not be reversed" in work.last_failure


def test_anderson_solves_a_small_linear_problem_that_plain_iteration_cannot():
    rng = np.random.default_rng(0)
    matrix, rhs = 3 * rng.standard_normal((6, 6)), rng.standard_normal(6)

    def update(x):
        return x + rhs - matrix @ x, np.abs(rhs - matrix @ x).max() < 1e-9

    assert_allclose(anderson(update, np.zeros(6), 12), np.linalg.solve(matrix, rhs), atol=1e-7)
    assert anderson(update, np.zeros(6), 4) is None
