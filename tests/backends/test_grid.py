"""The grid backend, against the dense one."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_pseudofermion import GPHyperPrior, predict, sample_conditional
from pymc_pseudofermion.backends import DenseBackend, KernelValues, check_backend
from tests.support.problems import NAMES, matern_model, sample, trace_of, translated


def on_grid(shape, count, seed=0):
    """Return nodes of a grid, with gaps and repeats, whose spacing can be seen from them."""
    nodes = np.random.default_rng(seed).integers(0, shape, (count, len(shape)))
    nodes = np.vstack([nodes, 0 * nodes[0], np.minimum(1, np.array(shape) - 1)])
    return 100 + nodes * np.array([0.125, 0.3, 1.0])[: len(shape)]


def sheared(X):
    return X + 0.4 * X[:, ::-1]


@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 9), st.integers(1, 3)), seed=st.integers(0)
)
def test_products_and_gradients(shape, seed):
    X, rng = on_grid(shape, 40, seed), np.random.default_rng(seed)
    kernel = 2.0 * pm.gp.cov.WarpedInput(3, pm.gp.cov.Matern32(3, [0.5, 1.0, 2.0]), sheared)
    new = np.vstack([X[:3] + np.array([-0.25, 0.6, 0]), X[:2] + 0.01])
    formula, features, scalars = translated(kernel, np.vstack([X, new]))
    covariance = KernelValues(features[:, : len(X)], scalars, rng.uniform(0.1, 1, len(X)))
    backends = check_backend("grid").on(X), DenseBackend()
    grid, dense = (backend.operator(formula, covariance) for backend in backends)
    block, weights = rng.standard_normal((2, len(X))), np.array([-0.5, 0.7])
    assert_allclose(grid.product(block), dense.product(block), atol=1e-10)
    for others in (features[:, -5:-2], features[:, -5:]):
        expected = dense.cross_product(others, block)
        assert_allclose(grid.cross_product(others, block), expected, atol=1e-10)
    (value, gradient), expected = (x.quadratic_form(block, weights) for x in (grid, dense))
    for one, other in zip([value, *gradient], [expected[0], *expected[1]], strict=True):
        assert_allclose(one, other, atol=1e-9)


def test_draws_and_predictions_equal_those_of_the_dense_backend():
    X = on_grid((15, 8), 90)
    results = []
    for backend in ("grid", "dense"):
        model = matern_model(X, np.sin(3 * X[:, 0]), backend=backend)
        idata = sample(model, 8, 0, chains=1, adapt=False, step_size=0.05)
        field = predict(idata, X[:5] + np.array([0.125, 0]), model=model, progressbar=False)
        results.append([*(idata.posterior[name] for name in NAMES), field["mean"], field["sd"]])
    for one, other in zip(*results, strict=True):
        assert_allclose(one, other, rtol=1e-5, atol=1e-6)


def test_joint_draws_may_leave_the_grid():
    X = on_grid((15, 8), 90)
    trace = trace_of(
        {"ls": np.ones((1, 1)), "eta": np.ones((1, 1)), "sigma": np.full((1, 1), 0.01)}
    )
    with matern_model(X, np.sin(X[:, 0]), backend="grid"):
        draws = sample_conditional(trace, X + 1e-3 * np.pi, random_seed=1, progressbar=False)
    assert_allclose(draws[0, 0], np.sin(X[:, 0]), atol=0.06)


def test_what_is_not_on_a_grid_or_not_stationary_is_refused():
    X = on_grid((15, 8), 90)
    with pytest.raises(ValueError, match="not evenly spaced"):
        matern_model(np.vstack([X, X[:1] + 0.0501]), np.ones(93), backend="grid")
    with pm.Model() as model:
        kernel = pm.gp.cov.Periodic(2, 1.0, pm.LogNormal("ls"))
        GPHyperPrior("y", X, kernel, 0.1, backend="grid", observed=np.ones(92))
    with pytest.raises(ValueError, match="backend='auto' for anything else"):
        sample(model, 2, 0)
