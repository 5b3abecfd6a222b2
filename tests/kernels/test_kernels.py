"""PyMC's kernels, in any nesting."""

import inspect
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebval, chebval2d, chebval3d
from numpy.testing import assert_allclose
from pymc.gp import cov

from pymc_pseudofermion import ChebyshevScale, GPHyperPrior
from pymc_pseudofermion.formula.arrays import kernel_matrix
from pymc_pseudofermion.kernels.translate import RULES
from tests.support.kernel_checks import THETA, X, check_kernel, pymc_matrix
from tests.support.problems import matern32, translated
from tests.support.recipes import ON_ANY_COLUMNS, TREES, WRAPPERS, wrap

pytestmark = pytest.mark.interpreted


def kron(p):
    noisy = cov.Matern32(2, p()) + cov.WhiteNoise(p())
    return cov.Kron([noisy, cov.Coregion(1, p(3, 1), p(3))])


def test_every_class_of_pymc_has_a_rule():
    classes = inspect.getmembers(cov, inspect.isclass)
    kernels = {kind for _, kind in classes if issubclass(kind, cov.BaseCovariance)}
    abstract = {cov.BaseCovariance, cov.Covariance, cov.Combination, cov.Stationary}
    assert kernels - abstract <= set(RULES)


@pytest.mark.parametrize("name", ON_ANY_COLUMNS)
def test_each_kernel(name):
    check_kernel(partial(ON_ANY_COLUMNS[name], dims=[1, 0]), "dense")


@pytest.mark.parametrize("name", WRAPPERS)
def test_each_wrapper_carries_white_noise(name):
    check_kernel(wrap(name, lambda p: cov.Matern32(3, p()) + cov.WhiteNoise(p())), "dense")


def test_kron():
    check_kernel(kron, "dense")


def test_random_trees(backend_name):
    @settings(max_examples={"dense": 40, "numba": 5}.get(backend_name, 2))
    @given(st.builds(wrap, st.sampled_from(list(WRAPPERS)), TREES))
    def check(recipe):
        expected = pymc_matrix(recipe)
        with np.errstate(invalid="ignore"):
            # A fractional power of a negative entry has no value.
            assume(np.isfinite(expected(THETA)).all())
        check_kernel(recipe, backend_name, expected)

    check()


def test_a_kernel_that_reads_no_point(backend_name):
    check_kernel(lambda p: cov.WhiteNoise(p()), backend_name)


@pytest.mark.parametrize("degree", [2, 3, 0.5])
def test_a_degree_that_may_change_handles_negative_bases(degree):
    with pm.Model():
        kernel = cov.Polynomial(3, 0.0, pm.Data("d", degree), -0.5)
    formula, features, scalars = translated(kernel, X)
    with np.errstate(all="ignore"):
        ours, expected = (
            kernel_matrix(formula, features, features, scalars),
            (X @ X.T - 0.5) ** degree,
        )
    assert_allclose(np.where(np.isfinite(ours), ours, np.nan), expected)


@pytest.mark.parametrize("shape", [(5,), (1, 4), (3, 2, 4)])
def test_chebyshev_scale_keeps_the_training_domain(shape):
    d, rng = len(shape), np.random.default_rng(0)
    coefficients, train, new = rng.normal(size=shape) / 5, X[:, :d], 1.2 * X[:4, :d]
    kernel = ChebyshevScale(d, cov.Matern32(d, 0.5), coefficients)

    def scale(x):
        unit = 2 * (x - train.min(axis=0)) / np.ptp(train, axis=0) - 1
        return np.exp([chebval, chebval2d, chebval3d][d - 1](*unit.T, coefficients))

    cross, diagonal = (x.eval(mode="FAST_COMPILE") for x in (kernel(train, new), kernel.diag(new)))
    assert_allclose(cross, np.outer(scale(train), scale(new)) * matern32(train, 0.5, Z=new))
    assert_allclose(diagonal, scale(new) ** 2)


@pytest.mark.parametrize(
    "kernel",
    [
        cov.Matern32(1, 0.7),
        cov.Periodic(1, 1.3, 0.7),
        cov.Circular(1, 1.3),
        cov.Gibbs(1, pt.ones_like),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_large_coordinates_lose_nothing(kernel):
    times = np.arange(12.0)[:, None] / 4
    matrices = [
        kernel_matrix(formula, features, features, scalars)
        for formula, features, scalars in (translated(kernel, x) for x in (times, times + 1.7e9))
    ]
    assert_allclose(*matrices, rtol=1e-14)


def test_values_do_not_change_the_formula():
    assert translated(2 * cov.ExpQuad(3, 1), X)[0] == translated(3 * cov.ExpQuad(3, 2), X)[0]


def test_unused_columns_draw_a_warning():
    with pytest.warns(UserWarning, match="some go unused"):
        translated(cov.ExpQuad(2, 1.0), X)


PLAIN = cov.ExpQuad(3, 1.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cov.Coregion(3, B=np.eye(3), active_dims=[0]), "whole numbers from 0 to 2"),
        (lambda: cov.Coregion(3, B=np.eye(2), active_dims=[2]), "whole numbers from 0 to 1"),
        (lambda: cov.Coregion(3, B=np.tri(3), active_dims=[2]), "must be a symmetric matrix"),
        (
            lambda: cov.Coregion(3, np.ones((3, 1)), np.ones(1), active_dims=[2]),
            r"\(outputs, rank\)",
        ),
        (lambda: cov.Circular(3, 1.0), "takes one column"),
        (lambda: cov.Periodic(3, 0.0, 1.0), "period must be positive"),
        (lambda: cov.WarpedInput(3, PLAIN, lambda x: x.T), "one row for each"),
        (lambda: cov.ScaledCov(3, PLAIN, lambda x: x), r"scale has shape \(11, 3\)"),
        (lambda: PLAIN + np.eye(11), "must be a scalar.*PairKernel"),
        (lambda: ChebyshevScale(3, PLAIN, np.ones(4)), "one axis for each of the 3"),
        (lambda: ChebyshevScale(3, PLAIN, np.ones((1, 1, 1)), domain=(1, 0)), "lower < upper"),
    ],
)
def test_bad_kernels_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        GPHyperPrior.dist(X, make(), 0.1)


def test_labels_are_checked_again_after_set_data():
    with pm.Model() as model:
        kernel = cov.Coregion(1, B=np.eye(3))
        GPHyperPrior("y", pm.Data("labels", X[:, 2]), kernel, 0.1, observed=X[:, 0])
        pm.set_data({"labels": X[:, 2] - 1})
    with pytest.raises(ValueError, match="whole numbers from 0 to 2"):
        model.compile_logp(mode="FAST_COMPILE")({})
