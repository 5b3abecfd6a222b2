"""Posteriors that are hard to find, each with its density on a grid from dense NumPy."""

import numpy as np
import pymc as pm
from pymc.gp import cov
from scipy.special import ive, logsumexp, softmax
from scipy.stats import halfcauchy, halfnorm, norm

from pymc_pseudofermion import GPHyperPrior
from tests.support.problems import matern32
from tests.support.statistics import grid_moments


class Grid:
    """The posterior of the logs of a kernel's one parameter, its amplitude and the noise."""

    def __init__(self, name, correlation, y, axes, priors):
        self.names, self.axes = (name, "eta", "sigma"), [np.linspace(*axis) for axis in axes]
        self.logs = np.meshgrid(*self.axes, indexing="ij")
        self.logp = sum(prior(x) for prior, x in zip(priors, self.logs, strict=True))
        eta2, sigma2 = (np.exp(2 * x[0, ..., None]) for x in self.logs[1:])
        for index, value in enumerate(np.exp(self.axes[0])):
            values, vectors = np.linalg.eigh(correlation(value))
            variances = eta2 * np.maximum(values, 0) + sigma2
            self.logp[index] -= 0.5 * ((y @ vectors) ** 2 / variances + np.log(variances)).sum(-1)

    @property
    def moments(self):
        return dict(zip(self.names, grid_moments(self.logp, self.axes), strict=True))

    def mass(self, region):
        """Return the mass where `region`, a function of the three logs, holds."""
        weights = np.exp(self.logp - self.logp.max())
        return weights[region(*self.logs)].sum() / weights.sum()

    def below_quantile(self, axis, level):
        """Return the region below a quantile of one log, with its edge halfway between nodes."""
        weights, nodes = np.exp(self.logp - self.logp.max()), self.axes[axis]
        shares = np.moveaxis(weights, axis, 0).sum(axis=(1, 2)).cumsum() / weights.sum()
        edge = nodes[np.abs(shares - level).argmin()] + (nodes[1] - nodes[0]) / 2
        return lambda *logs: logs[axis] < edge


def of_log(distribution):
    return lambda x: distribution.logpdf(np.exp(x)) + x


def _exp_quad(x):
    return lambda ls: np.exp(-0.5 * ((x[:, None] - x) / ls) ** 2)


def ripples(height=0.4):
    """A fast wave on a slow one. A long length scale takes the fast one for noise."""
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, 100)
    y = np.sin(x) + height * np.sin(12 * x) + 0.1 * rng.standard_normal(100)
    with pm.Model() as model:
        kernel = cov.ExpQuad(1, pm.LogNormal("ls", 0, 1)) * pm.HalfNormal("eta", 2) ** 2
        GPHyperPrior("y", x, kernel, pm.HalfNormal("sigma", 1), observed=y)
    priors = norm.logpdf, of_log(halfnorm(scale=2)), of_log(halfnorm)
    return model, Grid(
        "ls", _exp_quad(x), y, [(-2.4, 1.6, 161), (-1.5, 2.3, 41), (-3, -0.7, 61)], priors
    )


def period():
    """Twice the period fits nearly as well, and has a wider basin."""
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 30, 100)
    y = np.sin(2 * np.pi * x / 1.3) + 0.3 * rng.standard_normal(100)
    with pm.Model() as model:
        kernel = (
            cov.Periodic(1, pm.LogNormal("period", 0, 0.5), ls=1) * pm.HalfNormal("eta", 2) ** 2
        )
        GPHyperPrior("y", x, kernel, pm.HalfNormal("sigma", 1), observed=y)

    def correlation(length):
        return np.exp(-0.5 * np.sin(np.pi * (x[:, None] - x) / length) ** 2)

    priors = norm(scale=0.5).logpdf, of_log(halfnorm(scale=2)), of_log(halfnorm)
    return model, Grid(
        "period", correlation, y, [(0.25, 0.275, 61), (-1.5, 2.3, 41), (-1.7, -0.7, 41)], priors
    )


