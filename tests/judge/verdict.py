"""Run the default sampler on a case, and compare its draws with the exact marginals.

Each parameter's share of draws below seven quantiles gets a two-sided binomial test. A suspicious
run is repeated with the same seed and four times the draws, and only that run can condemn.

False alarms: the threshold is 1 / 3,000 divided by the number of tests. That holds for a sampler
whose autocorrelation times are under 20 draws, and under 5 in a tail that it all but misses. A
slower one may be condemned though it would be right in the end. That is meant.

Power: if a draw is worth half an independent one, about four runs in five are condemned when the
mass below the median is off by 0.07, or when a 5% tail holds under 2% or over 9%, or a 1% tail
nothing or over 3%. That is a shift of 0.2 sd, or an sd that is off by a fifth. A missing mode with
less than about 5% of the mass can pass unless it lies in a tail. So can a wrong dependence
between parameters.
"""

import logging
import time
import traceback
import warnings
from contextlib import contextmanager
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
from scipy.special import betainc

from pymc_pseudofermion import PseudofermionGibbsHMC
from tests.judge.cases import split_entry
from tests.judge.marginals import LEVELS

SUSPICIOUS = 1e-3
FALSE_ALARMS = 1 / 3_000
#: The longest autocorrelation times that excuse a share; and a tail with a tenth of its due.
SLOWEST, SLOWEST_IF_MISSED = 20, 5


class Comparison(NamedTuple):
    p: float
    parameter: str
    level: float
    share: float


def compare(draws, reference):
    """Return the worst `Comparison`. `draws` maps names to arrays of shape (chains, draws)."""
    return min(
        _compare_share(name, draws[name], *row)
        for name, marginal in reference.items()
        for row in zip(LEVELS, *marginal, strict=True)
    )


def threshold(reference):
    return FALSE_ALARMS / (len(LEVELS) * len(reference))


def _compare_share(name, draws, level, quantile, error):
    below = draws < quantile
    share = float(below.mean())
    if share in (0, 1):
        return Comparison(0.0, name, float(level), share)
    # A tail with few visits cannot show how slowly it mixes, so the bulk's size counts too.
    size = min(_ess(below.astype(float), "mean"), _ess(draws, "bulk"), draws.size)
    missed = share < level / 10 or 1 - share < (1 - level) / 10
    size = max(size, draws.size / (SLOWEST_IF_MISSED if missed else SLOWEST))
    # The factor allows for the error of the effective size itself.
    size = 1 / (1.2 / size + error**2 / (level * (1 - level)))
    count = share * size
    tails = betainc(count, size - count + 1, level), betainc(size - count, count + 1, 1 - level)
    return Comparison(float(min(2 * min(tails), 1)), name, float(level), share)


def _ess(values, method):
    return float(np.nan_to_num(az.ess(values, method=method)))


def judge(case, reference, determinant="auto", draws=1_000):
    """Return a report whose "verdict" is "right" or "wrong"."""
    try:
        report = _run(case, reference, determinant, draws)
        if report["p"] >= SUSPICIOUS:
            return {"verdict": "right", **report}
        longer = _run(case, reference, determinant, 4 * draws)
    except Exception as error:
        return {"verdict": "wrong", "error": repr(error), "traceback": traceback.format_exc()}
    verdict = "wrong" if longer["p"] < threshold(reference) else "right"
    return {"verdict": verdict, **longer, "first_run": report}


def _run(case, reference, determinant, count):
    start = time.perf_counter()
    with _collected_warnings() as messages, case.model():
        idata = pm.sample(
            count,
            tune=300,
            chains=2,
            cores=1,
            step=PseudofermionGibbsHMC(determinant=determinant),
            random_seed=case.seed,
            progressbar=False,
            compute_convergence_checks=False,
        )
    seconds, draws = time.perf_counter() - start, {}
    for name in reference:
        variable, index = split_entry(name)
        values = idata.posterior[variable].values
        draws[name] = values if index is None else values[..., index]
    with np.errstate(all="ignore"):
        return compare(draws, reference)._asdict() | {
            "draws": count,
            "ess": round(min(_ess(values, "bulk") for values in draws.values())),
            "r_hat": round(float(np.max([az.rhat(values) for values in draws.values()])), 3),
            "divergent": float(idata.sample_stats["diverging"].values.mean()),
            "longest_stay": max(_longest_stay(chain) for x in draws.values() for chain in x),
            "warnings": list(dict.fromkeys(messages)),
            "seconds": round(seconds, 1),
        }


def _longest_stay(chain):
    return int(np.diff(np.flatnonzero(np.r_[True, np.diff(chain) != 0, True])).max())


@contextmanager
def _collected_warnings():
    messages, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: messages.append(record.getMessage())
    loggers = [logging.getLogger(name) for name in ("pymc", "pymc_pseudofermion")]
    for logger in loggers:
        logger.addHandler(handler)
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield messages
        messages += [str(warning.message) for warning in caught]
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
