"""Prediction reads the model as it is now, and not as it was built."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest

from pymc_pseudofermion import GPHyperPrior, predict, sample_conditional
from tests.support.problems import SINE, matern32, sample, trace_of

pytestmark = pytest.mark.interpreted


x, y = SINE
NEW = np.array([1.1, 4.3, 20.0])
POINT, QUIET = {"a": 0.5}, {"progressbar": False}
MANY = trace_of({"a": np.full((2, 500), 0.5)})


def build():
    """At `POINT` the mean, the length scale and the noise are 1, 1 and 0.2."""
    with pm.Model() as model:
        a = pm.HalfNormal("a")
        level, ls = pm.Deterministic("level", 2 * a), pm.Deterministic("ls", a + 0.5)
        kernel, sigma = pm.gp.cov.Matern32(1, ls), pm.Deterministic("sigma", 0.4 * a)
        data = {"X": pm.Data("X", x), "observed": pm.Data("y_data", y)}
        GPHyperPrior("y", cov_func=kernel, sigma=sigma, mean_func=level, **data)
    return model


def dense_mean(x=x, y=y, ls=1.0, level=1.0):
    matrix = matern32(x[:, None], ls) + 0.04 * np.eye(len(x))
    return level + matern32(NEW[:, None], ls, Z=x[:, None]) @ np.linalg.solve(matrix, y - level)


@pytest.mark.parametrize("prune", [False, True])
def test_do_on_the_mean(prune):
    model = pm.do(build(), {"level": 5.0}, prune_vars=prune)
    assert_allclose(
        predict(POINT, NEW, model=model, **QUIET)["mean"], [0.878, -0.968, 5], atol=1e-3
    )


def test_do_on_the_noise():
    model = pm.do(build(), {"sigma": 0.9})
    result = predict(POINT, NEW, pred_noise=True, model=model, **QUIET)
    assert result["sd"][2] == pytest.approx(1.345, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Intervention expression")
@pytest.mark.parametrize("value", [lambda m: 2.0, lambda m: 4 * m["a"], lambda m: 2 * m["ls"]])
def test_do_on_a_length_scale(value):
    model = build()
    model = pm.do(model, {"ls": value(model)})
    assert_allclose(predict(POINT, NEW, model=model, **QUIET)["mean"], dense_mean(ls=2.0))


def test_a_copy_of_a_hierarchy_whose_levels_the_gp_all_reads():
    with pm.Model() as model:
        top = pm.HalfNormal("top")
        ls = pm.TruncatedNormal("ls", top, lower=top)
        GPHyperPrior("y", x, pm.gp.cov.Matern32(1, ls), 0.2, mean_func=top * ls, observed=y)
    result = predict({"top": 0.5, "ls": 2.0}, NEW, model=model.copy(), **QUIET)
    assert_allclose(result["mean"], dense_mean(ls=2.0))
    idata = sample(model, 3, 0, chains=1, adapt=False)
    assert predict(idata, NEW, model=model.copy(), **QUIET).attrs["draws"] == 3


def test_a_function_that_reads_data_for_each_training_point_is_explained():
    with pm.Model(), pytest.raises(ValueError, match="pass `mean` or `sigma`"):
        offsets = pm.HalfNormal("a") * pm.Data("z", x)
        kernel = pm.gp.cov.Matern32(1, 1.0)
        GPHyperPrior("y", x, kernel, 0.2, mean_func=lambda X: X[:, 0] + offsets, observed=y)
        predict(POINT, NEW, **QUIET)


def test_a_gp_that_is_observed_later():
    with pm.Model() as model:
        GPHyperPrior("y", x, pm.gp.cov.Matern32(1, 1.0), 0.2, mean_func=2 * pm.HalfNormal("a"))
    model = pm.observe(model, {"y": y})
    assert_allclose(predict(POINT, NEW, model=model, **QUIET)["mean"], dense_mean())


@pytest.mark.parametrize("n", [22, 24, 30])
def test_a_copy_has_its_own_data(n):
    original, inputs = build(), np.linspace(0, 5, n)
    model = original.copy()
    pm.set_data({"X": inputs, "y_data": np.cos(inputs)}, model=model)
    result = predict(POINT, NEW, model=model, **QUIET)
    assert_allclose(result["mean"], dense_mean(inputs, np.cos(inputs)))


def test_a_copy_has_its_own_checksum():
    original = build()
    model = original.copy()
    idata = sample(model, 3, 0, chains=1, adapt=False)
    pm.set_data({"X": x + 1}, model=original)
    assert np.isfinite(predict(idata, NEW, model=model, **QUIET)["mean"]).all()
    pm.set_data({"X": x + 1}, model=model)
    with pytest.raises(ValueError, match="X or y has changed"):
        predict(idata, NEW, model=model)


@pytest.mark.parametrize("part", ["mean", "sigma", "kernel"])
def test_a_function_that_has_changed_since_the_fit_is_refused(part):
    sizes = {"mean": 1e-9, "sigma": 1e-9, "kernel": 1e-9}
    kernel = pm.gp.cov.ScaledCov(1, pm.gp.cov.Matern32(1, 1.0), lambda X: sizes["kernel"] + 0 * X)
    mean, sigma = (lambda X, name=name: sizes[name] * (1 + X) for name in ("mean", "sigma"))
    with pm.Model():
        GPHyperPrior("y", x, kernel, sigma, mean_func=mean, observed=1e-9 * y)
        predict({}, NEW, pred_noise=True, **QUIET)
        sizes[part] *= 1.001
        with pytest.raises(ValueError, match=f"model's {part} .* does not give the values"):
            predict({}, NEW, pred_noise=True, **QUIET)


@pytest.mark.parametrize("is_named", [False, True])
def test_a_random_mean_is_drawn_for_each_posterior_draw(is_named):
    """It detects a shift of 0.2 sds, or an sd that is 12% off."""
    with build() as model:
        centre = 20 * model["level"]
        mean = pm.Normal("unseen", centre, 100) if is_named else pm.Normal.dist(centre, 100)
        options = {"mean": mean, "draws": None, **QUIET}
        one, same, other = (predict(MANY, NEW, random_seed=i, **options) for i in (1, 1, 2))
        draws = sample_conditional(MANY, NEW, random_seed=1, **options)
        assert_array_equal(draws, sample_conditional(MANY, NEW, random_seed=1, **options))
    assert one.equals(same) and not one.equals(other)
    assert_allclose(one["sd"], 100, rtol=4 / 2000**0.5)
    assert kstest((draws.values[..., 2].ravel() - 20) / 100, "norm").pvalue > 1e-3


def test_a_random_mean_has_its_spread_at_one_point_too():
    options = {"mean": pm.Normal.dist(0, 100), "random_seed": 1, "model": build(), **QUIET}
    result = predict(POINT, NEW, **options)
    assert_allclose(result["sd"], 100, rtol=4 / 2000**0.5)
    assert result.attrs["draws"] == 1


def test_a_random_sigma_is_drawn_for_each_posterior_draw():
    """It detects a variance that is 15% off in `predict`, or 35% in the draws."""
    options = {"sigma": pm.Uniform.dist(0, 30), "pred_noise": True, "draws": None, **QUIET}
    with build():
        result = predict(MANY, NEW, random_seed=1, **options)
        draws = sample_conditional(MANY, NEW, random_seed=1, **options)
    # The square of that sigma has mean 300 and sd 268; that of a draw has sd 630.
    assert result["sd"][2] ** 2 == pytest.approx(301, abs=4 * 268 / 1000**0.5)
    assert draws[..., 2].var() == pytest.approx(301, abs=4 * 630 / 1000**0.5)


def test_a_variable_that_the_fit_needs_is_never_drawn():
    with pytest.raises(ValueError, match=r"lacks \['a'\]"):
        predict({"b": 1.0}, NEW, model=build())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_one_point_is_one_draw():
    with build() as model:
        best = pm.find_MAP(progressbar=False)
        trace = trace_of({"a": np.full((1, 1), best["a"])})
        expected = predict(trace, NEW, **QUIET)
        for point in (best, {"a_log__": best["a_log__"]}, trace.posterior.isel(chain=0, draw=0)):
            assert_allclose(predict(point, NEW, **QUIET)["mean"], expected["mean"])
    assert sample_conditional(best, NEW, model=model, **QUIET).shape == (1, 1, 3)
