"""What is carried over, and what is adjusted, when weights or censored values change."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_pseudofermion import Vecchia
from pymc_pseudofermion.gp.density import Evaluation
from pymc_pseudofermion.gp.remainder import evaluate_remainder
from pymc_pseudofermion.sampler.emulator.density import Emulated, Emulator
from pymc_pseudofermion.sampler.emulator.interpolant import fit_interpolant
from pymc_pseudofermion.sampler.modes import Mode
from pymc_pseudofermion.sampler.moves import latents
from pymc_pseudofermion.sampler.moves.matching import matched
from tests.support.densities import sampler_of
from tests.support.likelihoods import data, our_model

pytestmark = [pytest.mark.interpreted, pytest.mark.core]


@pytest.fixture(scope="module")
def chain():
    model = our_model("censored", *data("censored", 30))
    sampler, place = sampler_of(model, adapt=False, preconditioner=Vecchia(0, 4))
    return sampler, sampler.iterate(place, np.random.default_rng(0), False, 1)[0]


def test_a_move_of_censored_values_carries_the_right_remainder(chain, monkeypatch):
    monkeypatch.setattr(latents, "_NOISE_SHARE", 0.0)
    (sampler, state), rng, carried, fresh = chain, np.random.default_rng(1), [], []
    for _ in range(12):
        state, _ = latents.renew_latents(sampler.context(state, rng).at(state), state)
        context = sampler.context(state, rng).at(state)
        settings = context.surrogate(state), context.options.accuracy, state.position
        fresh.append(evaluate_remainder(*settings, [], None)[0].remainder)
        carried.append(state.cache.anchor.remainder)
    assert_allclose(carried, fresh, atol=1e-3)
    # Some moves were accepted and some were not.
    assert np.ptp(fresh) > 0.1 and not np.diff(fresh).all()


def test_a_matched_emulator_follows_a_skewed_likelihood_that_has_moved(chain):
    def skewed(u):
        return (20 * (u - np.exp(u))).sum(axis=-1), 20 * (1 - np.exp(u))

    def true(position):
        priors, (value, slope) = split.given_covariances(position, ()), skewed(position - shift)
        return Evaluation(position, priors.logp + value, priors.gradient + slope)

    split, rng, shift = chain[0].density, np.random.default_rng(0), np.array([0.5, -0.4, 0.3])
    mode, points = Mode(np.zeros(3), 0.2 * np.eye(3), 1.0), 1.5 * rng.standard_normal((80, 3))
    values, slopes = skewed(0.2 * points)
    interpolant = fit_interpolant(points, values, 0.2 * slopes, 6.0)
    emulated = Emulated(
        split, Emulator(mode.centre, 5 * np.eye(3), 6, np.zeros(3), interpolant, ())
    )
    moved = matched(emulated, mode, true(mode.centre))
    assert_allclose(moved(mode.centre).logp, true(mode.centre).logp)
    assert_allclose(moved(mode.centre).gradient, true(mode.centre).gradient)

    draws = shift + 0.2 * rng.standard_normal((30, 3))
    errors = [
        np.std([density(x).logp - true(x).logp for x in draws])
        for density in (moved, replace(moved, shift=0.0))
    ]
    assert errors[0] < 0.1 < errors[1]
