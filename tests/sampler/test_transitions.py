"""The transitions and their adaptation, on densities with known answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import digamma, polygamma
from scipy.stats import chi2

from pymc_pseudofermion.gp.cells import Cell
from pymc_pseudofermion.gp.density import Evaluation
from pymc_pseudofermion.gp.surrogate import Guide
from pymc_pseudofermion.gp.tilt import Tilt, fit_tilt
from pymc_pseudofermion.sampler.modes import Mode, nuts_in_mode, swing, wander
from pymc_pseudofermion.sampler.transitions.hamiltonian import hmc, leapfrog
from pymc_pseudofermion.sampler.transitions.nuts import nuts
from pymc_pseudofermion.tuning.adaptation import estimate_scale, window_ends

pytestmark = pytest.mark.core


SHAPES = np.array([2.0, 5.0])
SCALE = np.array([[0.8, 0.0], [0.2, 0.4]])


def log_gamma(x):
    return Evaluation(x, float(SHAPES @ x - np.exp(x).sum()), SHAPES - np.exp(x))


MODES = [
    Mode(centre, scale, 0.6, mass, Cell.around(centre, scale, mass))
    for centre, scale, mass in [
        (np.array([0.0, 1.2]), SCALE, 0.3),
        (np.array([1.0, 1.7]), 0.6 * SCALE, 0.7),
    ]
]
MOVES = {
    "nuts": lambda state, rng: nuts(log_gamma, state, SCALE, 0.7, 6, rng),
    "leapfrog": lambda state, rng: hmc(log_gamma, state, SCALE, 0.7, 2, rng),
    "two modes": lambda state, rng: wander([log_gamma] * 2, MODES, state, 1, nuts_in_mode(2), rng),
    "swing": lambda state, rng: wander([log_gamma] * 2, MODES, state, 1, swing, rng),
}


@pytest.mark.parametrize("name", MOVES)
def test_moves_are_reversible(name):
    """From exact draws, one move keeps the moments, and flows between regions balance.

    It detects a shift of 0.045 sds in one move.
    """
    rng, count = np.random.default_rng(0), 15_000
    before = np.log(rng.gamma(SHAPES, size=(count, 2)))
    after = np.array([MOVES[name](log_gamma(x), rng).end.position for x in before])
    assert np.mean(before != after) > 0.3
    for values in (after - digamma(SHAPES), (after - digamma(SHAPES)) ** 2 - polygamma(1, SHAPES)):
        assert np.all(np.abs(values.mean(axis=0)) < 4 * values.std(axis=0) / np.sqrt(count))
    regions = [np.digitize(x[:, 0], [-0.4, 0.8]) * 2 + (x[:, 1] > 1.5) for x in (before, after)]
    flows = np.histogram2d(*regions, bins=np.arange(7))[0]
    imbalance = np.triu((flows - flows.T) ** 2 / (flows + flows.T + 1e-9), 1).sum()
    assert chi2(15).sf(imbalance) > 1e-3


@given(st.integers(0, 5000))
def test_windows_leave_room_for_the_step_size(n_tune):
    ends = window_ends(n_tune)
    assert np.all(np.diff([0, *ends]) >= 20) and all(end <= n_tune - 15 for end in ends)


def test_mass_matrix_is_found_from_draws_that_have_not_spread():
    covariance = np.array([[1e-6, 0.9e-3], [0.9e-3, 1.0]])
    draws = 0.1 * np.random.default_rng(0).multivariate_normal([0, 0], covariance, 200)
    states = [Evaluation(x, 0.0, -np.linalg.solve(covariance, x)) for x in draws]
    scale = estimate_scale(states, np.eye(2))
    assert_allclose(scale @ scale.T, covariance, rtol=0.01)


def test_the_scale_of_a_tail_that_is_cut_off_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    draws = 2 * rng.exponential(size=(200, 1))
    states = [Evaluation(x, 0.0, -0.5 + 1e-6 * rng.standard_normal(1)) for x in draws]
    assert_allclose(estimate_scale(states, np.eye(1), is_cut_off=True), 2, rtol=0.15)


def test_a_light_and_broad_modes_tilt_leaves_a_heavy_ones_core_alone():
    def flat(centre, sd, mass, level):
        whitening, height = np.eye(1) / sd, np.log(mass / sd)
        return Tilt(np.array([centre]), whitening, np.zeros(1), np.zeros((1, 1)), level, height)

    guide = Guide((), (flat(0.0, 1, 0.99, 1.0), flat(8.0, 5, 0.01, 2.0)))
    assert [guide.tilt_at(np.array([x]))[0] for x in (-3.0, 0.0, 3.0, 12.0)] == [1, 1, 1, 2]


def test_tilt_recovers_a_quadratic():
    points = np.random.default_rng(0).standard_normal((20, 2)) @ SCALE.T + 5

    def function(x):
        return 3 * x[..., 0] - x[..., 1] + 0.2 * x[..., 0] * x[..., 1]

    tilt, variance = fit_tilt(points, function(points), np.linalg.inv(SCALE))
    assert variance < 1e-4
    assert np.ptp([tilt(x)[0] - function(x) for x in points]) < 0.01
    assert abs(tilt(np.array([1e6, 0.0]))[0]) < 100


def test_leapfrog_kicks_drifts_and_kicks_for_one_evaluation_in_each_step():
    def density(x):
        seen.append(x)
        return log_gamma(x)

    seen, start, momentum = [], log_gamma(np.array([0.3, 1.0])), np.array([0.5, -1.0])
    leapfrog(density, start, momentum, SCALE, 0.2, 3)
    assert len(seen) == 3
    assert_allclose(
        seen[0], start.position + 0.2 * SCALE @ (momentum + 0.1 * start.gradient @ SCALE)
    )
