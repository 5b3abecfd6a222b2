"""The generator. Case i belongs to family i % len(FAMILIES), and is seeded by i."""

from dataclasses import replace

import numpy as np

from tests.judge.cases import Case, Mean, Prior, Site, Term
from tests.judge.ingredients import (
    X_UNIT,
    Y_UNIT,
    curve,
    height,
    inputs,
    length,
    log_uniform,
    one_of,
    period,
    random_priors,
    sites,
    size,
)


def _wave(rng, x, frequency):
    return np.sin(frequency * x + rng.uniform(0, 2 * np.pi))


def _noisy(rng, signal, low=0.1, high=0.3):
    return signal + log_uniform(rng, low, high) * rng.standard_normal(len(signal))


def _rippled(rng, count):
    """A fast wave on a slow one. With few points to a ripple, it may as well be noise."""
    x, points_per_ripple = inputs(rng, count), log_uniform(rng, 2.5, 8)
    fast = np.clip(2 * np.pi * count / 10 / points_per_ripple, 5, 60)
    noise = log_uniform(rng, 0.07, 0.25)
    ripples = noise * log_uniform(rng, 1.3, 5) * _wave(rng, x, fast)
    return x, _noisy(rng, _wave(rng, x, rng.uniform(0.6, 1.4)) + ripples, noise, noise)


def two_scales(rng, large):
    x, y = _rippled(rng, size(rng, large))
    kind = one_of(rng, "ExpQuad", "ExpQuad", "ExpQuad", "Matern52")
    return curve("a fast wave on a slow one", x, y, kind, random_priors(rng))


def periods(rng, large):
    count, cycles = size(rng, large), log_uniform(rng, 8, 400)
    x, strong = inputs(rng, count, cycles), rng.random() < 0.5
    if in_seasons := rng.random() < 0.3:
        # Regular gaps give the period aliases.
        season = cycles / rng.integers(3, 8)
        x = x - 0.8 * (x % season)
    signal = _wave(rng, x, 2 * np.pi) + one_of(rng, 0, 0.5) * _wave(rng, x, 4 * np.pi)
    noise = (0.15, 0.6) if strong else np.sqrt(count) * np.array([0.1, 0.2])
    y = _noisy(rng, signal, *noise)
    sd = rng.uniform(0.3, 1.0 if cycles * count < 8_000 else 0.5)
    priors = {"period": period(np.exp(sd * rng.uniform(-1, 1.3)), sd, cycles)}
    priors |= {name: prior for name, prior in random_priors(rng).items() if name != "ls"}
    kind, shape = one_of(rng, ("Periodic", 1.0), ("Periodic", 0.6), ("Cosine", None))
    summary = f"{cycles:.0f} {'strong' if strong else 'weak'} periods" + ", in seasons" * in_seasons
    return curve(summary, x, y / y.std(), kind, priors, shape)


def several_gps(rng, large):
    count = 20 if rng.random() < 0.12 else rng.integers(3, 9)
    records = [_rippled(rng, size(rng, False, 150 if large else 90)) for _ in range(count)]
    pattern, shared = one_of(rng, "{}[{}]", "{}_{}"), one_of(rng, (), (), ("ls",))
    summary = f"{count} sites with ripples" + ", and one length scale" * bool(shared)
    kind = one_of(rng, "ExpQuad", "ExpQuad", "Matern52")
    return sites(summary, records, kind, random_priors(rng), pattern, shared)


def like_kernels(rng, large):
    x = inputs(rng, size(rng, False, 80))
    second = one_of(rng, 0, 0.3, 0.6) * _wave(rng, x, rng.uniform(3, 7))
    y = _noisy(rng, _wave(rng, x, rng.uniform(0.4, 1)) + second)
    base, tilt = random_priors(rng), one_of(rng, 1, 1, 1.5, 2.5)
    priors = {"ls_0": base["ls"], "ls_1": replace(base["ls"], place=tilt * base["ls"].place)}
    priors |= {"eta_0": base["eta"], "eta_1": base["eta"], "sigma": base["sigma"]}
    kind = one_of(rng, "ExpQuad", "Matern52")
    terms = tuple(Term(kind, f"eta_{index}", (f"ls_{index}",)) for index in range(2))
    summary = f"two like kernels with {'the same' if tilt == 1 else 'similar'} priors"
    swaps = {"ls_0": "ls_1", "eta_0": "eta_1"}
    return Case(summary, priors, [Site(x[:, None], y, terms)], swaps)


