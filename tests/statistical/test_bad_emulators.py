"""However bad an emulator is, the chain is right, and heals where it is too low."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.special import expit

from pymc_pseudofermion import tuning
from pymc_pseudofermion.errors import SolveError
from pymc_pseudofermion.gp.density import Evaluation
from pymc_pseudofermion.gp.surrogate import Surrogate
from pymc_pseudofermion.sampler import guided
from pymc_pseudofermion.sampler.emulator.density import Emulated
from pymc_pseudofermion.sampler.shares import Share
from tests.support.problems import matern_model, quadrature, sample, simulate
from tests.support.statistics import assert_caught, assert_matches

pytestmark = [pytest.mark.core, pytest.mark.usefixtures("emulating")]
X, y = simulate(70)
ROUTES = ["auto", pytest.param("pseudofermion", marks=pytest.mark.slow)]


@cache
def reference():
    return quadrature(X, y)


def shifted(sds):
    return lambda u: (sds * u[0], sds * np.eye(3)[0])


def narrowed(times):
    return lambda u: (-0.5 * (times**2 - 1) * u @ u, -(times**2 - 1) * u)


def with_a_well(depth):
    def fault(u):
        offset = u - [2.0, 0.0, 0.0]
        height = depth * np.exp(-0.5 * offset @ offset)
        return height, -height * offset

    return fault


def spoil(monkeypatch, fault, after_warmup=True):
    """Add a function of the emulator's coordinates to it; by default where warm-up cannot see."""

    class Spoilt(Emulated):
        def __call__(self, position):
            _, logp, gradient = super().__call__(position)
            value, slope = fault(self.emulator.whitening @ (position - self.emulator.centre))
            return Evaluation(position, logp + value, gradient + slope @ self.emulator.whitening)

    def finish(*args):
        state = original(*args)
        monkeypatch.setattr(guided, "Emulated", Spoilt)
        return state

    original = tuning.finish
    monkeypatch.setattr(
        *((tuning, "finish", finish) if after_warmup else (guided, "Emulated", Spoilt))
    )


@pytest.mark.parametrize("determinant", ROUTES)
@pytest.mark.parametrize(
    "fault", [shifted(0.7), narrowed(1.25), with_a_well(3)], ids=["shifted", "narrow", "well"]
)
def test_a_poor_emulator_biases_nothing(monkeypatch, fault, determinant):
    spoil(monkeypatch, fault)
    idata = sample(matern_model(X, y), 2000, 0, chains=1, determinant=determinant)
    assert idata.sample_stats["correction_acceptance"].mean() < 0.85
    assert_matches(idata, reference(), detects=0.8)


def test_it_would_without_the_accept_step(monkeypatch):
    spoil(monkeypatch, shifted(0.7))
    monkeypatch.setattr(guided, "acceptance_probability", lambda delta: 1.0)
    assert_caught(sample(matern_model(X, y), 300, 0, chains=1, determinant="auto"), reference())


def with_a_hole(depth, edge):
    """Lower the emulator by so many nats beyond so many sds."""

    def fault(u):
        rise = expit(6 * (u[0] - edge))
        return -depth * rise, -6 * depth * rise * (1 - rise) * np.eye(3)[0]

    return fault


@pytest.mark.parametrize("determinant", ROUTES)
@pytest.mark.parametrize(
    ("fault", "detects"),
    [(narrowed(3), 0.3), pytest.param(with_a_hole(20, 1.3), 1.6, marks=pytest.mark.slow)],
    ids=["narrow", "hole"],
)
def test_the_chain_leaves_by_the_surrogate_where_the_emulator_is_too_low(
    monkeypatch, caplog, fault, detects, determinant
):
    spoil(monkeypatch, fault)
    idata = sample(matern_model(X, y), 1500, 0, chains=1, determinant=determinant)
    assert "mixes badly" not in caplog.text
    assert_matches(idata, reference(), detects=detects)


def test_it_would_be_biased_if_that_move_took_the_whole_density(monkeypatch):
    spoil(monkeypatch, narrowed(3))
    of = Share.of
    monkeypatch.setattr(Share, "of", lambda self, whole: of(replace(self, emulator=None), whole))
    assert_caught(sample(matern_model(X, y), 1000, 0, chains=1, determinant="auto"), reference())


@pytest.mark.slow
def test_it_would_be_biased_if_the_emulators_move_did(monkeypatch):
    spoil(monkeypatch, with_a_hole(3.2, 0))
    monkeypatch.setattr(guided, "log_emulator_share", lambda excess: 0.0)
    assert_caught(sample(matern_model(X, y), 4000, 0, chains=1, determinant="auto"), reference())


@pytest.mark.parametrize("fault", [shifted(4), with_a_well(25)], ids=["shifted", "well"])
def test_an_emulator_that_is_too_high_never_sticks_in_silence(monkeypatch, caplog, fault):
    spoil(monkeypatch, fault)
    sample(matern_model(X, y), 700, 0, chains=1, determinant="auto")
    assert "mixes badly" in caplog.text


@pytest.mark.parametrize(("edge", "is_harmless"), [(30.0, True), (1.0, False)])
def test_proposals_that_fail_count_only_where_the_posterior_has_mass(
    monkeypatch, edge, is_harmless
):
    """A tenth of the proposals go 50 sds out, and factors fail beyond `edge` sds."""
    centre, sd = reference()["sigma"]
    propose, logp_of = guided._on_emulators, Surrogate.logp_of

    def absurd(context, *args):
        monkeypatch.setattr(Surrogate, "logp_of", failing)
        transition, *rest = propose(context, *args)
        position = transition.end.position - [0, 0, 50 * sd * (context.rng.random() < 0.1)]
        return transition._replace(end=Evaluation(position, 0.0)), *rest

    def failing(self, snapshot):
        with self.density.work.counting_failures():
            if np.log(snapshot.systems[0].covariance.noise[0]) / 2 < centre - edge * sd:
                raise SolveError("Too little noise.")
            return logp_of(self, snapshot)
        return -np.inf

    monkeypatch.setattr(guided, "_on_emulators", absurd)
    with nullcontext() if is_harmless else pytest.raises(SolveError, match="Too little noise"):
        idata = sample(matern_model(X, y), 300, 0, chains=1, determinant="auto")
        assert not idata.sample_stats["failed_solves"].any()


@pytest.mark.parametrize("determinant", ROUTES)
def test_warmup_goes_back_to_the_surrogate_if_it_sees_one(monkeypatch, caplog, determinant):
    spoil(monkeypatch, shifted(5), after_warmup=False)
    idata = sample(matern_model(X, y), 500, 0, chains=1, determinant=determinant)
    assert not idata.sample_stats["emulated"].any() and idata.sample_stats["guided"].all()
    assert_matches(idata, reference(), detects=0.5)
    assert "mixes badly" not in caplog.text
