"""Warm-up's decisions, without any sampling."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_pseudofermion.gp.density import Place
from pymc_pseudofermion.gp.surrogate import Guide
from pymc_pseudofermion.sampler.modes import Mode
from pymc_pseudofermion.sampler.reports import summary
from pymc_pseudofermion.sampler.search.peaks import subset_sizes
from pymc_pseudofermion.sampler.state import ChainState, Totals, Tuning
from pymc_pseudofermion.sampler.warmup import policy
from pymc_pseudofermion.sampler.warmup_state import Evidence, Phase

USUAL = Evidence(
    is_guided=True, needs_tilt=True, can_emulate=True, can_enlarge=True, can_fall_back=True, tilts=1
)


@pytest.mark.parametrize(
    ("done", "changes", "following"),
    [
        ("tilt", {}, "fit"),
        ("tilt", {"can_emulate": False}, "explore"),
        ("fit", {"is_unfinished": True}, "fit"),
        ("fit", {"emulator_acceptance": 0.5}, "settle"),
        ("fit", {"emulator_acceptance": 0.1}, "explore"),
        ("settle", {}, "verify"),
        # A false well has turned up, with and without room for another round.
        ("settle", {"is_unfinished": True, "emulator_acceptance": 0.0}, "fit"),
        ("settle", {"emulator_acceptance": 0.0}, "explore"),
        # The surrogate drifts from its tilt once, overshoots, and never settles.
        ("settle", {"drift": 5}, "tilt"),
        ("settle", {"drift": 5, "tilts": 2}, "enlarge"),
        ("settle", {"drift": 5, "tilts": 2, "can_enlarge": False}, "tilt"),
        ("settle", {"drift": 5, "tilts": 5}, "fall back"),
        ("explore", {"is_guided": False}, "adapt"),
        ("verify", {"acceptances": (0.9,) * 9}, "verify"),
        ("verify", {"acceptances": (0.9,) * 10}, "idle"),
        ("verify", {"acceptances": (0.5,) * 29}, "verify"),
        ("verify", {"acceptances": (0.5,) * 30, "tilt_acceptance": 0.5}, "enlarge"),
        # The factor is good, so the fault is the emulator's.
        ("verify", {"acceptances": (0.5,) * 30}, "idle"),
        ("verify", {"acceptances": (0.1,) * 30}, "explore"),
        ("verify", {"acceptances": (0.4,) * 30}, "idle"),
        ("verify", {"acceptances": (0.4,) * 30, "has_latents": True}, "explore"),
        (
            "verify",
            {"acceptances": (0.1,) * 30, "tilt_acceptance": 0.1, "enlargements": 3},
            "fall back",
        ),
        (
            "verify",
            {"acceptances": (0.4,) * 30, "tilt_acceptance": 0.01, "can_enlarge": False},
            "fall back",
        ),
        ("fall back", {}, "fit"),
        ("fall back", {"is_guided": False}, "adapt"),
    ],
)
def test_which_phase_follows(done, changes, following):
    assert policy.next_phase(Phase(done), replace(USUAL, **changes)) is Phase(following)


@given(st.integers(0, 999), st.lists(st.booleans(), min_size=5, max_size=5))
def test_warmup_ends_whatever_it_meets(seed, flags):
    random = np.random.default_rng(seed)
    names = "is_guided", "needs_tilt", "can_emulate", "can_enlarge", "can_fall_back"
    known = Evidence(**dict(zip(names, flags, strict=True)))
    phase = policy.first_phase(known)
    for _ in range(400):
        learnt = {"acceptances": (), "drift": random.choice([0, 9])}
        changes = {
            Phase.TILT: {"tilts": known.tilts + 1, "tilt_acceptance": random.random()},
            Phase.FIT: {"emulator_acceptance": random.random()},
            Phase.SETTLE: learnt,
            Phase.EXPLORE: {**learnt, "can_emulate": False},
            Phase.VERIFY: {"acceptances": (*known.acceptances, random.random() ** 4)},
            Phase.ENLARGE: {"enlargements": known.enlargements + 1},
            Phase.FALL_BACK: {
                "can_fall_back": False,
                "needs_tilt": False,
                "is_guided": random.random() < 0.5,
            },
        }
        known = replace(known, **changes.get(phase, {}))
        phase = policy.next_phase(phase, known)
    assert phase in (Phase.IDLE, Phase.ADAPT)


@pytest.mark.parametrize("d", [0, 1, 3, 12, 40])
def test_a_design_that_never_improves_is_bounded(d):
    sizes = []
    while size := policy.round_size(d, sum(sizes), 0.1, 1.0):
        sizes.append(size)
    assert 0 < len(sizes) < 10 and sum(sizes) * (d + 1) <= 6000 and sizes[0] > d


@pytest.mark.parametrize("sd", [0.2, 1.0])
def test_expected_acceptance_is_that_of_log_normal_weights(sd):
    misses = sd * np.random.default_rng(0).standard_normal(2000)
    assert policy.expected_acceptance(misses, 0 * misses) == pytest.approx(
        math.erfc(sd / 2), abs=0.02
    )
    assert policy.expected_acceptance(np.array([0.0, -np.inf]), np.zeros(2)) == 0


def test_a_useless_emulator_is_not_averaged_away_if_its_mode_is_notable():
    assert policy.joint_acceptance([0.9, 0.1], [0.95, 0.05]) == 0.1
    assert policy.joint_acceptance([0.9, 0.5], [0.95, 0.05]) == pytest.approx(0.88)
    assert policy.joint_acceptance([0.9, 0.1], [0.999, 0.001]) > 0.89


@pytest.mark.parametrize(
    ("excesses", "is_false"),
    [([0.3, -0.5, 9], False), ([0, 80, 300], True), ([0, np.inf, np.inf], True)],
)
def test_a_false_well_holds_most_draws(excesses, is_false):
    assert policy.has_false_well(np.array(excesses)) is is_false


def test_more_work_goes_where_it_is_cheap_or_needed():
    assert [policy.n_tries(x) for x in (0.9, 0.5, 0.01)] == [1, 2, 6]
    assert [policy.n_tries(0.87, spent) for spent in (100, 3000)] == [1, 2]
    assert policy.n_tries(1.0, 3000) == 1
    assert policy.n_transitions(0.6, 0.9, 0.01) > policy.n_transitions(0.6, 0.9, 5.0)
    assert policy.n_transitions(0.0, 0.9, 0.01) == 1
    assert policy.surrogate_share(1, 100) * 100 == pytest.approx(policy.surrogate_share(1, 0.5))


@given(st.integers(1, 10**6), st.integers(0, 500))
def test_subsets_at_least_double_up_to_all_points(n_points, n_coefficients):
    sizes = subset_sizes(n_points, n_coefficients)
    assert sizes[-1] == n_points and np.all(np.divide(sizes[1:], sizes[:-1]) >= 2)


@pytest.mark.parametrize(
    ("mass", "draws", "jumps", "is_told"),
    [(0.02, 300, 0, False), (0.02, 1000, 0, True), (0.4, 500, 5, True), (0.4, 500, 60, False)],
)
def test_rare_jumps_are_reported_with_a_cure_that_suits_the_route(mass, draws, jumps, is_told):
    modes = tuple(Mode(np.zeros(1), np.eye(1), 1.0, x) for x in (1 - mass, mass))
    place, tuning = Place(np.zeros(1)), Tuning("guided", Guide(), np.eye(1), 1.0, modes)
    totals = Totals(corrections=draws, acceptance_sum=draws, jumps=jumps)
    text = "".join(summary(ChainState(place, place, tuning, totals=totals)))
    assert (f"{mass:.0%}. Draw more." in text) == bool(text) == is_told


@pytest.mark.parametrize(
    ("has_latents", "step_size", "acceptance", "swings"),
    [
        (True, 0.9, 0.8, True),
        (False, 0.9, 0.8, False),
        (True, 0.1, 0.8, False),
        (True, 0.9, 0.3, False),
    ],
)
def test_swings_need_latent_variables_and_a_good_fit_and_leave_room_for_nuts(
    has_latents, step_size, acceptance, swings
):
    share = policy.swing_share(has_latents, step_size, acceptance)
    assert (share > 0) == swings and share < 1
