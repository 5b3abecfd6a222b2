"""A likelihood takes one class and one registration, and may move θ with its latent variable."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_pseudofermion as pf
from pymc_pseudofermion.gp.density import Place
from pymc_pseudofermion.likelihoods import LIKELIHOODS, combined
from pymc_pseudofermion.likelihoods.base import Interval, Likelihood
from pymc_pseudofermion.likelihoods.student import StudentT
from tests.support.densities import sampler_of
from tests.support.likelihoods import PRIORS, by_importance, data
from tests.support.problems import sample
from tests.support.statistics import assert_caught, assert_matches

pytestmark = pytest.mark.core


@dataclass(frozen=True, eq=False, kw_only=True)
class Rescaling(StudentT):
    """Student-t noise that also scales sigma² and all weights alike, which keeps the matrix."""

    # Most iterations then end with this move, and no later one hides a fault of it.
    arguments, carry, needs_noise, bias = ("degrees",), None, False, 0.0

    @classmethod
    def build(cls, rows, arguments):
        return super().build(rows, {"nu": arguments["degrees"]})

    def update(self, context, state, slot):
        split, step = context.density.split, 0.2 * context.rng.standard_normal()
        position = state.position + step * np.equal(split.roles.names, "sigma")
        weights = state.place.others[slot.other] + 2 * step
        there = Place(position, state.place.others).with_other(slot.other, weights)
        gain = split.given(there.others).values(position)[0] - split.values(state.position)[0]
        is_accepted = gain + self.bias * step > -context.rng.exponential()
        return replace(state, place=there) if is_accepted else state


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(combined, "LIKELIHOODS", [*LIKELIHOODS, Rescaling, Widened])


def model_with(**arguments):
    X, y = data("student", 10)
    with pm.Model() as model:
        ls, eta, sigma = (pm.LogNormal(name, *PRIORS[name]) for name in ("ls", "eta", "sigma"))
        pf.GPHyperPrior("y", X, eta**2 * pm.gp.cov.Matern32(2, ls), sigma, observed=y, **arguments)
    return model


def test_it_is_sampled_exactly_and_predicts():
    idata = sample(model := model_with(degrees=3.0), 1800, 0, 1, determinant="exact")
    assert_matches(idata, by_importance("student", 10, 30_000), detects=0.5)
    options = {"pred_noise": True, "quantiles": [0.01], "draws": 5, "progressbar": False}
    ours, built_in = (
        pf.predict(idata.posterior, [[0.0, 0.0]], model=x, **options)
        for x in (model, model_with(nu=3.0))
    )
    assert ours.equals(built_in)


@pytest.mark.slow
def test_it_is_not_with_a_wrong_accept_step(monkeypatch):
    monkeypatch.setattr(Rescaling, "bias", 100.0)
    idata = sample(model_with(degrees=3.0), 4000, 0, 1, determinant="exact")
    assert_caught(idata, by_importance("student", 10, 30_000))


def test_two_distributions_of_the_noise_are_refused():
    with pytest.raises(ValueError, match=r"one distribution.*`nu` or `degrees`"):
        model_with(degrees=3.0, nu=4)


@dataclass(frozen=True, eq=False, kw_only=True)
class Widened(Likelihood):
    """Each value is only known to within ±`reach`."""

    arguments = ("reach",)

    reach: object

    @classmethod
    def build(cls, rows, arguments):
        return cls(reach=pt.constant(np.float64(arguments["reach"])))

    def interval(self, observed):
        return Interval(observed.low - self.reach, observed.high + self.reach)


@pytest.mark.interpreted
def test_rows_that_are_all_narrow_intervals_count_as_points_do():
    found, point = [], {"ls": 0.6, "eta": 1.0, "sigma": 0.3}
    for arguments in ({}, {"reach": 1e-4}):
        sampler, place = sampler_of(model_with(nu=3.0, **arguments))
        start = sampler.latents.start(sampler.context(place, None), place)
        fixed = pm.do(model_with(**arguments), point)
        scores = pf.cross_validate({}, np.arange(10) % 2, model=fixed, progressbar=False)
        found.append([start.others[0].min(), scores["rmse"], scores["log_score"]])
    assert_allclose(np.subtract(*found[::-1]), [0, 0, np.log(2e-4)], atol=1e-6)
    assert found[0][0] < 0
