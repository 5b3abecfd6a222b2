"""Long Gibbs chains for Student-t noise on a Matern32 in one input, with log-normal priors.

That GP is Markov, so a Kalman filter gives its exact likelihood in linear time. The state is the
function and its slope, both scaled to the variance 1.
"""

import math

import numpy as np
from numba import njit

from tests.judge.marginals import LEAST_WORTH, LEVELS, Marginal, require

NAMES = ("ls", "eta", "sigma", "nu")
CHAINS = 16
#: Directions in the logs. Four moves are made given the weights, and two given the errors.
MOVES = np.array(
    [[1, 0, 0, 0], [1, 1.3, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0.3, 1]]
)


def marginals(case, rng):
    """Run chains from scattered starts. Their disagreement gives the error."""
    (site,) = case.sites
    priors = [case.priors[name] for name in NAMES]
    assert site.terms[0].kind == "Matern32" and all(p.kind == "LogNormal" for p in priors)
    order = np.argsort(site.X[:, 0])
    steps, y = np.diff(site.X[order, 0], prepend=site.X.min()), site.y[order]
    centres, sds = np.log([p.place for p in priors]), np.array([p.scale for p in priors])
    starts = centres + np.minimum(sds, 1.5) * rng.standard_normal((CHAINS, 4))
    for length in (12_000, 40_000, 150_000):
        chains = np.array([_chain(steps, y, centres, sds, start, length, rng) for start in starts])
        kept = np.exp(chains[:, length // 5 :])
        result = {name: _marginal(kept[..., index]) for index, name in enumerate(NAMES)}
        worth = min(marginal.worth for marginal in result.values())
        if worth > 1.5 * LEAST_WORTH:
            break
    require(worth > LEAST_WORTH, f"the chains disagree, and are worth only {worth:.0f} draws")
    return result


def _marginal(chains):
    quantiles = np.quantile(chains, LEVELS)
    shares = (chains[..., None] < quantiles).mean(axis=1)
    # The factor allows for the error of an sd from so few chains.
    return Marginal(quantiles, 1.25 * shares.std(axis=0, ddof=1) / np.sqrt(CHAINS))


@njit(cache=True)
def _transition(step, ls):
    t = min(math.sqrt(3) * step / ls, 100)
    decay = math.exp(-t)
    return decay * (1 + t), decay * t, decay * (1 - t)  # the matrix [[a, b], [-b, d]]


@njit(cache=True, error_model="numpy")
def kalman(steps, y, noise, ls, eta, record):
    """Return the log likelihood with the noise variances `noise`, and record the gains."""
    m0 = m1 = p01 = total = 0.0
    p00 = p11 = 1.0
    for i in range(len(y)):
        a, b, d = _transition(steps[i], ls)
        m0, m1 = a * m0 + b * m1, d * m1 - b * m0
        p00, p01, p11 = (
            1 + a * a * (p00 - 1) + 2 * a * b * p01 + b * b * (p11 - 1),
            -a * b * (p00 - 1) + (a * d - b * b) * p01 + b * d * (p11 - 1),
            1 + b * b * (p00 - 1) - 2 * b * d * p01 + d * d * (p11 - 1),
        )
        variance, surprise = p00 + noise[i] / eta**2, y[i] / eta - m0
        k0, k1 = p00 / variance, p01 / variance
        total -= 0.5 * (math.log(variance) + surprise**2 / variance)
        record[i, 0], record[i, 1], record[i, 2] = k0, k1, surprise / variance
        m0, m1 = m0 + k0 * surprise, m1 + k1 * surprise
        p00, p01, p11 = p00 - k0 * p00, p01 - k0 * p01, p11 - k1 * p01
    return total - len(y) * math.log(eta)


@njit(cache=True, error_model="numpy")
def draw_errors(steps, y, noise, ls, eta, rng):
    """Draw y minus the function, by correcting a draw from the prior."""
    errors, misfit = np.sqrt(noise) * rng.standard_normal(len(y)), y.copy()
    f, slope = rng.standard_normal(), rng.standard_normal()
    for i in range(len(y)):
        a, b, d = _transition(steps[i], ls)
        l00 = math.sqrt(max(1 - a * a - b * b, 0))
        l10 = b * (a - d) / l00 if l00 > 1e-7 else 0.0
        l11 = math.sqrt(max(1 - b * b - d * d - l10**2, 0))
        z0, z1 = rng.standard_normal(), rng.standard_normal()
        f, slope = a * f + b * slope + l00 * z0, d * slope - b * f + l10 * z0 + l11 * z1
        misfit[i] -= eta * f + errors[i]
    record, r0, r1 = np.empty((len(y), 3)), 0.0, 0.0
    kalman(steps, misfit, noise, ls, eta, record)
    for i in range(len(y) - 1, -1, -1):
        solved = record[i, 2] - record[i, 0] * r0 - record[i, 1] * r1
        errors[i] += noise[i] * solved / eta
        a, b, d = _transition(steps[i], ls)
        r0, r1 = a * (r0 + solved) - b * r1, b * (r0 + solved) + d * r1
    return errors


@njit(cache=True, error_model="numpy")
def _log_student(errors, log_sigma, log_nu):
    nu = math.exp(min(log_nu, 18))  # beyond this the density is Gaussian, and lgamma cancels
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu) - log_sigma
    tails = np.log1p(errors**2 * (math.exp(-2 * log_sigma) / nu)).sum()
    return len(errors) * constant - (nu + 1) / 2 * tails


@njit(cache=True, error_model="numpy")
def _log_joint(steps, y, centres, sds, logs, log_noise, record):
    """Return the density of the parameters' logs and of the noise variances' logs."""
    half, log_weights = math.exp(logs[3]) / 2, 2 * logs[2] - log_noise
    total = len(y) * (half * math.log(half) - math.lgamma(half))
    total += half * (log_weights - np.exp(log_weights)).sum()
    total += kalman(steps, y, np.exp(log_noise), math.exp(logs[0]), math.exp(logs[1]), record)
    return total - 0.5 * (((logs - centres) / sds) ** 2).sum()


@njit(cache=True, error_model="numpy")
def _stretch(steps, y, centres, sds, logs, spreads, record, rng):
    """Stretch the logs of sigma and of all noise sds below a pivot, and change nu to match.

    Where nu is small, some points are interpolated, and the other moves creep along that funnel.
    """
    pivot, log_factor = rng.uniform(-11, -3), 0.3 * rng.standard_normal()
    old = np.append(2 * logs[2] + np.log(spreads), 2 * logs[2])
    new = np.where(old < pivot, pivot + math.exp(log_factor) * (old - pivot), old)
    moved = logs.copy()
    moved[2], moved[3] = new[-1] / 2, logs[3] - rng.uniform(0.3, 1) * log_factor
    if max(logs[3], moved[3]) > 3:
        return logs, spreads
    gain = _log_joint(steps, y, centres, sds, moved, new[:-1], record)
    gain -= _log_joint(steps, y, centres, sds, logs, old[:-1], record)
    if math.isfinite(gain) and math.log(rng.random()) < gain + (old < pivot).sum() * log_factor:
        return moved, np.exp(new[:-1] - new[-1])
    return logs, spreads


@njit(cache=True, error_model="numpy")
def _chain(steps, y, centres, sds, start, length, rng):
    logs, spreads, record = start.copy(), np.ones(len(y)), np.empty((len(y), 3))
    chain = np.empty((length, 4))
    for iteration in range(length):
        ls, eta, sigma, _ = np.exp(logs)
        current = kalman(steps, y, sigma**2 * spreads, ls, eta, record)
        for move in range(6):
            if move == 4:
                ls, eta, sigma, _ = np.exp(logs)
                errors = draw_errors(steps, y, sigma**2 * spreads, ls, eta, rng)
                current = _log_student(errors, logs[2], logs[3])
            reach = 2 * sds.max() if rng.random() < 0.2 else math.exp(rng.uniform(-2, 0.5))
            new = logs + reach * rng.standard_normal() * MOVES[move]
            if move < 4:
                ls, eta, sigma, _ = np.exp(new)
                proposed = kalman(steps, y, sigma**2 * spreads, ls, eta, record)
            else:
                proposed = _log_student(errors, new[2], new[3])
            prior_gain = 0.5 * (((logs - centres) ** 2 - (new - centres) ** 2) / sds**2).sum()
            if math.isfinite(proposed) and math.log(rng.random()) < proposed - current + prior_gain:
                logs, current = new, proposed
        sigma, nu = math.exp(logs[2]), math.exp(min(logs[3], 18))
        for i in range(len(y)):
            spreads[i] = (nu + (errors[i] / sigma) ** 2) / rng.chisquare(nu + 1)
        logs, spreads = _stretch(steps, y, centres, sds, logs, spreads, record, rng)
        chain[iteration] = logs
    return chain
