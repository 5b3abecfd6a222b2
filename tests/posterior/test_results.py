"""Results can be saved, and ArviZ's checks on them are right."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
import zarr
from scipy.stats import kstest

import pymc_pseudofermion as pf
from pymc_pseudofermion.bridge.trace_groups import group
from tests.support.problems import matern_model, sample, simulate
from tests.support.runs import interrupt_at

pytestmark = [pytest.mark.interpreted, pytest.mark.lowest]


X, y = simulate(200, sigma=0.15)
QUIET = {"progressbar": False}
IS_ARVIZ_0 = az.__version__.startswith("0.")


def saved_and_loaded(result, path):
    if path.suffix == ".zarr" and hasattr(result, "add_groups") and zarr.__version__ >= "3":
        # ArviZ 0 itself writes with Zarr 2 only, which the present xarray no longer supports.
        result = result.to_datatree()
    if path.suffix == ".nc":
        result.to_netcdf(str(path))
    else:
        result.to_zarr(str(path))
    if not isinstance(result, xr.DataTree | xr.Dataset | xr.DataArray):
        return az.from_netcdf(str(path)) if path.suffix == ".nc" else az.from_zarr(str(path))
    opener = {xr.DataTree: xr.open_datatree, xr.Dataset: xr.open_dataset}
    return opener.get(type(result), xr.open_dataarray)(path)


def group_names(trace):
    return set(trace.groups() if IS_ARVIZ_0 else trace.children)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder, early = tmp_path_factory.mktemp("run"), tmp_path_factory.mktemp("early")
    table = pd.DataFrame(X[:30], columns=["speed (km/h)", "% wet"])
    days = pd.date_range("2020-01-01", periods=30)
    with pm.Model(coords={"day": days}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped")
        kernel = pm.gp.cov.Matern32(2, pm.LogNormal("ls"))
        pf.GPHyperPrior("y", table, kernel, 0.2, observed=[np.nan, *y[1:30]], dims="day")
        options = {"tune": 4, "cores": 1, "random_seed": 1, **QUIET}
        options |= {"step": pf.PseudofermionGibbsHMC(), "compute_convergence_checks": False}
        idata, stochastic = pf.sample(4, checkpoint=folder, **options), {"method": "stochastic"}
        with pytest.MonkeyPatch.context() as patch:
            interrupt_at(4, patch)
            interrupted = pf.sample(4, checkpoint=early, **options)
        return {
            "sample": idata,
            "interrupted": interrupted,
            "checkpoint": pf.read_checkpoint(folder, discard_tuned_samples=False),
            "loo": pf.compute_loo_predictive(pm.sample(4, **options), **stochastic, **QUIET),
            "predict": pf.predict(idata, table, **stochastic, **QUIET),
            "conditional": pf.sample_conditional(idata, table, **QUIET),
        }


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize(
    "name", ["sample", "interrupted", "checkpoint", "loo", "predict", "conditional"]
)
def test_everything_survives_saving(results, tmp_path, name, suffix):
    result = results[name]
    loaded = saved_and_loaded(result, tmp_path / f"result{suffix}")
    if isinstance(result, xr.Dataset | xr.DataArray):
        xr.testing.assert_identical(loaded, result)
        return
    for part in group_names(result):
        if group(result, part).data_vars:
            xr.testing.assert_equal(group(loaded, part), group(result, part))


@pytest.fixture(scope="module")
def fitted(compiler):
    with pytensor.config.change_flags(cxx=compiler):
        model = matern_model(X, y)
        return model, sample(model, 200, 100)


def loo_pit(idata):
    return az.loo_pit(idata, y="y") if IS_ARVIZ_0 else az.loo_pit(idata)["y"].values


@pytest.mark.parametrize("method", ["exact", "stochastic"])
def test_loo_pit_is_uniform(fitted, method):
    """With 200 points this detects a shift of 0.35 sds in the forecasts."""
    model, idata = fitted[0], fitted[1].copy()
    pf.compute_loo_predictive(idata, method=method, random_seed=1, model=model, **QUIET)
    assert kstest(loo_pit(idata), "uniform").pvalue > 0.01
    misses = y - idata.posterior_predictive["y"].mean(["chain", "draw"]).values
    explained = 1 - misses.var() / y.var()
    assert explained > 0.85
    if hasattr(az, "loo_r2"):
        assert az.loo_r2(idata, var_name="y", summary=False).mean() == pytest.approx(
            explained, 0.02
        )
    # The control: draws with twice the right spread are told apart.
    draws = idata.posterior_predictive["y"].values
    draws += draws - draws.mean(axis=(0, 1))
    assert kstest(loo_pit(idata), "uniform").pvalue < 1e-4


def test_loo_draws_are_seeded_and_match_the_log_likelihood(fitted):
    options = {"draws": 4, "model": fitted[0], **QUIET}
    one, same, other = (
        pf.compute_loo_predictive(fitted[1].copy(), random_seed=i, **options) for i in (1, 1, 2)
    )
    assert one.posterior_predictive["y"].equals(same.posterior_predictive["y"])
    assert not one.posterior_predictive["y"].equals(other.posterior_predictive["y"])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        pf.compute_loo_log_likelihood(other, **options)
    assert one.log_likelihood["y"].equals(other.log_likelihood["y"])


def fresh_draws(idata, model, **options):
    return pm.sample_posterior_predictive(idata, model, var_names=["y"], **options, **QUIET)


def test_pymcs_draws_beside_leave_one_out_are_refused_in_either_order(fitted):
    model, idata = fitted[0], fitted[1].isel(draw=slice(3))
    fresh_draws(idata, model, extend_inferencedata=True)
    with pytest.raises(ValueError, match="Use compute_loo_predictive"):
        pf.compute_loo_log_likelihood(idata, model=model, **QUIET)
    pf.compute_loo_predictive(idata, model=model, **QUIET)
    with pytest.raises(ValueError, match="Use compute_loo_predictive"):
        fresh_draws(idata, model)
    assert fresh_draws(idata.posterior, model).posterior_predictive["y"].shape[1:] == (3, len(y))


@pytest.mark.parametrize(("is_set", "predictions"), [(True, True), (True, False), (False, True)])
def test_pymcs_way_to_predict_is_refused(fitted, is_set, predictions):
    model = matern_model(X, y)
    pm.set_data({"X": X[:5] + 1, "y_data": np.zeros(5)} if is_set else {}, model=model)
    with pytest.raises(ValueError, match=r"pymc_pseudofermion\.predict"):
        fresh_draws(fitted[1].isel(draw=slice(3)), model, predictions=predictions)
