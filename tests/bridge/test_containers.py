"""The same data, in any container, give the clean arrays' density or a refusal with the cause."""

import re
from uuid import uuid4

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import pymc_pseudofermion as pf
from tests.support.problems import matern32

pytestmark = [
    pytest.mark.interpreted,
    pytest.mark.lowest,
    pytest.mark.filterwarnings("ignore:Dropped"),
]

N, FILL, UNIX_MS = 7, 99, 1_700_000_000_000
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]


class NetcdfVariable:
    """Hands NumPy a masked array, as netCDF4's does, whose old wheels clash with h5py's."""

    def __init__(self, values, labels):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return self._values


def nullable(column):
    return pd.Series(pd.array(column.data)).mask(np.ma.getmaskarray(column))


def in_arrow(column):
    return pa.array(column.data, mask=np.ma.getmaskarray(column))


def in_pandas(values, labels):
    if values.ndim == 1:
        return nullable(values).set_axis(labels)
    return pd.DataFrame(dict(enumerate(map(nullable, values.T)))).set_axis(labels)


def in_xarray(values, labels, is_raw=False):
    numbers = values.filled(FILL) if is_raw else values.astype(float).filled(np.nan)
    attributes = {"_FillValue": FILL} if is_raw else {}
    return xr.DataArray(numbers, {"row": labels}, ("row", "axis")[: values.ndim], attrs=attributes)


def in_data(values, labels, is_set=False):
    plain = values if values.mask.any() else values.data
    # pm.Data itself takes no gaps.
    is_set = is_set or values.mask.any()
    return (
        pm.Data(uuid4().hex, np.ones(values.shape) if is_set else plain),
        plain if is_set else None,
    )


#: Each takes a masked array with the points along its first axis, and their labels.
CONTAINERS = {
    "masked": lambda x, labels: x,
    "array": lambda x, labels: x.astype(float).filled(np.nan) if x.mask.any() else x.data,
    "lists": lambda x, labels: x.tolist(),
    "list of masked": lambda x, labels: list(x),
    "pandas": in_pandas,
    "polars": lambda x, labels: pl.from_arrow(CONTAINERS["arrow"](x, labels)),
    "arrow": lambda x, labels: (
        in_arrow(x) if x.ndim == 1 else pa.table({f"c{i}": in_arrow(c) for i, c in enumerate(x.T)})
    ),
    "xarray": in_xarray,
    "raw xarray": lambda x, labels: in_xarray(x, labels, is_raw=True),
    "netCDF4": NetcdfVariable,
    "pm.Data": in_data,
    "pm.set_data": lambda x, labels: in_data(x, labels, is_set=True),
}
LABELLED, MUTABLE = {"pandas", "xarray", "raw xarray"}, {"pm.Data", "pm.set_data"}


def clean_logp(X, y, sigma, mean, ls):
    kept = ~np.isnan(np.atleast_2d(y)[0])
    matrix = matern32(X[kept] - X[0], ls, 20.0) + np.diag(sigma[kept] ** 2)
    return multivariate_normal(cov=matrix).logpdf((y - mean)[..., kept]).sum()


