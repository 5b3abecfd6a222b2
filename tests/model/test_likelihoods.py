"""Student-t noise, censoring and replicates as parts of a PyMC model."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.gp import cov
from scipy import stats

import pymc_pseudofermion as pf
from pymc_pseudofermion.model.density import CompiledModel
from tests.support.likelihoods import LOWER, UPPER, data, our_model
from tests.support.problems import matern32, sample, simulate, trace_of
from tests.support.runs import assert_same, run

pytestmark = pytest.mark.interpreted
X, y = simulate(12)
KERNEL = cov.Matern32(2, 0.5)


def test_logp_is_the_joint_density_with_missing_rows_and_white_noise():
    lower, sigma = np.linspace(-0.6, 0.2, 12), np.linspace(0.2, 0.4, 12)
    seen = np.where(np.arange(12) == 3, np.nan, y.clip(lower, 0.9))
    with pm.Model(coords={"site": list("abcdefghijkl")}) as model, pytest.warns(match="Dropped"):
        options = {"nu": 3, "lower": lower, "upper": 0.9, "jitter": 0.01, "mean_func": 0.1}
        kernel = KERNEL + cov.WhiteNoise(0.1)
        pf.GPHyperPrior("y", X, kernel, sigma, observed=seen, dims="site", **options)
    rows = np.arange(12) != 3
    sides = (1.0 * (seen == 0.9) - (seen == lower))[rows]
    assert model.coords["y_censored"] == tuple(np.array(list("abcefghijkl"))[sides != 0])
    weights, excess = np.linspace(0.1, 2, 11), np.linspace(0.1, 1, np.count_nonzero(sides))
    filled = seen[rows]
    filled[sides != 0] += sides[sides != 0] * excess
    covariance = matern32(X[rows], 0.5) + np.diag(sigma[rows] ** 2 / weights + 0.02)
    expected = stats.multivariate_normal(cov=covariance).logpdf(filled - 0.1)
    expected += stats.gamma(1.5, scale=1 / 1.5).logpdf(weights).sum()
    point = {"y_weights_log__": np.log(weights), "y_excess_log__": np.log(excess)}
    assert_allclose(model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point), expected, 1e-7)


def test_results_name_the_rows_of_x_although_some_are_dropped():
    with pm.Model() as model, pytest.warns(match="Dropped 2"):
        pf.GPHyperPrior("y", X, KERNEL, 0.3, nu=4, observed=np.append([np.nan] * 2, y[2:]))
    [dim], rows = model.named_vars_to_dims["y_weights"], np.arange(2, 12)
    assert_array_equal(model.coords[dim], rows)
    idata = pf.compute_loo_predictive(trace_of({"y_weights": np.ones((1, 2, 10))}), model=model)
    for name in ("log_likelihood", "posterior_predictive", "observed_data"):
        assert_array_equal(idata[name]["y_dim_0"], rows)
    with pytest.raises(TypeError, match=r"no \(train, test\) pairs"):
        pf.cross_validate({"y_weights": np.ones(10)}, [(rows[:3], rows[3:])] * 2, model=model)


def test_prior_draws_have_student_tails_and_keep_to_the_bounds():
    with pm.Model() as model:
        options = {"nu": 2.5, "lower": -3.0, "observed": np.append(-3.0, y[1:])}
        pf.GPHyperPrior("y", X, 1e-12 * KERNEL, 2.0, **options)
    draws, excess = pm.draw(
        [model["y"], model["y_excess"]], 200, random_seed=1, mode="FAST_COMPILE"
    )
    noise, draws = stats.t(2.5, scale=2.0), draws.ravel()
    assert stats.binomtest(int((draws == -3).sum()), len(draws), noise.cdf(-3)).pvalue > 1e-3
    assert stats.kstest(noise.sf(draws[draws > -3]) / noise.sf(-3), "uniform").pvalue > 1e-3
    assert np.isnan(excess).all()


def test_logp_of_replicates_is_that_of_marginal():
    several = np.random.default_rng(0).standard_normal((3, 12))
    with pm.Model() as ours:
        pf.GPHyperPrior("y", X, KERNEL, pm.HalfNormal("sigma"), jitter=1e-6, observed=several)
    with pm.Model() as theirs:
        pm.gp.Marginal(cov_func=KERNEL).marginal_likelihood("y", X, several, pm.HalfNormal("sigma"))
    for compiled in ("compile_logp", "compile_dlogp"):
        both = [
            getattr(x, compiled)(mode="FAST_COMPILE")({"sigma_log__": -1.0}) for x in (ours, theirs)
        ]
        assert_allclose(*both, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nu": 0}, "nu must be positive.*4 suits"),
        ({"nu": np.inf}, "positive and finite.*leave it out"),
        ({"nu": lambda: pm.Normal("nu", 4)}, "its prior lets it be.*Gamma"),
        ({"nu": np.ones(12)}, "one value for all points"),
        ({"nu": 4, "sigma": 0.0, "jitter": 0.1}, "sigma must be positive"),
        ({"nu": 4, "sigma": cov.WhiteNoise(1.0)}, "cannot be a kernel.*Add that kernel"),
        ({"lower": 1, "upper": -1}, "must lie below.*Swap"),
        ({"lower": 0}, r"beyond their bounds.*np\.clip"),
        ({"lower": 5, "observed": np.full(12, 5)}, "Every observed value is at a bound"),
        ({"upper": np.ones(5)}, "one for each row"),
        ({"upper": np.nan}, "NaN values. Give inf"),
        ({"upper": lambda: pm.Normal("limit", 9)}, "is random"),
        ({"observed": np.ones((12, 3))}, r"shape \(R, N\): pass `y.T`"),
        ({"observed": np.ones((3, 12)), "nu": 4}, "Replicates cannot have.*one GPHyperPrior"),
        ({"observed": np.where(np.eye(3, 12), np.nan, 1)}, "Some replicates lack"),
    ],
)
def test_bad_input_names_the_cause_and_the_cure_and_adds_nothing(options, message):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        given = {k: x() if type(x) is type(run) else x for k, x in options.items()}
        pf.GPHyperPrior("y", X, KERNEL, **{"sigma": 0.3, "observed": y, **given})
    assert not any(name.startswith("y") for name in model.named_vars)


def test_dist_cannot_add_variables():
    with pytest.raises(TypeError, match="inside the model"):
        pf.GPHyperPrior.dist(X, KERNEL, 0.3, nu=4)


def test_float32_data_lie_at_their_bound():
    with pm.Model() as model:
        pf.GPHyperPrior("y", X, KERNEL, 0.3, lower=0.1, observed=y.clip(0.1).astype("float32"))
    assert len(model.coords["y_censored"]) == (y <= 0.1).sum()


def test_new_data_must_be_censored_at_the_same_rows():
    with pm.Model() as model:
        pf.GPHyperPrior("y", X, KERNEL, 0.3, lower=0.0, observed=pm.Data("seen", y.clip(0)))
        pm.set_data({"seen": (-y).clip(0)})
    with pytest.raises(ValueError, match=r"Other values are censored.*Build the model again"):
        model.compile_logp(mode="FAST_COMPILE")(model.initial_point())


def test_the_step_refuses_weights_that_another_term_reads():
    with our_model("student", X, y) as model:
        pm.Potential("penalty", -model["y_weights"].sum())
        with pytest.raises(ValueError, match="cannot draw 'y_weights', since another term"):
            pf.PseudofermionGibbsHMC()


def test_latent_variables_and_nu_stay_out_of_the_position():
    model = our_model("both", *data("both", 12))
    compiled, point = CompiledModel(model, model.value_vars), model.initial_point()
    roles, latents = compiled.density(model, point).roles, compiled.latents(point)
    assert roles.names == ["ls", "eta", "sigma"] and not roles.has_outside_inputs
    assert len(latents.slots) == 2 and len(latents.sliced) == 2


def test_a_checkpoint_resumes_and_its_trace_predicts(tmp_path):
    points, seen = data("both", 12)
    model = our_model("both", points, seen)
    step = pf.PseudofermionGibbsHMC(model=model, adapt=False, determinant="pseudofermion", thin=2)
    settings = {"tune": 2, "chains": 1}
    whole = run(None, step, model, 6, **settings)
    run(tmp_path, step, model, 3, **settings)
    for idata in (
        run(tmp_path, step, model, 6, **settings),
        pf.read_checkpoint(tmp_path, model=model),
    ):
        assert_same(idata, whole)
        for name in ("nu", "y_weights", "y_excess"):
            assert_array_equal(idata.posterior[name], whole.posterior[name])
            assert np.ptp(whole.posterior[name].values, axis=1).all()
    assert np.isfinite(pf.predict(whole, points, model=model, progressbar=False)["sd"]).all()
    other = our_model("both", points, np.where(np.isin(seen, (LOWER, UPPER)), seen, seen / 2))
    with pytest.raises(ValueError, match="does not belong"):
        pf.predict(whole, points, model=other)


GRID = np.indices((5, 4)).reshape(2, -1).T / 4
FIELDS = np.sin(3 * GRID[:, 0]) + np.random.default_rng(0).normal(0, 0.3, (2, 20))


def two_gps(backend):
    """One has outliers and bounds, and the other replicates."""
    with pm.Model() as model:
        kernel, options = 1.69 * cov.Matern32(2, pm.LogNormal("ls")), {"backend": backend}
        pf.GPHyperPrior(
            "a", GRID, kernel, 0.3, nu=4, upper=1, observed=FIELDS[0].clip(max=1), **options
        )
        pf.GPHyperPrior("b", GRID, kernel, 0.3, observed=FIELDS, **options)
    return model


def three_steps(model):
    step = pf.PseudofermionGibbsHMC(model=model, adapt=False, preconditioner=pf.Vecchia(0, 3))
    step.set_rng(np.random.default_rng(1))
    point = model.initial_point()
    for _ in range(3):
        point, _ = step.step(point)
    return np.hstack([point[name] for name in sorted(point)])


@cache
def dense_steps():
    return three_steps(two_gps("dense"))


@pytest.mark.slow
def test_every_backend_gives_the_same_draws(backend):
    assert_allclose(three_steps(two_gps(backend)), dense_steps(), atol=1e-3)
    assert dense_steps().all()


def test_a_copy_of_the_model_samples_and_fixed_weights_are_left_alone():
    assert_allclose(three_steps(two_gps("dense").copy()), dense_steps())
    fixed = pm.do(two_gps("dense"), {"a_weights": np.ones(20)})
    assert len(three_steps(fixed)) == len(dense_steps()) - 20


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("form", ["levels", "values", "function", "pm.gp.mean"])
def test_each_replicate_may_have_its_own_mean(form):
    several, levels = np.random.default_rng(0).standard_normal((3, 12)), np.array([-2.0, 0.5, 4.0])
    several[:, 5], new, slope = np.nan, X[:4] + 0.1, float(form in ("values", "function"))
    with pm.Model() as model:
        column = pm.Normal("levels", shape=3)[:, None]
        mean = {
            "levels": column,
            "values": column + X[:, 0],
            "function": lambda points: column + points[:, 0],
            "pm.gp.mean": pm.gp.mean.Constant(column),
        }[form]
        pf.GPHyperPrior("y", X, KERNEL, 0.3, mean_func=mean, observed=several)
    kept, point = np.arange(12) != 5, {"levels": levels}
    matrix = matern32(X[kept], 0.5) + 0.09 * np.eye(11)
    residuals = (several - levels[:, None] - slope * X[:, 0])[:, kept]
    logp = model.compile_logp(vars=[model["y"]], mode="FAST_COMPILE")(point)
    assert_allclose(logp, stats.multivariate_normal(cov=matrix).logpdf(residuals).sum())
    expected = levels[:, None] + slope * new[:, 0]
    options = {"model": model, "mean": expected if form == "values" else None}
    expected = expected + residuals @ np.linalg.solve(matrix, matern32(X[kept], 0.5, Z=new))
    assert_allclose(pf.predict(point, new, **options)["mean"], expected)
    paths = pf.sample_conditional(
        trace_of({"levels": np.tile(levels, (1, 400, 1))}),
        new,
        draws=None,
        random_seed=0,
        **options,
    )
    assert_allclose(paths.mean(("chain", "draw")), expected, atol=0.15)
    drawn = pm.draw(pm.do(model, point)["y"], 200, random_seed=0, mode="FAST_COMPILE")
    assert_allclose(drawn.mean(axis=(0, 2)), levels + slope * X[kept, 0].mean(), atol=0.2)


def test_the_posterior_of_the_replicates_means_is_the_exact_normal():
    several = np.random.default_rng(0).standard_normal((3, 12)) + np.array([[-2.0], [0.0], [3.0]])
    with pm.Model() as model:
        levels = pm.Normal("levels", 0, 5, shape=(3, 1))
        pf.GPHyperPrior("y", X, KERNEL, 0.8, mean_func=levels, observed=several)
    weights = np.linalg.solve(matern32(X, 0.5) + 0.64 * np.eye(12), np.ones(12))
    precision, draws = weights.sum() + 1 / 25, sample(model, 400, 0, chains=1).posterior["levels"]
    # At 200 effective draws, a third of an sd is over four standard errors.
    expected = several @ weights / precision
    assert_allclose(draws.mean(("chain", "draw"))[:, 0], expected, atol=precision**-0.5 / 3)
    assert_allclose(draws.std(("chain", "draw")), precision**-0.5, rtol=0.25)


def test_a_mean_that_suits_both_points_and_replicates_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="for each point or for each replicate"):
        pf.GPHyperPrior("y", X, KERNEL, 0.3, mean_func=np.ones((12, 1)), observed=np.eye(12))
