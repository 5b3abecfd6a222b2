"""The chain's state: what it forgets, how it is stored, and what can be added to the sampler."""

import copy
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion.backends import BACKENDS, NumbaBackend, Plan
from pymc_pseudofermion.gp.density import Place
from pymc_pseudofermion.model.chain import Chains, Progress, Start
from pymc_pseudofermion.runs.archive import read_archive, write_archive
from pymc_pseudofermion.runs.stretches import Job
from pymc_pseudofermion.runs.trees import from_tree, to_tree
from pymc_pseudofermion.runtime.unsaved import Unsaved
from pymc_pseudofermion.sampler.jumps import Jumps
from pymc_pseudofermion.sampler.moves import Proposal
from pymc_pseudofermion.sampler.proposals import PROPOSALS, sweep
from pymc_pseudofermion.sampler.state import Cache, ChainState
from pymc_pseudofermion.tuning import Warmup, tune
from tests.support.densities import sampler_of, searches
from tests.support.problems import matern_model, sample, simulate
from tests.support.runs import run

X, y = simulate(70)


def after(count, chains, progress, is_tuning=True):
    """Make so many pieces of a chain."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        progress, _ = chains.advance(progress, rng, is_tuning, 1)
    return replace(progress, seconds=0.0)


@pytest.fixture(scope="module")
def chain():
    """A sampler that leaves a variable to others, and its progress in warm-up's last moves."""
    model = matern_model(X, y)
    with model:
        pm.Normal("other")
    sampler, place = sampler_of(model, model.value_vars[:3], preconditioner=pf.Vecchia(2, 3))
    chains, progress = Chains(sampler, searches()), Progress(Start(place, 130))
    while not (isinstance(progress.stage, Warmup) and progress.stage.acceptances):
        progress = after(1, chains, progress)
    state = progress.state
    assert state.cache.remainder and state.tuning.emulators and state.tuning.guide.tilts
    return chains, progress


def test_the_cache_lasts_only_as_long_as_the_place_and_the_guide(chain):
    state = chain[1].state
    guide, [sigma] = state.tuning.guide, state.place.others
    other_pattern = replace(guide.patterns[0], landmarks=guide.patterns[0].landmarks[::-1])

    def retuned(**choices):
        return replace(state, tuning=replace(state.tuning, **choices))

    for same in (state.moved_to(state.position.copy()), retuned(step_size=0.3)):
        assert same.cache is state.cache
    for changed in (
        state.moved_to(np.nextafter(state.position, 9)),
        replace(state, place=Place(state.position, (sigma + 1,))),
        retuned(guide=replace(guide, tilts=())),
        retuned(guide=replace(guide, patterns=(other_pattern,))),
    ):
        assert vars(changed.cache) == vars(Cache(changed.cache.key))


def test_an_iteration_changes_nothing_that_it_is_given_and_needs_no_system(chain):
    chains, progress = chain
    before, bare = copy.deepcopy(to_tree(progress)), progress.with_state(progress.state.holding(()))
    assert_equal(*(to_tree(after(3, chains, x)) for x in (progress, bare)))
    assert_equal(to_tree(progress), before)


@pytest.mark.parametrize("determinant", ["pseudofermion", "exact"])
@pytest.mark.parametrize("proposal", ["guided", "nuts"])
def test_the_state_holds_the_present_system_and_a_try_builds_one_factor(
    proposal, determinant, monkeypatch, emulating
):
    sampler, place = sampler_of(matern_model(X, y), proposal=proposal, determinant=determinant)
    context, built, original = sampler.context(place, np.random.default_rng(0)), [], Plan.factor
    state = tune(context, place, 0, searches())
    state = replace(
        state, tuning=replace(state.tuning, surrogate_share=0.0, n_tries=1, jumps=Jumps())
    )
    state, _ = sweep(context, state)
    monkeypatch.setattr(Plan, "factor", lambda *args: built.append(1) or original(*args))
    for _ in range(10):
        state, _ = sweep(context, state)
        assert_equal(state.systems[0].covariance, *context.density.covariances(state.position))
    assert 5 < len(built) <= (10 if proposal == "guided" else np.inf)


