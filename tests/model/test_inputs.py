"""Data as people have it: other containers, gaps, far coordinates, and hopeless problems."""

import resource
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import pymc_pseudofermion as pf
from pymc_pseudofermion import GPHyperPrior, PseudofermionGibbsHMC, SolveError
from pymc_pseudofermion.model.graph import InputsFunction
from pymc_pseudofermion.runtime.cache import cache_folder
from tests.support.paths import ROOT
from tests.support.problems import matern32, sample, trace_of

pytestmark = pytest.mark.interpreted


# Whole numbers are the same in every dtype.
X = np.random.default_rng(0).integers(0, 40, (30, 2)).astype(float)
y = np.round(5 * np.sin(X[:, 0] / 6))
SHUFFLED = np.random.default_rng(1).permutation(30)


def build(X, y, sigma=0.5, width=2, kernel=pm.gp.cov.Matern32, **options):
    with pm.Model() as model:
        GPHyperPrior("y", X, kernel(width, ls=pm.LogNormal("ls", 2)), sigma, observed=y, **options)
    return model


def numbers(model):
    """Return all that the sampler sees of the data."""
    return InputsFunction(model, model["y"])({"ls": 7.0})[0]


def logp(model):
    density = model.compile_logp(vars=[model["y"]], mode="FAST_COMPILE")
    return density({"ls_log__": np.log(7.0)})


