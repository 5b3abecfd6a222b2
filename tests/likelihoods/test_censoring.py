"""Which values count as censored, when data and bounds were rounded in different ways."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pymc_pseudofermion as pf
from pymc_pseudofermion.likelihoods.censored import checked_sides

pytestmark = [pytest.mark.interpreted, pytest.mark.core]

SEEDS = st.integers(0, 2**32 - 1)
TRANSFORMS = [np.log, np.log10, np.sqrt, np.negative, lambda x: (x - 1.3) / 0.7, lambda x: x + 273]

SHAPES = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "skewed": lambda rng, n: rng.exponential(size=n),
    "rain": lambda rng, n: rng.gamma(0.3, 10, n),
    "wealth": lambda rng, n: rng.lognormal(1, 2.5, n),
}


def sides(y, lower=-np.inf, upper=np.inf):
    return checked_sides(y, *(pt.constant(np.full(len(y), x, float)) for x in (lower, upper)))


@settings(max_examples=60)
@given(SEEDS, st.sampled_from(TRANSFORMS), st.sampled_from(["float32", "float64"]))
def test_readings_in_float32_are_at_their_limits_after_any_transform(seed, transform, dtype):
    rng = np.random.default_rng(seed)
    limits, truth = rng.choice([1.0, 0.8, 0.6, 1.001], 60), rng.lognormal(0.2, 0.7, 60)
    y = transform(np.maximum(truth, limits).astype("float32").astype(dtype))
    side = 1 if transform is np.negative else -1
    found = sides(y, **{"upper" if side > 0 else "lower": transform(limits)})
    assert_array_equal(found, side * (truth < limits))


def test_two_detection_limits_give_a_variable_for_each_censored_value():
    limits, readings = np.tile([1.0, 0.8], 20), np.linspace(0.2, 1.8, 40)
    y = np.log(np.maximum(readings, limits).astype("float32"))
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern32(1, 1.0)
        pf.GPHyperPrior("y", readings, kernel, 0.1, lower=np.log(limits), observed=y)
    assert_array_equal(model.coords["y_censored"], np.flatnonzero(readings < limits))


def test_data_far_from_zero_are_not_within_rounding_of_everything():
    y = np.random.default_rng(0).standard_normal(200).clip(-1)
    assert_array_equal(sides(y + 1e9 + 17, 1e9 + 16), -1 * (y == -1))


@settings(max_examples=30)
@given(SEEDS, st.sampled_from([60, 3000]), st.integers(2, 4), st.booleans(), st.booleans())
def test_a_pile_just_inside_a_bound_is_refused(seed, n, digits, are_all_rounded, has_two_limits):
    rng = np.random.default_rng(seed)
    # Each of these is rounded upwards.
    lower = rng.choice([np.log(0.6), -0.31234] if has_two_limits else [np.log(0.6)], n)
    y = np.maximum(rng.permutation(np.linspace(-2, 2, n)), lower)
    y = np.where(are_all_rounded | (y == lower), y.round(digits), y)
    for values, bounds in ((y, {"lower": lower}), (-y, {"upper": -lower})):
        with pytest.raises(ValueError, match="pile up"):
            sides(values, **bounds)


@given(SEEDS, st.integers(2, 4), st.sampled_from([1, 2, 11]))
def test_values_at_limits_of_their_own_are_refused_once_rounded(seed, digits, count):
    rng = np.random.default_rng(seed)
    limits = rng.uniform(0.4, 1, 60)
    y = np.where(np.arange(60) < count, limits, limits + 0.02 + rng.exponential(size=60))
    with pytest.raises(ValueError, match="round the bounds"):
        sides(y.round(digits), limits)
    assert np.count_nonzero(sides(y.round(digits), limits.round(digits))) == count


def test_the_pile_is_named():
    y = np.linspace(-2, 2, 58).clip(np.log(0.6)).round(4)
    with pytest.raises(
        ValueError, match=r"22 observed.*-0\.5108 beside -0\.5108256.*round the bounds"
    ):
        sides(y, np.log(0.6))


@settings(max_examples=80)
@given(
    SEEDS,
    st.sampled_from([12, 100, 20_000]),
    st.sampled_from(list(SHAPES)),
    st.sampled_from([0, 1, 2, 12]),
    st.sampled_from([-1.0, 0.0, 0.5, 1.0]),
)
def test_ordinary_ties_and_slopes_are_no_pile(seed, n, kind, digits, lower):
    y = np.append(SHAPES[kind](np.random.default_rng(seed), n), 2).round(digits).clip(lower)
    assert_array_equal(sides(y, lower), -1 * (y - lower <= 2e-6 * y.std()))
