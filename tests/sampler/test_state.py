"""The chain's state: what it forgets, how it is stored, and what can be added to the sampler."""

import copy
from dataclasses import dataclass, fields, is_dataclass, replace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion.backends import BACKENDS, NumbaBackend
from pymc_pseudofermion.gp.density import Place
from pymc_pseudofermion.runs.archive import read_archive, write_archive
from pymc_pseudofermion.runs.stretches import Job
from pymc_pseudofermion.runs.trees import from_tree, to_tree
from pymc_pseudofermion.runtime.unsaved import Unsaved
from pymc_pseudofermion.sampler.moves import PROPOSALS
from pymc_pseudofermion.sampler.moves.base import Proposal
from pymc_pseudofermion.sampler.state import Cache, ChainState
from pymc_pseudofermion.sampler.warmup_state import Phase
from tests.support.densities import sampler_of
from tests.support.problems import matern_model, sample, simulate
from tests.support.runs import run

X, y = simulate(70)


def after(count, sampler, state):
    rng = np.random.default_rng(0)
    for _ in range(count):
        state, _ = sampler.iterate(state, rng, True, 1)
    return state


@pytest.fixture(scope="module")
def chain():
    """A sampler that leaves a variable to others, and its state in the last moves of warm-up."""
    model = matern_model(X, y)
    with model:
        pm.Normal("other")
    sampler, place = sampler_of(model, 130, model.value_vars[:3], preconditioner=pf.Vecchia(2, 3))
    state = after(12, sampler, place)
    assert state.warmup.phase is Phase.VERIFY
    assert state.cache.anchor.solvers and state.tuning.is_emulated and state.tuning.guide.tilt
    return sampler, state


def test_the_cache_lasts_only_as_long_as_the_place_and_the_guide(chain):
    state = chain[1]
    guide, [sigma] = state.tuning.guide, state.place.others
    other_pattern = replace(guide.patterns[0], landmarks=guide.patterns[0].landmarks[::-1])
    for same in (state.moved_to(state.position.copy()), state.retuned(step_size=0.3)):
        assert same.cache is state.cache
    for changed in (
        state.moved_to(np.nextafter(state.position, 9)),
        replace(state, place=Place(state.position, (sigma + 1,))),
        state.retuned(guide=replace(guide, tilt=None)),
        state.retuned(guide=replace(guide, patterns=(other_pattern,))),
    ):
        assert vars(changed.cache) == vars(Cache(changed.cache.key))


def test_an_iteration_changes_nothing_that_it_is_given(chain):
    sampler, state = chain
    before = copy.deepcopy(to_tree(state))
    assert_equal(*(to_tree(after(3, sampler, state)) for _ in range(2)))
    assert_equal(to_tree(state), before)


def leaves(node):
    """List what a state holds, without the serialiser's help."""
    if is_dataclass(node):
        return [type(node), *(x for f in fields(node) for x in leaves(getattr(node, f.name)))]
    if isinstance(node, tuple):
        return [
            type(node),
            *([] if type(node) is Unsaved else [x for part in node for x in leaves(part)]),
        ]
    return [node]


@dataclass(frozen=True, eq=False)
class Larger(ChainState):
    weights: tuple[np.ndarray, ...] = ()


@pytest.mark.lowest
def test_every_field_is_stored_and_so_is_a_new_one(chain, tmp_path):
    state = Larger(**vars(chain[1]), weights=(np.arange(3.0),))
    write_archive(tmp_path / "state", to_tree(state))
    loaded = from_tree(Larger, read_archive(tmp_path / "state", ""))
    assert_equal(leaves(loaded), leaves(state))
    assert loaded.cache.anchor.solvers == ()
    assert from_tree(Larger, to_tree(chain[1])).weights == ()


def test_a_move_sees_what_the_one_before_it_changed(monkeypatch):
    def raise_sigma(context, state):
        return replace(state, place=Place(state.position, (np.array(0.5),))), None

    def look(context, state):
        seen.append((context.density.inputs(state.position)[0].noise[0], state.cache.anchor))
        return state, None

    model, seen = matern_model(X, y), []
    sampler, place = sampler_of(model, 0, model.value_vars[:2], adapt=False)
    state = after(1, sampler, place)
    monkeypatch.setitem(PROPOSALS, "guided", Proposal((look, raise_sigma, look)))
    after(1, sampler, state)
    assert_allclose([noise for noise, _ in seen], [np.exp(2 * state.place.others[0]), np.e])
    assert [anchor is None for _, anchor in seen] == [False, True]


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
