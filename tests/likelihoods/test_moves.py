"""What is carried over, and what is adjusted, when weights or censored values change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_pseudofermion import Vecchia
from pymc_pseudofermion.gp.density import Evaluation
from pymc_pseudofermion.gp.remainder import evaluate_remainder
from pymc_pseudofermion.likelihoods import censored
from pymc_pseudofermion.sampler.emulator.density import Emulated, Emulator
from pymc_pseudofermion.sampler.emulator.interpolant import fit_interpolant
from pymc_pseudofermion.sampler.matching import matched
from pymc_pseudofermion.sampler.modes import Modes
from pymc_pseudofermion.sampler.proposals import sweep
from pymc_pseudofermion.tuning import untuned
from tests.support.densities import sampler_of
from tests.support.likelihoods import data, our_model

pytestmark = [pytest.mark.interpreted, pytest.mark.core]


@pytest.fixture(scope="module")
def chain():
    model = our_model("censored", *data("censored", 30))
    sampler, place = sampler_of(model, adapt=False, preconditioner=Vecchia(0, 4))
    context = sampler.context(place, np.random.default_rng(0))
    return sampler, sweep(context, untuned(context, place))[0]


def test_a_move_of_censored_values_carries_the_right_remainder_and_keeps_the_system(chain):
    (sampler, state), carried, fresh = chain, [], []
    context, [slot] = (
        sampler.context(state.planned_at, np.random.default_rng(1)),
        sampler.latents.slots,
    )
    for _ in range(12):
        _, censoring = sampler.latents.evaluate(state.place)[1][0].parts
        state = censoring.update(context.at(state), state, slot)
        here = context.at(state).surrogate(state).at(state.position)
        assert here.systems[0] is chain[1].systems[0]
        fresh.append(evaluate_remainder(here, context.solving)[0].value)
        carried.append(state.cache.remainder.value)
    assert_allclose(carried, fresh, atol=1e-3)
    # Some moves were accepted and some were not.
    assert np.ptp(fresh) > 0.1 and not np.diff(fresh).all()


def test_a_matched_emulator_follows_a_skewed_likelihood_that_has_moved(chain):
    def skewed(u):
        return (20 * (u - np.exp(u))).sum(axis=-1), 20 * (1 - np.exp(u))

    def true(position):
        priors, (value, slope) = split.given_covariances(position, ()), skewed(position - shift)
        return Evaluation(position, priors.logp + value, priors.gradient + slope)

    split, rng, shift = chain[0].density, np.random.default_rng(0), np.array([0.6, -0.5, -0.4])
    mode, points = (
        Modes.single(np.zeros(3), 0.2 * np.eye(3)).chief,
        1.5 * rng.standard_normal((80, 3)),
    )
    values, slopes = skewed(0.2 * points)
    interpolant = fit_interpolant(points, values, 0.2 * slopes, 6.0)
    emulated = Emulated(
        chain[0].context(chain[1].planned_at, rng).surrogate(chain[1]),
        Emulator(mode.centre, 5 * np.eye(3), 6, np.zeros(3), interpolant, ()),
    )
    moved, draws = matched(emulated, mode, true), shift + 0.2 * rng.standard_normal((30, 3))
    errors = [np.std([x(draw).logp - true(draw).logp for draw in draws]) for x in (moved, emulated)]
    assert errors[0] < 0.1 and errors[1] > 1
    # It was last matched near its new peak, and not at the centre.
    last = moved.correction.centre
    assert np.linalg.norm(last - shift) < 0.3
    assert_allclose(moved(last).logp, true(last).logp)
    assert_allclose(moved(last).gradient, true(last).gradient)


@pytest.mark.parametrize("mean", [-30.0, -2.0, 0.4, 0.6, 3.0])
def test_sweeps_draw_a_cut_off_normal_wherever_its_mean_lies(mean):
    rng, sd, x, draws = np.random.default_rng(0), 0.3, np.array([0.1]), []
    precision = np.array([[sd**-2]])
    for _ in range(2000):
        randoms = rng.standard_normal((101, 1)), rng.standard_exponential((2, 101, 1))
        censored._overrelax(precision, precision @ (x - mean * sd), x, np.array([0]), *randoms)
        draws.append(x[0])
    assert stats.kstest(draws, stats.truncnorm(-mean, np.inf, mean * sd, sd).cdf).pvalue > 1e-3
