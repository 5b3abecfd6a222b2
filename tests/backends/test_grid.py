"""The grid backend, against the dense one, and when "auto" takes it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymc_pseudofermion import GPHyperPrior, PairKernel, predict, sample_conditional
from pymc_pseudofermion.backends import Use
from pymc_pseudofermion.backends.grid import GridOperator, GridPlan
from pymc_pseudofermion.backends.simd.products import SimdOperator
from pymc_pseudofermion.backends.torus import Torus
from pymc_pseudofermion.formula.arrays import kernel_matrix, weighted_sum
from pymc_pseudofermion.systems import KernelValues
from tests.support.backends import on_grid, operator_of, plan_of
from tests.support.densities import sampler_of
from tests.support.problems import (
    NAMES,
    matern32,
    matern_model,
    matern_problem,
    sample,
    trace_of,
    translated,
)

pytestmark = [pytest.mark.core, pytest.mark.interpreted]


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
    grid, dense = (operator_of(name, formula, covariance, X) for name in ("grid", "dense"))
    block, weights = rng.standard_normal((2, len(X))), np.array([-0.5, 0.7])
    assert_allclose(grid.product(block), dense.product(block), atol=1e-10)
    for others in (features[:, -5:-2], features[:, -5:]):
        expected = dense.cross_product(others, block)
        assert_allclose(grid.cross_product(others, block), expected, atol=1e-10)
    (value, gradient), expected = (x.quadratic_form(block, weights) for x in (grid, dense))
    for one, other in zip([value, *gradient], [expected[0], *expected[1]], strict=True):
        assert_allclose(one, other, atol=1e-9)


def seasons(year=365.25, week=7.0):
    yearly, weekly = pm.gp.cov.Periodic(1, year, 0.8), pm.gp.cov.Periodic(1, week, 0.5)
    return 1.5 * pm.gp.cov.Matern32(1, 30.0) + 0.7 * yearly + weekly * pm.gp.cov.Matern52(1, 200.0)


def days(count, extent):
    """Return days with gaps and repeats, in no order."""
    return np.append(np.random.default_rng(0).integers(0, extent, count), [0.0, 1.0])[:, None]


def waves(periods):
    return pm.gp.cov.Periodic(len(periods), np.array(periods), np.linspace(0.5, 1, len(periods)))


def assert_agrees(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


PLANE = on_grid((30, 20), 150)
CHECKERBOARD = np.argwhere(np.indices((14, 11)).sum(axis=0) % 2).astype(float)
# No two of these share a row or a column.
SCATTERED = np.column_stack([np.arange(60.0), np.random.default_rng(0).permutation(60)])
PERIODIC = {
    "seasons": (days(300, 6939), seasons),
    "under two spacings": (days(200, 900), lambda: seasons(1.37, 0.113)),
    "one and two spacings": (days(200, 900), lambda: seasons(1.0, 2.0)),
    "far longer than the data": (days(200, 900), lambda: seasons(1e7)),
    "wrapped": (days(99, 300), lambda: pm.gp.cov.WrappedPeriodic(pm.gp.cov.Matern52(1, 0.7), 9.3)),
    "circular": (days(99, 300), lambda: pm.gp.cov.Circular(1, 11.3, 4.5)),
    "sheared": (PLANE, lambda: pm.gp.cov.WarpedInput(2, waves([0.9, 0.41]), sheared)),
    "checkerboard": (CHECKERBOARD, lambda: waves([3.3, 1.7])),
    "scattered": (SCATTERED, lambda: waves([3.3, 1.7])),
    "diagonal": (days(99, 120) * [1, 2], lambda: waves([3.3, 1.7])),
    "constant column": (on_grid((9, 1, 7), 30), lambda: waves([0.9, 0.41, 1.7])),
    "one node": (np.ones((3, 2)), lambda: waves([3.3, 1.7])),
}


@pytest.mark.parametrize("backend", ["grid", "unasked"])
@pytest.mark.parametrize("case", PERIODIC)
def test_periodic_kernels(case, backend):
    (X, make), rng = PERIODIC[case], np.random.default_rng(1)
    new = np.vstack([2 * X[:4] - X[-1], X[:2] + 0.01])
    formula, features, scalars = translated(make(), np.vstack([X, new]))
    own, noise = features[:, : len(X)], rng.uniform(0.1, 1, len(X))
    plan = plan_of("grid", formula, KernelValues(own, scalars, noise), X)
    operator = GridOperator(GridPlan(plan.problem, backend == "grid"), plan.problem.covariance)
    matrix = kernel_matrix(formula, own, features, scalars)
    block, weights = rng.standard_normal((2, len(X))), np.array([-0.5, 0.7])
    assert_agrees(operator.product(block), block @ matrix[:, : len(X)] + noise * block)
    for others in (slice(-6, -2), slice(-6, None)):
        assert_agrees(operator.cross_product(features[:, others], block), block @ matrix[:, others])
    expected = weighted_sum(formula, own, scalars, (block.T * weights) @ block)
    for one, other in zip(operator.kernel_form(block, weights), expected, strict=True):
        assert_agrees(one, other)


def test_a_periodic_forecast_takes_ffts(monkeypatch):
    X, new = days(200, 900), np.arange(880.0, 1200)[:, None]
    formula, features, scalars = translated(seasons(), np.vstack([X, new]))
    operator = operator_of(
        "grid", formula, KernelValues(features[:, :202], scalars, np.ones(202)), X
    )
    monkeypatch.setattr(SimdOperator, "cross_product", None)
    block, matrix = np.ones((1, 202)), seasons()(X, new).eval(mode="FAST_COMPILE")
    assert_agrees(operator.cross_product(features[:, 202:], block), block @ matrix)


def test_auto_keeps_the_grid_at_any_period():
    X = np.arange(2000.0)[:, None]
    plan, density = chosen(X, lambda period: seasons(week=period))
    for log_period in np.linspace(-3, 12, 16):
        operator = plan.operator(*density.covariances(np.array([log_period])))
        assert isinstance(operator, GridOperator)


@pytest.mark.parametrize(
    "warp",
    [lambda X: X + 1e-8 * X**2, lambda X: X + 1e-4 * pt.eq(X, 700), lambda X: pt.abs(X - 1400)],
    ids=["chirp", "one point", "reflected"],
)
def test_circles_that_turn_unevenly_leave_the_grid(warp):
    X, block = np.arange(1500.0)[:, None], np.ones((1, 1500))
    (formula, even, scalars), (_, uneven, _) = (
        translated(pm.gp.cov.WarpedInput(1, waves([7.3]), x), X) for x in (lambda X: X, warp)
    )
    plan = plan_of("auto", formula, KernelValues(even, scalars, np.ones(1500)), X)
    assert isinstance(plan, GridPlan)
    covariance = KernelValues(uneven, scalars, np.ones(1500))
    expected = block @ kernel_matrix(formula, uneven, uneven, scalars) + block
    assert_agrees(plan.operator(covariance).product(block), expected)
    with pytest.raises(ValueError, match="stationary and periodic kernels"):
        plan_of("grid", formula, covariance, X)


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
        kernel = pm.gp.cov.Linear(2, pm.LogNormal("c"))
        GPHyperPrior("y", X, kernel, 0.1, backend="grid", observed=np.ones(92))
    with pytest.raises(ValueError, match="backend='auto' for anything else"):
        sample(model, 2, 0)


WIDE = on_grid((50, 40), 2500) - 100


def chosen(X, kernel=lambda ls: pm.gp.cov.Matern32(2, ls), y=None):
    """Return the plan with which a chain would begin, and the chain's density."""
    with pm.Model() as model:
        observed = np.ones(len(X)) if y is None else y
        GPHyperPrior("y", X, kernel(pm.LogNormal("ls")), 0.1, observed=observed)
    sampler, place = sampler_of(model)
    density = sampler.context(place, None).density
    return density.plans[0], density


