"""Posteriors with several modes, odd units, many effects, or no proper shape at all."""

import logging
from functools import cache
from itertools import pairwise, product

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh

from pymc_pseudofermion import GPHyperPrior, SolveError, Vecchia
from pymc_pseudofermion.backends import Plan
from pymc_pseudofermion.linalg.solvers import VecchiaSolver
from pymc_pseudofermion.sampler import modes
from pymc_pseudofermion.tuning import learning
from tests.support import hard_posteriors as hard
from tests.support.problems import matern32, sample, simulate
from tests.support.statistics import THRESHOLD, assert_matches, grid_moments


def quick(*values):
    return pytest.param(*values, marks=pytest.mark.interpreted)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def misses_of_mass(idata, grid, region):
    """Return the draws' share of a region less its mass, in Monte Carlo errors; and that error."""
    inside = region(*(np.log(idata.posterior[name].values) for name in grid.names)).astype(float)
    mass = grid.mass(region)
    error = np.sqrt(
        mass * (1 - mass) / np.nan_to_num(az.ess(inside, method="mean"), nan=inside.size)
    )
    print(mass, inside.mean(), error)
    return abs(inside.mean() - mass) / error, error


@pytest.mark.parametrize(
    ("problem", "determinant"),
    [
        quick(hard.ripples, "auto"),
        slow(hard.ripples, "pseudofermion"),
        slow(hard.period, "auto"),
        slow(hard.period, "pseudofermion"),
    ],
)
def test_a_mode_without_mass_is_left(problem, determinant, caplog):
    model, grid = problem()
    idata = sample(model, 400, 0, chains=1, determinant=determinant)
    assert_matches(idata, grid.moments, detects=0.55)
    assert "The search found" not in caplog.text


@pytest.mark.parametrize("seed", [19, *(slow(seed) for seed in (0, 1, 2, 5, 6, 8, 11, 14, 23))])
def test_a_faint_overtone_that_only_all_rows_show_gets_its_mass(seed):
    """The first rows see a smooth cycle alone. The odds of the overtone are 1e-9 to 1e40."""
    model, mass = hard.faint_overtone(seed)
    idata = sample(model, 60 if seed == 19 else 400, 0, chains=1, determinant="auto")
    is_fine = (idata.posterior["ls"].values < hard.FINE).astype(float)
    size = np.nan_to_num(az.ess(is_fine, method="mean"), nan=is_fine.size)
    assert size > 0.1 * is_fine.size
    assert abs(is_fine.mean() - mass) < 0.01 + THRESHOLD * np.sqrt(mass * (1 - mass) / size)


@pytest.mark.slow
def test_a_start_in_the_right_mode_is_not_left():
    model, _ = hard.period()
    idata = sample(
        model, 20, 0, chains=4, sampling={"initvals": {"period": 1.3}}, determinant="auto"
    )
    assert_allclose(idata.posterior["period"], 1.301, atol=0.01)


@cache
def split_posterior():
    return hard.ripples(height=0.263)


def is_short(ls, eta, sigma):
    return ls < -0.7


@pytest.mark.parametrize(
    "options",
    [
        quick({"determinant": "auto"}),
        slow({"determinant": "pseudofermion"}),
        slow({"preconditioner": Vecchia(0, 15)}),
    ],
)
def test_two_modes_get_the_weights_of_quadrature(options, caplog):
    model, grid = split_posterior()
    assert 0.15 < grid.mass(is_short) < 0.85
    idata = sample(model, 800, 0, chains=1, **options)
    misses, error = misses_of_mass(idata, grid, is_short)
    assert misses < THRESHOLD and error < 0.04
    assert "found 2 modes" in caplog.text and "differ most in 'ls" in caplog.text
    in_second, short = idata.sample_stats["mode"].values == 1, idata.posterior["ls"].values < 0.5
    assert abs(np.corrcoef(in_second, short)[0, 1]) > 0.99