def pure_noise(seed=0):
    """Either the noise explains y, or a GP with a very short length scale does."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 10, 40), rng.standard_normal(40)
    with pm.Model() as model:
        kernel = cov.ExpQuad(1, pm.HalfCauchy("ls", 0.3)) * pm.HalfCauchy("eta", 1) ** 2
        GPHyperPrior("y", x, kernel, pm.HalfCauchy("sigma", 1), observed=y)
    priors = of_log(halfcauchy(scale=0.3)), of_log(halfcauchy), of_log(halfcauchy)
    return model, Grid(
        "ls", _exp_quad(x), y, [(-14, 11, 101), (-12, 4, 161), (-12, 1, 261)], priors
    )


def in_units(offset, size, mean_sd):
    """The same curve at any height and of any size."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 100)
    curve = np.sin(6 * x) + 0.2 * rng.standard_normal(100)
    with pm.Model() as model:
        kernel = cov.Matern32(1, pm.LogNormal("ls", -1, 1)) * pm.HalfNormal("eta", 2 * size) ** 2
        noise, mean = pm.HalfNormal("sigma", size), pm.Normal("mean", 0, mean_sd)
        GPHyperPrior("y", x, kernel, noise, mean_func=mean, observed=offset + size * curve)
    # A constant of a hundred times the curve's size is as good as a flat one.
    axes = np.linspace(-2.6, 2, 41), np.linspace(-1.6, 2.2, 31), np.linspace(-2, -1.2, 21)
    logp = np.zeros(tuple(map(len, axes)))
    for index in np.ndindex(logp.shape[:2]):
        ls, eta = (axis[i] for axis, i in zip(axes, index, strict=False))
        values, vectors = np.linalg.eigh(matern32(x[:, None], np.exp(ls), np.exp(eta)) + 1e4)
        variances = values + np.exp(2 * axes[2][:, None])
        logp[index] = -0.5 * ((curve @ vectors) ** 2 / variances + np.log(variances)).sum(-1)
        logp[index] += (
            norm.logpdf(ls + 1) + of_log(halfnorm(scale=2))(eta) + of_log(halfnorm)(axes[2])
        )
    return model, {"ls": grid_moments(logp, axes)[0]}


def aliases():
    """Nightly observations of a cycle. Its short aliases are narrow, and have 1% of the mass."""
    rng = np.random.default_rng(3)
    x = np.sort(rng.choice(90, 60, replace=False)) + rng.normal(0, 0.025, 60)
    y = np.sin(2 * np.pi * x / 2.7) + rng.normal(0, 0.6, 60)
    with pm.Model() as model:
        cycle = cov.ExpQuad(1, 15.0) * cov.Cosine(1, pm.LogNormal("period", np.log(2), 0.7))
        kernel = cycle * pm.HalfNormal("eta", 2) ** 2
        GPHyperPrior("y", x, kernel, pm.HalfNormal("sigma", 1), observed=y)

    def correlation(length):
        return _exp_quad(x)(15) * np.cos(2 * np.pi * (x[:, None] - x) / length)

    priors = norm(np.log(2), 0.7).logpdf, of_log(halfnorm(scale=2)), of_log(halfnorm)
    axes = (-1.2, 1.5, 1001), (-2.5, 1.8, 36), (-1.3, 0.5, 31)
    return model, Grid("period", correlation, y, axes, priors)


#: The length scale that parts the two modes of `faint_overtone`.
FINE = 0.3


def faint_overtone(seed):
    """Return a model of 4,000 points on a cycle, and the mass of its length scales below `FINE`.

    The periodic kernel's Fourier series, whose weights are Bessel functions, gives that exactly.
    """
    rng = np.random.default_rng(seed)
    t, height = np.sort(rng.uniform(0, 40, 4000)), rng.uniform(0.045, 0.08) * np.sqrt(2)
    y = np.sin(2 * np.pi * t) + height * np.sin(2 * np.pi * rng.integers(9, 20) * t)
    y += 0.3 * rng.standard_normal(len(t))
    with pm.Model() as model:
        eta, ls = pm.HalfNormal("eta", 2), pm.LogNormal("ls", -1, 1)
        kernel = eta**2 * pm.gp.cov.Periodic(1, 1.0, ls)
        GPHyperPrior("y", t[:, None], kernel, pm.HalfNormal("sigma", 1), observed=y)
    orders = np.arange(120)
    waves = np.hstack([f(2 * np.pi * np.outer(t, orders)) for f in (np.cos, np.sin)])
    gram, projections = waves.T @ waves, waves.T @ y
    etas, sigmas = np.meshgrid(np.geomspace(0.3, 10, 40), np.geomspace(0.27, 0.34, 30))
    ratios, lengths, logps = (etas / sigmas)[..., None] ** 2, np.geomspace(0.04, 12, 90), []
    for length in lengths:
        roots = np.sqrt(np.tile(ive(orders, 0.25 / length**2) * np.where(orders, 2, 1), 2))
        values, vectors = np.linalg.eigh(roots[:, None] * gram * roots)
        explained = ((roots * projections) @ vectors) ** 2 * ratios / (1 + ratios * values)
        twice = (
            np.log1p(ratios * values).sum(axis=-1) + (y @ y - explained.sum(axis=-1)) / sigmas**2
        )
        twice += etas**2 / 4 + sigmas**2 + (np.log(length) + 1) ** 2
        logps.append(logsumexp(np.log(etas) - (len(y) - 1) * np.log(sigmas) - twice / 2))
    return model, min(1.0, softmax(logps)[lengths < FINE].sum())
