"""The search: the priors' reach, the route, sharing among chains, and signs of life."""

import logging
import os
import time

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion.geometry.pattern import FactorSize
from pymc_pseudofermion.gp.density import Evaluation
from pymc_pseudofermion.gp.remainder import surrogate_error
from pymc_pseudofermion.gp.surrogate import Guide, Surrogate
from pymc_pseudofermion.linalg.solvers import Accuracy, Solving
from pymc_pseudofermion.runtime import heartbeat
from pymc_pseudofermion.tuning import costs, route, start
from pymc_pseudofermion.tuning.search import levels, survey
from pymc_pseudofermion.tuning.search.lines import scan
from pymc_pseudofermion.tuning.search.peaks import Explorer
from pymc_pseudofermion.tuning.search.priors import prior_spread
from pymc_pseudofermion.tuning.search.sizes import ordered_at
from tests.support import hard_posteriors as hard
from tests.support.densities import prepare, sampler_of
from tests.support.problems import matern_model, sample, simulate

X, y = simulate(70)


@pytest.mark.interpreted
def test_the_priors_reach_is_read_in_any_units():
    with pm.Model() as model:
        tiny, huge = pm.Normal("tiny", 0, 1e-9), pm.Normal("huge", 5e8, 1e7, initval=0.0)
        ls = pm.LogNormal("ls", pm.Normal("location", 0, 2), 0.1)
        effect = pm.Normal("effect", 0, pm.HalfNormal("width"))
        pf.GPHyperPrior(
            "y",
            X,
            pm.gp.cov.Matern32(2, ls),
            0.3,
            mean_func=tiny + huge + effect + pm.Flat("flat"),
            observed=y,
        )
    sampler, place = sampler_of(model)
    spread, names = (
        prior_spread(sampler.density, place.position),
        np.array(sampler.density.roles.names),
    )
    assert_allclose(spread.units[:2], [1e-9, 1e7], rtol=0.5)
    assert_allclose(spread.centre[1], 5e8, atol=2e7)
    assert (list(names[spread.is_held]), list(names[~spread.is_proper])) == (["width"], ["flat"])
    # The length scale's own prior is narrow, but its location's is not.
    assert (
        1.5
        < spread.draws(place.position, 200, np.random.default_rng(0))[:, names == "ls"].std()
        < 4
    )


@pytest.mark.interpreted
def test_thousands_of_effects_are_taken_and_as_many_noise_levels_are_refused():
    def spread_of(is_mean):
        with pm.Model() as model:
            values = pm.Normal("values", shape=2001)[: len(y)]
            mean, sigma = (values, 1.0) if is_mean else (0.0, pm.math.exp(values))
            kernel = pm.gp.cov.Matern32(2, pm.LogNormal("ls"))
            pf.GPHyperPrior("y", X, kernel, sigma, mean_func=mean, observed=y)
        sampler, place = sampler_of(model)
        return prior_spread(sampler.density, place.position)

    assert spread_of(is_mean=True).is_effect.sum() == 2001
    with pytest.raises(ValueError, match=r"2,002 parameters.*'values'.*at most 2,000"):
        spread_of(is_mean=False)


def surveyed(model, **options):
    sampler, place = sampler_of(model, **options)
    context = sampler.context(place, np.random.default_rng(0))
    with np.errstate(all="ignore"):
        return context, survey.survey(context, survey.outline(context, place.position))


@pytest.mark.parametrize("periods", [3, 100, 2000])
def test_a_scan_is_as_fine_as_its_peaks_are_narrow(periods):
    rng, calls = np.random.default_rng(periods), []
    times, best = rng.uniform(0, periods, 60), rng.uniform(-1, 1)

    def power(score):
        calls.append(score)
        return abs(np.exp(2j * np.pi * times * (score - best) / 7).sum()) ** 2

    [top, *_], unresolved = scan(power, 0.5)
    assert abs(top - best) < 2 / periods and unresolved < 0.01 and len(calls) < 40 + 15 * periods


def test_a_scan_does_not_try_to_resolve_rounding_and_says_what_it_cannot():
    rng = np.random.default_rng(0)
    [top], _ = scan(lambda x: -((x - 2) ** 2) + (x < 0) * 5 * rng.random(), 0.5)
    assert abs(top - 2) < 0.2
    assert scan(lambda x: np.sin(1e5 * x) + np.sin(1.7e5 * x * x), 0.5)[1] > 0.5


