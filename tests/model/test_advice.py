"""Mistakes that would hang, crash or go unnoticed get a message with the cure."""

import math
import warnings

import pymc as pm
import pytest

import pymc_pseudofermion as pf
from pymc_pseudofermion import GPHyperPrior, PseudofermionGibbsHMC
from pymc_pseudofermion.model import advice
from pymc_pseudofermion.runtime import memory
from pymc_pseudofermion.sampler.chain import Sampler
from tests.support.problems import SINE, matern_model, sample, simulate

pytestmark = [pytest.mark.interpreted, pytest.mark.lowest]


x, y = SINE
KERNEL = pm.gp.cov.Matern32(1, 1.0)


@pytest.mark.parametrize("options", [{}, {"total_size": 24}])
def test_a_minibatch_is_refused_by_name(options):
    with pm.Model(), pytest.raises(ValueError, match=r"uses pm\.Minibatch.*Pass all the data"):
        inputs, outputs = pm.Minibatch(x[:, None], y, batch_size=8)
        GPHyperPrior("y", inputs, KERNEL, pm.HalfNormal("sigma"), observed=outputs, **options)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (lambda s: pm.Normal("z", s, observed=pm.Minibatch(y, batch_size=8)), r"pm\.Minibatch"),
        (lambda s: pm.Potential("p", s * pm.Minibatch(y, batch_size=8).sum()), r"pm\.Minibatch"),
        (lambda s: pm.Potential("p", s * pm.Normal.dist()), "not a variable of this model"),
        (lambda s: pm.Simulator("z", lambda rng, s, size: s, s, observed=1.0), "not a variable"),
        (
            lambda s: GPHyperPrior("z", x, KERNEL, s, mean_func=pm.Normal.dist(), observed=y),
            "not a variable of this model",
        ),
    ],
)
def test_any_randomness_in_the_density_is_refused(more, message):
    with pm.Model():
        sigma = pm.HalfNormal("sigma")
        GPHyperPrior("y", x, KERNEL, sigma, observed=y)
        more(sigma)
        with pytest.raises(ValueError, match=message):
            PseudofermionGibbsHMC()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"cov_func": pm.gp.Marginal(cov_func=KERNEL) + pm.gp.Marginal(cov_func=KERNEL)},
            r"`\.cov_func`.*`\.mean_func`",
        ),
        ({"mean_func": pm.gp.Latent(cov_func=KERNEL)}, r"`\.mean_func`"),
        ({"cov_func": pm.gp.cov.Matern32}, "is the class Matern32"),
        ({"mean_func": KERNEL}, "kernel belongs in cov_func"),
    ],
)
def test_objects_in_the_wrong_place(arguments, message):
    with pytest.raises(TypeError, match=message):
        GPHyperPrior.dist(**{"X": x, "cov_func": KERNEL, "sigma": 0.2, **arguments})


def test_text_is_no_truth_value():
    with pm.Model():
        GPHyperPrior("y", x, KERNEL, pm.HalfNormal("sigma"), observed=y)
        for name, call in {
            "adapt": PseudofermionGibbsHMC,
            "discard_tuned_samples": pf.sample,
            "pred_noise": lambda **flag: pf.predict({"sigma": 0.2}, x, **flag),
        }.items():
            with pytest.raises(ValueError, match=f"`{name}` must be True or False"):
                call(**{name: "False"})


@pytest.mark.parametrize(
    ("many", "is_ours", "count"), [(30, False, 1), (30, True, 0), (31, False, 0)]
)
def test_plain_sampling_of_many_points_names_the_step_once(monkeypatch, many, is_ours, count):
    monkeypatch.setattr(advice, "_MANY_POINTS", many)
    with matern_model(*simulate(30)) as model, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.logp()
        if is_ours:
            sample(model, 2, 0)
        else:
            quiet = {"progressbar": False, "compute_convergence_checks": False}
            pm.sample(2, tune=2, chains=2, compile_kwargs={"mode": "FAST_COMPILE"}, **quiet)
    assert sum("step=PseudofermionGibbsHMC()" in str(x.message) for x in caught) == count


QUIET = {"progressbar": False}
WITH_LATENTS = [{"nu": 4}, {"lower": -0.5}]


def with_noise(**options):
    with pm.Model() as model:
        seen = y.clip(options.get("lower", -math.inf))
        GPHyperPrior("y", x, KERNEL, pm.HalfNormal("sigma"), observed=seen, **options)
    return model


@pytest.mark.parametrize("options", WITH_LATENTS)
def test_a_conditional_log_likelihood_is_refused_before_any_draw(options, monkeypatch):
    asked = {"idata_kwargs": {"log_likelihood": True}}
    with with_noise(**options) as model:
        idata, step = sample(model, 2, 0, chains=1, adapt=False), PseudofermionGibbsHMC()
        monkeypatch.setattr(Sampler, "context", None)
        for call in (
            lambda: pm.sample(step=step, **asked),
            lambda: pf.sample(step=step, **asked),
            lambda: pm.sample(**asked),
            lambda: pm.compute_log_likelihood(idata),
        ):
            with pytest.raises(ValueError, match="compute_loo_log_likelihood"):
                call()


@pytest.mark.parametrize("options", WITH_LATENTS)
def test_a_joint_mode_with_latent_variables_is_refused(options):
    with with_noise(**options), pytest.raises(ValueError, match=r"joint mode.*pm\.sample"):
        pm.find_MAP(**QUIET)


def test_smc_is_refused_with_censored_values():
    with with_noise(lower=-0.5), pytest.raises(ValueError, match="censored values have none"):
        pm.sample_smc(20, chains=1, cores=1, **QUIET)


def test_parallel_chains_must_all_fit_in_memory(monkeypatch):
    with matern_model(*simulate(30)) as model:
        step = PseudofermionGibbsHMC()
        monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
        # One chain is counted at 0.16 MB.
        monkeypatch.setattr(memory, "available_memory", lambda: 400_000)
        with pytest.raises(MemoryError, match=r"in 4 processes.*`cores`"):
            pm.sample(step=step, chains=4, cores=4)
    assert sample(model, 1, 0, chains=4, step=step).posterior.sizes["chain"] == 4