def test_tuning_is_a_function_that_gives_what_a_chain_keeps():
    (sampler, place), rng = sampler_of(matern_model(X, y)), np.random.default_rng(0)
    tuned = tune(sampler.context(place, rng), place, 0, searches())
    chains, progress, rng = (
        Chains(sampler, searches()),
        Progress(Start(place, 0)),
        np.random.default_rng(0),
    )
    while not isinstance(progress.stage, ChainState):
        progress, report = chains.advance(progress, rng, False, 1)
        assert report.stats is None
    assert_equal(to_tree(progress.stage), to_tree(tuned))
    assert after(5, chains, progress, is_tuning=False).state.tuning is progress.stage.tuning


def leaves(node):
    """List what a state holds, without the serialiser's help."""
    if is_dataclass(node):
        return [type(node), *(x for f in fields(node) for x in leaves(getattr(node, f.name)))]
    if isinstance(node, tuple):
        parts = [] if type(node) is Unsaved else node
        return [type(node), *(x for part in parts for x in leaves(part))]
    return [node]


@pytest.mark.lowest
def test_every_field_of_every_stage_is_stored(chain, tmp_path):
    warming = chain[1]
    for stage in (Start(warming.state.place, 7), warming.stage, warming.state):
        progress = replace(warming, stage=stage, last_draw=warming.state.place)
        write_archive(tmp_path / "state", to_tree(progress))
        loaded = from_tree(Progress, read_archive(tmp_path / "state", ""))
        assert_equal(leaves(loaded), leaves(progress))
    assert loaded.state.systems == () != progress.state.systems


def test_a_move_sees_what_the_one_before_it_changed(monkeypatch):
    def raise_sigma(context, state):
        return replace(state, place=Place(state.position, (np.array(0.5),))), None

    def look(context, state):
        seen.append((context.density.inputs(state.position)[0].noise[0], state.cache.remainder))
        return state, None

    model, seen = matern_model(X, y), []
    sampler, place = sampler_of(model, model.value_vars[:2], adapt=False)
    progress = after(2, chains := Chains(sampler, searches()), Progress(Start(place, 0)))
    monkeypatch.setitem(PROPOSALS, "guided", Proposal((look, raise_sigma, look)))
    after(1, chains, progress)
    assert_allclose([noise for noise, _ in seen], [np.exp(2 * place.others[0]), np.e])
    assert [remainder is None for _, remainder in seen] == [False, True]


def test_a_proposal_takes_one_registration(monkeypatch):
    monkeypatch.setitem(PROPOSALS, "twice", Proposal(2 * PROPOSALS["guided"].moves))
    options = {"chains": 1, "adapt": False, "step_size": 0.05}
    once = sample(matern_model(X, y), 6, 0, proposal="guided", **options)
    twice = sample(matern_model(X, y), 3, 0, proposal="twice", **options)
    assert_array_equal(twice.posterior["ls"], once.posterior["ls"][:, 1::2])


@pytest.mark.parametrize("choice", ["auto", "cheap"])
def test_a_backend_takes_one_registration_and_is_chosen_once(monkeypatch, choice):
    tolerances, operators = [], []

    class Cheap(NumbaBackend):
        def plan(self, problem):
            plan = super().plan(problem)

            class CheapPlan(type(plan)):
                product_cost = 1.0

                def operator(self, covariance):
                    operators.append(len(covariance.noise))
                    return plan.operator(covariance)

            tolerances.extend([] if problem.covariance is None else [problem.tolerance])
            return CheapPlan(problem, 0)

    monkeypatch.setitem(BACKENDS, "cheap", Cheap)
    monkeypatch.setattr(Job, "seconds", 0)
    with matern_model(X, y, backend=choice) as model:
        step = pf.PseudofermionGibbsHMC(tol=1e-7, determinant="pseudofermion")
        pm.sample(
            5, tune=5, chains=1, step=step, progressbar=False, compute_convergence_checks=False
        )
        assert tolerances == [1e-7] and operators.count(70) > 5
        idata = run(None, step, model, 5, tune=5, chains=1)
        assert tolerances == 2 * [1e-7]
        operators.clear()
        pf.predict(idata, X[:2], method="stochastic", tol=1e-5, progressbar=False)
    assert tolerances[2:] == 2 * [1e-5] and operators
