"""The emulator's parts, against functions that are known."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

from pymc_pseudofermion import GPHyperPrior
from pymc_pseudofermion.linalg.operators import Device
from pymc_pseudofermion.sampler.emulator.density import Emulated
from pymc_pseudofermion.sampler.emulator.factors import SHORT_STEP, Factors, FactorTerm
from pymc_pseudofermion.sampler.emulator.interpolant import fit_interpolant, interpolate
from pymc_pseudofermion.sampler.emulator.means import MeanModel, MeanSpace, MeanTerm
from pymc_pseudofermion.sampler.emulator.warps import fit_rates, warped
from pymc_pseudofermion.tuning import tune
from tests.support.densities import sampler_of, searches
from tests.support.problems import simulate


def skewed(u):
    return float((2 * u - np.exp(u / 2) * 4).sum() + 0.1 * u[0] * u[-1]), 2 - 2 * np.exp(
        u / 2
    ) + 0.1 * (np.eye(len(u))[0] * u[-1] + np.eye(len(u))[-1] * u[0])


def fitted(d, count, seed):
    points = np.random.default_rng(seed).standard_normal((count, d))
    values, gradients = map(np.array, zip(*map(skewed, points), strict=True))
    return fit_interpolant(points, values, gradients, 5.0)


@pytest.mark.parametrize("d", [1, 3, 6])
def test_the_interpolant_predicts_new_points(d):
    interpolant, points = fitted(d, 15 * d, 0), np.random.default_rng(1).standard_normal((50, d))
    assert np.median([abs(interpolate(interpolant, u)[0] - skewed(u)[0]) for u in points]) < 0.03


@given(st.integers(1, 5), st.integers(0, 99), st.sampled_from([1, 3, 6, 30]))
def test_its_gradient_is_right_near_and_far(d, seed, distance):
    interpolant, u = (
        fitted(d, 4 * d + 4, seed),
        distance * np.random.default_rng([1, seed]).standard_normal(d),
    )
    ahead, behind = (
        approx_fprime(u, lambda x: interpolate(interpolant, x)[0], h) for h in (1e-3, -1e-3)
    )
    assert_allclose(interpolate(interpolant, u)[1], (ahead + behind) / 2, atol=2e-3)


@given(st.integers(1, 5), st.integers(0, 99))
def test_far_out_it_has_no_deep_well_and_falls_only_linearly(d, seed):
    interpolant, way = (
        fitted(d, 4 * d + 4, seed),
        np.random.default_rng([1, seed]).standard_normal(d),
    )
    top, far, farther = (
        interpolate(interpolant, x * way / np.linalg.norm(way))[0] for x in (0, 1e3, 2e3)
    )
    assert top - farther < 2.1 * (top - far) and far < top


@pytest.mark.parametrize(
    "determinant",
    [
        pytest.param("exact", marks=pytest.mark.slow),
        pytest.param("pseudofermion", marks=pytest.mark.core),
    ],
)
def test_an_emulator_follows_a_model_with_every_kind_of_parameter(determinant, emulating):
    (X, y), (other_X, other_y) = simulate(80), simulate(30, seed=1)
    with pm.Model() as model:
        eta, sigma = (
            pm.LogNormal("eta", pm.Normal("location", 0, 0.2), 0.2),
            pm.LogNormal("sigma", -1, 0.2),
        )
        bump = pm.Normal("height", 1, 0.1) * pm.math.exp(
            -pm.LogNormal("rate", 0, 0.2) * X[:, 0] ** 2
        )
        mean = X @ pm.Laplace("slopes", 0, 1, shape=2) + bump + 0.1 * eta
        kernel = eta**2 * pm.gp.cov.Matern32(2, np.float64(0.4))
        GPHyperPrior("first", other_X, kernel, sigma, observed=other_y)
        GPHyperPrior("second", X, kernel, sigma, mean_func=mean, observed=y)
    (sampler, place), rng = sampler_of(model, determinant=determinant), np.random.default_rng(0)
    roles = sampler.density.roles
    assert [{roles.names[i] for i in x} for x in roles[1:3]] == [
        {"eta", "sigma"},
        {"height", "rate", "slopes"},
    ]
    assert roles.gps_with_means == (1,)
    state = tune(context := sampler.context(place, rng), place, 0, searches())
    mode, surrogate, emulator = (
        state.tuning.modes.chief,
        context.surrogate(state),
        state.tuning.emulators[0].emulator,
    )
    logp, draws = (
        model.compile_logp(mode="FAST_COMPILE"),
        mode.centre + rng.standard_normal((20, 7)) @ mode.scale.T,
    )
    gaps = [
        Emulated(surrogate, emulator)(x).logp - logp(sampler.density.write({}, x)) for x in draws
    ]
    assert np.std(gaps) < 0.1
    wide = Emulated(surrogate, emulator, is_wide=True)
    for position in (draws[0], mode.centre + 8 * (draws[1] - mode.centre)):
        ahead, behind = (approx_fprime(position, lambda x: wide(x).logp, h) for h in (1e-4, -1e-4))
        assert_allclose(wide(position).gradient, (ahead + behind) / 2, rtol=1e-3, atol=1e-2)


def test_many_points_on_a_wall_do_not_spoil_the_fit_elsewhere():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.standard_normal((25, 3)), [6, 0, 0] + rng.standard_normal((40, 3)) / 2])
    wall = np.exp(2 * points[:, 0] - 6) * (points[:, 0] > 4)
    values, gradients = -0.5 * (points**2).sum(axis=1) - wall, -points - np.outer(wall, [2, 0, 0])
    assert_allclose(fit_interpolant(points, values, gradients, 8.0).bowl, np.eye(3), atol=0.01)


@given(d=st.integers(1, 4), count=st.integers(6, 40))
def test_a_means_model_is_right_at_its_data_and_has_their_slope(d, count):
    rng = np.random.default_rng(count)
    space = MeanSpace(rng.standard_normal(9), np.linalg.qr(rng.standard_normal((9, 2)))[0].T, 1.0)
    points, c = 3 * rng.standard_normal((count, d)), rng.standard_normal(2)
    # No polynomial follows a plateau.
    roots = np.array([[[2 + x, 0.3, 3 * x], [0, 1, x * x]] for x in np.tanh(points.sum(axis=1))])
    model, residual = MeanModel.fit(space, points, roots), space.origin + c @ space.basis
    found = [MeanTerm(model, v)(residual)[0] for v in points]
    assert_allclose(found, 0.5 * ((roots @ np.append(c, 1)) ** 2).sum(axis=1), rtol=0.02, atol=0.02)
    v, steps = rng.standard_normal(d), 1e-4 * np.eye(d)
    (term := MeanTerm(model, v))(residual)
    sides = [[MeanTerm(model, v + x)(residual)[0] for x in (step, -step)] for step in steps]
    assert_allclose(term.slope, np.dot(sides, [5e3, -5e3]), rtol=1e-3, atol=1e-3)


@given(q=st.integers(1, 4), seed=st.integers(0, 99))
def test_a_sharp_mean_has_the_true_action_and_a_plain_one_the_surrogates(q, seed):
    rng = np.random.default_rng(seed)
    true, rough = np.eye(9) + 0.1 * rng.standard_normal((2, 9, 9))
    whitener = SimpleNamespace(forward=lambda rows: rows @ rough.T)
    solver = SimpleNamespace(device=Device(), solve_block=lambda rows: rows @ true.T @ true)
    space = MeanSpace(rng.standard_normal(9), np.linalg.qr(rng.standard_normal((9, q)))[0].T, 1.0)
    space = space.sharpened(whitener, solver)
    model = MeanModel.fit(space, np.empty((1, 0)), space.root(whitener)[None])
    residual = space.origin + rng.standard_normal(q) @ space.basis
    at_origin = MeanTerm(model, np.empty(0))(space.origin)[0]
    for factor, is_sharp in (true, True), (rough, False):
        value, slope = MeanTerm(model, np.empty(0), is_sharp)(residual)
        squares = [np.sum((factor @ x) ** 2) for x in (residual, space.origin)]
        assert_allclose(value - at_origin, np.dot(squares, [0.5, -0.5]), atol=1e-8)
        assert_allclose(space.basis @ slope, space.basis @ factor.T @ factor @ residual, atol=1e-8)


def test_an_interpolated_factor_gives_the_action_and_its_slopes():
    rng = np.random.default_rng(0)
    base, slopes = rng.standard_normal((9, 9)), rng.standard_normal((2, 9, 9))
    residual, v = rng.standard_normal(9), rng.standard_normal(2)
    whiteners = [
        SimpleNamespace(forward=lambda rows, g=g: rows @ g.T, transposed=lambda rows, g=g: rows @ g)
        for g in (base, *(base + SHORT_STEP * slopes))
    ]
    images = np.vstack([x.forward(reference := np.ones(9)) for x in whiteners])
    factors, factor = (
        Factors(whiteners[0], whiteners, images @ images.T),
        base + np.tensordot(v, slopes, 1),
    )
    value, by_residual = (term := FactorTerm(factors, v))(residual)
    squares = [np.sum(x**2) for x in (factor @ residual, factor @ reference, base @ reference)]
    assert_allclose(value, 0.5 * np.dot(squares, [1, -1, 1]))
    assert_allclose(by_residual, factor.T @ factor @ residual)
    assert_allclose(
        term.slope, np.subtract(*(slopes @ x @ factor @ x for x in (residual, reference)))
    )


@pytest.mark.parametrize("d", [1, 4, 50])
def test_the_rates_of_a_warped_quadratic_are_found(d):
    rng = np.random.default_rng(d)
    root = np.linalg.cholesky(np.cov(rng.standard_normal((d, 3 * d + 3))).reshape(d, d))
    offsets, rates = rng.standard_normal((3 * d + 9, d)) @ root.T, rng.uniform(-0.7, 0.7, d)
    bent, stretch = warped(offsets, rates)
    gradients = -stretch * np.linalg.solve(root @ root.T, bent.T).T
    assert_allclose(fit_rates(offsets, gradients, root), rates, atol=0.03)
