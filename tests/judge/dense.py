"""The kernels and the likelihoods, in NumPy and SciPy alone."""

import numpy as np
from scipy import linalg, special

#: Paths of the estimate of the censored values' probability.
PATHS = 24


def correlation(term, gaps, values):
    """Return a term's matrix at amplitude 1. `gaps` holds the distances along each input."""
    if len(gaps) == 1:
        r = gaps[0] / values[term.lengths[0]]
    else:
        r = np.sqrt(sum((gap / values[n]) ** 2 for gap, n in zip(gaps, term.lengths, strict=True)))
    match term.kind:
        case "ExpQuad":
            return _decay(0.5 * r**2)
        case "Matern12":
            return _decay(r)
        case "Matern32":
            return (1 + 3**0.5 * r) * _decay(3**0.5 * r)
        case "Matern52":
            return (1 + 5**0.5 * r + 5 / 3 * r**2) * _decay(5**0.5 * r)
        case "Matern":
            return _matern(r, values[term.shape])
        case "Cosine":
            return np.cos(2 * np.pi * r)
        case "Periodic":
            return np.exp(-0.5 * (np.sin(np.pi * r) / term.shape) ** 2)


def _decay(exponent):
    # Subnormal numbers slow LAPACK down.
    return np.exp(-np.minimum(exponent, 100))


def _matern(r, nu):
    below = np.tri(len(r), k=-1, dtype=bool)
    s = np.sqrt(2 * nu) * r[below]
    half = np.zeros_like(r)
    half[below] = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    return half + half.T + np.eye(len(r))


def gaps_of(X):
    return np.abs(X.T[:, :, None] - X.T[:, None, :])


def residual(site, values):
    return site.y - site.mean(np, site.X[:, 0], values["b"]) if site.mean else site.y


class Likelihood:
    """A site's log likelihood by Cholesky. With censoring, the log of an unbiased estimate."""

    def __init__(self, site, rng):
        censored = np.zeros(len(site.y), bool) if site.lower is None else site.y <= site.lower
        self.order = np.r_[np.flatnonzero(~censored), rng.permutation(np.flatnonzero(censored))]
        self.site, self.rng, self.seen = site, rng, int((~censored).sum())
        self.gaps = gaps_of(site.X[self.order])

    def __call__(self, points):
        """Return a value for each of `points`, which are dicts of parameters."""
        seen, hidden = self.seen, len(self.order) - self.seen
        result = np.full(len(points), -np.inf)
        factors = np.tile(np.eye(hidden), (len(points), 1, 1))
        room = np.zeros((len(points), hidden))
        for index, values in enumerate(points):
            factor, failed = linalg.lapack.dpotrf(self._covariance(values).T, 1, overwrite_a=1)
            if failed:
                continue
            y = residual(self.site, values)[self.order]
            white = linalg.blas.dtrsv(factor, y, lower=1)[:seen]
            result[index] = -0.5 * white @ white - np.log(factor.diagonal()[:seen]).sum()
            if hidden:
                factors[index] = factor[seen:, seen:]
                room[index] = y[seen:] - factor[seen:, :seen] @ white
        return result + self._log_chance_below(factors, room) if hidden else result

    def _covariance(self, values):
        matrix = sum(
            values[term.amplitude] ** 2 * correlation(term, self.gaps, values)
            for term in self.site.terms
        )
        matrix.flat[:: len(matrix) + 1] += values[self.site.sigma] ** 2
        return matrix

    def _log_chance_below(self, factors, room):
        """Draw each value below its bound given the earlier ones, as in the GHK simulator."""
        white = np.zeros((*room.shape, PATHS))
        log_weights = np.zeros((len(room), PATHS))
        for row in range(room.shape[1]):
            centre = (factors[:, row, None, :row] @ white[:, :row])[:, 0]
            log_chance = special.log_ndtr((room[:, row, None] - centre) / factors[:, row, [row]])
            log_weights += log_chance
            log_uniform = -self.rng.standard_exponential(log_chance.shape)
            white[:, row] = special.ndtri_exp(log_chance + log_uniform)
        return special.logsumexp(log_weights, axis=1) - np.log(PATHS)
