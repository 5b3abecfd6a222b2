"""Does the default sampler return the posterior where warm-up is easily fooled?

    python benchmarks/hard_posteriors.py --cases 0:100 --cache DIR --out FILE

Case i is seeded by i. Its reference uses none of the package's code: it is importance sampling,
adapted twice independently, and raises unless both runs are precise and agree.
"""

import argparse
import hashlib
import json
import math
import time
from collections import namedtuple
from pathlib import Path

import numba
import numpy as np
from scipy import special, stats

LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
# A term is (kernel's name, amplitude, length scales, *its other arguments).
GP = namedtuple("GP", "X y terms sigma mean nu lower", defaults=(0.0, None, None))
FROM_STANDARD_NORMAL = {  # the reference works in coordinates in which the prior is N(0, I)
    "Normal": lambda z, mu, sd: mu + sd * z,
    "LogNormal": lambda z, mu, sd: np.exp(mu + sd * z),
    "Uniform": lambda z, low, high: low + (high - low) * special.ndtr(z),
    "HalfNormal": lambda z, sd: -sd * special.ndtri(special.ndtr(-z) / 2),
    "HalfCauchy": lambda z, scale: scale / np.tan(np.pi / 2 * special.ndtr(-z)),
}
SCALES = {"eta": ("HalfNormal", 2), "sigma": ("LogNormal", -1, 1)}


def around(median, log_sd):
    return "LogNormal", math.log(median), log_sd


def wave(rng, x, period):
    return np.sin(2 * np.pi * (x / period + rng.random()))


def days(rng, n, span):
    return np.sort(rng.choice(span, n, replace=False)).astype(float)


def one_gp(x, y, kernel="Matern32", **options):
    return lambda p, _: [GP(x, y, [(kernel, p["eta"], [p["ls"]])], p["sigma"], **options)]


def wiggle_or_noise(rng):
    x, priors = days(rng, rng.integers(35, 50), 80), {"ls": around(10, 1.5), **SCALES}
    signal = 1.5 * wave(rng, x, rng.uniform(60, 100)) + 0.4 * wave(rng, x, rng.uniform(9, 13))
    noise, z = rng.normal(size=len(x)), rng.normal(size=(3000, 3))
    wanted, short = special.logit(rng.choice([0.05, 0.5, 0.95])), z[:, 0] < -0.3

    def miss(case):  # at most noise levels, one explanation has all the mass
        fit = log_likelihood(case, z)
        return abs(special.logsumexp(fit[short]) - special.logsumexp(fit[~short]) - wanted)

    levels = np.geomspace(0.06, 0.3, 10)
    return min(((priors, one_gp(x, signal + sd * noise, "ExpQuad")) for sd in levels), key=miss)


def unknown_period(rng):
    visit = rng.integers(14, 22)  # gaps between visits make aliases
    x = days(rng, rng.integers(30, 40), 45)
    x += x // 15 * visit
    y = wave(rng, x, rng.uniform(5, 13)) + rng.normal(0, rng.uniform(0.35, 0.9), len(x))
    period = around(10, 0.6) if rng.random() < 0.5 else ("Uniform", 3, 30)
    return {"period": period, "ls": around(0.8, 0.5), **SCALES}, lambda p, _: [
        GP(x, y, [("Periodic", p["eta"], [p["ls"]], p["period"])], p["sigma"])
    ]


def sites_that_disagree(rng):
    xs = [np.sort(rng.uniform(0, 10, rng.integers(15, 40))) for _ in range(3)]
    periods = rng.uniform([0.6, 3, 15], [1.5, 8, 40])
    ys = [rng.normal(wave(rng, x, period), 0.4) for x, period in zip(xs, periods, strict=True)]
    priors = {"centre": ("Normal", 0, 2), "spread": ("HalfNormal", 1), **SCALES}
    priors |= {f"offset{i}": ("Normal", 0, 1) for i in range(3)}

    def gps(p, ops):
        ls = [ops.exp(p["centre"] + p["spread"] * p[f"offset{i}"]) for i in range(3)]
        return [GP(xs[i], ys[i], [("Matern32", p["eta"], [ls[i]])], p["sigma"]) for i in range(3)]

    return priors, gps


