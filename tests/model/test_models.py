"""Whole models, against the same ones with pm.gp.Marginal."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov, mean

from pymc_pseudofermion import ChebyshevScale, GPHyperPrior, PairKernel, Vecchia
from pymc_pseudofermion.gp.remainder import evaluate_remainder
from pymc_pseudofermion.linalg.solvers import Accuracy, Solving
from tests.support.densities import PRECONDITIONERS, prepare
from tests.support.models import build, marginal, ours, three_sites, two_outputs, varying_noise
from tests.support.problems import sample, simulate

pytestmark = pytest.mark.interpreted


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
    there, solving = surrogate.at(position + 0.1), Solving(Accuracy())
    (remainder, _), solver = evaluate_remainder(there, solving), there.systems[0].solver(solving)
    b = solver.device.get(solver.whitened_product(solver.device.put(np.eye(40))))
    total = surrogate.logp(position + 0.1) - remainder.value - 0.5 * np.linalg.slogdet(b)[1]
    assert_allclose(total, logp_and_gradient(dense)[0], atol=1e-5)
    stats = sample(model, 20, 0, chains=1, proposal="guided").sample_stats
    assert stats["correction_acceptance"].mean() > 0.5 and not stats["failed_solves"].any()


def test_sites_share_one_formula_and_have_their_own_pseudofermions():
    model = build(three_sites, ours)
    _, density, surrogate = prepare(model, Vecchia())
    assert len({plan.formula for plan in surrogate.density.plans}) == 1
    assert [len(action.phi) for action in density.actions] == [15, 25, 40]


def test_flat_priors_are_never_drawn_while_the_model_is_built():
    X, y = simulate(9)
    with pm.Model(coords={"column": ["a", "b"]}) as model:
        inputs = pm.Data("X", X)
        ls, slope = pm.HalfFlat("ls", dims="column"), pm.Flat("slope", dims="column")
        kernel = cov.WarpedInput(2, cov.ExpQuad(2, ls), lambda x: x * ls) + cov.Linear(2, slope)
        GPHyperPrior("y", inputs, kernel, pt.exp(inputs @ slope), observed=y)
    assert np.isfinite(logp_and_gradient(model)[0])