@pytest.mark.slow
def test_jumps_that_forget_the_modes_volumes_are_caught(monkeypatch):
    model, grid = split_posterior()
    monkeypatch.setattr(modes.Mode, "log_volume", 0.0)
    assert (
        misses_of_mass(sample(model, 1500, 0, chains=1, determinant="auto"), grid, is_short)[0]
        > THRESHOLD
    )


@pytest.mark.slow
def test_a_mode_whose_emulator_has_a_false_well_keeps_its_weight(monkeypatch, emulating):
    def spoilt(design, surrogate, centre, *others):
        emulator = original(design, surrogate, centre, *others)
        slope = emulator.interpolant.slope + np.array([0, 0, 8.0]) * is_short(*centre)
        return emulator._replace(interpolant=emulator.interpolant._replace(slope=slope))

    (model, grid), original = split_posterior(), learning.fit_emulator
    monkeypatch.setattr(learning, "fit_emulator", spoilt)
    idata = sample(model, 800, 0, chains=1, determinant="auto")
    misses, error = misses_of_mass(idata, grid, is_short)
    assert misses < THRESHOLD and error < 0.04


@pytest.mark.interpreted
def test_a_proposal_that_cannot_jump_says_so(caplog):
    sample(split_posterior()[0], 1, 0, chains=1, proposal="nuts", determinant="auto")
    assert "does not jump between them" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("determinant", ["auto", "pseudofermion"])
@pytest.mark.parametrize("seed", [1, 2])
def test_the_arm_in_which_the_gp_explains_noise_gets_its_mass(seed, determinant, caplog):
    model, grid = hard.pure_noise(seed)
    idata = sample(model, 2000, 0, determinant=determinant)
    misses, error = misses_of_mass(idata, grid, lambda ls, eta, sigma: sigma < eta - 0.5)
    assert misses < THRESHOLD and error < 0.025
    # A thousandth of the mass decides the sds here, so draws cannot tell their own error in them.
    assert "mixes badly" not in caplog.text
    for axis, level in product(range(3), (0.01, 0.25, 0.5, 0.75, 0.99)):
        misses, error = misses_of_mass(idata, grid, grid.below_quantile(axis, level))
        assert misses < THRESHOLD and error < 0.05


@pytest.mark.slow
def test_the_narrow_aliases_of_a_period_get_their_mass():
    model, grid = hard.aliases()
    idata = sample(model, 3000, 0, chains=1, determinant="auto")
    for low, high in pairwise(np.log([0.5, 2 / 3, 1, 2, 4])):
        misses, error = misses_of_mass(idata, grid, lambda x, *_, a=low, b=high: (a < x) & (x < b))
        assert misses < THRESHOLD and error < 0.015


@pytest.fixture
def factors(monkeypatch):
    """The size of every factor that is built, on all rows or on some."""
    built, original = [], Plan.factor

    def counted(plan, covariance, pattern):
        built.append(len(covariance.noise))
        return original(plan, covariance, pattern)

    monkeypatch.setattr(Plan, "factor", counted)
    return built


@pytest.mark.slow
@pytest.mark.parametrize("determinant", ["auto", "pseudofermion"])
def test_the_units_change_neither_the_answer_nor_the_work(factors, determinant):
    counts = []
    for units in [(0.0, 1.0, 100.0), (4e5, 0.01, 1e6), (3e6, 1e6, 1e8), (0.0, 1e-9, 1e-7)]:
        model, exact = hard.in_units(*units)
        assert_allclose(exact["ls"], (-0.58, 0.42), atol=0.01)
        assert_matches(
            sample(model, 500, 0, chains=1, determinant=determinant), exact, detects=0.55
        )
        counts.append(len(factors) - sum(counts))
    assert max(counts) < 1.3 * min(counts)


