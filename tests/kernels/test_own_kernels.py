"""`Matern`, `OnSphere` and users' subclasses, against SciPy and their own matrices."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymc.gp import cov
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from pymc_pseudofermion import ChebyshevScale, GPHyperPrior, Matern, OnSphere, predict
from pymc_pseudofermion.backends import rectangle
from pymc_pseudofermion.formula.arrays import evaluate, kernel_matrix
from pymc_pseudofermion.formula.functions import with_tiny_bases
from pymc_pseudofermion.kernels import translate
from tests.support.kernel_checks import SLOW_MODE, X, check_kernel
from tests.support.problems import translated

pytestmark = pytest.mark.interpreted
DISTANCES = np.concatenate([[0.0], np.geomspace(1e-14, 0.1, 60), np.linspace(0.1, 40, 1500)])


def bessel(r, nu):
    s = np.sqrt(2 * nu) * np.where(r > 0, r, 1.0)
    return np.where(r > 0, 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s), 1.0)


def test_matern_matches_the_bessel_function():
    nu = pt.dscalar()
    formula, *tensors = translate(Matern(1, 1.0, nu), pt.as_tensor(DISTANCES[:, None]))[:3]
    numbers = pytensor.function([nu], tensors, **SLOW_MODE)

    @given(st.floats(0.1, 10) | st.builds(np.add, st.integers(1, 9), st.floats(-1e-3, 1e-3)))
    @example(0.2)
    @example(0.5)
    @example(1.0)
    @example(2.4999999)
    @example(6.0)
    def check(value):
        features, scalars = numbers(value)
        for entries in (kernel_matrix, rectangle):
            [row] = entries(formula, features[:, :1], features, scalars)
            assert_allclose(row, bessel(DISTANCES, value), rtol=0, atol=1e-10)

    check()


@pytest.mark.parametrize(
    "backend_name",
    ["dense", "numba", pytest.param("keops", marks=[pytest.mark.keops, pytest.mark.slow])],
)
def test_matern_has_its_gradient_by_nu_on_each_backend(backend_name):
    def expected(theta):
        return bessel(cdist(X[:, :2] / theta[:2], X[:, :2] / theta[:2]), theta[2])

    check_kernel(lambda p: Matern(3, p(2), p(), active_dims=[0, 1]), backend_name, expected)


def test_matern_is_pymcs_at_three_halves_in_pm_gp_and_wrapped():
    ours, theirs = Matern(3, 0.7, 1.5), cov.Matern32(3, 0.7)
    for one, other in ((ours, theirs), (cov.WrappedPeriodic(x, 1.3) for x in (ours, theirs))):
        formula, features, scalars = translated(one, X)
        expected = other(X).eval(mode="FAST_COMPILE")
        assert_allclose(one(X).eval(mode="FAST_COMPILE"), expected, atol=1e-9)
        assert_allclose(kernel_matrix(formula, features, features, scalars), expected, atol=1e-9)


@pytest.mark.parametrize("nu", [0.0, 0.05, 11, "prior"])
def test_a_smoothness_out_of_range_is_an_error(nu):
    with pm.Model(), pytest.raises(ValueError, match=r"nu must lie from 0.1 to 10.*Uniform"):
        Matern(2, 1.0, pm.Gamma("nu", 2, 1) if nu == "prior" else nu)


def test_on_sphere_is_the_haversine_chord_with_time():
    rng = np.random.default_rng(0)
    points = np.vstack(
        [rng.uniform([-180, -90, 0], [360, 90, 9], (9, 3)), [[179, 0, 1], [-179, 0, 1]]]
    )
    lon, lat = np.radians(points[:, :2].T)
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    chords = 2 * 6371 * np.sqrt(np.sin((lat - lat[:, None]) / 2) ** 2 + across)
    expected = np.exp(-0.5 * ((chords / 4000) ** 2 + cdist(points[:, 2:], points[:, 2:]) ** 2 / 25))
    kernel = OnSphere(cov.ExpQuad(4, np.array([4000, 4000, 4000, 5.0])), radius=6371)
    formula, features, scalars = translated(kernel, points)
    assert_allclose(kernel_matrix(formula, features, features, scalars), expected, atol=1e-9)
    assert_allclose(kernel(points).eval(mode="FAST_COMPILE"), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("make", "points", "message"),
    [
        (lambda: OnSphere(cov.ExpQuad(3, 1.0)), [[10, 120.0]], "beyond ±90.*swap the columns"),
        (lambda: OnSphere(cov.ExpQuad(2, 1.0)), [[10, 20.0]], "input_dim=3"),
        (lambda: OnSphere(cov.ExpQuad(3, 1.0)), [[10, 20.0, 3]], "X has 3"),
    ],
)
def test_on_sphere_refuses(make, points, message):
    with pytest.raises(ValueError, match=message):
        GPHyperPrior.dist(np.array(points), make(), 0.1)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda sphere: 2 * OnSphere(sphere.cov_func, input_dim=3, active_dims=[1, 2]),
        lambda sphere: OnSphere(sphere.cov_func, input_dim=3, active_dims=[1, 2]) ** 2,
        lambda sphere: cov.ScaledCov(3, sphere, lambda x: x[:, 0], active_dims=[1, 2]),
        lambda sphere: ChebyshevScale(3, sphere, np.zeros((2, 2)), active_dims=[1, 2]),
        lambda sphere: cov.Kron([cov.ExpQuad(1, 1.0), sphere]),
    ],
)
def test_on_sphere_refuses_if_the_names_put_latitude_first(wrap):
    places = pd.DataFrame({"day": [1.0, 2], "Latitude": [50.0, 52], "Longitude": [4.0, 9]})
    kernel = wrap(OnSphere(cov.ExpQuad(3, 1.0))) + cov.ExpQuad(3, 1.0)
    with pytest.raises(ValueError, match=r"gets 'Latitude' and then 'Longitude'\. Swap"):
        GPHyperPrior.dist(places, kernel, 0.1)
    GPHyperPrior.dist(places[["day", "Longitude", "Latitude"]], kernel, 0.1)


@pytest.mark.parametrize("names", [("decimalLatitude", "decimalLongitude"), ("site_lat", "LNG")])
def test_on_sphere_reads_other_spellings_and_the_new_points_names(names):
    places = pd.DataFrame([[50.0, 4], [52, 9]], columns=names)
    with pm.Model():
        GPHyperPrior("y", places.to_numpy(), OnSphere(cov.ExpQuad(3, 1.0)), 0.1, observed=[0, 1])
        with pytest.raises(ValueError, match="longitude first"):
            predict({}, places)


def test_a_latitude_may_be_rounded_beyond_the_pole():
    latitudes, kernel = np.arange(60, 90.05, 0.1), OnSphere(cov.ExpQuad(3, 1.0))
    points = np.column_stack([0 * latitudes, np.append(latitudes[:-1], 90 + 1e-5)])
    expected = np.exp(np.cos(np.radians(latitudes - 90)) - 1)
    assert_allclose(kernel(points).eval(mode="FAST_COMPILE")[-1], expected, rtol=1e-6)


class Cauchy(cov.Stationary):
    def full_from_distance(self, dist, squared=False):
        return 1 / (1 + (dist if squared else dist**2))


class Halved(cov.Matern32):
    def full(self, X, Xs=None):
        return super().full(X, Xs) / 2


class Brownian(cov.Covariance):
    def __init__(self, start):
        super().__init__(3, active_dims=[0])
        self.start = start

    def full(self, X, Xs=None):
        X, Xs = self._slice(X, Xs)
        return pt.minimum(X, (X if Xs is None else Xs).T) + 1 + self.start


class Stable(Brownian):
    def full(self, X, Xs=None):
        X, Xs = self._slice(X, Xs)
        return pt.exp(-(pt.abs(X - (X if Xs is None else Xs).T) ** self.start))


@pytest.mark.parametrize("exponent", [1e-3, 0.02, 1.5])
def test_zero_to_any_positive_power_is_zero(exponent):
    with pm.Model():
        GPHyperPrior.dist(X, Stable(pm.Uniform("exponent", 0, 2)), 0.1)
    formula, features, scalars, *_ = translated(Stable(np.float64(exponent)), X)
    expected = np.exp(-(cdist(X[:, :1], X[:, :1]) ** exponent))
    assert_allclose(kernel_matrix(formula, features, features, scalars), expected, 1e-12)
    [released] = evaluate(with_tiny_bases(formula.value), features, features, scalars)
    assert_allclose(released, np.exp(-(1e-290**exponent)), 1e-12)


@pytest.mark.parametrize(
    "recipe",
    [
        lambda p: Stable(p()),
        lambda p: Cauchy(3, p(2), active_dims=[1, 0]),
        lambda p: 2 * (cov.Linear(3, 0) + Halved(3, p()) ** 2),
        lambda p: cov.WrappedPeriodic(Cauchy(3, p()), p()),
        lambda p: cov.WarpedInput(3, Halved(3, p()), pt.tanh),
        lambda p: p() * Brownian(p()),
    ],
)
def test_a_subclass_gives_its_own_matrix(recipe):
    check_kernel(recipe, "dense")


class Centred(cov.Linear):
    def full(self, X, Xs=None):
        return super().full(X - X.mean(axis=0), None if Xs is None else Xs - X.mean(axis=0))


class WithNugget(cov.ExpQuad):
    def full(self, X, Xs=None):
        return super().full(X, Xs) + (1e-3 * pt.eye(X.shape[0]) if Xs is None else 0)


class Bessel(cov.Stationary):
    def full_from_distance(self, dist, squared=False):
        return pt.j0(dist)


@pytest.mark.parametrize("kernel", [Centred(3, 0.0), WithNugget(3, 1.0), Bessel(3, 1.0)])
def test_a_subclass_that_is_no_pair_formula_is_refused(kernel):
    with pytest.raises(TypeError, match=rf"kernel {type(kernel).__name__}.*PairKernel"):
        GPHyperPrior.dist(X, kernel, 0.1)