def warped(warp):
    return lambda ls: pm.gp.cov.WarpedInput(2, pm.gp.cov.Matern32(2, 1.0), warp, args=ls)


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Nothing reads")
@pytest.mark.parametrize(
    ("make", "is_grid"),
    [
        (lambda: chosen(WIDE), True),
        (lambda: chosen(WIDE, warped(lambda X, ls: sheared(X) / ls)), True),
        (lambda: chosen(np.vstack([WIDE, [np.pi, 0]]), y=[*WIDE[:, 0], np.nan]), True),
        (
            lambda: chosen(
                np.column_stack([WIDE, np.sin(np.arange(len(WIDE)))]),
                lambda ls: pm.gp.cov.Matern32(3, ls, active_dims=[0, 1]),
            ),
            True,
        ),
        (lambda: chosen(on_grid((12, 10), 150)), False),
        (lambda: chosen(on_grid((900, 900), 2500)), False),
        (lambda: chosen(WIDE + 1e-10 * np.sin(1e3 * WIDE)), False),
        (lambda: chosen(WIDE, warped(lambda X, ls: X**2 / ls)), False),
        (lambda: chosen(WIDE, lambda ls: pm.gp.cov.Periodic(2, 1.0, ls)), True),
    ],
    ids=[
        "plain",
        "sheared",
        "dropped row",
        "covariate",
        "small",
        "sparse",
        "nearly",
        "bent",
        "periodic",
    ],
)
def test_auto_takes_a_grid_only_where_it_is_exact_and_cheaper(make, is_grid):
    assert isinstance(make()[0], GridPlan) == is_grid


