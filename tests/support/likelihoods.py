"""Student-t noise and censoring on a few points, with answers that have an explicit function."""

from functools import cache

import numpy as np
import pymc as pm
from scipy import stats
from scipy.spatial.distance import cdist

from pymc_pseudofermion import GPHyperPrior
from tests.support.problems import simulate

#: The means and sds of the logarithms' normal priors.
PRIORS = {"ls": (-0.5, 0.5), "eta": (0.0, 0.5), "sigma": (-1.2, 0.5), "nu": (1.2, 0.6)}
LOWER, UPPER = -0.5, 1.2
#: ν, which "random" gives a prior, and whether there are bounds.
CASES = {
    "student": (3.0, False),
    "random nu": ("random", False),
    "censored": (None, True),
    "both": ("random", True),
}


def data(case, n):
    """Return X and y, whose first two values are outliers if the noise is Student-t."""
    (nu, is_censored), (X, y) = CASES[case], simulate(n, seed=3, ls=0.7)
    y[:2] += 0.0 if nu is None else np.array([3.0, -2.5])
    return X, y.clip(LOWER, UPPER) if is_censored else y


def names_of(case):
    return list(PRIORS)[: 4 if CASES[case][0] == "random" else 3]


def _priors(case):
    ls, eta, sigma, *nu = (pm.LogNormal(name, *PRIORS[name]) for name in names_of(case))
    return eta**2 * pm.gp.cov.Matern32(2, ls), sigma, nu[0] if nu else CASES[case][0]


def our_model(case, X, y, **options):
    bounds = {"lower": LOWER, "upper": UPPER} if CASES[case][1] else {}
    with pm.Model() as model:
        kernel, sigma, nu = _priors(case)
        GPHyperPrior("y", X, kernel, sigma, nu=nu, observed=y, **bounds, **options)
    return model


def latent_model(case, X, y):
    """The same model from PyMC's own parts."""
    with pm.Model() as model:
        kernel, sigma, nu = _priors(case)
        f = pm.gp.Latent(cov_func=kernel).prior("f", X, jitter=1e-9)
        noisy = pm.Normal.dist(f, sigma) if nu is None else pm.StudentT.dist(nu, f, sigma=sigma)
        pm.Censored("y", noisy, *((LOWER, UPPER) if CASES[case][1] else (None, None)), observed=y)
    return model


def likelihood(case, value, f, sigma, nu):
    """Return that of one observed value, given the function."""
    noise = stats.norm(f, sigma) if CASES[case][0] is None else stats.t(nu, f, sigma)
    tails = {LOWER: noise.cdf, UPPER: noise.sf} if CASES[case][1] else {}
    return tails.get(value, noise.pdf)(value)


@cache
def by_importance(case, n, count=300_000):
    """Return the logarithms' means and sds with their errors, by importance sampling.

    The hyperparameters come from their priors. The function is drawn point by point, each time as
    one of a few candidates from its prior, which is chosen by its likelihood.
    """
    (X, y), rng, names = data(case, n), np.random.default_rng(0), names_of(case)
    X, y = X[::-1], y[::-1]
    logs = rng.normal(*np.transpose([PRIORS[name] for name in names]), (count, len(names)))
    ls, eta, sigma, *nu = np.exp(logs.T)[..., None]
    r = 3**0.5 * cdist(X, X) / ls[..., None]
    roots = np.linalg.cholesky(eta[..., None] ** 2 * (1 + r) * np.exp(-r))
    normals, total = np.zeros((count, n)), np.zeros(count)
    for i in range(n):
        tries = rng.standard_normal((count, 12))
        f = (roots[:, i] * normals).sum(axis=1, keepdims=True) + roots[:, i, [i]] * tries
        sums = likelihood(case, y[i], f, sigma, nu[0] if nu else CASES[case][0]).cumsum(axis=1)
        chosen = (sums < rng.random((count, 1)) * sums[:, -1:]).sum(axis=1)
        normals[:, i], total = tries[np.arange(count), chosen], total + np.log(sums[:, -1] + 1e-300)
    weights = np.exp(total - total.max())
    weights /= weights.sum()
    means = weights @ logs
    squares = (logs - means) ** 2
    sds = np.sqrt(weights @ squares)
    errors = (
        np.sqrt(weights**2 @ squares),
        np.sqrt(weights**2 @ (squares - sds**2) ** 2) / (2 * sds),
    )
    return dict(zip(names, zip(means, sds, *errors, strict=True), strict=True))
