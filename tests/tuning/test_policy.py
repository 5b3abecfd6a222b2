"""Warm-up's decisions, without any sampling."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_pseudofermion.gp.surrogate import Guide
from pymc_pseudofermion.sampler.modes import Block, Mode, Modes
from pymc_pseudofermion.sampler.reports import Totals, summary
from pymc_pseudofermion.sampler.state import Tuning
from pymc_pseudofermion.tuning import policy
from pymc_pseudofermion.tuning.search.levels import subset_sizes


@pytest.mark.parametrize("d", [0, 1, 3, 12, 120])
def test_a_design_that_never_improves_is_bounded(d):
    sizes = []
    while size := policy.round_size(d, sum(sizes), 0.1, 1.0):
        sizes.append(size)
    assert 0 < len(sizes) < 10 and sizes[0] > d


@pytest.mark.parametrize("sd", [0.2, 1.0])
def test_expected_acceptance_is_that_of_log_normal_weights(sd):
    misses = sd * np.random.default_rng(0).standard_normal(2000)
    assert policy.expected_acceptance(misses, 0 * misses) == pytest.approx(
        math.erfc(sd / 2), abs=0.02
    )
    assert policy.expected_acceptance(np.array([0.0, -np.inf]), np.zeros(2)) == 0


def test_more_work_goes_where_it_is_cheap_or_needed():
    assert [policy.n_tries(x) for x in (0.9, 0.5, 0.01)] == [1, 2, 6]
    assert [policy.n_tries(0.87, spent) for spent in (100, 3000)] == [1, 2]
    assert policy.n_tries(1.0, 3000) == 1
    assert policy.n_transitions(0.6, 0.9, 0.01) > policy.n_transitions(0.6, 0.9, 5.0)
    assert policy.n_transitions(0.0, 0.9, 0.01) == 1
    assert policy.insurance(1, 100) * 100 == pytest.approx(policy.insurance(1, 1))


@given(st.integers(1, 10**6), st.integers(0, 500))
def test_subsets_at_least_double_up_to_all_points(n_points, n_coefficients):
    sizes = subset_sizes(n_points, n_coefficients)
    assert sizes[-1] == n_points and np.all(np.divide(sizes[1:], sizes[:-1]) >= 2)


@pytest.mark.parametrize(
    ("mass", "draws", "jumps", "is_told"),
    [(0.02, 300, 0, False), (0.02, 1000, 0, True), (0.4, 500, 5, True), (0.4, 500, 60, False)],
)
def test_rare_jumps_are_reported_with_a_cure_that_suits_the_route(mass, draws, jumps, is_told):
    modes = tuple(Mode(np.zeros(1), np.eye(1), x, i) for i, x in enumerate((1 - mass, mass)))
    tuning = Tuning("guided", Guide(), Modes((Block(np.arange(1), modes),)), 1.0)
    totals = Totals(corrections=draws, jumps=jumps)
    text = "".join(summary(totals, tuning))
    assert ("unreliable. Draw more." in text) == bool(text) == is_told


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


@given(insured=st.floats(1e-5, 1), fit=st.floats(0, 4))
def test_moves_on_the_surrogate_get_more_as_the_emulator_fails_but_never_all(insured, fit):
    share, least = policy.surrogate_share(insured, fit), policy.surrogate_share(insured, 1.0)
    assert 0 < least <= share < 0.1 and (fit < 0.8 or share == least)
    assert policy.surrogate_share(1e-3, 0.4) > 10 * policy.surrogate_share(1e-3, 0.8)