@pytest.mark.interpreted
def test_profiles_alone_lead_from_the_wrong_mode_to_the_right_one(monkeypatch):
    monkeypatch.setattr(Explorer, "climb_from_priors", lambda *args: None)
    monkeypatch.setattr(Explorer, "_climb_from_swaps", lambda *args: None)
    assert surveyed(hard.ripples()[0], determinant="auto")[1].modes.chief.centre[0] < -1
    monkeypatch.setattr(Explorer, "_follow", lambda *args, **kwargs: [])
    monkeypatch.setattr(Explorer, "_climb_along", lambda *args: None)
    assert surveyed(hard.ripples()[0], determinant="auto")[1].modes.chief.centre[0] > 0


@pytest.mark.interpreted
def test_swaps_alone_find_the_twin_in_which_like_kernels_trade_roles(monkeypatch):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 30, 80))
    values = np.sin(x / 3) + 0.4 * np.sin(3 * x) + 0.1 * rng.standard_normal(80)
    with pm.Model() as model:
        ls, eta = pm.LogNormal("ls", shape=2, initval=[0.6, 5]), pm.HalfNormal("eta", shape=2)
        short, long = (eta[i] ** 2 * pm.gp.cov.ExpQuad(1, ls[i]) for i in (0, 1))
        pf.GPHyperPrior("y", x, short + long, pm.HalfNormal("sigma"), observed=values)
    monkeypatch.setattr(Explorer, "climb_from_priors", lambda *args: None)
    monkeypatch.setattr(Explorer, "_lines", lambda *args: [])
    [block] = surveyed(model, determinant="auto")[1].modes.blocks
    assert_allclose(block.masses[:2], 0.5, atol=0.05)
    assert_allclose(block.modes[0].centre[:2], block.modes[1].centre[1::-1], atol=0.1)


@pytest.mark.interpreted
def test_a_chains_own_search_finds_what_the_shared_one_missed(monkeypatch):
    sampler, place = sampler_of(hard.ripples()[0], determinant="auto")
    contexts = [sampler.context(place, np.random.default_rng(seed)) for seed in range(6)]
    with np.errstate(all="ignore"):
        with monkeypatch.context() as patch:
            patch.setattr(Explorer, "explore", lambda *args: None)
            blind = survey.outline(contexts[0], place.position)
        found = [own for context in contexts if (own := survey.with_own_search(context, blind))]
        assert blind.found.position[0] > 0 and len(found) >= 2
        assert all(own.found.position[0] < -1 for own in found)
        assert survey.with_own_search(contexts[0], found[0]) is None


@pytest.mark.parametrize(
    ("astray", "most_rows", "is_found"), [(1, 900, True), (np.inf, 900, False), (np.inf, 300, True)]
)
def test_the_mode_is_that_of_the_chains_finer_factor(monkeypatch, astray, most_rows, is_found):
    # On so few points, only a very poor factor goes astray.
    monkeypatch.setattr(levels, "SIZE_AT_MODE", FactorSize(0, 0))
    monkeypatch.setattr(levels, "_MOST_ROWS", most_rows)
    monkeypatch.setattr(survey, "_ASTRAY", astray)
    monkeypatch.setattr(
        survey, "guide_for", lambda context, at, *args: ordered_at(context, at, [FactorSize(0, 47)])
    )
    context, found = surveyed(matern_model(*simulate(800)))
    chief = found.modes.chief
    exact_slope = Surrogate(context.density, Guide())(chief.centre).gradient @ chief.scale
    assert (np.linalg.norm(exact_slope) < 1) == is_found


def test_the_estimate_of_a_surrogates_error():
    position, _, surrogate = prepare(matern_model(*simulate(300)), pf.Vecchia(), size=(0, 2))
    true = surrogate.logp(position) - Surrogate(surrogate.density, Guide()).logp(position)
    estimates = [
        surrogate_error(surrogate.at(position), np.random.default_rng(x), Solving(Accuracy().rough))
        for x in range(10)
    ]
    assert abs(np.mean(estimates) - true) < 4 * np.std(estimates) / 3 < abs(true)


@pytest.mark.parametrize(
    ("options", "is_cholesky"),
    [
        ({}, True),
        ({"proposal": "nuts"}, True),
        ({"adapt": False}, True),
        ({"proposal": "guided", "determinant": "exact"}, True),
        ({"proposal": "leapfrog", "determinant": "exact"}, True),
        ({"proposal": "leapfrog"}, False),
        ({"determinant": "pseudofermion"}, False),
        ({"preconditioner": pf.Vecchia(8, 7)}, False),
    ],
)
def test_which_route_runs_and_that_it_is_said(caplog, options, is_cholesky):
    model = matern_model(X, y)
    with caplog.at_level(logging.INFO):
        stats = sample(
            model, 3, 0, chains=1, step=pf.PseudofermionGibbsHMC(model=model, **options)
        ).sample_stats
    assert np.all(stats["cholesky"] == is_cholesky) and stats["products"].any() != is_cholesky
    assert ("comes from Cholesky" if is_cholesky else "A pseudofermion stands in") in caplog.text