def like_kernels(rng):
    x = days(rng, rng.integers(35, 55), 100)
    y = wave(rng, x, rng.uniform(60, 150)) + rng.uniform(0.1, 0.7) * wave(rng, x, 14)
    y += rng.normal(0, 0.2, len(x))
    apart = rng.choice([1, 1.5, 2.5])  # swapping the terms gives a twin, or a minor mode
    priors = {"ls": around(10 / apart, 1), "ls2": around(10 * apart, 1), "eta2": SCALES["eta"]}
    return priors | SCALES, lambda p, _: [
        GP(x, y, [("ExpQuad", p["eta" + i], [p["ls" + i]]) for i in ("", "2")], p["sigma"])
    ]


def idle_inputs(rng):
    X = rng.normal(size=(rng.integers(30, 40), 3))
    X[:, 1] = X[:, 0] + rng.uniform(0.03, 0.2) * X[:, 1]  # either column can explain y
    y = wave(rng, X[:, :2].mean(1), 4) + rng.uniform(0, 0.2) * X[:, 2] + rng.normal(0, 0.2, len(X))
    ls = ("HalfCauchy", 3) if rng.random() < 0.5 else around(3, 2)
    return {f"ls{i}": ls for i in range(3)} | SCALES, lambda p, _: [
        GP(X, y, [("ExpQuad", p["eta"], [p[f"ls{i}"] for i in range(3)])], p["sigma"])
    ]


def vague_priors(rng):
    x = np.sort(rng.uniform(0, 1, rng.integers(30, 121)))
    y = rng.choice([0, 0.7, 8]) * x + rng.normal(0, 1, len(x))  # nothing, a hint, or a line
    scale = [("HalfCauchy", 5), around(1, 3), ("Uniform", 0, 100)][rng.integers(3)]
    return {"ls": around(1, rng.uniform(2, 4)), "eta": scale, "sigma": scale}, one_gp(x, y)


def nonlinear_mean(rng):
    x, is_line = np.sort(rng.uniform(0, 10, rng.integers(50, 121))), rng.random() < 0.5

    def shape(where, ops):  # a spectral line, or a cycle of known phase
        return ops.exp(-(((x - where) / 0.2) ** 2)) if is_line else 0.4 * ops.sin(2 * where * x)

    y = sum(rng.uniform(0.8, 1.3) * shape(where, np) for where in rng.uniform([2, 6], [4, 9]))
    y += 0.5 * wave(rng, x, 12) + rng.normal(0, 0.3, len(x))
    priors = {"where": ("Uniform", 0, 10), "height": ("Normal", 0, 2), "ls": around(3, 1)}
    return priors | SCALES, lambda p, ops: one_gp(x, y, mean=p["height"] * shape(p["where"], ops))(
        p, ops
    )


def free_smoothness(rng):
    x = np.arange(float(rng.integers(30, 50)))
    y = wave(rng, x, rng.uniform(15, 60)) + rng.normal(0, rng.uniform(0.03, 0.3), len(x))
    y += rng.choice([0, 0.2]) * rng.normal(size=len(x)).cumsum()
    priors = {"smoothness": ("Uniform", 0.15, 8), "ls": around(10, 1.5), "sigma": around(0.1, 1.5)}
    return SCALES | priors, lambda p, _: [
        GP(x, y, [("Matern", p["eta"], [p["ls"]], p["smoothness"])], p["sigma"])
    ]