def irrelevant_inputs(rng, large):
    columns = one_of(rng, 2, 4)
    X = rng.uniform(0, 4, (size(rng, False, 90), columns))
    faint = one_of(rng, 0, 0.15, 0.3) * _wave(rng, X[:, 1], rng.uniform(1, 3))
    y = _noisy(rng, _wave(rng, X[:, 0], rng.uniform(1, 2.5)) + faint)
    ls = one_of(rng, length(2.0, 1.5, step=0.6), length(2.0, kind="HalfCauchy", step=0.6))
    base, names = random_priors(rng), tuple(f"ls[{index}]" for index in range(columns))
    priors = dict.fromkeys(names, ls) | {"eta": base["eta"], "sigma": base["sigma"]}
    site = Site(X, y, (Term(one_of(rng, "ExpQuad", "Matern52"), "eta", names),))
    return Case(f"{columns} inputs, of which one or two matter", priors, [site])


def plateaus(rng, large):
    x = inputs(rng, size(rng, large))
    summary = one_of(rng, "pure noise", "a weak signal", "noise that may vanish")
    priors, kind = random_priors(rng), one_of(rng, "ExpQuad", "Matern32")
    if summary == "noise that may vanish":
        walk = np.cumsum(np.sqrt(np.diff(x, prepend=0)) * rng.standard_normal(len(x)))
        y, kind = _noisy(rng, 0.5 * walk, 0.003, 0.1), "Matern12"
    else:
        strength = 0 if summary == "pure noise" else rng.uniform(2, 6) / np.sqrt(len(x))
        y = _noisy(rng, strength * _wave(rng, x, rng.uniform(0.5, 3)), 1, 1)
    if rng.random() < 0.6:
        priors = {"ls": length(log_uniform(rng, 0.3, 3), kind="HalfCauchy")}
        priors |= dict.fromkeys(("eta", "sigma"), height(1.0, "HalfCauchy"))
        summary += ", with half-Cauchy priors"
    return curve(summary, x, y, kind, priors)


def nonlinear_means(rng, large):
    x = inputs(rng, size(rng, large, most_if_large=350))
    kind, tall = one_of(rng, "square", "bump", "frequency", "phase"), log_uniform(rng, 0.3, 1.5)
    if kind == "square":
        mean, b = Mean(kind), rng.uniform(1, 2)
        prior = Prior("Normal", 1.5, one_of(rng, 0, 0.5), (0, 0.5), tuple(np.arange(-3, 3, 0.25)))
    elif kind == "bump":
        mean, b = Mean(kind, tall, rng.uniform(0.15, 0.4)), rng.uniform(1, 9)
        prior = Prior("Uniform", 10.0, 0.0, X_UNIT, tuple(np.arange(0.01, 10, mean.width / 2)))
    elif kind == "frequency":
        mean, b = Mean(kind, tall / 2), rng.uniform(2, 7)
        prior = Prior("Uniform", 7.0, 1.0, (-1, 0), tuple(np.arange(1.01, 8, 0.08)))
    else:
        mean, b = Mean(kind, tall, rng.uniform(0.2, 0.5)), rng.uniform(-3, 3)
        prior = Prior("Normal", rng.uniform(2, 4), 0.0, (0, 0), tuple(np.arange(-18, 18, 0.6)))
    y = _noisy(rng, mean(np, x, b) + 0.5 * _wave(rng, x, rng.uniform(0.5, 1.5)), 0.15, 0.5)
    priors = random_priors(rng)
    priors |= {"ls": length(priors["ls"].place, priors["ls"].scale, step=0.6), "b": prior}
    return curve(f"a mean with an unknown {kind}", x, y, "Matern32", priors, mean=mean)