def test_cholesky_is_left_where_it_loses_or_does_not_fit(monkeypatch):
    options, plans = sampler_of(matern_model(X, y), determinant="auto")[0].options, {}
    for n in (300, 6000):
        [gp] = sampler_of(
            matern_model(np.zeros((n, 2)) + np.arange(n)[:, None] ** 1.1, np.ones(n))
        )[0].density.gps
        plans[n] = [gp.plan(None, 1e-6)]
    assert route.begins_with_cholesky(options, plans[300])
    assert route.may_use_cholesky(options, plans[6000]) and not route.begins_with_cholesky(
        options, plans[6000]
    )
    monkeypatch.setattr(route, "CHOLESKY_BUDGET", 8 * 299**2)
    assert not route.begins_with_cholesky(options, plans[300])


@pytest.mark.parametrize("cores", [1, 2])
def test_chains_share_one_search_and_then_part(monkeypatch, tmp_path, cores):
    def noted(*args):
        with open(tmp_path / "searches", "a") as file:
            print(os.getpid(), file=file)
        return original(*args)

    original, model = start.outline, matern_model(X, y)
    monkeypatch.setattr(start, "outline", noted)
    idata = sample(
        model, 5, 0, chains=3, sampling={"cores": cores, "mp_ctx": "fork"}, determinant="auto"
    )
    assert len((tmp_path / "searches").read_text().split()) == 1
    assert len(np.unique(idata.sample_stats["step_size"])) == 3


def test_long_work_is_named_and_that_changes_no_draw(monkeypatch, caplog):
    def slowly(*args):
        deadline = time.monotonic() + 60
        while caplog.text.count("Searching") < 3:
            assert time.monotonic() < deadline, "The search was not named while it ran."
            time.sleep(0.01)
        return original(*args)

    silent, original = sample(matern_model(X, y), 5, 30, chains=1), start.outline
    monkeypatch.setattr(heartbeat, "FIRST_WAIT", 0.0)
    monkeypatch.setattr(costs, "_NOTABLE_DRAW", 0.0)
    monkeypatch.setattr(heartbeat, "LATER_WAIT", 0.002)
    monkeypatch.setattr(start, "outline", slowly)
    with caplog.at_level(logging.INFO):
        told = sample(matern_model(X, y), 5, 30, chains=1)
    tasks = (
        "Compiling",
        "modes: along 'ls', parameter 1 of 3",
        "Fitting the emulator",
        "A draw should",
    )
    assert all(task in caplog.text for task in tasks)
    assert_array_equal(told.posterior["ls"], silent.posterior["ls"])


@pytest.mark.parametrize(("distance", "is_near"), [(0.0, True), (3.0, True), (13.0, False)])
@pytest.mark.parametrize("narrowing", [1.0, 0.25])
def test_a_top_is_judged_by_its_height_even_if_the_scale_is_too_narrow(
    distance, is_near, narrowing
):
    def density(x):
        return Evaluation(x, -0.5 * x @ x, -x)

    centre = distance * np.array([0.6, 0.8])
    assert survey._is_near_top(density, centre, narrowing * np.eye(2)) == is_near


@pytest.mark.parametrize("keeps_outskirts", [True, False])
def test_an_arm_behind_a_bend_becomes_a_mode(monkeypatch, keeps_outskirts):
    """The noise can only fall once the smoothness has, whose slope at the peak does not show it."""
    if not keeps_outskirts:
        monkeypatch.setattr(Explorer, "outskirts", lambda self: [])
    rng = np.random.default_rng(73)
    x = np.arange(float(rng.integers(30, 50)))
    values = np.sin(2 * np.pi * (x / rng.uniform(15, 60) + rng.random()))
    values += rng.normal(0, rng.uniform(0.03, 0.3), len(x))
    values += rng.choice([0, 0.2]) * rng.normal(size=len(x)).cumsum()
    with pm.Model() as model:
        eta, sigma = pm.HalfNormal("eta", 2), pm.LogNormal("sigma", np.log(0.1), 1.5)
        nu, ls = pm.Uniform("nu", 0.15, 8), pm.LogNormal("ls", np.log(10), 1.5)
        pf.GPHyperPrior(
            "y", x[:, None], eta**2 * pf.Matern(1, nu=nu, ls=ls), sigma, observed=values
        )
    [block] = surveyed(model, determinant="auto")[1].modes.blocks
    assert any(mode.centre[1] < -2 for mode in block.modes) == keeps_outskirts