def outliers(rng):
    x = np.sort(rng.uniform(0, 10, rng.integers(30, 40)))
    y = wave(rng, x, rng.uniform(6, 14)) + 0.2 * rng.standard_t(5, len(x))
    first = rng.integers(5, 25)
    y[first : first + rng.integers(1, 4)] += rng.uniform(1, 2.5)  # a fault, or a real bump
    priors, nu = {"ls": around(2, 1), **SCALES}, rng.choice([0.0, 3.0, 4.0])
    priors |= {} if nu else {"nu": around(5, 0.6)}
    return priors, lambda p, ops: one_gp(x, y, nu=p.get("nu", nu))(p, ops)


def detection_limit(rng):
    x = np.sort(rng.uniform(0, 10, rng.integers(30, 50)))
    y = wave(rng, x, rng.uniform(1.5, 6)) + rng.normal(0, rng.uniform(0.2, 0.6), len(x))
    y -= np.quantile(y, rng.uniform(0.3, 0.8))
    priors = {"ls": around(1, 1.5), **SCALES, "eta": ("HalfCauchy", 1)}
    return priors, one_gp(x, y.clip(0), lower=0.0)


def odd_units(rng):
    x = np.sort(rng.uniform(0, 1, rng.choice([100, 300, 600, 1000])))
    y = wave(rng, x, 0.8) + rng.uniform(0.1, 0.4) * wave(rng, x, 0.03) + rng.normal(0, 0.4, len(x))
    year, unit = 3.15e7, 10.0 ** rng.choice([-9, -4, 5, 12])
    x, y = 1.7e9 + year * x, unit * (y + 300)  # Unix seconds, and a level far from zero
    priors = {"ls": around(year / 10, 2), "level": ("Normal", 0, 1000 * unit)}
    priors |= {"eta": ("HalfCauchy", unit), "sigma": around(10 * unit, 3)}
    return priors, lambda p, ops: one_gp(x, y, mean=p["level"])(p, ops)


# An odd number of them, so that every second case still visits them all.
FAMILIES = [wiggle_or_noise, unknown_period, sites_that_disagree, like_kernels, idle_inputs]
FAMILIES += [vague_priors, nonlinear_mean, free_smoothness, outliers, detection_limit, odd_units]


def covariance_by_lag(gp):
    """Return the kernel at each distinct lag, for each draw, and each pair of points' lag."""
    X = gp.X.reshape(len(gp.y), -1)
    lags = np.abs(X[:, None] - X).reshape(-1, X.shape[1])
    lags, index = np.unique(lags[:, 0] if gp.X.ndim == 1 else lags, axis=0, return_inverse=True)
    lags, total = lags.reshape(len(lags), -1), 0
    for kernel, eta, ls, *other in gp.terms:
        apart = np.sin(np.pi * lags[:, 0] / other[0]) if kernel == "Periodic" else None
        squared = np.hstack(ls) ** -2 @ lags.T**2 if apart is None else (apart / ls[0]) ** 2
        if kernel.startswith("Matern"):
            nu = other[0] if other else 1.5
            s = np.sqrt(2 * nu * squared)
            value = np.where(s > 0, 2 * (s / 2) ** nu * special.kv(nu, s) / special.gamma(nu), 1)
        else:
            value = np.exp(-np.minimum(squared, 200) / 2)  # subnormal numbers are slow
        total = total + eta**2 * value
    return total, index.reshape(len(X), len(X))


@numba.njit(fastmath={"reassoc", "contract"})
def by_cholesky(table, index, sigma, residuals):
    """Return each draw's log likelihood, and its smallest pivot relative to the diagonal."""
    n, fits, pivots = len(index), np.zeros(len(table)), np.ones(len(table))
    L, inverse, white = np.empty((n, n)), np.empty(n), np.empty(n)
    for b in range(len(table)):
        diagonal = table[b, 0] + sigma[b] ** 2
        for i in range(n):
            pivot, residual = diagonal, residuals[b, i]
            for j in range(i):
                explained = 0.0
                for k in range(j):
                    explained += L[i, k] * L[j, k]
                L[i, j] = (table[b, index[i, j]] - explained) * inverse[j]
                pivot, residual = pivot - L[i, j] ** 2, residual - L[i, j] * white[j]
            if not pivot > 0:
                fits[b], pivots[b] = -np.inf, 0.0
                break
            inverse[i], pivots[b] = 1 / math.sqrt(pivot), min(pivots[b], pivot / diagonal)
            white[i] = residual * inverse[i]
            fits[b] += math.log(inverse[i]) - white[i] ** 2 / 2
    return fits, pivots


