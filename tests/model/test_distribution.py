import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy.stats import multivariate_normal

from pymc_pseudofermion import GPHyperPrior
from tests.support.models import rich_model
from tests.support.problems import matern32, matern_model, simulate
from tests.support.statistics import assert_normal

pytestmark = pytest.mark.interpreted


X, y = simulate(12)
KERNEL = cov.Matern32(2, 0.5)


def only_a_scale(use_ours):
    with pm.Model() as model:
        if use_ours:
            GPHyperPrior("y", X, pm.Flat("scale", initval=1.0) * KERNEL, 0.5, observed=y)
        else:
            gp = pm.gp.Marginal(cov_func=pm.Flat("scale", initval=1.0) * KERNEL)
            gp.marginal_likelihood("y", X, y, sigma=0.5, jitter=0.0)
    return model


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.parametrize(("make", "mode"), [(rich_model, "FAST_COMPILE"), (only_a_scale, None)])
def test_logp_and_gradient_equal_marginals(make, mode):
    ours, theirs = make(True), make(False)
    point = {name: value + 0.1 for name, value in ours.initial_point().items()}
    own, reference = {"mode": mode}, {"mode": "FAST_COMPILE"}
    assert_allclose(ours.compile_logp(**own)(point), theirs.compile_logp(**reference)(point), 1e-9)
    assert_allclose(
        ours.compile_dlogp(**own)(point), theirs.compile_dlogp(**reference)(point), 1e-7
    )


@pytest.mark.parametrize(
    ("sigma", "mean_func", "variances", "mean"),
    [
        (0.5, None, 0.25, 0.0),
        (cov.WhiteNoise(0.5), 2, 0.25, 2.0),
        (list(1 + X[:, 0] ** 2), X[:, 1], (1 + X[:, 0] ** 2) ** 2, X[:, 1]),
        (lambda x: 2 + x[:, :1], lambda x: x[:, 1], (2 + X[:, 0]) ** 2, X[:, 1]),
        (0.5, pm.gp.mean.Constant(3.0), 0.25, 3.0),
    ],
)
def test_forms_of_noise_and_mean(sigma, mean_func, variances, mean):
    values = np.array([y, 2 * y])
    logp = pm.logp(GPHyperPrior.dist(X, KERNEL, sigma, mean_func=mean_func), values)
    exact = multivariate_normal(mean + 0 * y, matern32(X, 0.5) + np.eye(12) * variances)
    assert_allclose(logp.eval(mode="FAST_COMPILE"), exact.logpdf(values), rtol=1e-10)


def test_draws_have_the_right_mean_and_covariance(backend_name):
    count, sigma = 1500, np.linspace(0.2, 1, 12)
    rv = GPHyperPrior.dist(X, 4.0 * KERNEL, sigma, mean_func=y, backend=backend_name, size=count)
    covariance = matern32(X, 0.5, 2.0) + np.diag(sigma**2)
    assert_normal(pm.draw(rv, random_seed=1), y, covariance, detects=0.15)


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_dims_data_and_predictive_sampling():
    with pm.Model(coords={"site": range(12)}) as model:
        inputs, outputs = pm.Data("X", X), pm.Data("y_data", y, dims="site")
        GPHyperPrior("y", inputs, KERNEL, pm.HalfNormal("sigma"), observed=outputs, dims="site")
        draws = pm.sample_prior_predictive(3, random_seed=1).prior_predictive["y"]
        assert draws.sizes["site"] == 12 and len(np.unique(draws)) == 36
        more_X, more_y = simulate(80)
        pm.set_data({"X": more_X, "y_data": more_y}, coords={"site": range(80)})
        assert pm.sample_prior_predictive(3, random_seed=1).prior_predictive.sizes["site"] == 80
    logp = model.compile_logp(model["y"])({"sigma_log__": 0.0})
    assert_allclose(
        logp, multivariate_normal(cov=matern32(more_X, 0.5) + np.eye(80)).logpdf(more_y)
    )