def test_auto_leaves_the_grid_at_hyperparameters_that_bend_it():
    plan, density = chosen(WIDE, warped(lambda X, ls: X + pm.math.maximum(ls - 1.75, 0) * X**2))
    block = np.random.default_rng(0).standard_normal((1, len(WIDE)))
    for log_ls in (0.5, 0.6):
        operator = plan.operator(*density.covariances(np.array([log_ls])))
        assert isinstance(operator, GridOperator) == (log_ls == 0.5)
        matrix = matern32(WIDE + max(np.exp(log_ls) - 1.75, 0) * WIDE**2, 1.0)
        assert_allclose(operator.product(block), block @ matrix + 0.01 * block, atol=1e-10)


def test_exact_prediction_keeps_cholesky_on_a_grid():
    formula, covariance, _ = matern_problem(WIDE, 0.1)
    assert isinstance(plan_of("auto", formula, covariance, WIDE, Use.FEW_SOLVES), GridPlan)
    assert plan_of("auto", formula, covariance, WIDE, Use.MANY_SOLVES).stores_matrix


def test_auto_gives_the_draws_of_the_grid_and_both_follow_new_data():
    y, traces = np.sin(3 * WIDE[:, 0]), []
    for backend in ("auto", "grid"):
        model = matern_model(on_grid((15, 8), 90), np.ones(92), backend=backend)
        pm.set_data({"X": WIDE, "y_data": y}, model=model)
        traces.append(sample(model, 2, 0, chains=1, adapt=False, step_size=0.002, max_treedepth=1))
        assert pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE").shape == y.shape
    assert_array_equal(*(trace.sample_stats["correction_delta"] for trace in traces))
    assert np.isfinite(traces[0].sample_stats["correction_delta"]).any()


def test_auto_builds_no_vast_grid_for_a_far_point(monkeypatch):
    formula, covariance, _ = matern_problem(WIDE, 0.1)
    operator, block = operator_of("auto", formula, covariance, WIDE), np.ones((1, len(WIDE)))
    new = np.vstack([WIDE, [[1500 * 0.125, 1500 * 0.3]]])
    features = matern_problem(new, 0.1)[1].features
    monkeypatch.setattr(Torus, "offsets", None)
    expected = block @ matern32(WIDE, 0.3, 1.3, new)
    assert_allclose(operator.cross_product(features, block), expected, atol=1e-10)


def test_constant_columns_take_no_axis():
    X = np.column_stack([np.arange(1500.0), np.ones((1500, 70))])
    formula, features, scalars = translated(pm.gp.cov.Matern32(71, 9.0), X)
    plan = plan_of("auto", formula, KernelValues(features, scalars, np.ones(1500)), X)
    assert len(plan.torus.shape) == 1


def test_a_kernel_that_is_defined_only_within_the_datas_range():
    """The grid's corners are farther apart than any two points of this cross."""
    line = np.arange(-20, 21) / 20
    X = np.vstack([np.column_stack([line, 0 * line]), np.column_stack([0 * line, line])])
    kernel = PairKernel(2, lambda x, z: pt.sqrt(4.1 - pt.sum((x - z) ** 2)))
    formula, features, scalars = translated(kernel, X)
    operator = operator_of("grid", formula, KernelValues(features, scalars, np.ones(82)), X)
    block, matrix = np.ones((1, 82)), np.sqrt(4.1 - ((X[:, None] - X) ** 2).sum(axis=-1))
    assert_allclose(operator.product(block), block @ matrix + block)
    assert_allclose(operator.cross_product(features, block), block @ matrix)
    assert_allclose(operator.quadratic_form(block, np.ones(1))[0], matrix.sum() + 82)