@st.composite
def arguments(draw):
    """Return whole numbers, so that every type holds them, and how to hand each array over."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    labels = draw(st.sampled_from([np.arange(N), rng.permutation(N), np.array(list("gfedcba"))]))
    chosen = {}
    for name, shape in {"X": (N, 2), "observed": N, "sigma": N, "mean_func": N}.items():
        dtype = draw(st.sampled_from([*INTEGERS, "float32", "float64"]))
        values = rng.integers(1, 90, shape)
        if name == "X" and dtype.endswith("64") and draw(st.booleans()):
            values += UNIX_MS
        gaps = np.zeros(shape, bool)
        gaps[2] = draw(st.integers(0, 9)) < {"observed": 4, "X": 1}.get(name, 0)
        values = np.ma.masked_array(np.where(gaps, FILL, values).astype(dtype), gaps)
        kind = draw(st.sampled_from(sorted(CONTAINERS)))
        is_shuffled = kind in LABELLED and draw(st.integers(0, 3)) == 0
        chosen[name] = values, kind, np.roll(np.arange(N), 2) if is_shuffled else np.arange(N)
    return labels, chosen


def causes_for_refusal(chosen):
    causes = set()
    if len({tuple(order) for _, kind, order in chosen.values() if kind in LABELLED}) > 1:
        causes.add("same labels in another order")
    for name, (values, kind, _) in chosen.items():
        if values.mask.any() and (name == "X" or kind in MUTABLE):
            causes.add(r"NaN or (infinite|masked) values, the first in row \d")
        if kind in MUTABLE and values.dtype == np.int64 and values.max() > UNIX_MS:
            causes.add("large integers")
    return causes


def handed_over(labels, chosen):
    with pm.Model() as model:
        given, later = {}, {}
        for name, (values, kind, order) in chosen.items():
            given[name] = CONTAINERS[kind](values[order], labels[order])
            if kind in MUTABLE:
                given[name], new = given[name]
                later |= {} if new is None else {given[name].name: new}
        pf.GPHyperPrior("y", cov_func=400 * pm.gp.cov.Matern32(2, 30.0), **given)
        pm.set_data(later)
    return model.compile_logp(mode="FAST_COMPILE")({})


@settings(max_examples=200)
@given(arguments())
def test_any_container_gives_the_clean_density_or_names_the_cause(drawn):
    labels, chosen = drawn
    if causes := causes_for_refusal(chosen):
        with pytest.raises(ValueError) as caught:
            handed_over(labels, chosen)
        assert any(re.search(cause, str(caught.value)) for cause in causes)
    else:
        # Whatever has no labels is paired by position.
        clean = (x[order].astype(float).filled(np.nan) for x, _, order in chosen.values())
        assert_allclose(handed_over(labels, chosen), clean_logp(*clean, 30.0), rtol=1e-7)


rng = np.random.default_rng(0)
X, y = rng.uniform(0, 90, (N, 2)), rng.normal(0, 20, N)
KERNEL, TABLE = 400 * pm.gp.cov.Matern32(2, 30.0), pd.DataFrame(X).assign(y=y)


def logp_of(inputs=X, kernel=KERNEL, sigma=1.0, **options):
    with pm.Model(coords={"site": list("abcdefg")}) as model:
        pf.GPHyperPrior("y", inputs() if callable(inputs) else inputs, kernel, sigma, **options)
    return model.compile_logp(mode="FAST_COMPILE")({})


@pytest.mark.parametrize("kind", sorted(CONTAINERS.keys() - MUTABLE))
@pytest.mark.parametrize("outer", [list, tuple])
def test_replicates_keep_their_gaps_one_by_one(kind, outer):
    rows = np.ma.masked_equal(np.where(np.arange(N) == 4, FILL, [y, -y, y / 2]), FILL)
    observed = outer(CONTAINERS[kind](row, np.arange(N)) for row in rows)
    expected = clean_logp(X, rows.filled(np.nan), np.ones(N), 0.0, 30.0)
    assert_allclose(logp_of(observed=observed), expected)


SORTED, BY_SITE = TABLE.sort_values(0), TABLE.set_axis(list("gfedcba"))


@pytest.mark.parametrize(
    "options",
    [
        {"inputs": SORTED[[0, 1]], "observed": TABLE["y"]},
        {"inputs": TABLE[[0, 1]], "observed": SORTED[["y"]]},
        {"inputs": SORTED[[0, 1]], "observed": pd.DataFrame([y, -y])},
        {"observed": [TABLE["y"], SORTED["y"]]},
        {"observed": TABLE["y"], "lower": SORTED["y"] - 1},
        {"observed": TABLE["y"], "kernel": KERNEL + pm.gp.cov.WhiteNoise(SORTED[0])},
        {"observed": TABLE["y"], "mean_func": pm.gp.mean.Constant(SORTED["y"])},
        {"observed": BY_SITE["y"], "dims": "site"},
        {
            "observed": BY_SITE["y"],
            "inputs": lambda: 2 * pm.Data("X", X[:, 0], dims="site")[:, None] + X[0],
        },
        {"observed": pd.DataFrame(np.eye(N), BY_SITE.index), "dims": ("site", None)},
        {"observed": BY_SITE["y"], "inputs": lambda: pm.Data("X", X, dims=("site", "axis"))},
        {"inputs": BY_SITE[[0, 1]].drop("f"), "observed": BY_SITE["y"].drop("b")},
    ],
)
def test_labels_in_another_order_are_refused_wherever_they_stand(options):
    with pytest.raises(ValueError, match=r"same labels in another order.*pass arrays"):
        logp_of(**options)


def test_square_replicates_on_their_side_are_refused():
    with pytest.raises(ValueError, match=r"labels of X's rows.*y\.T"):
        logp_of(BY_SITE[[0, 1]], observed=pd.DataFrame(np.eye(N), BY_SITE.index))


def test_a_new_table_beside_a_selection_of_rows_is_paired_by_position():
    chosen = pd.Series(y, [9, 3, 1, 12, 0, 8, 5])
    assert_allclose(logp_of(pd.DataFrame(X), observed=chosen), logp_of(observed=y))


def test_labels_are_checked_after_the_fit_too():
    with pm.Model():
        pf.GPHyperPrior("y", TABLE[[0, 1]], KERNEL, 1.0, observed=TABLE["y"])
        for call in (
            lambda: pf.predict({}, TABLE[[0, 1]], mean=SORTED["y"]),
            lambda: pf.sample_conditional({}, TABLE[[0, 1]], pred_noise=True, sigma=SORTED[0]),
            lambda: pf.cross_validate({}, SORTED["y"] > 0),
        ):
            with pytest.raises(ValueError, match="same labels in another order"):
                call()


@pytest.mark.parametrize("unit", ["us", "ns"])
def test_a_table_of_dates_in_pm_data_is_refused(unit):
    dates = (np.datetime64("2021-03-04T05:06:07.008") + 1001 * np.arange(N)).astype(f"M8[{unit}]")
    with pytest.raises(TypeError, match=r"seems to hold dates.*np\.timedelta64"):
        logp_of(
            lambda: pm.Data("X", pd.DataFrame({"t": dates})), pm.gp.cov.Matern32(1, 1.0), observed=y
        )


def test_large_indices_in_pm_data_are_no_data():
    with pm.Model() as model:
        levels = pm.math.zeros(2**21)[pm.Data("where", 2**21 - 1 - np.arange(N))]
        pf.GPHyperPrior("y", X, KERNEL, 1.0, mean_func=levels, observed=y)
    assert_allclose(model.compile_logp(mode="FAST_COMPILE")({}), logp_of(observed=y))


def test_netcdfs_undeclared_fill_value_is_a_gap():
    unwritten = np.append(y[:-1], 9.96921e36).astype("float32")
    assert_allclose(
        logp_of(observed=xr.DataArray(unwritten)), logp_of(X[:-1], observed=unwritten[:-1])
    )


def test_packed_values_are_refused():
    with pytest.raises(ValueError, match="`scale_factor`"):
        logp_of(observed=xr.DataArray(y, attrs={"scale_factor": 0.01}))


@pytest.mark.parametrize("name", ["X", "y_data", "sd"])
def test_a_nan_from_set_data_is_named_with_its_row(name):
    values = {"X": X.copy(), "y_data": y.copy(), "sd": np.ones(N)}
    with pm.Model():
        inputs, observed, sd = (pm.Data(*pair) for pair in values.items())
        pf.GPHyperPrior("y", inputs, KERNEL, pm.HalfNormal("sigma") * sd, observed=observed)
        step = pf.PseudofermionGibbsHMC()
        values[name][3] = np.nan
        pm.set_data(values)
        for call in (lambda: pm.sample(step=step), lambda: pf.predict({"sigma": 1.0}, X)):
            with pytest.raises(ValueError, match=f"'{name}' has . NaN.*first in row 3"):
                call()
