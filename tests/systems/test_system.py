"""Each kind of system, on each backend, against dense NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_pseudofermion.backends import Use
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from pymc_pseudofermion.linalg.solvers import Accuracy, Solving
from pymc_pseudofermion.runs.trees import from_tree, to_tree
from pymc_pseudofermion.systems import Pseudofermion
from tests.support.backends import plan_of
from tests.support.problems import random_problem

pytestmark = [pytest.mark.core, pytest.mark.interpreted]
SOLVING = Solving(Accuracy(tol=1e-9))
KINDS = {"iterative": Use.CHAIN, "panels": Use.CHAIN, "lapack": Use.MANY_SOLVES}


def system_of(kind, backend, formula, covariance):
    pattern = KernelOrdering(formula, covariance).pattern(1, 2) if kind == "iterative" else None
    return plan_of(backend, formula, covariance, use=KINDS[kind]).system(covariance, pattern)


@pytest.mark.parametrize("kind", KINDS)
@given(n=st.integers(3, 40), seed=st.integers(0, 99))
@settings(max_examples=5)
def test_solves_roots_and_forms(kind, backend_name, n, seed):
    rng, _, formula, covariance, matrix = random_problem(n, seed)
    system, block = system_of(kind, backend_name, formula, covariance), rng.standard_normal((3, n))
    solved, get = np.linalg.solve(matrix, block.T).T, system.device.get
    assert_allclose(get(system.solve(block, SOLVING)), solved, atol=1e-6)
    assert_allclose(system.forms(block, SOLVING), (block * solved).sum(axis=1), rtol=1e-7)
    root = get(system.root(np.eye(n), SOLVING))
    assert_allclose(root.T @ root, matrix, atol=1e-6)
    root = get(system.with_noise(covariance.noise / 9, covariance.noise).root(np.eye(n), SOLVING))
    assert_allclose(root.T @ root, matrix - np.diag(8 / 9 * covariance.noise), atol=1e-6)
    features, _, noise = covariance
    expected = block @ (matrix - np.diag(noise))[:, :2]
    assert_allclose(system.cross(features[:, :2], block), expected, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_surrogate_and_the_remainder_make_up_the_true_density(kind, backend_name):
    rng, _, formula, covariance, matrix = random_problem(30)
    system, residual = system_of(kind, backend_name, formula, covariance), rng.standard_normal(30)
    [data], _, fresh = system.remainder(SOLVING, residuals=[residual], n_fresh=2, rng=rng)
    g = system.whitener.forward(np.eye(30)).T
    log_det = np.linalg.slogdet(g @ matrix @ g.T)[1]
    true = residual @ np.linalg.solve(matrix, residual) + np.linalg.slogdet(2 * np.pi * matrix)[1]
    assert_allclose(2 * system.surrogate(residual) + data + log_det, true, rtol=1e-9)
    assert system.is_exact == (abs(log_det) < 1e-9) == (kind != "iterative")
    energies = system.remainder(SOLVING, given=fresh).energies
    assert_allclose(energies, [psi.energy for psi in fresh], rtol=1e-6)


@pytest.mark.keops
def test_results_and_pseudofermions_stay_on_the_device():
    import torch

    rng, _, formula, covariance, _ = random_problem(30)
    system = system_of("iterative", "keops", formula, covariance)
    [fresh] = system.remainder(SOLVING, n_fresh=1, rng=rng).fresh
    solved = system.solve(system.root(np.ones((1, 30)), SOLVING), SOLVING)
    assert isinstance(fresh.psi, torch.Tensor) and isinstance(solved, torch.Tensor)
    assert system.device.put(fresh.psi) is fresh.psi
    stored = from_tree(Pseudofermion, to_tree(fresh))
    assert isinstance(stored.psi, np.ndarray)
    assert_allclose(*system.remainder(SOLVING, given=[fresh, stored]).energies)
