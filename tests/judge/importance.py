"""Adaptive importance sampling, for posteriors with too many dimensions for a grid.

No check can see a narrow, isolated mode that no draw came near, and one with 0.5% of the mass has
been missed in a phase's posterior. So periods and means go to quadrature.
"""

import numpy as np
from scipy import optimize, special

from tests.judge.dense import Likelihood
from tests.judge.marginals import LEAST_WORTH, LEVELS, Marginal, require

DEGREES = 6
#: The prior's share of each proposal. It bounds the weights, so that their variance is finite.
DEFENCE = 0.08


def marginals(case, rng):
    """Adapt twice from the prior, merge, and weigh fresh draws until they are precise enough."""
    target = _Target(case, rng)
    parts = _adapt(target) + _adapt(target)
    for count in (8_000, 16_000, 30_000, 60_000):
        free, log_weights = target.weigh(parts, count)
        weights = special.softmax(log_weights)
        result = {
            name: _marginal(prior.value(column), weights)
            for (name, prior), column in zip(case.priors.items(), free.T, strict=True)
        }
        worth = min(marginal.worth for marginal in result.values())
        precise = worth > LEAST_WORTH * (1 if count == 60_000 else 2) and weights.max() < 3e-3
        if precise:
            break
        # Heavy draws show where the proposal is thin.
        parts = target.fit(free, _flatten(log_weights, count / 10), 30)
    require(precise, f"worth {worth:.0f} draws, of which one weighs {weights.max():.2%}")
    return result


def _adapt(target):
    parts = []
    for count in (4_000, *[1_500] * 7):
        free, log_weights = target.weigh(parts, count)
        parts = target.fit(free, _flatten(log_weights, 300), 8)
    return parts


def _marginal(values, weights):
    quantiles = np.quantile(values, LEVELS, weights=weights, method="inverted_cdf")
    variances = weights**2 @ ((values[:, None] < quantiles) - LEVELS) ** 2
    # The weights that were drawn tend to understate their own variance.
    return Marginal(quantiles, 1.2 * np.sqrt(variances))


def _flatten(log_weights, size):
    """Return the weights to the highest power, up to 1, that leaves this effective size."""
    log_weights = np.maximum(log_weights - log_weights.max(), -1e12)

    def surplus(log_power):
        return 1 / (special.softmax(np.exp(log_power) * log_weights) ** 2).sum() - size

    log_power = 0 if surplus(0) > 0 else optimize.brentq(surplus, -40, 0, xtol=0.01)
    return special.softmax(np.exp(log_power) * log_weights)


class _Target:
    """A proposal is a list of parts: the share, centre and Cholesky factor of a Student t."""

    def __init__(self, case, rng):
        self.priors, self.rng = case.priors, rng
        (site,) = case.sites
        self.likelihood = Likelihood(site, rng)
        swaps, names = case.swaps | {b: a for a, b in case.swaps.items()}, list(case.priors)
        self.mirror = [names.index(swaps.get(name, name)) for name in names] if swaps else None

    def weigh(self, parts, count):
        rng, priors = self.rng, list(self.priors.values())
        shares = np.array([part[0] for part in parts])
        shares = np.r_[DEFENCE, (1 - DEFENCE) * shares / shares.sum()] if parts else np.ones(1)
        counts = rng.multinomial(count, shares)
        blocks = [np.column_stack([p.at_score(rng.standard_normal(counts[0])) for p in priors])]
        for (_, centre, factor), size in zip(parts, counts[1:], strict=True):
            stretch = np.sqrt(DEGREES / rng.chisquare(DEGREES, (size, 1)))
            blocks.append(centre + stretch * rng.standard_normal((size, len(priors))) @ factor.T)
        free = np.vstack(blocks)
        with np.errstate(all="ignore"):
            log_prior = sum(p.log_density(x) for p, x in zip(priors, free.T, strict=True))
            values = np.column_stack([p.value(x) for p, x in zip(priors, free.T, strict=True)])
            points = [dict(zip(self.priors, row, strict=True)) for row in values.tolist()]
            batches = [self.likelihood(points[i : i + 500]) for i in range(0, count, 500)]
        densities = np.array([log_prior, *(_log_student(free, *part[1:]) for part in parts)])
        log_proposal = special.logsumexp(densities, b=shares[:, None], axis=0)
        log_weights = np.concatenate(batches) + log_prior - log_proposal
        return free, np.where(np.isnan(log_weights), -np.inf, log_weights)

    def fit(self, free, weights, size):
        """Fit a mixture by EM, and add its mirror image if parameters may trade places."""
        kept = weights > 1e-3 / len(weights)
        free, weights = free[kept], weights[kept] / weights[kept].sum()
        spread = np.cov(free.T, aweights=weights)
        centres = free[self.rng.choice(len(free), size, replace=False, p=weights)]
        parts = [(1 / size, centre, np.linalg.cholesky(spread)) for centre in centres]
        for _ in range(12):
            logs = np.array([np.log(part[0]) + _log_student(free, *part[1:]) for part in parts])
            memberships = special.softmax(logs, axis=0) * weights
            parts = [_part(free, own, spread) for own in memberships if own.sum() > 1e-5]
        # Small parts get more than their share, since the tails are judged too.
        parts = [(share**0.7, centre, factor) for share, centre, factor in parts]
        if self.mirror:
            roots = [(s, c[self.mirror], f[self.mirror]) for s, c, f in parts]
            parts += [(s, c, np.linalg.cholesky(root @ root.T)) for s, c, root in roots]
        return parts


def _part(free, weights, spread):
    share = weights.sum()
    weights = weights / share
    centre = weights @ free
    covariance = (free - centre).T * weights @ (free - centre)
    # A part that rests on few draws must not collapse onto them.
    covariance += (weights @ weights) * (np.diag(covariance.diagonal()) + 0.3 * spread)
    return share, centre, np.linalg.cholesky(covariance)


def _log_student(free, centre, factor):
    white, half = (free - centre) @ np.linalg.inv(factor).T, (DEGREES + len(centre)) / 2
    constant = special.gammaln(half) - special.gammaln(DEGREES / 2)
    constant -= len(centre) / 2 * np.log(DEGREES * np.pi) + np.log(factor.diagonal()).sum()
    return constant - half * np.log1p(np.einsum("ij,ij->i", white, white) / DEGREES)