FORMS = {
    "pandas": lambda: (pd.DataFrame(X, SHUFFLED, ["b", "a"]), pd.Series(y, SHUFFLED)),
    "nullable pandas": lambda: (pd.DataFrame(X).astype("Int64"), pd.Series(y, dtype="Float64")),
    "xarray": lambda: (xr.DataArray(X), xr.DataArray(y)),
    "lists": lambda: (X.tolist(), y.tolist()),
    "column": lambda: (X, y[:, None]),
    "table of one column": lambda: (X, pd.DataFrame(y)),
    "integers": lambda: (X.astype(np.uint8), y.astype(np.int16)),
    "float32": lambda: (X.astype(np.float32), y.astype(np.float32)),
    "strided": lambda: (np.repeat(X.T, 2, axis=1).T[::2], np.repeat(y, 3)[::3]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_container_gives_the_numbers_of_clean_arrays(form):
    for ours, clean in zip(numbers(build(*FORMS[form]())), numbers(build(X, y)), strict=True):
        assert_array_equal(ours, clean, strict=True)


def test_untidy_and_far_off_data_give_the_draws_of_clean_arrays():
    untidy = pd.DataFrame(X + np.array([1.7e9, 5e6]), SHUFFLED), y.astype(np.float32)[:, None]
    one, other = (sample(build(*data), 20, 20, chains=1) for data in (untidy, (X, y)))
    assert_array_equal(one.posterior["ls"], other.posterior["ls"])


def test_a_vector_is_one_column():
    periodic = {"width": 1, "kernel": lambda width, ls: pm.gp.cov.Periodic(width, 9.0, ls)}
    assert_allclose(logp(build(X[:, 0], y, **periodic)), logp(build(X[:, :1], y, **periodic)))
    with pytest.raises(ValueError, match="X has 1 columns"):
        build(X[:, 0], y)


GAPS = np.arange(30) % 5 == 0
WITH_GAPS = {
    "nan": np.where(GAPS, np.nan, y),
    "masked": np.ma.masked_array(np.where(GAPS, 1e20, y), GAPS),
    "NA": pd.Series(y, dtype="Float64").mask(GAPS),
    "None": [None if gap else value for gap, value in zip(GAPS, y, strict=True)],
}


@pytest.mark.parametrize("form", WITH_GAPS)
def test_rows_with_a_missing_y_are_dropped(form):
    sigma = np.where(GAPS, np.nan, np.linspace(0.5, 1, 30))
    with pytest.warns(UserWarning, match="Dropped 6 of the 30 rows"):
        model = build(X, WITH_GAPS[form], sigma, mean_func=X[:, 0] / 10)
    assert [rv.name for rv in model.free_RVs] == ["ls"]
    matrix = matern32(X[~GAPS], 7.0) + np.diag(sigma[~GAPS] ** 2)
    assert_allclose(logp(model), multivariate_normal(X[~GAPS, 0] / 10, matrix).logpdf(y[~GAPS]))


def test_dropped_rows_keep_their_labels():
    with pm.Model(coords={"site": SHUFFLED}) as model, pytest.warns(UserWarning, match="Dropped"):
        kernel = pm.gp.cov.Matern32(2, pm.LogNormal("ls"))
        GPHyperPrior("y", X, kernel, 0.5, observed=WITH_GAPS["nan"], dims="site")
    idata = sample(model, 2, 0, chains=1)
    assert_array_equal(idata.observed_data["site_y_observed"], SHUFFLED[~GAPS])


DATES = pd.date_range("2020-01-01", periods=30)


@pytest.mark.parametrize(
    ("inputs", "outputs", "error", "message"),
    [
        (X[:0], y[:0], ValueError, "at least one of both"),
        (X, y * np.nan, ValueError, "Every value of observed is missing"),
        (X, np.where(GAPS, np.inf, y), ValueError, "Mark a missing value as NaN"),
        (np.ma.masked_less(X, 3), y, ValueError, "Drop those rows"),
        (X, np.stack([y, y], axis=1), ValueError, r"shape \(30, 2\), but X has 30 rows"),
        (DATES.to_numpy(), y, TypeError, "np.timedelta64"),
        (DATES.tz_localize("UTC"), y, TypeError, "np.timedelta64"),
        (DATES - DATES[0], y, TypeError, "np.timedelta64"),
        (pd.DataFrame({"t": DATES, "x": y}), y, TypeError, "np.timedelta64"),
        (X.astype(str), y, TypeError, "text to codes"),
        (X, pd.Series(y).astype(str), TypeError, "text to codes"),
        (X + 1j, y, TypeError, "real numbers"),
        ([[1, 2], [3]], [1, 2], TypeError, "rows of equal length"),
    ],
)
def test_what_is_not_data_is_refused(inputs, outputs, error, message):
    with pytest.raises(error, match=message):
        build(inputs, outputs)


def test_repeated_sites_are_predicted_as_by_dense_algebra():
    sites, rng = X[:20], np.random.default_rng(0)
    inputs, readings = np.repeat(sites, 5, axis=0), np.repeat(y[:20], 5) + rng.normal(0, 0.5, 100)
    model = build(inputs, readings, backend="numba")
    assert not sample(model, 20, 20, proposal="nuts").sample_stats["diverging"].any()
    result = pf.predict(trace_of({"ls": np.full((1, 1), 7.0)}), sites, model=model)
    cross = matern32(sites, 7.0, Z=inputs)
    weights = np.linalg.solve(matern32(inputs, 7.0) + np.eye(100) / 4, cross.T).T
    assert_allclose(result["mean"], weights @ readings, atol=1e-5)
    assert_allclose(result["var_gp"], 1 - (weights * cross).sum(axis=1), rtol=1e-6)


def test_data_without_noise_need_a_floor():
    inputs = np.linspace(0, 1, 200)
    settings = {"X": inputs, "y": np.sin(60 * inputs**4), "width": 1, "kernel": pm.gp.cov.ExpQuad}
    with pytest.raises(ValueError, match="small floor"):
        build(sigma=0.0, **settings)
    with pytest.raises(SolveError, match="floor"):
        sample(build(sigma=1e-12, **settings), 100, 0, max_cg_iterations=100)


def test_an_indefinite_kernel_is_blamed():
    with pytest.raises(SolveError, match="kernel is valid in this many dimensions"):
        sample(build(X, y, 0.1, kernel=pm.gp.cov.Cosine), 20, 20)


def test_names_never_reach_generated_code():
    name = "x'); raise SystemExit('injected') #\n"

    def formula(x, z, ls):
        gap = pt.sum(((x - z) / ls) ** 2)
        gap.name = name
        return 1 / (1 + gap)

    formula.__name__ = name
    with pm.Model() as model:
        kernel = pf.PairKernel(2, formula, args=(pm.LogNormal(name),))
        GPHyperPrior(f"y {name}", X, kernel, 0.5, backend="numba", observed=y)
    assert np.isfinite(sample(model, 3, 0, chains=1, adapt=False).posterior[name]).all()
    sources = [path.read_text() for path in cache_folder().glob("*.py")]
    assert sources and not any("injected" in source for source in sources)


def nested(depth):
    kernel = pm.gp.cov.ExpQuad(2, 1.0)
    for _ in range(depth):
        kernel = (kernel + kernel) ** 2
    return kernel


@pytest.mark.parametrize(
    ("width", "make", "message"),
    [
        (2, lambda: nested(12), "more than 64 kernel"),
        (200, lambda: pm.gp.cov.ExpQuad(200, 1), "128"),
    ],
)
def test_kernels_beyond_the_limits_are_refused(width, make, message):
    with pytest.raises(ValueError, match=message):
        GPHyperPrior.dist(np.zeros((3, width)), make(), 1.0)


TOO_LARGE = """
import numpy as np, pymc as pm
import pymc_pseudofermion as pf
with pm.Model():
    X = np.linspace(0, 1, 3_000_000)
    pf.GPHyperPrior("y", X, pm.gp.cov.ExpQuad(1, pm.LogNormal("ls")), 0.1, observed=X)
    pf.PseudofermionGibbsHMC()
"""


def test_a_problem_too_large_is_refused_under_a_cap_on_memory_and_time():
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (300, 300))

    options = {"capture_output": True, "text": True, "cwd": ROOT}
    result = subprocess.run([sys.executable, "-c", TOO_LARGE], preexec_fn=cap, **options)
    assert "MemoryError: Sampling 3,000,000 points needs" in result.stderr


def test_a_step_for_many_more_points_than_fit_allocates_nothing(monkeypatch):
    monkeypatch.setattr("pymc_pseudofermion.runtime.memory.available_memory", lambda: 10**8)
    model = build(np.linspace(0, 1, 10**5), np.zeros(10**5), width=1)
    with pytest.raises(MemoryError, match=r"needs \d\.\d GB, and 0\.1 GB are available"):
        PseudofermionGibbsHMC(model=model)