def with_effects(n_effects, fixed_kernel):
    """Return a model with effects of two points each, and its posterior."""
    (X, y), rng = simulate(2 * n_effects), np.random.default_rng(1)
    groups = np.arange(2 * n_effects) % n_effects
    y = y + 0.5 * rng.standard_normal(n_effects)[groups]
    with pm.Model() as model:
        eta = 1.0 if fixed_kernel else pm.LogNormal("eta", 0, 0.5)
        effects = pm.LogNormal("tau", -1, 0.5) * pm.Normal("z", shape=n_effects)
        kernel = eta**2 * pm.gp.cov.Matern32(2, np.float64(0.4))
        GPHyperPrior("y", X, kernel, 0.3, mean_func=effects[groups], observed=y)
    axes = (
        np.linspace(-1.2, 1.2, 1 if fixed_kernel else 25) * (not fixed_kernel),
        np.linspace(-3, 0.2, 65),
    )
    logp = -2 * axes[0][:, None] ** 2 - 2 * (axes[1] + 1) ** 2
    for i, j in np.ndindex(logp.shape):
        matrix = matern32(X, 0.4, np.exp(axes[0][i])) + np.exp(2 * axes[1][j]) * (
            groups[:, None] == groups
        )
        root = np.linalg.cholesky(matrix + 0.09 * np.eye(len(y)))
        logp[i, j] -= np.log(root.diagonal()).sum() + 0.5 * (np.linalg.solve(root, y) ** 2).sum()
    exact = dict(zip(("eta", "tau"), grid_moments(logp, axes), strict=True))
    return model, {name: exact[name] for name in ["tau"] + ["eta"] * (not fixed_kernel)}


@pytest.mark.parametrize(
    ("n_effects", "determinant"),
    [quick(6, "pseudofermion"), slow(200, "auto"), slow(200, "pseudofermion"), slow(350, "auto")],
)
def test_effects_beside_a_fixed_kernel_cost_no_factor_and_no_pseudofermion(
    factors, monkeypatch, n_effects, determinant
):
    model, exact = with_effects(n_effects, fixed_kernel=True)
    sample(model, 1, 0, chains=1, determinant=determinant)
    in_warmup, roots, original = len(factors), [], VecchiaSolver.inverse_root
    monkeypatch.setattr(VecchiaSolver, "inverse_root", lambda *x: roots.append(1) or original(*x))
    idata = sample(model, 300, 0, chains=1, determinant=determinant)
    assert len(factors) == 2 * in_warmup <= 40 and len(roots) < 100
    assert idata.sample_stats["correction_acceptance"].mean() > 0.98
    assert_matches(idata, exact, detects=0.7)


@pytest.mark.parametrize(
    ("n_effects", "options"),
    [
        slow(20, {"preconditioner": Vecchia(0, 5)}),
        slow(200, {"determinant": "auto"}),
        slow(200, {"determinant": "pseudofermion"}),
        slow(350, {"determinant": "auto"}),
        slow(350, {"determinant": "pseudofermion"}),
    ],
)
def test_effects_move_with_the_kernel_for_one_factor_in_each_draw(factors, n_effects, options):
    model, exact = with_effects(n_effects, fixed_kernel=False)
    sample(model, 1, 0, chains=1, **options)
    in_warmup = len(factors)
    idata = sample(model, 400, 0, chains=1, **options)
    # The few moves on the surrogate take a factor at each step.
    assert len(factors) - 2 * in_warmup < 1.3 * 400
    assert idata.sample_stats["correction_acceptance"].mean() > 0.7
    assert_matches(idata, exact, detects=0.6)


@pytest.mark.interpreted
def test_many_effects_are_followed_by_the_factor(monkeypatch, emulating):
    monkeypatch.setattr("pymc_pseudofermion.gp.density._MANY_EFFECTS", 10)
    monkeypatch.setattr("pymc_pseudofermion.tuning.search.priors._LONG_VECTOR", 10)
    model, exact = with_effects(20, fixed_kernel=False)
    idata = sample(model, 400, 0, chains=1, determinant="auto")
    assert idata.sample_stats["emulated"].all()
    assert idata.sample_stats["correction_acceptance"].mean() > 0.7
    assert_matches(idata, exact, detects=0.7)


