"""Comparisons of draws with a known answer, each of which states the bias that it would detect."""

import arviz as az
import numpy as np
import pytest

# A comparison fails at this many Monte Carlo errors, which a right sampler does once in 16,000.
THRESHOLD = 4
# So a bias of this many errors is detected nine times in ten.
DETECTED = THRESHOLD + 1.28


def moments(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def grid_moments(logp, axes):
    """Return the mean and sd along each axis of a grid of log densities, which must hold it all."""
    weights = np.exp(logp - logp.max())
    others = [tuple(set(range(logp.ndim)) - {axis}) for axis in range(logp.ndim)]
    return [moments(axis, weights.sum(axis=rest)) for axis, rest in zip(axes, others, strict=True)]


def monte_carlo_errors(draws):
    """Return the errors of the mean and of the sd, for draws of shape (chain, draw)."""
    squares = (draws - draws.mean()) ** 2
    of_mean, of_variance = (np.asarray(az.mcse(x, method="mean")).item() for x in (draws, squares))
    return of_mean, of_variance / (2 * draws.std())


def _compared(idata, reference, transform):
    """Return each miss in Monte Carlo errors; and the largest bias and least power, in sds."""
    scores, biases, detected = {}, [], []
    for name, (mean, sd, *own_errors) in reference.items():
        draws = transform(np.asarray(getattr(idata, "posterior", idata)[name]))
        errors = np.hypot(monte_carlo_errors(draws), own_errors or 0.0)
        scores[f"mean of {name}"] = round(float((draws.mean() - mean) / errors[0]), 2)
        scores[f"sd of {name}"] = round(float((draws.std() - sd) / errors[1]), 2)
        biases += [abs(draws.mean() - mean) / sd, abs(draws.std() / sd - 1)]
        detected.append(DETECTED * errors[0] / sd)
    print(f"detects {max(detected):.3f}, bias {max(biases):.3f}, {scores}")
    return scores, max(biases), max(detected)


def assert_matches(idata, reference, *, detects, transform=np.log):
    """Compare means and sds with ``{name: (mean, sd[, their errors])}``.

    The draws must be good enough to detect a bias of `detects` posterior sds in any mean.
    """
    scores, _, detected = _compared(idata, reference, transform)
    assert max(map(abs, scores.values())) < THRESHOLD, f"off the reference: {scores}"
    assert detected <= detects, f"these draws would only detect a bias of {detected:.2f} sds"


def assert_caught(idata, reference, *, bias_below=np.inf, transform=np.log):
    """Check that `assert_matches` fails for a broken sampler, though its bias is that small."""
    with pytest.raises(AssertionError, match="off the reference"):
        assert_matches(idata, reference, detects=np.inf, transform=transform)
    assert _compared(idata, reference, transform)[1] < bias_below


def assert_normal(draws, mean, covariance, *, detects):
    """Whiten independent draws, and compare their moments with those of standard normal ones.

    There must be enough to detect a shift of `detects` sds, or a correlation of that size.
    """
    count, threshold = len(draws), THRESHOLD + 0.5  # There are hundreds of comparisons.
    standard = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T) / count**0.5
    errors = (standard @ standard.T - np.eye(len(mean))) / np.sqrt(1 + np.eye(len(mean)))
    assert np.abs(standard.sum(axis=1)).max() < threshold
    assert np.abs(errors).max() * count**0.5 < threshold
    assert (DETECTED + 0.5) / count**0.5 <= detects