@numba.njit(error_model="numpy")
def normal_above(bound, rng):
    while bound < 40:  # beyond, the particle has no weight
        z = rng.normal() if bound < 0.3 else bound + rng.exponential() / (bound + 1)
        if z > bound and (bound < 0.3 or rng.exponential() > (z - bound - 1) ** 2 / 2):
            return z
    return bound


@numba.njit(error_model="numpy")
def by_filter(x, residuals, censored, eta, ls, sigma, nu, particles, rng):
    """Kalman's filter for Matern32. Particles sum out outliers and censoring without bias."""
    fits, cumulative = np.zeros(len(eta)), np.empty(particles)
    old, new = np.empty((particles, 5)), np.empty((particles, 5))
    for b in range(len(eta)):
        old[:] = 0  # the mean of f and its slope, and their covariance minus the prior's
        half = nu[b] / 2
        norm = math.lgamma(half) - math.lgamma(half + 0.5) - half * math.log(half)
        for i in range(len(x)):
            h = math.sqrt(3) * (x[i] - x[max(i - 1, 0)]) / ls[b]
            decay, total = math.exp(-h), 0.0
            a, c, d = decay * (1 + h), decay * h, decay * (1 - h)
            for k in range(particles):
                f, g, ff, fg, gg = old[k, 0], old[k, 1], old[k, 2], old[k, 3], old[k, 4]
                f, g = a * f + c * g, d * g - c * f
                var_f = a * a * ff + 2 * a * c * fg + c * c * gg + eta[b] ** 2
                cross = (a * d - c * c) * fg + c * d * gg - a * c * ff
                gg = c * c * ff - 2 * c * d * fg + d * d * gg
                error, noise, weight = residuals[b, i] - f, sigma[b] ** 2, 1.0
                if half > 0:  # half of the proposals expect an error of this size
                    rate, tilted = half + error**2 / (noise + var_f) / 2, rng.random() < 0.5
                    w = rng.standard_gamma(half + 0.5 * tilted) / (rate if tilted else half)
                    tilt = norm + (half + 0.5) * math.log(rate) - (rate - half) * w
                    noise, weight = noise / w, 2 / (1 + math.sqrt(w) * math.exp(tilt))
                var = var_f + noise
                sd = math.sqrt(var)
                if censored[i]:
                    weight *= math.erfc(-error / sd / math.sqrt(2)) / 2
                    error = -sd * normal_above(-error / sd, rng)
                else:
                    weight *= math.exp(-(error**2) / var / 2) / sd
                total += weight
                cumulative[k] = total
                new[k, 0], new[k, 1] = f + var_f * error / var, g + cross * error / var
                new[k, 2], new[k, 3] = var_f * noise / var - eta[b] ** 2, cross * noise / var
                new[k, 4] = gg - cross**2 / var
            if not total > 0:
                fits[b] = -np.inf
                break
            fits[b] += math.log(total / particles)
            parent, shift = 0, rng.random()
            for k in range(particles):
                while (
                    parent < particles - 1 and cumulative[parent] < (k + shift) * total / particles
                ):
                    parent += 1
                for j in range(5):
                    old[k, j] = new[parent, j]
    return fits


def parameters(priors, z):
    pairs = zip(priors.items(), z.T, strict=True)
    return {
        name: FROM_STANDARD_NORMAL[kind](u[:, None], *args) for (name, (kind, *args)), u in pairs
    }