def vague_priors(rng, large):
    # A clear signal with clear noise keeps the mass where Cholesky works.
    x, sd = inputs(rng, max(size(rng, large), 45)), one_of(rng, 3.0, 5.0, 10.0, 10.0)
    y = _noisy(rng, _wave(rng, x, rng.uniform(0.8, 2)) + 0.3 * _wave(rng, x, rng.uniform(2, 6)))
    priors = {"ls": length(1.0, sd)} | dict.fromkeys(("eta", "sigma"), height(1.0, "LogNormal", sd))
    kind = one_of(rng, "ExpQuad", "Matern32", "Matern52")
    return curve(f"log-normal priors with the sd {sd:.0f}", x, y, kind, priors)


def smoothness(rng, large):
    x = inputs(rng, size(rng, False, 60))
    if rough := rng.random() < 0.6:
        y = 0.3 * np.cumsum(rng.standard_normal(len(x)))
    else:
        y = _noisy(rng, _wave(rng, x, rng.uniform(0.7, 2)))
    priors, low = random_priors(rng), rng.uniform(0.2, 0.5)
    priors["ls"] = length(priors["ls"].place, priors["ls"].scale, step=0.6)
    priors["nu"] = Prior("Uniform", rng.uniform(3, 8) - low, low)
    summary = f"the unknown smoothness of a {'random walk' if rough else 'wave'}"
    return curve(summary, x, y, "Matern", priors, "nu")


def student_noise(rng, large):
    x, outliers = inputs(rng, size(rng, False, 120)), one_of(rng, 0, 1, 2, 4)
    y = _noisy(rng, _wave(rng, x, rng.uniform(0.7, 1.5)))
    rows = rng.choice(len(x), outliers, replace=False)
    y[rows] += rng.choice([-1, 1], outliers) * rng.uniform(1, 3, outliers)
    sd = one_of(rng, 1.0, 1.0, 2.0, 4.0)
    priors = {"ls": length(1.0, sd), "eta": height(1.0, "LogNormal", sd)}
    priors |= {"sigma": height(0.3, "LogNormal", sd), "nu": Prior("LogNormal", sd, 6.0)}
    summary = (
        f"Student-t noise with a free nu, {outliers} outliers, and priors with the sd {sd:.0f}"
    )
    return curve(summary, x, y, "Matern32", priors, nu="nu")


def censoring(rng, large):
    x, share = inputs(rng, size(rng, False, 70)), rng.uniform(0.4, 0.7)
    ripples = one_of(rng, 0, 0.35) * _wave(rng, x, rng.uniform(3, 5))
    y = _noisy(rng, _wave(rng, x, rng.uniform(0.6, 1.4)) + ripples, 0.15, 0.35)
    lower, priors = float(np.quantile(y, share)), random_priors(rng)
    if mean := one_of(rng, None, Mean("constant")):
        priors["b"] = Prior("Normal", 2.0, 0.0, Y_UNIT)
    summary = f"the lowest {share:.0%} censored"
    return curve(summary, x, y.clip(lower), "Matern32", priors, mean=mean, lower=lower)


#: A prime number of them, so that every second or third case still meets them all.
FAMILIES = (
    two_scales,
    periods,
    several_gps,
    like_kernels,
    irrelevant_inputs,
    plateaus,
    nonlinear_means,
    vague_priors,
    smoothness,
    student_noise,
    censoring,
)


def family_of(index):
    return FAMILIES[index % len(FAMILIES)]


def case(index):
    rng, family = np.random.default_rng(index), family_of(index)
    units = tuple(log_uniform(rng, 1e-6, 1e6) if rng.random() < 0.6 else 1.0 for _ in "xy")
    # Half of the families cannot afford a large reference, and ignore the wish.
    made = family(rng, large=rng.random() < 0.3)
    return replace(made, name=str(index), family=family.__name__, seed=index, units=units)