@pytest.mark.parametrize(
    "transform",
    [clone_model, freeze_dims_and_data, lambda model: pm.do(model, {"eta": np.float64(1.0)})],
)
def test_model_transformations_keep_the_density(transform):
    model = transform(matern_model(X, y))
    point = {variable.name: 0.0 for variable in model.value_vars}
    logp = model.compile_logp(model["y"], mode="FAST_COMPILE")(point)
    assert_allclose(logp, multivariate_normal(cov=matern32(X, 1.0) + np.eye(12)).logpdf(y))


def test_indefinite_covariance_has_no_density():
    with pm.Model() as model:
        GPHyperPrior("y", X, pm.Normal("scale") * KERNEL, 0.1, observed=y)
    assert model.compile_logp(mode="FAST_COMPILE")({"scale": -1.0}) == -np.inf


def test_a_dense_logp_too_large_for_memory_names_the_step():
    n = 10**6
    with pm.Model() as model:
        kernel = cov.ExpQuad(1, pm.HalfNormal("ls"))
        GPHyperPrior("y", np.arange(n), kernel, 0.1, observed=np.zeros(n))
    logp = model.compile_logp()
    with pytest.raises(MemoryError, match=r"16,000.0 GB.*PseudofermionGibbsHMC"):
        logp({"ls_log__": 0.0})


def with_nan(array):
    array = array.copy()
    array[3] = np.nan
    return array


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"observed": y[:-1]}, ValueError, r"shape \(11,\), but X has 12 rows"),
        ({"observed": np.array([[y, y]] * 2)}, ValueError, r"shape \(2, 2, 12\)"),
        ({"observed": np.nan * y}, ValueError, "Every value of observed is missing"),
        ({"X": with_nan(X)}, ValueError, "X has 2 NaN or infinite values, the first in row 3"),
        ({"X": X[:0]}, ValueError, "at least one"),
        ({"X": X[:, :1]}, ValueError, "input_dim=2.*X has 1 columns"),
        ({"X": np.arange(12).astype("datetime64[D]")}, TypeError, "timedelta64"),
        ({"sigma": 0.0}, ValueError, "sigma must be positive.*floor"),
        ({"sigma": np.linspace(-1, 1, 12)}, ValueError, "least value is -1"),
        ({"sigma": np.ones(5)}, ValueError, r"sigma has shape \(5,\)"),
        ({"sigma": KERNEL}, ValueError, "needs a WhiteNoise part"),
        ({"mean_func": np.ones(5)}, ValueError, r"mean has shape \(5,\)"),
        ({"jitter": -1.0}, ValueError, "jitter must be"),
        ({"dims": "other"}, ValueError, "dimension 'other' has another length"),
        ({"backend": "cuda"}, ValueError, "Unknown backend"),
        ({"cov_func": np.eye(12)}, TypeError, "kernel ndarray"),
        ({"cov_func": KERNEL * np.ones(12)}, ValueError, "must be a scalar"),
        ({"cov_func": cov.ExpQuad(2, [1, 2, 3])}, ValueError, "2 active columns"),
        ({"cov_func": cov.ExpQuad(2, 0.0)}, ValueError, "ls must be positive"),
        ({"cov_func": cov.ExpQuad(2, 1.0, active_dims=[2])}, ValueError, "active_dims from 0"),
    ],
)
def test_bad_input_is_refused_when_the_model_is_built(change, error, message):
    arguments = {"X": X, "cov_func": KERNEL, "sigma": 0.1, "observed": y, **change}
    with pm.Model(coords={"other": range(3)}) as model, pytest.raises(error, match=message):
        GPHyperPrior("y", **arguments)
    assert not model.named_vars


def test_bad_input_is_seen_inside_pm_data():
    with pytest.raises(ValueError, match="X has 2 NaN"):
        matern_model(np.where(np.isnan(with_nan(X)), np.inf, X), y)
