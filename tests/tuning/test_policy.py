"""Warm-up's decisions, without any sampling."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_pseudofermion.gp.surrogate import Guide
from pymc_pseudofermion.sampler.modes import Mode
from pymc_pseudofermion.sampler.reports import Totals, summary
from pymc_pseudofermion.sampler.state import Tuning
from pymc_pseudofermion.tuning import policy
from pymc_pseudofermion.tuning.search.peaks import subset_sizes
from pymc_pseudofermion.tuning.state import Evidence, Phase

FLAGS = "is_guided", "needs_tilt", "can_emulate", "can_enlarge", "can_fall_back", "has_latents"
USUAL = Evidence(**dict.fromkeys(FLAGS[:-1], True))


def walk(known, tilt, emulator, exact, distance):
    """List the phases of a warm-up in which these functions give each next measurement.

    A design grows by the policy's own rounds, and a false well spoils it now and then.
    """
    phases, count = [policy.first_phase(known)], 0
    while phases[-1] not in (Phase.IDLE, Phase.ADAPT):
        assert len(phases) < 1000, f"Warm-up does not end: {phases[-20:]}"
        learnt = {"acceptances": (), "distance_from_tilt": distance(), "is_unfinished": False}
        match phases[-1]:
            case Phase.TILT:
                changes = {"tilts": known.tilts + 1, "tilt_acceptance": tilt()}
            case Phase.FIT | Phase.SETTLE as phase:
                count += policy.round_size(3, count, 0.0, 1.0) if phase is Phase.FIT else 0
                acceptance = emulator()
                is_unfinished = policy.round_size(3, count, acceptance, 1.0) > 0
                changes = learnt | {
                    "emulator_acceptance": acceptance,
                    "is_unfinished": is_unfinished,
                }
            case Phase.EXPLORE:
                changes = learnt | {"can_emulate": False, "emulator_acceptance": 1.0}
                changes["is_unfinished"] = phases[-3:] != [Phase.EXPLORE] * 3
            case Phase.VERIFY:
                changes = {"acceptances": (*known.acceptances, exact())}
            case Phase.ENLARGE:
                changes, count = {"enlargements": known.enlargements + 1}, 0
            case Phase.FALL_BACK:
                changes = {"can_fall_back": False, "needs_tilt": False, "is_guided": tilt() > 0.5}
        known = replace(known, **changes)
        phases.append(policy.next_phase(phases[-1], known))
    return phases


def steady(known=USUAL, tilt=0.99, emulator=0.99, exact=0.99, distance=0.0):
    measured = (lambda x=x: x for x in (tilt, emulator, exact, distance))
    return [phase.value for phase in dict.fromkeys(walk(known, *measured))]


@given(st.integers(0, 999), st.lists(st.booleans(), min_size=6, max_size=6))
@settings(max_examples=200)
def test_warmup_ends_whatever_it_meets_and_never_idles_unchecked(seed, flags):
    rng, known = np.random.default_rng(seed), Evidence(**dict(zip(FLAGS, flags, strict=True)))
    phases = walk(
        known, rng.random, rng.random, lambda: rng.random() ** 4, lambda: rng.choice([0, 9])
    )
    assert phases[-1] is Phase.ADAPT or set(phases[-6:-1]) == {Phase.VERIFY}
    assert known.can_fall_back or Phase.FALL_BACK not in phases
    assert known.can_enlarge or Phase.ENLARGE not in phases


def test_that_check_sees_an_endless_fit(monkeypatch):
    monkeypatch.setattr(policy, "round_size", lambda *args: 10)
    with pytest.raises(AssertionError, match="does not end"):
        steady()


def test_each_fault_gets_the_cure_for_its_cause():
    assert steady() == ["tilt", "fit", "settle", "verify", "idle"]
    assert steady(emulator=0.01) == ["tilt", "fit", "explore", "verify", "idle"]
    # Exact moves fail although the factor is good, so the fault is the emulator's.
    assert steady(exact=0.01)[:5] == ["tilt", "fit", "settle", "verify", "explore"]
    for poor_factor in (steady(tilt=0.01, exact=0.01), steady(distance=100.0)):
        assert poor_factor.index("enlarge") < poor_factor.index("fall back")
        assert "explore" not in poor_factor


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
    tuning = Tuning("guided", Guide(), np.eye(1), 1.0, modes)
    totals = Totals(corrections=draws, acceptance_sum=draws, jumps=jumps)
    text = "".join(summary(totals, tuning))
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
