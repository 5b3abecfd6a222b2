"""Whole models, against the same ones with pm.gp.Marginal."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov, mean

from pymc_pseudofermion import ChebyshevScale, GPHyperPrior, PairKernel, Vecchia
from pymc_pseudofermion.linalg.solvers import Accuracy
from pymc_pseudofermion.model_target import ModelTarget
from pymc_pseudofermion.sampler.correction import evaluate_remainder

from .problems import assert_matches, monte_carlo_errors, sample, simulate
from .test_forces import PRECONDITIONERS, prepare


def ours(name, X, y, kernel, sigma, mean_func=None, **options):
    GPHyperPrior(name, X, kernel, sigma, mean_func=mean_func, jitter=1e-6, observed=y, **options)


def marginal(name, X, y, kernel, sigma, mean_func=None):
    gp = pm.gp.Marginal(cov_func=kernel, mean_func=mean_func or mean.Zero())
    gp.marginal_likelihood(name, X, y, sigma=sigma)


def two_outputs(observe):
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [30, 20])
    x = rng.uniform(-1, 1, 50)
    y = np.sin(4 * x) * (1 - 0.4 * labels) + labels * x + 0.2 * rng.standard_normal(50)
    factor, kappa = (
        pm.LogNormal("W", -0.3, 0.4, shape=(2, 1)),
        pm.LogNormal("kappa", -2, 0.5, shape=2),
    )
    kernel = cov.Matern52(2, pm.LogNormal("ls", -0.5, 0.4), active_dims=[0])
    kernel *= cov.Coregion(2, factor, kappa, active_dims=[1])
    observe(
        "y",
        np.column_stack([x, labels]),
        y,
        kernel,
        pm.LogNormal("sigma", -1.5, 0.5, shape=2)[labels],
    )


def three_sites(observe):
    """The length scales are not centred and the amplitudes are. Other terms share parameters."""
    centre, spread = pm.Normal("centre", -1, 0.5), pm.LogNormal("spread", -1, 0.3)
    ls = pt.exp(centre + spread * pm.Normal("offsets", shape=3))
    eta = pm.LogNormal("eta", pm.Normal("typical", 0, 0.3), 0.4, shape=3)
    sigma = pm.LogNormal("sigma", -1, 0.5)
    for site, n in enumerate([15, 25, 40]):
        observe(
            f"site{site}", *simulate(n, site), eta[site] ** 2 * cov.Matern32(2, ls[site]), sigma
        )
    pm.Normal("blanks", 0, sigma, observed=[0.3, -0.4, 0.1])
    pm.Potential("penalty", -(centre**2))


def varying_noise(observe):
    X, f = simulate(50, sigma=0.01)
    y = 1 + f + np.exp(X[:, 0] - 1.3) * np.random.default_rng(1).standard_normal(50)
    noise = pt.exp(pm.Normal("level", -1, 0.4) + pm.Normal("slope", 0.5, 0.4) * X[:, 0])
    trend = mean.Constant(pm.Normal("intercept")) + mean.Linear(pm.Normal("beta", 0, 0.3, shape=2))
    kernel = pm.LogNormal("eta", 0, 0.5) ** 2 * cov.Matern32(2, pm.LogNormal("ls", -1, 0.5))
    observe("y", X, y, kernel, noise, trend)


def correlated_noise(observe):
    noise = pm.HalfNormal("drift") * cov.Matern12(2, 0.25) + cov.WhiteNoise(pm.HalfNormal("sigma"))
    trend = mean.Constant(pm.Normal("scale", 1)) * mean.Linear(np.ones(2), 0.5)
    observe("y", *simulate(20), cov.ExpQuad(2, pm.HalfNormal("ls")), noise, trend)


def every_kernel(observe, **options):
    """One of each class, apart from the profiles that other tests run on every backend."""
    p = pt.exp(pm.Normal("p", 0, 0.3, shape=12))
    X, y = simulate(40)
    X = np.column_stack([X, np.arange(40) % 2])
    first = {"input_dim": 2, "active_dims": [0]}
    rough = cov.WrappedPeriodic(cov.Exponential(ls=p[0], **first), 3 * p[1]) ** (p[2] / 2)
    waves = cov.Cosine(ls=p[3], **first) * cov.Gibbs(
        lengthscale_func=lambda x: p[4] + x**2, **first
    )
    trend = cov.WarpedInput(2, cov.Polynomial(2, 0.0, 2, p[5]), lambda x: pt.tanh(p[6] * x))
    own = PairKernel(2, lambda x, y: p[7] * pt.exp(x[0]) * pt.exp(y[0]))
    ring = ChebyshevScale(2, cov.Circular(1, 3 * p[8]), p[9:11] / 3, active_dims=[1])
    total = rough + waves + trend + own + ring + cov.WhiteNoise(0.2 * p[11])
    observe("y", X, y, cov.Kron([total, cov.Coregion(1, p[:2, None], p[2:4])]), 0.1, **options)


def build(recipe, observe, **options):
    with pm.Model() as model:
        recipe(observe, **options)
    return model


def logp_and_gradient(model):
    point = {name: value + 0.1 for name, value in model.initial_point().items()}
    outputs = [model.logp(), model.dlogp()]
    return model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)


@pytest.mark.parametrize(
    "recipe", [two_outputs, three_sites, varying_noise, correlated_noise, every_kernel]
)
def test_density_equals_marginals(recipe):
    results = (logp_and_gradient(build(recipe, observe)) for observe in (ours, marginal))
    for result, expected in zip(*results, strict=True):
        assert_allclose(result, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_every_kernel_with_every_preconditioner(backend_name):
    model = build(every_kernel, ours, backend=backend_name)
    dense = build(every_kernel, ours, backend="dense")
    for preconditioner in PRECONDITIONERS:
        position, density, surrogate = prepare(model, preconditioner)
        expected = prepare(dense, preconditioner)[1](position + 0.1)
        assert_allclose(density(position + 0.1).gradient, expected.gradient, rtol=1e-3, atol=1e-4)
    # The guided proposal's two parts give the true density, once ψ is integrated out.
    anchor, _ = evaluate_remainder(surrogate, Accuracy(), position + 0.1, [], None)
    [solver] = anchor.solvers
    b = solver.device.get(solver.whitened_product(solver.device.put(np.eye(40))))
    total = surrogate.logp(position + 0.1) - anchor.remainder - 0.5 * np.linalg.slogdet(b)[1]
    assert_allclose(total, logp_and_gradient(dense)[0], atol=1e-5)
    stats = sample(model, 20, 0, chains=1, proposal="guided").sample_stats
    assert stats["correction_acceptance"].mean() > 0.5 and not stats["failed_solves"].any()


def test_sites_share_one_formula_and_have_their_own_fields():
    model = build(three_sites, ours)
    assert len({term.formula for term in ModelTarget(model, model.value_vars).terms}) == 1
    _, density, _ = prepare(model, Vecchia())
    assert [len(action.phi) for action in density.actions] == [15, 25, 40]


def test_flat_priors_are_never_drawn_while_the_model_is_built():
    X, y = simulate(9)
    with pm.Model(coords={"column": ["a", "b"]}) as model:
        inputs = pm.Data("X", X)
        ls, slope = pm.HalfFlat("ls", dims="column"), pm.Flat("slope", dims="column")
        kernel = cov.WarpedInput(2, cov.ExpQuad(2, ls), lambda x: x * ls) + cov.Linear(2, slope)
        GPHyperPrior("y", inputs, kernel, pt.exp(inputs @ slope), observed=y)
    assert np.isfinite(logp_and_gradient(model)[0])


def entries(idata):
    """Return each entry of each variable, as draws of shape (chain, draw)."""
    return {
        f"{name}{list(index)}": draws.values[:, :, *index]
        for name, draws in idata.posterior.data_vars.items()
        for index in np.ndindex(draws.shape[2:])
    }


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [two_outputs, three_sites, varying_noise])
def test_posterior_equals_marginals_under_nuts(recipe):
    theirs = build(recipe, marginal)
    theirs = entries(sample(theirs, 1000, 400, step=pm.NUTS(model=theirs)))
    reference = {name: (x.mean(), x.std(), *monte_carlo_errors(x)) for name, x in theirs.items()}
    # A small factor leaves the correction something to do.
    idata = sample(build(recipe, ours), 1000, 300, preconditioner=Vecchia(4, 5))
    assert_matches(entries(idata), reference, np.asarray)
