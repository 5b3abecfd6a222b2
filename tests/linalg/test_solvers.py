import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_pseudofermion import SolveError
from pymc_pseudofermion.backends import NumbaBackend
from pymc_pseudofermion.backends.simd.factor import VecchiaFactor
from pymc_pseudofermion.gp.landmarks import KernelOrdering
from pymc_pseudofermion.linalg.cg import conjugate_gradients
from pymc_pseudofermion.linalg.multishift import multishift_cg, run_together
from pymc_pseudofermion.linalg.nystrom import NystromSketch
from pymc_pseudofermion.linalg.operators import Device
from pymc_pseudofermion.linalg.poles import inverse_sqrt_poles
from pymc_pseudofermion.linalg.solvers import Accuracy, VecchiaSolver
from pymc_pseudofermion.linalg.work import Work
from pymc_pseudofermion.sampler.paper.solvers import NystromSolver, PlainSolver
from pymc_pseudofermion.systems import KernelValues
from tests.support.backends import operator_of
from tests.support.problems import matern_problem, translated

pytestmark = pytest.mark.core


KINDS = ["none", "nystrom", "vecchia"]


def make_solver(kind, formula, covariance, backend="numba", sizes=(8, 5), **accuracy):
    operator, work = operator_of(backend, formula, covariance), Work()
    settings = operator, Accuracy(**accuracy), work
    if kind == "none":
        return PlainSolver(*settings)
    if kind == "nystrom":
        sketch = NystromSketch.draw(operator, 20, np.random.default_rng(0), work)
        return NystromSolver(*settings, sketch)
    pattern = KernelOrdering(formula, covariance).pattern(*sizes)
    return VecchiaSolver(*settings, VecchiaFactor(formula, covariance, pattern).on(operator.device))


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    return (basis * values) @ basis.T, basis


def plain_cg(matrix, rhs, work, max_iterations=1000):
    settings = {"tol": 1e-8, "max_iterations": max_iterations, "work": work, "device": Device()}
    return conjugate_gradients(lambda x, rows: x @ matrix, lambda x, rows: x, rhs, **settings)


def test_each_column_converges_by_itself():
    matrix, basis = with_spectrum(np.geomspace(1, 1e3, 80))
    rhs, work = np.array([1e6 * basis[:, 0], 1e-6 * basis.sum(axis=1), np.zeros(80)]), Work()
    residuals = np.linalg.norm(plain_cg(matrix, rhs, work) @ matrix - rhs, axis=1)
    assert np.all(residuals <= 1e-8 * np.linalg.norm(rhs, axis=1))
    alone = Work()
    plain_cg(matrix, rhs[1:2], alone)
    assert work.cg_iterations < 1.1 * alone.cg_iterations


def test_cg_refuses_rather_than_return_a_bad_solution():
    rhs = np.ones((1, 40))
    with pytest.raises(SolveError, match="max_cg_iterations=5"):
        plain_cg(with_spectrum(np.geomspace(1, 1e4, 40))[0], rhs, Work(), max_iterations=5)
    with pytest.raises(SolveError, match="not positive definite"):
        plain_cg(with_spectrum(np.linspace(-1, 5, 40))[0], rhs, Work())
    with pytest.raises(SolveError):
        plain_cg(np.eye(40), np.nan * rhs, Work())


@given(st.lists(st.floats(0, 1e8), min_size=1, max_size=6), st.integers(0, 99))
def test_multishift_matches_direct_solves(shifts, seed):
    matrix, basis = with_spectrum(np.geomspace(0.1, 100, 30), seed)
    shifts, rhs = np.sort(shifts), basis.sum(axis=1)
    settings = {"level": 1e-20, "max_iterations": 500, "work": Work(), "device": Device()}
    task = multishift_cg(rhs, shifts, 1 + shifts, **settings)
    [result] = run_together(lambda x: x @ matrix, [task], Device())
    expected = sum((1 + s) * np.linalg.solve(matrix + s * np.eye(30), rhs) for s in shifts)
    assert_allclose(result.vector, expected, atol=1e-7)
    least, most = result.ritz_range()
    assert 0.1 - 1e-9 < least <= most < 100 + 1e-9


@given(st.floats(-8, 3), st.floats(0, 14), st.floats(-9, -2))
def test_poles_meet_the_tolerance(log_lower, log_condition, log_tol):
    lower, upper, tol = 10**log_lower, 10 ** (log_lower + log_condition), 10**log_tol
    poles = inverse_sqrt_poles(lower, upper, tol)
    x = np.geomspace(lower, upper, 997)
    approximation = (poles.weights / (x[:, None] + poles.shifts)).sum(axis=1)
    assert_allclose(approximation, x**-0.5, rtol=tol)


