"""The hierarchical backend against dense matrices, its check, and when "auto" takes it."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pymc.gp import cov

from pymc_pseudofermion import (
    ChebyshevScale,
    PairKernel,
    PseudofermionGibbsHMC,
    Vecchia,
    predict,
    sample_conditional,
)
from pymc_pseudofermion.backends.hierarchical import checks, costs, operator
from pymc_pseudofermion.backends.hierarchical.backend import HierarchicalPlan
from pymc_pseudofermion.backends.hierarchical.matrix import CompressedMatrix
from pymc_pseudofermion.backends.hierarchical.partition import far_samples, partition
from pymc_pseudofermion.backends.hierarchical.shared import SharedSkeletons
from pymc_pseudofermion.backends.hierarchical.skeletons import Precision
from pymc_pseudofermion.formula.arrays import kernel_matrix
from pymc_pseudofermion.gp.factor_sizes import Ladders
from pymc_pseudofermion.linalg.work import Work
from pymc_pseudofermion.runtime.threads import thread_limit
from pymc_pseudofermion.systems import KernelValues
from tests.support.backends import COMPRESSED, operator_of, plan_of
from tests.support.kernel_checks import THETA, parameter_source
from tests.support.problems import (
    NAMES,
    matern32,
    matern_model,
    matern_problem,
    quadrature,
    sample,
    simulate,
    trace_of,
    translated,
)
from tests.support.recipes import TREES
from tests.support.runs import assert_same, run
from tests.support.statistics import assert_caught, assert_matches

pytestmark = [pytest.mark.core, pytest.mark.interpreted]

# The limit on the error's norm, which is checked on a sample.
ERROR = 3e-4
COARSE, FINE = Precision(1e5, 5), COMPRESSED.attempts[0]


def tracks(rng, n):
    along, track = rng.uniform(-1, 1, n), rng.integers(5, size=n)
    return np.column_stack([along, np.sin(2 * along + track)])


CLOUDS = {
    "uniform": lambda rng, n: rng.uniform(-1, 1, (n, 2)),
    "tracks": tracks,
    "clusters": lambda rng, n: (
        rng.uniform(-1, 1, (7, 2))[rng.integers(7, size=n)]
        + 10.0 ** rng.integers(-9, 0, (n, 1)) * rng.standard_normal((n, 2))
    ),
    "repeats": lambda rng, n: rng.uniform(-1, 1, (n // 20 + 1, 2))[
        rng.integers(n // 20 + 1, size=n)
    ],
    "one place": lambda rng, n: np.ones((n, 2)),
    "heavy tails": lambda rng, n: rng.standard_cauchy((n, 2)) / 10,
}


def error_norm(matrix, expected, noise):
    return np.linalg.norm((matrix - expected) / np.sqrt(np.outer(noise, noise)))


def entries_of(hierarchical):
    """Return K from products with unit vectors, which must have been compressed."""
    assert hierarchical.compression is not None
    return hierarchical.compression.matrix.product(np.eye(len(hierarchical.noise)))


@given(cloud=st.sampled_from(list(CLOUDS)), n=st.integers(1, 400), seed=st.integers(0))
def test_the_pairs_cover_each_entry_once_and_samples_lie_in_the_far_field(cloud, n, seed):
    tree, pairs, partners, has_far_entries = partition(
        CLOUDS[cloud](np.random.default_rng(seed), n).T, 9
    )
    members = [tree.order[start:stop] for start, stop in zip(tree.starts, tree.stops, strict=True)]
    covered = np.zeros((n, n), int)
    for a, b in zip(*pairs.nonzero(), strict=True):
        covered[np.ix_(members[a // 2], members[b // 2])] += 1
    covered += covered.T
    for leaf in np.flatnonzero(tree.seconds == 0):
        covered[np.ix_(members[leaf], members[leaf])] += 1
    assert_array_equal(covered, 1)
    nodes, masses = np.arange(len(members)), (tree.stops - tree.starts).astype(float)
    links = partners.indptr, partners.indices
    firsts, points, weights = far_samples(tree, links, masses, nodes, np.full(len(nodes), 10**5))
    for node in nodes:
        far, ancestor = [], node
        while ancestor >= 0:
            far += [x for other in partners[[ancestor]].indices for x in members[other]]
            ancestor = tree.parents[ancestor]
        assert sorted(points[firsts[node] : firsts[node + 1]]) == sorted(far)
        assert has_far_entries[node] == bool(far)
    assert_array_equal(weights, 1)


@given(
    cloud=st.sampled_from(list(CLOUDS)),
    n=st.integers(1, 700),
    log_ls=st.floats(-2.5, 1),
    log_noise=st.floats(-4, 1),
    seed=st.integers(0),
)
def test_any_cloud_gives_a_symmetric_matrix_near_the_dense_one(cloud, n, log_ls, log_noise, seed):
    rng = np.random.default_rng(seed)
    X, noise = CLOUDS[cloud](rng, n), 10 ** (log_noise + rng.uniform(0, 2, n))
    formula, covariance, expected = matern_problem(X, noise, 10**log_ls)
    matrix = entries_of(operator_of(COMPRESSED, formula, covariance))
    assert_allclose(matrix, matrix.T, rtol=0, atol=1e-12)
    assert error_norm(matrix + np.diag(noise), expected, noise) < 2 * ERROR


def check_against_dense(kernel, X, expected=None):
    """Compare the entries, and the gradient along a way in which points and scalars can move."""
    rng, n = np.random.default_rng(0), len(X)
    formula, features, scalars = translated(kernel, X)
    expected = kernel_matrix(formula, features, features, scalars) if expected is None else expected
    covariance = KernelValues(
        features, scalars, 0.01 * np.abs(expected).max() * rng.uniform(1, 4, n)
    )
    ours, dense = (operator_of(x, formula, covariance, X) for x in (COMPRESSED, "dense"))
    assert error_norm(entries_of(ours), expected, covariance.noise) < 2 * ERROR
    block, weights = rng.standard_normal((2, n)) / np.sqrt(covariance.noise), np.array([-0.5, 0.5])
    (value, gradient), (true_value, true) = (
        x.quadratic_form(block, weights) for x in (ours, dense)
    )
    assert abs(value - true_value) < 1e-3
    moved = X + np.append(np.ones(X.shape[1] - 1), 0) * 1e-6 * rng.standard_normal(X.shape)
    motion = translated(kernel, moved)[1] - features
    by_point, true_by_point = ((x.features * motion).sum(axis=0) for x in (gradient, true))
    assert_allclose(by_point, true_by_point, atol=1e-3 * np.abs(true_by_point).max() + 1e-12)
    assert_allclose(gradient.scalars, true.scalars, rtol=1e-5, atol=1e-2)
    return ours


def labelled(cloud, n, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([CLOUDS[cloud](rng, n), rng.integers(3, size=n)])


@pytest.mark.parametrize("count", [2, pytest.param(30, marks=pytest.mark.slow)])
def test_random_kernel_trees(count):
    # Shrinking would compile for hours.
    @settings(max_examples=count, phases=[Phase.generate])
    @given(TREES, st.sampled_from(["uniform", "tracks", "repeats"]))
    def check(recipe, cloud):
        X = labelled(cloud, 500)
        try:
            kernel = recipe(parameter_source(pt.as_tensor(THETA)))
            formula, features, scalars = translated(kernel, X)
        except ValueError:
            assume(False)  # A white noise for each of some other number of points.
        with np.errstate(invalid="ignore"):
            matrix = kernel_matrix(formula, features, features, scalars)
        assume(np.isfinite(matrix).all() and matrix.any())
        if operator_of(
            COMPRESSED,
            formula,
            KernelValues(features, scalars, 0.01 * np.abs(matrix).max() * np.ones(500)),
            X,
        ).compression:
            check_against_dense(kernel, X, matrix)

    check()


def chordal(x, y):
    def on_sphere(p):
        return pt.stack(
            [pt.cos(p[1]) * pt.cos(3 * p[0]), pt.cos(p[1]) * pt.sin(3 * p[0]), pt.sin(p[1])]
        )

    return 1 / (1 + 4 * pt.sum((on_sphere(x) - on_sphere(y)) ** 2))


SPACE = cov.Matern32(3, 0.5, active_dims=[0, 1])
KERNELS = {
    "Coregion": SPACE
    * cov.Coregion(3, np.array([[1.0], [0.5], [-1]]), np.ones(3), active_dims=[2]),
    "sum": SPACE + 4 * cov.ExpQuad(3, [0.3, 2.0], active_dims=[0, 1]) + cov.Linear(3, 0.1),
    "ChebyshevScale": ChebyshevScale(3, SPACE, np.full((2, 2, 1), 0.3)),
    "Gibbs": cov.Gibbs(3, lambda x: 0.05 + x**2, active_dims=[0]),
    "season": cov.Periodic(3, 0.05, 1.0, active_dims=[0]) * cov.Matern52(3, 0.5, active_dims=[0]),
    "sphere": PairKernel(3, chordal, active_dims=[0, 1]),
    "space and time": cov.Matern32(3, [0.5, 0.5, 4.0]),
}


@pytest.mark.parametrize(
    "name", [x if x == "Coregion" else pytest.param(x, marks=pytest.mark.slow) for x in KERNELS]
)
def test_named_kernels_are_compressed(name):
    X = labelled("uniform", 3000)
    found = check_against_dense(
        KERNELS[name], X, KERNELS[name](X).eval(mode="FAST_COMPILE")
    ).compression
    assert (
        costs.strip_entries(found.parts.pairs, found.matrix.skeletons.counts).sum() < 0.4 * 3000**2
    )


@pytest.fixture(scope="module")
def scattered():
    X = CLOUDS["uniform"](np.random.default_rng(0), 40_000)
    formula, features, scalars = translated(1.69 * cov.Matern32(2, np.float64(0.3)), X)
    return X, formula, KernelValues(features, scalars, np.full(len(X), 0.1))


def test_auto_takes_it_for_many_points_and_threads_change_no_bit(scattered):
    X, formula, covariance = scattered
    plan, block = plan_of("auto", formula, covariance, X), np.cos(9 * X.T)
    assert isinstance(plan, HierarchicalPlan)
    images = []
    for threads in (1, 3):
        with thread_limit(threads):
            ours = plan.operator(covariance)
            images.append(ours.product(block))
    assert ours.compression.failures == 0
    assert_array_equal(*images)
    expected = block @ matern32(X, 0.3, 1.3, X[:50]) + 0.1 * block[:, :50]
    assert_allclose(images[0][:, :50], expected, atol=1e-4)


def test_a_large_cross_product_is_compressed_too(scattered, monkeypatch):
    X, formula, (features, scalars, noise) = scattered
    ours = operator_of("hierarchical", formula, KernelValues(features[:, ::2], scalars, noise[::2]))
    monkeypatch.setattr(costs, "union_wins", lambda *sizes, in_full: True)
    block = np.random.default_rng(0).standard_normal((18, len(X) // 2))
    errors = ours.cross_product(features[:, 1::2], block)[:, :50] - block @ matern32(
        X[::2], 0.3, 1.3, X[1:100:2]
    )
    assert 1e-11 < np.abs(errors).max() < 1e-5


@pytest.mark.parametrize(("n", "d"), [(3000, 2), (10_000, 2), (30_000, 8)])
def test_auto_leaves_it_where_it_would_lose(n, d):
    X = np.random.default_rng(0).uniform(-1, 1, (n, d))
    formula, features, scalars = translated(1.69 * cov.Matern32(d, np.float64(1)), X)
    plan = plan_of("auto", formula, KernelValues(features, scalars, np.ones(n)), X)
    assert not isinstance(plan, HierarchicalPlan)


def test_a_million_points_may_have_landmarks():
    assert max(Ladders.for_points(10**6).landmarks) >= 64


@pytest.mark.parametrize(
    ("attempts", "counts"), [((FINE,), (0, 0)), ((COARSE, FINE), (1, 0)), ((COARSE,), (0, 1))]
)
def test_coarse_skeletons_are_caught_and_counted(attempts, counts):
    X, work = CLOUDS["uniform"](np.random.default_rng(0), 900), Work()
    formula, covariance, expected = matern_problem(X, 0.1)
    ours = operator_of(replace(COMPRESSED, attempts=attempts), formula, covariance)
    ours.count_in(work)
    assert (work.tightened, work.uncompressed) == counts
    assert error_norm(ours.product(np.eye(900)), expected, covariance.noise) < ERROR


def sharing(formula, covariances, backend=COMPRESSED):
    plan = plan_of(backend, formula, covariances[0])
    return plan.within("here", lambda: covariances)


def stretched(covariance, stretch):
    return covariance._replace(features=covariance.features / stretch)


@pytest.mark.parametrize(("stretch", "failures"), [(1.0, 0), (1.03, 0), (0.94, 0), (8.0, 1)])
def test_shared_skeletons_serve_their_region_and_no_more(stretch, failures):
    X = CLOUDS["uniform"](np.random.default_rng(0), 900)
    formula, covariance, _ = matern_problem(X, 0.01, 0.1)
    plan = sharing(formula, [stretched(covariance, x) for x in (1, 0.9, 0.97, 1.1)])
    _, covariance, expected = matern_problem(X, 0.01, 0.1 * stretch)
    ours = plan.operator(covariance)
    assert ours.compression.failures == failures
    assert error_norm(ours.product(np.eye(900)), expected, covariance.noise) < ERROR


@given(
    cloud=st.sampled_from(list(CLOUDS)),
    n=st.integers(1, 400),
    log_stretches=st.lists(st.floats(-1, 1), min_size=2, max_size=5),
    seed=st.integers(0),
)
def test_any_region_gives_a_matrix_near_the_dense_one(cloud, n, log_stretches, seed):
    X = CLOUDS[cloud](np.random.default_rng(seed), n)
    *typical, (formula, covariance, expected) = (
        matern_problem(X, 0.01, 0.3 * np.exp(x)) for x in log_stretches
    )
    matrix = entries_of(sharing(formula, [x[1] for x in typical]).operator(covariance))
    assert error_norm(matrix + np.diag(covariance.noise), expected, covariance.noise) < 2 * ERROR


@pytest.mark.parametrize("change", ["place", "noise"])
def test_the_nodes_show_a_change_at_one_point_that_exact_rows_miss(change, monkeypatch):
    monkeypatch.setattr(operator, "_ROWS_BESIDE_NODES", 1)
    X, noise = CLOUDS["uniform"](np.random.default_rng(0), 900), np.full(900, 0.01)
    formula, covariance, _ = matern_problem(X, noise, 0.02)
    plan = sharing(formula, [covariance])
    X, noise = X.copy(), noise.copy()
    X[7] += 0.15 * (change == "place")
    noise[7] *= 1e-6 if change == "noise" else 1
    _, covariance, expected = matern_problem(X, noise, 0.02)

    def error():
        return error_norm(entries_of(plan.operator(covariance)) + np.diag(noise), expected, noise)

    assert error() < 2 * ERROR
    monkeypatch.setattr(SharedSkeletons, "error_at", lambda *_: 0.0)
    assert error() > 2 * ERROR


def test_the_nodes_measure_the_true_error():
    X = CLOUDS["uniform"](np.random.default_rng(0), 1500)
    formula, covariance, _ = matern_problem(X, np.linspace(0.01, 1, 1500), 0.3)
    shared = sharing(formula, [covariance])._shared
    _, covariance, expected = matern_problem(X, covariance.noise, 0.2)
    matrix = CompressedMatrix(formula, covariance, shared.parts.pairs, shared.skeletons)
    entries = matrix.product(np.eye(1500)) + np.diag(covariance.noise)
    true = error_norm(entries, expected, covariance.noise)
    assert true / 3 < shared.error_at(covariance) < 3 * true


def test_a_run_fits_skeletons_for_its_region_and_not_for_its_draws(monkeypatch, tmp_path):
    fitted, fit = [], operator.fit_skeletons
    monkeypatch.setattr(operator, "fit_skeletons", lambda *x, **y: fitted.append(1) or fit(*x, **y))
    model = matern_model(*simulate(200), backend=COMPRESSED)

    def draws(count, checkpoint=None):
        options = {"determinant": "pseudofermion", "preconditioner": Vecchia(0, 15)}
        return run(
            checkpoint, PseudofermionGibbsHMC(model=model, **options), model, count, chains=1
        )

    whole = draws(20)
    assert len(fitted) < 10 and whole.sample_stats["products"].sum() > 50
    draws(8, tmp_path)
    assert_same(draws(20, tmp_path), whole)


def test_the_check_measures_the_true_error():
    X = CLOUDS["uniform"](np.random.default_rng(0), 1500)
    formula, covariance, expected = matern_problem(X, np.linspace(0.01, 1, 1500))
    ours = operator_of(COMPRESSED, formula, covariance)
    true = error_norm(entries_of(ours) + np.diag(ours.noise), expected, ours.noise)
    assert true / 2 < ours.compression.error < 2 * true


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_feature_that_is_not_finite_is_left_to_the_direct_product(value):
    formula, covariance, _ = matern_problem(CLOUDS["uniform"](np.random.default_rng(0), 300), 0.1)
    covariance.features[0, 7] = value
    with np.errstate(all="ignore"):
        assert operator_of(COMPRESSED, formula, covariance).compression is None


@pytest.mark.parametrize("proposal", ["guided", "leapfrog"])
def test_a_chain_makes_the_direct_chains_draws(proposal):
    (X, y), chains = simulate(400), []
    options = {"proposal": proposal, "preconditioner": Vecchia(0, 7), "step_size": 0.03}
    for backend in (replace(COMPRESSED, attempts=(COARSE, FINE)), "numba"):
        chains.append(sample(matern_model(X, y, backend=backend), 12, 0, 1, adapt=False, **options))
    ours, direct = chains
    assert len(np.unique(ours.posterior["ls"])) > 4
    for name in NAMES:
        assert_allclose(ours.posterior[name], direct.posterior[name], rtol=1e-3)
    assert ours.sample_stats["tightened"].sum() >= 12 and not direct.sample_stats["tightened"].any()


def test_predictions_equal_those_of_the_direct_product(monkeypatch):
    monkeypatch.setattr(costs, "union_wins", lambda *sizes, in_full: True)
    (X, y), new = simulate(500), CLOUDS["tracks"](np.random.default_rng(0), 60)
    trace = trace_of({name: np.array([[0.3, 0.4]]) for name in NAMES})
    results = []
    for backend in (COMPRESSED, "numba"):
        options = {
            "model": matern_model(X, y, backend=backend),
            "progressbar": False,
            "random_seed": 1,
        }
        fields = [predict(trace, new, method=x, **options) for x in ("exact", "stochastic")]
        paths = sample_conditional(trace, new, **options).values[0]
        results.append([*(field[x] for field in fields for x in ("mean", "sd")), *paths])
    assert_allclose(*results, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_checked", [True, False])
def test_the_check_keeps_the_posterior_right_with_skeletons_that_are_too_coarse(
    is_checked, monkeypatch
):
    if not is_checked:
        monkeypatch.setattr(checks.SampledRows, "error_of", lambda *_: 0.0)
        monkeypatch.setattr(SharedSkeletons, "error_at", lambda *_: 0.0)
    X, y = simulate(300)
    backend = replace(COMPRESSED, shared=Precision(2e4, 5))
    idata = sample(matern_model(X, y, backend=backend), 1500, 100)
    if is_checked:
        assert idata.sample_stats["tightened"].mean() > 0.9
        assert_matches(idata, quadrature(X, y), detects=0.2)
    else:
        assert_caught(idata, quadrature(X, y))
