"""Named posteriors that a version of the sampler once got wrong."""

from dataclasses import replace
from functools import partial

import numpy as np

from tests.judge.cases import Mean, Prior
from tests.judge.ingredients import (
    X_UNIT,
    Y_UNIT,
    curve,
    height,
    inputs,
    length,
    period,
    sites,
    usual_priors,
)


def _rippled(rng, count, span):
    x = inputs(rng, count, span)
    return x, np.sin(x) + 0.4 * np.sin(12 * x) + 0.1 * rng.standard_normal(count)


def _ripples():
    x, y = _rippled(np.random.default_rng(5), 200, 30)
    return curve(
        "ripples that a long length scale takes for noise", x, y, "ExpQuad", usual_priors()
    )


def _six_sites():
    rng = np.random.default_rng(5)
    records = [_rippled(rng, 100, 10) for _ in range(6)]
    return sites("six sites with ripples", records, "ExpQuad", usual_priors(), "{}[{}]")


def _period(span):
    rng = np.random.default_rng(7)
    t = inputs(rng, 80, span)
    y = np.sin(2 * np.pi * t / 7.3) + 0.3 * rng.standard_normal(80)
    priors = {"period": period(10.0, 1.0, span), "eta": height(2.0), "sigma": height(1.0)}
    return curve(f"the period 7.3 in a span of {span}", t, y, "Periodic", priors, 1.0)


def _vague_student():
    rng = np.random.default_rng(3)
    t = np.linspace(0, 6, 40)
    y = np.sin(1.5 * t) + 0.15 * rng.standard_normal(40)
    y[[10, 28]] += 2, -1.5
    priors = {"ls": length(1.0, 10.0), "nu": Prior("LogNormal", 10.0, 1.0)}
    priors |= dict.fromkeys(("eta", "sigma"), height(1.0, "LogNormal", 10.0))
    return curve("two outliers under vague priors", t, y, "Matern32", priors, nu="nu")


def _random_walk():
    rng = np.random.default_rng(1)
    x, y = inputs(rng, 40), 0.3 * np.cumsum(rng.standard_normal(40))
    priors = usual_priors() | {"nu": Prior("Uniform", 5.8, 0.2)}
    return curve("a rough kernel lets the noise vanish", x, y, "Matern", priors, "nu")


def _squared_mean():
    rng = np.random.default_rng(2)
    x = inputs(rng, 60)
    y = 4 + 0.5 * np.sin(x) + 0.2 * rng.standard_normal(60)
    b = Prior("Normal", 2.0, 0.0, (0, 0.5), tuple(np.arange(-4, 4, 0.25)))
    priors = usual_priors() | {"b": b}
    return curve("a mean b**2, with either sign", x, y, "Matern32", priors, mean=Mean("square"))


def _bump():
    rng = np.random.default_rng(3)
    x, mean = inputs(rng, 60), Mean("bump", 0.8, 0.3)
    bumps = mean(np, x, 3.0) + mean(np, x, 7.0)
    y = bumps + 0.5 * np.sin(x) + 0.3 * rng.standard_normal(60)
    b = Prior("Uniform", 10.0, 0.0, X_UNIT, tuple(np.arange(0.01, 10, 0.15)))
    priors = usual_priors() | {"b": b}
    return curve("a bump that has two likely positions", x, y, "Matern32", priors, mean=mean)


def _censored():
    rng = np.random.default_rng(0)
    x = inputs(rng, 40)
    y = np.sin(x / 1.5) + 0.35 * np.sin(4 * x) + 0.2 * rng.standard_normal(40)
    lower, priors = float(np.quantile(y, 0.6)), usual_priors()
    priors["b"] = Prior("Normal", 2.0, 0.0, Y_UNIT)
    options = {"mean": Mean("constant"), "lower": lower}
    return curve("the lowest 60% censored", x, y.clip(lower), "Matern32", priors, **options)


KNOWN = {
    "ripples": _ripples,
    "six_sites": _six_sites,
    "period_1000": partial(_period, 1000),
    "period_3000": partial(_period, 3000),
    "vague_student": _vague_student,
    "random_walk": _random_walk,
    "squared_mean": _squared_mean,
    "bump": _bump,
    "censored": _censored,
}


def known(name):
    return replace(KNOWN[name](), name=name)
