"""Users' formulas. Each is written once over `m`, which is pytensor.tensor or else NumPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pymc_pseudofermion import GPHyperPrior, PairKernel
from tests.support.kernel_checks import THETA, X, check_kernel, parameter_source
from tests.support.problems import matern32, sample, translated

pytestmark = pytest.mark.interpreted


def spectral_mixture(m, x, y, p):
    weights, frequencies, variances = p(2), p(2, 3) / 4, p(2, 3) / 20
    decay = m.exp(-2 * np.pi**2 * m.sum((x - y) ** 2 * variances, axis=1))
    return m.sum(weights * decay * m.cos(2 * np.pi * m.dot(frequencies, x - y)))


def on_sphere(m, x):
    return m.stack([m.cos(x[1]) * m.cos(x[0]), m.cos(x[1]) * m.sin(x[0]), m.sin(x[1])])


def chordal_matern(m, x, y, p):
    r = np.sqrt(3) * m.linalg.norm((on_sphere(m, x) - on_sphere(m, y)) / p())
    return (1 + r) * m.exp(-r)


def great_circle(m, x, y, p):
    chord = m.sqrt(m.sum(m.square(on_sphere(m, y) - on_sphere(m, x))))
    return m.exp(-2 * m.arcsin(chord / 2) / p())


def neural_network(m, x, y, p):
    """The left side takes the parameters here, so left and right features differ."""
    weights = p(3)
    norms = [m.sqrt(1 + 2 * m.dot(z * weights, z)) for z in (x, y)]
    return p() * m.arcsin(2 * m.dot(x * weights, y) / (norms[0] * norms[1]))


def brownian(m, x, y, p):
    return m.prod(m.minimum(x[:2] + 2, y[:2] + 2) ** p())


def powered_exponential(m, x, y, p):
    return m.exp(-m.sum(m.abs((x - y)[::-1] / p(3)) ** p()))


def rearranged(m, x, y, p):
    table = m.concatenate([x * y, m.stack([x[0] + y[0]]), p(2)]).reshape((2, 3)).T
    return m.max(table[[2, 0]] @ p(2)) + m.outer(x, y)[0, 1] * m.outer(x, y)[1, 0]


def check_formula(formula, backend_name):
    def expected(theta):
        return np.array([[formula(np, x, y, parameter_source(theta)) for y in X] for x in X])

    def recipe(p):
        return PairKernel(3, lambda x, y: formula(pt, x, y, p))

    check_kernel(recipe, backend_name, expected)


@pytest.mark.parametrize(
    "formula",
    [spectral_mixture, chordal_matern, great_circle, brownian, powered_exponential, rearranged],
)
def test_formulas(formula):
    check_formula(formula, "dense")


def test_comparisons():
    def formula(m, x, y, p):
        r = m.sqrt(m.mean(((x - y) / p(3)) ** 2))
        same = (x[2] >= y[2]) & ~(x[2] > y[2])
        return m.where(r < 1, (1 - r) ** 4 * (4 * r + 1), 0) + p() * same + m.sum(x + y <= 0.1)

    check_formula(formula, "dense")


def test_unequal_sides_on_every_backend(backend_name):
    check_formula(neural_network, backend_name)


UNARY = "expm1 exp2 log log1p log2 log10 tan arctan arccos deg2rad sinh cosh tanh floor ceil sign"


@pytest.mark.parametrize("name", [*UNARY.split(), "arctan2", "mod", "power", "maximum", "clip"])
def test_elementwise_operations(name):
    def formula(m, x, y):
        signed = x[0] * y[0]
        if name in UNARY.split():
            return getattr(m, name)(1.1 + signed if "log" in name else signed)
        if name == "clip":
            return m.clip(signed, -0.2, 0.3)
        return getattr(m, name)(1.1 + signed if name == "power" else signed, x[1] + y[1])

    ours = PairKernel(3, lambda x, y: formula(pt, x, y))(X).eval(mode="FAST_COMPILE")
    assert_allclose(ours, [[formula(np, x, y) for y in X] for x in X], rtol=1e-10, atol=1e-14)


def test_operations_against_pytensor_itself():
    def formula(x, y):
        table = pt.outer(x, y) + pt.outer(y, x)
        rounded = pt.round(3 * table.ravel()[1]) + pt.reciprocal(9 + table.T[0].min())
        either = pt.eq(x[2], y[2]) | pt.neq(x[0] > 0, y[0] > 0)
        return pt.sigmoid(x @ y) + pt.softplus(table[:1].squeeze()[1]) * either + rounded

    points = pt.as_tensor(X)
    expected = pt.vectorize(formula, "(d),(d)->()")(points[:, None], points).eval(
        mode="FAST_COMPILE"
    )
    assert_allclose(PairKernel(3, formula)(X).eval(mode="FAST_COMPILE"), expected, rtol=1e-12)


def matern(x, y, ls):
    r = pt.sqrt(3 * (pt.sum(((x - y) / ls) ** 2) + 1e-12))
    return (1 + r) * pt.exp(-r)


def test_it_is_a_pymc_kernel():
    kernel, new = 4 * PairKernel(3, matern, 0.5, active_dims=[0, 1]), 1.1 * X[:4]
    cross, diagonal = (x.eval(mode="FAST_COMPILE") for x in (kernel(X, new), kernel(X, diag=True)))
    assert_allclose(cross, matern32(X[:, :2], 0.5, 2.0, new[:, :2]))
    assert_allclose(diagonal, np.full(len(X), 4.0))
    gradients = []
    for make in (lambda ls: PairKernel(3, matern, ls), lambda ls: pm.gp.cov.Matern32(3, ls)):
        with pm.Model() as model:
            gp = pm.gp.Marginal(cov_func=make(pm.LogNormal("ls", shape=3)))
            gp.marginal_likelihood("y", X, X[:, 0], sigma=0.3)
        gradients.append(model.compile_dlogp(mode="FAST_COMPILE")(model.initial_point()))
    assert_allclose(*gradients, rtol=1e-7)


def test_scaled_differences_become_centred_features():
    far = np.round(X * 64) / 64 + 1.7e9
    formula, features, _ = translated(PairKernel(3, matern, THETA[:3]), far)
    assert formula.geometry == (0, 1, 2)
    assert_allclose(features.T, (far - far[0]) / THETA[:3], rtol=1e-15)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        (lambda x, y: x * y, ValueError, r"returns shape \(3,\).*must return a scalar"),
        (lambda x, y: pt.erf(x @ y), TypeError, "applies Erf.*depends on both points"),
        (lambda x, y: pt.sort(x * y)[0], TypeError, "applies .*Sort"),
        (lambda x, y: (x * y)[x[2].astype(int)], TypeError, "variable index"),
        (1.0, TypeError, "must be a function"),
    ],
)
def test_what_cannot_be_translated_is_refused(formula, error, message):
    with pytest.raises(error, match=message):
        GPHyperPrior.dist(X, PairKernel(3, formula), 0.1)


def test_a_formula_that_is_not_symmetric_is_refused():
    def lopsided(x, y, shift=0.2):
        return pt.exp(-pt.sum((x - y + shift) ** 2))

    with pytest.raises(ValueError, match="not symmetric"):
        GPHyperPrior.dist(X, PairKernel(3, lopsided), 0.1)
    with pm.Model() as model:
        kernel = PairKernel(3, lopsided, pm.Normal("shift", 0.05, 0.01))
        GPHyperPrior("y", X, kernel, 1.0, observed=X[:, 0])
    with pytest.raises(ValueError, match="not symmetric"):
        model.compile_logp(mode="FAST_COMPILE")(model.initial_point())
    with pytest.raises(ValueError, match="not symmetric"):
        sample(model, 5, 0)
