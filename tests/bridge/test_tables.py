"""Tables from pandas, polars and PyArrow."""

import datetime as dt
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion.bridge.tables import as_float_array
from tests.support.problems import SINE, sample, simulate

pytestmark = [pytest.mark.interpreted, pytest.mark.lowest]


(X, y), NEW = simulate(20), simulate(5, seed=1)[0]
QUIET = {"progressbar": False}
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}
every_library = pytest.mark.parametrize("make", LIBRARIES.values(), ids=LIBRARIES)


def columns(points, names=("east", "north")):
    return dict(zip(names, points.T, strict=True))


def build(inputs, observed=y):
    with pm.Model(coords={"axis": ["east", "north"]}) as model:
        inputs = inputs() if callable(inputs) else inputs
        pf.GPHyperPrior("y", inputs, pm.gp.cov.Matern32(2, [0.3, 0.9]), 0.2, observed=observed)
    return model


NAMED = {
    **{name: make(columns(X)) for name, make in LIBRARIES.items()},
    "batch": pa.record_batch(columns(X)),
    "lazy": pl.LazyFrame(columns(X)),
    "xarray": xr.DataArray(X, {"axis": ["east", "north"]}, ("row", "axis")),
    "pm.Data": lambda: pm.Data("X", X, dims=("row", "axis")),
}


@pytest.mark.parametrize("kind", NAMED)
def test_columns_keep_their_names(kind):
    model, expected = build(NAMED[kind]), pf.predict({}, NEW, model=build(X), **QUIET)
    for make in [*LIBRARIES.values(), lambda table: np.column_stack(list(table.values()))]:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "X_new")
            result = pf.predict({}, make(columns(NEW)), model=model, **QUIET)
        assert_array_equal(result["mean"], expected["mean"])
        assert_array_equal([result["east"], result["x1"]], NEW.T)
    assert_array_equal(pf.sample_conditional({}, NEW, model=model, **QUIET)["north"], NEW[:, 1])


@every_library
def test_another_order_and_other_names_are_refused(make):
    model = build(make(columns(X)))
    for function in (pf.predict, pf.sample_conditional):
        with pytest.raises(ValueError, match=r"X_new\[\['east', 'north'\]\]"):
            function({}, make(columns(NEW, ("north", "east"))), model=model)
        for names in (("North", "East"), ("east", "height")):
            with pytest.raises(ValueError, match=f"{names[1]}.*by position, pass an array"):
                function({}, make(columns(NEW, names)), model=model)


def test_names_that_pm_data_has_dropped_are_refused():
    model = build(lambda: pm.Data("X", pd.DataFrame(columns(X))))
    with pytest.raises(ValueError, match=r"order of .* cannot be checked"):
        pf.predict({}, pd.DataFrame(columns(NEW)), model=model, **QUIET)


def test_numbered_columns_in_another_order_are_refused():
    with pytest.raises(ValueError, match="in the model's order"):
        pf.predict({}, pd.DataFrame(NEW)[[1, 0]], model=build(pd.DataFrame(X)))


def test_plots_are_labelled_by_the_names():
    plt.switch_backend("agg")
    table = pd.DataFrame(columns(NEW, ("x1", "mean")))
    for model in (build(X), build(pd.DataFrame(columns(X, ("x1", "mean"))))):
        result = pf.predict({}, table, model=model, **QUIET)
        assert (ax := pf.plot_maps(result)[0]).get_xlabel() == "x1" and ax.get_ylabel() == "mean"
        line = pf.predict({}, table.assign(x1=0.0), model=model, **QUIET)
        assert pf.plot_band(line).get_xlabel() == "mean"
    assert_array_equal([result["x0"], result["mean_column"]], [result["x1_column"], NEW[:, 1]])
    plt.close("all")


TIMES = {
    "datetime": [dt.datetime(2020, 1, 1 + i) for i in range(20)],
    "zoned": [dt.datetime(2020, 1, 1 + i, tzinfo=dt.UTC) for i in range(20)],
    "date": [dt.date(2020, 1, 1 + i) for i in range(20)],
    "duration": [dt.timedelta(days=i) for i in range(20)],
    "time": [dt.time(i) for i in range(20)],
    "text": [str(i) for i in range(20)],
}


@every_library
@pytest.mark.parametrize("kind", TIMES)
def test_dates_and_text_are_refused_alike(make, kind):
    table = make({"x": X[:, 0], "when": TIMES[kind]})
    with pytest.raises(TypeError, match=r"column 'when' of X .*np\.timedelta64"):
        build(table)
    with pytest.raises(TypeError, match="column 'when' of X_new"):
        pf.predict({}, table, model=build(X))
    with pytest.raises(TypeError, match="observed must hold real numbers"):
        build(X, table["when"])


@every_library
def test_mixed_types_and_gaps_keep_their_values(make):
    table = make({"a": [1, None, 2**40], "b": [True, False, None], "c": np.float32([0.5, 1, 2])})
    expected = [[1, 1, 0.5], [np.nan, 0, 1], [2**40, np.nan, 2]]
    assert_array_equal(as_float_array(table, "X"), expected)
    assert_array_equal(as_float_array(table["a"], "X"), [1, np.nan, 2**40])


def test_a_date_inside_a_struct_is_refused():
    table = pl.DataFrame({"x": X[:, 0], "when": TIMES["datetime"]})
    with pytest.raises(TypeError, match="must hold real numbers"):
        as_float_array(table.select(pl.struct("x", "when")), "X")


def test_what_only_pandas_allows():
    twins = pd.DataFrame([[1.0, 2.0]], columns=["a", "a"])
    assert_array_equal(as_float_array(twins, "X"), [[1, 2]])
    assert_array_equal(as_float_array(pd.Series([5, 7, 5], dtype="category"), "X"), [5, 7, 5])


@pytest.mark.filterwarnings("ignore:Dropped")
def test_submodels_may_each_have_a_gp_with_other_gaps():
    x, sine = SINE
    with pm.Model(coords={"day": 100 + np.arange(24)}) as model:
        for gap, name in enumerate(["a", "b"]):
            with pm.Model(name):
                observed = np.where(np.arange(24) == gap, np.nan, sine)
                kernel = pm.gp.cov.Matern32(1, pm.LogNormal("ls"))
                pf.GPHyperPrior("y", x, kernel, 0.2, observed=observed, dims="day")
        idata = pf.compute_loo_predictive(sample(model, 2, 0, adapt=False), **QUIET)
        assert_allclose(pf.predict(idata, x[1:2], var_name="b::y", **QUIET)["mean"], 0.2, atol=0.3)
    for name, first in {"a::y": [101, 102], "b::y": [100, 102]}.items():
        draws = idata.posterior_predictive[name]
        assert draws[draws.dims[-1]].values[:2].tolist() == first
