"""Whatever is done to a model, in whatever units, all results follow it or refuse."""

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal, norm

import pymc_pseudofermion as pf
from tests.support.problems import trace_of
from tests.support.random_models import FORMS, PARAMETERS, Case, Recipe, operations, recipes
from tests.support.statistics import (
    assert_normal,
)

pytestmark = pytest.mark.interpreted


QUIET = {"progressbar": False}
# Shrinking would compile for hours.
PHASES = [Phase.explicit, Phase.generate]
EVERY_FORM = dict(zip(PARAMETERS, [*FORMS[1::-1], *FORMS[2:], FORMS[1]], strict=True))


def assert_dense_answers(case):
    recipe, n, draw = case.recipe, len(case.y), case.draw()
    new = recipe.data(6, 1)[0]
    mean, kernel, noise = case.prior(np.vstack([case.X, new]))
    matrix, residual, unit = kernel[:n, :n] + np.diag(noise[:n]), case.y - mean[:n], recipe.y_unit
    logp = case.model.compile_logp(case.model["y"], mode="FAST_COMPILE")
    expected = multivariate_normal(cov=matrix / unit**2).logpdf(residual / unit) - n * np.log(unit)
    assert_allclose(logp({f"{k}_log__": np.log(x) for k, x in draw.items()}), expected, atol=1e-7)

    weights = np.linalg.solve(matrix, kernel[:n, n:]).T
    centre = mean[n:] + weights @ residual
    covariance = kernel[n:, n:] - weights @ kernel[:n, n:] + np.diag(noise[n:])
    trace = trace_of({k: np.full((1, 1000), x) for k, x in {"unused": 0.0, **draw}.items()})
    options = {"model": case.model, **QUIET}
    result = pf.predict(trace, new, pred_noise=True, **options)
    assert_allclose(result["mean"], centre, atol=1e-7 * unit)
    assert_allclose(result["sd"] ** 2, covariance.diagonal(), rtol=1e-7)
    draws = pf.sample_conditional(trace, new, pred_noise=True, draws=None, random_seed=1, **options)
    assert_normal(draws.values[0], centre, covariance, detects=0.19)

    inverse = np.linalg.inv(matrix)
    misses, sds = inverse @ residual / inverse.diagonal(), inverse.diagonal() ** -0.5
    pf.compute_loo_predictive(trace, random_seed=1, **options)
    assert_allclose(trace.log_likelihood["y"][0, 0], norm.logpdf(misses, scale=sds), atol=1e-7)
    assert_normal(
        trace.posterior_predictive["y"].values[0], case.y - misses, np.diag(sds**2), detects=0.19
    )


@pytest.mark.parametrize("count", [8, pytest.param(150, marks=pytest.mark.slow)])
def test_all_results_follow_the_model(count):
    @settings(max_examples=count, phases=PHASES)
    @given(recipes, st.lists(operations, min_size=2, max_size=5))
    @example(
        Recipe(("+", "Matern32", "ExpQuad"), "groups", "function", EVERY_FORM, True, 1e9, 1e-9),
        [("copy",), ("set_data", 19), ("do", "eta", False), ("do", "sigma", True), ("freeze",)],
    )
    def check(recipe, steps):
        case = Case(recipe)
        for name, *arguments in steps:
            getattr(case, name)(*arguments)
        assert_dense_answers(case)

    check()


def run(model, folder, draws):
    step = pf.PseudofermionGibbsHMC(model=model, adapt=False, step_size=0.05, max_treedepth=2)
    options = {"tune": 0, "chains": 1, "random_seed": 1, "compute_convergence_checks": False}
    return pf.sample(draws, step=step, checkpoint=folder, model=model, **options, **QUIET)


@pytest.mark.parametrize("count", [0, pytest.param(12, marks=pytest.mark.slow)])
def test_any_change_is_refused_and_no_change_is_accepted(tmp_path_factory, count):
    @settings(max_examples=count or 1, phases=PHASES if count else [Phase.explicit])
    @given(recipes, st.sampled_from([1.001, 0.05]))
    @example(Recipe("Matern32", "line", "scalar", EVERY_FORM, True, 1e9, 1e-9), 1.001)
    def check(recipe, factor):
        folder, same = tmp_path_factory.mktemp("run"), Case(recipe)
        trace, new = run(Case(recipe).model, folder, 4), same.X[:2]
        expected = pf.predict(trace, new, model=same.model, **QUIET)
        for part in ["kind", "X", "y", "prior", *recipe.parameters]:
            model = Case(recipe.changed(part, factor)).model
            with pytest.raises(ValueError, match="does not belong to this model"):
                pf.predict(trace, new, model=model, **QUIET)
            with pytest.raises(pf.CheckpointError, match="holds another run"):
                pf.read_checkpoint(folder, model=model)
        for harmless in (same.copy, same.freeze):
            harmless()
            assert_allclose(pf.predict(trace, new, model=same.model, **QUIET).sd, expected.sd)
        for name, values in run(same.model, folder, 6).posterior.items():
            assert_array_equal(values[:, :4], trace.posterior[name])

    check()
