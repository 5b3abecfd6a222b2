"""PyMC's kernels, in any nesting. A recipe makes a kernel from a source `p` of parameters."""

from functools import partial

import pytensor.tensor as pt
from hypothesis import strategies as st
from pymc.gp import cov

from pymc_pseudofermion import ChebyshevScale
from tests.support.kernel_checks import X

ON_ANY_COLUMNS = {
    "ExpQuad": lambda p, dims: cov.ExpQuad(3, p(len(dims)), active_dims=dims),
    "RatQuad": lambda p, dims: cov.RatQuad(3, p(), p(), active_dims=dims),
    "Matern12": lambda p, dims: cov.Matern12(3, ls_inv=p(), active_dims=dims),
    "Matern32": lambda p, dims: cov.Matern32(3, p(len(dims)), active_dims=dims),
    "Matern52": lambda p, dims: cov.Matern52(3, p(1), active_dims=dims),
    "Exponential": lambda p, dims: cov.Exponential(3, p(), active_dims=dims),
    "Cosine": lambda p, dims: cov.Cosine(3, 3 * p(), active_dims=dims),
    "Periodic": lambda p, dims: cov.Periodic(3, p(len(dims)), p(len(dims)), active_dims=dims),
    "WrappedPeriodic": lambda p, dims: cov.WrappedPeriodic(
        cov.Matern52(3, p(), active_dims=dims), p()
    ),
    "Linear": lambda p, dims: cov.Linear(3, p(len(dims)) - 1, active_dims=dims),
    "Polynomial": lambda p, dims: cov.Polynomial(3, p() - 1, 3, p() - 1, active_dims=dims),
    "fractional": lambda p, dims: cov.Polynomial(3, p() - 1, p(), 4 + p(), active_dims=dims),
    "Circular": lambda p, dims: cov.Circular(3, p(), 4 + p(), active_dims=dims[:1]),
    "Gibbs": lambda p, dims: cov.Gibbs(3, lambda x, a: a + x**2, p(), active_dims=dims[:1]),
    "Coregion": lambda p, dims: cov.Coregion(3, p(3, 2) - 1, p(3), active_dims=[2]),
    "Coregion with B": lambda p, dims: cov.Coregion(3, B=singular(p(3)), active_dims=[2]),
}
# Each keeps the third column, which holds labels.
WRAPPERS = {
    "scalar": lambda p, k: p() * k + p(),
    "Constant": lambda p, k: k * cov.Constant(p()) + 0.5,
    "WhiteNoise": lambda p, k: k + cov.WhiteNoise(p(len(X))),
    "times WhiteNoise": lambda p, k: k * cov.WhiteNoise(p()),
    "square": lambda p, k: k**2,
    "power": lambda p, k: k ** p(),
    "WarpedInput": lambda p, k: cov.WarpedInput(3, k, bend, args=(p(), p())),
    "ScaledCov": lambda p, k: cov.ScaledCov(3, k, lambda x, a: a + x[:, :1], p()),
    "ChebyshevScale": lambda p, k: ChebyshevScale(3, k, (p(2, 3, 1) - 1) / 2),
}


def singular(vector):
    return pt.outer(vector, vector)


def bend(x, a, b):
    return pt.stack([pt.tanh(a * x[:, 0]), b * x[:, 1] + x[:, 0], x[:, 2]], axis=1)


def wrap(name, inner):
    return lambda p: WRAPPERS[name](p, inner(p))


DIMS = st.lists(st.integers(0, 2), min_size=1, max_size=3, unique=True)
LEAVES = st.builds(
    lambda name, dims: partial(ON_ANY_COLUMNS[name], dims=dims),
    st.sampled_from(list(ON_ANY_COLUMNS)),
    DIMS,
)
TREES = st.recursive(
    LEAVES,
    lambda trees: st.one_of(
        st.builds(wrap, st.sampled_from(list(WRAPPERS)), trees),
        st.builds(lambda a, b: lambda p: a(p) + b(p), trees, trees),
        st.builds(lambda a, b: lambda p: a(p) * b(p), trees, trees),
    ),
    max_leaves=3,
)
