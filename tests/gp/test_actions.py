"""The Op's action and gradient, and the trajectories that they drive."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_pseudofermion import Vecchia
from pymc_pseudofermion.gp.remainder import draw_pseudofermions, evaluate_remainder
from pymc_pseudofermion.gp.tilt import Tilt
from pymc_pseudofermion.linalg.solvers import Accuracy, Solver, Solving
from pymc_pseudofermion.sampler.transitions.hamiltonian import leapfrog
from pymc_pseudofermion.systems import Operator
from tests.support.densities import PRECONDITIONERS, prepare
from tests.support.models import rich_model
from tests.support.problems import PRIOR_MEANS, matern32, matern_model, simulate

pytestmark = [pytest.mark.core, pytest.mark.interpreted]


X, y = simulate(150)


def numerical_gradient(function, x):
    return [(function(x + h) - function(x - h)) / 2e-5 for h in 1e-5 * np.eye(len(x))]


def exact_parts(position):
    """Return A and the log prior."""
    ls, eta, sigma = np.exp(position)
    log_prior = -0.5 * np.sum((position - PRIOR_MEANS) ** 2 + np.log(2 * np.pi))
    return matern32(X, ls, eta) + sigma**2 * np.eye(len(y)), log_prior


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_action_and_force_match_dense_algebra(backend_name, preconditioner):
    position, density, _ = prepare(matern_model(X, y, backend=backend_name), preconditioner)
    phi = np.asarray(density.actions[0].phi.tolist())

    def logp(x):
        matrix, log_prior = exact_parts(x)
        return log_prior - 0.5 * y @ np.linalg.solve(matrix, y) - 0.5 * phi @ matrix @ phi

    state = density(position - 0.2)
    assert_allclose(state.logp, logp(position - 0.2), atol=1e-7)
    assert_allclose(state.gradient, numerical_gradient(logp, position - 0.2), rtol=1e-4)


def test_gradients_reach_the_mean_the_noise_and_every_kernel_parameter():
    position, density, surrogate = prepare(rich_model(True), Vecchia(), size=(3, 2))
    n = len(position)
    # This far from its centre, the tilt is saturating.
    tilt = Tilt(position + 3, np.eye(n), np.arange(n) / n, 0.1 * np.ones((n, n)))
    surrogate = replace(surrogate, guide=replace(surrogate.guide, tilts=(tilt,)))
    for state_at, logp in (
        (density, lambda x: density(x).logp),
        (surrogate, surrogate.logp),
    ):
        state = state_at(position + 0.1)
        assert_allclose(state.logp, logp(position + 0.1), rtol=1e-12)
        assert_allclose(state.gradient, numerical_gradient(logp, position + 0.1), 1e-4, 1e-5)


def test_a_force_takes_one_solve_and_one_quadratic_form(monkeypatch):
    position, density, _ = prepare(matern_model(X, y), Vecchia())
    calls = []
    for owner, name in ((Solver, "solve"), (Operator, "quadratic_form")):
        original = getattr(owner, name)

        def counted(*args, original=original, name=name):
            calls.append(name)
            return original(*args)

        monkeypatch.setattr(owner, name, counted)
    density(position)
    assert calls == ["solve", "quadratic_form"]


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_a_trajectory_run_backwards_returns(preconditioner):
    position, density, _ = prepare(matern_model(X, y), preconditioner)
    momentum, scale = np.array([0.5, -1.0, 0.7]), np.diag([0.1, 0.1, 0.05])
    end, end_momentum = leapfrog(density, density(position), momentum, scale, 0.3, 8)
    back, back_momentum = leapfrog(density, end, -end_momentum, scale, 0.3, 8)
    assert np.abs(end.position - position).max() > 0.05
    assert_allclose(back.position, position, atol=1e-6)
    assert_allclose(back_momentum, -momentum, atol=1e-5)


def test_surrogate_and_remainder_integrate_to_the_true_density(backend_name):
    position, _, surrogate = prepare(matern_model(X, y, backend=backend_name), Vecchia())
    solving, moved = Solving(Accuracy()), position + 0.3
    [given] = draw_pseudofermions(surrogate.at(position), 1, np.random.default_rng(0), solving)
    _, [delta] = evaluate_remainder(there := surrogate.at(moved), solving, [given])
    solver, (matrix, log_prior) = there.systems[0].solver(solving), exact_parts(moved)
    b = solver.device.get(solver.whitened_product(solver.device.put(np.eye(len(y)))))
    psi = solver.device.get(given[0].psi)
    # The joint density of (θ, ψ) is the posterior's times ψ's normal density.
    joint = surrogate.logp(moved) - delta
    of_psi = -0.5 * psi @ b @ psi + 0.5 * np.linalg.slogdet(b)[1]
    of_y = -0.5 * y @ np.linalg.solve(matrix, y) - 0.5 * np.linalg.slogdet(2 * np.pi * matrix)[1]
    assert_allclose(joint, log_prior + of_y + of_psi, atol=1e-6)


def test_a_known_system_serves_only_for_the_same_numbers_and_pattern():
    position, _, surrogate = prepare(matern_model(X, y), Vecchia())
    near, [covariance] = surrogate.near(position), surrogate.density.covariances(position)
    [known] = near.known
    assert near.system(0, covariance) is known is not surrogate.system(0, covariance)
    other = prepare(matern_model(X, y), Vecchia(), size=(8, 5))[2].guide
    for guide in (other, replace(other, patterns=())):
        assert replace(near, guide=guide).system(0, covariance) is not known
    covariance.noise[3] *= 2
    assert near.system(0, covariance).surrogate(y) != known.surrogate(y)
