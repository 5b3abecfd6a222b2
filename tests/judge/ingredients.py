"""Priors and simple cases that the families and the known cases share."""

import numpy as np

from tests.judge.cases import Case, Prior, Site, Term

X_UNIT, Y_UNIT = (1, 0), (0, 1)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def size(rng, large, most=150, most_if_large=1000):
    return round(log_uniform(rng, *((250, most_if_large) if large else (30, most))))


def inputs(rng, count, span=10.0):
    return np.sort(rng.uniform(0, span, count))


def length(median=1.0, sd=1.0, kind="LogNormal", step=0.3):
    """A length scale's prior, for inputs that span 10 or so."""
    scan = tuple(np.exp(np.arange(-4.5, 3.5, step)))
    if kind == "LogNormal":
        return Prior(kind, sd, median, X_UNIT, scan)
    return Prior(kind, median, 0.0, X_UNIT, scan)


def height(scale, kind="HalfNormal", sd=1.0):
    """The prior of an amplitude or of the noise."""
    return Prior(kind, sd, scale, Y_UNIT) if kind == "LogNormal" else Prior(kind, scale, 0, Y_UNIT)


def period(median, sd, span):
    """Peaks are 1 / span wide in frequency. The scan leaves out 0.01% of the prior."""
    frequencies = np.arange(0.1 / span, np.exp(3.7 * sd) / median, 0.2 / span)
    scan = np.union1d(1 / frequencies, median * np.exp(sd * np.arange(-3.7, 6, 0.1)))
    return Prior("LogNormal", sd, median, X_UNIT, tuple(scan))


def usual_priors():
    return {"ls": length(), "eta": height(2.0), "sigma": height(1.0)}


def random_priors(rng):
    def random_height(scale):
        kind = one_of(rng, "HalfNormal", "HalfNormal", "LogNormal", "HalfCauchy")
        return height(
            scale * log_uniform(rng, 0.6, 1.6) * (1 if kind == "HalfNormal" else 0.4), kind
        )

    ls = length(log_uniform(rng, 0.5, 2), rng.uniform(0.7, 1.4))
    return {"ls": ls, "eta": random_height(2), "sigma": random_height(1)}


def curve(summary, x, y, kind, priors, shape=None, **options):
    """One GP of one input."""
    term = Term(kind, "eta", ("period" if "period" in priors else "ls",), shape)
    return Case(summary, priors, [Site(x[:, None], y, (term,), **options)])


def sites(summary, records, kind, priors, pattern, shared=()):
    """One GP for each (x, y) of `records`. `pattern` makes a name of a parameter and a number."""
    named, made = {}, []
    for index, (x, y) in enumerate(records):
        own = {name: name if name in shared else pattern.format(name, index) for name in priors}
        named |= {own[name]: prior for name, prior in priors.items()}
        made.append(Site(x[:, None], y, (Term(kind, own["eta"], (own["ls"],)),), own["sigma"]))
    return Case(summary, named, made)
