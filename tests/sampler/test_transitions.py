"""The transitions and their adaptation, on densities with known answers."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import digamma, polygamma
from scipy.stats import chi2

from pymc_pseudofermion.gp.density import Evaluation
from pymc_pseudofermion.gp.surrogate import Guide
from pymc_pseudofermion.gp.tilt import Tilt, fit_tilt
from pymc_pseudofermion.sampler.jumps import Jumps, jump, jump_on_shares
from pymc_pseudofermion.sampler.modes import Block, Mode, Modes
from pymc_pseudofermion.sampler.shares import Share
from pymc_pseudofermion.sampler.transitions.hamiltonian import hmc, leapfrog, swing
from pymc_pseudofermion.sampler.transitions.nuts import nuts
from pymc_pseudofermion.tuning.adaptation import estimate_scale, window_ends

pytestmark = pytest.mark.core


SHAPES = np.array([2.0, 5.0])
SCALE = np.array([[0.8, 0.0], [0.2, 0.4]])


def log_gamma(x):
    return Evaluation(x, float(SHAPES @ x - np.exp(x).sum()), SHAPES - np.exp(x))


def block(entries):
    pairs = [(np.array([0.0, 1.2]), SCALE, 0.3), (np.array([1.0, 1.7]), 0.6 * SCALE, 0.7)]
    modes = (Mode(x[entries], scale[np.ix_(entries, entries)], mass) for x, scale, mass in pairs)
    return Block(np.array(entries), tuple(modes))


MODES, BLOCKS = Modes((block([0, 1]),)), Modes((block([1]), block([0])))
STEPS = Jumps(2, np.array([0.5, 0.5]), np.ones(2))


def in_a_mode(modes, state, rng):
    share = Share(log_gamma, modes, labels := modes.draw_labels(state.position, rng))
    return nuts(share, share.of(state), modes.joint(labels).scale, 0.6, 2, rng).end


def on_shares(state, rng):
    share_of, labels = partial(Share, log_gamma, MODES), MODES.draw_labels(state.position, rng)
    here = share_of(labels).of(state)
    for _ in range(3):
        labels, here = jump_on_shares(share_of, MODES, labels, here, rng)
    return here


def jumps(modes, counts, emulated, state, rng):
    return jump(lambda x: log_gamma(x).logp, state, modes, counts, emulated, rng)


MOVES = {
    "nuts": lambda state, rng: nuts(log_gamma, state, SCALE, 0.7, 6, rng).end,
    "halved steps": lambda state, rng: nuts(log_gamma, state, SCALE, 3.0, 2, rng, 3).end,
    "leapfrog": lambda state, rng: hmc(log_gamma, state, SCALE, 0.7, 2, rng).end,
    "swing": lambda state, rng: swing(log_gamma, state, SCALE, 1.5, rng).end,
    "in a mode": lambda state, rng: in_a_mode(BLOCKS, state, rng),
    "jumps": partial(jumps, MODES, STEPS, set()),
    "jumps in blocks": partial(jumps, BLOCKS, Jumps(2), {(0, 0), (0, 1)}),
    "jumps on shares": on_shares,
}


@pytest.mark.parametrize("name", MOVES)
def test_moves_are_reversible(name):
    """From exact draws, one move keeps the moments, and flows between regions balance.

    It detects a shift of 0.045 sds in one move.
    """
    rng, count = np.random.default_rng(0), 15_000
    before = np.log(rng.gamma(SHAPES, size=(count, 2)))
    after = np.array([MOVES[name](log_gamma(x), rng).position for x in before])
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
    scale = estimate_scale(draws, -draws @ np.linalg.inv(covariance), np.eye(2))
    assert_allclose(scale @ scale.T, covariance, rtol=0.01)


def test_halved_steps_reach_a_funnels_neck():
    """Without them, this step size leaves out the lowest 2.3% of Neal's funnel."""

    def funnel(x):
        precision = np.exp(-x[0])
        slopes = -x[0] / 9 - 0.5 + 0.5 * x[1] ** 2 * precision, -x[1] * precision
        return Evaluation(
            x, -(x[0] ** 2) / 18 - x[0] / 2 - 0.5 * x[1] ** 2 * precision, np.array(slopes)
        )

    shares = []
    for halvings in (0, 6):
        rng, here, count = np.random.default_rng(0), funnel(np.zeros(2)), 0
        for _ in range(3000):
            with np.errstate(all="ignore"):
                here = nuts(funnel, here, np.diag([2.0, 1.0]), 0.6, 5, rng, halvings).end
            count += here.position[0] < -6
        shares.append(count / 3000)
    assert shares[0] < 0.001 and 0.005 < shares[1] < 0.06


@given(st.integers(0, 99))
def test_shares_sum_to_the_density_and_have_its_gradient(seed):
    def emulator(x):
        return Evaluation(x, -2.0 - 0.5 * x @ x, -x)

    x = 2 * np.random.default_rng(seed).standard_normal(2)
    logs = [Share(log_gamma, BLOCKS, labels)(x).logp for labels in BLOCKS.heaviest(4)]
    assert_allclose(np.logaddexp.reduce(logs), log_gamma(x).logp)
    share = Share(log_gamma, MODES, (1,), emulator, 0.05)
    ahead, behind = (approx_fprime(x, lambda x: share(x).logp, h) for h in (1e-5, -1e-5))
    assert_allclose(share(x).gradient, (ahead + behind) / 2, rtol=1e-4, atol=1e-4)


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