def gp_fit(gp, rng=None, dense=False):
    sigma, (kernel, eta, ls, *_) = gp.sigma.ravel(), gp.terms[0]
    residuals = gp.y - gp.mean + np.zeros_like(gp.sigma)
    if dense or kernel != "Matern32":
        return by_cholesky(*covariance_by_lag(gp), sigma, residuals)
    nu = np.zeros(len(sigma)) + np.ravel(0 if gp.nu is None else gp.nu)
    censored = gp.y <= (-np.inf if gp.lower is None else gp.lower)
    particles = 16 if nu.any() or censored.any() else 1
    scales = eta.ravel(), ls[0].ravel(), sigma
    return by_filter(gp.X, residuals, censored, *scales, nu, particles, rng), None


def log_likelihood(case, z, rng=None):
    blocks = np.array_split(z, -(-len(z) // 3000))
    fits = [sum(gp_fit(gp, rng)[0] for gp in case[1](parameters(case[0], b), np)) for b in blocks]
    return np.nan_to_num(np.concatenate(fits), nan=-np.inf, neginf=-np.inf)


@numba.njit(fastmath=True)
def component_densities(columns, shares, centres, roots):
    """Student-t with six degrees of freedom, up to a constant, so that no tail is starved."""
    d, n = columns.shape
    densities, white = np.ones((len(shares), n)), np.empty((d, n))
    for k in range(len(shares)):
        row = densities[k]
        for i in range(d):
            for m in range(n):
                white[i, m] = (columns[i, m] - centres[k, i]) / roots[k, i, i]
            for j in range(i):
                slope = roots[k, i, j] / roots[k, i, i]
                for m in range(n):
                    white[i, m] -= slope * white[j, m]
            for m in range(n):
                row[m] += white[i, m] ** 2 / 6
        for m in range(n):
            row[m] = 1 / math.sqrt(row[m])
            white[0, m] = shares[k]
        for i in range(d + 6):
            factor = 1 / roots[k, i, i] if i < d else 1.0
            for m in range(n):
                white[0, m] *= factor * row[m]
        row[:] = white[0]
    return densities


def density(mixture, z):
    blocks = (z[i : i + 2000].T.copy() for i in range(0, len(z), 2000))
    return np.concatenate([component_densities(block, *mixture).sum(0) for block in blocks])


def draw(mixture, n, rng):
    shares, centres, roots = mixture
    k = rng.choice(len(shares), n, p=shares / shares.sum())
    t = rng.normal(size=(n, centres.shape[1])) / np.sqrt(rng.chisquare(6, (n, 1)) / 6)
    return centres[k] + np.einsum("nij,nj->ni", roots[k], t)


def fit_mixture(z, log_weights, rng, size=24):
    for power in 0.85 ** np.arange(1, 80):  # flatter weights keep minor modes and tails in view
        weights = special.softmax(power * log_weights)
        if weights @ weights < 1 / 500:
            break
    z, eye = z[rng.choice(len(z), 2500, p=weights)], np.eye(z.shape[1])
    squares, columns = (z[:, :, None] * z[:, None]).reshape(len(z), -1), z.T.copy()
    mixture = np.ones(size), z[:size], np.array([eye * z.std(0) / 2] * size)
    for _ in range(15):
        member = component_densities(columns, *mixture)
        member /= member.sum(0)
        counts = member.sum(1)[:, None]
        centres = member @ z / counts
        cov = (member @ squares / counts).reshape(size, *eye.shape)
        cov -= centres[:, :, None] * centres[:, None]
        cov += eye * (5 * cov + 1e-3 * z.var(0)) / (counts[:, None] + 1)  # against collapse
        mixture = counts[:, 0] / len(z), centres, np.linalg.cholesky(cov)
    return mixture


def importance_sample(case, effort, rng):
    """Adapt on all draws so far, then return fresh draws and their unbiased log weights."""
    d, batch = len(case[0]), 2000 * effort
    proposal = np.array([4.0]), np.zeros((1, d)), np.eye(d)[None]  # four batches from the prior

    def log_target(z):
        return log_likelihood(case, z, rng) - (z**2).sum(1) / 2

    z = draw(proposal, 4 * batch, rng)
    target, proposed = log_target(z), density(proposal, z)
    for stage in range(20):
        weights = special.softmax(log_weights := target - np.log(proposed))
        if stage >= 4 and weights @ weights < 1 / batch:
            break
        latest = fit_mixture(z, log_weights, rng)
        proposal = [np.concatenate(pair) for pair in zip(proposal, latest, strict=True)]
        new = draw(latest, batch, rng)
        proposed = np.append(proposed + density(latest, z), density(proposal, new))
        z, target = np.vstack([z, new]), np.append(target, log_target(new))
    proposal[0][-48:] *= stage  # mostly the last two fits; the others guard against their gaps
    z = draw(proposal, 7 * batch, rng)
    return z, log_target(z) - np.log(density(proposal, z))


def compute_reference(case, seed, efforts=(1, 2, 4, 8, 16)):
    """Return the quantiles, and how many independent draws each one is worth."""
    rng, binomial = np.random.default_rng([seed, 1]), LEVELS * (1 - LEVELS)
    for effort in efforts:
        runs = [importance_sample(case, effort, rng) for _ in range(2)]
        z = np.vstack([run[0] for run in runs])
        weights = np.concatenate([special.softmax(run[1]) for run in runs]) / 2
        cuts = np.quantile(z, LEVELS, axis=0, weights=weights, method="inverted_cdf")
        terms = weights * ((z.T[:, None] <= cuts.T[:, :, None]) - LEVELS[:, None])
        variance, (first, second) = (terms**2).sum(2), np.split(terms, 2, axis=2)
        agree = ((first - second).sum(2) ** 2 < 3.5**2 * variance).all()
        if agree and (binomial / variance).min() > 4000 and weights.max() < 0.002:
            break
    else:
        raise RuntimeError(f"the reference of case {seed} could not verify itself")
    size = max(len(gp.y) for gp in case[1](parameters(case[0], z[:1]), np))
    typical = z[rng.choice(len(z), 200 if size <= 120 else 2, p=weights)]
    for gp in case[1](parameters(case[0], typical), np):
        fits, pivots = gp_fit(gp, dense=True)
        gap = fits - gp_fit(gp, rng)[0] if gp.nu is None and gp.lower is None else 0
        if not (pivots.min() > 1e-11 and np.abs(gap).max() < 1e-3):
            raise RuntimeError(f"float64 does not resolve case {seed}")
    quantiles = [values.ravel().tolist() for values in parameters(case[0], cuts).values()]
    return {"quantiles": quantiles, "ess": (binomial / variance).tolist(), "effort": effort}


def cached_reference(case, seed, cache):
    # Named by the likelihood at one point, so that a changed case gets no stale answer.
    probe = log_likelihood(case, np.full((1, len(case[0])), 0.3), np.random.default_rng(0))
    digest = hashlib.sha256(f"{list(case[0].items())} {probe[0]:.6g}".encode()).hexdigest()
    path = cache / f"{seed}-{digest[:10]}.json"
    if not path.exists():
        path.with_suffix(".part").write_text(json.dumps(compute_reference(case, seed)))
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


def sample(case, seed, draws):
    import pymc as pm  # here, so that the references need neither

    import pymc_pseudofermion as pf

    def kernel(name, eta, ls, *other):
        kind = pf.Matern if name == "Matern" else getattr(pm.gp.cov, name)
        options = {"period" if name == "Periodic" else "nu": value for value in other}
        return eta**2 * kind(len(ls), ls=pm.math.stack(ls) if ls[1:] else ls[0], **options)

    with pm.Model():
        p = {name: getattr(pm, kind)(name, *args) for name, (kind, *args) in case[0].items()}
        for i, gp in enumerate(case[1](p, pm.math)):
            first, *rest = (kernel(*term) for term in gp.terms)
            options = {"mean_func": gp.mean, "nu": gp.nu, "lower": gp.lower, "observed": gp.y}
            pf.GPHyperPrior(f"y{i}", gp.X, sum(rest, first), gp.sigma, **options)
        options = {"random_seed": seed, "progressbar": False, "compute_convergence_checks": False}
        step = pf.PseudofermionGibbsHMC()
        idata = pm.sample(draws, tune=300, chains=2, cores=1, step=step, **options)
    return {name: idata.posterior[name].values for name in p}


def compare(chains, reference):
    """Return the least likely of the shares, the smallest ESS, and whether a tail looks thin."""
    import arviz

    rows, sizes, thin_tail = [], [], False
    for i, (name, values) in enumerate(chains.items()):
        cuts = zip(LEVELS, reference["quantiles"][i], reference["ess"][i], strict=True)
        for level, cut, reference_ess in cuts:
            share = float((values <= cut).mean())
            # A lost tail has no ESS of its own, so the draws' own quantile stands in for the cut.
            below = [values <= cut, values <= np.quantile(values, level)]
            found = [float(arviz.ess(b * 1.0, method="mean")) for b in below if b.std() > 0]
            sizes.append(min(values.size, *found) if found else 1.0)
            n = 1 / (1.5 / sizes[-1] + 1 / reference_ess)  # 1.5, as an ESS is an estimate too
            hits, misses = n * share, n * (1 - share)
            tails = stats.beta.sf(level, hits + 1, misses), stats.beta.cdf(level, hits, misses + 1)
            rows.append((min(1.0, 2 * float(np.nanmin(tails))), name, float(level), share))
            thin_tail |= min(share / level, (1 - share) / (1 - level)) < 0.4
    return min(rows), min(sizes), thin_tail


def judge(run, reference):
    """Two reruns of at most 35 tests at 1e-6 leave room for the binomial law being approximate."""
    for draws in 1000, 4000, 16000:
        (p_value, name, level, share), ess, thin_tail = compare(run(draws), reference)
        clear = p_value > 1e-3 and ess > 400 and not thin_tail
        if clear or (draws > 1000 and p_value < 1e-6):
            break
    # Chains that keep to different modes have so small an ESS that no share is unlikely.
    verdict = "right" if clear else "wrong" if p_value < 1e-6 or ess < 50 else "undecided"
    worst = {"parameter": name, "level": level, "share": share, "p_value": p_value}
    return {"verdict": verdict, **worst, "ess": round(ess), "draws": draws}


def run_case(seed, cache, references_only):
    family, start = FAMILIES[seed % len(FAMILIES)], time.perf_counter()
    with np.errstate(all="ignore"):  # far in the proposals' tails
        case = family(np.random.default_rng(seed))
        reference = cached_reference(case, seed, cache)
    result = {"verdict": "reference only"}
    if not references_only:
        start = time.perf_counter()
        try:
            result = judge(lambda draws: sample(case, seed, draws), reference)
        except Exception as error:
            result = {"verdict": "wrong", "error": repr(error)}
    seconds = round(time.perf_counter() - start, 1)
    return {"case": seed, "family": family.__name__, **result, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", default="0:100", help="first:last, without the last")
    parser.add_argument("--step", type=int, default=1)
    parser.add_argument("--references-only", action="store_true")
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    args.out.touch()
    rows = map(json.loads, args.out.read_text().splitlines())
    done = {
        row["case"] for row in rows if args.references_only or row["verdict"] != "reference only"
    }
    for seed in range(*map(int, args.cases.split(":")), args.step):
        if seed not in done:
            line = json.dumps(run_case(seed, args.cache, args.references_only))
            with args.out.open("a") as out:
                print(line, file=out)
            print(line, flush=True)


if __name__ == "__main__":
    main()
