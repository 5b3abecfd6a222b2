"""The search: the priors' reach, the route, sharing among chains, and signs of life."""

import logging
import os
import time
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion.geometry.pattern import FactorSize
from pymc_pseudofermion.gp.remainder import surrogate_error
from pymc_pseudofermion.gp.surrogate import Guide, Surrogate
from pymc_pseudofermion.linalg.solvers import Accuracy, Solving
from pymc_pseudofermion.runtime import heartbeat
from pymc_pseudofermion.tuning import route, schedule
from pymc_pseudofermion.tuning.search.peaks import Limits, final_peaks, find_peaks
from pymc_pseudofermion.tuning.search.priors import prior_spread
from pymc_pseudofermion.tuning.search.sizes import ordered_at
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


def test_a_peak_whose_height_is_from_another_factor_grows_no_false_arms():
    sampler, place = sampler_of(matern_model(*simulate(300)))
    context = sampler.context(place, np.random.default_rng(0))
    spread = prior_spread(sampler.density, place.position)
    top = find_peaks(context, spread, place.position, by_cholesky=True)[0]
    lowered = replace(top, logp=top.logp - 100)
    (_, expected), (peaks, outposts) = (
        final_peaks(context, spread, [x], Guide(), by_cholesky=True) for x in (top, lowered)
    )
    assert len(peaks) == 1
    assert_array_equal(outposts, expected)


@pytest.mark.parametrize(
    ("changes", "is_found"),
    [({"astray": 2.0}, True), ({"astray": np.inf}, False), ({"most_rows": 300}, True)],
)
def test_the_mode_is_that_of_the_chains_finer_factor(changes, is_found):
    # On so few points, only a very poor factor goes astray.
    limits = Limits(FactorSize(0, 0), **changes)
    sampler, place = sampler_of(matern_model(*simulate(800)))
    context = sampler.context(place, np.random.default_rng(0))
    spread = prior_spread(sampler.density, place.position)
    rough = find_peaks(context, spread, place.position, by_cholesky=False, limits=limits)
    guide = ordered_at(context, rough[0].position, [FactorSize(0, 47)])
    [peak, *_], _ = final_peaks(context, spread, rough, guide, by_cholesky=False, limits=limits)
    exact_slope = Surrogate(context.density, Guide())(peak.position).gradient @ peak.scale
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

    original, model = schedule.survey, matern_model(X, y)
    monkeypatch.setattr(schedule, "survey", noted)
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

    silent, original = sample(matern_model(X, y), 5, 30, chains=1), schedule.survey
    monkeypatch.setattr(heartbeat, "FIRST_WAIT", 0.0)
    monkeypatch.setattr(heartbeat, "LATER_WAIT", 0.002)
    monkeypatch.setattr(schedule, "survey", slowly)
    with caplog.at_level(logging.INFO):
        told = sample(matern_model(X, y), 5, 30, chains=1)
    assert all(task in caplog.text for task in ("Compiling", "Searching", "Fitting the emulator"))
    assert_array_equal(told.posterior["ls"], silent.posterior["ls"])