@pytest.mark.parametrize("condition", [1e1, 1e4, 1e7, 1e10])
@pytest.mark.parametrize("kind", KINDS)
def test_the_pseudofermion_has_the_inverse_as_covariance(kind, condition):
    X = np.random.default_rng(0).uniform(-1, 1, (60, 1))
    formula, features, scalars = translated(pm.gp.cov.ExpQuad(1, 0.5), X)
    kernel = np.exp(-2 * (X - X.T) ** 2)
    noise = np.full(60, np.linalg.eigvalsh(kernel)[-1] / (condition - 1))
    matrix = kernel + np.diag(noise)
    assert_allclose(np.linalg.cond(matrix), condition, rtol=1e-3)
    solver = make_solver(kind, formula, KernelValues(features, scalars, noise), sizes=(4, 3))
    # The map is linear, so its covariance is RᵀR; and that is A⁻¹ exactly if R A Rᵀ is I.
    root = np.array([solver.draw_pseudofermion(unit) for unit in np.eye(60)])
    assert_allclose(root @ matrix @ root.T, np.eye(60), atol=2e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_solves_and_roots_on_every_backend(kind, backend_name):
    rng = np.random.default_rng(0)
    formula, covariance, matrix = matern_problem(rng.random((90, 2)), rng.uniform(0.01, 0.3, 90))
    solver = make_solver(kind, formula, covariance, backend_name, tol=1e-9)
    device, vector = solver.device, rng.standard_normal(90)
    assert_allclose(matrix @ device.get(solver.solve(device.put(vector))), vector, atol=1e-6)
    phi = device.get(solver.draw_pseudofermion(device.put(vector)))
    assert_allclose(phi @ matrix @ phi, vector @ vector, rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_energy_is_accurate_when_the_data_are_far_from_zero(kind):
    rng = np.random.default_rng(0)
    formula, covariance, matrix = matern_problem(rng.random((200, 2)), 1e-3)
    y = 1e4 + rng.standard_normal(200)
    x = make_solver(kind, formula, covariance, tol=1e-3).solve(y)
    error = x - np.linalg.solve(matrix, y)
    assert error @ matrix @ error < 1e-3


@pytest.mark.parametrize("n_poles", [None, 12])
def test_whitened_root_reports_its_own_energy(n_poles):
    rng = np.random.default_rng(0)
    problem = matern_problem(rng.random((300, 2)), 0.01)
    solver = make_solver("vecchia", *problem[:2], n_poles=n_poles)
    [(psi, energy)] = solver.run([solver.inverse_root(rng.standard_normal(300))])
    assert abs(psi @ solver.whitened_product(psi[None])[0] - energy) < 2e-4


def test_whitened_root_widens_bounds_that_were_too_narrow():
    formula, covariance, matrix = matern_problem(np.random.default_rng(0).random((25, 2)), 1e-7, 30)
    solver = make_solver("vecchia", formula, covariance, sizes=(0, 0))
    assert np.linalg.eigvalsh(solver.whitened_product(np.eye(25)))[0] < 1e-6
    root = np.array([solver.draw_pseudofermion(unit) for unit in np.eye(25)])
    assert_allclose(root @ matrix @ root.T, np.eye(25), atol=2e-5)


def test_too_few_poles_are_refused():
    problem = matern_problem(np.random.default_rng(0).random((30, 2)), 1e-4)
    with pytest.raises(SolveError, match="Leave `n_poles` unset"):
        make_solver("none", *problem[:2], n_poles=2).draw_pseudofermion(np.ones(30))


def test_preconditioners_cut_the_iterations():
    rng = np.random.default_rng(0)
    problem, y = matern_problem(rng.random((500, 2)), 0.01, ls=1.0), rng.standard_normal(500)
    counts = []
    for kind in KINDS:
        solver = make_solver(kind, *problem[:2], sizes=(32, 15))
        solver.solve(y)
        counts.append(solver.work.cg_iterations)
    assert counts[0] > 2 * counts[1] > 4 * counts[2]


def test_a_sketch_of_full_rank_is_exact():
    formula, covariance, matrix = matern_problem(np.random.default_rng(0).random((30, 2)), 0.1)
    operator = operator_of(NumbaBackend(), formula, covariance)
    basis, values = NystromSketch.draw(operator, 500, np.random.default_rng(0), Work())
    assert_allclose((basis.T * values) @ basis + 0.1 * np.eye(30), matrix, atol=1e-9)
