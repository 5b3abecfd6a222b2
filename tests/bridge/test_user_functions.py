"""A user's function means what it means in pm.gp, or is refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pymc_pseudofermion import GPHyperPrior, PairKernel, predict
from tests.support.problems import SINE, matern32

pytestmark = pytest.mark.interpreted


x, sine = SINE
X, y = np.column_stack([x, np.arange(24) % 2]), sine + 3 * (np.arange(24) % 2)
NEW = np.array([[1.1, 1.0], [4.3, 0.0], [20.0, 1.0]])
KERNEL = pm.gp.cov.Matern32(2, 1.0, active_dims=[0])


def in_place(X):
    X[:, 0] -= 3
    return X[:, 0] ** 2


def by_mask(X):
    values = np.zeros(len(X))
    values[X[:, 1] != 0] = 3
    return values


IN_NUMPY = {
    "where": lambda X: 3 * np.where(X[:, 1] == 1, 1.0, 0.0),
    "isin": lambda X: 3.0 * np.isin(X[:, 1], [1, 2]),
    "bare equality": lambda X: 3 * (X[:, 1] == 1),
    "equality beside pytensor": lambda X: pt.switch(X[:, 1] % 2 == 1, 3.0, 0.0) + X[:, 0],
    "len": lambda X: np.full(len(X), 1.5),
    "interp": lambda X: np.interp(X[:, 0], [0, 3, 6], [0, 2, 1]),
    "maximum": lambda X: np.maximum(X[:, 0] - 3, 0),
    "dot": lambda X: np.dot(X, [0.1, 3.0]),
    "indexing": lambda X: np.array([0.0, 3.0])[X[:, 1].astype(int)],
    "median": lambda X: np.median(X[:, :1] * [1, 2, 4], axis=1),
    "loop": lambda X: [{0: 0.5, 1: 3.0}[label] for _, label in X],
    "mask": by_mask,
}


class Mean(pm.gp.mean.Mean):
    def __init__(self, function):
        self.function = function

    def __call__(self, X):
        return self.function(X)


def build(inputs=X, sigma=0.2, mean=None, kernel=KERNEL):
    with pm.Model() as model:
        inputs = inputs() if callable(inputs) else inputs
        GPHyperPrior("y", inputs, kernel, sigma, mean_func=mean, jitter=1e-6, observed=y)
    return model


def logp(model, point=None):
    return model.compile_logp(model["y"], mode="FAST_COMPILE")(point or {})


def test_the_group_mean_has_its_known_density():
    assert logp(build(mean=Mean(IN_NUMPY["where"]))) == pytest.approx(-8.127, abs=1e-3)


@pytest.mark.parametrize("name", IN_NUMPY)
def test_a_mean_and_a_sigma_in_numpy_are_as_in_marginal(name):
    def values(X):
        result = IN_NUMPY[name](X)
        return result.eval(mode="FAST_COMPILE") if hasattr(result, "eval") else np.asarray(result)

    def sd(X):
        return 0.2 + 0.1 * abs(pt.as_tensor(IN_NUMPY[name](X)))

    ours = build(mean=Mean(IN_NUMPY[name]), sigma=sd)
    with pm.Model() as theirs:
        gp = pm.gp.Marginal(mean_func=Mean(values), cov_func=KERNEL)
        gp.marginal_likelihood("y", X, y, sigma=0.2 + 0.1 * abs(values(X)))
    assert_allclose(logp(ours), logp(theirs), rtol=1e-9)
    result = predict({}, NEW, pred_noise=True, model=ours, progressbar=False)
    noise, new_noise = ((0.2 + 0.1 * abs(values(points))) ** 2 + 1e-6 for points in (X, NEW))
    cross = matern32(NEW[:, :1], 1.0, Z=X[:, :1])
    weights = np.linalg.solve(matern32(X[:, :1], 1.0) + np.diag(noise), cross.T).T
    assert_allclose(result["mean"], values(NEW) + weights @ (y - values(X)), atol=1e-9)
    assert_allclose(result["sd"] ** 2, 1 - (weights * cross).sum(axis=1) + new_noise, atol=1e-9)


@pytest.mark.parametrize("name", IN_NUMPY)
@pytest.mark.parametrize(
    "inputs",
    [lambda: pm.Data("X", X), lambda: X + pm.Normal("error", 0, 0.1, shape=(24, 1)) * [1, 0]],
    ids=["mutable", "random"],
)
def test_numpy_on_an_x_that_can_change_is_refused(name, inputs):
    with pytest.raises(TypeError, match=r"written for NumPy arrays.*pm\.Data or random.*pt\.eq"):
        build(inputs, mean=Mean(IN_NUMPY[name]))


def test_an_equality_is_refused_even_while_no_row_meets_it():
    with pytest.raises(TypeError, match="sigma is written for NumPy"):
        build(lambda: pm.Data("X", X), sigma=lambda X: 0.2 + (X[:, 1] == 7))


def test_a_misreading_without_an_equality_is_refused():
    with pytest.raises(TypeError, match="The mean is written for NumPy"):
        build(lambda: pm.Data("X", X), mean=lambda X: 1e4 + X[:, 0] - np.median(X[:, 0]))


def test_a_function_cannot_change_the_data_and_may_index_by_whole_x():
    assert logp(build(mean=in_place)) == pytest.approx(logp(build(mean=(x - 3) ** 2)))
    whole = np.column_stack([np.arange(24), np.arange(24) % 2])
    by_index = build(whole, mean=lambda X: np.array([0.0, 3.0])[X[:, 1]])
    assert logp(by_index) == pytest.approx(logp(build(whole, mean=3.0 * whole[:, 1])))


@pytest.mark.parametrize("is_mutable", [False, True])
@pytest.mark.parametrize(
    "mean",
    [
        lambda X, b: X.dot(b),
        lambda X, b: X @ b,
        lambda X, b: np.multiply(X[:, 0], b[0]) + b[1] * pt.eq(X[:, 1], 1),
        lambda X, b: (X.dimshuffle(1, 0) * b[:, None]).sum(axis=0),
        lambda X, b: b[0] * np.log(np.exp(X[:, 0])) + (b * [0, 1])[X[:, 1].astype("int64")],
    ],
)
def test_functions_for_tensors_work_on_any_x(mean, is_mutable):
    with pm.Model():
        b, inputs = pm.Flat("b", shape=2), pm.Data("X", X) if is_mutable else X
        GPHyperPrior("y", inputs, KERNEL, 0.2, mean_func=lambda X: mean(X, b), observed=y)
        point = {"b": np.array([0.1, 3.0])}
        assert_allclose(predict(point, NEW[2:], progressbar=False)["mean"], 5.0, atol=1e-6)


def test_a_ufuncs_outer_is_not_taken_for_the_outer_product():
    with pm.Model(), pytest.raises(TypeError, match="cannot take a variable"):
        knots = pm.Normal("knots", shape=2)

        def mean(X):
            return abs(np.subtract.outer(X[:, 0], knots)).sum(axis=1)

        GPHyperPrior("y", X, KERNEL, 0.2, mean_func=mean, observed=y)


def test_a_mean_on_an_array_compiles_in_pymcs_own_mode():
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        GPHyperPrior("y", X, KERNEL, 0.2, mean_func=lambda X: X @ b, jitter=1e-6, observed=y)
    assert model.compile_logp(model["y"])({"b": [0.0, 3.0]}) == pytest.approx(-8.127, abs=1e-3)


def test_numpy_on_a_variable_of_the_model_works_or_is_explained():
    with pm.Model():
        b, options = pm.Normal("b", shape=2), {"sigma": 0.2, "cov_func": KERNEL, "observed": y}

        def mean(X):
            return np.dot(X, b) + np.where(X[:, 1] == 1, b[0], 0)

        GPHyperPrior("y", X, mean_func=mean, **options)
        assert_allclose(
            predict({"b": [0.1, 3]}, NEW[2:], progressbar=False)["mean"], 5.1, atol=1e-6
        )
        with pytest.raises(TypeError, match="written for NumPy"):
            GPHyperPrior("z", pm.Data("X", X), mean_func=lambda X: np.dot(X, b), **options)
        with pytest.raises(TypeError, match=r"np\.polyval cannot take a variable.*pm\.math"):
            GPHyperPrior("z", X, mean_func=lambda X: np.polyval(b, X[:, 0]), **options)


@pytest.mark.parametrize(
    "kernel",
    [
        pm.gp.cov.ScaledCov(2, KERNEL, lambda X: 1 + (X[:, 1] == 1) + 0 * X[:, 0]),
        pm.gp.cov.WarpedInput(2, KERNEL, lambda X: X * np.where(X[:, 1:] == 1, 2, 1)),
        pm.gp.cov.Gibbs(2, lambda X: 1 + np.isin(X[:, 0], [0.0]), active_dims=[0]),
        PairKernel(2, lambda a, b: pt.exp(-abs(a[0] - b[0])) * (0.5 + (a[1] == b[1]))),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_an_equality_inside_a_kernel_is_refused(kernel):
    with pytest.raises(TypeError, match=r"written for NumPy arrays.*pt\.eq"):
        build(kernel=kernel)


@pytest.mark.parametrize(
    "mean", [lambda X: np.arange(len(X)), lambda X: np.cumsum(X[:, 0]), lambda X: X[::-1, 0]]
)
def test_a_function_of_the_order_of_the_rows_is_not_extended(mean):
    with pytest.raises(ValueError, match="depends on the other rows"):
        predict({}, NEW[:1], model=build(mean=mean), progressbar=False)


def test_an_unseen_label_is_explained():
    with pytest.raises(ValueError, match=r"fails at X_new.*IndexError.*pass `mean`"):
        predict({}, [[1.0, 2.0]], model=build(mean=IN_NUMPY["indexing"]))


def test_a_function_that_holds_a_vector_is_not_extended():
    with pytest.raises(ValueError, match=r"value for each training point.*Pass `mean`"):
        predict({}, NEW, model=build(mean=lambda X: np.where(sine > 0, X[:, 0], 0)))