@pytest.mark.core
@pytest.mark.interpreted
def test_many_effects_may_be_a_models_only_parameters(emulating):
    (X, y), groups = simulate(30), np.arange(30) % 24
    with pm.Model() as model:
        kernel, mean = pm.gp.cov.Matern32(2, np.float64(0.4)), pm.Normal("z", shape=24)[groups]
        GPHyperPrior("y", X, kernel, 0.3, mean_func=mean, observed=y)
    idata = sample(model, 20, 0, chains=1, determinant="auto")
    assert idata.sample_stats["emulated"].all()
    assert idata.sample_stats["correction_acceptance"].mean() > 0.98


@pytest.mark.slow
@pytest.mark.parametrize(("n_effects", "detects"), [(170, 0.3), (240, 1.3)])
def test_effects_that_could_fit_the_noise_keep_the_chain_out_of_their_funnel(n_effects, detects):
    """Their joint peak has far too little noise, or none."""
    rng, x = np.random.default_rng(6), np.linspace(0, 10, n := 300)
    groups = rng.permutation(np.arange(n) % n_effects)
    y = np.sin(x) + rng.normal(0, 0.2, n_effects)[groups] + rng.normal(0, 0.4, n)
    with pm.Model() as model:
        effects = pm.HalfNormal("tau") * pm.Normal("z", shape=n_effects)
        kernel = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.Matern32(1, np.float64(2.0))
        GPHyperPrior("y", x, kernel, pm.HalfNormal("sigma"), mean_func=effects[groups], observed=y)
    # The axes are the logs of eta, of tau over sigma, and of sigma.
    axes = np.linspace(-2.2, 2.2, 40), np.linspace(-12, 6, 90), np.linspace(-6, 0.5, 260)
    eta2, sigma2, logp = np.exp(2 * axes[0])[:, None], np.exp(2 * axes[2]), []
    for ratio in np.exp(axes[1]):
        noise = np.eye(n) + ratio**2 * (groups[:, None] == groups)
        values, vectors = eigh(matern32(x[:, None], 2.0), noise)
        variances = eta2[..., None] * values.clip(0) + sigma2[:, None]
        misfit = (np.log(variances) + (y @ vectors) ** 2 / variances).sum(axis=-1)
        misfit += np.linalg.slogdet(noise)[1] + eta2 / 4 + (1 + ratio**2) * sigma2
        logp.append(np.log(ratio * sigma2 * eta2**0.5) - misfit / 2)
    eta, _, sigma = grid_moments(np.stack(logp, axis=1), axes)
    idata = sample(model, 1000, 0, chains=1, determinant="auto")
    assert_matches(idata, {"eta": eta, "sigma": sigma}, detects=detects)


@pytest.mark.core
@pytest.mark.interpreted
def test_a_constant_y_is_named_as_the_cause():
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern32(1, pm.LogNormal("ls"))
        GPHyperPrior(
            "y", np.linspace(0, 1, 30), kernel, pm.HalfNormal("sigma"), observed=np.full(30, 3.0)
        )
    with pytest.raises(SolveError, match="values of 'y' are all the same"):
        sample(model, 5, 0, chains=1, determinant="auto")


@pytest.mark.parametrize("place", [slow("mean"), quick("kernel")])
def test_a_hard_change_point_gets_advice(caplog, place):
    x = np.linspace(0, 1, 40)
    y = np.sin(5 * x) + 2 * (x > 0.6) + 0.2 * np.random.default_rng(0).standard_normal(40)
    with pm.Model() as model, caplog.at_level(logging.WARNING):
        is_late, kernel = x > pm.Uniform("c", 0, 1), pm.gp.cov.Matern32(1, pm.LogNormal("ls", -1))
        if place == "kernel":
            kernel += pm.gp.cov.ScaledCov(
                1, 4 * pm.gp.cov.ExpQuad(1, 9.0), lambda X: X[:, 0] > model["c"]
            )
        GPHyperPrior(
            "y", x, kernel, 0.2, mean_func=2.0 * is_late if place == "mean" else None, observed=y
        )
        idata = sample(model, 20, 0, chains=1, determinant="auto")
    assert idata.sample_stats["n_steps"].mean() < 100
    assert "'c' changes the GP in steps" in caplog.text and "sigmoid" in caplog.text
